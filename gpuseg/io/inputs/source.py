"""An image as the user gave it: its header at once, its pixels by windows."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray, is_on_gpu, to_numpy
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import limits
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.masks import Masks
from gpuseg.io.paths import files_behind
from gpuseg.io.rasters import filling, losses, naming, resampling, scene_layers
from gpuseg.io.rasters.decoded import DecodedChunks
from gpuseg.io.rasters.files import FileLayer
from gpuseg.io.rasters.layers import COLOURS, Band
from gpuseg.io.rasters.lazy import ChunkCache
from gpuseg.io.rasters.nodata import Block, Ends, NodataRule, either, extremes
from gpuseg.io.rasters.raster import Raster, with_nan
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.rasters.stack import LayerBand, Stack, bands_of, places_by_layer
from gpuseg.io.rasters.warping import WarpedLayer

_FILL_LATTICE = 256  # points along a side, on which undeclared fill is sought
# The statistics for filling gaps come from 5 x 5 patches. They are smaller if they would hold too many values.
_PATCHES = 5
_PATCH_SIDE = 96
_PATCH_VALUES = 1 << 23


def fill_lattice_step(grid: Grid) -> int:
    """Return the step of the lattice on which undeclared fill is sought."""
    return max(1, int((grid.rows * grid.cols) ** 0.5) // _FILL_LATTICE)


def _band_numbers(asked: Sequence[int] | None, all_bands: Sequence[LayerBand]) -> list[int]:
    """Return the numbers of the bands to use, from 1."""
    if asked is None:
        asked = [number for number, source in enumerate(all_bands, 1) if source.band.colour != "alpha"]
    numbers = list(np.atleast_1d(asked).tolist())
    if not numbers or not all(isinstance(n, int) and 1 <= n <= len(all_bands) for n in numbers):
        raise OptionError(
            f"bands is {numbers}, but the image has {len(all_bands)}; give numbers from 1 to {len(all_bands)}"
        )
    limits.require_bands(len(numbers), "the stack of inputs")
    return numbers


class Source:
    """One or more files or arrays, stacked as bands on the grid of the finest. The options are those of `Reading`.

    A raster with a colour table gives its colours, or with `as_stored` its classes.
    """

    def __init__(self, image: object, as_stored: bool = False, /, **options: object) -> None:
        reading = Reading.of(options)
        self._keeps_gaps = reading.nodata_when == "all"
        self.layers = scene_layers.open_layers(image, reading, as_stored)
        self._rule = NodataRule(reading.nodata, self._keeps_gaps, is_one_file=len(self.layers) == 1)
        self.is_mosaic = reading.mosaic
        self.has_several = reading.mosaic or len(self.layers) > 1
        if self._keeps_gaps or reading.mosaic:
            self._full_grid = scene_layers.union_grid(self.layers, may_lie_apart=reading.mosaic)
        else:
            self._full_grid = scene_layers.finest_grid(self.layers)
        self._area = self._full_grid.select(reading.window, reading.bounds)
        self.grid = self._full_grid.part(self._area)
        limits.require_sides(self.grid)
        self.dtype = np.result_type(*(layer.dtype for layer in self.layers))
        self.dead: tuple[int, ...] = ()
        self.has_files = reading.mosaic or any(isinstance(layer, FileLayer | WarpedLayer) for layer in self.layers)
        self.gpu = next((layer.gpu for layer in self.layers if layer.gpu is not None), None)  # that holds pixels

        all_bands = bands_of(self.layers)
        self._numbers = _band_numbers(reading.bands, all_bands)
        used = [number - 1 for number in self._numbers]
        names = reading.names_for(len(used))
        self._masks = Masks(reading, self._full_grid)
        self._stack = Stack([all_bands[place] for place in used], self._masks.assign(self.layers, used))
        # Whether the user chose a part of the scene, so that what it leaves out needs no warning.
        self.is_narrowed = self._masks.cuts_the_scene or self._area != self._full_grid.whole
        self.files = files_behind(None if reading.mosaic else image, self.layers, reading.mask)
        self.fills = self._keeps_gaps  # whether gaps get estimates, which only segmenting and texture need
        self._uncovered = self._warn_of_extents() if len(self.layers) > 1 else 0.0

        self._decoded: DecodedChunks | None = None
        self._share_lazy_chunks()
        for layer in places_by_layer(self._stack.bands):
            area = self._area if self._full_grid.aligns_with(layer.grid) else layer.grid.whole
            layer.settle_units(area, has_given_offset=reading.value_offset is not None)
        described = [self._describe(place + 1, all_bands[place], name) for place, name in zip(used, names)]
        self.bands = reading.in_given_units(described)

    def _share_lazy_chunks(self) -> None:
        """Give all lazy cubes one cache, and limit them to the area in use."""
        chunks = ChunkCache()
        for layer in *self.layers, *self._masks.layers:
            if layer.lazy is not None:
                layer.lazy.cache = chunks
                if self._full_grid.aligns_with(layer.grid):
                    layer.lazy.restrict(self._area)

    def keep_chunks_in(self, folder: Path) -> None:
        """Say where decoded and computed chunks may be kept, for a run that reads each pixel several times."""
        if self._decoded is None:
            self._decoded = DecodedChunks(folder)
        for layer in *self.layers, *self._masks.layers:
            layer.keep_decoded_in(self._decoded)
            if layer.lazy is not None:
                layer.lazy.cache.parent = folder

    def _describe(self, number: int, source: LayerBand, given: str) -> Band:
        """Return a band with its final name, and with whether it is a layer.

        `given` is the user's name for it.
        """
        layer = source.layer
        band = source.band
        default = layer.default_name(source.position) if self.has_several else ""
        stated = given or band.name or (band.colour if band.colour in COLOURS else "")
        name = stated or default or f"b{number}"
        band = replace(band, is_named=bool(given or band.name))
        band = replace(band, colour="") if given and band.colour in COLOURS else band
        fullest = max(self.layers, key=lambda other: len(other.bands))
        is_added = len(layer.bands) == 1 and len(fullest.bands) > 1 and layer.dtype != fullest.dtype
        return replace(band, name=name, is_layer=is_added or naming.is_height_or_index(name))

    @property
    def named_layers(self) -> list[int]:
        """The bands whose names or files show that they are layers."""
        return [k for k, band in enumerate(self.bands) if band.is_layer]

    def stored_pixels_in(self, grid: Grid) -> list[float]:
        """Return for each band how many of its stored pixels make one pixel of a grid."""
        stored = [layer.stored_grid(position) for layer, position in self._stack.bands]
        stored = [self.grid if own.aligns_with(self._full_grid) else own for own in stored]  # which may have no place
        return [1.0 if own.aligns_with(grid) else 1 / own.pixel_area_in(grid) for own in stored]

    @property
    def placement(self) -> tuple[Grid, Window]:
        """The image's own grid, on which arrays that go with it lie, and the part of it that is in use."""
        return self._full_grid, self._area

    def _warn_of_extents(self) -> float:
        """Warn if the layers' extents differ, and return the share of the grid that they do not all cover."""
        used = list(places_by_layer(self._stack.bands))
        if self._keeps_gaps or self.is_mosaic:
            return 0.0
        shares = {layer: self.grid.share_covered_by(layer.grid) for layer in used}
        notes = [
            f"{layer.name} covers only {share:.1%} of the scene"
            for layer, share in shares.items()
            if share < 1 - losses.NOTEWORTHY
        ]
        # A coarser layer after the first, such as a country's elevation model, is expected to reach further.
        is_whole = self._area == self._full_grid.whole
        for layer in used:
            if is_whole and (layer is used[0] or layer.grid.pixel_area_in(self.grid) < scene_layers.COARSER):
                beyond = 1 - layer.grid.share_covered_by(self.grid)
                if beyond > losses.NOTEWORTHY:
                    notes.append(f"{beyond:.1%} of {layer.name} lies outside it")
        if notes:
            warnings.warn(
                "the inputs are stacked as bands, so ground that they do not all cover is left out: "
                f"{', '.join(notes[:4])}; {losses.MOSAIC}",
                GpusegWarning,
                stacklevel=2,
            )
        return sum(1 - self.grid.share_covered_by(layer.grid, rim=-1) for layer in used)

    def _read_bands(self, window: Window) -> Block:
        """Read the bands in use in a window, before any mask of the whole scene."""
        return self._stack.read(self._full_grid, window.moved(self._area.col, self._area.row), self._rule, self.dtype)

    @cached_property
    def _band_statistics(self) -> filling.BandStatistics:
        """The statistics by which gaps are filled, which are the same for every window."""
        side = min(_PATCH_SIDE, math.isqrt(_PATCH_VALUES // (_PATCHES**2 * len(self.bands))))
        rows, cols = (
            np.unique(np.linspace(0, max(size - side, 0), _PATCHES).astype(int)).tolist() for size in self.grid.shape
        )
        windows = [self.grid.clip(col, row, col + side, row + side) for row in rows for col in cols]
        return filling.band_statistics_of([_observed(self._read_bands(window)) for window in windows])

    def _filled(self, window: Window, read: Block, values: HostArray, holes: HostArray) -> HostArray:
        """Return a window's values with estimates in the `holes`. `read` is that window as it was read."""
        wide = self.grid.around(window, filling.MARGIN)
        observed = _observed(read if wide == window else self._read_bands(wide))
        estimates = filling.filled(observed, self._band_statistics)[(..., *window.within(wide).slices)]
        if values.dtype.kind != "f":
            estimates = np.rint(estimates).clip(np.iinfo(values.dtype).min, 0.999999 * np.iinfo(values.dtype).max + 0.5)
        return np.where(holes, estimates.astype(values.dtype), values)

    def set_dead(self, empty: set[int]) -> None:
        """Leave out bands that hold nothing, which would otherwise hide every pixel."""
        if empty and len(empty) < len(self.bands):
            self.dead = tuple(sorted(empty))
            numbers = ", ".join(str(k + 1) for k in self.dead)
            warnings.warn(f"leaving out bands that are wholly nodata: {numbers}", GpusegWarning, stacklevel=2)

    def _holes(self, block: Block, live: list[int], inside: HostArray) -> tuple[HostArray, HostArray | None]:
        """For a series, return the pixels that have some data, and the (bands, rows, cols) gaps in those, if any."""
        holes = np.zeros(block.values.shape, bool)
        for k in live:
            gap = block.missing[k]
            if gap is not None:
                holes[k] = to_numpy(gap)
        valid = inside & ~holes[live].all(axis=0)
        holes &= valid
        return valid, holes if holes.any() else None

    def _check_first_read(self, raster: Raster, ends: Sequence[Ends], is_all_valid: bool) -> None:
        """Warn of lost ground and undeclared fill. `ends` are the bands' extremes over all pixels, where known."""
        if raster.gaps is None or not raster.gaps.wanted:
            return
        valid = to_numpy(raster.valid)
        band_extremes = []
        for k, plane in enumerate(to_numpy(raster.values)):
            if is_all_valid:
                known = None if self.dead else ends[k]
                band_extremes.append(known or extremes(plane))
            else:
                band_extremes.append(extremes(plane, valid if raster.holes is None else valid & ~raster.holes[k]))
        lattice = np.s_[:: fill_lattice_step(raster.grid)]
        self.warn_of_losses(raster.gaps, *raster.observed_at(lattice, lattice), np.array(band_extremes, float).T)

    def read(self, window: Window | None = None, first: bool = False) -> Raster:
        """Read one window, or the whole. A `first` read, which the whole is, finds dead bands and likely mistakes."""
        first = first or window is None
        if first:
            progress.stage("reading")
        area = window or self.grid.whole
        block = self._read_bands(area)
        values = block.values
        missing = block.missing

        empty = {k for k, gap in enumerate(missing) if gap is not None and bool(gap.all())}
        if first:
            self.set_dead(empty)
        if self.dead:
            values = values.copy()
            for k in self.dead:
                values[k] = 0
        live = [k for k in range(len(missing)) if k not in self.dead]

        if self._keeps_gaps:
            values = to_numpy(values)
        inside = _mask_on_device_of(values, self._masks.read(area.moved(self._area.col, self._area.row)))
        lacks_a_band = either(*(missing[k] for k in live))
        valid = inside
        holes = None
        if lacks_a_band is not None and self._keeps_gaps:
            valid, holes = self._holes(block, live, to_numpy(inside))
            missing = [None] * len(missing)
        elif lacks_a_band is not None:
            valid = inside & ~lacks_a_band
        if holes is not None:
            observed = to_numpy(values)
            values = self._filled(area, block, observed, holes) if self.fills else np.where(holes, 0, observed)

        gaps = None
        if not is_on_gpu(values):
            wanted = to_numpy(valid if self._keeps_gaps else inside)
            gaps = losses.count_gaps([to_numpy(gap) for gap in missing], live, wanted, to_numpy(valid))
        raster = Raster(values, valid, self.grid.part(area), self.bands, self.dead, frozenset(empty), gaps, holes=holes)
        if first:
            self._check_first_read(raster, block.ends, lacks_a_band is None and not self._masks.cuts_the_scene)
        return raster

    def read_onto(self, grid: Grid, window: Window | None = None) -> Raster:
        """Resample onto another grid, or a window of it, by nearest neighbour.

        What the image misses is not valid.
        """
        area = window or grid.whole
        name = self.layers[0].name
        if grid.aligns_with(self.grid):
            return replace(self.read(window), grid=(grid if grid.is_placed else self.grid).part(area))
        grid.require_overlap(self.grid, name)
        nearest = resampling.lookup(grid, area, self.grid)
        resampling.require_room(nearest.part, (1 + self.dtype.itemsize) * len(self.bands), name)
        if nearest.part.rows == 0 and window is None:
            raise InputError(f"{name} holds no pixel of the objects; check that both show one place")
        raster = self.read(nearest.part if nearest.part.rows else Window(0, 0, 1, 1), first=window is None)
        holes = None if raster.holes is None else nearest.take(raster.holes)
        values = nearest.take(raster.values)
        valid = nearest.take_flags(raster.valid)
        return Raster(values, valid, grid.part(area), self.bands, self.dead, holes=holes)

    def within(self, window: Window) -> "Source":
        """Return a source of only this window."""
        part = copy.copy(self)
        part._area = window.moved(self._area.col, self._area.row)
        part.grid = self.grid.part(window)
        return part

    def area_on(self, grid: Grid, window: Window) -> HostArray:
        """Flag the pixels of another grid's window that the mask, the window or the bounds leave in."""
        if not self.is_narrowed:
            return np.ones((window.rows, window.cols), bool)
        nearest = None if grid.aligns_with(self.grid) else resampling.lookup(grid, window, self.grid)
        part = window if nearest is None else nearest.part
        if part.rows == 0:
            return np.zeros((window.rows, window.cols), bool)
        inside = self._masks.read(part.moved(self._area.col, self._area.row))
        flags = np.ones((part.rows, part.cols), bool) if inside is None else to_numpy(inside)
        return flags if nearest is None else nearest.take_flags(flags)

    def warn_of_losses(self, gaps: losses.Gaps, values: HostArray, valid: HostArray, ends: HostArray) -> None:
        """Warn of ground that is lost to gaps, and of undeclared fill.

        `values` and `valid` are a lattice of the scene, with NaN in gaps. `ends` are each band's extremes.
        """
        losses.warn_of_gaps(gaps, self._numbers, self._uncovered)
        sources = self._stack.bands
        pictures = [places for layer, places in places_by_layer(sources).items() if layer.is_picture]
        pictures = [live for places in pictures if (live := [k for k in places if k not in self.dead])]
        fills = losses.likely_fills(values, valid, ends, pictures)
        if fills:
            declared = self._rule.values or [value for layer, k in sources for value in layer.declared_nodata(k)]
            where = {value: sources[k].layer.name for value, k in fills.items()}
            losses.warn_of_fills(where, [value for value in declared if np.isfinite(value)])


def _observed(block: Block) -> HostArray:
    """Return a block's values as floats, with NaN in the gaps."""
    return with_nan(block.values, block.missing)


def _mask_on_device_of(values: DeviceArray, valid: DeviceArray | None) -> DeviceArray:
    """Return the mask, or an all-true one, on the device that holds the values."""
    if not is_on_gpu(values):
        return np.ones(values.shape[1:], bool) if valid is None else to_numpy(valid)
    import cupy

    with cast(cupy.ndarray, values).device:
        on_gpu: DeviceArray = cupy.ones(values.shape[1:], bool) if valid is None else cupy.asarray(valid)
    return on_gpu
