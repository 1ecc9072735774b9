"""A tiled run from start to end: survey, prepare, merge, and hand over objects that stay in the work folder."""

import hashlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from gpuseg import methods, progress
from gpuseg._version import __version__
from gpuseg.arrays import HostArray
from gpuseg.backend.recovery import warn_user
from gpuseg.errors import OptionError, TooLargeError
from gpuseg.fitted.network import WEIGHTS
from gpuseg.imaging.labels import Labels
from gpuseg.io.limits import gigabytes
from gpuseg.io.rasters.layers import InputChanged
from gpuseg.methods.base import OptionsT, Outcome
from gpuseg.methods.merging import MergingMethod
from gpuseg.methods.stable import SceneSummary, StableMethod
from gpuseg.objects.collection import Objects
from gpuseg.options import Json, Stop
from gpuseg.running.finished import Finished, finished
from gpuseg.running.labelled_image import SourcePixels
from gpuseg.running.preparation import Preparation, prepare
from gpuseg.running.request import Request
from gpuseg.running.sampling import SceneSampler
from gpuseg.running.tiling import Tiling, quadtree, store
from gpuseg.running.tiling.goals import goals_for
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.passes import TilePasses, layout_of, measuring_bytes, work_folder
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.placing import place
from gpuseg.running.tiling.plan import Goal, Plan, TaskReport
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.runners import Runner, runner
from gpuseg.running.tiling.stable import StoredTiles
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.stored import StoredLabels
from gpuseg.running.tiling.survey import Survey, survey

_MAX_LABELS = (1 << 32) - 1


def _layout(request: Request, tiling: Tiling) -> Layout:
    """Return the tiles of a request, or raise an error if its method cannot work in tiles."""
    if not request.method.works_in_tiles:
        is_too_large = request.shortage() is not None
        error = TooLargeError if is_too_large else OptionError
        verdict = "is too large" if is_too_large else "must be done"
        raise error(
            f"method '{request.name}' cannot work in tiles, and the scene {verdict} "
            f"in one piece, which needs about {gigabytes(request.pixels * request.bytes_per_pixel)}; use a --window, "
            f"or one of {methods.tiled_names()}"
        )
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


class _MergedTiles(NamedTuple):
    """A scene whose tiles are merged and numbered."""

    claim: Claim
    plan: Plan
    total: int  # objects
    reports: list[TaskReport]
    chosen: dict[str, Json]
    columns: dict[str, HostArray]


@dataclass(frozen=True)
class _Surveyed:
    """A run whose scene has been surveyed and prepared.

    It is the `TileDriver` that a method merges with.
    """

    request: Request
    layout: Layout
    placement: Placement
    folder: Path
    runner: Runner
    survey: Survey
    preparation: Preparation
    coarser: Sequence[Stop]  # the stops of any further levels

    def _identity(self, steps: object) -> str:
        """Return a hash of everything on which a tile's result depends."""
        request = self.request
        layout = self.layout
        boundaries = self.request.guides.boundaries
        image = self.survey.identity, str(request.source.dtype), request.source.bands, layout.grid.shape
        boundary_digests = boundaries and [boundaries.digest(layout.window(tile, 1)) for tile in layout.tiles()]
        settings = (
            request.name,
            self.preparation.options,
            request.stop,
            request.normalize,
            layout.size,
            steps,
            boundary_digests,
        )
        everything = store.FORMAT, __version__, image, settings, WEIGHTS.read_bytes()
        return hashlib.sha256(repr(everything).encode()).hexdigest()[:32]

    @contextmanager
    def planned(self, steps: object = ()) -> Iterator[tuple[Claim, Plan]]:
        """Claim the work folder for merging by these steps. It outlives a failure that a rerun can go on from."""
        request = self.request
        claim = Claim(self.folder, self._identity(steps))
        plan = Plan(
            source=request.source,
            boundaries=request.guides.boundaries,
            digests=self.survey.digests,
            layout=self.layout,
            store=claim.store,
            placement=self.placement,
            resident=ResidentTiles(self.placement.resident_bytes),
            method=request.method,
            options=self.preparation.options,
            normalize=request.normalize,
            stretch=self.survey.overview.stretch,
            statistics=self.preparation.statistics,
        )
        with request.explaining_memory():
            try:
                yield claim, plan
            except (KeyboardInterrupt, TooLargeError, InputChanged, OptionError):
                claim.discard()
                raise
            except BaseException:
                claim.leave_for_resuming()
                raise

    def merge_by_passes(self, method: StableMethod[OptionsT]) -> _MergedTiles:
        """Merge all tiles one round at a time."""
        request = self.request
        stretch = self.survey.overview.stretch
        n_valid = self.survey.n_valid or request.pixels
        summary = SceneSummary(self.layout.grid.shape, n_valid, len(stretch.bands), stretch.levels)
        with self.planned() as (claim, plan):
            tiles = StoredTiles(plan, self.runner)
            recipe = method.recipe(summary, tiles, cast(OptionsT, plan.options), request.stop)
            count = tiles.merge(recipe)
            _require_labels_for(count)
        return _MergedTiles(claim, plan, count, tiles.reports, recipe.chosen, {})

    def merge_by_joins(self, method: MergingMethod[OptionsT]) -> _MergedTiles:
        """Merge each tile's graph, and join the graphs up the quadtree. A count may take several tries."""
        wanted = self.request.stop.n_segments

        def find_goals(request: Request) -> tuple[list[Goal], dict[str, float]]:
            sampler = _sampler(request, self.survey)
            return goals_for(request, self.preparation, sampler, self.survey.n_valid, self.coarser)

        with progress.listening(progress.CompilingOnly()):
            goals, chosen = self.request.attempt(find_goals)
        for goal in goals:
            with self.planned((goal.thresholds, goal.coarser_counts, goal.coarser_schedules)) as (claim, plan):
                reports = quadtree.merge_all(plan, goal, self.runner)
                count = sum(report.finished for report in reports.values())
                _require_labels_for(count)
                quadtree.number_objects(plan, reports)
            if count >= (wanted or 0):
                break
        columns = method.columns_at(goal.thresholds, quadtree.formed_at(plan, goal)) if wanted is None else {}
        return _MergedTiles(claim, plan, count, list(reports.values()), chosen, columns)


def _sampler(request: Request, surveyed: Survey) -> SceneSampler:
    """Return a sampler of the surveyed scene, on the request's device."""
    return SceneSampler(request.backend, request.source.grid, request.source.read, surveyed.overview, request.normalize)


def _require_labels_for(count: int) -> None:
    """Raise TooLargeError if the objects cannot all have a label."""
    if count > _MAX_LABELS:
        raise TooLargeError(f"{count:,} objects cannot have 32-bit labels; raise the scale or --min-size")


def _results(run: _Surveyed, merged: _MergedTiles, tiling: Tiling) -> list[Finished]:
    """Return the objects of each level. The GPUs that merged them also measure and trace them."""
    request = run.request
    layout = run.layout
    source = request.source
    plan = merged.plan
    devices_used = {report.device for report in merged.reports if report.device}
    gpus = sorted(devices_used - {"cpu"})
    backend = request.backend.host if devices_used == {"cpu"} else request.backend
    device = gpus[0] if gpus else backend.name
    passes = TilePasses(
        layout.grid,
        measuring_bytes(len(source.bands), source.dtype.itemsize),
        tiling,
        backend,
        request.execution.threads,
        layout,
        run.placement if gpus else None,
    )
    pixels = SourcePixels(source, layout.grid, layout, run.survey.measuring, run.survey.digests)
    finest = TiledObjects(merged.claim, passes, StoredLabels(plan.store, layout), pixels, merged.total, plan.resident)

    tables = []  # for each level, the label there of each of the finest objects
    if run.coarser:
        tables = [np.arange(1, merged.total + 1), *plan.store.load("map", layout.root, "above")["above"]]
    results = []
    for level, stop in enumerate((request.stop, *run.coarser)):
        if level == 0:
            objects: Objects = finest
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
        outcome = Outcome(stored_elsewhere, chosen | {"tile size": layout.size}, columns)
        results.append(finished(request, stop, run.preparation, objects, outcome, device))
    return results


def run_placed(request: Request, layout: Layout, placement: Placement, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Do what `run_tiled` does, once the tiles and their devices are known."""
    tiling = request.execution.tiling or Tiling()
    folder = work_folder(tiling)
    _require_disk(request, folder)
    request.source.keep_chunks_in(folder)
    with runner(placement.tasks, placement.workers, tiling.scheduler, tiling.client) as tasks:
        surveyed = survey(request.source, layout, request.normalize, tasks)

        def prepare_on(current: Request) -> Preparation:
            return prepare(current, current.options, _sampler(current, surveyed), surveyed.n_valid)

        progress.stage("planning")
        with progress.listening(progress.CompilingOnly()):
            preparation = request.attempt(prepare_on)
        run = _Surveyed(request, layout, placement, folder, tasks, surveyed, preparation, coarser)
        merged = request.method.merge_in_tiles(run)
    messages = [message for report in merged.reports for message in report.warnings]
    if messages:  # many tiles say the same
        warn_user(min(messages))
    return _results(run, merged, tiling)


def run_tiled(request: Request, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Return the request's objects, and then nested ones for each coarser stop. All but the last have a `parent`."""
    layout = _layout(request, request.execution.tiling or Tiling())
    request, placement = request.attempt(lambda own: (own, place(own, layout)))
    return run_placed(request, layout, placement, coarser)
