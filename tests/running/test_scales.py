"""scale="auto"."""

import json

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings

import gpuseg
from gpuseg.running import sampling, scales
from tests.helpers import (
    assert_one_line_error,
    assert_partition,
    command,
    images,
    label_images,
    read,
    real,
    synthetic,
    write,
)
from tests.methods.test_auto import MERGING

OTHERS = [method for method in MERGING if method != "auto"]


def fields(side, seed=0):
    """Eight by eight noisy squares of this side, and their ids."""
    random, ids = np.random.default_rng(seed), np.arange(64).reshape(8, 8).repeat(side, 0).repeat(side, 1)
    return random.uniform(0, 255, (3, 64))[:, ids] + random.normal(0, 12, (3, *ids.shape)), ids + 1


@given(label_images(), label_images())
def test_the_scores_of_nested_cuts_match_plain_counting(one, other):
    rows, cols = np.minimum(one.shape, other.shape)
    fine, drawn = one[:rows, :cols], np.unique(np.r_[0, other[:rows, :cols].ravel()], return_inverse=True)[1][1:]
    drawn, cuts = drawn.reshape(rows, cols), [fine, (fine + 1) // 2, (fine + 7) // 8]
    for labels, found in zip(cuts, scales.best_ious(iter(cuts), drawn), strict=True):
        parts = [labels == k for k in range(1, labels.max() + 1)]
        shapes = [drawn == k for k in range(1, drawn.max() + 1)]
        assert found == pytest.approx([max((a & b).sum() / (a | b).sum() for a in parts) for b in shapes])


@pytest.mark.parametrize("method", ["multiresolution", "watershed-lambda"])
def test_it_follows_the_size_of_the_objects(method):
    (small, large), found = (fields(side) for side in (8, 40)), []
    for image, ids in small, large:
        found.append(gpuseg.segment(image, method, scale="auto"))
        assert gpuseg.evaluate(found[-1], reference=ids)["best_iou"] > 0.8
    assert found[1].chosen["scale"] > 2 * found[0].chosen["scale"]


@pytest.mark.parametrize("method", MERGING)
def test_the_scale_is_reported_and_is_the_same_in_tiles_and_in_a_hierarchy(method, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_PIXELS", 20_000)  # so that it comes from patches
    image = synthetic(128).values
    result = gpuseg.segment(image, method, scale="auto")
    scale = result.chosen["scale"]
    besides = {name: value for name, value in result.chosen.items() if name == "epsilon"}
    assert result.options["scale"] == "auto"
    assert (gpuseg.segment(image, method, scale=scale, **besides).labels == result.labels).all()
    in_tiles = gpuseg.segment(image, method, scale="auto", tile_size=64, threads=1)
    assert in_tiles.chosen.items() >= (besides | {"scale": scale}).items()
    assert gpuseg.hierarchy(image, method, **besides).cut(scale="auto").chosen["scale"] == scale
    assert (scale == 1000) == (method == "auto")


@pytest.mark.parametrize("seed", range(3))
def test_edge_guided_loosens_its_veto_for_textured_objects_unless_the_user_set_it(seed):
    image, ids = fields(32, seed)
    stripes = 25 * np.sin(np.indices(ids.shape)[1] * np.pi / 3) * (ids % 2)
    loosened, kept = (
        gpuseg.segment(image + stripes, "edge-guided", scale="auto", **own) for own in ({}, {"epsilon": 5})
    )
    assert loosened.chosen["epsilon"] == loosened.options["epsilon"] > 5 == kept.options["epsilon"]
    scores = [gpuseg.evaluate(result, reference=ids)["best_iou"] for result in (loosened, kept)]
    assert scores[0] > scores[1] + 0.1


@pytest.mark.parametrize("method", OTHERS)
@settings(max_examples=8)
@given(image=images())
def test_any_image_gets_a_scale(method, image):
    assert_partition(gpuseg.segment(image[0], method, mask=image[1], scale="auto").labels, image[1])


def test_it_follows_the_units_of_raw_values():
    image = fields(16)[0]
    counts = [gpuseg.segment(image * gain, "csvd", scale="auto", normalize="none").n_segments for gain in (1, 40)]
    assert counts == pytest.approx([64, 64], abs=8)


def test_examples_outrank_it():
    image, ids = fields(12)
    taught, both = (gpuseg.segment(image, "csvd", examples=ids * (ids < 9), scale=scale) for scale in (None, "auto"))
    assert taught.chosen == both.chosen


@pytest.mark.long
def test_large_roofs_are_not_cut_into_fragments():
    folder = real("reference/zanzibar_buildings_drone")
    results = (gpuseg.segment(folder / "image.tif", "multiresolution", scale=scale) for scale in (None, "auto"))
    fixed, chosen = (gpuseg.evaluate(r, reference=read(folder / "reference_ids.tif")[0])["best_iou"] for r in results)
    assert chosen > 0.5 > 2 * fixed


def test_the_commands_take_it(here):
    image, ids = fields(12)
    path, flags = write(here / "a.tif", image), ("--method", "csvd", "--scale")
    assert "(scale " in command("segment", path, "o.tif", *flags, "auto").stdout
    with rasterio.open("o.tif") as dataset:
        assert json.loads(dataset.tags()["GPUSEG_OPTIONS"])["scale"] == "auto"
    samples = write(here / "samples.tif", (1 + ids % 2).astype(np.uint8))
    assert command("classify", path, "map.tif", "--samples", samples, "--trees", 3, *flags, "auto").exit_code == 0
    assert_one_line_error(command("segment", path, "p.tif", "--method", "swa", "--scale", "auto"), "--level")
    assert_one_line_error(command("segment", path, "p.tif", *flags, "auto", "--segments", 5), "give one of them")
    with pytest.raises(gpuseg.OptionError, match="scale is 'best'; give a number of at least 0, or 'auto'"):
        gpuseg.segment(image, scale="best")
