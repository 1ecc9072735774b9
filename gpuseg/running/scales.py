"""Choosing a scale: the one whose objects are most like the user's examples, or like those that `auto` finds."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.cpu import CpuBackend
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.imaging.labels import components
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.inputs.label_images import compacted
from gpuseg.methods import auto
from gpuseg.methods.merging import MergingMethod, TreeCuts
from gpuseg.options import Stop
from gpuseg.running.parts import Parts, sample_pixels, side_by_side

SMALLEST_EXAMPLE = 9  # pixels
_STEP = 2 ** (1 / 4)  # between the scales that are tried
_BLUR = 1.7  # steps over which the examples' scores are smoothed, since a few give a jagged curve
_LOYALTY = 0.002  # IoU given up for each squared factor of e away from the default scale, which settles ties
_PATCHES = 8  # of a large scene, which are few so that they hold large objects whole
_BY_AREA = 0.75  # the power of its area by which an object of `auto` counts; at 0 its many small ones would decide
_NEAR_BEST = 0.85  # the scales that score this share of the best are averaged, as the best alone jumps about


def _rounded(scale: float) -> float:
    return float(f"{scale:.3g}")


def _scales_to_try(cuts: TreeCuts, pixels: int) -> list[float]:
    """Rising, from objects of a few pixels to the last merge. There are none if no merge costs anything."""
    method = cuts.method
    tree = cuts.tree
    counts = min(tree.finest, pixels // SMALLEST_EXAMPLE), tree.coarsest
    low, high = map(cuts.scale_for, counts)
    if not high > 0:
        return []
    low = max(low, high * 1e-5) / _STEP
    high = min(high * _STEP, method.largest_scale)
    steps = range(math.floor(math.log(min(low, high), _STEP)), math.floor(math.log(high, _STEP)) + 1)
    return [_rounded(_STEP**step) for step in steps]


def best_ious(nested: Iterator[Any], drawn: HostArray) -> Iterator[Any]:
    """For each host image of labels, finest first, the IoU of each drawn object (from 1) with its best match."""
    labels = next(nested).reshape(-1)
    areas = np.bincount(drawn.reshape(-1))
    first_sizes = np.bincount(labels)
    inside = drawn.reshape(-1) > 0
    pairs, counts = np.unique(labels[inside].astype(np.int64) * len(areas) + drawn[drawn > 0], return_counts=True)
    first, objects = np.divmod(pairs, len(areas))
    one_pixel = np.zeros(len(first_sizes), np.int64)
    one_pixel[labels] = np.arange(len(labels))
    while labels is not None:
        parent = labels.reshape(-1)[one_pixel].astype(np.int64)
        best = np.zeros(len(areas))
        pairs, place = np.unique(parent[first] * len(areas) + objects, return_inverse=True)
        label, example = np.divmod(pairs, len(areas))
        shared = np.bincount(place, counts)
        union = np.bincount(parent, first_sizes)[label] + areas[example] - shared
        np.maximum.at(best, example, (label > 0) * shared / union)
        yield best[1:]
        labels = next(nested, None)


def _scores(cuts: TreeCuts, scales: Sequence[float], drawn: HostArray, weights: HostArray | None = None) -> HostArray:
    images = (to_numpy(cuts.cut(Stop(scale)).labels.image) for scale in scales)
    return np.array([np.average(found, weights=weights) for found in best_ious(images, drawn)])


def _usable(ids: HostArray, valid: HostArray) -> HostArray:
    """Each connected piece of an example that is large enough, numbered from 1."""
    pieces = ids * valid
    backend = CpuBackend()
    pieces = components(backend, backend.to_device(pieces.astype(np.int32))).image
    pieces = compacted(pieces * (np.bincount(pieces.reshape(-1)) >= SMALLEST_EXAMPLE)[pieces]).image
    given, kept = (np.count_nonzero(np.unique(found)) for found in (ids, ids * (pieces > 0)))
    cause = f"on nodata or outside the mask, or under {SMALLEST_EXAMPLE} pixels"
    if kept == 0:
        raise InputError(f"every example is {cause}; draw whole objects on the valid part of the image")
    if kept == 1 and (pieces > 0).sum() > 0.95 * valid.sum():
        raise InputError("the only example covers the whole image; draw five to ten single objects in it")
    if kept < given:
        message = f"{given - kept:,} of the {given:,} examples are {cause}, and are left out; check them"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return pieces


def _like_examples(cuts: TreeCuts, drawn: HostArray) -> float:
    scales = _scales_to_try(cuts, drawn.size)
    default = cuts.default_scale
    if not scales:
        return max(default, 0.0)
    scores = _scores(cuts, scales, drawn)
    steps = np.arange(len(scales))
    nearness = np.exp(-0.5 * ((steps[:, None] - steps) / _BLUR) ** 2)
    smoothed = (nearness * scores).sum(axis=1) / nearness.sum(axis=1)
    straying = np.log(np.array(scales) / default) ** 2 if default > 0 else 0
    return scales[int((0.8 * smoothed + 0.2 * scores - _LOYALTY * straying).argmax())]


def learn(
    method: MergingMethod,
    options: Any,
    parts: Parts,
    known: dict[str, Any],
    examples: Examples,
    boundaries: Boundaries | None,
) -> dict[str, Any]:
    """The scale, and any options of the method, that suit the examples."""
    progress.stage("learning")
    windows = list(examples.windows.values())
    scene = replace(parts.scene(windows), known=dict(known))
    if boundaries is not None:
        scene.boundaries = parts.backend.to_device(side_by_side([boundaries.read(window) for window in windows]))
    drawn = _usable(side_by_side([examples.read(*entry) for entry in examples.windows.items()]), to_numpy(scene.valid))
    with progress.listening(progress.CompilingOnly()):
        learned = method.learn(scene, options, drawn)
        return {"scale": _like_examples(method.hierarchy(scene, replace(options, **learned)), drawn), **learned}


def like_auto(method: MergingMethod, options: Any, parts: Parts, itemsize: int) -> float | None:
    """The scale whose objects best match those of `auto` on the ordinary ground, or None to keep the default."""
    if method.has_fitted_cost:
        return None
    progress.stage("choosing the scale")
    bands = len(parts.overview.stretch.bands)
    pixels = sample_pixels(max(one.peak_bytes_per_pixel(bands, itemsize) for one in (method, auto.METHOD))) // 2
    scene = parts.sample(pixels, _PATCHES, 1)
    with progress.listening(progress.CompilingOnly()):
        settings = auto.AutoOptions(getattr(options, "band_weights", None))
        model = to_numpy(auto.METHOD.segment(replace(scene), settings, Stop()).labels.image)
        weights = np.bincount(model.reshape(-1), to_numpy(scene.clear).reshape(-1))[1:] ** _BY_AREA
        cuts = method.hierarchy(scene, options)
        scales = _scales_to_try(cuts, scene.n_valid)
        if not scales or not weights.any():
            return None
        scores = _scores(cuts, scales, model, weights)
    return _rounded(math.exp(np.average(np.log(scales), weights=np.maximum(scores - _NEAR_BEST * scores.max(), 0))))
