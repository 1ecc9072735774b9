"""What must be known of the whole scene before any tile is merged: the stretch, and what lies where."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.maths import ceil_div
from gpuseg.imaging import lattice
from gpuseg.imaging.scene import extremes
from gpuseg.imaging.stretch import Extremes, Overview, fit_stretch
from gpuseg.io.grid import Window
from gpuseg.io.inputs.source import Source, fill_lattice_step
from gpuseg.io.rasters.layers import changed
from gpuseg.io.rasters.losses import Gaps
from gpuseg.io.rasters.raster import Raster
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.runners import Runner


class _TileSurvey(NamedTuple):
    """What the survey finds in one tile."""

    n_valid: int
    empty_bands: set[int]
    extremes: Extremes
    points: lattice.Lattice  # the tile's part of the scene's
    digests: tuple[bytes, bytes]  # of the values and of the flags
    gaps: Gaps | None
    fill_sample: tuple[HostArray, HostArray]  # the values and the valid flags on the lattice on which fill is sought


class Survey(NamedTuple):
    """What the survey finds in the whole scene."""

    n_valid: int
    overview: Overview
    measuring: Overview  # the same with the usual stretch, whatever `normalize` is, for texture
    digests: dict[Node, bytes]  # of each tile's pixels
    identity: str  # a hash of those and of which pixels are valid


def _digest(raster: Raster) -> bytes:
    """Return a hash of a tile's values.

    Estimates depend a little on the window that was read, and so do not count.
    """
    import xxhash

    digest = xxhash.xxh3_128()
    for k, plane in enumerate(to_numpy(raster.values)):
        digest.update(np.ascontiguousarray(plane if raster.holes is None else np.where(raster.holes[k], 0, plane)).data)
    return digest.digest()


def require_unchanged(source: Source, raster: Raster, digest: bytes) -> None:
    """Raise InputError unless a tile's pixels still have the hash that the survey found."""
    if _digest(raster) != digest:
        raise changed(" or ".join(dict.fromkeys(layer.name for layer in source.layers[:3])))


def _points(
    source: Source, layout: Layout, window: Window, step: int, values: DeviceArray, valid: DeviceArray
) -> lattice.Lattice:
    """Return the points of the scene's lattice that lie in a tile."""
    rows = range(-window.row % step, window.rows, step)
    cols = range(-window.col % step, window.cols, step)
    width, height = (span[-1] + 1 + lattice.REACH if span else 0 for span in (cols, rows))
    wide = layout.grid.clip(window.col, window.row, window.col + width, window.row + height)
    backend = CpuBackend(1)
    if wide.rows > window.rows or wide.cols > window.cols:  # the last points have their neighbours in the next tile
        raster = source.read(wide._replace(rows=max(wide.rows, 1), cols=max(wide.cols, 1)))
        values = backend.to_device(raster.values)
        valid = backend.to_device(raster.valid)
    return lattice.sample(backend, values, valid.view(np.uint8), rows, cols)


def _survey_tile(source: Source, layout: Layout, tile: Node, step: int) -> _TileSurvey:
    """Read and survey one tile."""
    window = layout.window(tile)
    raster = source.read(window)
    backend = CpuBackend(1)
    values = backend.to_device(raster.values)
    valid = to_numpy(backend.to_device(raster.valid))
    ends = extremes(backend, values, valid.view(np.uint8))
    points = _points(source, layout, window, step, values, valid)
    step = fill_lattice_step(layout.grid)
    rows = slice(-window.row % step, None, step)
    cols = slice(-window.col % step, None, step)
    fill_sample = raster.observed_at(rows, cols)
    digests = _digest(raster), hashlib.sha256(np.packbits(valid).data).digest()
    return _TileSurvey(int(valid.sum()), set(raster.empty), ends, points, digests, raster.gaps, fill_sample)


def _assembled(layout: Layout, parts: Sequence[Sequence[DeviceArray]]) -> Iterator[HostArray]:
    """Yield whole-scene images, from each tile's tuple of images."""
    across = ceil_div(layout.grid.cols, layout.size)
    for tiles in zip(*parts):
        yield np.block([list(tiles[k : k + across]) for k in range(0, len(tiles), across)])


def survey(source: Source, layout: Layout, normalize: str, runner: Runner) -> Survey:
    """Survey a scene in one pass, and another if that finds dead bands, or so much nodata that the sample is thin."""

    def look(step: int) -> list[_TileSurvey]:
        return runner.each(_survey_tile, source, [(layout, tile, step) for tile in layout.tiles()], "surveying")

    pixels = layout.grid.rows * layout.grid.cols
    bands = len(source.bands)
    step = lattice.spacing(pixels, pixels, bands)
    seen = look(step)
    source.set_dead(set.intersection(*(tile.empty_bands for tile in seen)))
    if source.dead:
        seen = look(step)
    n_valid = sum(tile.n_valid for tile in seen)
    if n_valid and lattice.spacing(pixels, n_valid, bands) != step:
        step = lattice.spacing(pixels, n_valid, bands)
        seen = look(step)
    ends = Extremes.among(*(tile.extremes.ranked for tile in seen))
    if n_valid and seen[0].gaps is not None:
        gaps = reduce(Gaps.plus, (tile.gaps for tile in seen if tile.gaps))
        values, valid = _assembled(layout, [tile.fill_sample for tile in seen])
        source.warn_of_losses(gaps, values, valid, ends.exact)
    points = lattice.Lattice(*map(np.ascontiguousarray, _assembled(layout, [tile.points for tile in seen])))
    overviews = {
        kind: fit_stretch(CpuBackend(), points, step, lambda: ends, kind, source.named_layers)
        for kind in {normalize, "robust"}
    }
    digests = dict(zip(layout.tiles(), (tile.digests[0] for tile in seen)))
    identity = hashlib.sha256(b"".join(digest for tile in seen for digest in tile.digests)).hexdigest()
    return Survey(n_valid, overviews[normalize], overviews["robust"], digests, identity)
