"""Where pixels lie: windows, georeferencing, and the way from one grid to another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from gpuseg.errors import InputError, OptionError

IDENTITY = Affine.identity()


class Window(NamedTuple):
    col: int
    row: int
    cols: int
    rows: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)

    def moved(self, cols: int, rows: int) -> "Window":
        return self._replace(col=self.col + cols, row=self.row + rows)


def apply(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


@dataclass(frozen=True)
class Grid:
    rows: int
    cols: int
    transform: Affine = IDENTITY
    crs: Any = None  # rasterio's CRS
    gcps: Any = None  # (points, their CRS)
    rpcs: Any = None

    @classmethod
    def of(cls, dataset: Any) -> "Grid":
        gcps = dataset.gcps if dataset.gcps[0] else None
        return cls(dataset.height, dataset.width, dataset.transform, dataset.crs or None, gcps, dataset.rpcs)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.cols, self.rows)

    @property
    def is_placed(self) -> bool:
        return self.crs is not None or self.transform != IDENTITY

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        x, y = apply(self.transform, np.array([0, self.cols] * 2), np.array([0, 0, self.rows, self.rows]))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def clip(self, col: int, row: int, right: int, bottom: int) -> Window:
        col, row = max(col, 0), max(row, 0)
        return Window(col, row, max(min(right, self.cols) - col, 0), max(min(bottom, self.rows) - row, 0))

    def tiles(self, size: int) -> Iterator[Window]:
        for row in range(0, self.rows, size):
            for col in range(0, self.cols, size):
                yield self.clip(col, row, col + size, row + size)

    def covering(self, bounds: Sequence[float]) -> Window:
        """The pixels that hold a box in this grid's CRS."""
        left, bottom, right, top = bounds
        x, y = apply(~self.transform, np.array([left, right] * 2), np.array([top, top, bottom, bottom]))
        x, y = (np.clip(np.nan_to_num(v), -1, 2**40).round(6) for v in (x, y))
        return self.clip(math.floor(x.min()), math.floor(y.min()), math.ceil(x.max()), math.ceil(y.max()))

    def part(self, window: Window) -> "Grid":
        if window == self.whole:
            return self
        gcps, rpcs, t = self.gcps, self.rpcs, self.transform
        if gcps:
            moved = [type(p)(p.row - window.row, p.col - window.col, p.x, p.y, p.z, p.id) for p in gcps[0]]
            gcps = moved, gcps[1]
        if rpcs:
            offsets = {"line_off": rpcs.line_off - window.row, "samp_off": rpcs.samp_off - window.col}
            rpcs = type(rpcs)(**rpcs.to_dict() | offsets)
        if self.is_placed or not (gcps or rpcs):
            x, y = apply(t, window.col, window.row)
            t = Affine(t.a, t.b, x, t.d, t.e, y)
        return replace(self, rows=window.rows, cols=window.cols, transform=t, gcps=gcps, rpcs=rpcs)

    def select(self, window: Sequence[int] | None, bounds: Sequence[float] | None) -> Window:
        """The part that a user asked for."""
        if window is not None and bounds is not None:
            raise OptionError("window and bounds both choose the area; give one of them")
        if window is None and bounds is None:
            return self.whole
        given = window.flatten() if hasattr(window, "col_off") else bounds if window is None else window  # type: ignore[union-attr]
        try:
            a, b, c, d = (float(v) for v in given)  # type: ignore[union-attr]
            part = self.covering((a, b, c, d)) if window is None else self.clip(*map(round, (a, b, a + c, b + d)))
        except (TypeError, ValueError, OverflowError):
            raise OptionError(
                f"{given!r} is not four numbers; give window as col, row, width, height "
                "or bounds as left, bottom, right, top"
            ) from None
        if part.rows == 0 or part.cols == 0:
            raise OptionError(
                f"the area {tuple(given)} holds no pixel of the image; choose one within its "  # type: ignore[arg-type]
                f"{self.cols} x {self.rows} pixels, or its bounds {self.bounds}"
            )
        return part

    def aligns_with(self, other: "Grid") -> bool:
        """Whether both have the same pixels. A grid with no georeferencing goes by its shape alone."""
        if self.shape != other.shape or not (self.is_placed and other.is_placed):
            return self.shape == other.shape
        corners = np.array([0, self.cols, 0]), np.array([0, 0, self.rows])
        shift = np.subtract(apply(~other.transform, *apply(self.transform, *corners)), corners)
        return (self.crs == other.crs or not self.crs or not other.crs) and bool(abs(shift).max() < 1e-3)

    def footprint_of(self, other: "Grid") -> Window:
        """The pixels of this grid that the other covers."""
        bounds = other.bounds
        if self.crs and other.crs and self.crs != other.crs:
            from rasterio.warp import transform_bounds

            bounds = transform_bounds(other.crs, self.crs, *bounds)
        return self.covering(bounds)

    def require_overlap(self, other: "Grid", name: str) -> None:
        """Refuse another file's grid that cannot be laid over this one."""
        if self.aligns_with(other):
            return
        if not (self.is_placed and other.is_placed):
            raise InputError(
                f"{name} has {other.cols} x {other.rows} pixels and the image {self.cols} x {self.rows}, with no "
                "georeferencing to match them by; give files of one size, or georeference both"
            )
        if 0 in self.footprint_of(other)[2:]:
            raise InputError(
                f"{name} does not overlap the image; check that both show one place and have the right CRS"
            )

    def nearest_in(self, source: "Grid") -> tuple[Window, Any]:
        """A window of `source`, and for each pixel here the flat index of the nearest one in it, or -1."""
        from rasterio.warp import reproject

        window = source.footprint_of(self)
        index = np.full(self.shape, -1, np.int32)
        if window.rows and window.cols:
            crs = self.crs or source.crs or "EPSG:3857"  # with none on either side, any one serves for both
            reproject(
                np.arange(window.rows * window.cols, dtype=np.int32).reshape(window.rows, window.cols), index,
                src_transform=source.part(window).transform, src_crs=source.crs or crs,
                dst_transform=self.transform, dst_crs=crs, dst_nodata=-1,
            )  # fmt: skip
        return window, index
