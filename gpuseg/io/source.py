"""An image as the user gave it: its header at once, its pixels by windows."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.cpu import is_device_array
from gpuseg.backend.kernels import Array
from gpuseg.errors import GpusegWarning, OptionError
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import COLOURS, ArrayLayer, Band, FileLayer, Layer
from gpuseg.io.masks import open_mask, read_onto

_FILL_VALUES = -9999, -99999, -999, -32767, -32768, 32767, 65535


@dataclass(frozen=True)
class Raster:
    """Pixels in their stored units, on the host or on the GPU that they came from."""

    values: Array  # (bands, rows, cols)
    valid: Array  # (rows, cols) bool
    grid: Grid
    bands: tuple[Band, ...]
    dead: tuple[int, ...] = ()  # bands with no data at all; their values are 0
    empty: frozenset[int] = frozenset()  # bands with no data in this window

    @property
    def rgb(self) -> tuple[int, ...]:
        return _rgb(self.bands)


def _rgb(bands: Sequence[Band]) -> tuple[int, ...]:
    """The red, green and blue bands, if tags or names give all three."""
    for said in [band.colour for band in bands], [band.name.lower() for band in bands]:
        if all(colour in said for colour in COLOURS):
            return tuple(said.index(colour) for colour in COLOURS)
    return ()


def is_file(image: Any) -> bool:
    return isinstance(image, str | os.PathLike) or hasattr(image, "read_masks")


def _missing(values: Array, nodata: float | None) -> Array | None:
    """Where one band has no data. Only operators are used, so this serves CuPy arrays too."""
    if values.dtype.kind == "f":
        missing = ~(abs(values) < np.inf)
        with np.errstate(over="ignore"):
            value = values.dtype.type(np.nan if nodata is None else nodata)
        if np.isfinite(value) and abs(value) > 1e30:  # such tags are often rounded in text
            return missing | (values >= value * 0.999 if value > 0 else values <= value * 0.999)
        return missing | (values == value) if np.isfinite(value) else missing
    limits = np.iinfo(values.dtype)
    if nodata is None or not limits.min <= nodata <= limits.max or nodata != int(nodata):
        return None
    return values == int(nodata)


class Source:
    """One array, or one or more files stacked on the grid of the finest."""

    def __init__(
        self,
        image: Any,
        *,
        bands: Sequence[int] | None = None,
        nodata: float | None = None,
        mask: Any = None,
        window: Sequence[int] | None = None,
        bounds: Sequence[float] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        if nodata is not None and not isinstance(nodata, Real):
            raise OptionError(f"nodata is {nodata!r}; give one number")
        files = list(image) if isinstance(image, list | tuple) and len(image) and is_file(image[0]) else [image]
        self.layers: list[Layer] = [FileLayer(f) if is_file(f) else ArrayLayer(f, channel_axis) for f in files]
        self._full = _finest(self.layers)
        self._area = self._full.select(window, bounds)
        self.grid = self._full.part(self._area)
        self._mask, self._nodata = open_mask(mask, self._full), nodata
        self.dtype = np.result_type(*(layer.dtype for layer in self.layers))
        self.dead: tuple[int, ...] = ()

        found = [(layer, k) for layer in self.layers for k in range(len(layer.bands))]
        if bands is None:
            bands = [n for n, (layer, k) in enumerate(found, 1) if layer.bands[k].colour != "alpha"]
        bands = list(np.atleast_1d(bands).tolist())
        if not bands or not all(isinstance(n, Integral) and 1 <= n <= len(found) for n in bands):
            raise OptionError(f"bands is {bands}, but the image has {len(found)}; give numbers from 1 to {len(found)}")
        self._chosen = [found[n - 1] for n in bands]
        self.bands = tuple(self._describe(n, *found[n - 1]) for n in bands)

    def _describe(self, number: int, layer: Layer, index: int) -> Band:
        band = layer.bands[index]
        stem = Path(layer.name).stem if len(self.layers) > 1 and len(layer.bands) == 1 else ""
        name = band.name or (band.colour if band.colour in COLOURS else "") or stem or f"b{number}"
        return replace(band, name=name, nodata=band.nodata if self._nodata is None else self._nodata)

    @property
    def files(self) -> tuple[str, ...]:
        """Every file that the pixels or the mask come from."""
        return tuple(name for part in (*self.layers, self._mask) for name in getattr(part, "files", ()))

    def _read_bands(self, window: Window) -> tuple[Array, list[Array | None]]:
        """The values, and for each band where it is missing, if anywhere."""
        window = window.moved(self._area.col, self._area.row)
        missing: list[Array | None] = [None] * len(self.bands)
        values = None if len(self.layers) == 1 else np.empty((len(self.bands), window.rows, window.cols), self.dtype)
        for layer in self.layers:
            places = [k for k, (owner, _) in enumerate(self._chosen) if owner is layer]
            if not places:
                continue
            block, hidden = read_onto(layer, [self._chosen[k][1] for k in places], self._full, window, self._nodata)
            gaps = [_missing(plane, self.bands[k].nodata) for plane, k in zip(block, places)]
            if len(gaps) > 1 and block.dtype == np.uint8 and {self.bands[k].nodata for k in places} in ({0}, {255}):
                # In 8-bit imagery a lone 0 or 255 is shadow or glare, so all bands must agree.
                gaps = [_all(gaps)] * len(gaps)
            for n, (k, gap) in enumerate(zip(places, gaps)):
                masked = None if hidden is None else hidden[n % len(hidden)]
                missing[k] = gap if masked is None else masked if gap is None else gap | masked
            if values is None:
                values = block
            else:
                values[places] = block
        return values, missing

    def set_dead(self, empty: set[int]) -> None:
        """Leave out bands that hold nothing, which would otherwise hide every pixel."""
        if empty and len(empty) < len(self.bands):
            self.dead = tuple(sorted(empty))
            numbers = ", ".join(str(k + 1) for k in self.dead)
            warnings.warn(f"leaving out bands that are wholly nodata: {numbers}", GpusegWarning, stacklevel=2)

    def read(self, window: Window | None = None) -> Raster:
        """One window, or the whole image. Reading the whole also finds the dead bands and likely fill values."""
        if window is None:
            progress.stage("reading")
        area = window or self.grid.whole
        values, missing = self._read_bands(area)
        empty = {k for k, gap in enumerate(missing) if gap is not None and bool(gap.all())}
        if window is None:
            self.set_dead(empty)
        if self.dead:
            values = values.copy()
            for k in self.dead:
                values[k] = 0
        valid = self._mask.read(area.moved(self._area.col, self._area.row)) if self._mask else None
        valid = _beside(values, valid)
        for k, gap in enumerate(missing):
            if gap is not None and k not in self.dead:
                valid = valid & ~gap
        raster = Raster(values, valid, self.grid.part(area), self.bands, self.dead, frozenset(empty))
        if window is None:
            self.warn_of_fill(raster)
        return raster

    def warn_of_fill(self, raster: Raster) -> None:
        if self._nodata is None and isinstance(self.layers[0], FileLayer):
            value = _likely_fill(raster.values, raster.valid)
            if value is not None:
                warnings.warn(
                    f"{value:g} looks like a fill value that the file does not declare, and is segmented as data; "
                    f"to leave it out, pass --nodata {value!r}", GpusegWarning, stacklevel=2,
                )  # fmt: skip


def _all(flags: list[Any]) -> Array:
    result = flags[0]
    for flag in flags[1:]:
        result = result & flag
    return result


def _beside(values: Array, valid: Array | None) -> Array:
    """The mask, or an all-true one, on the device that holds the values."""
    if not is_device_array(values):
        return np.ones(values.shape[1:], bool) if valid is None else valid.get() if is_device_array(valid) else valid
    import cupy

    with values.device:
        return cupy.ones(values.shape[1:], bool) if valid is None else cupy.asarray(valid)


def _finest(layers: list[Layer]) -> Grid:
    first = layers[0].grid
    for layer in layers[1:]:
        first.require_overlap(layer.grid, layer.name)

    def pixel_area(grid: Grid) -> float:
        if grid.crs and first.crs and grid.crs != first.crs:
            from rasterio.warp import calculate_default_transform

            return abs(
                calculate_default_transform(grid.crs, first.crs, grid.cols, grid.rows, *grid.bounds)[0].determinant
            )
        return abs(grid.transform.determinant) if grid.is_placed else np.inf

    return min((layer.grid for layer in layers), key=pixel_area)


def _likely_fill(values: Any, valid: Any) -> float | None:
    """A well-known fill value far from the data, or black or white along much of the border of a real picture."""
    step = max(1, int(valid.size**0.5) // 256)
    sample = values[0, ::step, ::step][valid[::step, ::step]]
    levels = np.unique(sample).astype(float)
    if len(levels) < 8:
        return None
    for value, beside, far_end in (levels[0], levels[1], levels[-2]), (levels[-1], levels[-2], levels[1]):
        if abs(value) > 1e30 or (value in _FILL_VALUES and abs(value - beside) > abs(beside - far_end) / 2):
            return float(value)
    sides = (0, slice(None)), (-1, slice(None)), (slice(None), 0), (slice(None), -1)
    border = np.concatenate([values[:, y, x][:, valid[y, x]] for y, x in sides], axis=1)
    for value in {0.0, 255.0} & {levels[0], levels[-1]}:
        if (border == value).all(axis=0).sum() > 0.4 * sum(valid.shape):  # a fifth of the border
            return float(value)
    return None
