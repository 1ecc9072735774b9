"""Label images: int32, 0 for nodata, objects numbered from 1."""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend, Shape
from gpuseg.backend.kernels import WALK, Array, Kernel, atomic_cas, atomic_min, device, kernel

MOST_TABLES = 4  # that `relabel` takes


class Labels(NamedTuple):
    image: Array
    total: int


class _Tables(NamedTuple):
    first: Array
    second: Array
    third: Array
    fourth: Array


@kernel()
def _look_up(i: int, labels: Array, tables: _Tables, count: int, out: Array) -> None:
    label = labels[i]
    for k in range(MOST_TABLES):
        if k < count and label:
            label = tables[k][label - 1]
    out[i] = label


def relabel(backend: Backend, labels: Array, *tables: Array) -> Array:
    """Label k becomes table[k - 1], by each table in turn, and 0 stays 0."""
    out, padded = backend.empty(labels.size, np.int32), _Tables(*(tables * MOST_TABLES)[:MOST_TABLES])
    backend.launch(_look_up, labels.size, labels.reshape(-1), padded, len(tables), out)
    return out.reshape(labels.shape)


@device
def find_root(parent: Array, node: int) -> int:
    """In a forest that is known to be shallow."""
    while parent[node] != node:
        node = parent[node]
    return node


@kernel()
def _find_roots(i: int, parent: Array, roots: Array, marks: Array) -> None:
    """Threads halve each other's paths unguarded, which is safe: whatever one writes lies on the same path."""
    node = parent[i]
    marks[i], roots[i] = node == i, node
    if node < 0 or parent[node] == node:
        return
    for _ in range(WALK):
        ahead = parent[parent[node]]
        if ahead == node:
            parent[i] = roots[i] = node
            return
        parent[node] = ahead
        node = ahead
    parent[i], marks[roots.shape[0]] = node, 1


def find_roots(backend: Backend, parent: Array) -> tuple[Array, Array]:
    """Each node's root in a 1-D forest of any depth, or -1 where its parent is; and flags on the roots.

    The forest's paths are shortened in place.
    """
    roots = backend.empty(len(parent), np.int32)
    while True:
        marks = backend.zeros(len(parent) + 1, np.uint8)  # the last says that a path was too long for one launch
        backend.launch(_find_roots, len(parent), parent, roots, marks)
        if not backend.item(marks, -1):
            return roots, marks[:-1]


@kernel()
def _number_by_root(i: int, number: Array, roots: Array) -> None:
    roots[i] = number[roots[i]] if roots[i] >= 0 else 0


def number_by_root(backend: Backend, roots: Array, numbers: Array) -> Array:
    """In place, each node gets its root's number, or 0 if it has none."""
    backend.launch(_number_by_root, len(roots), numbers, roots)
    return roots


def number_trees(backend: Backend, parent: Array) -> Labels:
    """Label the trees of a 1-D forest in the order of their roots. Nodes whose parent is -1 get 0."""
    roots, is_root = find_roots(backend, parent)
    numbers, total = backend.positions(is_root)
    return Labels(number_by_root(backend, roots, numbers), total)


@kernel()
def _start_rows(y: int, x: int, values: Array, parent: Array) -> None:
    """Link each pixel to an equal one on its left, as far as the start of its block of 32."""
    start = x
    if values[y, x] != 0:
        while start & 31 and values[y, start - 1] == values[y, x]:
            start -= 1
    parent[y * values.shape[1] + x] = y * values.shape[1] + start if values[y, x] != 0 else -1


@device
def _step_up(parent: Array, node: int, above: int) -> int:
    ahead = parent[above]
    if ahead != above:
        atomic_min(parent, node, ahead)
    return ahead


@device
def unite(parent: Array, a: int, b: int, gave_up: Array) -> None:
    """Lock-free union. Parents only ever fall, so each tree's root ends as its lowest node in any order."""
    for _ in range(WALK):
        above_a, above_b = parent[a], parent[b]
        if above_a == above_b:
            return
        if above_a != a:
            a = _step_up(parent, a, above_a)
        elif above_b != b:
            b = _step_up(parent, b, above_b)
        else:
            high, b = max(a, b), min(a, b)
            a = atomic_cas(parent, high, high, b)
            if a == high:
                return
    gave_up[0] = 1


def united(backend: Backend, uniting: Kernel, shape: Shape, parent: Array, *args: Any) -> Array:
    """The forest after a kernel of (index, parent, gave_up, *args) has called `unite` to its end."""
    while True:
        backend.launch(uniting, shape, parent, gave_up := backend.zeros(1, np.uint8), *args)
        if not backend.item(gave_up, 0):
            return parent
        parent = find_roots(backend, parent)[0]


@kernel()
def _join_rows(y: int, x: int, parent: Array, gave_up: Array, values: Array, diagonal: int) -> None:
    value, cols = values[y, x], values.shape[1]
    if value == 0:
        return
    i = y * cols + x
    same_left = x > 0 and values[y, x - 1] == value
    if same_left and x & 31 == 0:
        unite(parent, i, i - 1, gave_up)
    if y == 0:
        return
    same_corner = x > 0 and values[y - 1, x - 1] == value
    if values[y - 1, x] == value:
        if not (same_left and same_corner):
            unite(parent, i, i - cols, gave_up)
    elif diagonal:
        if same_corner:
            unite(parent, i, i - cols - 1, gave_up)
        if x + 1 < cols and values[y - 1, x + 1] == value:
            unite(parent, i, i - cols + 1, gave_up)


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
    image, total = number_trees(backend, united(backend, _join_rows, values.shape, parent, values, int(diagonal)))
    return Labels(image.reshape(values.shape), total)


def linked(count: int, first: Any, second: Any) -> Any:
    """On the host: the group, from 0, of each of `count` things of which these pairs belong together."""
    from scipy.sparse import coo_array, csgraph

    return csgraph.connected_components(coo_array((np.ones(len(first)), (first, second)), (count, count)), False)[1]


@kernel()
def _start_linked(y: int, x: int, links: Array, valid: Array, parent: Array) -> None:
    start = x
    while start & 31 and links[0, y, start]:
        start -= 1
    parent[y * valid.shape[1] + x] = y * valid.shape[1] + start if valid[y, x] else -1


@kernel()
def _join_linked(y: int, x: int, parent: Array, gave_up: Array, links: Array) -> None:
    i = y * links.shape[2] + x
    if links[0, y, x] and x & 31 == 0:
        unite(parent, i, i - 1, gave_up)
    if links[1, y, x] and not (links[0, y, x] and links[1, y, x - 1] and links[0, y - 1, x]):
        unite(parent, i, i - links.shape[2], gave_up)


def linked_pixels(backend: Backend, links: Array, valid: Array) -> Labels:
    """As `components`, from (2, rows, cols) flags on the pixels that belong with the one on their left, and above."""
    backend.launch(_start_linked, valid.shape, links, valid, parent := backend.empty(valid.size, np.int32))
    image, total = number_trees(backend, united(backend, _join_linked, valid.shape, parent, links))
    return Labels(image.reshape(valid.shape), total)
