"""A tiled run from start to end: survey, prepare, merge, and hand over objects that stay in the work folder."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from gpuseg import progress
from gpuseg.arrays import to_numpy
from gpuseg.backend.recovery import warn_user
from gpuseg.errors import InputError, TooLargeError
from gpuseg.imaging.labels import Labels
from gpuseg.io.limits import gigabytes
from gpuseg.methods.base import Cuts, Outcome
from gpuseg.methods.pyramids import PyramidMethod, PyramidOptions
from gpuseg.objects.collection import Objects
from gpuseg.options import Stop
from gpuseg.running.finished import Finished, finished
from gpuseg.running.labelled_image import SourcePixels
from gpuseg.running.preparation import Preparation, prepare
from gpuseg.running.request import Request
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.driver import SurveyedRun, sampler_of
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.passes import TilePasses, layout_of, measuring_bytes, work_folder
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.placing import place
from gpuseg.running.tiling.runners import runner
from gpuseg.running.tiling.stored import StoredLabels
from gpuseg.running.tiling.survey import survey

if TYPE_CHECKING:
    from gpuseg.running.tiling.driver import MergedTiles


def _layout(request: Request) -> Layout:
    """Return the tiles of a request."""
    tiling = request.execution.tiling or Tiling()
    return layout_of(request.source.grid, request.bytes_per_pixel, tiling, request.method.tile_bytes)


def _require_disk(request: Request, folder: Path) -> None:
    """Raise TooLargeError if the work folder's disk cannot hold the tiles.

    Even a tile of nodata takes a byte a pixel. Tiles that a killed run left may be all that is needed.
    """
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    stored = (file.stat().st_size for file in folder.glob("gpuseg-*/*.npz"))
    if request.pixels > free and request.pixels > free + sum(stored):
        raise TooLargeError(
            f"the scene is too large: its tiles need up to {gigabytes(4 * request.pixels)} in {folder}, where "
            f"{gigabytes(free)} is free; pass another --work-dir, or segment it in parts with --window"
        )


def _stored_objects(run: SurveyedRun, merged: MergedTiles) -> tuple[TiledObjects, str]:
    """Return the labels in the work folder as objects, and the device that made them.

    The GPUs that merged them also measure and trace them.
    """
    request = run.request
    layout = run.layout
    source = request.source
    plan = merged.plan
    messages = [message for report in merged.reports for message in report.warnings]
    if messages:  # many tiles say the same
        warn_user(min(messages))
    devices_used = {report.device for report in merged.reports if report.device}
    gpus = sorted(devices_used - {"cpu"})
    backend = request.backend.host if devices_used == {"cpu"} else request.backend
    passes = TilePasses(
        layout.grid,
        measuring_bytes(len(source.bands), source.dtype.itemsize),
        request.execution.tiling or Tiling(),
        backend,
        request.execution.threads,
        layout,
        run.placement if gpus else None,
    )
    pixels = SourcePixels(source, layout.grid, layout, run.survey.measuring, run.survey.digests)
    objects = TiledObjects(merged.claim, passes, StoredLabels(plan.store, layout), pixels, merged.total, plan.resident)
    return objects, gpus[0] if gpus else backend.name


def _finished(run: SurveyedRun, stop: Stop, objects: Objects, outcome: Outcome, device: str) -> Finished:
    """Gather a result, with its tile size."""
    outcome = replace(outcome, chosen=outcome.chosen | {"tile size": run.layout.size})
    return finished(run.request, stop, run.preparation, objects, outcome, device)


def _results(run: SurveyedRun, merged: MergedTiles) -> list[Finished]:
    """Return the objects of each level."""
    stored, device = _stored_objects(run, merged)
    finest = stored if merged.table is None else stored.joined(merged.table)
    tables = []  # for each level, the label there of each of the finest objects
    if run.coarser:
        tables = [np.arange(1, merged.total + 1), *merged.plan.store.load("map", run.layout.root, "above")["above"]]
    results = []
    for level, stop in enumerate((run.request.stop, *run.coarser)):
        if level == 0:
            objects = finest
            chosen = merged.chosen
            columns = merged.columns
        else:
            objects = finest.joined(tables[level])
            chosen = {} if stop.scale is None else {"scale": stop.scale}
            columns = {}
        if level < len(run.coarser):
            parents = np.zeros(objects.count, np.int64)
            parents[tables[level] - 1] = tables[level + 1]
            columns = columns | {"parent": parents}
        stored_elsewhere = Labels(np.empty((0, 0), np.int32), objects.count)
        results.append(_finished(run, stop, objects, Outcome(stored_elsewhere, chosen, columns), device))
    return results


@contextmanager
def _surveyed(request: Request, layout: Layout, placement: Placement, coarser: Sequence[Stop]) -> Iterator[SurveyedRun]:
    """Start the tasks' runner, and survey and prepare the scene."""
    tiling = request.execution.tiling or Tiling()
    folder = work_folder(tiling)
    _require_disk(request, folder)
    options = request.method.with_files_read(request.options, request.source.grid)
    request.source.keep_chunks_in(folder)
    with runner(placement.tasks, placement.workers, tiling.scheduler, tiling.client) as tasks:
        surveyed = survey(request.source, layout, request.normalize, tasks)

        def prepare_on(current: Request) -> Preparation:
            return prepare(current, options, sampler_of(current, surveyed), surveyed.n_valid)

        progress.stage("planning")
        with progress.listening(progress.CompilingOnly()):
            preparation = request.attempt(prepare_on)
        yield SurveyedRun(request, layout, placement, folder, tasks, surveyed, preparation, coarser)


def run_placed(request: Request, layout: Layout, placement: Placement, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Do what `run_tiled` does, once the tiles and their devices are known."""
    with _surveyed(request, layout, placement, coarser) as run:
        merged = request.method.merge_in_tiles(run, run.preparation.options, request.stop)
    return _results(run, merged)


def run_tiled(request: Request, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Return the request's objects, and then nested ones for each coarser stop. All but the last have a `parent`."""
    layout = _layout(request)
    request, placement = request.attempt(lambda own: (own, place(own, layout)))
    return run_placed(request, layout, placement, coarser)


@dataclass(frozen=True)
class TiledPyramid:
    """A scene whose pyramid was made in tiles. Its levels are tables over the stored base objects."""

    run: SurveyedRun
    base: TiledObjects
    device: str
    cuts: Cuts

    @classmethod
    def of(cls, request: Request) -> TiledPyramid:
        """Build the pyramid of a request for a `PyramidMethod`. The CPU finishes it, since it outlives the run."""
        layout = _layout(request)
        request, placement = request.attempt(lambda own: (own, place(own, layout)))
        with _surveyed(request, layout, placement, ()) as run:
            if run.n_valid == 0:
                raise InputError("every pixel is nodata or masked; check the image, nodata and mask")
            with run.aggregated() as (merged, finish_pyramid):
                pyramid = finish_pyramid(request.backend.host)
        base, device = _stored_objects(run, merged._replace(total=len(pyramid.leaves)))
        method = cast(PyramidMethod[PyramidOptions], request.method)
        return cls(run, base, device, method.cuts_of(pyramid, cast(PyramidOptions, run.preparation.options)))

    def finished(self, outcome: Outcome, stop: Stop) -> Finished:
        """Return a cut as a result."""
        return _finished(self.run, stop, self.base.joined(to_numpy(outcome.labels.image)), outcome, self.device)
