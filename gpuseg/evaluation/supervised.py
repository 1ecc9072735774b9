"""Measures against drawn objects. Reference pixels of 0 are unlabelled, not one background object."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.evaluation.overlaps import BoundaryCounts, Overlaps, boundary_counts, overlaps
from gpuseg.imaging.labels import Labels, components
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import compacted
from gpuseg.objects import moments
from gpuseg.options import Json

IOU_MIN_PIXELS = 25  # smaller reference objects are mostly the error of their rasterised outline
# From Chen et al. 2015, section 3.4: the share of a segment that must lie in an object for it to be an effective
# sub-object, and the error above which an object is over- or under-segmented.
EFFECTIVE_SHARE = 0.55
RATE_LIMIT = 0.25
LINE_MEASURES = (
    "rand",
    "fowlkes_mallows",
    "jaccard",
    "hamming",
    "overall_accuracy",
    "position_discrepancy",
    "afi_signed",
)


class ObjectShapes(NamedTuple):
    """The objects of one of the two images that are compared."""

    area: HostArray
    centre: HostArray
    under_centre: HostArray  # the other image's object (from 0) at each object's centroid


def _shapes(backend: Backend, own: Labels, other: Labels) -> ObjectShapes:
    """Measure the objects of one image, and look up the other's at their centroids."""
    measured = moments.measure(backend, own.image, find_runs(backend, *own), None)
    x, y = measured.centre.astype(int).T
    return ObjectShapes(measured.pixels, measured.centre, backend.to_host(other.image)[y, x] - 1)


def _ratio(part: float, whole: float) -> float | None:
    """Return a ratio, or None if the whole is 0."""
    return float(part / whole) if whole else None


def _clinton(pairs: Overlaps, drawn: ObjectShapes, segments: ObjectShapes) -> dict[str, float | None]:
    """Return the over- and under-segmentation of Clinton et al. 2010, over the pairs that they call relevant."""
    r, s, shared = pairs
    relevant = (drawn.under_centre[r] == s) | (segments.under_centre[s] == r)
    relevant |= 2 * shared > np.minimum(drawn.area[r], segments.area[s])
    if not relevant.any():
        return dict.fromkeys(("oseg", "useg", "rms"))
    over, under = (float((1 - shared / area)[relevant].mean()) for area in (drawn.area[r], segments.area[s]))
    return {"oseg": over, "useg": under, "rms": float(np.sqrt((over**2 + under**2) / 2))}


def _best_for_each(pairs: Overlaps, score: HostArray) -> HostArray:
    """Return for each reference object the index of its pair with the highest score."""
    order = np.lexsort((-score, pairs.reference))
    return order[np.flatnonzero(np.diff(pairs.reference, prepend=-1))]


def _fit(pairs: Overlaps, drawn: ObjectShapes, segments: ObjectShapes, size_classes: Sequence[int]) -> dict[str, Json]:
    """Return the measures of how well each reference object is matched, and their rates by size class."""
    r, s, shared = pairs
    largest = _best_for_each(pairs, shared)
    iou = shared / (drawn.area[r] + segments.area[s] - shared)
    afi = 1 - shared[largest] / drawn.area
    effective = shared > EFFECTIVE_SHARE * segments.area[s]
    covered, extra = (np.bincount(r, pixels * effective) for pixels in (shared, segments.area[s] - shared))
    epr = np.where(covered >= EFFECTIVE_SHARE * drawn.area, extra / drawn.area, 1.0)
    kinds = {"over": afi > RATE_LIMIT, "under": epr > RATE_LIMIT, "well": (afi < RATE_LIMIT) & (epr < RATE_LIMIT)}
    rates = {}
    for k, name in enumerate(("small", "medium", "large")):
        members = np.searchsorted(size_classes, drawn.area, side="right") == k
        shares = {kind: _ratio(flags[members].sum(), members.sum()) for kind, flags in kinds.items()}
        rates[name] = {"objects": int(members.sum()), **shares}
    counted = drawn.area >= (IOU_MIN_PIXELS if drawn.area.max() >= IOU_MIN_PIXELS else 0)
    return {
        "best_iou": float(iou[_best_for_each(pairs, iou)][counted].mean()),
        "afi": float(afi.mean()),
        "afi_signed": float((1 - segments.area[s[largest]] / drawn.area).mean()),
        "epr": float(epr.mean()),
        "position_discrepancy": float(np.hypot(*(drawn.centre - segments.centre[s[largest]]).T).mean()),
        "rates": rates,
    }


def _pair_counting(pairs: Overlaps) -> dict[str, float]:
    """Return the measures that count pairs of pixels, by whether they lie together in each image."""

    def pair_count(sizes: HostArray) -> float:
        return float((sizes * (sizes - 1.0)).sum() / 2)

    both = pair_count(pairs.pixels)
    everything = pair_count(pairs.pixels.sum())
    drawn, segments = (pair_count(np.bincount(owner, pairs.pixels)) for owner in pairs[:2])
    return {
        "rand": 1 - (drawn + segments - 2 * both) / everything if everything else 1.0,
        "fowlkes_mallows": both / (drawn * segments) ** 0.5 if both else 0.0,
        "jaccard": both / (drawn + segments - both) if drawn + segments else 1.0,
    }


def along_line(backend: Backend, labels: HostArray, reference: HostArray) -> dict[str, Json]:
    """Return the measures along a line, from the ids on its pixels.

    Each stretch of one object counts as an object of a one-row image.
    """
    segments, drawn = (
        components(backend, backend.to_device(compacted(ids[None]).image)) for ids in (labels, reference)
    )
    if drawn.total == 0:
        return dict.fromkeys(LINE_MEASURES)
    counts = boundary_counts(backend, segments.image, drawn.image, 0, Window(0, 0, len(labels), 1))
    both_objects = _shapes(backend, drawn, segments), _shapes(backend, segments, drawn)
    measured = measures(overlaps(backend, segments, drawn), *both_objects, counts, (0, 0))
    return {name: measured[name] for name in LINE_MEASURES}


def measures(
    pairs: Overlaps, drawn: ObjectShapes, segments: ObjectShapes, counts: BoundaryCounts, size_classes: Sequence[int]
) -> dict[str, Json]:
    """Return all supervised measures. Every reference pixel must lie on a segment."""
    return {
        "reference_objects": len(drawn.area),
        **_clinton(pairs, drawn, segments),
        **_pair_counting(pairs),
        "hamming": _ratio(counts.disagreements, counts.pixel_edges),
        "overall_accuracy": _ratio(counts.pixel_edges - counts.disagreements, counts.pixel_edges),
        "boundary_precision": _ratio(counts.found_drawn, counts.found),
        "boundary_recall": _ratio(counts.drawn_found, counts.drawn),
        **_fit(pairs, drawn, segments, size_classes),
    }
