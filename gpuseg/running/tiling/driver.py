"""The ways in which a surveyed scene is merged in tiles. Each leaves its labels in the work folder."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gpuseg import progress
from gpuseg._version import __version__
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.errors import OptionError, TooLargeError
from gpuseg.fitted.network import WEIGHTS
from gpuseg.io.rasters.layers import InputChanged
from gpuseg.methods.base import FirstRegionMaker, OptionsT
from gpuseg.methods.pyramids import PyramidOptions, PyramidOptionsT
from gpuseg.methods.stable import SceneSummary
from gpuseg.options import Json, Stop
from gpuseg.running.sampling import SceneSampler, with_clear_pixels
from gpuseg.running.tiling import aggregates, quadtree, store
from gpuseg.running.tiling.base_pixels import PixelsInTiles
from gpuseg.running.tiling.goals import goals_for
from gpuseg.running.tiling.plan import Goal, Plan
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.stable import StoredTiles
from gpuseg.running.tiling.store import Claim, Store
from gpuseg.running.tiling.survey import Survey

if TYPE_CHECKING:
    from gpuseg.aggregation.pyramid import Pyramid
    from gpuseg.imaging.scene import Scene
    from gpuseg.imaging.stretch import Overview
    from gpuseg.io.grid import Window
    from gpuseg.merging.criterion import Criterion
    from gpuseg.methods.merging import MergingMethod
    from gpuseg.methods.pyramids import PyramidMethod
    from gpuseg.methods.stable import StableMethod
    from gpuseg.running.preparation import Preparation
    from gpuseg.running.request import Request
    from gpuseg.running.tiling.layout import Layout, Node
    from gpuseg.running.tiling.placement import Placement
    from gpuseg.running.tiling.plan import TaskReport
    from gpuseg.running.tiling.runners import Runner


_MAX_LABELS = (1 << 32) - 1
T = TypeVar("T")


class MergedTiles(NamedTuple):
    """A scene whose tiles are merged and numbered."""

    claim: Claim
    plan: Plan
    total: int  # of the labels in the work folder
    reports: list[TaskReport]
    chosen: dict[str, Json]
    columns: dict[str, HostArray]
    table: HostArray | None = None  # the object that each of those labels is in, if they are not the objects


def _on_tile(shared: tuple[Plan, Overview, Callable[[Scene, Window], T]], tile: Node) -> tuple[T, TaskReport]:
    """Run work on one tile's scene, with its outliers marked."""
    plan, overview, work = shared
    window = plan.layout.window(tile)
    return plan.on_scene(tile, window, lambda scene: work(with_clear_pixels(scene, overview, window), window))


@dataclass(frozen=True)
class SurveyedRun:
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

    @property
    def shape(self) -> tuple[int, int]:
        """The scene's rows and columns."""
        return self.layout.grid.shape

    @property
    def n_valid(self) -> int:
        """The scene's number of valid pixels."""
        return self.survey.n_valid

    def _plan(self, tile_store: Store) -> Plan:
        """Return what every task needs."""
        request = self.request
        return Plan(
            source=request.source,
            boundaries=request.guides.boundaries,
            digests=self.survey.digests,
            layout=self.layout,
            store=tile_store,
            placement=self.placement,
            resident=ResidentTiles(self.placement.resident_bytes),
            method=request.method,
            options=self.preparation.options,
            normalize=request.normalize,
            stretch=self.survey.overview.stretch,
            statistics=self.preparation.statistics,
        )

    @contextmanager
    def planned(self, steps: object = ()) -> Iterator[tuple[Claim, Plan]]:
        """Claim the work folder for merging by these steps. It outlives a failure that a rerun can go on from."""
        claim = Claim(self.folder, self._identity(steps))
        plan = self._plan(claim.store)
        with self.request.explaining_memory():
            try:
                yield claim, plan
            except (KeyboardInterrupt, TooLargeError, InputChanged, OptionError):
                claim.discard()
                raise
            except BaseException:
                claim.leave_for_resuming()
                raise

    def merge_by_passes(self, method: StableMethod[OptionsT]) -> MergedTiles:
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
        return MergedTiles(claim, plan, count, tiles.reports, recipe.chosen, {})

    def merge_by_joins(self, method: MergingMethod[OptionsT]) -> MergedTiles:
        """Merge each tile's graph, and join the graphs up the quadtree. A count may take several tries."""
        wanted = self.request.stop.n_segments

        def find_goals(request: Request) -> tuple[list[Goal], dict[str, float]]:
            sampler = sampler_of(request, self.survey)
            return goals_for(request, self.preparation, sampler, self.survey.n_valid, self.coarser)

        with progress.listening(progress.CompilingOnly()):
            goals, chosen = self.request.attempt(find_goals)
        for goal in goals:
            with self.planned((goal.thresholds, goal.coarser_counts, goal.coarser_schedules)) as (claim, plan):
                count, reports = self._join_all(plan, goal)
            if count >= (wanted or 0):
                break
        columns = method.columns_at(goal.thresholds, quadtree.formed_at(plan, goal)) if wanted is None else {}
        return MergedTiles(claim, plan, count, reports, chosen, columns)

    def _join_all(self, plan: Plan, goal: Goal) -> tuple[int, list[TaskReport]]:
        """Merge all tiles and joins, and number the objects. Return their count, and the tasks' reports."""
        reports = quadtree.merge_all(plan, goal, self.runner)
        count = sum(report.finished for report in reports.values())
        _require_labels_for(count)
        quadtree.number_objects(plan, reports)
        return count, list(reports.values())

    def each_tile(self, work: Callable[[Scene, Window], T], stage: str) -> Iterator[T]:
        """Yield what a function makes of each tile's scene and window. Nothing is stored."""
        shared = self._plan(Store(self.folder)), self.survey.overview, work
        with self.request.explaining_memory():
            for result, _ in self.runner.stream(_on_tile, shared, [(tile,) for tile in self.layout.tiles()], stage):
                yield result

    def absorb_by_joins(
        self, first_regions: FirstRegionMaker, criterion: Criterion, min_size: int, chosen: dict[str, Json]
    ) -> MergedTiles:
        """Join the tiles' first regions across their borders, and merge only those under `min_size` pixels."""
        goal = Goal(
            first_regions,
            criterion,
            weighted=False,
            epsilon=None,
            thresholds=[-math.inf],
            min_size=min_size,
            n_segments=None,
        )
        with self.planned() as (claim, plan):
            count, reports = self._join_all(plan, goal)
        return MergedTiles(claim, plan, count, reports, chosen, {})

    @contextmanager
    def aggregated(self) -> Iterator[tuple[MergedTiles, Callable[[Backend], Pyramid]]]:
        """Make a pyramid's lower levels in tiles. Yield those, and a function that finishes the pyramid on a device."""
        options = cast(PyramidOptions, self.preparation.options)
        level = aggregates.level_to_hand_up(self.n_valid, len(self.survey.overview.stretch.bands), options.lowest_level)
        tiles = self.layout.tiles()
        with self.planned(level) as (claim, plan):
            shared = plan, self.survey.overview
            reports = self.runner.each(aggregates.aggregate_tile, shared, [(tile, level) for tile in tiles], "tiles")
            counts = {tile: report.finished for tile, report in zip(tiles, reports)}
            finish = partial(aggregates.finish_pyramid, plan=plan, counts=counts, level=level, n_valid=self.n_valid)
            yield MergedTiles(claim, plan, 0, reports, {}, {}), finish

    def merge_by_aggregation(self, method: PyramidMethod[PyramidOptionsT]) -> MergedTiles:
        """Make a pyramid's lower levels in tiles and the others whole, and have the method choose from it."""
        with self.aggregated() as (merged, finish_pyramid):
            plan = merged.plan
            if self.n_valid == 0:
                for tile in self.layout.tiles():
                    plan.store.save("labels", tile, table=np.zeros(1, np.uint32))
                return merged

            def choose(request: Request) -> MergedTiles:
                pyramid = finish_pyramid(request.backend)
                pixels = PixelsInTiles(plan, self.runner)
                outcome = method.choose(pyramid, pixels, cast(PyramidOptionsT, plan.options), request.stop)
                table = request.backend.to_host(outcome.labels.image)
                return merged._replace(total=len(table), chosen=outcome.chosen, columns=outcome.columns, table=table)

            return self.request.attempt(choose)


def sampler_of(request: Request, surveyed: Survey) -> SceneSampler:
    """Return a sampler of the surveyed scene, on the request's device."""
    return SceneSampler(request.backend, request.source.grid, request.source.read, surveyed.overview, request.normalize)


def _require_labels_for(count: int) -> None:
    """Raise TooLargeError if the objects cannot all have a label."""
    if count > _MAX_LABELS:
        raise TooLargeError(f"{count:,} objects cannot have 32-bit labels; raise the scale or --min-size")
