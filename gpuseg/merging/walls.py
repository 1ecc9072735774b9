"""The user's boundaries, as walls on the sides of pixels. Two regions with a wall between them never become one.

That also holds where a wall ends in the open, so an object cannot close around its end.
"""

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, device, kernel
from gpuseg.imaging.labels import Labels, components, find_root
from gpuseg.imaging.scene import Scene
from gpuseg.merging.edges import Edges


@device
def is_walled(edges: Edges, e: int) -> bool:
    return edges.sums[e, edges.sums.shape[1] - 1] != 0


@kernel()
def _find_clashes(e: int, edges: Edges, best: Array, target: Array, held: Array) -> None:
    """Keys fall towards a group's root, so the region with the higher key does not take the other with it."""
    a = edges.first[e]
    b = edges.second[e]
    if is_walled(edges, e) and find_root(target, a) == find_root(target, b):
        held[a if target[b] == b or (target[a] != a and best[a] > best[b]) else b] = 1


@kernel()
def _hold(r: int, held: Array, target: Array) -> None:
    if held[r]:
        target[r] = r


def keep_apart(backend: Backend, edges: Edges, best: Array, target: Array) -> None:
    """Where regions from both sides of a wall would join a third in one round, one of them stays out."""
    held = backend.zeros(len(target), np.uint8)
    backend.launch(_find_clashes, len(edges.first), edges, best, target, held)
    backend.launch(_hold, len(target), held, target)


@device
def _touches_wall(walls: Array, y: int, x: int) -> bool:
    return (walls[0, y, x] | walls[1, y, x] | walls[0, y, max(x - 1, 0)] | walls[1, max(y - 1, 0), x]) != 0


@kernel()
def _single_out(y: int, x: int, labels: Array, walls: Array, count: int, out: Array) -> None:
    is_single = labels[y, x] != 0 and _touches_wall(walls, y, x)
    out[y, x] = count + 1 + ((y + x) & 1) if is_single else labels[y, x]


def split_at_walls(scene: Scene, labels: Labels) -> Labels:
    """First regions that hold no wall: each pixel beside one becomes a region, for the merging to place."""
    if scene.walls is None:
        return labels
    out = scene.backend.empty(scene.shape, np.int32)
    scene.backend.launch(_single_out, scene.shape, labels.image, scene.walls, labels.total, out)
    return components(scene.backend, out)


@kernel()
def _mark_walled(y: int, x: int, labels: Array, walls: Array, flags: Array) -> None:
    if _touches_wall(walls, y, x):
        flags[labels[y, x]] = 1


def beside_walls(scene: Scene, labels: Labels) -> Array:
    """For each label from 0, whether it touches a wall."""
    flags = scene.backend.zeros(labels.total + 1, np.uint8)
    if scene.walls is not None:
        scene.backend.launch(_mark_walled, scene.shape, labels.image, scene.walls, flags)
    return flags
