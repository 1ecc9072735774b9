"""Deal samples into folds for a cross-validation that nearness does not flatter.

Features see an object's surroundings, so a sample is easy to predict from another beside it. That is fair only if the
rest of the map has samples as near, as when they are spread at random. Clustered samples are therefore held out by
blocks of ground, after the nearest neighbour distance matching of Milà et al. 2022.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.objects.forest import Overlaps
from gpuseg.objects.groups import largest
from gpuseg.objects.moments import Moments
from gpuseg.objects.samples import Samples

_FOLDS = 5  # each fit still learns from four fifths of the samples
_REACH = 2  # widths of an object, beyond which two objects' features share little ground
_NEAR_ENOUGH = 0.5  # of the map's distance to the samples; the folds' may be this short, since it scatters
_BLOCK_SIDES = 2, 4, 8  # that are tried, in the map's distances
_PROBES = 4096  # places from which a median distance is measured
_MOST_PIXELS = 1 << 16  # of the samples, to which it is measured


class Folds(NamedTuple):
    """The folds of a cross-validation."""

    number: HostArray  # for each pair of the `Overlaps`
    are_blocks: bool  # whether nearby samples were dealt together


def _median_distance(places: HostArray, others: HostArray) -> float:
    """Return the median distance from some places to the nearest of the others."""
    from scipy.spatial import KDTree

    return float(np.median(KDTree(others).query(places[:: 1 + len(places) // _PROBES])[0]))


def _distance_between_folds(places: HostArray, number: HostArray) -> float:
    """Return the usual distance from a sample pixel to the nearest of another fold."""
    used = np.unique(number)
    if len(used) < 2:
        return np.inf
    return float(np.median([_median_distance(places[number == k], places[number != k]) for k in used]))


def _dealt(block: HostArray, kinds: HostArray, seed: int) -> HostArray:
    """Return each sample's fold. Blocks are dealt out by their rarest class, so that a fold has its share of each."""
    rarest = kinds[largest(block, -np.bincount(kinds)[kinds])]
    order = np.lexsort((np.random.default_rng(seed).random(len(rarest)), rarest))
    number: HostArray = (np.argsort(order) % _FOLDS)[block]
    return number


def deal(samples: Samples, cols: int, overlaps: Overlaps, measured: Moments, seed: int) -> Folds:
    """Deal the samples one by one, or else in the smallest blocks that keep the folds far enough apart.

    The scene has `cols` columns. A sample lies in the block of the object that holds most of it.
    """
    area = measured.pixels
    main = overlaps.only(largest(overlaps.sample, overlaps.pixels))  # one pair for each sample
    some_pixels = samples.only(slice(None, None, 1 + len(samples.pixel) // _MOST_PIXELS))
    sample_of_place = np.searchsorted(main.sample, some_pixels.group)
    rows, columns = np.divmod(some_pixels.pixel, cols)
    places = np.column_stack([columns, rows]) + 0.5
    by_area = np.searchsorted(np.cumsum(area), (np.arange(_PROBES) + 0.5) * area.sum() / _PROBES)
    map_distance = min(_median_distance(measured.centre[by_area], places), _REACH * np.sqrt(area.mean()))

    number = _dealt(np.arange(len(main.sample)), main.kinds, seed)
    are_blocks = False
    for side in _BLOCK_SIDES:
        if _distance_between_folds(places, number[sample_of_place]) >= _NEAR_ENOUGH * map_distance:
            break
        corners = measured.centre[main.objects] // (side * map_distance)
        number = _dealt(np.unique(corners, axis=0, return_inverse=True)[1].reshape(-1), main.kinds, seed)
        are_blocks = True
    return Folds(number[np.searchsorted(main.sample, overlaps.sample)], are_blocks)
