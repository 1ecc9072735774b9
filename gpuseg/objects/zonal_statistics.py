"""Zonal statistics of the objects in one window, in a form that pools over windows into what the whole would give."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging import edges
from gpuseg.objects import columns, histograms, moments, texture
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.histograms import Histogram
from gpuseg.objects.moments import Moments

if TYPE_CHECKING:
    from gpuseg.input_types import Ndvi


Rows = TypeVar("Rows", bound=tuple[DeviceArray, ...])
Stackable = TypeVar("Stackable", bound=HostArray | tuple[object, ...])
_MATRICES_AT_ONCE = 4096  # co-occurrence matrices, of 8 kB each
_PAIRS = -1  # stands for a band where a histogram counts the cells of a co-occurrence matrix
_OUTLINE_COLUMNS = 0, 0, 1, 1  # of `Moments.outline`, for the pixel edges along each of the RIMS


class ExtraStatistics(NamedTuple):
    """What to measure besides the moments and the neighbours."""

    grey: Stretch | None = None  # for texture
    stats: tuple[str, ...] = ()
    # The ids that lie in several windows. If None, objects are connected, and a window's frame shows which those are.
    spread: HostArray | None = None
    keeps_histograms: bool = False  # of all objects, for the shares of classes

    @property
    def needs_histograms(self) -> bool:
        """Whether each band's values must be counted."""
        return bool(self.stats) or self.keeps_histograms


class ZonalStatistics(NamedTuple):
    """The zonal statistics of some objects, on the host."""

    ids: HostArray  # rising
    moments: Moments
    texture: HostArray  # (objects, measures), with no columns unless it was wanted
    stats: HostArray  # (objects, bands, stats), in stored units
    contacts: HostArray  # (pairs, 2): an object's id, and a neighbour's
    bands: HostArray  # the band of each entry of `bins`
    bins: Histogram  # by id, for the objects that reach beyond the window, whose texture and stats must wait

    @classmethod
    def of(cls, ids: HostArray, measured: Moments) -> ZonalStatistics:
        """Return statistics that hold only these moments."""
        return cls(
            ids=ids,
            moments=measured,
            texture=np.empty((len(ids), 0)),
            stats=np.empty((*measured.mean.shape, 0)),
            contacts=np.empty((0, 2), np.int64),
            bands=np.empty(0, np.int64),
            bins=Histogram(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)),
        )

    def with_histograms(
        self, by_band: Iterable[Histogram], bands: Sequence[Band], wanted: ExtraStatistics, is_open: HostArray
    ) -> ZonalStatistics:
        """Add what follows from each band's histogram, whose owners are rows. Open objects keep their entries."""
        stats = np.empty((len(self.ids), len(bands), len(wanted.stats)))
        bins = [self.bins]
        bands_of_bins = [self.bands]
        classes = 0
        for k, (band, histogram) in enumerate(zip(bands, by_band)):
            stats[:, k] = histograms.statistics(histogram, len(self.ids), wanted.stats, band.scale < 0)
            if wanted.keeps_histograms:
                classes += len(np.unique(histogram.value))
                histograms.require_few_classes(classes)
            is_kept = is_open[histogram.owner] | wanted.keeps_histograms
            bins.append(rows_of(histogram._replace(owner=self.ids[histogram.owner]), is_kept))
            bands_of_bins.append(np.full(len(bins[-1].owner), k))
        return self._replace(stats=stats, bands=stacked(bands_of_bins), bins=stacked(bins))

    def only(self, keep: HostArray) -> ZonalStatistics:
        """Return the flagged objects."""
        ids = self.ids[keep]
        contacts = np.isin(self.contacts[:, 0], ids)
        entries = np.isin(self.bins.owner, ids)
        return ZonalStatistics(
            ids=ids,
            moments=rows_of(self.moments, keep),
            texture=self.texture[keep],
            stats=self.stats[keep],
            contacts=self.contacts[contacts],
            bands=self.bands[entries],
            bins=rows_of(self.bins, entries),
        )

    def without_values(self) -> ZonalStatistics:
        """Return only what does not depend on the pixels' values: shapes and contacts."""
        shapes = Moments(*self.moments[:4], *(part[:, :0] for part in self.moments[4:]))
        return self._replace(
            moments=shapes,
            texture=self.texture[:, :0],
            stats=self.stats[:, :0, :0],
            bands=self.bands[:0],
            bins=rows_of(self.bins, slice(0)),
        )

    def neighbours(self) -> HostArray:
        """Return the number of each object's neighbours."""
        return np.bincount(np.searchsorted(self.ids, self.contacts[:, 0]), minlength=len(self.ids))

    def describe(self, grid: Grid, bands: Sequence[Band], dead: Sequence[int], ndvi: Ndvi = None) -> columns.Columns:
        """Return the objects' attributes."""
        table = columns.describe(self.ids, self.moments, self.neighbours(), grid, bands, dead, ndvi)
        return table | texture.as_columns(self.texture)


def rows_of(table: Rows, chosen: HostArray | slice) -> Rows:
    """Return the same rows of every array of a named tuple. An array that is unused, and so empty, stays so."""
    make: Callable[..., Rows] = type(table)
    if isinstance(chosen, slice):
        return make(*(array[chosen] for array in table))
    rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen  # `take` is several times as quick as a mask
    return make(*(to_numpy(array).take(rows, axis=0) if len(array) else array for array in table))


def stacked(parts: Sequence[Stackable]) -> Stackable:
    """Concatenate arrays, or named tuples of them field by field."""
    if not isinstance(parts[0], tuple):
        return cast(Stackable, np.concatenate(cast(Sequence[HostArray], parts)))
    make: Callable[..., Stackable] = type(parts[0])
    return make(*map(stacked, zip(*parts)))


def _distinct_pairs(pairs: HostArray) -> HostArray:
    """Return the distinct rows of (n, 2) ids, sorted."""
    fits_one_key = pairs.max(initial=0) < 1 << 31
    order = np.argsort(pairs[:, 0] << 32 | pairs[:, 1]) if fits_one_key else np.lexsort(pairs.T[::-1])
    pairs = pairs[order]
    is_new = np.ones(len(pairs), bool)
    is_new[1:] = (pairs[1:] != pairs[:-1]).any(axis=1)
    return pairs[is_new]


def measure(canvas: Canvas, values: Sequence[DeviceArray] | None) -> list[ZonalStatistics]:
    """Return each window's moments and neighbours. `values` has its (bands, rows, cols) pixels, with NaN in gaps."""
    backend = canvas.backend
    labels = canvas.labels
    runs = canvas.runs
    stacked_values = None if values is None else canvas.stacked(values)
    on_device = moments.measure_on_device(
        backend, labels, runs, stacked_values, backend.to_device(canvas.rows_in_windows())
    )
    first, second, *arrays = backend.all_to_host(*edges.contacts(backend, labels, runs), *on_device)
    by_window = []
    for drawing, objects in zip(canvas.windows_objects, canvas.objects):
        is_own = (objects.start <= first) & (first < objects.stop)
        pairs = drawing.ids[np.column_stack([first[is_own], second[is_own]]) - objects.start]
        by_window.append(_complete(drawing, Moments(*(array[objects] for array in arrays)), pairs))
    return by_window


def _complete(drawing: WindowObjects, measured: Moments, pairs: HostArray) -> ZonalStatistics:
    """Complete what was measured within a window, by the window's position and by what lies beyond it."""
    ids = drawing.ids
    measured.centre[:] += drawing.window.col, drawing.window.row
    contacts = [pairs, pairs[:, ::-1]]
    if drawing.frame is not None:
        id_of_label = np.append(0, ids)
        for rim, theirs, column in zip(drawing.rims, drawing.frame.beyond_rims, _OUTLINE_COLUMNS):
            ours = id_of_label[rim]
            measured.outline[:, column] -= np.bincount(rim, ours == theirs, len(ids) + 1)[1:]
            contacts.append(np.column_stack([ours, theirs])[(ours != theirs) & (ours > 0) & (theirs > 0)])
    return ZonalStatistics.of(ids, measured)._replace(contacts=_distinct_pairs(np.concatenate(contacts)))


def _textures(
    canvas: Canvas, raster: Raster, wide: Window, stretch: Stretch, is_open: HostArray
) -> tuple[HostArray, Histogram]:
    """Return the texture of a window's objects, and the co-occurrence counts of the open ones."""
    backend = canvas.backend
    (drawing,) = canvas.windows_objects
    ids = drawing.ids
    window = drawing.window
    frames = []
    if drawing.frame is not None:
        beyond = np.concatenate(drawing.frame)
        frames.append(np.where(np.isin(beyond, ids), np.searchsorted(ids, beyond) + 1, 0))
    grey = backend.zeros((wide.rows + 2, wide.cols + 2), np.uint8)
    grey[1:-1, 1:-1] = texture.grey_levels(make_scene(backend, raster.values, raster.valid, stretch=stretch))
    rows, cols = window.within(wide).slices
    grey = backend.to_device(grey[rows.start : rows.stop + 2, cols.start : cols.stop + 2])
    runs = canvas.runs._replace(spans=canvas.runs.spans + 1)
    textures, matrices = texture.measure(backend, canvas.framed(frames), grey, runs, is_open)
    matrices = np.zeros((0, 1), np.int64) if matrices is None else matrices
    row, cell = np.nonzero(matrices)
    return textures, Histogram(ids[is_open][row], cell.astype(np.float64), matrices[row, cell])


def of_window(canvas: Canvas, raster: Raster | None, wide: Window, wanted: ExtraStatistics) -> ZonalStatistics:
    """Return all that is wanted of a canvas of one window. `raster` has the pixels of a window around it, if any."""
    (drawing,) = canvas.windows_objects
    own = raster.part(drawing.window.within(wide)) if raster else None
    values = own.observed if own else None
    (zonal,) = measure(canvas, None if values is None else [values])
    ids = drawing.ids
    is_open = drawing.is_open if wanted.spread is None else np.isin(ids, wanted.spread)
    if raster is not None and wanted.grey is not None:
        textures, bins = _textures(canvas, raster, wide, wanted.grey, is_open)
        zonal = zonal._replace(texture=textures, bands=np.full(len(bins.owner), _PAIRS), bins=bins)
    if own is not None and values is not None and wanted.needs_histograms:
        labels = canvas.backend.to_host(drawing.labels)
        owners = labels[labels > 0] - 1
        by_band = (histograms.counted(owners, band[labels > 0]) for band in values)
        zonal = zonal.with_histograms(by_band, own.bands, wanted, is_open)
    return zonal


def _pool_textures(backend: Backend, bins: Histogram, count: int) -> HostArray:
    """Return the texture of objects 0..count-1, from the pooled counts of their co-occurrence matrices."""
    textures = np.empty((count, len(texture.NAMES)))
    for start in range(0, count, _MATRICES_AT_ONCE):
        stop = min(start + _MATRICES_AT_ONCE, count)
        low, high = np.searchsorted(bins.owner, (start, stop))
        matrices = np.zeros((stop - start, texture.LEVELS**2), np.int64)
        matrices[bins.owner[low:high] - start, bins.value[low:high].astype(int)] = bins.pixels[low:high]
        textures[start:stop] = texture.of_matrices(backend, matrices)
    return textures


def pooled(
    backend: Backend,
    parts: Sequence[ZonalStatistics],
    bands: Sequence[Band],
    stats: Sequence[str] = (),
    keeps_histograms: bool = False,
) -> ZonalStatistics:
    """Pool the statistics of several windows, so that each object stands once. Kept entries may still repeat."""
    whole = stacked(parts)
    ids, first, owner = np.unique(whole.ids, return_index=True, return_inverse=True)
    textures = whole.texture[first]
    order_statistics = whole.stats[first]
    # An object that lies in several windows gets those from its pooled histograms.
    for band in np.unique(whole.bands).tolist():
        bins = histograms.pooled(rows_of(whole.bins, whole.bands == band))
        rows, owners = np.unique(np.searchsorted(ids, bins.owner), return_inverse=True)
        bins = bins._replace(owner=owners)
        if band == _PAIRS:
            textures[rows] = _pool_textures(backend, bins, len(rows))
        else:
            order_statistics[rows, band] = histograms.statistics(bins, len(rows), stats, bands[band].scale < 0)
    kept = slice(None if keeps_histograms else 0)
    return ZonalStatistics(
        ids=ids,
        moments=whole.moments if len(parts) == 1 else moments.pooled(whole.moments, owner, len(ids)),
        texture=textures,
        stats=order_statistics,
        contacts=_distinct_pairs(whole.contacts),
        bands=whole.bands[kept],
        bins=rows_of(whole.bins, kept),
    )
