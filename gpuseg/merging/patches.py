"""Rounds in which every region acts at once, on sums of whole numbers, so that tiles change nothing.

A tile's graph reaches one pixel into the tiles below and to its right. Regions with a pixel that two tiles hold are its
ports. Before each round it is told their sums over the whole scene, and nothing else of the other tiles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, atomic_min, device, float32, float64, kernel
from gpuseg.backend.maths import LOW_32, ordered_bits, scramble, square
from gpuseg.imaging.labels import Labels, number_trees, relabel, unite, united
from gpuseg.imaging.sums import COLOURS, COLS, COUNT, ROWS, add_sums
from gpuseg.merging.picks import NO_PICK


class Patches(NamedTuple):
    table: Array  # the current region, from 1, of each first one
    sums: Array  # over the tile's own pixels
    pairs: Array  # (pairs, 2): regions that touch, from 0. A pair may be listed many times.
    ports: Array  # each one's current region, from 1


class Told(NamedTuple):
    """For each port."""

    sums: Array
    picks: Array


class Known(NamedTuple):
    """Of each region, over the whole scene."""

    sizes: Array
    means: Array
    names: Array  # a hash of where it lies, which breaks ties


@device
def _begins_boundary(labels: Array, y: int, x: int, down: int) -> bool:
    """Whether a pixel's right or lower side parts two regions, and the side before it does not part the same."""
    if y + down == labels.shape[0] or x + 1 - down == labels.shape[1]:
        return False
    here = labels[y, x]
    there = labels[y + down, x + 1 - down]
    j = max(y + down - 1, 0)
    i = max(x - down, 0)
    is_repeated = (j + i < y + x) & (labels[j, i] == here) & (labels[j + down, i + 1 - down] == there)
    return (here != there) & (here != 0) & (there != 0) & (not is_repeated)


@kernel()
def _mark_sides(y: int, x: int, labels: Array, marks: Array) -> None:
    marks[y, x, 0] = _begins_boundary(labels, y, x, 0)
    marks[y, x, 1] = _begins_boundary(labels, y, x, 1)


@kernel()
def _list_pairs(y: int, x: int, labels: Array, marks: Array, position: Array, pairs: Array) -> None:
    for down in range(2):
        if marks[y, x, down]:
            pair = pairs[position[y, x, down] - 1]
            pair[0] = labels[y, x] - 1
            pair[1] = labels[y + down, x + 1 - down] - 1


def first_patches(backend: Backend, labels: Labels, planes: Array, gain: float, window: Any, ports: Any) -> Patches:
    image = labels.image
    sums = backend.zeros((labels.total, COLOURS + len(planes)), np.int64)
    add_sums(backend, image, planes, gain, window, sums)
    marks = backend.empty((*image.shape, 2), np.uint8)
    backend.launch(_mark_sides, image.shape, image, marks)
    position, total = backend.positions(marks.reshape(-1))
    pairs = backend.empty((total, 2), np.int32)
    backend.launch(_list_pairs, image.shape, image, marks, position.reshape(marks.shape), pairs)
    return Patches(backend.arange(labels.total) + 1, sums, pairs, backend.to_device(ports))


@kernel(uses_float64=True)
def _describe(k: int, sums: Array, places: Array, out: Known) -> None:
    r = places[k] - 1 if places.shape[0] else k
    size = max(sums[k, COUNT], 1)
    out.sizes[r] = size
    out.names[r] = scramble(sums[k, COLS] & LOW_32, scramble(sums[k, ROWS] & LOW_32, size & LOW_32))
    for band in range(out.means.shape[1]):
        out.means[r, band] = float32(float64(sums[k, COLOURS + band]) / float64(size))


def _known(backend: Backend, patches: Patches, told: Told) -> Known:
    count, columns = patches.sums.shape
    means = backend.empty((count, columns - COLOURS), np.float32)
    known = Known(backend.empty(count, np.int64), means, backend.empty(count, np.int64))
    backend.launch(_describe, count, patches.sums, patches.ports[:0], known)
    backend.launch(_describe, len(patches.ports), told.sums, patches.ports, known)
    return known


@device
def _distance(known: Known, a: int, b: int) -> float:
    found = 0.0
    for band in range(known.means.shape[1]):
        found += square(known.means[a, band] - known.means[b, band])
    return found


@kernel()
def _join_alike(e: int, parent: Array, gave_up: Array, pairs: Array, known: Known, reach: float) -> None:
    if _distance(known, pairs[e, 0], pairs[e, 1]) < reach:
        unite(parent, pairs[e, 0], pairs[e, 1], gave_up)


@kernel()
def _offer_nearest(e: int, pairs: Array, known: Known, min_size: int, keys: Array, picks: Array) -> None:
    a = pairs[e, 0]
    b = pairs[e, 1]
    keys[e] = -1
    if min(known.sizes[a], known.sizes[b]) < min_size:
        keys[e] = key = (ordered_bits(_distance(known, a, b)) << 32) | (known.names[a] ^ known.names[b])
        if known.sizes[a] < min_size and key < picks[a]:
            atomic_min(picks, a, key)
        if known.sizes[b] < min_size and key < picks[b]:
            atomic_min(picks, b, key)


@kernel()
def _join_picks(e: int, parent: Array, gave_up: Array, pairs: Array, keys: Array, picks: Array) -> None:
    if keys[e] == picks[pairs[e, 0]] or keys[e] == picks[pairs[e, 1]]:
        unite(parent, pairs[e, 0], pairs[e, 1], gave_up)


@kernel()
def _pool_sums(r: int, sums: Array, parent: Array, table: Array, roots: int, out: Array) -> None:
    """First the roots are copied, which spares most atomics."""
    if (parent[r] == r) == roots:
        for column in range(sums.shape[1]):
            if roots:
                out[table[r] - 1, column] = sums[r, column]
            else:
                atomic_add(out[table[r] - 1], column, sums[r, column])


@kernel()
def _rename_pairs(e: int, pairs: Array, table: Array, sums: Array, min_size: int, marks: Array) -> None:
    pairs[e, 0], pairs[e, 1] = a, b = table[pairs[e, 0]] - 1, table[pairs[e, 1]] - 1
    marks[e] = a != b and (min_size == 0 or min(sums[a, COUNT], sums[b, COUNT]) < min_size)


@kernel()
def _keep_pairs(e: int, pairs: Array, marks: Array, position: Array, out: Array) -> None:
    if marks[e]:
        out[position[e] - 1, 0] = pairs[e, 0]
        out[position[e] - 1, 1] = pairs[e, 1]


def contracted(backend: Backend, patches: Patches, parent: Array, min_size: int = 0) -> Patches:
    """Each tree of the forest becomes one region. With a `min_size`, only the pairs of smaller ones are kept."""
    (table, count) = number_trees(backend, parent)
    old = patches.pairs
    if count == len(table):
        return patches
    sums = backend.empty((count, patches.sums.shape[1]), np.int64)
    marks = backend.empty(len(old), np.uint8)
    for roots in 1, 0:
        backend.launch(_pool_sums, len(table), patches.sums, parent, table, roots, sums)
    backend.launch(_rename_pairs, len(old), old, table, sums, min_size, marks)
    position, total = backend.positions(marks)
    backend.launch(_keep_pairs, len(old), old, marks, position, pairs := backend.empty((total, 2), np.int32))
    return Patches(relabel(backend, patches.table, table), sums, pairs, relabel(backend, patches.ports, table))


def close(backend: Backend, patches: Patches, told: Told, reach: float) -> Patches:
    """Join all neighbours whose means are nearer than the root of `reach`."""
    pairs = patches.pairs
    known = _known(backend, patches, told)
    parent = backend.arange(len(patches.sums))
    return contracted(backend, patches, united(backend, _join_alike, len(pairs), parent, pairs, known, reach))


def offers(backend: Backend, patches: Patches, told: Told, min_size: int) -> tuple[Array, Array]:
    """Each pair's key, and the least in this tile for each small region."""
    keys = backend.empty(len(patches.pairs), np.int64)
    picks = backend.full(len(patches.sums), NO_PICK, np.int64)
    backend.launch(_offer_nearest, len(keys), patches.pairs, _known(backend, patches, told), min_size, keys, picks)
    return keys, picks


def prune(backend: Backend, patches: Patches, told: Told, min_size: int) -> Patches:
    """Each region under `min_size` pixels joins the neighbour whose mean is nearest."""
    (keys, picks) = offers(backend, patches, told, min_size)
    parent = backend.arange(len(patches.sums))
    if len(patches.ports):
        picks[patches.ports - 1] = told.picks
    parent = united(backend, _join_picks, len(keys), parent, patches.pairs, keys, picks)
    return contracted(backend, patches, parent, min_size)


def settle(everywhere: Callable[[Callable[..., Patches], Any], bool], reach: float, min_size: int) -> None:
    """`everywhere` takes a round and its last argument to every tile, and says whether any regions joined."""
    progress.stage("merging")
    if reach > 0:
        everywhere(close, reach)
    while min_size > 1 and everywhere(prune, min_size):
        progress.stage("merging", 0.5)
