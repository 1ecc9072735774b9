"""The small scene on which a GPU must match the CPU before it runs a method, and the backend for a run."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpuseg import methods
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.devices import Workload, choose
from gpuseg.backend.speeds import Load, size_of
from gpuseg.imaging.checksum import checksum
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.watershed import watershed
from gpuseg.io.grid import Grid
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging import groups, regions
from gpuseg.methods.base import Problem
from gpuseg.methods.merging import MergingMethod
from gpuseg.objects import polygons
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.options import Options, Stop

_SIDE = 96
_CHIP = 16


def trial_options(name: str, classes: HostArray) -> Options:
    """Return a method's default options. `classes` (from 1) serve as samples, if it needs some."""
    options = methods.configure(name, {"samples": classes} if "samples" in methods.option_fields(name) else {})
    return methods.get(name).with_files_read(options, Grid(*classes.shape))


def run_method(
    name: str, values: HostArray, valid: HostArray, classes: HostArray, backend: Backend, min_size: int | None = None
) -> Labels:
    """Return a scene's labels with a method's `trial_options`."""
    scene = make_scene(backend, values, backend.to_device(valid))
    return methods.get(name).segment(scene, trial_options(name, classes), Stop(min_size=min_size)).labels


def _batch_of_chips(name: str, values: HostArray, valid: HostArray, backend: Backend) -> list[HostArray]:
    """Return the labels of two corners of a scene that are merged as one batch, if the method merges."""
    method = methods.get(name)
    if not isinstance(method, MergingMethod):
        return []
    options = methods.configure(name, {})
    corners = np.s_[..., -_CHIP:, :_CHIP], np.s_[..., -_CHIP:, -_CHIP:]
    problems = [Problem(make_scene(backend, values[own], valid[own]), options, Stop()) for own in corners]
    return [backend.to_host(outcome.labels.image) for outcome in method.segment_batch(problems)]


def _rare_paths(backend: Backend, planes: HostArray) -> list[HostArray]:
    """Return the results of a wide plateau and a large group, which any scene may hold and a small one seldom does."""
    relief = backend.to_device(1 - np.eye(20, 30, dtype=np.float32))
    count = 2 * groups.LARGE_GROUP
    basins = watershed(backend, relief, backend.full(relief.shape, 1, np.uint8)).image
    labels = (backend.arange(count) + 1).reshape(1, count)
    large_group = regions.measure(backend, find_runs(backend, labels, count), labels, backend.to_device(planes), True)
    groups.pool_large_groups(backend, large_group, groups.form_groups(backend, backend.zeros(count, np.int32))[0])
    return [backend.to_host(part) for part in (basins, large_group.means, large_group.spreads)]


def trial_scene() -> tuple[NDArray[np.uint8], NDArray[np.bool_], NDArray[np.int64]]:
    """Return the values, the valid pixels and two classes of the scene on which a GPU is checked.

    It has noisy blocks for the arithmetic, a flat lake with small islands for ties, and a hole of nodata.
    """
    random = np.random.default_rng(0)
    blocks = random.integers(0, 200, (3, 8, 8)).repeat(_SIDE // 8, 1).repeat(_SIDE // 8, 2)
    values = (blocks + random.integers(0, 30, blocks.shape)).astype(np.uint8)
    values[:, :24] = 100
    values[:, 2:22:4, ::4] = 140
    valid = np.ones((_SIDE, _SIDE), bool)
    valid[40:50, 30:70] = False
    return values, valid, 1 + blocks[0] // 100


def _trial(name: str, backend: Backend) -> bytes:
    """Return the labels, attributes and outlines of the trial scene in one piece."""
    values, valid, classes = trial_scene()
    labels = run_method(name, values, valid, classes, backend, min_size=3)
    chips = _batch_of_chips(name, values, valid, backend)
    raster = Raster(backend.to_device(values), backend.to_device(valid), Grid(_SIDE, _SIDE), (Band(),) * 3)
    columns = next(ObjectsInMemory(backend, labels, raster).batches(Detail(), geometry=False)).columns
    parts = backend.to_host(labels.image), np.array(checksum(backend, raster.values, raster.valid)), *columns.values()
    outlines = polygons.trace(backend, labels.image, find_runs(backend, *labels))
    rare = _rare_paths(backend, np.random.default_rng(0).random((1, 1, 2 * groups.LARGE_GROUP), np.float32))
    return b"".join(part.tobytes() for part in (*parts, *outlines, *chips, *rare))


def _trial_with_tiles(name: str, backend: Backend) -> bytes:
    """Return the results of the trial scene in one piece, and then in tiles."""
    from gpuseg.running.tiling.trial import tiled_trial

    return _trial(name, backend) + tiled_trial(name, *trial_scene(), backend)


def workload_of(
    method: str = methods.DEFAULT,
    source: Source | None = None,
    one_pass: bool = False,
    tiles: int | None = None,
    is_described: bool = False,
) -> Workload:
    """Describe a run for the choice of its device. `tiles` is their number, or None for a scene in one piece."""
    own = methods.get(method)
    in_tiles = tiles is not None
    work = Workload(method, partial(_trial_with_tiles if in_tiles else _trial, method), in_tiles=in_tiles)
    if source is None:
        return work
    pixels = source.grid.rows * source.grid.cols
    need = pixels * own.peak_bytes_per_pixel(len(source.bands), source.dtype.itemsize)
    return replace(
        work,
        load=Load(0 if one_pass else size_of(pixels, len(source.bands)), tiles or 1, is_described),
        need=min(need, 2 * own.tile_bytes) if in_tiles else need,
        gpu=source.gpu,
    )


def backend_for(
    device: str,
    threads: int | None = None,
    method: str = methods.DEFAULT,
    source: Source | None = None,
    one_pass: bool = False,
) -> Backend:
    """Choose the device for a scene in one piece, or for a single pass over one."""
    return choose(device, threads, workload_of(method, source, one_pass))
