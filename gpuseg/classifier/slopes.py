"""What the classifier measures on the pixels: the slopes of brightness in objects, and its steps across their outlines.

Brightness is a logarithm, so a slope or a step is a ratio, and is much the same in sun and in shade. Only pixels of
objects count. Every sum is of integers, so tiles add up to exactly what one piece gives.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, device, float32, int64, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.runs import Runs, find_runs
from gpuseg.imaging.scene import stretched
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import compacted
from gpuseg.merging import edges as edge_list
from gpuseg.merging.edges import WEIGHT_UNIT, Edges
from gpuseg.objects.zonal_statistics import rows_of, stacked

MARGIN = 2  # pixels around a window that its slopes and steps depend on
# In stretched units: the darkest that ordinary ground gets, and the light that it is taken to have there.
DARKEST = -25.5
LIGHT_OF_DARKEST = 51.0
_FLAT = 0.003  # is added to a slope before its logarithm; it is about half a grey level a pixel
FAINT = 0.02  # is added to a step or a deviation of log brightness before its logarithm, so that noise counts little
_HALF_SURE_PIXELS = 25  # the directions of so few slopes count half, since they agree by chance

# The columns of `Slopes.sums`. The rim is the pixels that have a neighbour outside the object.
(
    BRIGHTNESS,
    BRIGHTNESS_SQUARED,
    RIM_PIXELS,
    RIM_BRIGHTNESS,
    LOG_SLOPE,
    RIM_LOG_SLOPE,
    LOG_CURVATURE,
    # The slope, and the same times the cosine and the sine of twice and four times its direction.
    SLOPE,
    COS_2,
    SIN_2,
    COS_4,
    SIN_4,
    RIM_SLOPE,
    RIM_COS_4,
    RIM_SIN_4,
    # The steps out of the object: all, those to the right less those to the left, and those down less those up.
    STEP_OUT,
    STEP_RIGHT,
    STEP_DOWN,
) = COLUMNS = tuple(range(18))


class Slopes(NamedTuple):
    """The sums of some objects, and their shared borders, on the host. Sums are in parts of WEIGHT_UNIT."""

    ids: HostArray
    sums: HostArray  # (objects, COLUMNS) int64
    borders: Edges  # between ids less 1; each one's weight is the sum of the absolute steps across it


@device
def log_scale(value: float) -> float:
    """Return the logarithm of a stretched value's light over that of the darkest ground.

    It is mirrored below that ground, so that what is darker still, such as a sea, keeps its order.
    """
    magnitude = logarithm(1.0 + abs(value - DARKEST) / LIGHT_OF_DARKEST)
    return magnitude if value >= DARKEST else -magnitude


@kernel(uses_float64=True)
def _log_brightness(
    y: int,
    x: int,
    values: DeviceArray,
    labels: DeviceArray,
    bands: DeviceArray,
    low: DeviceArray,
    gain: DeviceArray,
    top: int,
    left: int,
    out: DeviceArray,
) -> None:
    """Write the logarithm of one pixel's mean over its observed bands, if it is in an object. `out` has a margin."""
    total = 0.0
    count = 0
    for plane in range(bands.shape[0]):
        value = values[bands[plane], y, x]
        if value == value:
            total += stretched(value, low[plane], gain[plane], 0.0, 1)
            count += 1
    if labels[y, x] and count:
        out[top + y, left + x] = log_scale(total / float32(count))


@device
def _or_else(value: float, other: float) -> float:
    """Return a value, or the other if it is NaN."""
    return value if value == value else other


@device
def _step(brightness: DeviceArray, y: int, x: int, dy: int, dx: int) -> float:
    """Return the rise in brightness from a pixel to its neighbour, between strips that are two pixels wide."""
    near = brightness[y, x]
    far = brightness[y + dy, x + dx]
    behind = _or_else(brightness[y - dy, x - dx], near)
    beyond = _or_else(brightness[y + 2 * dy, x + 2 * dx], far)
    return _or_else(0.5 * ((far + beyond) - (near + behind)), 0.0)


@kernel()
def _absolute_steps(y: int, x: int, brightness: DeviceArray, out: DeviceArray) -> None:
    """Write the absolute steps across one pixel's right and lower edge."""
    out[0, y, x] = abs(_step(brightness, y + MARGIN, x + MARGIN, 0, 1))
    out[1, y, x] = abs(_step(brightness, y + MARGIN, x + MARGIN, 1, 0))


@device
def _derivatives(brightness: DeviceArray, y: int, x: int) -> tuple[float, float, float]:
    """Return a pixel's Sobel slopes along x and y, and how far the mean of its 3 x 3 window lies above it."""
    centre = brightness[y, x]
    along_x = along_y = total = 0.0
    for dy in -1, 0, 1:
        for dx in -1, 0, 1:
            rise = _or_else(brightness[y + dy, x + dx] - centre, 0.0)
            along_x += float32(dx * (2 - dy * dy)) * rise
            along_y += float32(dy * (2 - dx * dx)) * rise
            total += rise
    return along_x * 0.125, along_y * 0.125, total / 9.0


@device
def _step_out(labels: DeviceArray, brightness: DeviceArray, y: int, x: int, dy: int, dx: int) -> float:
    """Return the step from a pixel to its neighbour, or 0 if they are in one object."""
    return _step(brightness, y, x, dy, dx) if labels[y + dy, x + dx] != labels[y, x] else 0.0


@device
def _pixel_terms(labels: DeviceArray, brightness: DeviceArray, y: int, x: int) -> tuple[float, ...]:
    """Return what one pixel adds to each of the COLUMNS."""
    own = labels[y, x]
    is_inside = (labels[y, x - 1] == own) & (labels[y, x + 1] == own)
    is_inside &= (labels[y - 1, x] == own) & (labels[y + 1, x] == own)
    rim = 0.0 if is_inside else 1.0
    value = _or_else(brightness[y, x], 0.0)
    along_x, along_y, curvature = _derivatives(brightness, y, x)
    square = along_x * along_x + along_y * along_y
    slope = math.sqrt(square)
    log_slope = logarithm(slope + _FLAT)
    cos_2 = (along_x * along_x - along_y * along_y) / max(square, 1e-12)
    sin_2 = 2.0 * along_x * along_y / max(square, 1e-12)
    slope_cos_4 = slope * (cos_2 * cos_2 - sin_2 * sin_2)
    slope_sin_4 = slope * 2.0 * cos_2 * sin_2
    right = _step_out(labels, brightness, y, x, 0, 1)
    left = _step_out(labels, brightness, y, x, 0, -1)
    down = _step_out(labels, brightness, y, x, 1, 0)
    up = _step_out(labels, brightness, y, x, -1, 0)
    return (
        value,
        value * value,
        rim,
        rim * value,
        log_slope,
        rim * log_slope,
        logarithm(abs(curvature) + _FLAT),
        slope,
        slope * cos_2,
        slope * sin_2,
        slope_cos_4,
        slope_sin_4,
        rim * slope,
        rim * slope_cos_4,
        rim * slope_sin_4,
        (right + left) + (down + up),
        right - left,
        down - up,
    )


@kernel(grain=256)
def _sum_run(run: int, runs: Runs, labels: DeviceArray, brightness: DeviceArray, sums: DeviceArray) -> None:
    """Add the terms of one run's pixels to its object's sums. The images have a margin, and the runs do not."""
    y = runs.spans[run, 0] + MARGIN
    own = tuple(int64(0) for _ in COLUMNS)
    for x in range(runs.spans[run, 1] + MARGIN, runs.spans[run, 2] + MARGIN):
        terms = _pixel_terms(labels, brightness, y, x)
        own = tuple(own[column] + int64(terms[column] * WEIGHT_UNIT) for column in COLUMNS)
    for column in COLUMNS:
        atomic_add(sums[runs.owners[run]], column, own[column])


def _borders(backend: Backend, labels: HostArray, core: DeviceArray, count: int, brightness: DeviceArray) -> Edges:
    """Return the borders on the right and lower edges of a window's pixels. Only `core` lacks the margin."""
    rows, cols = core.shape
    steps = backend.empty((2, rows, cols), np.float32)
    backend.launch(_absolute_steps, core.shape, brightness, steps)
    values = edge_list.pixel_edge_values(backend, steps)
    within = edge_list.between_labels(backend, core, count, values)

    # The edges of the last column and the last row lead into the margin.
    down = np.repeat([0, 1], [rows, cols])
    y = np.concatenate([np.arange(rows), np.full(cols, rows - 1)])
    x = np.concatenate([np.full(rows, cols - 1), np.arange(cols)])
    ends = np.sort([labels[y + MARGIN, x + MARGIN], labels[y + MARGIN + down, x + MARGIN + 1 - down]], axis=0)
    is_border = (ends[0] > 0) & (ends[0] != ends[1])
    places = np.stack([down, y, x]).astype(np.int32)[:, is_border]
    outward = backend.host.upload(edge_list.values_at(backend, values, backend.to_device(places)))
    first, second = ends[:, is_border] - 1
    outward = outward._replace(first=first, second=second, length=np.ones(len(first), np.int32))
    return stacked([backend.host.upload(within), outward])


def measure(
    backend: Backend, image: HostArray, values: DeviceArray, wide: Window, window: Window, stretch: Stretch
) -> Slopes:
    """Measure the objects in a window. The ids and the (bands, rows, cols) values, with NaN in gaps, fill `wide`.

    That must reach MARGIN pixels beyond the window, or to the edge of the scene.
    """
    wide_labels, ids = compacted(image)
    top = wide.row - window.row + MARGIN
    left = wide.col - window.col + MARGIN
    labels = np.zeros((window.rows + 2 * MARGIN, window.cols + 2 * MARGIN), np.int32)
    labels[top : top + wide.rows, left : left + wide.cols] = wide_labels
    brightness = backend.full(labels.shape, np.nan, np.float32)
    pixels = map(backend.to_device, (values, wide_labels, stretch.bands, stretch.low, stretch.gain))
    backend.launch(_log_brightness, image.shape, *pixels, top, left, brightness)

    core = backend.to_device(labels[MARGIN:-MARGIN, MARGIN:-MARGIN])
    runs = find_runs(backend, core, len(ids))
    sums = backend.zeros((len(ids), len(COLUMNS)), np.int64)
    backend.launch(_sum_run, len(runs.owners), runs, backend.to_device(labels), brightness, sums)
    borders = _borders(backend, labels, core, len(ids), brightness)
    numbers = (ids - 1).astype(np.int32)
    borders = borders._replace(first=numbers[to_numpy(borders.first)], second=numbers[to_numpy(borders.second)])
    return Slopes(ids, backend.to_host(sums), borders)


def pooled(backend: Backend, parts: Sequence[Slopes], count: int) -> Slopes:
    """Pool what several windows hold of the objects 1..count."""
    sums = np.zeros((count, len(COLUMNS)), np.int64)
    for part in parts:
        sums[part.ids - 1] += part.sums
    borders = edge_list.pool(backend, backend.upload(stacked([part.borders for part in parts])), count)
    borders = backend.host.upload(borders)
    order = np.lexsort((to_numpy(borders.second), to_numpy(borders.first)))  # `pool`'s depends on the threads
    return Slopes(np.arange(1, count + 1), sums, rows_of(borders, order))


def of_scene(backend: Backend, labels: HostArray, count: int, values: DeviceArray, stretch: Stretch) -> Slopes:
    """Measure the objects 1..count of a scene that is in one piece."""
    whole = Window(0, 0, *labels.shape[::-1])
    return pooled(backend.host, [measure(backend, labels, values, whole, whole, stretch)], count)


def coherence(cosines: HostArray, sines: HostArray, slope: HostArray, pixels: HostArray) -> HostArray:
    """Return how well the directions of some pixels' slopes agree, from 0 to 1, given their sums."""
    agreement: HostArray = np.hypot(cosines, sines) / (slope + 1e-3) * pixels / (pixels + _HALF_SURE_PIXELS)
    return agreement


def brightness_variance(sums: HostArray, squares: HostArray, pixels: HostArray) -> HostArray:
    """Return the variance of some pixels' brightness, given the sums of it and of its square."""
    variance: HostArray = (squares / pixels - (sums / pixels) ** 2).clip(0)
    return variance
