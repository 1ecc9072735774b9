"""Keep regions apart along the user's boundaries, which lie on pixel edges.

Two regions with such a boundary between them never become one. That also holds where a boundary ends in the open, so an
object cannot close around its end.
"""

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, kernel
from gpuseg.imaging.labels import Labels, components, find_root
from gpuseg.imaging.scene import Scene
from gpuseg.merging.edges import Edges


@device
def is_on_boundary(edges: Edges, e: int) -> bool:
    """Return whether any part of an edge's shared border lies on a user's boundary."""
    return bool(edges.sums[e, edges.sums.shape[1] - 1])


@kernel()
def _find_clashes(e: int, edges: Edges, best: DeviceArray, target: DeviceArray, held: DeviceArray) -> None:
    """Flag in `held` one of an edge's regions, if they would merge across a boundary by way of a third.

    Keys fall towards a group's root, so the region with the higher key does not take the other with it.
    """
    a = edges.first[e]
    b = edges.second[e]
    if is_on_boundary(edges, e) and find_root(target, a) == find_root(target, b):
        held[a if target[b] == b or (target[a] != a and best[a] > best[b]) else b] = 1


@kernel()
def _hold(r: int, held: DeviceArray, target: DeviceArray) -> None:
    """Cancel the merge of one flagged region."""
    if held[r]:
        target[r] = r


def keep_apart(backend: Backend, edges: Edges, best: DeviceArray, target: DeviceArray) -> None:
    """Cancel one merge wherever regions from both sides of a boundary would join a third in this round."""
    held = backend.zeros(len(target), np.uint8)
    backend.launch(_find_clashes, len(edges.first), edges, best, target, held)
    backend.launch(_hold, len(target), held, target)


@device
def _touches_boundary(boundaries: DeviceArray, y: int, x: int) -> bool:
    """Return whether any of a pixel's four edges lies on a boundary."""
    return bool(
        boundaries[0, y, x] | boundaries[1, y, x] | boundaries[0, y, max(x - 1, 0)] | boundaries[1, max(y - 1, 0), x]
    )


@kernel()
def _single_out(y: int, x: int, labels: DeviceArray, boundaries: DeviceArray, count: int, out: DeviceArray) -> None:
    """Copy one label, or beside a boundary write one of two new labels, in a checkerboard."""
    is_single = labels[y, x] != 0 and _touches_boundary(boundaries, y, x)
    out[y, x] = count + 1 + ((y + x) & 1) if is_single else labels[y, x]


def split_at_boundaries(scene: Scene, labels: Labels) -> Labels:
    """Return first regions that hold no boundary.

    Each pixel beside one becomes a region, for merging to place.
    """
    if scene.boundaries is None:
        return labels
    out = scene.backend.empty(scene.shape, np.int32)
    scene.backend.launch(_single_out, scene.shape, labels.image, scene.boundaries, labels.total, out)
    return components(scene.backend, out)


@kernel()
def _mark_touching(y: int, x: int, labels: DeviceArray, boundaries: DeviceArray, flags: DeviceArray) -> None:
    """Flag one pixel's label if the pixel touches a boundary."""
    if _touches_boundary(boundaries, y, x):
        flags[labels[y, x]] = 1


def touching_boundaries(scene: Scene, labels: Labels) -> DeviceArray:
    """Return a flag for each label, from 0, that touches a boundary."""
    flags = scene.backend.zeros(labels.total + 1, np.uint8)
    if scene.boundaries is not None:
        scene.backend.launch(_mark_touching, scene.shape, labels.image, scene.boundaries, flags)
    return flags
