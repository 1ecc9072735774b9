"""Pixels that have been read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import losses
from gpuseg.io.rasters.layers import COLOURS, Band


@dataclass(frozen=True)
class Raster:
    """Pixels in their stored units, on the host or on the GPU that they came from."""

    values: DeviceArray  # (bands, rows, cols)
    valid: DeviceArray  # (rows, cols) bool
    grid: Grid
    bands: tuple[Band, ...]
    dead: tuple[int, ...] = ()  # bands with no data at all; their values are 0
    empty: frozenset[int] = frozenset()  # bands with no data in this window
    gaps: losses.Gaps | None = None
    checksum: int | None = None  # of values that may be the user's own array, which can change under a result
    holes: HostArray | None = (
        None  # (bands, rows, cols) host flags on values that are only estimates, if a valid pixel has any
    )

    @property
    def observed(self) -> DeviceArray:
        """The values, with NaN for any estimates."""
        return self.values if self.holes is None else with_nan(self.values, self.holes)

    def observed_at(self, rows: slice, cols: slice) -> tuple[HostArray, HostArray]:
        """Return a copy of the `observed` values on a lattice, and of its valid flags."""
        values = to_numpy(self.values[:, rows, cols])
        values = values.copy() if self.holes is None else with_nan(values, self.holes[:, rows, cols])
        return values, to_numpy(self.valid[rows, cols]).copy()

    @property
    def rgb(self) -> tuple[int, ...]:
        """The red, green and blue bands, or none if they are not all known."""
        return _rgb(self.bands)

    def part(self, window: Window) -> "Raster":
        """Return a window of the pixels, without copying them."""
        rows, cols = window.slices
        values = self.values[:, rows, cols]
        holes = None if self.holes is None else self.holes[:, rows, cols]
        return replace(self, values=values, valid=self.valid[rows, cols], grid=self.grid.part(window), holes=holes)


def with_nan(values: DeviceArray, missing: Iterable[DeviceArray | None]) -> HostArray:
    """Return the values as host floats with NaN in the gaps.

    `missing` has flags or None for each band.
    """
    floats = to_numpy(values).astype(np.result_type(values.dtype, np.float32))
    for plane, gap in zip(floats, missing):
        if gap is not None:
            plane[to_numpy(gap)] = np.nan
    return floats


def _rgb(bands: Sequence[Band]) -> tuple[int, ...]:
    """Return the red, green and blue bands, if tags or names give all three."""
    for stated in [band.colour for band in bands], [band.name.lower() for band in bands]:
        if all(colour in stated for colour in COLOURS):
            return tuple(stated.index(colour) for colour in COLOURS)
    return ()
