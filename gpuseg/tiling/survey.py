"""What must be known of the whole scene before any tile is merged: the stretch, and what steers the method."""

import hashlib
import math
import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.cpu import CpuBackend, on_host
from gpuseg.imaging.scene import TAIL, BandSummary, Stretch, extremes, fit_stretch, quantiles, sample_step
from gpuseg.io.grid import Window
from gpuseg.io.layers import changed
from gpuseg.io.losses import Gaps
from gpuseg.io.source import Raster, Source, glance_step
from gpuseg.tiling.layout import Layout, Node
from gpuseg.tiling.runners import Runner

_PATCHES = 8  # a side


class _Seen(NamedTuple):
    n_valid: int
    empty_bands: set[int]
    extremes: Any
    lattice: Any  # (bands, samples) of the valid pixels on the scene's lattice
    digests: tuple[bytes, bytes]  # of the values and of the flags
    gaps: Gaps | None
    glance: Any  # the values and the flags on a coarser lattice, as images


class Survey(NamedTuple):
    valid_counts: list[int]  # of each tile, in raster order
    stretch: Stretch
    digests: dict[Node, bytes]  # of each tile's pixels
    identity: str  # a hash of those and of which pixels are valid


def _digest(values: Any) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(on_host(values)).data).digest()


def require_unchanged(source: Source, values: Any, digest: bytes) -> None:
    if _digest(values) != digest:
        raise changed(" or ".join(dict.fromkeys(layer.name for layer in source.layers[:3])))


def _look(source: Source, layout: Layout, row: int, col: int, step: int) -> _Seen:
    window = layout.window(Node(0, row, col))
    raster, backend = source.read(window), CpuBackend(1)
    values, valid = backend.to_device(raster.values), backend.to_device(raster.valid)
    lattice = slice(-window.row % step, None, step), slice(-window.col % step, None, step)
    sample, ends = values[:, lattice[0], lattice[1]][:, valid[lattice]], extremes(backend, values, valid.view(np.uint8))
    step = glance_step(layout.grid)
    rows, cols = slice(-window.row % step, None, step), slice(-window.col % step, None, step)
    glance = values[:, rows, cols].copy(), valid[rows, cols].copy()
    return _Seen(
        int(valid.sum()), set(raster.empty), ends, sample, (_digest(values), _digest(valid)), raster.gaps, glance
    )


def _glance(layout: Layout, seen: list[_Seen]) -> Iterator[Any]:
    across = -(-layout.grid.cols // layout.size)
    for part in range(2):
        yield np.block([[tile.glance[part] for tile in seen[k : k + across]] for k in range(0, len(seen), across)])


def survey(source: Source, layout: Layout, normalize: str, run: Runner) -> Survey:
    """One pass over the scene, and another if it finds dead bands, or so much nodata that the sample is thin."""

    def look(step: int) -> list[_Seen]:
        name = f"survey-{uuid.uuid4().hex}"
        tasks = {f"{name}-{tile.name}": (_look, name, layout, tile.row, tile.col, step) for tile in layout.tiles()}
        return run({name: source, **tasks}, list(tasks), "surveying")

    seen = look(step := sample_step(layout.grid.rows * layout.grid.cols))
    source.set_dead(set.intersection(*(tile.empty_bands for tile in seen)))
    seen = look(step) if source.dead else seen
    if 0 < (n_valid := sum(tile.n_valid for tile in seen)) and 2 * sample_step(n_valid) <= step:
        seen = look(sample_step(n_valid))
    sample = np.concatenate([tile.lattice for tile in seen], axis=1)[:, None]
    minimum, maximum = np.min([t.extremes[0] for t in seen], axis=0), np.max([t.extremes[1] for t in seen], axis=0)
    everywhere = np.ones(sample.shape[1:], np.uint8)
    low, high = quantiles(CpuBackend(), np.ascontiguousarray(sample), everywhere, (TAIL, 1 - TAIL), 1)
    if n_valid and seen[0].gaps is not None:
        gaps = reduce(Gaps.plus, (tile.gaps for tile in seen if tile.gaps))
        source.warn_of_losses(gaps, *_glance(layout, seen), np.array([minimum, maximum]))  # type: ignore[call-arg]
    stretch = fit_stretch(BandSummary(low, high, minimum, maximum), normalize)
    digests = dict(zip(layout.tiles(), (tile.digests[0] for tile in seen)))
    identity = hashlib.sha256(b"".join(digest for tile in seen for digest in tile.digests)).hexdigest()
    return Survey([tile.n_valid for tile in seen], stretch, digests, identity)


def mosaic(source: Source, layout: Layout, valid_counts: list[int], pixels: int) -> Raster:
    """The whole scene if it has at most about this many pixels; else patches spread evenly over its valid area."""
    if layout.grid.rows * layout.grid.cols <= pixels:
        return source.read(layout.grid.whole)
    side, tiles = max(math.isqrt(pixels) // _PATCHES, 8), layout.tiles()
    marks = (np.arange(_PATCHES**2) + 0.5) / _PATCHES**2 * sum(valid_counts)
    random, canvas = np.random.default_rng(0), (_PATCHES * (side + 1),) * 2
    values, valid = np.zeros((len(source.bands), *canvas), source.dtype), np.zeros(canvas, bool)
    for k, index in enumerate(np.searchsorted(np.cumsum(valid_counts), marks)):
        tile = layout.window(tiles[index])
        inside = np.arange(tile.rows * tile.cols)
        if valid_counts[index] < len(inside):
            inside = np.flatnonzero(on_host(source.read(tile).valid))
        y, x = divmod(int(random.choice(inside)), tile.cols)
        top = max(min(tile.row + y - side // 2, layout.grid.rows - side), 0)
        left = max(min(tile.col + x - side // 2, layout.grid.cols - side), 0)
        patch = source.read(layout.grid.clip(left, top, left + side, top + side))
        rows, cols = Window(k % _PATCHES * (side + 1), k // _PATCHES * (side + 1), *patch.valid.shape[::-1]).slices
        values[:, rows, cols], valid[rows, cols] = on_host(patch.values), on_host(patch.valid)
    return replace(patch, values=values, valid=valid)
