"""Measures against drawn objects. Reference pixels of 0 are unlabelled, not one background object."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.evaluation.overlaps import BoundaryCounts, Overlaps, boundary_counts, overlaps
from gpuseg.imaging.labels import Labels, components
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import Window
from gpuseg.io.label_images import compacted
from gpuseg.objects import moments

IOU_MIN_PIXELS = 25
EFFECTIVE_SHARE = 0.55
RATE_LIMIT = 0.25  # Chen et al. 2015, section 3.4
LINE_MEASURES = (
    "rand",
    "fowlkes_mallows",
    "jaccard",
    "hamming",
    "overall_accuracy",
    "position_discrepancy",
    "afi_signed",
)


class Side(NamedTuple):
    area: Any
    centre: Any
    under_centre: Any  # the other image's object (from 0) at each object's centroid


def _side(backend: Backend, own: Labels, other: Labels) -> Side:
    found = moments.measure(backend, own.image, find_runs(backend, *own), None)
    x, y = found.centre.astype(int).T
    return Side(found.pixels, found.centre, backend.to_host(other.image)[y, x] - 1)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _clinton(pairs: Overlaps, drawn: Side, found: Side) -> dict[str, float | None]:
    r, s, shared = pairs
    relevant = (drawn.under_centre[r] == s) | (found.under_centre[s] == r)
    relevant |= 2 * shared > np.minimum(drawn.area[r], found.area[s])
    if not relevant.any():
        return dict.fromkeys(("oseg", "useg", "rms"))
    over, under = (float((1 - shared / area)[relevant].mean()) for area in (drawn.area[r], found.area[s]))
    return {"oseg": over, "useg": under, "rms": float(np.sqrt((over**2 + under**2) / 2))}


def _best_for_each(pairs: Overlaps, score: Any) -> Any:
    """For each reference object, the index of its pair with the highest score."""
    order = np.lexsort((-score, pairs.reference))
    return order[np.flatnonzero(np.diff(pairs.reference, prepend=-1))]


def _fit(pairs: Overlaps, drawn: Side, found: Side, size_classes: Sequence[int]) -> dict[str, Any]:
    r, s, shared = pairs
    largest = _best_for_each(pairs, shared)
    iou = shared / (drawn.area[r] + found.area[s] - shared)
    afi = 1 - shared[largest] / drawn.area
    effective = shared > EFFECTIVE_SHARE * found.area[s]
    covered, extra = (np.bincount(r, pixels * effective) for pixels in (shared, found.area[s] - shared))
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
        "afi_signed": float((1 - found.area[s[largest]] / drawn.area).mean()),
        "epr": float(epr.mean()),
        "position_discrepancy": float(np.hypot(*(drawn.centre - found.centre[s[largest]]).T).mean()),
        "rates": rates,
    }


def _pair_counting(pairs: Overlaps) -> dict[str, float]:
    def together(sizes: Any) -> float:
        return float((sizes * (sizes - 1.0)).sum() / 2)

    both = together(pairs.pixels)
    everything = together(pairs.pixels.sum())
    drawn, found = (together(np.bincount(owner, pairs.pixels)) for owner in pairs[:2])
    return {
        "rand": 1 - (drawn + found - 2 * both) / everything if everything else 1.0,
        "fowlkes_mallows": both / (drawn * found) ** 0.5 if both else 0.0,
        "jaccard": both / (drawn + found - both) if drawn + found else 1.0,
    }


def along_line(backend: Backend, labels: Any, reference: Any) -> dict[str, Any]:
    """From the ids on a line's pixels. Each stretch of one object counts as an object of a one-row image."""
    found, drawn = (components(backend, backend.to_device(compacted(ids[None]).image)) for ids in (labels, reference))
    if drawn.total == 0:
        return dict.fromkeys(LINE_MEASURES)
    counts = boundary_counts(backend, found.image, drawn.image, 0, Window(0, 0, len(labels), 1))
    sides = _side(backend, drawn, found), _side(backend, found, drawn)
    measured = measures(overlaps(backend, found, drawn), *sides, counts, (0, 0))
    return {name: measured[name] for name in LINE_MEASURES}


def measures(
    pairs: Overlaps, drawn: Side, found: Side, counts: BoundaryCounts, size_classes: Sequence[int]
) -> dict[str, Any]:
    """Every reference pixel must lie on a segment."""
    return {
        "reference_objects": len(drawn.area),
        **_clinton(pairs, drawn, found),
        **_pair_counting(pairs),
        "hamming": _ratio(counts.disagreements, counts.sides),
        "overall_accuracy": _ratio(counts.sides - counts.disagreements, counts.sides),
        "boundary_precision": _ratio(counts.found_drawn, counts.found),
        "boundary_recall": _ratio(counts.drawn_found, counts.drawn),
        **_fit(pairs, drawn, found, size_classes),
    }
