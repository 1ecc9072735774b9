"""Layers, which hold bands on one grid: the base class, and the layer of an array.

Each gives values, and says where its own masks hide them.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, is_on_gpu
from gpuseg.errors import InputError, OptionError, first_line
from gpuseg.io import limits, paths
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.decoded import DecodedChunks
from gpuseg.io.rasters.lazy import LazyBands
from gpuseg.io.rasters.nodata import Block, NodataRule, either, float_ends, missing_in

if TYPE_CHECKING:
    import cupy


COLOURS = "red", "green", "blue"
_MAX_CHANNELS = 16  # a last axis up to this long, after a longer first one, is probably the bands


@dataclass(frozen=True)
class Band:
    """What is known of one band."""

    name: str = ""
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    colour: str = ""  # red, green, blue, or alpha
    is_layer: bool = False  # whether its name or its file shows that it is a height, an index or the like
    is_named: bool = False  # by its file or the user, and not for want of a name
    date: str = ""  # ISO 8601, from a cube's time or from a name; or a cube's label, such as "month 5"
    item: str = ""  # tells apart the steps of a cube that have one date, as the id of a STAC item does
    step: int | None = None  # its place along a cube's time


def is_file(image: object) -> bool:
    """Return whether an input is a path, a URL or an open rasterio dataset."""
    return paths.is_name(image) or hasattr(image, "read_masks")


class Layer:
    """Bands on one grid."""

    name: str  # for messages
    grid: Grid
    bands: list[Band]
    dtype: np.dtype
    is_picture = True  # whether black or white in it may be fill
    gpu: int | None = None  # the GPU that holds it
    is_held_open = False  # whether it is a dataset that the caller has opened, and may close
    lazy: LazyBands | None = None  # its values, if Dask computes them
    files: tuple[str, ...] = ()  # the local files behind it
    path = ""  # of its file, whose name may say what it holds

    def read(
        self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None
    ) -> tuple[DeviceArray, HostArray | None]:
        """Return the (bands, rows, cols) values of a window, and flags that broadcast to them on what masks hide.

        The flags are None if nothing is hidden. `nodata` has the user's values, if any were given.
        """
        raise NotImplementedError

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        """Keep in `chunks` whatever is slow to read again."""

    def settle_units(self, area: Window, has_given_offset: bool) -> None:
        """Set the bands' scales and offsets, where only the values in the area that is in use can show them."""

    def stored_grid(self, index: int) -> Grid:
        """Return the grid on which a band's values are stored."""
        return self.grid

    def read_block(self, indexes: Sequence[int], window: Window, rule: NodataRule) -> Block:
        """Read some bands, and find where each has no data: by NaN, its nodata value and the layer's own masks."""
        values, hidden = self.read(indexes, window, rule.values)
        ends = float_ends(values)
        pictures = self._pictures(indexes, rule)
        if rule.values is None:
            missing = missing_in(values, [self.bands[k].nodata for k in indexes], ends, pictures)
        else:
            by_value = (missing_in(values, [value] * len(indexes), ends, pictures) for value in rule.values or [None])
            missing = [either(*gaps) for gaps in zip(*by_value)]
        if hidden is not None:
            planes = list(hidden)
            missing = [either(gap, planes[k % len(planes)]) for k, gap in enumerate(missing)]
        return Block(values, missing, ends)

    def _pictures(self, indexes: Sequence[int], rule: NodataRule) -> list[Hashable]:
        """Return a key for each of these bands, which those of one date share."""
        dates = [(band.step, band.date) for band in self.bands]
        if len(set(dates)) > 1:
            return [dates[k] for k in indexes]
        is_one_picture = rule.is_one_picture(sum(band.colour != "alpha" for band in self.bands))
        return [None if is_one_picture else k for k in indexes]

    def declared_nodata(self, index: int) -> list[float]:
        """Return the nodata values that are stated for a band."""
        value = self.bands[index].nodata
        return [] if value is None else [value]

    def default_name(self, index: int) -> str:
        """Return what to call a band that has no name, beside those of other layers. It may be empty."""
        return PurePath(self.path).stem if len(self.bands) == 1 else ""


def usable_type(dtype: np.dtype | str) -> np.dtype:
    """Return the real, native type in which values of this type are handled."""
    dtype = np.dtype("complex64" if str(dtype) == "complex_int16" else dtype)
    if dtype.kind not in "buifc":
        raise InputError(f"pixels of type {dtype} are not numbers; convert the image to an integer or float type")
    if dtype.kind in "fc":
        return np.dtype("float64" if np.finfo(dtype).bits > 32 else "float32")
    return np.dtype("uint8") if dtype.kind == "b" else dtype.newbyteorder("=")


def as_real(values: HostArray, dtype: np.dtype) -> HostArray:
    """Convert values to a real type. Complex ones give their magnitude."""
    values = abs(values) if values.dtype.kind == "c" else values
    return values if values.dtype == dtype else values.astype(dtype)


class ArrayLayer(Layer):
    """A numpy, masked or CuPy array, on the grid given or on none."""

    name = "the array"
    is_picture = False

    def __init__(self, given: object, channel_axis: int | None, grid: Grid | None = None) -> None:
        try:
            # CuPy's array has all the members of numpy's that are used here.
            image = cast(HostArray, given) if is_on_gpu(given) else np.asanyarray(given)
        except ValueError as error:
            raise InputError(f"the image is not an array ({first_line(error)}); give rows of one length") from None
        if image.ndim not in (2, 3) or image.size == 0:
            raise InputError(f"the image has shape {image.shape}; give (bands, rows, cols) or (rows, cols), not empty")
        self.dtype = usable_type(image.dtype)
        self.gpu = cast("cupy.ndarray", image).device.id if is_on_gpu(image) else None
        self._values = _bands_first(image, channel_axis)
        limits.require_bands(len(self._values), self.name)
        bands, rows, cols = self._values.shape
        self.grid = grid or Grid(rows, cols)
        self.bands = [Band()] * bands

    def read(
        self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None
    ) -> tuple[HostArray, HostArray | None]:
        """Return a view of the array, and of its mask if it has one."""
        values = self._values[:, window.slices[0], window.slices[1]]
        if list(indexes) != list(range(len(values))):
            values = values[list(indexes)]
        if isinstance(values, np.ma.MaskedArray):
            return as_real(values.data, self.dtype), np.ma.getmaskarray(values)
        return as_real(values, self.dtype), None


def _bands_first(image: HostArray, channel_axis: int | None) -> HostArray:
    """Return an image as (bands, rows, cols). Raise InputError if the bands' axis is in doubt."""
    if image.ndim == 2:
        return image[None]
    first, middle, last = image.shape
    if channel_axis is None and first > _MAX_CHANNELS and (last <= _MAX_CHANNELS or first == middle != last):
        raise InputError(
            f"an array of shape {image.shape} looks like (rows, cols, bands); pass channel_axis=-1 if it is, "
            "or channel_axis=0 if the bands come first"
        )
    if channel_axis not in (None, 0, 1, 2, -1, -2, -3):
        raise OptionError(f"channel_axis is {channel_axis!r}; give the axis that holds the bands, such as 0 or -1")
    axis = (channel_axis or 0) % 3
    return image.transpose(axis, *(k for k in range(3) if k != axis))


class InputChanged(InputError):
    """An input changed after it was first read, so whatever was computed from it is stale."""


def changed(name: str) -> InputChanged:
    """Return the error for an input that has changed."""
    return InputChanged(
        f"{name} has changed since it was first read; leave an input as it is until the result is saved, and run again"
    )
