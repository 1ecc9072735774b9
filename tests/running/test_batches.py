"""Tiles and chips that share their launches give exactly what each gives alone."""

import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest
import skimage.measure
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg.imaging.labels import Labels, pieces_within
from gpuseg.merging import batches
from gpuseg.running.arguments import request_for
from gpuseg.running.one_piece import run_batch
from gpuseg.running.tiling import run
from gpuseg.running.tiling.layout import in_batches
from tests.helpers import CPU, images, label_images, synthetic

VALUES = synthetic().values
METHODS = "auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided"
SCALES = {"auto": (700, 4000), "multiresolution": (8, 200), "csvd": (20, 400), "watershed-lambda": (300, 9000)}
SCALES["edge-guided"] = SCALES["multiresolution"]


def labels_in_one_batch(chips, method, **options):
    with warnings.catch_warnings(action="ignore"):  # of chips with no valid pixel
        requests = [request_for(values, method, options | {"mask": valid}) for values, valid in chips]
        alone = [run_batch([request])[0].objects.labels() for request in requests]
        return [found.objects.labels() for found in run_batch(requests)], alone


@settings(max_examples=25)
@given(
    st.lists(images(most=30), min_size=2, max_size=5),
    st.sampled_from(METHODS),
    st.sampled_from([None, 0, 1]),
    st.sampled_from([None, 6]),
)
def test_any_chips(chips, method, scale, min_size):
    scale = None if scale is None else SCALES[method][scale]
    for together, alone in zip(*labels_in_one_batch(chips, method, scale=scale, min_size=min_size), strict=True):
        assert (together == alone).all()


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("scale", [0, 1])
def test_chips_whose_rules_differ_in_one_round(method, scale):
    """Their sizes make some compare costs exactly, hold back picks or end while others do not."""
    chips = [(VALUES[:, k : k + side, :side], None) for k, side in enumerate((200, 9, 60, 130, 24))]
    options = {"scale": SCALES[method][scale]} | ({"length_penalty": 255} if method == "watershed-lambda" else {})
    if method == "csvd":
        options["edge_penalty"] = 0  # which follows each chip's range
    with mock.patch.object(batches, "_union", wraps=batches._union) as union:
        found = labels_in_one_batch(chips, method, **options)
    assert [len(call.args[0]) for call in union.call_args_list] == [5]
    for together, alone in zip(*found, strict=True):
        assert (together == alone).all()


def in_batches_of(size, values, detail, **options):
    def place(request, layout, original=run.place):
        placements.append(dataclasses.replace(original(request, layout), batch=size))
        return placements[-1]

    placements = []
    with mock.patch.object(run, "place", place), warnings.catch_warnings(action="ignore"):
        result = gpuseg.segment(values, device="cpu", **options)
    result._objects.passes.placement = placements[0]  # as for a GPU's tiles
    return result.labels.tolist(), result.to_geodataframe(**detail).to_json()


@pytest.mark.long
@settings(max_examples=15)
@given(
    st.sampled_from(METHODS),
    st.sampled_from([{}, {"min_size": 12}, {"n_segments": 25}]),
    st.sampled_from([{}, {"simplify": 1.5}, {"texture": True}]),
    st.booleans(),
    st.integers(2, 12),
    st.integers(0, 150),
)
def test_tiles_and_joins(method, stop, detail, has_boundaries, size, corner):
    values, (y, x) = VALUES[:, corner : corner + 70, corner : corner + 100], np.indices((70, 100))
    options = stop | {"method": method, "tile_size": 32, "mask": x + y > 66}  # which leaves one tile empty
    options["boundaries"] = (x - y) // 40 if has_boundaries else None
    assert in_batches_of(size, values, detail, **options) == in_batches_of(1, values, detail, **options)


def test_tiles_with_gaps_beside_tiles_without():
    values = VALUES[:, :40, :100].copy()
    values[1, 5:9, 5:9] = 0
    options = {"tile_size": 32, "nodata": 0, "nodata_when": "all"}
    assert in_batches_of(8, values, {}, **options) == in_batches_of(1, values, {}, **options)


@given(st.integers(0, 99), st.integers(1, 20))
def test_batches_are_even(count, most):
    found = in_batches(range(count), most)
    sizes = [len(batch) for batch in found]
    assert [k for batch in found for k in batch] == list(range(count)) and len(found) == -(-count // most)
    assert not count or (max(sizes) <= most and max(sizes) - min(sizes) <= 1)


@given(label_images(), st.data())
def test_the_pieces_within_a_window_are_its_components(labels, data):
    starts = [data.draw(st.integers(0, side - 1)) for side in labels.shape]
    window = tuple(slice(start, data.draw(st.integers(start + 1, side))) for start, side in zip(starts, labels.shape))
    found = pieces_within(CPU, Labels(labels, int(labels.max())), *window)
    expected = skimage.measure.label(labels[window], connectivity=1)
    assert (found.image == expected).all() and found.total == expected.max()
