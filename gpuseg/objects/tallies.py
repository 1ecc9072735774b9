"""All that is measured of objects in one window, in a form that pools over windows into what the whole would give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import Band
from gpuseg.io.raster import Raster
from gpuseg.merging import edges
from gpuseg.objects import columns, histograms, moments, texture
from gpuseg.objects.canvas import Canvas, Drawing
from gpuseg.objects.histograms import Histogram
from gpuseg.objects.moments import Moments

_PAIRS = -1  # stands for a band where a histogram counts the cells of a co-occurrence matrix
_OUTLINE_COLUMNS = 0, 0, 1, 1  # of `Moments.sides`, for the pixel edges along each of the RIMS


class Wanted(NamedTuple):
    """What to measure besides the moments and the neighbours."""

    grey: Stretch | None = None  # for texture
    stats: tuple[str, ...] = ()
    spread: Any = None  # the ids that lie in several windows; if None, objects are connected and a frame shows that


class Tally(NamedTuple):
    ids: Any  # rising
    moments: Moments
    texture: Any  # (objects, measures), with no columns unless it was wanted
    stats: Any  # (objects, bands, stats), in stored units
    contacts: Any  # (pairs, 2): an object's id, and a neighbour's
    bands: Any  # the band of each entry of `bins`
    bins: Histogram  # by id, for the objects that reach beyond the window, whose texture and stats must wait

    def only(self, keep: Any) -> "Tally":
        ids = self.ids[keep]
        contacts = np.isin(self.contacts[:, 0], ids)
        entries = np.isin(self.bins.owner, ids)
        own = rows_of(self.moments, keep), self.texture[keep], self.stats[keep]
        return Tally(ids, *own, self.contacts[contacts], self.bands[entries], rows_of(self.bins, entries))

    def without_values(self) -> "Tally":
        shapes = Moments(*self.moments[:4], *(part[:, :0] for part in self.moments[4:]))
        none = self.bands[:0], rows_of(self.bins, slice(0))
        return Tally(self.ids, shapes, self.texture[:, :0], self.stats[:, :0, :0], self.contacts, *none)

    def neighbours(self) -> Any:
        return np.bincount(np.searchsorted(self.ids, self.contacts[:, 0]), minlength=len(self.ids))

    def describe(self, grid: Grid, bands: Sequence[Band], dead: Sequence[int], ndvi: Any = None) -> columns.Columns:
        table = columns.describe(self.ids, self.moments, self.neighbours(), grid, bands, dead, ndvi)
        return table | texture.as_columns(self.texture)


def rows_of(part: Any, chosen: Any) -> Any:
    """The same rows of every array of a named tuple. An array that is unused, and so empty, stays so."""
    if isinstance(chosen, slice):
        return type(part)(*(array[chosen] for array in part))
    rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen  # `take` is several times as quick as a mask
    return type(part)(*(array.take(rows, axis=0) if len(array) else array for array in part))


def stacked(parts: Sequence[Any]) -> Any:
    """Arrays, or named tuples of them, end to end."""
    return type(parts[0])(*map(stacked, zip(*parts))) if isinstance(parts[0], tuple) else np.concatenate(parts)


def _distinct_pairs(pairs: Any) -> Any:
    is_small = pairs.max(initial=0) >> 31 == 0
    pairs = pairs[np.argsort(pairs[:, 0] << 32 | pairs[:, 1]) if is_small else np.lexsort(pairs.T[::-1])]
    return pairs[np.append(len(pairs) > 0, (pairs[1:] != pairs[:-1]).any(axis=1))[: len(pairs)]]


def measure(canvas: Canvas, values: Sequence[Array] | None) -> list[Tally]:
    """Return each window's moments and neighbours. `values` has its (bands, rows, cols) pixels, with NaN in gaps."""
    backend = canvas.backend
    labels = canvas.labels
    runs = canvas.runs
    stacked_values = None if values is None else canvas.stacked(values)
    on_device = moments.measure_on_device(
        backend, labels, runs, stacked_values, backend.to_device(canvas.rows_in_windows())
    )
    first, second, *arrays = backend.all_to_host(*edges.contacts(backend, labels, runs), *on_device)
    found = []
    for drawing, objects in zip(canvas.drawings, canvas.objects):
        is_own = (objects.start <= first) & (first < objects.stop)
        pairs = drawing.ids[np.column_stack([first[is_own], second[is_own]]) - objects.start]
        found.append(_tally_of(drawing, Moments(*(array[objects] for array in arrays)), pairs))
    return found


def _tally_of(drawing: Drawing, measured: Moments, pairs: Any) -> Tally:
    """Complete what was measured within a window, by its place and by what lies beyond it."""
    ids = drawing.ids
    measured.centre[:] += drawing.window.col, drawing.window.row
    contacts = [pairs, pairs[:, ::-1]]
    if drawing.frame is not None:
        id_of_label = np.append(0, ids)
        for rim, theirs, column in zip(drawing.rims, drawing.frame.beyond_rims, _OUTLINE_COLUMNS):
            ours = id_of_label[rim]
            measured.sides[:, column] -= np.bincount(rim, ours == theirs, len(ids) + 1)[1:]
            contacts.append(np.column_stack([ours, theirs])[(ours != theirs) & (ours > 0) & (theirs > 0)])
    return Tally(
        ids=ids,
        moments=measured,
        texture=np.empty((len(ids), 0)),
        stats=np.empty((*measured.mean.shape, 0)),
        contacts=_distinct_pairs(np.concatenate(contacts)),
        bands=np.empty(0, np.int64),
        bins=Histogram(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)),
    )


def _textures(canvas: Canvas, raster: Raster, wide: Window, stretch: Stretch, is_open: Any) -> tuple[Any, Histogram]:
    """Return the texture of a window's objects, and the co-occurrence counts of the open ones."""
    backend = canvas.backend
    (drawing,) = canvas.drawings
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
    found, matrices = texture.measure(backend, canvas.framed(frames), grey, runs, is_open)
    matrices = np.zeros((0, 1), np.int64) if matrices is None else matrices
    row, cell = np.nonzero(matrices)
    return found, Histogram(ids[is_open][row], cell.astype(np.float64), matrices[row, cell])


def of_window(canvas: Canvas, raster: Raster | None, wide: Window, wanted: Wanted) -> Tally:
    """Return all that is wanted of a canvas of one window. `raster` has the pixels of a window around it, if any."""
    (drawing,) = canvas.drawings
    own = raster.part(drawing.window.within(wide)) if raster else None
    values = own.observed if own else None
    (tally,) = measure(canvas, None if values is None else [values])
    ids = drawing.ids
    is_open = drawing.is_open if wanted.spread is None else np.isin(ids, wanted.spread)
    textures = tally.texture
    stats = np.empty((*tally.moments.mean.shape, len(wanted.stats)))
    bins = {_PAIRS: tally.bins}
    if raster is not None and wanted.grey is not None:
        textures, bins[_PAIRS] = _textures(canvas, raster, wide, wanted.grey, is_open)
    if own is not None and values is not None and wanted.stats:
        labels = canvas.backend.to_host(drawing.labels)
        owners = labels[labels > 0] - 1
        for k, band in enumerate(own.bands):
            found = histograms.counted(owners, values[k][labels > 0])
            stats[:, k] = histograms.statistics(found, len(ids), wanted.stats, band.scale < 0)
            bins[k] = rows_of(found._replace(owner=ids[found.owner]), is_open[found.owner])
    bands = np.repeat(list(bins), [len(part.owner) for part in bins.values()])
    return tally._replace(texture=textures, stats=stats, bands=bands, bins=stacked([*bins.values()]))


def pooled(backend: Backend, parts: Sequence[Tally], bands: Sequence[Band], stats: Sequence[str] = ()) -> Tally:
    """Each object once, from all the windows that hold it."""
    whole = stacked(parts)
    ids, first, owner = np.unique(whole.ids, return_index=True, return_inverse=True)
    textures = whole.texture[first]
    found = whole.stats[first]
    for band in np.unique(whole.bands).tolist():
        bins = histograms.pooled(rows_of(whole.bins, whole.bands == band))
        rows, local = np.unique(np.searchsorted(ids, bins.owner), return_inverse=True)
        if band != _PAIRS:
            found[rows, band] = histograms.statistics(
                bins._replace(owner=local), len(rows), stats, bands[band].scale < 0
            )
            continue
        for start in range(0, len(rows), 4096):  # a matrix takes 8 kB
            some = rows[start : start + 4096]
            (low, high) = np.searchsorted(local, (start, start + 4096))
            matrices = np.zeros((len(some), texture.LEVELS**2), np.int64)
            matrices[local[low:high] - start, bins.value[low:high].astype(int)] = bins.pixels[low:high]
            textures[some] = texture.of_matrices(backend, matrices)
    measured = whole.moments if len(parts) == 1 else moments.pooled(whole.moments, owner, len(ids))
    return Tally(
        ids, measured, textures, found, _distinct_pairs(whole.contacts), whole.bands[:0], rows_of(whole.bins, slice(0))
    )
