"""Mean-shift filtering (Comaniciu and Meer 2002), and the patches of like modes (Michel et al. 2015).

A pixel's path depends only on the pixels near it, and not on where the scene or a tile begins.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, abreast, device, float32, for_bands, int32, int64, kernel
from gpuseg.backend.maths import square
from gpuseg.imaging.labels import PRESENT, WITH_ABOVE, WITH_LEFT, Labels, linked_pixels
from gpuseg.imaging.scene import Scene

MOST_STEPS = 100
DRIFT = 5  # spatial radii from its pixel, beyond which a point stops. That bounds the margin of a tile.
# A point has settled when the square of its step is under this, in pixels and fifteenths of the range radius.
SETTLED = 0.1
_RANGE_STEPS = 15
_FAR = 1e18  # the colour of nodata
_STRIPE = 1 << 19  # pixels in a launch
_UNROLLED = 128  # rows times bands
BANDS = (0,)
ROWS = (0,)  # each launch gives its own


class Ball(NamedTuple):
    """The flat kernel. Colours are scaled so that its range radius is some thousands, and whole numbers suffice."""

    radius: int
    per_pixel: float  # the squared colour distance that counts as much as a squared pixel
    reach: float  # the squared range radius


def margin(radius: int) -> int:
    return (DRIFT + 1) * radius + 1


@kernel()
def _pad(band: int, y: int, x: int, planes: Array, valid: Array, gain: float, rim: int, out: Array) -> None:
    out[band, y + rim, x + rim] = planes[band, y, x] * gain if valid[y, x] else _FAR


@device
def _nearest(offset: float) -> int:
    return int64(offset + 1024.5) - 1024


@device
def _shift(padded: Array, y: int, x: int, down: float, across: float, colour: Any, ball: Ball) -> Any:
    """From a point near (y, x) to the mean of the pixels in its ball. Sums are whole, so their order is free."""
    top = _nearest(down) - ball.radius
    left = _nearest(across) - ball.radius
    side = 2 * ball.radius + 1
    to_top = float32(top) - down
    to_left = float32(left) - across
    count = int32(0)
    rows = int32(0)
    cols = int32(0)
    sums = tuple(int32(0) for band in BANDS)
    for first in range(0, side, len(ROWS)):
        for col in abreast(0, side):
            sideways = square(to_left + float32(int32(col))) * ball.per_pixel
            found = int32(0)
            for k in ROWS:
                row = first + k
                gaps = tuple(padded[band, y + top + row, x + left + col] - colour[band] for band in BANDS)
                distance = sideways + square(to_top + float32(row)) * ball.per_pixel
                for gap in gaps:
                    distance += gap * gap
                inside = distance <= ball.reach
                found = int32(found + int32(inside))
                rows = int32(rows + (int32(row) if inside else int32(0)))
                sums = tuple(int32(sums[band] + int32(gaps[band] if inside else 0.0)) for band in BANDS)
            count = int32(count + found)
            cols = int32(cols + found * int32(col))
    share = 1.0 / float32(max(count, 1))
    steps = tuple(float32(sums[band]) * share for band in BANDS)
    return (to_top + float32(rows) * share, to_left + float32(cols) * share, steps) if count else (0.0, 0.0, steps)


@kernel(grain=256)
def _climb(
    row: int,
    x: int,
    first: int,
    padded: Array,
    top: int,
    left: int,
    ball: Ball,
    steps: int,
    moving: Array,
    offsets: Array,
    colours: Array,
) -> None:
    y = first + row
    if not moving[y, x]:
        return
    down = offsets[0, y, x]
    across = offsets[1, y, x]
    colour = tuple(colours[band, y, x] for band in BANDS)
    for _ in range(steps):
        dy, dx, change = _shift(padded, top + y, left + x, down, across, colour, ball)
        down = down + dy
        across = across + dx
        moved = 0.0
        colour = tuple(colour[band] + change[band] for band in BANDS)
        for part in change:
            moved += part * part
        has_settled = dy * dy + dx * dx + moved * (float32(_RANGE_STEPS * _RANGE_STEPS) / ball.reach) < SETTLED
        if has_settled or max(abs(down), abs(across)) > float32(DRIFT * ball.radius):
            moving[y, x] = 0
            break
    offsets[0, y, x] = down
    offsets[1, y, x] = across
    for band in BANDS:
        colours[band, y, x] = colour[band]


def find_modes(scene: Scene, part: tuple[slice, slice], gain: float, ball: Ball) -> Array:
    """`gain` times the colour at which each pixel of a part of the scene comes to rest."""
    backend = scene.backend
    bands = len(scene.planes)
    side = 2 * ball.radius + 1
    together = 1 if backend.lanes == 1 else -(-side // -(-side * bands // _UNROLLED))  # a CPU then reduces less often
    rim = ball.radius + together
    padded = backend.full((bands, *(size + 2 * rim for size in scene.shape)), _FAR, np.float32)
    backend.launch(_pad, scene.planes.shape, scene.planes, scene.valid, gain, rim, padded)
    moving = scene.valid[part].copy()
    (rows, cols) = moving.shape
    (top, left) = (span.start + rim for span in part)
    modes = padded[:, top : top + rows, left : left + cols].copy()
    offsets = backend.zeros((2, rows, cols), np.float32)
    climb = for_bands(_climb, bands).using(("ROWS", tuple(range(together))))
    steps = min(max(2 * backend.longest_walk // (side * side * bands), 1), MOST_STEPS)
    stripe = max(_STRIPE // cols, 1)
    for first in range(0, rows, stripe):
        progress.stage("filtering", first / rows)
        for done in range(0, MOST_STEPS, steps):
            shape = (min(stripe, rows - first), cols)
            now = min(steps, MOST_STEPS - done)
            backend.launch(climb, shape, first, padded, top, left, ball, now, moving, offsets, modes)
    return modes


@kernel()
def _find_links(y: int, x: int, modes: Array, reach: float, links: Array) -> None:
    left = 0.0
    above = 0.0
    for band in range(modes.shape[0]):
        left += square(modes[band, y, x] - modes[band, y, max(x - 1, 0)])
        above += square(modes[band, y, x] - modes[band, max(y - 1, 0), x])
    is_valid = modes[0, y, x] < _FAR
    flags = PRESENT + WITH_LEFT * ((x > 0) & (left < reach)) + WITH_ABOVE * ((y > 0) & (above < reach))
    links[y, x] = flags * is_valid


def patches_of(backend: Backend, modes: Array, valid: Array, reach: float) -> Labels:
    """Neighbours belong together if the squared distance of their modes is under `reach`."""
    links = backend.empty(valid.shape, np.uint8)
    backend.launch(_find_links, valid.shape, modes, reach, links)
    return linked_pixels(backend, links)
