"""Bands of several layers, each with its own mask, read together on one grid."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import lazy, resampling
from gpuseg.io.rasters.layers import Band, Layer
from gpuseg.io.rasters.nodata import Block, Ends, Flags, NodataRule, either

Key = TypeVar("Key", bound=Hashable)


class LayerBand(NamedTuple):
    """One band of a layer."""

    layer: Layer
    position: int  # from 0

    @property
    def band(self) -> Band:
        """What is known of the band."""
        return self.layer.bands[self.position]


class MaskRule(NamedTuple):
    """Which values of a mask are valid: these, or those with none of these bits, or else any but 0."""

    values: tuple[float, ...] | None = None
    bits: tuple[int, ...] | None = None

    @property
    def is_given(self) -> bool:
        """Whether the mask is a layer of classes or of flags, and not an area of interest."""
        return self.values is not None or self.bits is not None

    def valid(self, values: HostArray) -> Flags:
        """Flag the valid values."""
        if self.bits is None:
            return np.not_equal(values, 0) if self.values is None else np.isin(values, self.values)
        with np.errstate(invalid="ignore"):  # of NaN, which is missing in any case
            whole = values.astype(np.int64) if values.dtype.kind == "f" else values
        flags = np.array(sum({1 << int(bit) for bit in self.bits}), np.uint64).astype(whole.dtype)
        return np.asarray(whole & flags == 0)


class MaskBand(NamedTuple):
    """One band of a raster that says which pixels are valid."""

    source: LayerBand
    rule: MaskRule

    def read(self, grid: Grid, window: Window) -> Flags:
        """Return host flags on the valid pixels of a window. Ground that the mask does not cover is not valid."""
        nodata = NodataRule()
        layer, position = self.source
        known_valid = (0,) if self.rule.bits else self.rule.values or ()
        if set(known_valid) & set(layer.declared_nodata(position)):
            nodata = NodataRule(values=())  # 0 often stands both for "clear" and in the nodata tag
        block = resampling.read_onto(layer, [position], grid, window, nodata)
        valid = self.rule.valid(to_numpy(block.values)[0])
        return valid if block.missing[0] is None else valid & ~to_numpy(block.missing[0])


def bands_of(layers: Sequence[Layer]) -> list[LayerBand]:
    """Return all bands of some layers, in order."""
    return [LayerBand(layer, position) for layer in layers for position in range(len(layer.bands))]


def data_bands(layers: Sequence[Layer]) -> list[LayerBand]:
    """Return the bands of some layers, without their alpha bands."""
    return [source for source in bands_of(layers) if source.band.colour != "alpha"]


def grouped(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """Return the places at which each key stands."""
    places: dict[Key, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places


def places_by_layer(bands: Sequence[LayerBand]) -> dict[Layer, list[int]]:
    """Return where each layer's bands stand in a list."""
    return grouped(source.layer for source in bands)


@dataclass(frozen=True)
class Stack:
    """Some bands, and for each the mask that hides pixels of it, if it has one."""

    bands: Sequence[LayerBand]
    masks: Sequence[MaskBand | None]

    def only(self, places: Sequence[int]) -> "Stack":
        """Return the bands at these places, with their masks."""
        return Stack([self.bands[place] for place in places], [self.masks[place] for place in places])

    def _lazy_reads(self, grid: Grid, window: Window) -> Iterator[lazy.LazyRead]:
        """Yield what a read of this window will ask of the layers that Dask computes."""
        wanted = [*self.bands, *(mask.source for mask in self.masks if mask is not None)]
        for layer, places in places_by_layer(wanted).items():
            if layer.lazy is not None and grid.aligns_with(layer.grid):
                yield lazy.LazyRead(layer.lazy, [wanted[place].position for place in places], window)

    def read(self, grid: Grid, window: Window, rule: NodataRule, dtype: np.dtype[np.generic]) -> Block:
        """Read a window of a grid. The values of a single layer of this type stay on their device, uncopied."""
        lazy.compute_together(list(self._lazy_reads(grid, window)))
        count = len(self.bands)
        layers = places_by_layer(self.bands)
        is_direct = len(layers) == 1 and self.bands[0].layer.dtype == dtype
        values: DeviceArray = np.empty((0 if is_direct else count, window.rows, window.cols), dtype)
        missing: list[DeviceArray | None] = [None] * count
        ends: list[Ends] = [None] * count
        for layer, places in layers.items():
            block = resampling.read_onto(layer, [self.bands[place].position for place in places], grid, window, rule)
            if is_direct:
                values = block.values
            else:
                values[places] = to_numpy(block.values)
            for place, flags, own_ends in zip(places, block.missing, block.ends):
                missing[place] = flags if is_direct else to_numpy(flags)
                ends[place] = own_ends
        hidden = {mask: ~mask.read(grid, window) for mask in set(self.masks) if mask is not None}
        if hidden:
            values = to_numpy(values)
            masked = [None if mask is None else hidden[mask] for mask in self.masks]
            missing = [either(to_numpy(flags), more) for flags, more in zip(missing, masked)]
        return Block(values, missing, ends)
