"""A tiled run from start to end: survey, prepare, merge, and hand over objects that stay in the work folder."""

import hashlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg import methods, progress
from gpuseg._version import __version__
from gpuseg.backend.recovery import warn_user
from gpuseg.errors import OptionError, TooLargeError
from gpuseg.fitted.network import WEIGHTS
from gpuseg.imaging.labels import Labels
from gpuseg.io.limits import gigabytes
from gpuseg.io.rasters.layers import InputChanged
from gpuseg.methods.base import Outcome
from gpuseg.methods.merging import MergingMethod
from gpuseg.methods.stable import SceneSummary, StableMethod
from gpuseg.options import Stop
from gpuseg.running.finished import Finished, finished
from gpuseg.running.ground import SourcePixels
from gpuseg.running.parts import Parts
from gpuseg.running.preparation import Preparation, prepare
from gpuseg.running.request import Request
from gpuseg.running.tiling import Tiling, quadtree, store
from gpuseg.running.tiling.goals import goals_for
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.placing import place
from gpuseg.running.tiling.plan import Plan, Report
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.runners import Runner, runner
from gpuseg.running.tiling.stable import StoredTiles
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.stored import StoredLabels
from gpuseg.running.tiling.survey import Survey, survey
from gpuseg.running.tiling.work import Work, layout_of, measuring_bytes, work_folder

_MOST_LABELS = (1 << 32) - 1


def _layout(request: Request, tiling: Tiling) -> Layout:
    if not request.method.works_in_tiles:
        error, verdict = (TooLargeError, "is too large") if request.shortage() else (OptionError, "must be done")
        raise error(
            f"method '{request.name}' cannot work in tiles, and the scene {verdict} "
            f"in one piece, which needs about {gigabytes(request.pixels * request.bytes_per_pixel)}; use a --window, "
            f"or one of {methods.tiled_names()}"
        )
    return layout_of(request.source.grid, request.bytes_per_pixel, tiling, request.method.tile_bytes)


def _require_disk(request: Request, folder: Path) -> None:
    """Even a tile of nodata takes a byte a pixel. Tiles that a killed run left may be all that is needed."""
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    stored = (file.stat().st_size for file in folder.glob("gpuseg-*/*.npz"))
    if request.pixels > free and request.pixels > free + sum(stored):
        raise TooLargeError(
            f"the scene is too large: its tiles need up to {gigabytes(4 * request.pixels)} in {folder}, where "
            f"{gigabytes(free)} is free; pass another --work-dir, or segment it in parts with --window"
        )


class _Merged(NamedTuple):
    claim: Claim
    plan: Plan
    total: int  # objects
    reports: list[Report]
    chosen: dict[str, Any]
    columns: dict[str, Any]


@dataclass(frozen=True)
class _Surveyed:
    """A run whose scene has been surveyed and prepared."""

    request: Request
    layout: Layout
    placement: Placement
    folder: Path
    runner: Runner
    survey: Survey
    preparation: Preparation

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


def _parts(request: Request, found: Survey) -> Parts:
    return Parts(request.backend, request.source.grid, request.source.read, found.overview, request.normalize)


def _require_labels_for(count: int) -> None:
    if count > _MOST_LABELS:
        raise TooLargeError(f"{count:,} objects cannot have 32-bit labels; raise the scale or --min-size")


def _merge_by_passes(run: _Surveyed, method: StableMethod) -> _Merged:
    request = run.request
    stretch = run.survey.overview.stretch
    whole = SceneSummary(
        run.layout.grid.shape, run.survey.n_valid or request.pixels, len(stretch.bands), stretch.levels
    )
    with run.planned() as (claim, plan):
        tiles = StoredTiles(plan, run.runner)
        recipe = method.recipe(whole, tiles, plan.options, request.stop)
        count = tiles.merge(recipe)
        _require_labels_for(count)
    return _Merged(claim, plan, count, tiles.reports, recipe.chosen, {})


def _merge_by_joins(run: _Surveyed, method: MergingMethod, coarser: Sequence[Stop]) -> _Merged:
    wanted = run.request.stop.n_segments
    with progress.listening(progress.CompilingOnly()):
        goals, chosen = run.request.attempt(
            lambda request: goals_for(
                request, run.preparation, _parts(request, run.survey), run.survey.n_valid, coarser
            )
        )
    for goal in goals:
        with run.planned((goal.thresholds, goal.coarser)) as (claim, plan):
            reports = quadtree.merge_all(plan, goal, run.runner)
            count = sum(report.finished for report in reports.values())
            _require_labels_for(count)
            quadtree.number_objects(plan, reports)
        if count >= (wanted or 0):
            break
    columns = method.columns_at(goal.thresholds, quadtree.formed_at(plan, goal)) if wanted is None else {}
    return _Merged(claim, plan, count, list(reports.values()), chosen, columns)


def _results(run: _Surveyed, merged: _Merged, tiling: Tiling, coarser: Sequence[Stop]) -> list[Finished]:
    """Return the objects of each level. The GPUs that merged them also measure and trace them."""
    request = run.request
    layout = run.layout
    source = run.request.source
    plan = merged.plan
    used = {report.device for report in merged.reports if report.device}
    gpus = sorted(used - {"cpu"})
    backend = request.backend.host if used == {"cpu"} else request.backend
    device = gpus[0] if gpus else backend.name
    size = measuring_bytes(len(source.bands), source.dtype.itemsize)
    work = Work(layout.grid, size, tiling, backend, request.execution.threads, layout, run.placement if gpus else None)
    pixels = SourcePixels(source, layout.grid, layout, run.survey.measuring, run.survey.digests)
    finest = TiledObjects(merged.claim, work, StoredLabels(plan.store, layout), pixels, merged.total, plan.resident)

    # For each level, the label there of each of the finest objects.
    tables = [np.arange(1, merged.total + 1), *plan.store.load("map", layout.root, "above")["above"]] if coarser else []
    results = []
    for k, stop in enumerate((request.stop, *coarser)):
        objects = finest.joined(tables[k]) if k else finest
        chosen = merged.chosen
        columns = merged.columns
        if k:
            chosen = {} if stop.scale is None else {"scale": stop.scale}
            columns = {}
        if k < len(coarser):
            columns["parent"] = np.zeros(objects.count, np.int64)
            columns["parent"][tables[k] - 1] = tables[k + 1]
        outcome = Outcome(Labels(None, objects.count), chosen | {"tile size": layout.size}, columns)
        results.append(finished(request, stop, run.preparation, objects, outcome, device))
    return results


def run_placed(request: Request, layout: Layout, placement: Placement, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Do what `run_tiled` does, once the tiles and their devices are known."""
    tiling = request.execution.tiling or Tiling()
    method = request.method
    folder = work_folder(tiling)
    _require_disk(request, folder)
    request.source.keep_chunks_in(folder)
    with runner(placement.tasks, placement.workers, tiling.scheduler, tiling.client) as tasks:
        found = survey(request.source, layout, request.normalize, tasks)
        progress.stage("planning")
        with progress.listening(progress.CompilingOnly()):
            preparation = request.attempt(lambda own: prepare(own, own.options, _parts(own, found), found.n_valid))
        run = _Surveyed(request, layout, placement, folder, tasks, found, preparation)
        if isinstance(method, MergingMethod):
            merged = _merge_by_joins(run, method, coarser)
        else:
            assert isinstance(method, StableMethod)
            merged = _merge_by_passes(run, method)
    for message in sorted({message for report in merged.reports for message in report.warnings})[:1]:
        warn_user(message)
    return _results(run, merged, tiling, coarser)


def run_tiled(request: Request, coarser: Sequence[Stop] = ()) -> list[Finished]:
    """Return the request's objects, and then nested ones for each coarser stop. All but the last have a `parent`."""
    layout = _layout(request, request.execution.tiling or Tiling())
    request, placement = request.attempt(lambda own: (own, place(own, layout)))
    return run_placed(request, layout, placement, coarser)
