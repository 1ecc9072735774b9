"""Outlines put in order by pointer jumping, so that no thread walks a whole ring. This is how a GPU traces.

An outline is a ring of nodes. A node is a pixel edge that leaves a corner with its object on the right, where the
outline turns or its neighbour changes. Each node finds the next one by a short walk. List ranking then tells each node
which one leads its ring, and how far ahead that is. The rings are those of `polygons._trace`, point for point.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, int64, kernel
from gpuseg.imaging.runs import label_at

_DIRECTIONS = 0, 1, 2, 3  # east, south, west, north
_STRIDE = 128  # a straight stretch gets a node at every multiple of this, which bounds the walks but is no vertex
_JUMPS = 16  # the links that a thread follows in one launch
_NO_LEADER = (1 << 31) - 1
_NEXT, _LEADER, _TO_LEADER, _VERTICES = range(4)  # the columns of a table of spans


class RingNodes(NamedTuple):
    """The nodes of all outlines, in the raster order of their corners, and then by direction."""

    places: DeviceArray  # (nodes, 3) int32: the corner's row and column, and the direction
    owners: DeviceArray  # int32: the object, from 0
    is_vertex: DeviceArray  # uint8
    following: DeviceArray  # int32: the next node of the ring


class Rings(NamedTuple):
    """The rings by object, with the outer one first.

    A ring's leader is its first east-bound vertex in raster order.
    """

    sizes: DeviceArray  # int32: its points, with the first counted again at the end
    of_leader: DeviceArray  # int32: for a node that leads a ring, that ring


@device
def flanks(labels: DeviceArray, y: int, x: int, dy: int, dx: int) -> tuple[int, int]:
    """Return the labels on the left and on the right of the pixel edge that leaves a corner in a direction."""
    left = label_at(labels, y + ((dy - dx - 1) >> 1), x + ((dx + dy - 1) >> 1))
    right = label_at(labels, y + ((dy + dx - 1) >> 1), x + ((dx - dy - 1) >> 1))
    return left, right


@device
def _step(direction: int) -> tuple[int, int]:
    """Return (dy, dx) for a direction."""
    return int64(direction == 1) - int64(direction == 3), int64(direction == 0) - int64(direction == 2)


@device
def _goes_straight_on(labels: DeviceArray, y: int, x: int, dy: int, dx: int) -> bool:
    """Return whether the edge that leaves a corner has the same labels beside it as the edge behind."""
    left, right = flanks(labels, y, x, dy, dx)
    left_behind, right_behind = flanks(labels, y - dy, x - dx, dy, dx)
    return (left == left_behind) & (right == right_behind)


@device
def _count_bits(bits: int) -> int:
    """Count the set bits among the lowest four."""
    return (bits & 1) + ((bits >> 1) & 1) + ((bits >> 2) & 1) + ((bits >> 3) & 1)


@kernel()
def _find_nodes(y: int, x: int, labels: DeviceArray, masks: DeviceArray, counts: DeviceArray) -> None:
    """Give one corner a bit for each direction in which a node leaves it, and count those."""
    mask = 0
    for direction in _DIRECTIONS:
        dy, dx = _step(direction)
        left, right = flanks(labels, y, x, dy, dx)
        if right > 0 and right != left:
            along = y if dy else x
            if along % _STRIDE == 0 or not _goes_straight_on(labels, y, x, dy, dx):
                mask |= 1 << direction
    masks[y, x] = mask
    counts[y, x] = _count_bits(mask)


@device
def _node_at(masks: DeviceArray, ends: DeviceArray, y: int, x: int, direction: int) -> int:
    """Return a node's number. `ends` counts the nodes up to and including each corner."""
    return int64(ends[y, x]) - _count_bits(int64(masks[y, x]) >> direction)


@kernel()
def _list_nodes(y: int, x: int, labels: DeviceArray, masks: DeviceArray, ends: DeviceArray, nodes: RingNodes) -> None:
    """Describe the nodes of one corner."""
    for direction in _DIRECTIONS:
        if (masks[y, x] >> direction) & 1:
            node = _node_at(masks, ends, y, x, direction)
            dy, dx = _step(direction)
            nodes.places[node, 0] = y
            nodes.places[node, 1] = x
            nodes.places[node, 2] = direction
            nodes.owners[node] = flanks(labels, y, x, dy, dx)[1] - 1
            nodes.is_vertex[node] = not _goes_straight_on(labels, y, x, dy, dx)


@kernel()
def _link_nodes(
    node: int, labels: DeviceArray, masks: DeviceArray, ends: DeviceArray, nodes: RingNodes, spans: DeviceArray
) -> None:
    """Walk from one node to the next, and start its span. Where its object touches itself, the outline turns left."""
    y = int64(nodes.places[node, 0])
    x = int64(nodes.places[node, 1])
    direction = int64(nodes.places[node, 2])
    dy, dx = _step(direction)
    label = nodes.owners[node] + 1
    spans[node, _LEADER] = node if direction == 0 and nodes.is_vertex[node] else _NO_LEADER
    spans[node, _TO_LEADER] = 0
    spans[node, _VERTICES] = nodes.is_vertex[node]
    for _ in range(_STRIDE):
        y += dy
        x += dx
        left, right = flanks(labels, y, x, dy, dx)
        if left == label or right != label:
            direction = (direction + (3 if left == label else 1)) & 3
            break
        if (masks[y, x] >> direction) & 1:
            break
    nodes.following[node] = spans[node, _NEXT] = _node_at(masks, ends, y, x, direction)


@kernel()
def _jump(node: int, spans: DeviceArray, longer: DeviceArray) -> None:
    """Join one node's span with those that follow it.

    A span runs from its node up to the node _NEXT, and has _VERTICES vertices. _LEADER is its least east-bound vertex,
    which lies _TO_LEADER vertices ahead. A span that meets its leader again has gone round, and gets a _NEXT of -1.
    """
    ahead = int64(spans[node, _NEXT])
    leader = int64(spans[node, _LEADER])
    to_leader = int64(spans[node, _TO_LEADER])
    vertices = int64(spans[node, _VERTICES])
    for _ in range(_JUMPS - 1):
        if ahead < 0:
            break
        theirs = int64(spans[ahead, _LEADER])
        has_gone_round = theirs == leader and leader != _NO_LEADER
        if theirs < leader:
            leader = theirs
            to_leader = vertices + spans[ahead, _TO_LEADER]
        vertices += spans[ahead, _VERTICES]
        ahead = -1 if has_gone_round else int64(spans[ahead, _NEXT])
    longer[node, _NEXT] = ahead
    longer[node, _LEADER] = leader
    longer[node, _TO_LEADER] = to_leader
    longer[node, _VERTICES] = vertices


@kernel()
def _mark_leaders(node: int, spans: DeviceArray, is_leader: DeviceArray) -> None:
    """Flag one node if it leads its ring."""
    is_leader[node] = spans[node, _LEADER] == node


@kernel()
def _list_leaders(
    node: int, is_leader: DeviceArray, ends: DeviceArray, owners: DeviceArray, leaders: DeviceArray, keys: DeviceArray
) -> None:
    """List one node, with its object as a key to sort by, if it leads its ring."""
    if is_leader[node]:
        leaders[ends[node] - 1] = node
        keys[ends[node] - 1] = owners[node]


@kernel()
def _size_rings(
    ring: int, order: DeviceArray, leaders: DeviceArray, nodes: RingNodes, spans: DeviceArray, rings: Rings
) -> None:
    """Describe one ring. The node after its leader has every other vertex between itself and the leader."""
    leader = leaders[order[ring]]
    rings.sizes[ring] = spans[nodes.following[leader], _TO_LEADER] + 2
    rings.of_leader[leader] = ring


@kernel()
def _place_vertices(
    node: int, nodes: RingNodes, spans: DeviceArray, rings: Rings, ends: DeviceArray, points: DeviceArray
) -> None:
    """Write one vertex. A ring begins after its leader, and its first point also closes it."""
    if nodes.is_vertex[node]:
        ring = rings.of_leader[spans[node, _LEADER]]
        last = ends[ring] - 1
        place = last - 1 - spans[node, _TO_LEADER]
        points[place, 0] = nodes.places[node, 1]
        points[place, 1] = nodes.places[node, 0]
        if place == ends[ring] - rings.sizes[ring]:
            points[last, 0] = nodes.places[node, 1]
            points[last, 1] = nodes.places[node, 0]


def _ranked_nodes(backend: Backend, labels: DeviceArray) -> tuple[RingNodes, DeviceArray]:
    """Return the nodes of a label image, and for each a span that covers its whole ring."""
    corners = labels.shape[0] + 1, labels.shape[1] + 1
    masks = backend.empty(corners, np.uint8)
    counts = backend.empty(corners, np.uint8)
    backend.launch(_find_nodes, corners, labels, masks, counts)
    ends, count = backend.prefix_sums(counts.reshape(-1))
    ends = ends.reshape(corners)
    nodes = RingNodes(
        places=backend.empty((count, 3), np.int32),
        owners=backend.empty(count, np.int32),
        is_vertex=backend.empty(count, np.uint8),
        following=backend.empty(count, np.int32),
    )
    spans = backend.empty((count, 4), np.int32)
    longer = backend.empty((count, 4), np.int32)
    backend.launch(_list_nodes, corners, labels, masks, ends, nodes)
    backend.launch(_link_nodes, count, labels, masks, ends, nodes, spans)
    reach = 1
    while reach < count:  # enough for one ring of all the nodes, so there is nothing to wait for
        backend.launch(_jump, count, spans, longer)
        spans, longer = longer, spans
        reach *= _JUMPS
    return nodes, spans


def ranked_rings(backend: Backend, labels: DeviceArray, objects: int) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
    """Trace the objects 1..`objects` of an int32 image, on its device. Labels below 1 are only neighbours.

    Returns the (points, 2) x and y of all rings, where each ring's points end, and where each object's rings begin.
    """
    nodes, spans = _ranked_nodes(backend, labels)
    count = len(spans)
    is_leader = backend.empty(count, np.uint8)
    backend.launch(_mark_leaders, count, spans, is_leader)
    leaders_so_far, total = backend.prefix_sums(is_leader)
    leaders = backend.empty(total, np.int32)
    keys = backend.empty(total, np.int32)
    backend.launch(_list_leaders, count, is_leader, leaders_so_far, nodes.owners, leaders, keys)
    order, offsets = backend.group(keys, objects)
    rings = Rings(sizes=backend.empty(total, np.int32), of_leader=backend.empty(count, np.int32))
    backend.launch(_size_rings, total, order, leaders, nodes, spans, rings)
    ends, total_points = backend.prefix_sums(rings.sizes)
    points = backend.empty((total_points, 2), np.int32)
    backend.launch(_place_vertices, count, nodes, spans, rings, ends, points)
    return points, ends, offsets
