"""A raster file as a layer, read through rasterio."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError, first_line
from gpuseg.input_types import PathLike
from gpuseg.io import limits, paths, quiet, remote
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import collars, naming
from gpuseg.io.rasters.decoded import DecodedChunks
from gpuseg.io.rasters.layers import COLOURS, Band, Layer, as_real, changed, usable_type

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

T = TypeVar("T")
_GDAL_SETTINGS = {
    # Without these two, GDAL fills the missing part of a truncated JPEG or raw file silently.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "RAW_CHECK_FILE_SIZE": True,
    # At every open, GDAL lists up to this many files beside it. In a larger folder it asks for each sidecar by name.
    "GDAL_READDIR_LIMIT_ON_OPEN": 100,
}
_COMPRESSED = "JP2OpenJPEG", "JP2KAK", "JP2ECW", "JPEG", "PNG", "WEBP"  # drivers whose pixels all lie in one file
# An alpha band is sampled on this many rows, and on this many columns to each side of the middle.
_ALPHA_ROWS = 9
_ALPHA_REACH = 1 << 16
_shared_dataset = threading.RLock()  # GDAL handles are not thread-safe


def _ranges(window: Window) -> tuple[tuple[int, int], ...]:
    """Convert a window to the ranges of rows and columns that rasterio takes."""
    return tuple((span.start, span.stop) for span in window.slices)


def _union(hidden: HostArray | None, more: HostArray) -> HostArray:
    """Return the union of two sets of flags, of which the first may be absent."""
    return more if hidden is None else hidden | more


class FileLayer(Layer):
    """A path or GDAL URL, opened anew for each read, or a dataset that the caller holds open.

    A palette is turned into its colours, unless the values are wanted `as_stored`.
    """

    def __init__(self, file: PathLike | DatasetReader, as_stored: bool = False) -> None:
        self._file: str | DatasetReader
        if isinstance(file, str | os.PathLike):
            self.path = os.fspath(file)
            self._file = paths.absolute_name(file)
        else:
            self.path = file.name
            self._file = file
            self.is_held_open = True
        self.name = self.path
        self._is_remote = paths.is_remote(self.name)
        self._decoded = DecodedChunks(None)
        self._with_retries(lambda: self._read_header(as_stored))

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        """Keep the decoded pixels of a compressed or remote file in `chunks`."""
        self._decoded = chunks

    def __getstate__(self) -> dict[str, object]:
        """Give another process the file's name in place of an open dataset."""
        return self.__dict__ | {"_file": self._file if isinstance(self._file, str) else paths.absolute_name(self.name)}

    def _with_retries(self, read: Callable[[], T]) -> T:
        """Call `read`, and for a remote file again if it fails."""
        return remote.retried(read) if self._is_remote else read()

    @contextlib.contextmanager
    def _open(self, **options: str) -> Iterator[DatasetReader]:
        """Yield the open dataset, and turn any failure of GDAL within the block into an InputError."""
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
                users_settings = rasterio.env.getenv() if rasterio.env.hasenv() else {}
                with rasterio.Env(**_GDAL_SETTINGS, **remote.settings(users_settings.get)):
                    with quiet.ignoring(NotGeoreferencedWarning):  # such images are ordinary input here
                        opened = rasterio.open(self._file, **options)
                    with opened as dataset:
                        yield dataset
        except UnicodeError as error:
            raise InputError(f"the name or the metadata of {self.name!r} is not UTF-8; rename or copy it") from error
        except RasterioError as error:
            raise self._read_error(first_line(error)) from error

    def _read_error(self, cause: str) -> InputError:
        """Return the error for a failure of GDAL, with the likeliest remedy."""
        if self._is_remote:
            return remote.failure(self.name, cause)
        if "No such file" in cause and not os.path.exists(self.name):
            return InputError(f"{self.name} does not exist; check the path")
        if os.path.isdir(self.name):
            return InputError(f"{self.name} is a folder; if its files lie side by side, pass --mosaic")
        return InputError(f"cannot read {self.name} ({cause}); check that it is a whole raster file")

    def _read_header(self, as_stored: bool) -> None:
        """Read and check all that is known without the pixels."""
        stamp = _stamp(self._file)
        with self._open() as dataset:
            self._stamp = stamp
            self._is_tiff = dataset.driver == "GTiff"
            self._is_compressed = dataset.driver in _COMPRESSED or (self._is_tiff and dataset.compression is not None)
            limits.require_bands(dataset.count, self.name)
            if dataset.count == 0:
                names = ", ".join(dataset.subdatasets)
                remedy = f"give one or more of its subdatasets as the input: {names}" if names else "give a raster"
                raise InputError(f"{self.name} has no bands of its own; {remedy}")
            self.grid = Grid.of(dataset)
            self.tags = dataset.tags()
            self.files = () if str(self._file).startswith("<VRT") else paths.files_behind(dataset, self._file)
            if self.grid.transform.is_degenerate or not np.isfinite(self.grid.transform).all():
                raise InputError(f"the pixels of {self.name} have no size on the map; repair its geotransform")
            self.dtype = np.result_type(*map(usable_type, dataset.dtypes))

            has_palette = [colour.name for colour in dataset.colorinterp] == ["palette"]
            self.is_picture = not has_palette
            self._palette = _palette(dataset) if has_palette and not as_stored else None
            if self._palette is None:
                bands = self._describe_bands(dataset)
            else:
                bands = [Band(colour, colour=colour) for colour in COLOURS]
                self.dtype = np.dtype("uint8")
            self._header = _header(dataset)
            self._transform = dataset.transform
        self.bands = _dated(bands, self.path)

    def _describe_bands(self, dataset: DatasetReader) -> list[Band]:
        """Return the file's bands. One that is tagged as alpha but holds data loses that tag, with a warning."""
        bands = []
        tags = zip(dataset.descriptions, dataset.nodatavals, dataset.scales, dataset.offsets, dataset.colorinterp)
        for k, (name, nodata, scale, offset, interpretation) in enumerate(tags):
            colour = interpretation.name
            if colour == "alpha" and (dataset.count == 1 or _holds_data(dataset, k)):
                colour = ""
                warnings.warn(
                    f"band {k + 1} of {self.name} is tagged as alpha but looks like data, so it is used as data; "
                    "choose bands with --bands to leave it out",
                    GpusegWarning,
                    stacklevel=2,
                )
            bands.append(Band(name or "", nodata, scale, offset, colour))
        return bands

    def read(
        self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None
    ) -> tuple[HostArray, HostArray | None]:
        """Read some bands in a window, and what the file's masks, alpha band and collar hide."""
        return self._with_retries(lambda: self._read(indexes, window, nodata))

    def _read(
        self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None
    ) -> tuple[HostArray, HostArray | None]:
        """Do one try of `read`."""
        numbers = [1] if self._palette is not None else [k + 1 for k in indexes]
        # Parsing a CRS takes each new thread 30 ms, and holds the GIL. So an unchanged TIFF's is skipped.
        is_unchanged = self._stamp is not None and _stamp(self._file) == self._stamp
        skips_georeferencing = is_unchanged and self._is_tiff
        options = {"GEOREF_SOURCES": "PAM"} if skips_georeferencing else {}
        with self._open(**options) as dataset:
            has_moved = not skips_georeferencing and dataset.transform != self._transform
            if has_moved or _header(dataset) != self._header:  # GDAL would clip the window, and kernels check no bounds
                raise changed(self.name)
            decode = partial(self._decode, dataset, numbers)
            if self._is_remote or (self._is_compressed and is_unchanged):
                key = (id(self), *numbers)
                pixel_bytes = len(numbers) * self.dtype.itemsize
                values = self._decoded.read(key, self.grid, dataset.block_shapes[0], pixel_bytes, window, decode)
            else:
                values = decode(window)

            hidden = self._read_masks(dataset, numbers, indexes, window)
            if self._palette is not None:
                colours = self._palette[:, values[0].clip(0, self._palette.shape[1] - 1)]
                is_nodata = np.isin(values, [dataset.nodata] if nodata is None else nodata)
                hidden = _union(hidden, (colours[3:] == 0) | is_nodata)
                values = colours[list(indexes)]
            elif (fill := collars.fill_that_rings(dataset, nodata)) is not None:
                hidden = _union(hidden, self._read_collar(dataset, window, fill))
        return as_real(values, self.dtype), hidden

    def _decode(self, dataset: DatasetReader, numbers: Sequence[int], window: Window) -> HostArray:
        """Read the values of the bands with these numbers, from 1."""
        if len(set(dataset.dtypes)) == 1:
            return cast(HostArray, dataset.read(numbers, window=_ranges(window)))
        return np.stack([as_real(dataset.read(number, window=_ranges(window)), self.dtype) for number in numbers])

    def _read_masks(
        self, dataset: DatasetReader, numbers: Sequence[int], indexes: Sequence[int], window: Window
    ) -> HostArray | None:
        """Flag what the file's mask bands hide, and any alpha band that is not itself being read."""
        area = _ranges(window)
        hidden: HostArray | None = None
        mask_flags = [{flag.name for flag in band} for band in dataset.mask_flag_enums]
        if mask_flags[0] in ({"per_dataset"}, {"per_dataset", "nodata"}):
            hidden = dataset.read_masks([1], window=area) == 0
        elif not all(mask_flags):  # a band with no flags has a mask of its own
            hidden = dataset.read_masks(numbers, window=area) == 0
        for k, band in enumerate(self.bands):
            if band.colour == "alpha" and k not in indexes:
                hidden = _union(hidden, dataset.read([k + 1], window=area) == 0)
        return hidden

    def _read_collar(self, dataset: DatasetReader, window: Window, fill: int) -> HostArray:
        """Flag the collar of a file that was compressed with loss, as (1, rows, cols)."""
        wide = self.grid.around(window, collars.MARGIN)
        numbers = [k + 1 for k, band in enumerate(self.bands) if band.colour != "alpha"]
        collar = collars.collar(dataset.read(numbers, window=_ranges(wide)), fill)
        return collar[window.within(wide).slices][None]


def _dated(bands: list[Band], path: str) -> list[Band]:
    """Give each band the date in its description, or else that in its file's name."""
    in_name = naming.dates_in(PurePath(path).name)
    is_period = len(in_name) > 1 and len(bands) > 1  # as a stack of dates is often named
    of_file = in_name[0] if in_name and not is_period else ""
    return [replace(band, date=naming.date_in(band.name) or of_file) for band in bands]


def _header(dataset: DatasetReader) -> tuple[object, ...]:
    """Return what must not change between reads. The nodata values are text, since NaN is not equal to itself."""
    return dataset.shape, dataset.dtypes, repr(dataset.nodatavals)


def _stamp(file: DatasetReader | str) -> tuple[int, ...] | None:
    """Return numbers that any change to a file on disk changes, or None if it is not such a file."""
    try:
        status = os.stat(file)
    except (OSError, TypeError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _palette(dataset: DatasetReader) -> HostArray | None:
    """Return the (4, entries) red, green, blue and alpha of the colour table, or None if that is missing."""
    try:
        colours = dataset.colormap(1)
    except ValueError:
        return None
    return np.array([colours.get(k, (0, 0, 0, 255)) for k in range(max(colours) + 1)], np.uint8).T


def _holds_data(dataset: DatasetReader, index: int) -> bool:
    """Return whether most of an alpha band is neither transparent nor opaque.

    GDAL tags the fourth of four 8-bit bands as alpha by default, so near infrared often bears that tag.
    """
    rows = np.unique(np.linspace(0, dataset.height - 1, _ALPHA_ROWS).astype(int))
    middle = dataset.width // 2
    cols = max(middle - _ALPHA_REACH, 0), min(middle + _ALPHA_REACH, dataset.width)
    sample = np.concatenate([dataset.read(index + 1, window=((row, row + 1), cols)) for row in rows])
    return bool(((sample == 0) | (sample == sample.max())).mean() < 0.5)
