"""The watershed by steepest descent over 4-neighbours: one basin for each regional minimum, and no dividing lines."""

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import WALK, Array, atomic_add, atomic_exchange, atomic_min, device, int32, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.labels import Labels, patches_as_roots

_UNREACHED, _NODATA = (1 << 31) - 1, -2  # in place of a pixel's distance from the way down
_SIDES = (-1, 0), (0, -1), (0, 1), (1, 0)
_SHEER = 100.0  # a step is sheer at ten times the distance to the pixel's nearest neighbour


@device
def _neighbour(y: int, x: int, k: int, rows: int, cols: int) -> tuple[int, int]:
    """Up, left, right or down. At the border it is the pixel itself."""
    return min(max(y + (k == 3) - (k == 0), 0), rows - 1), min(max(x + (k == 2) - (k == 1), 0), cols - 1)


@device
def _step(steps: Array, y: int, x: int, dy: int, dx: int) -> float:
    """The squared colour distance to a neighbour: infinite if there is none, and 0 if distances are not in use."""
    if steps.shape[0] == 0:
        return 0.0
    y1, x1 = y + min(dy, 0), x + min(dx, 0)
    step = steps[abs(dy), y1, x1] if (y1 >= 0) & (x1 >= 0) else -1.0
    return step if step >= 0.0 else INFINITY


@kernel(is_stencil=True)
def _descend(
    y: int, x: int, relief: Array, valid: Array, steps: Array, wall: float, parent: Array, distance: Array
) -> None:
    rows, cols = relief.shape
    lowest, target, gentlest = relief[y, x], int32(y * cols + x), INFINITY
    for dy, dx in _SIDES:
        gentlest = min(gentlest, _step(steps, y, x, dy, dx))
    for dy, dx in _SIDES:
        if (0 <= y + dy < rows) & (0 <= x + dx < cols):
            lower = (valid[y + dy, x + dx] != 0) & (relief[y + dy, x + dx] < lowest)
            if lower & (_step(steps, y, x, dy, dx) <= wall + _SHEER * gentlest):
                lowest, target = relief[y + dy, x + dx], int32((y + dy) * cols + x + dx)
    parent[y * cols + x] = target if valid[y, x] else -1
    distance[y * cols + x] = (0 if lowest < relief[y, x] else _UNREACHED) if valid[y, x] else _NODATA


@device
def _step_to(relief: Array, distance: Array, y: int, x: int, wanted: int) -> int:
    """The first neighbour on the same plateau at this distance, or -1."""
    rows, cols = relief.shape
    for k in range(4):
        y1, x1 = _neighbour(y, x, k, rows, cols)
        if relief[y1, x1] == relief[y, x] and distance[y1 * cols + x1] == wanted:
            return y1 * cols + x1
    return -1


@kernel()
def _first_front(y: int, x: int, relief: Array, distance: Array, front: Array, size: Array) -> None:
    i = y * relief.shape[1] + x
    if distance[i] == _UNREACHED and _step_to(relief, distance, y, x, 0) >= 0:
        distance[i] = 1
        front[atomic_add(size, 0, 1)] = i


@kernel(grain=1024)
def _advance(
    k: int, front: Array, turn: int, relief: Array, distance: Array, parent: Array, ahead: Array, size: Array
) -> None:
    """Lower the distances along four straight lines from one pixel, and list the pixels that were lowered.

    So a plateau costs a turn for each bend of its shortest ways, whatever its width. `parent` notes who is listed.
    """
    i, (rows, cols) = front[k], relief.shape
    level, start = relief[i // cols, i % cols], distance[i]
    for side in range(4):
        y, x = i // cols, i % cols
        for far in range(start + 1, start + 1 + WALK):
            y, x = _neighbour(y, x, side, rows, cols)
            if relief[y, x] != level or atomic_min(distance, y * cols + x, far) <= far:
                break
            if atomic_exchange(parent, y * cols + x, -turn) != -turn:
                ahead[atomic_add(size, 0, 1)] = y * cols + x


@kernel()
def _leave_plateaus(y: int, x: int, relief: Array, distance: Array, parent: Array, minima: Array) -> None:
    i = y * relief.shape[1] + x
    minima[i] = distance[i] == _UNREACHED
    if 0 < distance[i] < _UNREACHED:
        parent[i] = _step_to(relief, distance, y, x, distance[i] - 1)


def watershed(backend: Backend, relief: Array, valid: Array, steps: Array = None, wall: float = 0.0) -> Labels:
    """A plateau that is not a minimum drains by the shortest way to its edge, so a flat ridge splits midway.

    With `steps` (from `side_distances`), nothing drains across a sheer change of colour of more than `wall`. The
    gradient alone would hand the corner of a sharp rectangle, or a thin line, to the ground beside it.
    """
    steps = backend.empty((0, 0, 0), np.float32) if steps is None else steps
    parent, distance, front, ahead = (backend.empty(relief.size, np.int32) for _ in range(4))
    size, turn = backend.zeros(1, np.int32), 0
    backend.launch(_descend, relief.shape, relief, valid, steps, wall * wall, parent, distance)
    backend.launch(_first_front, relief.shape, relief, distance, front, size)
    while listed := backend.item(size, 0):
        size, turn = backend.zeros(1, np.int32), turn + 1
        backend.launch(_advance, listed, front, turn, relief, distance, parent, ahead, size)
        front, ahead = ahead, front
    backend.launch(_leave_plateaus, relief.shape, relief, distance, parent, front)
    del distance, ahead
    return patches_as_roots(backend, front.reshape(relief.shape), parent)
