"""Where pixels lie: windows, georeferencing, and the way from one grid to another."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias, cast

import numpy as np
from affine import Affine

from gpuseg.arrays import HostArray
from gpuseg.errors import InputError, OptionError
from gpuseg.io import longitudes

if TYPE_CHECKING:
    import pyproj
    from rasterio.control import GroundControlPoint
    from rasterio.crs import CRS
    from rasterio.io import DatasetReader
    from rasterio.rpc import RPC

IDENTITY = Affine.identity()
BLOCK_SIDE = 2048  # of the windows in which a whole image is read or written: a few tens of MB
Coordinates: TypeAlias = "HostArray | float"
_KNOTS = 16  # pixels between the points at which a projection is computed exactly


class Window(NamedTuple):
    """A rectangle of pixels, in rasterio's order."""

    col: int
    row: int
    cols: int
    rows: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """The rows and the columns, for indexing an image."""
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)

    def transposed(self) -> Window:
        """Return the same window in the transposed image."""
        return Window(self.row, self.col, self.rows, self.cols)

    def moved(self, cols: int, rows: int) -> Window:
        """Return the window shifted by these columns and rows."""
        return self._replace(col=self.col + cols, row=self.row + rows)

    def within(self, wider: Window) -> Window:
        """Return the window counted from another's corner."""
        return self.moved(-wider.col, -wider.row)

    def overlap(self, other: Window) -> Window:
        """Return the pixels that both hold. There may be none."""
        col = max(self.col, other.col)
        row = max(self.row, other.row)
        right = min(self.col + self.cols, other.col + other.cols)
        bottom = min(self.row + self.rows, other.row + other.rows)
        return Window(col, row, max(right - col, 0), max(bottom - row, 0))


def apply_transform(transform: Affine, x: Coordinates, y: Coordinates) -> tuple[HostArray, HostArray]:
    """Apply an affine transform to coordinates."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


@dataclass(frozen=True)
class Grid:
    """The shape of an image, and where its pixels lie."""

    rows: int
    cols: int
    transform: Affine = IDENTITY
    crs: CRS | None = None
    gcps: tuple[list[GroundControlPoint], CRS | None] | None = None
    rpcs: RPC | None = None
    TIE_BREAK: ClassVar[float] = 1e-7  # pixels, so that a centre on the edge of another grid's pixel goes one way

    @classmethod
    def of(cls, dataset: DatasetReader) -> Grid:
        """Return the grid of a rasterio dataset."""
        gcps = dataset.gcps if dataset.gcps[0] else None
        return cls(dataset.height, dataset.width, dataset.transform, dataset.crs or None, gcps, dataset.rpcs)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns."""
        return self.rows, self.cols

    @property
    def whole(self) -> Window:
        """The window of all pixels."""
        return Window(0, 0, self.cols, self.rows)

    @property
    def is_placed(self) -> bool:
        """Whether it has a transform or a CRS."""
        return self.crs is not None or self.transform != IDENTITY

    @property
    def is_north_up(self) -> bool:
        """Whether its columns run east and its rows south, with no rotation."""
        t = self.transform
        return bool(not t.b and not t.d and t.a > 0 > t.e)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The left, bottom, right and top, in its CRS."""
        x, y = apply_transform(self.transform, np.array([0, self.cols] * 2), np.array([0, 0, self.rows, self.rows]))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def clip(self, col: int, row: int, right: int, bottom: int) -> Window:
        """Return the window between these pixel edges, less what lies off the grid."""
        col = max(col, 0)
        row = max(row, 0)
        return Window(col, row, max(min(right, self.cols) - col, 0), max(min(bottom, self.rows) - row, 0))

    def around(self, window: Window, margin: int) -> Window:
        """Return a window widened by a margin, as far as the grid reaches."""
        rows, cols = window.slices
        return self.clip(cols.start - margin, rows.start - margin, cols.stop + margin, rows.stop + margin)

    def tiles(self, size: int) -> Iterator[Window]:
        """Yield the square windows of this size that cover the grid, in raster order."""
        for row in range(0, self.rows, size):
            for col in range(0, self.cols, size):
                yield self.clip(col, row, col + size, row + size)

    def covering(self, bounds: Sequence[float]) -> Window:
        """Return the window that holds a box in this grid's CRS.

        In degrees, the box may lie in another turn or cross 180.
        """
        left, bottom, right, top = bounds
        period = longitudes.turn(self.crs)
        west, _, east, _ = self.bounds
        if period and math.isfinite(left + right):
            if left - right > period / 2:  # the box crosses 180 degrees
                right += period
            first = math.floor((west - right) / period) + 1
            last = math.ceil((east - left) / period) - 1
            if first <= last:
                left = left + first * period
                right = right + last * period
        x, y = apply_transform(~self.transform, np.array([left, right] * 2), np.array([top, top, bottom, bottom]))
        x, y = (np.clip(np.nan_to_num(v), -1, 2**40).round(6) for v in (x, y))
        return self.clip(math.floor(x.min()), math.floor(y.min()), math.ceil(x.max()), math.ceil(y.max()))

    def part(self, window: Window) -> Grid:
        """Return the grid of a window, with its georeferencing moved to match."""
        if window == self.whole:
            return self
        gcps = self.gcps
        rpcs = self.rpcs
        t = self.transform
        if gcps:
            moved = [type(p)(p.row - window.row, p.col - window.col, p.x, p.y, p.z, p.id) for p in gcps[0]]
            gcps = moved, gcps[1]
        if rpcs:
            offsets = {"line_off": rpcs.line_off - window.row, "samp_off": rpcs.samp_off - window.col}
            rpcs = type(rpcs)(**rpcs.to_dict() | offsets)
        if self.is_placed or not (gcps or rpcs):
            x, y = apply_transform(t, window.col, window.row)
            t = Affine(t.a, t.b, x, t.d, t.e, y)
        return replace(self, rows=window.rows, cols=window.cols, transform=t, gcps=gcps, rpcs=rpcs)

    def select(self, window: Sequence[int] | None, bounds: Sequence[float] | None) -> Window:
        """Return the window that the options `window` and `bounds` ask for, or raise OptionError."""
        if window is not None and bounds is not None:
            raise OptionError("window and bounds both choose the area; give one of them")
        if window is None and bounds is None:
            return self.whole
        given = cast(Sequence[float], bounds if window is None else window)
        if hasattr(given, "col_off") and hasattr(given, "flatten"):  # rasterio's Window
            given = given.flatten()
        try:
            numbers = [float(number) for number in given]
            if window is None:
                part = self.covering(numbers)
            else:
                col, row, cols, rows = numbers
                part = self.clip(round(col), round(row), round(col + cols), round(row + rows))
        except (TypeError, ValueError, OverflowError):
            raise OptionError(
                f"{given!r} is not four numbers; give window as col, row, width, height "
                "or bounds as left, bottom, right, top"
            ) from None
        if part.rows == 0 or part.cols == 0:
            raise OptionError(
                f"the area {tuple(given)} holds no pixel of the image; choose one within its "
                f"{self.cols} x {self.rows} pixels, or its bounds {self.bounds}"
            )
        return part

    def aligns_with(self, other: Grid) -> bool:
        """Return whether both grids have the same pixels.

        One with no georeferencing goes by its shape alone.
        """
        if self.shape != other.shape or not (self.is_placed and other.is_placed):
            return self.shape == other.shape
        corners = np.array([0, self.cols, 0]), np.array([0, 0, self.rows])
        shift = np.subtract(apply_transform(~other.transform, *apply_transform(self.transform, *corners)), corners)
        return bool(abs(shift).max() < 1e-3) and self._shares_crs_with(other)

    def _shares_crs_with(self, other: Grid) -> bool:
        """Return whether both grids have one CRS. One with none is taken to be in the other's."""
        return self.crs is other.crs or not self.crs or not other.crs or self.crs == other.crs

    def is_parallel_to(self, other: Grid) -> bool:
        """Return whether the rows and columns of both grids run along the axes of one CRS."""
        is_turned = any(t.b or t.d for t in (self.transform, other.transform))
        return not is_turned and self._shares_crs_with(other)

    def widened_to(self, others: Sequence[Grid]) -> Grid:
        """Return this grid with as many more rows and columns as it takes to cover the others too."""
        steps = np.linspace(0, 1, 21)  # a straight side is curved in another CRS
        across = np.concatenate([steps, steps, 0 * steps, 0 * steps + 1])
        down = np.concatenate([0 * steps, 0 * steps + 1, steps, steps])
        outlines = np.hstack([self.locate(grid, across * grid.cols, down * grid.rows) for grid in (self, *others)])
        outlines = outlines[:, (abs(outlines) < 2**40).all(axis=0)].round(3)  # less what the projection cannot reach
        left, top = np.floor(outlines.min(axis=1)).astype(int).tolist()
        right, bottom = np.ceil(outlines.max(axis=1)).astype(int).tolist()
        return self.part(Window(left, top, right - left, bottom - top))

    def _converter(self, other: Grid) -> pyproj.Transformer | None:
        """Return the transformer from the other grid's CRS to this one's, or None if they need none."""
        if self.crs is None or other.crs is None or self._shares_crs_with(other):
            return None
        return _transformer(other.crs.to_wkt(), self.crs.to_wkt())

    def footprint_of(self, other: Grid) -> Window:
        """Return the window of this grid that the other covers."""
        convert = self._converter(other)
        bounds = other.bounds
        if convert is not None:
            if longitudes.turn(other.crs) and bounds[2] - bounds[0] > longitudes.turn(other.crs) / 4:
                return self.whole  # so wide a box has no image in most projections
            bounds = convert.transform_bounds(*bounds, densify_pts=21)
        return self.covering(bounds)

    def share_covered_by(self, other: Grid, rim: float = 1.0) -> float:
        """Estimate on a lattice the share of this grid that the other covers, with a `rim` of its pixels."""
        if self.aligns_with(other):
            return 1.0
        steps = (np.arange(200) + 0.5) / 200
        x, y = other.locate(self, *np.meshgrid(steps * self.cols, steps * self.rows))
        return float(((x > -rim) & (x < other.cols + rim) & (y > -rim) & (y < other.rows + rim)).mean())

    def locate(self, other: Grid, cols: HostArray, rows: HostArray) -> tuple[HostArray, HostArray]:
        """Convert pixel coordinates of the other grid to this one's."""
        convert = self._converter(other)
        x, y = apply_transform(other.transform, cols, rows)
        period = longitudes.turn(self.crs)
        if convert is not None:
            x, y = np.nan_to_num(convert.transform(x, y), nan=1e30, posinf=1e30, neginf=1e30)
        if period:
            west, _, east, _ = self.bounds
            x = longitudes.nearest(x, (west + east) / 2, period)
        return apply_transform(~self.transform, x, y)

    def pixel_area_in(self, other: Grid) -> float:
        """Return the area of a pixel of this grid, in pixels of the other, near the middle of the other."""
        if self.aligns_with(other) or not self.is_placed:
            if other.is_placed == self.is_placed:
                return 1.0
            return np.inf if other.is_placed else 0.0  # so that a grid that is placed counts as the finer
        x, y = self.locate(other, other.cols / 2 + np.array([0, 1, 0]), other.rows / 2 + np.array([0, 0, 1]))
        other_pixel_area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
        return float(round(1 / max(other_pixel_area, 1e-300), 6))

    def overlaps(self, other: Grid) -> bool:
        """Return whether two placed grids share any ground."""
        return 0 not in self.footprint_of(other)[2:] and 0 not in other.footprint_of(self)[2:]

    def require_overlap(self, other: Grid, name: str, remedy: str = "") -> None:
        """Refuse another file's grid that cannot be laid over this one."""
        if self.aligns_with(other):
            return
        if not (self.is_placed and other.is_placed):
            raise InputError(
                f"{name} has {other.cols} x {other.rows} pixels and the image {self.cols} x {self.rows}, with no "
                "georeferencing to match them by; give files of one size, or georeference both"
            )
        if not self.overlaps(other):
            raise InputError(
                f"{name} does not overlap the image; check that both show one place and have the right CRS{remedy}"
            )

    def _centres_in(self, source: Grid, part: Window) -> HostArray:
        """Return the source's pixel coordinates of these pixels' centres. They do not depend on the window.

        A projection is slow and, over small pixels, smooth. So there it is interpolated from a fixed lattice.
        """
        rows, cols = np.mgrid[part.slices]
        # Over pixels of more than a kilometre, a projection is no longer smooth enough. A turn is 40,000 km.
        metres = 4e7 / longitudes.turn(self.crs) if longitudes.turn(self.crs) else 1.0
        is_coarse = abs(self.transform.determinant) ** 0.5 * metres > 1000
        if source._converter(self) is None or source._meets_180 or is_coarse:
            return np.array(source.locate(self, cols + 0.5, rows + 0.5))
        down, v = np.divmod(rows[:, 0], _KNOTS)
        across, u = np.divmod(cols[0], _KNOTS)
        knots = np.meshgrid(*(np.arange(cells[0], cells[-1] + 2) * _KNOTS + 0.5 for cells in (across, down)))
        exact = np.array(source.locate(self, *knots))
        down = down - down[0]
        across = across - across[0]
        along = exact[:, :, across] + np.diff(exact, axis=2)[:, :, across] * (u / _KNOTS)
        return cast(HostArray, along[:, down] + np.diff(along, axis=1)[:, down] * (v / _KNOTS)[:, None])

    def nearest_in(self, source: Grid, window: Window | None = None) -> tuple[Window, HostArray]:
        """Return a window of `source`, and each pixel's nearest in it as a flat index, or -1, for a window here."""
        window = window or self.whole
        nearest = np.full((2, window.rows, window.cols), -1, np.int32)
        for part in Grid(window.rows, window.cols).tiles(512):
            x, y = np.floor(self._centres_in(source, part.moved(window.col, window.row)) + self.TIE_BREAK)
            inside = (x >= 0) & (x < source.cols) & (y >= 0) & (y < source.rows)
            nearest[(slice(None), *part.slices)] = np.where(inside, (x, y), -1)
        x, y = nearest
        inside = nearest[0] >= 0
        if not inside.any():
            return Window(0, 0, 0, 0), x
        left = int(x[inside].min())
        top = int(y[inside].min())
        used = Window(left, top, int(x.max()) + 1 - left, int(y.max()) + 1 - top)
        return used, np.where(inside, (y - top).astype(np.int64) * used.cols + (x - left), -1)

    @property
    def _meets_180(self) -> bool:
        """Whether a geographic grid reaches the antimeridian."""
        period = longitudes.turn(self.crs)
        west, _, east, _ = self.bounds
        return bool(period) and max(-west, east) >= period / 2 - 1e-9


@lru_cache(16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    """Return pyproj's transformer between two CRSs in WKT, or raise InputError."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        names = " and ".join(pyproj.CRS(wkt).name for wkt in (source, target))
        raise InputError(f"the CRSs {names} cannot be turned into each other; give the inputs in one CRS") from None
