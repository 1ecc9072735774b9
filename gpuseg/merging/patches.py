"""Merge rounds in which every region acts at once, on sums of whole numbers, so that tiles change nothing.

A tile's graph reaches one pixel into the tiles below and to its right. Regions with a pixel that two tiles hold are its
*seam regions*. Before each round it gets their *halo sums*, which cover the whole scene, and nothing else of the other
tiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, atomic_min, device, float32, float64, kernel
from gpuseg.backend.maths import LOW_32, ordered_bits, scramble, square
from gpuseg.imaging.labels import Labels, number_trees, relabel, run_unions, unite
from gpuseg.imaging.sums import COLOURS, COLS, COUNT, ROWS, Extent, add_sums
from gpuseg.merging.picks import NO_PICK


class Patches(NamedTuple):
    """The regions of one tile, or of a whole scene."""

    table: DeviceArray  # the current region, from 1, of each first one
    sums: DeviceArray  # over the tile's own pixels
    pairs: DeviceArray  # (pairs, 2): regions that touch, from 0. A pair may be listed many times.
    seam_regions: DeviceArray  # the current label of each


class HaloSums(NamedTuple):
    """The sums over the whole scene, and the key of the nearest neighbour, of each seam region."""

    sums: DeviceArray
    picks: DeviceArray


class PatchStatistics(NamedTuple):
    """What a round needs to know of each region, over the whole scene."""

    sizes: DeviceArray
    means: DeviceArray
    tie_breaks: DeviceArray  # a hash of where it lies, which breaks ties


@device
def _begins_border(labels: DeviceArray, y: int, x: int, down: int) -> bool:
    """Return whether a pixel's right or lower edge lies between two regions, and the edge before it does not."""
    if y + down == labels.shape[0] or x + 1 - down == labels.shape[1]:
        return False
    here = labels[y, x]
    there = labels[y + down, x + 1 - down]
    j = max(y + down - 1, 0)
    i = max(x - down, 0)
    is_repeated = (j + i < y + x) & (labels[j, i] == here) & (labels[j + down, i + 1 - down] == there)
    return bool((here != there) & (here != 0) & (there != 0) & (not is_repeated))


@kernel()
def _mark_border_starts(y: int, x: int, labels: DeviceArray, marks: DeviceArray) -> None:
    """Flag each of one pixel's right and lower edges at which a shared border begins."""
    marks[y, x, 0] = _begins_border(labels, y, x, 0)
    marks[y, x, 1] = _begins_border(labels, y, x, 1)


@kernel()
def _list_pairs(
    y: int, x: int, labels: DeviceArray, marks: DeviceArray, position: DeviceArray, pairs: DeviceArray
) -> None:
    """Write the pair of regions at each flagged edge of one pixel.

    `position` has the flags' prefix sums.
    """
    for down in range(2):
        if marks[y, x, down]:
            pair = pairs[position[y, x, down] - 1]
            pair[0] = labels[y, x] - 1
            pair[1] = labels[y + down, x + 1 - down] - 1


def first_patches(
    backend: Backend, labels: Labels, planes: DeviceArray, gain: float, window: Extent, seam_regions: HostArray
) -> Patches:
    """Return the patches of a label image. `seam_regions` are the labels of its seam regions."""
    image = labels.image
    sums = backend.zeros((labels.total, COLOURS + len(planes)), np.int64)
    add_sums(backend, image, planes, gain, window, sums)
    marks = backend.empty((*image.shape, 2), np.uint8)
    backend.launch(_mark_border_starts, image.shape, image, marks)
    position, total = backend.prefix_sums(marks.reshape(-1))
    pairs = backend.empty((total, 2), np.int32)
    backend.launch(_list_pairs, image.shape, image, marks, position.reshape(marks.shape), pairs)
    return Patches(backend.arange(labels.total) + 1, sums, pairs, backend.to_device(seam_regions))


@kernel(uses_float64=True)
def _describe(k: int, sums: DeviceArray, places: DeviceArray, out: PatchStatistics) -> None:
    """Derive one region's statistics from row k of `sums`.

    The region is `places[k]`, or k if that is empty.
    """
    r = places[k] - 1 if places.shape[0] else k
    size = max(sums[k, COUNT], 1)
    out.sizes[r] = size
    out.tie_breaks[r] = scramble(sums[k, COLS] & LOW_32, scramble(sums[k, ROWS] & LOW_32, size & LOW_32))
    for band in range(out.means.shape[1]):
        out.means[r, band] = float32(float64(sums[k, COLOURS + band]) / float64(size))


def _statistics(backend: Backend, patches: Patches, halo: HaloSums) -> PatchStatistics:
    """Return each region's statistics: from the tile's own sums, or for a seam region from its halo sums."""
    count, columns = patches.sums.shape
    means = backend.empty((count, columns - COLOURS), np.float32)
    statistics = PatchStatistics(backend.empty(count, np.int64), means, backend.empty(count, np.int64))
    backend.launch(_describe, count, patches.sums, patches.seam_regions[:0], statistics)
    backend.launch(_describe, len(patches.seam_regions), halo.sums, patches.seam_regions, statistics)
    return statistics


@device
def _distance(statistics: PatchStatistics, a: int, b: int) -> float:
    """Return the squared distance between two regions' means."""
    total = 0.0
    for band in range(statistics.means.shape[1]):
        total += square(statistics.means[a, band] - statistics.means[b, band])
    return total


@kernel()
def _join_alike(
    e: int, parent: DeviceArray, gave_up: DeviceArray, pairs: DeviceArray, statistics: PatchStatistics, reach: float
) -> None:
    """Unite one pair of regions if the squared distance of their means is under `reach`."""
    if _distance(statistics, pairs[e, 0], pairs[e, 1]) < reach:
        unite(parent, pairs[e, 0], pairs[e, 1], gave_up)


@kernel()
def _offer_nearest(
    e: int, pairs: DeviceArray, statistics: PatchStatistics, min_size: int, keys: DeviceArray, picks: DeviceArray
) -> None:
    """Give one pair a key by its distance, and offer it to those of its regions that are under `min_size`."""
    a = pairs[e, 0]
    b = pairs[e, 1]
    keys[e] = -1
    if min(statistics.sizes[a], statistics.sizes[b]) < min_size:
        keys[e] = key = (ordered_bits(_distance(statistics, a, b)) << 32) | (
            statistics.tie_breaks[a] ^ statistics.tie_breaks[b]
        )
        if statistics.sizes[a] < min_size and key < picks[a]:
            atomic_min(picks, a, key)
        if statistics.sizes[b] < min_size and key < picks[b]:
            atomic_min(picks, b, key)


@kernel()
def _join_picks(
    e: int, parent: DeviceArray, gave_up: DeviceArray, pairs: DeviceArray, keys: DeviceArray, picks: DeviceArray
) -> None:
    """Unite one pair of regions if it is the pick of either."""
    if keys[e] == picks[pairs[e, 0]] or keys[e] == picks[pairs[e, 1]]:
        unite(parent, pairs[e, 0], pairs[e, 1], gave_up)


@kernel()
def _pool_sums(
    r: int, sums: DeviceArray, parent: DeviceArray, table: DeviceArray, roots: int, out: DeviceArray
) -> None:
    """Copy one root's sums to its new region if `roots` is set, or else add those of one other region.

    Copying the roots first spares most atomics.
    """
    if (parent[r] == r) == roots:
        for column in range(sums.shape[1]):
            if roots:
                out[table[r] - 1, column] = sums[r, column]
            else:
                atomic_add(out[table[r] - 1], column, sums[r, column])


@kernel()
def _rename_pairs(
    e: int, pairs: DeviceArray, table: DeviceArray, sums: DeviceArray, min_size: int, marks: DeviceArray
) -> None:
    """Renumber one pair, and flag it if it can still merge."""
    a = table[pairs[e, 0]] - 1
    b = table[pairs[e, 1]] - 1
    pairs[e, 0] = a
    pairs[e, 1] = b
    marks[e] = a != b and (min_size == 0 or min(sums[a, COUNT], sums[b, COUNT]) < min_size)


@kernel()
def _keep_pairs(e: int, pairs: DeviceArray, marks: DeviceArray, position: DeviceArray, out: DeviceArray) -> None:
    """Copy one flagged pair to its place in `out`."""
    if marks[e]:
        out[position[e] - 1, 0] = pairs[e, 0]
        out[position[e] - 1, 1] = pairs[e, 1]


def contracted(backend: Backend, patches: Patches, parent: DeviceArray, min_size: int = 0) -> Patches:
    """Make each tree of the forest one region.

    With a `min_size`, keep only the pairs of smaller regions.
    """
    table, count = number_trees(backend, parent)
    old = patches.pairs
    if count == len(table):
        return patches
    sums = backend.empty((count, patches.sums.shape[1]), np.int64)
    marks = backend.empty(len(old), np.uint8)
    for roots in 1, 0:
        backend.launch(_pool_sums, len(table), patches.sums, parent, table, roots, sums)
    backend.launch(_rename_pairs, len(old), old, table, sums, min_size, marks)
    position, total = backend.prefix_sums(marks)
    pairs = backend.empty((total, 2), np.int32)
    backend.launch(_keep_pairs, len(old), old, marks, position, pairs)
    return Patches(relabel(backend, patches.table, table), sums, pairs, relabel(backend, patches.seam_regions, table))


def join_similar(backend: Backend, patches: Patches, halo: HaloSums, reach: float) -> Patches:
    """Join all neighbours whose means are nearer than the root of `reach`."""
    pairs = patches.pairs
    statistics = _statistics(backend, patches, halo)
    parent = backend.arange(len(patches.sums))
    return contracted(backend, patches, run_unions(backend, _join_alike, len(pairs), parent, pairs, statistics, reach))


def offers(backend: Backend, patches: Patches, halo: HaloSums, min_size: int) -> tuple[DeviceArray, DeviceArray]:
    """Return each pair's key, and the least key in this tile of each small region."""
    keys = backend.empty(len(patches.pairs), np.int64)
    picks = backend.full(len(patches.sums), NO_PICK, np.int64)
    backend.launch(_offer_nearest, len(keys), patches.pairs, _statistics(backend, patches, halo), min_size, keys, picks)
    return keys, picks


def join_small(backend: Backend, patches: Patches, halo: HaloSums, min_size: int) -> Patches:
    """Join each region under `min_size` pixels to the neighbour whose mean is nearest."""
    keys, picks = offers(backend, patches, halo, min_size)
    parent = backend.arange(len(patches.sums))
    if len(patches.seam_regions):
        picks[patches.seam_regions[:] - 1] = halo.picks
    parent = run_unions(backend, _join_picks, len(keys), parent, patches.pairs, keys, picks)
    return contracted(backend, patches, parent, min_size)


def run_rounds(everywhere: Callable[[Callable[..., Patches], float], bool], reach: float, min_size: int) -> None:
    """Run the rounds: one that joins similar regions, and then those that absorb small ones.

    `everywhere` runs a round, with its last argument, on every tile, and says whether any regions joined.
    """
    progress.stage("merging")
    if reach > 0:
        everywhere(join_similar, reach)
    while min_size > 1 and everywhere(join_small, min_size):
        progress.stage("merging", 0.5)
