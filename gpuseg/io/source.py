"""An image as the user gave it: its header at once, its pixels by windows."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral, Real
from operator import and_, or_
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.cpu import is_device_array, on_host
from gpuseg.backend.kernels import Array
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import cubes, limits, losses
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import COLOURS, ArrayLayer, Band, FileLayer, Layer, is_file
from gpuseg.io.masks import Mask, nearest_in, read_onto
from gpuseg.io.paths import files_behind

_LAYER_NAME = re.compile(r"(?<![a-z])(n?d[est]m|chm|height|elevation|slope|m?nd[a-z]{1,2}i|evi2?|m?savi|nbr)(?![a-z])")


@dataclass(frozen=True)
class Raster:
    """Pixels in their stored units, on the host or on the GPU that they came from."""

    values: Array  # (bands, rows, cols)
    valid: Array  # (rows, cols) bool
    grid: Grid
    bands: tuple[Band, ...]
    dead: tuple[int, ...] = ()  # bands with no data at all; their values are 0
    empty: frozenset[int] = frozenset()  # bands with no data in this window
    gaps: losses.Gaps | None = None
    checksum: int | None = None  # of values that may be the user's own array, which can change under a result

    @property
    def rgb(self) -> tuple[int, ...]:
        return _rgb(self.bands)

    def part(self, window: Window) -> "Raster":
        rows, cols = window.slices
        return replace(
            self, values=self.values[:, rows, cols], valid=self.valid[rows, cols], grid=self.grid.part(window)
        )


def _rgb(bands: Sequence[Band]) -> tuple[int, ...]:
    """The red, green and blue bands, if tags or names give all three."""
    for said in [band.colour for band in bands], [band.name.lower() for band in bands]:
        if all(colour in said for colour in COLOURS):
            return tuple(said.index(colour) for colour in COLOURS)
    return ()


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


def glance_step(grid: Grid) -> int:
    """The spacing of the lattice on which fill is sought."""
    return max(1, int((grid.rows * grid.cols) ** 0.5) // 256)


def _layers(image: Any, channel_axis: int | None) -> list[Layer]:
    """A list of plain arrays or numbers is one array. In a list of anything richer, each keeps its place and mask."""

    def is_rich(part: Any) -> bool:
        return is_file(part) or cubes.is_cube(part) or is_device_array(part) or isinstance(part, np.ma.MaskedArray)

    layers: list[Layer] = []
    is_list = isinstance(image, list | tuple) and any(is_rich(part) and getattr(part, "ndim", 2) > 1 for part in image)
    for part in image if is_list else [image]:
        if cubes.is_cube(part):
            layers += cubes.layers_of(part, channel_axis)
        else:
            layers.append(FileLayer(part) if is_file(part) else ArrayLayer(part, channel_axis))
    return layers


def _nodata_values(nodata: Any) -> tuple[float, ...] | None:
    values = tuple(nodata) if isinstance(nodata, list | tuple) else (nodata,)
    if nodata is not None and not (values and all(isinstance(value, Real) for value in values)):
        raise OptionError(f"nodata is {nodata!r}; give one number, or a list of them")
    return None if nodata is None else values


class Source:
    """One or more files or arrays, stacked as bands on the grid of the finest."""

    def __init__(
        self,
        image: Any,
        *,
        bands: Sequence[int] | None = None,
        nodata: float | Sequence[float] | None = None,
        mask: Any = None,
        window: Sequence[int] | None = None,
        bounds: Sequence[float] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        self._nodata, self.layers = _nodata_values(nodata), _layers(image, channel_axis)
        self._full = _finest(self.layers)
        self._area = self._full.select(window, bounds)
        self.grid = self._full.part(self._area)
        limits.require_sides(self.grid)
        self.dtype = np.result_type(*(layer.dtype for layer in self.layers))
        self.dead: tuple[int, ...] = ()

        found = [(layer, k) for layer in self.layers for k in range(len(layer.bands))]
        if bands is None:
            bands = [n for n, (layer, k) in enumerate(found, 1) if layer.bands[k].colour != "alpha"]
        bands = list(np.atleast_1d(bands).tolist())
        if not bands or not all(isinstance(n, Integral) and 1 <= n <= len(found) for n in bands):
            raise OptionError(f"bands is {bands}, but the image has {len(found)}; give numbers from 1 to {len(found)}")
        limits.require_bands(len(bands), "the stack of inputs")
        self._numbers, self._chosen = bands, [found[n - 1] for n in bands]
        self.has_files = any(isinstance(layer, FileLayer) for layer in self.layers)
        self.card = next((layer.card for layer in self.layers if layer.card is not None), None)  # that holds pixels
        self.bands = tuple(self._describe(n, *found[n - 1]) for n in bands)
        self._mask = None if mask is None else Mask(mask, self._full)
        self.is_narrowed = mask is not None or self._area != self._full.whole  # by the user, so without a warning
        self.files = files_behind(image, self.layers, mask)
        self._uncovered = self._warn_of_extents() if len(self.layers) > 1 else 0.0

    def _describe(self, number: int, layer: Layer, index: int) -> Band:
        band = layer.bands[index]
        stem = Path(layer.name).stem if len(self.layers) > 1 and len(layer.bands) == 1 and self.has_files else ""
        name = band.name or (band.colour if band.colour in COLOURS else "") or stem or f"b{number}"
        nodata = band.nodata if self._nodata is None else self._nodata[0]
        fullest = max(self.layers, key=lambda other: len(other.bands))
        is_added = len(layer.bands) == 1 < len(fullest.bands) and layer.dtype != fullest.dtype
        return replace(band, name=name, nodata=nodata, is_layer=is_added or bool(_LAYER_NAME.search(name.lower())))

    @property
    def named_layers(self) -> list[int]:
        return [k for k, band in enumerate(self.bands) if band.is_layer]

    @property
    def placement(self) -> tuple[Grid, Window]:
        """The image's own grid, on which arrays that go with it lie, and the part of it that is in use."""
        return self._full, self._area

    def _warn_of_extents(self) -> float:
        """Objects are made only where all layers lie. Returns the share of the grid that they do not all cover."""
        used = list(dict.fromkeys(layer for layer, _ in self._chosen))
        shares = {layer: self.grid.share_covered_by(layer.grid) for layer in used}
        notes = [
            f"{layer.name} covers only {share:.1%} of the scene"
            for layer, share in shares.items()
            if share < 1 - losses.NOTEWORTHY
        ]
        # A coarser layer after the first, such as a country's elevation model, is expected to reach further.
        for layer in used if self._area == self._full.whole else ():
            if layer is used[0] or layer.grid.pixel_area_in(self.grid) < 1.1:
                if (beyond := 1 - layer.grid.share_covered_by(self.grid)) > losses.NOTEWORTHY:
                    notes.append(f"{beyond:.1%} of {layer.name} lies outside it")
        if notes:
            warnings.warn(
                "the inputs are stacked as bands, so ground that they do not all cover is left out: "
                f"{', '.join(notes[:4])}; {losses.MOSAIC}", GpusegWarning, stacklevel=2,
            )  # fmt: skip
        return sum(1 - self.grid.share_covered_by(layer.grid, rim=-1) for layer in used)

    def _where_missing(self, block: Array, places: Sequence[int]) -> list[Array | None]:
        """For the bands of one layer."""

        def at(values: Sequence[float | None]) -> list[Array | None]:
            gaps = [_missing(plane, value) for plane, value in zip(block, values)]
            if len(gaps) > 1 and block.dtype == np.uint8 and set(values) in ({0}, {255}):
                # In 8-bit imagery a lone 0 or 255 is shadow or glare, so all bands must agree.
                return [reduce(and_, gaps)] * len(gaps)  # type: ignore[type-var]
            return gaps

        if self._nodata is None:
            return at([self.bands[k].nodata for k in places])
        return [_either(*gaps) for gaps in zip(*(at([value] * len(places)) for value in self._nodata))]

    def _places(self) -> dict[Layer, list[int]]:
        """Where each layer's bands are among those in use."""
        places: dict[Layer, list[int]] = {}
        for k, (layer, _) in enumerate(self._chosen):
            places.setdefault(layer, []).append(k)
        return places

    def _read_bands(self, window: Window) -> tuple[Array, list[Array | None]]:
        """The values, and for each band where it is missing, if anywhere."""
        window = window.moved(self._area.col, self._area.row)
        missing: list[Array | None] = [None] * len(self.bands)
        values = None if len(self.layers) == 1 else np.empty((len(self.bands), window.rows, window.cols), self.dtype)
        for layer, places in self._places().items():
            block, hidden = read_onto(layer, [self._chosen[k][1] for k in places], self._full, window, self._nodata)
            block = block if values is None else on_host(block)
            for n, (k, gap) in enumerate(zip(places, self._where_missing(block, places))):
                missing[k] = _either(gap, None if hidden is None else hidden[n % len(hidden)])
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

    def read(self, window: Window | None = None, first: bool = False) -> Raster:
        """One window, or the whole. A `first` read, which the whole is, finds dead bands and likely mistakes."""
        if first := first or window is None:
            progress.stage("reading")
        area = window or self.grid.whole
        values, missing = self._read_bands(area)
        empty = {k for k, gap in enumerate(missing) if gap is not None and bool(gap.all())}
        if first:
            self.set_dead(empty)
        if self.dead:
            values = values.copy()
            for k in self.dead:
                values[k] = 0
        inside = _beside(values, self._mask.read(area.moved(self._area.col, self._area.row)) if self._mask else None)
        live = [k for k in range(len(missing)) if k not in self.dead]
        hidden = _either(*(missing[k] for k in live))
        valid = inside if hidden is None else inside & ~hidden
        gaps = None if is_device_array(values) else losses.count_gaps(missing, live, inside, valid)
        raster = Raster(values, valid, self.grid.part(area), self.bands, self.dead, frozenset(empty), gaps)
        if first and gaps is not None and gaps.wanted:
            step, where = glance_step(raster.grid), True if hidden is None and not self._mask else valid
            extremes = [_extremes(plane, where) for plane in values]
            self.warn_of_losses(gaps, values[:, ::step, ::step], valid[::step, ::step], np.array(extremes, float).T)
        return raster

    def read_onto(self, grid: Grid) -> Raster:
        """The whole image on another grid, by nearest neighbour. What it does not cover is not valid."""
        if grid.aligns_with(self.grid):
            return replace(self.read(), grid=grid if grid.is_placed else self.grid)
        grid.require_overlap(self.grid, self.layers[0].name)
        part, index = nearest_in(
            grid, grid.whole, self.grid, (1 + self.dtype.itemsize) * len(self.bands), self.layers[0].name
        )
        if part.rows == 0:
            raise InputError(f"{self.layers[0].name} holds no pixel of the objects; check that both show one place")
        raster = self.read(part, first=True)
        values, valid = on_host(raster.values).reshape(len(self.bands), -1), on_host(raster.valid).reshape(-1)
        return Raster(values[:, index], valid[index] & (index >= 0), grid, self.bands, self.dead)

    def area_on(self, grid: Grid) -> Any:
        """Host flags on the pixels of a grid that the mask, the window or the bounds leave in."""
        if not self.is_narrowed:
            return np.ones(grid.shape, bool)
        part, index = (self.grid.whole, None) if grid.aligns_with(self.grid) else grid.nearest_in(self.grid)
        if part.rows == 0:
            return np.zeros(grid.shape, bool)
        area = part.moved(self._area.col, self._area.row)
        inside = on_host(self._mask.read(area)) if self._mask else np.ones((area.rows, area.cols), bool)
        return inside if index is None else inside.reshape(-1)[index] & (index >= 0)

    def warn_of_losses(self, gaps: losses.Gaps, values: Any, valid: Any, extremes: Any) -> None:
        """`values` and `valid` are a lattice of the scene, and `extremes` each band's least and greatest value."""
        losses.warn_of_gaps(gaps, self._numbers, self._uncovered)
        pictures = [places for layer, places in self._places().items() if layer.is_picture]
        pictures = [live for places in pictures if (live := [k for k in places if k not in self.dead])]
        fills = losses.likely_fills(values, valid, extremes, pictures)
        declared = self._nodata or [band.nodata for band in self.bands if band.nodata is not None]
        losses.warn_of_fills(
            {value: self._chosen[k][0].name for value, k in fills.items()}, [v for v in declared if np.isfinite(v)]
        )


def _either(*flags: Array | None) -> Array | None:
    given = list({id(flag): flag for flag in flags if flag is not None}.values())
    return reduce(or_, given) if given else None


def _extremes(plane: Any, where: Any) -> tuple[float, float]:
    """Of the pixels where `where` holds. Looking only there is slow, so first see whether it matters."""
    ends = plane.argmin(), plane.argmax()
    if where is True or where.flat[list(ends)].all():
        return plane.flat[ends[0]], plane.flat[ends[1]]
    kept = plane[where]
    return (kept.min(), kept.max()) if len(kept) else (0, 0)


def _beside(values: Array, valid: Array | None) -> Array:
    """The mask, or an all-true one, on the device that holds the values."""
    if not is_device_array(values):
        return np.ones(values.shape[1:], bool) if valid is None else valid.get() if is_device_array(valid) else valid
    import cupy

    with values.device:
        return cupy.ones(values.shape[1:], bool) if valid is None else cupy.asarray(valid)


def _finest(layers: list[Layer]) -> Grid:
    first = next((layer.grid for layer in layers if layer.grid.is_placed), layers[0].grid)
    for layer in layers:
        first.require_overlap(layer.grid, layer.name, f", or, {losses.MOSAIC}")
    # Of equals, one with a CRS.
    return min((layer.grid for layer in layers), key=lambda grid: (grid.pixel_area_in(first), not grid.crs))
