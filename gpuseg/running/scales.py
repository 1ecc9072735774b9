"""Choosing a scale: the one whose objects are most like the user's examples, or like those that `auto` finds."""

import itertools
import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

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
from gpuseg.options import Json, Options, Stop
from gpuseg.running.sampling import SceneSampler, sample_pixels, side_by_side

SMALLEST_EXAMPLE = 9  # pixels
_STEP = 2 ** (1 / 4)  # between the scales that are tried
_BLUR = 1.7  # steps over which the examples' scores are smoothed, since a few give a jagged curve
_DEFAULT_PRIOR = 0.002  # IoU given up for each squared factor of e away from the default scale, which settles ties
_RAW_SHARE = 0.2  # of a scale's own score in its rating, so that a clear peak is not smoothed away
_WHOLE_IMAGE = 0.95  # an example that covers this share of the valid pixels is no object
_SCALE_RANGE = 1e-5  # the lowest scale that is tried, over the highest
_PATCHES = 8  # of a large scene, which are few so that they hold large objects whole
_BY_AREA = 0.75  # the power of its area by which an object of `auto` counts; at 0 its many small ones would decide
_DEFAULTS_BONUS = 1.05  # other values of a method's options must score this many times what its defaults do
_NEAR_BEST = 0.85  # the scales that score this share of the best are averaged, as the best alone jumps about


def _rounded(scale: float) -> float:
    """Round a scale to three digits."""
    return float(f"{scale:.3g}")


def _scales_to_try(cuts: TreeCuts[Options], pixels: int) -> list[float]:
    """Return rising scales, from objects of a few pixels to the last merge.

    None, if no merge costs anything.
    """
    method = cuts.method
    tree = cuts.tree
    counts = min(tree.finest, pixels // SMALLEST_EXAMPLE), tree.coarsest
    low, high = map(cuts.scale_for, counts)
    if not high > 0:
        return []
    low = max(low, high * _SCALE_RANGE) / _STEP
    high = min(high * _STEP, method.largest_scale)
    steps = range(math.floor(math.log(min(low, high), _STEP)), math.floor(math.log(high, _STEP)) + 1)
    return [_rounded(_STEP**step) for step in steps]


def best_ious(nested: Iterator[HostArray], drawn: HostArray) -> Iterator[HostArray]:
    """Yield for each of some nested label images, finest first, each drawn object's IoU with its best match."""
    labels = next(nested).reshape(-1)
    areas = np.bincount(drawn.reshape(-1))
    first_sizes = np.bincount(labels)
    inside = drawn.reshape(-1) > 0
    pairs, counts = np.unique(labels[inside].astype(np.int64) * len(areas) + drawn[drawn > 0], return_counts=True)
    first, objects = np.divmod(pairs, len(areas))
    one_pixel = np.zeros(len(first_sizes), np.int64)
    one_pixel[labels] = np.arange(len(labels))
    # The overlaps are counted once, for the finest labels. One pixel of each shows what it later belongs to.
    for image in itertools.chain([labels], nested):
        parent = image.reshape(-1)[one_pixel].astype(np.int64)
        best = np.zeros(len(areas))
        pairs, place = np.unique(parent[first] * len(areas) + objects, return_inverse=True)
        label, example = np.divmod(pairs, len(areas))
        shared = np.bincount(place, counts)
        union = np.bincount(parent, first_sizes)[label] + areas[example] - shared
        np.maximum.at(best, example, np.where(label > 0, shared / union, 0))
        yield best[1:]


def _scores(
    cuts: TreeCuts[Options], scales: Sequence[float], drawn: HostArray, weights: HostArray | None = None
) -> HostArray:
    """Return for each scale the mean of the drawn objects' best IoUs."""
    images = (to_numpy(cuts.cut(Stop(scale)).labels.image) for scale in scales)
    return np.array([np.average(ious, weights=weights) for ious in best_ious(images, drawn)])


def usable_examples(ids: HostArray, valid: HostArray) -> HostArray:
    """Return each connected piece of an example that is large enough, numbered from 1. Warn of those that are lost."""
    backend = CpuBackend()
    on_valid = np.where(valid, ids, 0).astype(np.int32)
    pieces = to_numpy(components(backend, backend.to_device(on_valid)).image)
    is_large = np.bincount(pieces.reshape(-1)) >= SMALLEST_EXAMPLE
    pieces = compacted(np.where(is_large[pieces], pieces, 0)).image
    given = np.count_nonzero(np.unique(ids))
    kept = np.count_nonzero(np.unique(ids[pieces > 0]))
    cause = f"on nodata or outside the mask, or under {SMALLEST_EXAMPLE} pixels"
    if kept == 0:
        raise InputError(f"every example is {cause}; draw whole objects on the valid part of the image")
    if kept == 1 and (pieces > 0).sum() > _WHOLE_IMAGE * valid.sum():
        raise InputError("the only example covers the whole image; draw five to ten single objects in it")
    if kept < given:
        message = f"{given - kept:,} of the {given:,} examples are {cause}, and are left out; check them"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return pieces


def _like_examples(cuts: TreeCuts[Options], drawn: HostArray) -> float:
    """Return the scale whose objects best match the drawn ones."""
    scales = _scales_to_try(cuts, drawn.size)
    default = cuts.default_scale
    if not scales:
        return max(default, 0.0)
    scores = _scores(cuts, scales, drawn)
    steps = np.arange(len(scales))
    nearness = np.exp(-0.5 * ((steps[:, None] - steps) / _BLUR) ** 2)
    smoothed = (nearness * scores).sum(axis=1) / nearness.sum(axis=1)
    straying = np.log(np.array(scales) / default) ** 2 if default > 0 else 0
    return scales[int(((1 - _RAW_SHARE) * smoothed + _RAW_SHARE * scores - _DEFAULT_PRIOR * straying).argmax())]


def learn(
    method: MergingMethod[Options],
    options: Options,
    sampler: SceneSampler,
    statistics: dict[str, object],
    examples: Examples,
    boundaries: Boundaries | None,
) -> tuple[float, dict[str, Json]]:
    """Return the scale, and any options of the method, that suit the examples."""
    progress.stage("learning")
    windows = list(examples.windows.values())
    scene = replace(sampler.scene(windows), statistics=dict(statistics))
    if boundaries is not None:
        flags = side_by_side([boundaries.read(window) for window in windows])
        scene = replace(scene, boundaries=sampler.backend.to_device(flags))
    ids = side_by_side([examples.read(number, window) for number, window in examples.windows.items()])
    drawn = usable_examples(ids, to_numpy(scene.valid))
    with progress.listening(progress.CompilingOnly()):
        learned = method.learn(scene, options, drawn)
        cuts = method.hierarchy(scene, replace(options, **learned))
        return _like_examples(cuts, drawn), learned


class AutomaticScale(NamedTuple):
    """What scale="auto" chooses."""

    scale: float | None  # None keeps the default
    options: dict[str, float]  # that it changes


def like_auto(
    method: MergingMethod[Options],
    options: Options,
    sampler: SceneSampler,
    itemsize: int,
    open_options: Collection[str] = (),
) -> AutomaticScale:
    """Return the scale whose objects best match those of `auto` on the clear pixels.

    Of the `open_options`, the method's `alternatives` are tried too.
    """
    best = AutomaticScale(None, {})
    if method.has_fitted_cost:
        return best
    progress.stage("choosing the scale")
    bands = len(sampler.overview.stretch.bands)
    bytes_per_pixel = max(
        method.peak_bytes_per_pixel(bands, itemsize), auto.METHOD.peak_bytes_per_pixel(bands, itemsize)
    )
    scene = sampler.sample(sample_pixels(bytes_per_pixel) // 2, _PATCHES, 1)
    with progress.listening(progress.CompilingOnly()):
        auto_options = auto.AutoOptions(getattr(options, "band_weights", None))
        # `segment` may free a scene's planes, so it gets a copy.
        target = to_numpy(auto.METHOD.segment(replace(scene), auto_options, Stop()).labels.image)
        weights = np.bincount(target.reshape(-1), to_numpy(scene.clear).reshape(-1))[1:] ** _BY_AREA
        best_score = 0.0
        for changes in {}, *(other for other in method.alternatives() if other.keys() <= set(open_options)):
            cuts = method.hierarchy(scene, replace(options, **changes))
            scales = _scales_to_try(cuts, scene.n_valid)
            if not scales or not weights.any():
                break
            scores = _scores(cuts, scales, target, weights)
            score = scores.max() if changes else _DEFAULTS_BONUS * scores.max()
            if score > best_score:
                best_score = score
                excess = np.maximum(scores - _NEAR_BEST * scores.max(), 0)
                best = AutomaticScale(_rounded(math.exp(np.average(np.log(scales), weights=excess))), changes)
    return best
