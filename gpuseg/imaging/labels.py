"""Label images, forests and connected components.

A label image is int32, with 0 for nodata and objects numbered from 1. A forest is a flat array of each node's parent,
in which a root is its own parent and nodata has -1.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend, Shape
from gpuseg.backend.kernels import (
    MAX_THREAD_STEPS,
    Kernel,
    Substitutions,
    atomic_cas,
    atomic_min,
    column_range,
    device,
    int64,
    kernel,
)
from gpuseg.backend.maths import select

MAX_TABLES = 4  # that `relabel` takes
_TABLES = tuple(range(MAX_TABLES))
# The bits that `linked_pixels` reads: the pixel is valid, belongs with its left neighbour, or with the one above.
PRESENT = 1
WITH_LEFT = 2
WITH_ABOVE = 4
_BLOCK = 32  # columns, which is as far as a thread looks back


class Labels(NamedTuple):
    """A label image, or a flat table of labels, and the highest label."""

    image: DeviceArray
    total: int


class _Tables(NamedTuple):
    """The lookup tables of `relabel`. Those that are not needed repeat the others."""

    first: DeviceArray
    second: DeviceArray
    third: DeviceArray
    fourth: DeviceArray


@kernel()
def _look_up(i: int, labels: DeviceArray, tables: _Tables, count: int, out: DeviceArray) -> None:
    """Pass one label through the first `count` tables."""
    label = labels[i]
    for k in _TABLES:
        if k < count and label:
            label = tables[k][label - 1]
    out[i] = label


def relabel(backend: Backend, labels: DeviceArray, *tables: DeviceArray) -> DeviceArray:
    """Return the labels with each k replaced by table[k - 1], by each table in turn. 0 stays 0."""
    out = backend.empty(labels.size, np.int32)
    padded = _Tables(*(tables * MAX_TABLES)[:MAX_TABLES])
    looking_up = _look_up.using(("_TABLES", (0,))) if len(tables) == 1 else _look_up  # which is quicker for an image
    backend.launch(looking_up, labels.size, labels.reshape(-1), padded, len(tables), out)
    return out.reshape(labels.shape)


@device
def find_root(parent: DeviceArray, node: int) -> int:
    """Return a node's root, in a forest that is known to be shallow."""
    while parent[node] != node:
        node = parent[node]
    return node


@kernel()
def _find_roots(i: int, parent: DeviceArray, roots: DeviceArray, marks: DeviceArray) -> None:
    """Follow one node to its root, and flag it in `marks` if it is one. The last mark flags an unfinished path.

    Threads halve each other's paths unguarded, which is safe: whatever one writes lies on the same path.
    """
    node = parent[i]
    marks[i] = node == i
    if node >= 0:
        node = parent[parent[node]]  # most paths end within these steps, which spares a CPU its mispredictions
    roots[i] = node
    if node < 0 or parent[node] == node:
        return
    for _ in range(MAX_THREAD_STEPS):
        ahead = parent[parent[node]]
        if ahead == node:
            parent[i] = roots[i] = node
            return
        parent[node] = ahead
        node = ahead
    parent[i] = node
    marks[roots.shape[0]] = 1


def _walk_to_roots(backend: Backend, parent: DeviceArray, roots: DeviceArray) -> DeviceArray:
    """Return flags on the roots, and after them one that says that a path was too long for one launch."""
    marks = backend.zeros(len(parent) + 1, np.uint8)
    backend.launch(_find_roots, len(parent), parent, roots, marks)
    return marks


def find_roots(backend: Backend, parent: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
    """Return each node's root in a forest of any depth, or -1 where its parent is, and flags on the roots.

    The forest's paths are shortened in place.
    """
    roots = backend.empty(len(parent), np.int32)
    while True:
        marks = _walk_to_roots(backend, parent, roots)
        if not backend.item(marks, -1):
            return roots, marks[:-1]


@kernel()
def _number_by_root(i: int, number: DeviceArray, roots: DeviceArray) -> None:
    """Replace one node's root by that root's number, or by 0 for nodata."""
    roots[i] = number[roots[i]] if roots[i] >= 0 else 0


def number_trees(backend: Backend, parent: DeviceArray) -> Labels:
    """Label the trees of a 1-D forest in the order of their roots. Nodes whose parent is -1 get 0."""
    roots = backend.empty(len(parent), np.int32)
    is_unfinished = True
    while is_unfinished:
        numbers, total, is_unfinished = backend.prefix_sums_and_flag(_walk_to_roots(backend, parent, roots))
    backend.launch(_number_by_root, len(roots), numbers, roots)
    return Labels(roots, total)


@device
def _is_present(values: DeviceArray, y: int, x: int) -> bool:
    """Return whether a pixel belongs to any component."""
    return bool(values[y, x] != 0)


@device
def _is_connected(values: DeviceArray, y: int, x: int, dy: int, dx: int) -> bool:
    """Return whether a pixel belongs with a neighbour above it or on its left."""
    return bool((values[y, x] != 0) & (values[y + dy, x + dx] == values[y, x]))


@kernel(grain=2)
def _start_rows(y: int, part: int, lanes: int, values: DeviceArray, parent: DeviceArray) -> None:
    """Link each pixel to the first of its run, as far as the start of its block. The others keep their parents."""
    first, last = column_range(part, lanes, values.shape[1])
    row = y * values.shape[1]
    start = first
    while start & (_BLOCK - 1) and _is_connected(values, y, start, 0, -1):
        start -= 1
    for x in range(first, last):
        if _is_present(values, y, x):
            goes_on = (x & (_BLOCK - 1) != 0) & _is_connected(values, y, x, 0, -int64(x > 0))
            start = select(-int64(goes_on), start, x)
            parent[row + x] = row + start


@device
def _halve_path(parent: DeviceArray, node: int, above: int) -> int:
    """Link a node to its grandparent, which halves its path, and return that grandparent."""
    ahead: int = parent[above]
    if ahead != above:
        atomic_min(parent, node, ahead)
    return ahead


@device
def unite(parent: DeviceArray, a: int, b: int, gave_up: DeviceArray) -> None:
    """Unite the trees of two nodes, without locks. Set `gave_up[0]` if that takes too many steps.

    Parents only ever fall, so each tree's root ends as its lowest node in any order of threads.
    """
    for _ in range(MAX_THREAD_STEPS):
        above_a = parent[a]
        above_b = parent[b]
        if above_a == above_b:
            return
        if above_a != a:
            a = _halve_path(parent, a, above_a)
        elif above_b != b:
            b = _halve_path(parent, b, above_b)
        else:
            high = max(a, b)
            b = min(a, b)
            a = atomic_cas(parent, high, high, b)
            if a == high:
                return
    gave_up[0] = 1


def run_unions(backend: Backend, uniting: Kernel, shape: Shape, parent: DeviceArray, *args: object) -> DeviceArray:
    """Launch a kernel of (index, parent, gave_up, *args) until all its calls to `unite` succeed.

    Return the forest.
    """
    while True:
        gave_up = backend.zeros(1, np.uint8)
        backend.launch(uniting, shape, parent, gave_up, *args)
        if not backend.item(gave_up, 0):
            return parent
        parent = find_roots(backend, parent)[0]


@kernel()
def _join_rows(y: int, x: int, parent: DeviceArray, gave_up: DeviceArray, values: DeviceArray, diagonal: int) -> None:
    """Unite one pixel with those above it, and with its block's neighbour on the left, where no other pixel does."""
    if not _is_present(values, y, x):
        return
    cols = values.shape[1]
    up = int64(y > 0)
    back = int64(x > 0)
    i = y * cols + x
    with_left = (x > 0) & _is_connected(values, y, x, 0, -back)
    with_above = (y > 0) & _is_connected(values, y, x, -up, 0)
    if (x & (_BLOCK - 1) == 0) and with_left:
        unite(parent, i, i - 1, gave_up)
    is_known = with_left & _is_connected(values, y, x - back, -up, 0) & _is_connected(values, y - up, x, 0, -back)
    if with_above & (not is_known):
        unite(parent, i, i - cols, gave_up)
    if diagonal and y > 0 and not with_above:
        if x > 0 and _is_connected(values, y, x, -1, -1):
            unite(parent, i, i - cols - 1, gave_up)
        if x + 1 < cols and _is_connected(values, y, x, -1, 1):
            unite(parent, i, i - cols + 1, gave_up)


def label_from_forest(
    backend: Backend,
    values: DeviceArray,
    parent: DeviceArray,
    diagonal: bool = False,
    substitutions: Substitutions = (),
) -> Labels:
    """Label each connected component of equal non-zero value, with the other pixels that `parent` leads to it.

    Components are numbered by their first pixels. `parent` is overwritten. `substitutions` may replace `_is_present`
    and `_is_connected`.
    """
    backend.launch_rows(_start_rows.using(*substitutions), values.shape, values, parent)
    parent = run_unions(backend, _join_rows.using(*substitutions), values.shape, parent, values, int(diagonal))
    image, total = number_trees(backend, parent)
    return Labels(image.reshape(values.shape), total)


@kernel()
def _find_firsts(i: int, labels: DeviceArray, first: DeviceArray) -> None:
    """Lower the first pixel of one pixel's object, in `first`, to this one."""
    if labels[i] and i < first[labels[i] - 1]:
        atomic_min(first, labels[i] - 1, i)


@kernel()
def _point_at_firsts(i: int, labels: DeviceArray, first: DeviceArray, parent: DeviceArray) -> None:
    """Link one pixel to its object's first."""
    parent[i] = first[labels[i] - 1] if labels[i] else -1


def in_raster_order(backend: Backend, labels: DeviceArray, highest: int) -> Labels:
    """Renumber the objects 1..N by their first pixels. No label may exceed `highest`."""
    flat = labels.reshape(-1)
    first = backend.full(highest, len(flat), np.int32)
    parent = backend.empty(len(flat), np.int32)
    backend.launch(_find_firsts, len(flat), flat, first)
    backend.launch(_point_at_firsts, len(flat), flat, first, parent)
    image, total = number_trees(backend, parent)
    return Labels(image.reshape(labels.shape), total)


def components(backend: Backend, values: DeviceArray, diagonal: bool = False) -> Labels:
    """Label the connected components of equal non-zero value in an int32 image, in order of their first pixels."""
    library_labels = backend.label(values, diagonal)
    if library_labels is not None:
        return in_raster_order(backend, library_labels, library_labels.size)
    return label_from_forest(backend, values, backend.full(values.size, -1, np.int32), diagonal)


@kernel()
def _find_uncut_firsts(
    y: int, x: int, labels: DeviceArray, top: int, left: int, rows: int, cols: int, first: DeviceArray
) -> None:
    """Lower an object's first pixel in a window to this one, or to -1 if this one is on the window's rim."""
    is_on_rim = (y == 0) | (x == 0) | (y == rows - 1) | (x == cols - 1)
    label = labels[top + y, left + x]
    if label:
        atomic_min(first, label, -1 if is_on_rim else y * cols + x)


@kernel()
def _keep_cut_objects(
    y: int, x: int, labels: DeviceArray, top: int, left: int, first: DeviceArray, cut: DeviceArray, parent: DeviceArray
) -> None:
    """Keep one pixel's label if its object reaches the window's rim, and otherwise link it to that object's first."""
    label = labels[top + y, left + x]
    cut[y, x] = label if first[label] < 0 else 0
    parent[y * cut.shape[1] + x] = first[label] if label else -1


def pieces_within(backend: Backend, objects: Labels, rows: slice, cols: slice) -> Labels:
    """Return the `components` of a window of connected objects. Only those that reach its rim can fall apart."""
    shape = rows.stop - rows.start, cols.stop - cols.start
    window = objects.image, int(rows.start), int(cols.start)
    first = backend.full(objects.total + 1, shape[0] * shape[1], np.int32)
    backend.launch(_find_uncut_firsts, shape, *window, *shape, first)
    cut = backend.empty(shape, np.int32)
    parent = backend.empty(shape[0] * shape[1], np.int32)
    backend.launch(_keep_cut_objects, shape, *window, first, cut, parent)
    return label_from_forest(backend, cut, parent)


def host_components(count: int, first: HostArray, second: HostArray) -> HostArray:
    """Return, on the host, the connected component (from 0) of each of `count` nodes that these pairs link."""
    from scipy.sparse import coo_array, csgraph

    adjacency = coo_array((np.ones(len(first)), (first, second)), (count, count))
    groups: HostArray = csgraph.connected_components(adjacency, directed=False)[1]
    return groups


@device
def _is_flagged(links: DeviceArray, y: int, x: int) -> bool:
    """Stand for `_is_present` on an image of link bits."""
    return bool(links[y, x] & PRESENT)


@device
def _is_linked(links: DeviceArray, y: int, x: int, dy: int, dx: int) -> bool:
    """Stand for `_is_connected` on an image of link bits."""
    return bool(links[y, x] & (WITH_ABOVE if dy else WITH_LEFT))


def linked_pixels(backend: Backend, links: DeviceArray) -> Labels:
    """Label the connected components of an image of PRESENT, WITH_LEFT and WITH_ABOVE bits."""
    substitutions = (_is_present, _is_flagged), (_is_connected, _is_linked)
    return label_from_forest(backend, links, backend.full(links.size, -1, np.int32), False, substitutions)
