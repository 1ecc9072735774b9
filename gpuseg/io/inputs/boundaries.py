"""Convert lines, polygons or a raster of zones to flags on the pixel edges that they separate."""

import hashlib

import numpy as np

from gpuseg.arrays import HostArray, as_filled_array
from gpuseg.errors import InputError
from gpuseg.io.grid import BLOCK_SIDE, Grid, Window
from gpuseg.io.inputs import slivers
from gpuseg.io.inputs.slivers import Crossings
from gpuseg.io.rasters.id_rasters import is_raster, open_ids, read_ids
from gpuseg.io.rasters.layers import Layer
from gpuseg.io.vectors import segments, vector_input
from gpuseg.io.vectors.segments import Segments

_NUDGE = np.array([[1.234e-5], [1.789e-5]])  # pixels, so that a line through pixels' centres passes on one side of all


def _from_centres(given: Segments) -> Segments:
    """Move segments so that pixels' centres lie on whole numbers."""
    return Segments(given.start - 0.5 + _NUDGE, given.end - 0.5 + _NUDGE, given.owner)


def _crossed(given: Segments, window: Window) -> tuple[HostArray, tuple[Crossings, Crossings]]:
    """Flag the pixel edges between two centres that a segment runs between. Also return the crossings."""
    flags = np.zeros((2, window.rows, window.cols), np.uint8)
    across = Crossings.of(given, window)
    down = Crossings.of(given.transposed(), window.transposed())
    for crossings, own, out in (across, window, flags[0]), (down, window.transposed(), flags[1].T):
        after = crossings.pixel_after(own)
        is_inside = (after > 0) & (after < own.cols)
        out[crossings.row[is_inside], after[is_inside] - 1] = 1
    return flags, (across, down)


class _Drawn:
    """Boundaries that are lines and polygons."""

    def __init__(self, given: object, grid: Grid) -> None:
        import shapely

        features = vector_input.on_grid(vector_input.read_features(given, grid, "boundaries", 1), grid, "boundaries")
        parts = vector_input.single_parts(features.geometry.to_numpy())[0]
        parcels = parts[shapely.get_dimensions(parts) == 2]
        self._grid = grid
        self._lines = _from_centres(segments.of_lines(parts[shapely.get_dimensions(parts) == 1], grid))
        self._rings = _from_centres(segments.of_polygons(parcels, grid))
        self._codes = slivers.zone_codes(parcels)
        self._boxes = segments.boxes(self._rings, len(parcels))

    def _parcel_flags(self, window: Window) -> HostArray:
        """Return the flags of the polygons in a window, without slivers."""
        wide = self._grid.around(window, slivers.MARGIN)
        rings = self._rings.of_shapes(segments.touching(*self._boxes, self._grid.around(wide, slivers.MARGIN)))
        flags, crossings = _crossed(rings, wide)
        if flags.any():
            slivers.close(flags, rings, crossings, self._codes, wide)
        return flags[(slice(None), *window.within(wide).slices)]

    def read(self, window: Window) -> HostArray:
        """Return the flags in a window of the image's whole grid."""
        start, end, _ = self._lines
        flags = _crossed(
            self._lines.only(segments.touching(np.minimum(start, end), np.maximum(start, end), window)), window
        )[0]
        for block in Grid(window.rows, window.cols).tiles(BLOCK_SIDE) if len(self._codes) else ():
            flags[(slice(None), *block.slices)] |= self._parcel_flags(block.moved(window.col, window.row))
        flags[0, :, -1] = 0
        flags[1, -1] = 0
        return flags


class Boundaries:
    """The user's boundaries.

    A pixel edge is flagged where a line runs between the centres of its two pixels, or where their zones differ.
    `area` is the part of the image's grid that is in use. Windows are counted from its corner.
    """

    def __init__(self, given: object, grid: Grid, area: Window) -> None:
        self._grid = grid
        self._area = area
        self._source: _Drawn | Layer | HostArray
        if vector_input.is_vector(given):
            self._source = _Drawn(given, grid)
        elif is_raster(given):
            self._source = open_ids(given, grid)
        else:
            zones = np.nan_to_num(as_filled_array(given))
            if zones.shape != grid.shape or zones.dtype.kind not in "buif":
                raise InputError(
                    f"the boundaries are {zones.dtype} of shape {zones.shape}; give a file or GeoDataFrame "
                    f"of lines or polygons, or zone numbers of shape {grid.shape}"
                )
            self._source = zones

    def read(self, window: Window) -> HostArray:
        """Return (2, rows, cols) uint8 flags on each pixel's right and lower edge."""
        window = window.moved(self._area.col, self._area.row)
        source = self._source
        if isinstance(source, _Drawn):
            return source.read(window)
        zones = read_ids(source, self._grid, window) if isinstance(source, Layer) else source[window.slices]
        flags = np.zeros((2, window.rows, window.cols), np.uint8)
        flags[0, :, :-1] = zones[:, :-1] != zones[:, 1:]
        flags[1, :-1] = zones[:-1] != zones[1:]
        return flags

    def digest(self, window: Window) -> bytes:
        """Return a hash of the flags in a window."""
        return hashlib.sha256(self.read(window).data).digest()
