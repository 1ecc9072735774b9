"""Simple linear iterative clustering (Achanta et al. 2012). See docs/methods/slic.md."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.kernels import float32, float64, for_bands, int32, kernel, simd_range
from gpuseg.backend.maths import INFINITY, square
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import components
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.sums import COLOURS, COLS, COUNT, ROWS, add_sums, gain_for
from gpuseg.io.grid import Window
from gpuseg.methods.stable import FirstRegions, Recipe, SceneSummary, StableMethod, Tiles
from gpuseg.options import Options, Stop, option

ITERATIONS = 10  # as in the paper
SMALLEST = 1 / 3  # of the mean size: smaller pieces of a cluster join a neighbour
_SIZE = 256  # the default, in pixels
_LEAST_SIZE = 4  # below this, a superpixel is hardly more than a pixel
BANDS = (0,)  # each launch gives its own
_AROUND = tuple((down, across) for down in range(3) for across in range(3))


@dataclass(frozen=True)
class SlicOptions(Options):
    """The options of `slic`."""

    size: int | None = option(None, f"The mean size in pixels, or give --segments; by default {_SIZE}.", int, low=4)
    compactness: float = option(
        10.0, "The colour difference, in per cent of the data's range, that counts as much as one grid step.", high=1e4
    )


class Cells(NamedTuple):
    """A grid with a centre for each cell, and a rim of cells that have none."""

    tops: DeviceArray  # int64, in the scene: where each row of cells begins, and where the last ends
    lefts: DeviceArray
    centres: DeviceArray  # (rows, cols, 2 + bands): down and across from the cell's corner, and the colour; or infinity

    @staticmethod
    def around(edges: HostArray, span: slice) -> slice:
        """Return the cells, between these `edges`, that hold a span of pixels, and one more on each side."""
        first, last = np.searchsorted(edges, (span.start, span.stop - 1), "right").tolist()
        return slice(first - 2, last + 1)


@kernel(grain=512)
def _assign(
    y: int,
    piece: int,
    rows: DeviceArray,
    pieces: DeviceArray,
    top: int,
    left: int,
    planes: DeviceArray,
    valid: DeviceArray,
    cells: Cells,
    per_pixel: float,
    labels: DeviceArray,
) -> None:
    """Label each pixel of one piece of a row by the nearest of the nine centres around its cell.

    `rows` has each row's cell, and `pieces` each piece's first column, end and cell.
    """
    j = rows[y]
    i = pieces[piece, 2]
    centres = cells.centres
    for x in simd_range(pieces[piece, 0], pieces[piece, 1]):
        colour = tuple(planes[band, y, x] for band in BANDS)
        least = INFINITY
        nearest = int32(j * centres.shape[1] + i + 1)
        for down, across in _AROUND:
            row, col = j + down - 1, i + across - 1
            dy = float32(top + y - cells.tops[row]) - centres[row, col, 0]
            dx = float32(int32(left + x - cells.lefts[col])) - centres[row, col, 1]
            distance = (dy * dy + dx * dx) * per_pixel
            for band in BANDS:
                distance += square(colour[band] - centres[row, col, 2 + band])
            nearest = int32(row * centres.shape[1] + col + 1) if distance < least else nearest
            least = min(least, distance)
        labels[y, x] = nearest if valid[y, x] else int32(0)


@kernel(uses_float64=True)
def _move(j: int, i: int, sums: DeviceArray, gain: float, fewest: int, cells: Cells) -> None:
    """Move one centre to the mean of its pixels, unless it has fewer than `fewest`."""
    count = sums[j, i, COUNT]
    centre = cells.centres[j, i]
    if count >= fewest:
        centre[0] = float64(sums[j, i, ROWS] - count * cells.tops[j]) / float64(count)
        centre[1] = float64(sums[j, i, COLS] - count * cells.lefts[i]) / float64(count)
        for band in range(centre.shape[0] - 2):
            centre[2 + band] = float64(sums[j, i, COLOURS + band]) / (float64(count) * float64(gain))


class Clustering(NamedTuple):
    """The centres around one window. The cells' edges are on the host."""

    window: Window
    cells: Cells
    per_pixel: float
    gain: float

    def labels(self, scene: Scene) -> DeviceArray:
        """Return the window's pixels labelled by their nearest centres."""
        backend = scene.backend
        window = self.window
        tops = to_numpy(self.cells.tops)
        lefts = to_numpy(self.cells.lefts)
        rows = np.searchsorted(tops, np.arange(window.row, window.row + window.rows), "right") - 1
        cols = np.searchsorted(lefts, np.arange(window.col, window.col + window.cols), "right") - 1
        # A piece of a row lies in one cell, and is no longer than the backend's lanes.
        starts = np.flatnonzero((np.diff(cols, prepend=-1) != 0) | (np.arange(len(cols)) % backend.lanes == 0))
        pieces = np.column_stack([starts, np.append(starts[1:], len(cols)), cols[starts]])
        labels = backend.empty(scene.shape, np.int32)

        backend.launch(
            for_bands(_assign, len(scene.planes)),
            (len(rows), len(pieces)),
            backend.to_device(rows),
            backend.to_device(pieces),
            window.row,
            window.col,
            scene.planes,
            scene.valid,
            backend.upload(self.cells),
            self.per_pixel,
            labels,
        )
        return labels

    def sums(self, scene: Scene) -> DeviceArray:
        """Return the sums of the window's pixels, for each centre."""
        rows, cols, _ = self.cells.centres.shape
        sums = scene.backend.zeros((rows * cols, COLOURS + len(scene.planes)), np.int64)
        add_sums(scene.backend, self.labels(scene), scene.planes, self.gain, self.window, sums)
        return sums.reshape(rows, cols, -1)

    def first_regions(self, scene: Scene, _: tuple[slice, slice]) -> FirstRegions:
        """Return the connected pieces of the window's clusters."""
        return FirstRegions(components(scene.backend, self.labels(scene)), scene.planes, self.gain)


def grid_edges(whole: SceneSummary, count: float) -> list[HostArray]:
    """Return the cells' edges along each axis, for about `count` cells on valid pixels.

    The cells of the rim lie outside the scene.
    """
    rows, cols = whole.shape
    cells = count * math.prod(whole.shape) / whole.n_valid
    short, long = sorted(whole.shape)
    ideal = math.sqrt(cells * short / long)
    grids = [(few, min(max(round(cells / few), 1), long)) for few in {max(math.floor(ideal), 1), math.ceil(ideal)}]
    # The nearest count wins, and then the squarest cells.
    few, many = min(grids, key=lambda grid: (abs(grid[0] * grid[1] - cells), abs(grid[0] - ideal), grid))
    counts = (few, many) if rows <= cols else (many, few)
    return [np.r_[-1, np.arange(n + 1) * side // n, side + 1] for n, side in zip(counts, whole.shape)]


class Slic(StableMethod[SlicOptions]):
    """K-means clustering of colour and position, from a regular grid."""

    summary = "Superpixels: small objects of even size. Their number, by --segments or --size, is approximate."
    options = SlicOptions
    bytes_per_pixel = 70, 12
    inexact_count = "superpixels begin on a grid, and their pieces split and join, so their number is approximate"

    def check(self, options: SlicOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale, or both a size and a count."""
        stop.refuse("slic", ("scale",), "give --size or --segments")
        if options.size and stop.n_segments:
            raise OptionError("size and n_segments (--segments) both say how large superpixels are; give one of them")
        super().check(options, stop, bands)

    def check_size(self, options: SlicOptions, shape: tuple[int, int], stop: Stop) -> None:
        """Refuse a size or a count that the image cannot hold."""
        pixels = math.prod(shape)
        if (options.size or 0) > pixels:
            raise OptionError(f"size is {options.size:,}, but the image has {pixels:,} pixels; give a smaller one")
        _require_room(stop, pixels)

    def recipe(self, whole: SceneSummary, tiles: Tiles, options: SlicOptions, stop: Stop) -> Recipe:
        """Cluster the whole scene, a tile at a time, and return how to label each window by the final centres."""
        _require_room(stop, whole.n_valid)
        size: float = options.size or (_SIZE if whole.span else math.prod(whole.shape))
        size = whole.n_valid / stop.n_segments if stop.n_segments else size
        tops, lefts = grid_edges(whole, whole.n_valid / size)
        backend = tiles.backend
        span = whole.span or 1.0
        shape = (len(tops) - 1, len(lefts) - 1)
        gain = gain_for(span)
        centres = backend.full((*shape, 2 + whole.bands), INFINITY, np.float32)
        cells = Cells(backend.to_device(tops), backend.to_device(lefts), centres)
        per_pixel = whole.bands * (max(options.compactness, 1e-3) * span / 100) ** 2 / size

        def cells_near(window: Window) -> tuple[slice, slice]:
            return Cells.around(tops, window.slices[0]), Cells.around(lefts, window.slices[1])

        def clustering_of(window: Window) -> Clustering:
            rows, cols = cells_near(window)
            edges = tops[rows.start : rows.stop + 1], lefts[cols.start : cols.stop + 1]
            return Clustering(window, Cells(*edges, centres[rows, cols].copy()), per_pixel, gain)

        for done in range(ITERATIONS):  # in the first there is no centre, so each pixel takes its own cell
            progress.stage("clustering", done / ITERATIONS)
            sums = backend.zeros((*shape, COLOURS + whole.bands), np.int64)
            for window, part in tiles.each(lambda window: clustering_of(window).sums):
                sums[cells_near(window)] += part
            # A cell that is mostly nodata begins with no centre, or a mask's edge would add to the count.
            fewest = 1 if done else math.ceil(size / 2)
            backend.launch(_move, shape, sums, gain, fewest, cells)
        min_size = max(math.ceil(SMALLEST * min(size, whole.n_valid)), stop.min_size or 1)
        chosen = {"size": round(size, 1), "count": "approximate"}
        return Recipe(lambda window: clustering_of(window).first_regions, 0, 0.0, min_size, chosen)


def _require_room(stop: Stop, pixels: int) -> None:
    """Raise OptionError if the count would make superpixels of under _LEAST_SIZE pixels."""
    if (stop.n_segments or 0) > max(pixels // _LEAST_SIZE, 1):
        raise OptionError(
            f"{stop.n_segments:,} superpixels are too many for {pixels:,} pixels; "
            f"ask for {pixels // _LEAST_SIZE:,} at most"
        )


METHOD = Slic()
