"""Bands of several layers, each with its own mask, read together on one grid."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.backend.cpu import on_host
from gpuseg.io import lazy, resampling
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import Band, Layer
from gpuseg.io.nodata import Block, Ends, Flags, NodataRule, either

Key = TypeVar("Key", bound=Hashable)


class LayerBand(NamedTuple):
    """One band of a layer."""

    layer: Layer
    position: int  # from 0

    @property
    def band(self) -> Band:
        return self.layer.bands[self.position]


class MaskBand(NamedTuple):
    """One band of a raster that says which pixels are valid."""

    source: LayerBand
    valid_values: tuple[float, ...] | None  # None for any value but 0

    def read(self, grid: Grid, window: Window) -> Flags:
        """Return host flags on the valid pixels of a window. Ground that the mask does not cover is not valid."""
        rule = NodataRule()
        layer, position = self.source
        if set(self.valid_values or ()) & set(layer.declared_nodata(position)):
            rule = NodataRule(values=())  # 0 often stands both for "clear" and in the nodata tag
        block = resampling.read_onto(layer, [position], grid, window, rule)
        values = on_host(block.values)[0]
        valid = values != 0 if self.valid_values is None else np.isin(values, self.valid_values)
        return valid if block.missing[0] is None else valid & ~on_host(block.missing[0])


def bands_of(layers: Sequence[Layer]) -> list[LayerBand]:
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
        return Stack([self.bands[place] for place in places], [self.masks[place] for place in places])

    def _lazy_reads(self, grid: Grid, window: Window) -> Iterator[lazy.Request]:
        wanted = [*self.bands, *(mask.source for mask in self.masks if mask is not None)]
        for layer, places in places_by_layer(wanted).items():
            if layer.lazy is not None and grid.aligns_with(layer.grid):
                yield lazy.Request(layer.lazy, [wanted[place].position for place in places], window)

    def read(self, grid: Grid, window: Window, rule: NodataRule, dtype: np.dtype[np.generic]) -> Block:
        """Read a window of a grid. The values of a single layer of this type stay on their device, uncopied."""
        lazy.compute_together(list(self._lazy_reads(grid, window)))
        count = len(self.bands)
        layers = places_by_layer(self.bands)
        is_direct = len(layers) == 1 and self.bands[0].layer.dtype == dtype
        values = np.empty((0 if is_direct else count, window.rows, window.cols), dtype)
        missing: list[Flags | None] = [None] * count
        ends: list[Ends] = [None] * count
        for layer, places in layers.items():
            block = resampling.read_onto(layer, [self.bands[place].position for place in places], grid, window, rule)
            if is_direct:
                values = block.values
            else:
                values[places] = on_host(block.values)
            for place, flags, own_ends in zip(places, block.missing, block.ends):
                missing[place] = flags if is_direct else on_host(flags)
                ends[place] = own_ends
        hidden = {mask: ~mask.read(grid, window) for mask in set(self.masks) if mask is not None}
        if hidden:
            values = on_host(values)
            missing = [either(on_host(flags), mask and hidden[mask]) for flags, mask in zip(missing, self.masks)]
        return Block(values, missing, ends)
