"""Mean-shift filtering (Comaniciu and Meer 2002), and the patches of like modes (Michel et al. 2015).

A pixel's path depends only on the pixels near it, and not on where the scene or a tile begins.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, for_bands, int32, int64, kernel, simd_range
from gpuseg.backend.maths import ceil_div, square
from gpuseg.imaging.labels import PRESENT, WITH_ABOVE, WITH_LEFT, Labels, linked_pixels
from gpuseg.imaging.scene import Scene

MAX_ITERATIONS = 100  # iterations, after which a point stops wherever it is
DRIFT = 5  # spatial radii from its pixel, beyond which a point stops. That bounds the margin of a tile.
# A point has settled when the square of its step is under this, in pixels and fifteenths of the range radius.
CONVERGED = 0.1
_RANGE_STEPS = 15  # the fifteenths in that test
_FAR = 1e18  # the colour of nodata, which lies in no ball
_STRIPE = 1 << 19  # pixels in a launch
_UNROLLED = 128  # rows times bands that a CPU unrolls; more would not stay in registers
BANDS = (0,)  # see `for_bands`
ROWS = (0,)  # the rows of the ball that are unrolled; each launch gives its own
Colour: TypeAlias = tuple[float, ...]


class Ball(NamedTuple):
    """The flat kernel. Colours are scaled so that its range radius is some thousands, and whole numbers suffice."""

    radius: int
    per_pixel: float  # the squared colour distance that counts as much as a squared pixel
    reach: float  # the squared range radius


def margin(radius: int) -> int:
    """Return how far a pixel's mode can depend on other pixels."""
    return (DRIFT + 1) * radius + 1


@kernel()
def _pad(
    band: int, y: int, x: int, planes: DeviceArray, valid: DeviceArray, gain: float, rim: int, out: DeviceArray
) -> None:
    """Copy one value, times `gain`, into planes with a margin of `rim`. Nodata becomes _FAR."""
    out[band, y + rim, x + rim] = planes[band, y, x] * gain if valid[y, x] else _FAR


@device
def _nearest(offset: float) -> int:
    """Round an offset. The bias makes it positive, so that truncation rounds down."""
    return int64(offset + 1024.5) - 1024


@device
def _shift(
    padded: DeviceArray, y: int, x: int, down: float, across: float, colour: Colour, ball: Ball
) -> tuple[float, float, Colour]:
    """Return the shift (down, across, colour) from a point near (y, x) to the mean of the pixels in its ball.

    Sums are whole numbers, so their order does not matter.
    """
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
        for col in simd_range(0, side):
            sideways = square(to_left + float32(int32(col))) * ball.per_pixel
            in_column = int32(0)
            for k in ROWS:
                row = first + k
                gaps = tuple(padded[band, y + top + row, x + left + col] - colour[band] for band in BANDS)
                distance = sideways + square(to_top + float32(row)) * ball.per_pixel
                for gap in gaps:
                    distance += gap * gap
                inside = distance <= ball.reach
                in_column = int32(in_column + int32(inside))
                rows = int32(rows + (int32(row) if inside else int32(0)))
                sums = tuple(int32(sums[band] + int32(gaps[band] if inside else 0.0)) for band in BANDS)
            count = int32(count + in_column)
            cols = int32(cols + in_column * int32(col))
    share = 1.0 / float32(max(count, 1))
    steps = tuple(float32(sums[band]) * share for band in BANDS)
    return (to_top + float32(rows) * share, to_left + float32(cols) * share, steps) if count else (0.0, 0.0, steps)


@kernel(grain=256)
def _seek_mode(
    row: int,
    x: int,
    first: int,
    padded: DeviceArray,
    top: int,
    left: int,
    ball: Ball,
    steps: int,
    moving: DeviceArray,
    offsets: DeviceArray,
    colours: DeviceArray,
) -> None:
    """Move one pixel's point by up to `steps` mean shifts. Clear its flag in `moving` once it has converged.

    `offsets` and `colours` hold the point's position, relative to its pixel, and its colour, from launch to launch.
    """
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
        has_settled = dy * dy + dx * dx + moved * (float32(_RANGE_STEPS * _RANGE_STEPS) / ball.reach) < CONVERGED
        if has_settled or max(abs(down), abs(across)) > float32(DRIFT * ball.radius):
            moving[y, x] = 0
            break
    offsets[0, y, x] = down
    offsets[1, y, x] = across
    for band in BANDS:
        colours[band, y, x] = colour[band]


def _unrolled_rows(backend: Backend, side: int, bands: int) -> int:
    """Return how many rows of the ball to unroll. A CPU then sums across its vector lanes less often."""
    if not backend.allows_long_threads:
        return 1
    passes = ceil_div(side * bands, _UNROLLED)
    return ceil_div(side, passes)


def find_modes(scene: Scene, part: tuple[slice, slice], gain: float, ball: Ball) -> DeviceArray:
    """Return `gain` times the colour at which each pixel in a part of the scene converges."""
    backend = scene.backend
    bands = len(scene.planes)
    side = 2 * ball.radius + 1
    unrolled_rows = _unrolled_rows(backend, side, bands)
    rim = ball.radius + unrolled_rows
    padded = backend.full((bands, *(size + 2 * rim for size in scene.shape)), _FAR, np.float32)
    backend.launch(_pad, scene.planes.shape, scene.planes, scene.valid, gain, rim, padded)
    moving = scene.valid[part].copy()
    rows, cols = moving.shape
    top, left = (span.start + rim for span in part)
    modes: DeviceArray = padded[:, top : top + rows, left : left + cols].copy()
    offsets = backend.zeros((2, rows, cols), np.float32)
    shifting = for_bands(_seek_mode, bands).using(("ROWS", tuple(range(unrolled_rows))))
    steps_per_launch = min(max(2 * backend.max_thread_steps // (side * side * bands), 1), MAX_ITERATIONS)
    stripe_rows = max(_STRIPE // cols, 1)
    for first in range(0, rows, stripe_rows):
        progress.stage("filtering", first / rows)
        shape = (min(stripe_rows, rows - first), cols)
        for done in range(0, MAX_ITERATIONS, steps_per_launch):
            steps = min(steps_per_launch, MAX_ITERATIONS - done)
            backend.launch(shifting, shape, first, padded, top, left, ball, steps, moving, offsets, modes)
    return modes


@kernel()
def _find_links(y: int, x: int, modes: DeviceArray, reach: float, links: DeviceArray) -> None:
    """Write one pixel's link bits for `linked_pixels`."""
    left = 0.0
    above = 0.0
    for band in range(modes.shape[0]):
        left += square(modes[band, y, x] - modes[band, y, max(x - 1, 0)])
        above += square(modes[band, y, x] - modes[band, max(y - 1, 0), x])
    is_valid = modes[0, y, x] < _FAR
    with_left = WITH_LEFT if (x > 0) & (left < reach) else 0
    with_above = WITH_ABOVE if (y > 0) & (above < reach) else 0
    links[y, x] = PRESENT + with_left + with_above if is_valid else 0


def patches_of(backend: Backend, modes: DeviceArray, valid: DeviceArray, reach: float) -> Labels:
    """Label the patches in which the squared distance between neighbours' modes is under `reach`."""
    links = backend.empty(valid.shape, np.uint8)
    backend.launch(_find_links, valid.shape, modes, reach, links)
    return linked_pixels(backend, links)
