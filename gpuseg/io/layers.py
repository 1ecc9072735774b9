"""Things that hold bands: one raster file, or one array. Each gives values, and says where its own masks hide them."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from gpuseg.backend.cpu import is_device_array
from gpuseg.errors import GpusegWarning, InputError, OptionError, first_line
from gpuseg.io import collars, limits, naming, paths, quiet, remote
from gpuseg.io.decoded import DecodedChunks
from gpuseg.io.grid import Grid, Window
from gpuseg.io.lazy import LazyBands
from gpuseg.io.nodata import Block, NodataRule, either, float_ends, missing_in

COLOURS = "red", "green", "blue"
_MOST_CHANNELS = 16  # a last axis up to this long, after a longer first one, is probably the bands
_GDAL_SETTINGS = {
    # Without these two, GDAL fills the missing part of a truncated JPEG or raw file silently.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "RAW_CHECK_FILE_SIZE": True,
    # At every open, GDAL lists up to this many files beside it. In a larger folder it asks for each sidecar by name.
    "GDAL_READDIR_LIMIT_ON_OPEN": 100,
}
_COMPRESSED = "JP2OpenJPEG", "JP2KAK", "JP2ECW", "JPEG", "PNG", "WEBP"  # drivers whose pixels all lie in one file
_shared_dataset = threading.RLock()  # GDAL handles are not thread-safe


@dataclass(frozen=True)
class Band:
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


def is_file(image: Any) -> bool:
    return paths.is_name(image) or hasattr(image, "read_masks")


class Layer:
    """Bands on one grid."""

    name: str  # for messages
    grid: Grid
    bands: list[Band]
    dtype: Any
    is_picture = True  # whether black or white in it may be fill
    card: int | None = None  # the GPU that holds it
    is_held_open = False  # whether it is a dataset that the caller has opened, and may close
    lazy: LazyBands | None = None  # its values, if Dask computes them
    files: tuple[str, ...] = ()  # the local files behind it
    path = ""  # of its file, whose name may say what it holds

    def read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[Any, Any]:
        """(bands, rows, cols) values, and what masks hide: None, or bools that broadcast to the values."""
        raise NotImplementedError

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        """Keep there whatever is slow to read again."""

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


def usable_type(dtype: Any) -> Any:
    """The real, native type in which values of this type are handled."""
    dtype = np.dtype("complex64" if str(dtype) == "complex_int16" else dtype)
    if dtype.kind not in "buifc":
        raise InputError(f"pixels of type {dtype} are not numbers; convert the image to an integer or float type")
    if dtype.kind in "fc":
        return np.dtype("float64" if np.finfo(dtype).bits > 32 else "float32")
    return np.dtype("uint8") if dtype.kind == "b" else dtype.newbyteorder("=")


def as_real(values: Any, dtype: Any) -> Any:
    values = abs(values) if values.dtype.kind == "c" else values
    return values if values.dtype == dtype else values.astype(dtype)


class ArrayLayer(Layer):
    """A numpy, masked or CuPy array, on the grid given or on none."""

    name = "the array"
    is_picture = False

    def __init__(self, image: Any, channel_axis: int | None, grid: Grid | None = None) -> None:
        if not is_device_array(image):
            try:
                image = np.asanyarray(image)
            except ValueError as error:
                raise InputError(f"the image is not an array ({first_line(error)}); give rows of one length") from None
        if image.ndim not in (2, 3) or image.size == 0:
            raise InputError(f"the image has shape {image.shape}; give (bands, rows, cols) or (rows, cols), not empty")
        self.dtype = usable_type(image.dtype)
        self.card = image.device.id if is_device_array(image) else None
        self._values = _bands_first(image, channel_axis)
        limits.require_bands(len(self._values), self.name)
        self.grid, self.bands = grid or Grid(*self._values.shape[1:]), [Band()] * len(self._values)

    def read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[Any, Any]:
        values = self._values[:, window.slices[0], window.slices[1]]
        if list(indexes) != list(range(len(values))):
            values = values[list(indexes)]
        if isinstance(values, np.ma.MaskedArray):
            return as_real(values.data, self.dtype), np.ma.getmaskarray(values)
        return as_real(values, self.dtype), None


def _bands_first(image: Any, channel_axis: int | None) -> Any:
    if image.ndim == 2:
        return image[None]
    first, middle, last = image.shape
    if channel_axis is None and first > _MOST_CHANNELS and (last <= _MOST_CHANNELS or first == middle != last):
        raise InputError(
            f"an array of shape {image.shape} looks like (rows, cols, bands); pass channel_axis=-1 if it is, "
            "or channel_axis=0 if the bands come first"
        )
    if channel_axis not in (None, 0, 1, 2, -1, -2, -3):
        raise OptionError(f"channel_axis is {channel_axis!r}; give the axis that holds the bands, such as 0 or -1")
    axis = (channel_axis or 0) % 3
    return image.transpose(axis, *(k for k in range(3) if k != axis))


class FileLayer(Layer):
    """A path or GDAL URL, opened anew for each read, or a dataset that the caller holds open.

    A palette is turned into its colours, unless the values are wanted `as_stored`.
    """

    def __init__(self, file: Any, as_stored: bool = False) -> None:
        self.name = self.path = os.fspath(file) if paths.is_name(file) else file.name
        self._file = paths.located(file) if paths.is_name(file) else file
        self._is_remote = paths.is_remote(self.name)
        self.is_held_open = not paths.is_name(file)
        self._decoded = DecodedChunks(None)
        self._patiently(lambda: self._read_header(as_stored))

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        self._decoded = chunks

    def _read_header(self, as_stored: bool) -> None:
        stamp = _stamp(self._file)
        with self._open() as dataset:
            self._stamp = stamp
            self._is_tiff = dataset.driver == "GTiff"
            self._is_compressed = dataset.driver in _COMPRESSED or (self._is_tiff and dataset.compression is not None)
            limits.require_bands(dataset.count, self.name)
            if dataset.count == 0:
                found = ", ".join(dataset.subdatasets)
                remedy = f"give one or more of its subdatasets as the input: {found}" if found else "give a raster"
                raise InputError(f"{self.name} has no bands of its own; {remedy}")
            self.grid = Grid.of(dataset)
            self.tags = dataset.tags()
            self.files = () if str(self._file).startswith("<VRT") else paths.files_behind(dataset, self._file)
            if self.grid.transform.is_degenerate or not np.isfinite(self.grid.transform).all():
                raise InputError(f"the pixels of {self.name} have no size on the map; repair its geotransform")
            self.dtype = np.result_type(*map(usable_type, dataset.dtypes))
            colours = [colour.name for colour in dataset.colorinterp]
            described = zip(dataset.descriptions, dataset.nodatavals, dataset.scales, dataset.offsets, colours)
            self.bands = [Band(name or "", *rest) for name, *rest in described]
            self._palette = _palette(dataset) if colours == ["palette"] and not as_stored else None
            if self._palette is not None:
                self.bands = [Band(colour, colour=colour) for colour in COLOURS]
                self.dtype = np.dtype("uint8")
            self.is_picture = colours != ["palette"]
            for k in (k for k, colour in enumerate(colours) if colour == "alpha"):
                if len(colours) == 1 or _holds_data(dataset, k):
                    self.bands[k] = Band(
                        self.bands[k].name, dataset.nodatavals[k], dataset.scales[k], dataset.offsets[k]
                    )
                    warnings.warn(
                        f"band {k + 1} of {self.name} is tagged as alpha but looks like data, so it is used as data; "
                        "choose bands with --bands to leave it out",
                        GpusegWarning,
                        stacklevel=2,
                    )
            self._header = _header(dataset)
            self._transform = dataset.transform
        self.bands = _dated(self.bands, self.path)

    def __getstate__(self) -> dict[str, Any]:
        """Another process does not have our open handles."""
        return self.__dict__ | {"_file": self._file if isinstance(self._file, str) else paths.located(self.name)}

    def _patiently(self, read: Callable[[], Any]) -> Any:
        return remote.retried(read) if self._is_remote else read()

    @contextlib.contextmanager
    def _open(self, **options: str) -> Iterator[Any]:
        import rasterio
        from rasterio.errors import NotGeoreferencedWarning, RasterioError

        try:
            if not isinstance(self._file, str):
                if self._file.closed:
                    raise InputError(f"the dataset {self.name} is closed; pass it while it is open, or pass its path")
                with _shared_dataset:
                    yield self._file
            else:
                # A local file can refer to a server too, as a VRT does.
                patience = remote.settings((rasterio.env.getenv() if rasterio.env.hasenv() else {}).get)
                with rasterio.Env(**_GDAL_SETTINGS, **patience):
                    with quiet.ignoring(NotGeoreferencedWarning):  # such images are ordinary input here
                        opened = rasterio.open(self._file, **options)
                    with opened as dataset:
                        yield dataset
        except UnicodeError as error:
            raise InputError(f"the name or the metadata of {self.name!r} is not UTF-8; rename or copy it") from error
        except RasterioError as error:
            cause = first_line(error)
            if self._is_remote:
                raise remote.failure(self.name, cause) from error
            if "No such file" in cause and not os.path.exists(self.name):
                raise InputError(f"{self.name} does not exist; check the path") from error
            if os.path.isdir(self.name):
                raise InputError(f"{self.name} is a folder; if its files lie side by side, pass --mosaic") from error
            raise InputError(f"cannot read {self.name} ({cause}); check that it is a whole raster file") from error

    def read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[Any, Any]:
        return self._patiently(lambda: self._read(indexes, window, nodata))

    def _read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[Any, Any]:
        area = tuple((part.start, part.stop) for part in window.slices)
        numbers = [1] if self._palette is not None else [k + 1 for k in indexes]
        # Parsing a CRS takes each new thread 30 ms, and holds Python's lock. So an untouched TIFF's place is skipped.
        is_untouched = self._stamp is not None and _stamp(self._file) == self._stamp
        skips_place = is_untouched and self._is_tiff
        with self._open(**{"GEOREF_SOURCES": "PAM"} if skips_place else {}) as dataset:
            has_moved = not skips_place and dataset.transform != self._transform
            if has_moved or _header(dataset) != self._header:  # GDAL would clip the window, and kernels check no bounds
                raise changed(self.name)
            if self._is_remote or (self._is_compressed and is_untouched):
                name = (id(self), *numbers)
                pixel_bytes = len(numbers) * self.dtype.itemsize
                decode = partial(self._decode, dataset, numbers)
                values = self._decoded.read(name, self.grid, dataset.block_shapes[0], pixel_bytes, window, decode)
            else:
                values = self._decode(dataset, numbers, window)
            hidden = None
            flags = [{flag.name for flag in band} for band in dataset.mask_flag_enums]
            if flags[0] == {"per_dataset"} or flags[0] == {"per_dataset", "nodata"}:
                hidden = dataset.read_masks([1], window=area) == 0
            elif not all(flags):
                hidden = dataset.read_masks(numbers, window=area) == 0
            for k, band in enumerate(self.bands):
                if band.colour == "alpha" and k not in indexes:
                    clear = dataset.read([k + 1], window=area) == 0
                    hidden = clear if hidden is None else hidden | clear
            if self._palette is not None:
                colours = self._palette[:, values[0].clip(0, self._palette.shape[1] - 1)]
                clear = (colours[3:] == 0) | np.isin(values, [dataset.nodata] if nodata is None else nodata)
                values = colours[list(indexes)]
                hidden = clear if hidden is None else hidden | clear
            elif (fill := collars.fill_that_rings(dataset, nodata)) is not None:
                ringing = self._ringing(dataset, window, fill)
                hidden = ringing if hidden is None else hidden | ringing
        return as_real(values, self.dtype), hidden

    def _decode(self, dataset: Any, numbers: Sequence[int], window: Window) -> Any:
        area = tuple((part.start, part.stop) for part in window.slices)
        if len(set(dataset.dtypes)) == 1:
            return dataset.read(numbers, window=area)
        return np.stack([as_real(dataset.read(number, window=area), self.dtype) for number in numbers])

    def _ringing(self, dataset: Any, window: Window, fill: int) -> Any:
        wide = self.grid.around(window, collars.MARGIN)
        numbers = [k + 1 for k, band in enumerate(self.bands) if band.colour != "alpha"]
        values = dataset.read(numbers, window=tuple((part.start, part.stop) for part in wide.slices))
        return collars.collar(values, fill)[None][(..., *window.within(wide).slices)]


class InputChanged(InputError):
    """Whatever was computed from it is stale."""


def changed(name: str) -> InputChanged:
    return InputChanged(
        f"{name} has changed since it was first read; leave an input as it is until the result is saved, and run again"
    )


def _dated(bands: list[Band], path: str) -> list[Band]:
    """Give each band the date in its description, or else that in its file's name."""
    in_name = naming.dates_in(PurePath(path).name)
    is_period = len(in_name) > 1 and len(bands) > 1  # as a stack of dates is often named
    of_file = in_name[0] if in_name and not is_period else ""
    return [replace(band, date=naming.date_in(band.name) or of_file) for band in bands]


def _header(dataset: Any) -> Any:
    return dataset.shape, dataset.dtypes, repr(dataset.nodatavals)


def _stamp(file: Any) -> tuple[int, ...] | None:
    """What any change to a file on disk changes."""
    try:
        about = os.stat(file)
    except (OSError, TypeError, ValueError):
        return None
    return about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


def _palette(dataset: Any) -> Any:
    """(4, entries) red, green, blue and alpha, or None where the table is missing."""
    try:
        colours = dataset.colormap(1)
    except ValueError:
        return None
    return np.array([colours.get(k, (0, 0, 0, 255)) for k in range(max(colours) + 1)], np.uint8).T


def _holds_data(dataset: Any, index: int) -> bool:
    """GDAL tags the fourth of four 8-bit bands as alpha by default, so near infrared often bears that tag."""
    rows = np.unique(np.linspace(0, dataset.height - 1, 9).astype(int))
    cols = max(dataset.width // 2 - (1 << 16), 0), min(dataset.width // 2 + (1 << 16), dataset.width)
    sample = np.concatenate([dataset.read(index + 1, window=((row, row + 1), cols)) for row in rows])
    return bool(((sample == 0) | (sample == sample.max())).mean() < 0.5)
