"""Label images: int32, 0 for nodata, objects numbered from 1."""

from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_min, device, kernel


class Labels(NamedTuple):
    image: Array
    total: int


@kernel()
def _look_up(i: int, labels: Array, table: Array, out: Array) -> None:
    out[i] = table[labels[i] - 1] if labels[i] else 0


def relabel(backend: Backend, labels: Array, table: Array) -> Array:
    """Label k becomes table[k - 1], and 0 stays 0."""
    out = backend.empty(labels.size, np.int32)
    backend.launch(_look_up, labels.size, labels.reshape(-1), table, out)
    return out.reshape(labels.shape)


@device
def find_root(parent: Array, node: int) -> int:
    while parent[node] != node:
        node = parent[node]
    return node


@kernel()
def _mark_roots(i: int, parent: Array, is_root: Array) -> None:
    is_root[i] = parent[i] == i


@kernel()
def _number_by_root(i: int, parent: Array, number: Array, out: Array) -> None:
    out[i] = number[find_root(parent, i)] if parent[i] >= 0 else 0


def number_trees(backend: Backend, parent: Array) -> Labels:
    """Label the trees of a 1-D forest in the order of their roots. Nodes whose parent is -1 get 0."""
    is_root, out = backend.empty(len(parent), np.uint8), backend.empty(len(parent), np.int32)
    backend.launch(_mark_roots, len(parent), parent, is_root)
    number, total = backend.positions(is_root)
    backend.launch(_number_by_root, len(parent), parent, number, out)
    return Labels(out, total)


@kernel()
def _start_rows(y: int, x: int, values: Array, parent: Array) -> None:
    """Link each pixel to an equal one on its left, as far as the start of its block of 32."""
    start = x
    if values[y, x] != 0:
        while start & 31 and values[y, start - 1] == values[y, x]:
            start -= 1
    parent[y * values.shape[1] + x] = y * values.shape[1] + start if values[y, x] != 0 else -1


@device
def _shorten_to_root(parent: Array, node: int) -> int:
    while parent[node] != node:
        above = parent[node]
        if parent[above] != above:
            atomic_min(parent, node, parent[above])
        node = above
    return node


@device
def unite(parent: Array, a: int, b: int) -> None:
    """Lock-free union. Parents only ever fall, so each tree's root ends as its lowest node in any order."""
    while True:
        a, b = _shorten_to_root(parent, a), _shorten_to_root(parent, b)
        if a == b:
            return
        high, low = max(a, b), min(a, b)
        a, b = atomic_min(parent, high, low), low
        if a == high:
            return


@kernel()
def _join_rows(y: int, x: int, values: Array, diagonal: int, parent: Array) -> None:
    value, cols = values[y, x], values.shape[1]
    if value == 0:
        return
    i = y * cols + x
    same_left = x > 0 and values[y, x - 1] == value
    if same_left and x & 31 == 0:
        unite(parent, i, i - 1)
    if y == 0:
        return
    same_corner = x > 0 and values[y - 1, x - 1] == value
    if values[y - 1, x] == value:
        if not (same_left and same_corner):
            unite(parent, i, i - cols)
    elif diagonal:
        if same_corner:
            unite(parent, i, i - cols - 1)
        if x + 1 < cols and values[y - 1, x + 1] == value:
            unite(parent, i, i - cols + 1)


@kernel()
def _find_firsts(i: int, labels: Array, first: Array) -> None:
    if labels[i] and i < first[labels[i] - 1]:
        atomic_min(first, labels[i] - 1, i)


@kernel()
def _point_at_firsts(i: int, labels: Array, first: Array, parent: Array) -> None:
    parent[i] = first[labels[i] - 1] if labels[i] else -1


def in_raster_order(backend: Backend, labels: Array, highest: int) -> Labels:
    """The same objects, numbered 1..N by their first pixels. No label may exceed `highest`."""
    flat = labels.reshape(-1)
    first, parent = backend.full(highest, len(flat), np.int32), backend.empty(len(flat), np.int32)
    backend.launch(_find_firsts, len(flat), flat, first)
    backend.launch(_point_at_firsts, len(flat), flat, first, parent)
    image, total = number_trees(backend, parent)
    return Labels(image.reshape(labels.shape), total)


def components(backend: Backend, values: Array, diagonal: bool = False) -> Labels:
    """Connected patches of equal non-zero value in an int32 image, numbered by their first pixels."""
    found = backend.label(values, diagonal)
    if found is not None:
        return in_raster_order(backend, found, found.size)
    parent = backend.empty(values.size, np.int32)
    backend.launch(_start_rows, values.shape, values, parent)
    backend.launch(_join_rows, values.shape, values, int(diagonal), parent)
    image, total = number_trees(backend, parent)
    return Labels(image.reshape(values.shape), total)
