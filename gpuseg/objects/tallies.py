"""All that is measured of objects in one window, in a form that pools over windows into what the whole would give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import Runs, find_runs
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Grid, Window
from gpuseg.io.label_images import compacted
from gpuseg.io.layers import Band
from gpuseg.io.raster import Raster
from gpuseg.merging import edges
from gpuseg.objects import columns, histograms, moments, texture
from gpuseg.objects.histograms import Histogram
from gpuseg.objects.moments import Moments

_PAIRS = -1  # stands for a band where a histogram counts the cells of a co-occurrence matrix
# For each side of a window: its own last pixels, those beyond them in a frame of one pixel, and the kind of side.
SIDES = (
    (np.s_[0], np.s_[0, 1:-1], 0),
    (np.s_[-1], np.s_[-1, 1:-1], 0),
    (np.s_[:, 0], np.s_[1:-1, 0], 1),
    (np.s_[:, -1], np.s_[1:-1, -1], 1),
)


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
        contacts, entries = np.isin(self.contacts[:, 0], ids), np.isin(self.bins.owner, ids)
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
    return type(part)(*(array[chosen] if len(array) else array for array in part))


def stacked(parts: Sequence[Any]) -> Any:
    """Arrays, or named tuples of them, end to end."""
    return type(parts[0])(*map(stacked, zip(*parts))) if isinstance(parts[0], tuple) else np.concatenate(parts)


def framed(image: Any, wide: Window, window: Window) -> Any:
    """The window with a frame of one pixel, from an image of a wider one. Beyond that lies 0."""
    rows, cols = window.within(wide).slices
    if image.shape == (window.rows + 2, window.cols + 2) and rows.start == cols.start == 1:
        return image
    return np.pad(image, 1)[rows.start : rows.stop + 2, cols.start : cols.stop + 2]


def _distinct_pairs(pairs: Any) -> Any:
    is_small = pairs.max(initial=0) >> 31 == 0
    pairs = pairs[np.argsort(pairs[:, 0] << 32 | pairs[:, 1]) if is_small else np.lexsort(pairs.T[::-1])]
    return pairs[np.append(len(pairs) > 0, (pairs[1:] != pairs[:-1]).any(axis=1))[: len(pairs)]]


def open_in(frame: Any, ids: Any) -> Any:
    """Flags on those of a window's connected objects that go on beyond it."""
    return np.isin(ids, np.concatenate([frame[0], frame[-1], frame[:, 0], frame[:, -1]]))


def _textures(
    backend: Backend, frame: Any, core: Any, ids: Any, grey: Any, runs: Any, is_open: Any
) -> tuple[Any, Histogram]:
    labels, ring = np.pad(core, 1), np.pad(np.zeros(core.shape, bool), 1, constant_values=True)
    place = np.searchsorted(ids, frame[ring])
    labels[ring] = np.where(np.append(ids, -1)[place] == frame[ring], place + 1, 0)
    runs = runs._replace(spans=runs.spans + 1)
    found, matrices = texture.measure(backend, backend.to_device(labels), backend.to_device(grey), runs, is_open)
    matrices = np.zeros((0, 1), np.int64) if matrices is None else matrices
    row, cell = np.nonzero(matrices)
    return found, Histogram(ids[is_open][row], cell.astype(np.float64), matrices[row, cell])


class Drawing(NamedTuple):
    """The objects of a window."""

    frame: Any  # their ids, `framed`
    core: Any  # host int32: k + 1 where the window holds ids[k]
    ids: Any
    labels: Labels  # the same on the device
    runs: Runs

    @classmethod
    def of(cls, backend: Backend, image: Any, wide: Window, window: Window) -> "Drawing":
        """`image` has the ids in a window at least a pixel wider."""
        core, ids = compacted((frame := framed(image, wide, window))[1:-1, 1:-1])
        labels = Labels(backend.to_device(core), len(ids))
        return cls(frame, core, ids, labels, find_runs(backend, *labels))


def of_window(
    backend: Backend, drawing: Drawing, raster: Raster | None, wide: Window, window: Window, wanted: Wanted
) -> Tally:
    """`raster` has the pixels of the wider window, if there are any."""
    frame, core, ids, labels, runs = drawing
    own = raster.part(window.within(wide)) if raster else None
    values = own.observed if own else None
    measured = moments.measure(backend, labels.image, runs, values)
    measured.centre[:] += window.col, window.row
    first, second = (ids[backend.to_host(side)] for side in edges.contacts(backend, labels.image, runs))
    contacts = [np.column_stack([first, second]), np.column_stack([second, first])]
    for rim, beyond, kind in SIDES:
        ours, theirs = frame[1:-1, 1:-1][rim].astype(np.int64), frame[beyond].astype(np.int64)
        measured.sides[:, kind] -= np.bincount(core[rim], ours == theirs, len(ids) + 1)[1:]
        contacts.append(np.column_stack([ours, theirs])[(ours != theirs) & (ours > 0) & (theirs > 0)])

    is_open = open_in(frame, ids) if wanted.spread is None else np.isin(ids, wanted.spread)
    textures, stats = np.empty((len(ids), 0)), np.empty((*measured.mean.shape, len(wanted.stats)))
    bins = {_PAIRS: Histogram(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))}
    if raster is not None and wanted.grey is not None:
        grey = backend.to_host(
            texture.grey_levels(make_scene(backend, raster.values, raster.valid, stretch=wanted.grey))
        )
        textures, bins[_PAIRS] = _textures(backend, frame, core, ids, framed(grey, wide, window), runs, is_open)
    if own is not None and values is not None and wanted.stats:
        owners = core[core > 0] - 1
        for k, band in enumerate(own.bands):
            found = histograms.counted(owners, values[k][core > 0])
            stats[:, k] = histograms.statistics(found, len(ids), wanted.stats, band.scale < 0)
            bins[k] = rows_of(found._replace(owner=ids[found.owner]), is_open[found.owner])
    bands = np.repeat(list(bins), [len(part.owner) for part in bins.values()])
    return Tally(
        ids, measured, textures, stats, _distinct_pairs(np.concatenate(contacts)), bands, stacked([*bins.values()])
    )


def pooled(backend: Backend, parts: Sequence[Tally], bands: Sequence[Band], stats: Sequence[str] = ()) -> Tally:
    """Each object once, from all the windows that hold it."""
    whole = stacked(parts)
    ids, first, owner = np.unique(whole.ids, return_index=True, return_inverse=True)
    textures, found = whole.texture[first], whole.stats[first]
    for band in np.unique(whole.bands).tolist():
        bins = histograms.pooled(rows_of(whole.bins, whole.bands == band))
        rows, local = np.unique(np.searchsorted(ids, bins.owner), return_inverse=True)
        if band != _PAIRS:
            found[rows, band] = histograms.statistics(
                bins._replace(owner=local), len(rows), stats, bands[band].scale < 0
            )
            continue
        for start in range(0, len(rows), 4096):  # a matrix takes 8 kB
            some, (low, high) = rows[start : start + 4096], np.searchsorted(local, (start, start + 4096))
            matrices = np.zeros((len(some), texture.LEVELS**2), np.int64)
            matrices[local[low:high] - start, bins.value[low:high].astype(int)] = bins.pixels[low:high]
            textures[some] = texture.of_matrices(backend, matrices)
    measured = whole.moments if len(parts) == 1 else moments.pooled(whole.moments, owner, len(ids))
    return Tally(
        ids, measured, textures, found, _distinct_pairs(whole.contacts), whole.bands[:0], rows_of(whole.bins, slice(0))
    )
