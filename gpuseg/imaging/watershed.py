"""The watershed by steepest descent over 4-neighbours: one basin for each regional minimum, and no dividing lines."""

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import (
    MAX_THREAD_STEPS,
    atomic_add,
    atomic_exchange,
    atomic_min,
    device,
    int32,
    int64,
    kernel,
)
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.labels import Labels, label_from_forest

# `distance` counts each pixel's steps over its plateau to a pixel that has a lower neighbour.
_UNREACHED = (1 << 31) - 1  # a plateau pixel that no such path has reached
_NODATA = -2  # in place of a distance
_NEIGHBOURS = (-1, 0), (0, -1), (0, 1), (1, 0)
_STRETCH = 32  # pixels of a line that are listed together
_TURNS_PER_WAIT = 4  # on a GPU, where a turn with nothing to do costs less than a wait
_SHEER = 100.0  # a step is sheer at ten times the distance to the pixel's nearest neighbour


@device
def _neighbour(y: int, x: int, k: int, rows: int, cols: int) -> tuple[int, int]:
    """Return the k-th neighbour: up, left, right or down. At the border it is the pixel itself."""
    dy = int64(k == 3) - int64(k == 0)
    dx = int64(k == 2) - int64(k == 1)
    return min(max(y + dy, 0), rows - 1), min(max(x + dx, 0), cols - 1)


@device
def _step(steps: DeviceArray, y: int, x: int, dy: int, dx: int) -> float:
    """Return the squared colour distance to a neighbour: infinite if there is none, and 0 if distances are unused."""
    if steps.shape[0] == 0:
        return 0.0
    y1 = y + min(dy, 0)
    x1 = x + min(dx, 0)
    step: float = steps[abs(dy), y1, x1] if (y1 >= 0) & (x1 >= 0) else -1.0
    return step if step >= 0.0 else INFINITY


@kernel(is_stencil=True)
def _descend(
    y: int,
    x: int,
    relief: DeviceArray,
    valid: DeviceArray,
    steps: DeviceArray,
    sheer_step: float,
    parent: DeviceArray,
    distance: DeviceArray,
) -> None:
    """Link one pixel to its lowest neighbour.

    Its `distance` is 0, unless it has none lower and may be on a plateau.
    """
    rows, cols = relief.shape
    lowest = relief[y, x]
    target = int32(y * cols + x)
    gentlest = INFINITY
    may_join = False  # whether a neighbour could lack a way down too
    for dy, dx in _NEIGHBOURS:
        gentlest = min(gentlest, _step(steps, y, x, dy, dx))
    for dy, dx in _NEIGHBOURS:
        if (0 <= y + dy < rows) & (0 <= x + dx < cols):
            lower = (valid[y + dy, x + dx] != 0) & (relief[y + dy, x + dx] < lowest)
            may_join |= (relief[y + dy, x + dx] == relief[y, x]) | (_step(steps, y, x, dy, dx) > sheer_step)
            if lower & (_step(steps, y, x, dy, dx) <= sheer_step + _SHEER * gentlest):
                lowest = relief[y + dy, x + dx]
                target = int32((y + dy) * cols + x + dx)
    parent[y * cols + x] = target if valid[y, x] else -1
    # A minimum of one pixel is its own root already. Leaving those out keeps the later kernels' branches predictable.
    is_stuck = may_join & (lowest == relief[y, x])
    distance[y * cols + x] = (_UNREACHED if is_stuck else 0) if valid[y, x] else _NODATA


@device
def _plateau_neighbour(relief: DeviceArray, distance: DeviceArray, y: int, x: int, wanted: int) -> int:
    """Return the first neighbour on the same plateau that has the `wanted` distance, or -1."""
    rows, cols = relief.shape
    for k in range(4):
        y1, x1 = _neighbour(y, x, k, rows, cols)
        if relief[y1, x1] == relief[y, x] and distance[y1 * cols + x1] == wanted:
            return y1 * cols + x1
    return -1


@kernel()
def _first_front(
    y: int, x: int, relief: DeviceArray, distance: DeviceArray, front: DeviceArray, size: DeviceArray
) -> None:
    """List one plateau pixel in `front` if it lies beside a pixel that drains.

    `size[0]` counts the list.
    """
    i = y * relief.shape[1] + x
    if distance[i] == _UNREACHED and _plateau_neighbour(relief, distance, y, x, 0) >= 0:
        distance[i] = 1
        front[atomic_add(size, 0, 1)] = i


@device
def _list_stretch(first: int, step: int, chosen: int, count: int, ahead: DeviceArray, size: DeviceArray) -> None:
    """List the `count` pixels along a line whose bits are set in `chosen`, with one atomic addition for them all."""
    place = atomic_add(size, 0, count)
    while chosen:
        if chosen & 1:
            ahead[place] = first
            place += 1
        first += step
        chosen >>= 1


@kernel(grain=1024)
def _advance(
    k: int,
    front: DeviceArray,
    listed: DeviceArray,
    turn: int,
    relief: DeviceArray,
    distance: DeviceArray,
    parent: DeviceArray,
    ahead: DeviceArray,
    size: DeviceArray,
) -> None:
    """Lower the distances along four straight lines from one pixel, and list the pixels that were lowered.

    So a plateau costs a turn for each bend of its shortest ways, whatever its width. `parent` notes who is listed.
    """
    if k >= listed[0]:
        return
    i = front[k]
    rows, cols = relief.shape
    level = relief[i // cols, i % cols]
    start = distance[i]
    for dy, dx in _NEIGHBOURS:
        y = i // cols
        x = i % cols
        step = dy * cols + dx
        first = i + step
        chosen = 0
        count = 0
        for steps in range(MAX_THREAD_STEPS):
            y = y + dy
            x = x + dx
            far = start + 1 + steps
            if not (0 <= y < rows and 0 <= x < cols) or relief[y, x] != level:
                break
            if atomic_min(distance, y * cols + x, far) <= far:
                break
            if atomic_exchange(parent, y * cols + x, -turn) != -turn:
                chosen |= 1 << (steps % _STRETCH)
                count += 1
            if steps % _STRETCH == _STRETCH - 1:
                _list_stretch(first, step, chosen, count, ahead, size)
                first = first + _STRETCH * step
                chosen = 0
                count = 0
        if count:
            _list_stretch(first, step, chosen, count, ahead, size)


@kernel()
def _leave_plateaus(
    y: int, x: int, relief: DeviceArray, distance: DeviceArray, parent: DeviceArray, minima: DeviceArray
) -> None:
    """Link one plateau pixel to a neighbour nearer the outlet, or flag it in `minima` if there is no outlet."""
    i = y * relief.shape[1] + x
    minima[i] = distance[i] == _UNREACHED
    if 0 < distance[i] < _UNREACHED:
        parent[i] = _plateau_neighbour(relief, distance, y, x, distance[i] - 1)


def watershed(
    backend: Backend, relief: DeviceArray, valid: DeviceArray, steps: DeviceArray | None = None, sheer_step: float = 0.0
) -> Labels:
    """Label the basins of a relief.

    A plateau that is not a minimum drains by the shortest way to its edge, so a flat ridge splits midway.

    With `steps` (from `neighbour_distances`), nothing drains across a sheer change of colour of more than `sheer_step`.
    The gradient alone would hand the corner of a sharp rectangle, or a thin line, to the area beside it.
    """
    steps = backend.empty((0, 0, 0), np.float32) if steps is None else steps
    parent, distance, front, ahead = (backend.empty(relief.size, np.int32) for _ in range(4))
    size = backend.zeros(1, np.int32)
    turn = 0
    backend.launch(_descend, relief.shape, relief, valid, steps, sheer_step * sheer_step, parent, distance)
    backend.launch(_first_front, relief.shape, relief, distance, front, size)
    while listed := backend.item(size, 0):
        # Later turns do not know their count on the host, and so take a thread for every pixel.
        later_turns = 0 if backend.allows_long_threads else _TURNS_PER_WAIT - 1
        for threads in [listed] + [relief.size] * later_turns:
            in_front = size
            size = backend.zeros(1, np.int32)
            turn += 1
            backend.launch(_advance, threads, front, in_front, turn, relief, distance, parent, ahead, size)
            front, ahead = ahead, front
    backend.launch(_leave_plateaus, relief.shape, relief, distance, parent, front)
    del distance, ahead
    return label_from_forest(backend, front.reshape(relief.shape), parent)
