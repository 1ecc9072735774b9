"""Pixels that have been read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.backend.cpu import on_host
from gpuseg.backend.kernels import Array
from gpuseg.io import losses
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import COLOURS, Band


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
    holes: Any = None  # (bands, rows, cols) host flags on values that are only estimates, if a valid pixel has any

    @property
    def observed(self) -> Array:
        """The values, with NaN for any estimates."""
        return self.values if self.holes is None else with_nan(self.values, self.holes)

    def observed_at(self, rows: slice, cols: slice) -> tuple[Array, Array]:
        """Return a copy of the `observed` values on a lattice, and of its valid flags."""
        values = on_host(self.values[:, rows, cols])
        values = values.copy() if self.holes is None else with_nan(values, self.holes[:, rows, cols])
        return values, on_host(self.valid[rows, cols]).copy()

    @property
    def rgb(self) -> tuple[int, ...]:
        return _rgb(self.bands)

    def part(self, window: Window) -> "Raster":
        rows, cols = window.slices
        values, holes = (planes if planes is None else planes[:, rows, cols] for planes in (self.values, self.holes))
        return replace(self, values=values, valid=self.valid[rows, cols], grid=self.grid.part(window), holes=holes)


def with_nan(values: Array, missing: Any) -> Any:
    """Host floats. `missing` has flags or None for each band."""
    floats = on_host(values).astype(np.result_type(values.dtype, np.float32))
    for plane, gap in zip(floats, missing):
        if gap is not None:
            plane[on_host(gap)] = np.nan
    return floats


def _rgb(bands: Sequence[Band]) -> tuple[int, ...]:
    """The red, green and blue bands, if tags or names give all three."""
    for said in [band.colour for band in bands], [band.name.lower() for band in bands]:
        if all(colour in said for colour in COLOURS):
            return tuple(said.index(colour) for colour in COLOURS)
    return ()
