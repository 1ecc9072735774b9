"""An image as the user gave it: its header at once, its pixels by windows."""

import copy
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.cpu import is_device_array, on_host
from gpuseg.backend.kernels import Array
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import cubes, filling, limits, losses, mosaic
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import COLOURS, ArrayLayer, Band, FileLayer, Layer, is_file
from gpuseg.io.masks import Mask, nearest_in, read_onto
from gpuseg.io.nodata import either, extremes, float_ends, missing_in
from gpuseg.io.paths import files_behind
from gpuseg.io.raster import Raster, with_nan
from gpuseg.io.reading import Reading

_LAYER_NAME = re.compile(r"(?<![a-z])(n?d[est]m|chm|height|elevation|slope|m?nd[a-z]{1,2}i|evi2?|m?savi|nbr)(?![a-z])")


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


class _Read(NamedTuple):
    values: Array
    missing: list[Array | None]  # for each band, if it is anywhere
    ends: dict[int, Any]  # each band's `float_ends`

    def observed(self) -> Any:
        return with_nan(self.values, self.missing)


class Source:
    """One or more files or arrays, stacked as bands on the grid of the finest. The options are those of `Reading`."""

    def __init__(self, image: Any, **options: Any) -> None:
        reading = Reading.of(options)
        self._nodata, self._keeps_gaps, bands = reading.nodata, reading.nodata_when == "all", reading.bands
        self.layers: list[Layer] = (
            [mosaic.joined(image, self._nodata)] if reading.mosaic else _layers(image, reading.channel_axis)
        )
        self.is_mosaic, self.has_several = reading.mosaic, reading.mosaic or len(self.layers) > 1
        for layer in self.layers:
            layer.grid = reading.placed(layer.grid)
        reading.require_used([layer.grid for layer in self.layers])
        self._full = _finest(self.layers)
        self._area = self._full.select(reading.window, reading.bounds)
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
        self.bands = tuple(
            self._describe(n, *found[n - 1], name) for n, name in zip(bands, reading.names_for(len(bands)))
        )
        self._mask = None if reading.mask is None else Mask(reading.mask, self._full, reading.mask_values)
        self._date_mask, self._dates = None, self._dates_of(found)
        if self._dates:
            self._mask, self._date_mask = None, self._mask
        self.is_narrowed = self._mask is not None or self._area != self._full.whole  # by the user, so with no warning
        self.files = files_behind(None if reading.mosaic else image, self.layers, reading.mask)
        self.fills = self._keeps_gaps  # whether gaps get estimates, which only segmenting and texture need
        self._uncovered = self._warn_of_extents() if len(self.layers) > 1 else 0.0

    def _dates_of(self, found: Sequence[tuple[Layer, int]]) -> list[int]:
        """Under a mask with several dates, that of each band in use: by a cube's time, or else in equal shares."""
        count, dates = self._mask.dates if self._mask else 1, [layer.bands[k].date for layer, k in found]
        if count == 1:
            return []
        if None in dates and len(found) % count == 0:
            return [(n - 1) * count // len(found) for n in self._numbers]
        if set(dates) != set(range(count)):
            raise InputError(
                f"the mask has {count} bands, which the image's {len(found)} do not fall into as dates; "
                "give a mask of one band, or of one for each date"
            )
        return [dates[n - 1] or 0 for n in self._numbers]

    def _describe(self, number: int, layer: Layer, index: int, given: str) -> Band:
        band = layer.bands[index]
        stem = Path(layer.name).stem if len(self.layers) > 1 and len(layer.bands) == 1 and self.has_files else ""
        stated = given or band.name or (band.colour if band.colour in COLOURS else "")
        name, band = stated or stem or f"b{number}", replace(band, is_named=bool(given or band.name))
        band = replace(band, colour="") if given and band.colour in COLOURS else band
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
        if self._keeps_gaps:
            return 0.0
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

    def _where_missing(self, block: Array, places: Sequence[int], ends: Sequence[Any]) -> list[Array | None]:
        """For the bands of one layer."""
        if self._nodata is None:
            return missing_in(block, [self.bands[k].nodata for k in places], ends)
        each = (missing_in(block, [value] * len(places), ends) for value in self._nodata)
        return [either(*gaps) for gaps in zip(*each)]

    def _places(self) -> dict[Layer, list[int]]:
        """Where each layer's bands are among those in use."""
        places: dict[Layer, list[int]] = {}
        for k, (layer, _) in enumerate(self._chosen):
            places.setdefault(layer, []).append(k)
        return places

    def _read_bands(self, window: Window) -> _Read:
        window = window.moved(self._area.col, self._area.row)
        missing: list[Array | None] = [None] * len(self.bands)
        ends: dict[int, Any] = {}
        values = None if len(self.layers) == 1 else np.empty((len(self.bands), window.rows, window.cols), self.dtype)
        for layer, places in self._places().items():
            block, hidden = read_onto(layer, [self._chosen[k][1] for k in places], self._full, window, self._nodata)
            block = block if values is None else on_host(block)
            ends.update(zip(places, own_ends := float_ends(block)))
            for n, (k, gap) in enumerate(zip(places, self._where_missing(block, places, own_ends))):
                missing[k] = either(gap, None if hidden is None else hidden[n % len(hidden)])
            if values is None:
                values = block
            else:
                values[places] = block
        if self._date_mask is not None:
            hidden = {date: ~self._date_mask.read(window, date) for date in set(self._dates)}
            values, missing = (
                on_host(values),
                [either(on_host(gap), hidden[d]) for gap, d in zip(missing, self._dates)],
            )
        return _Read(values, missing, ends)

    @cached_property
    def _habits(self) -> filling.Habits:
        """From 5 x 5 patches, the same for every window."""
        side = min(96, math.isqrt((1 << 23) // (25 * len(self.bands))))
        rows, cols = (
            np.unique(np.linspace(0, max(size - side, 0), 5).astype(int)).tolist() for size in self.grid.shape
        )
        windows = [self.grid.clip(col, row, col + side, row + side) for row in rows for col in cols]
        return filling.habits_of([self._read_bands(window).observed() for window in windows])

    def _filled(self, window: Window, read: _Read, values: Any, holes: Any) -> Any:
        wide = self.grid.around(window, filling.MARGIN)
        observed = (read if wide == window else self._read_bands(wide)).observed()
        estimates = filling.filled(observed, self._habits)[(..., *window.within(wide).slices)]
        if values.dtype.kind != "f":
            estimates = np.rint(estimates).clip(np.iinfo(values.dtype).min, 0.999999 * np.iinfo(values.dtype).max + 0.5)
        return np.where(holes, estimates.astype(values.dtype), values)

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
        values, missing, ends = read = self._read_bands(area)
        empty = {k for k, gap in enumerate(missing) if gap is not None and bool(gap.all())}
        if first:
            self.set_dead(empty)
        if self.dead:
            values = values.copy()
            for k in self.dead:
                values[k] = 0
        live, gaps = [k for k in range(len(missing)) if k not in self.dead], None
        values = on_host(values) if self._keeps_gaps else values
        inside = _beside(values, self._mask.read(area.moved(self._area.col, self._area.row)) if self._mask else None)
        hidden, holes = either(*(missing[k] for k in live)), None
        if self._keeps_gaps and hidden is not None:
            holes = np.zeros(values.shape, bool)
            for k in live:
                holes[k] = False if missing[k] is None else on_host(missing[k])
            hidden, missing = holes[live].all(axis=0), [None] * len(missing)
            holes &= inside & ~hidden
            holes = holes if holes.any() else None
        valid = inside if hidden is None else inside & ~hidden
        if holes is not None:
            values = self._filled(area, read, values, holes) if self.fills else np.where(holes, 0, values)
        if not is_device_array(values):
            gaps = losses.count_gaps(missing, live, valid if self._keeps_gaps else inside, valid)
        raster = Raster(values, valid, self.grid.part(area), self.bands, self.dead, frozenset(empty), gaps, holes=holes)
        if first and gaps is not None and gaps.wanted:
            step, where = glance_step(raster.grid), True if hidden is None and not self._mask else valid
            known = ends if where is True and holes is None and not self.dead else {}
            found = [known.get(k) or extremes(plane, where) for k, plane in enumerate(values)]
            self.warn_of_losses(gaps, values[:, ::step, ::step], valid[::step, ::step], np.array(found, float).T)
        return raster

    def read_onto(self, grid: Grid, window: Window | None = None) -> Raster:
        """Another grid's pixels, or a window of them, by nearest neighbour. What the image misses is not valid."""
        area, name = window or grid.whole, self.layers[0].name
        if grid.aligns_with(self.grid):
            return replace(self.read(window), grid=(grid if grid.is_placed else self.grid).part(area))
        grid.require_overlap(self.grid, name)
        part, index = nearest_in(grid, area, self.grid, (1 + self.dtype.itemsize) * len(self.bands), name)
        if part.rows == 0 and window is None:
            raise InputError(f"{name} holds no pixel of the objects; check that both show one place")
        raster = self.read(part if part.rows else Window(0, 0, 1, 1), first=window is None)

        def nearest(planes: Any) -> Any:
            return planes if planes is None else on_host(planes).reshape(*planes.shape[:-2], -1)[..., index]

        values, valid = nearest(raster.values), nearest(raster.valid) & (index >= 0)
        return Raster(values, valid, grid.part(area), self.bands, self.dead, holes=nearest(raster.holes))

    def within(self, window: Window) -> "Source":
        """Only this part of it."""
        part = copy.copy(self)
        part._area, part.grid = window.moved(self._area.col, self._area.row), self.grid.part(window)
        return part

    def area_on(self, grid: Grid, window: Window) -> Any:
        """Host flags on the pixels of a grid's window that the mask, the window or the bounds leave in."""
        if not self.is_narrowed:
            return np.ones((window.rows, window.cols), bool)
        part, index = (window, None) if grid.aligns_with(self.grid) else grid.nearest_in(self.grid, window)
        if part.rows == 0:
            return np.zeros((window.rows, window.cols), bool)
        area = part.moved(self._area.col, self._area.row)
        inside = on_host(self._mask.read(area)) if self._mask else np.ones((area.rows, area.cols), bool)
        return inside if index is None else inside.reshape(-1)[index] & (index >= 0)

    def warn_of_losses(self, gaps: losses.Gaps, values: Any, valid: Any, ends: Any) -> None:
        """`values` and `valid` are a lattice of the scene, and `ends` each band's least and greatest value."""
        losses.warn_of_gaps(gaps, self._numbers, self._uncovered)
        pictures = [places for layer, places in self._places().items() if layer.is_picture]
        pictures = [live for places in pictures if (live := [k for k in places if k not in self.dead])]
        fills = losses.likely_fills(values, valid, ends, pictures)
        declared = self._nodata or [band.nodata for band in self.bands if band.nodata is not None]
        losses.warn_of_fills(
            {value: self._chosen[k][0].name for value, k in fills.items()}, [v for v in declared if np.isfinite(v)]
        )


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
