"""A tiled run from start to end."""

import hashlib
import math
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg import methods, progress
from gpuseg._version import __version__
from gpuseg.backend.recovery import warn_user
from gpuseg.errors import OptionError, TooLargeError
from gpuseg.fitted.network import WEIGHTS
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.io.layers import InputChanged
from gpuseg.io.limits import gigabytes
from gpuseg.methods.base import MergingMethod, Outcome
from gpuseg.methods.stable import StableMethod, Whole
from gpuseg.options import Stop
from gpuseg.running.ground import SourcePixels
from gpuseg.running.job import Finished, Job, Taught
from gpuseg.running.parts import Parts, statistics
from gpuseg.running.tiling import Tiling, store
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.placing import place
from gpuseg.running.tiling.runners import Runner, runner
from gpuseg.running.tiling.stable import Setting, StoredTiles
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.stored import StoredLabels
from gpuseg.running.tiling.survey import Survey, survey
from gpuseg.running.tiling.tasks import Plan, Report, run_node
from gpuseg.running.tiling.work import Work, layout_of, measuring_bytes, work_folder

_MOST_LABELS = (1 << 32) - 1


def _layout(job: Job, tiling: Tiling) -> Layout:
    if not job.method.works_in_tiles:
        error, verdict = (TooLargeError, "is too large") if job.shortage() else (OptionError, "must be done")
        raise error(
            f"method '{job.name}' cannot work in tiles, and the scene {verdict} "
            f"in one piece, which needs about {gigabytes(job.pixels * job.bytes_per_pixel)}; use a --window, "
            f"or one of {methods.in_tiles()}"
        )
    return layout_of(job.source.grid, job.bytes_per_pixel, tiling, job.method.tile_bytes)


def _require_disk(job: Job, folder: Path) -> None:
    """Even a tile of nodata takes a byte a pixel. Tiles that a killed run left may be all that is needed."""
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if job.pixels > free and job.pixels > free + sum(file.stat().st_size for file in folder.glob("gpuseg-*/*.npz")):
        raise TooLargeError(
            f"the scene is too large: its tiles need up to {gigabytes(4 * job.pixels)} in {folder}, where "
            f"{gigabytes(free)} is free; pass another --work-dir, or segment it in parts with --window"
        )


def _identity(job: Job, options: Any, layout: Layout, pixels_digest: str, *steps: Any) -> str:
    """A hash of everything on which a tile's result depends."""
    image = (
        pixels_digest,
        str(job.source.dtype),
        job.source.bands,
        layout.grid.shape,
    )
    walls = job.walls and [job.walls.digest(layout.window(tile, 1)) for tile in layout.tiles()]
    settings = (
        job.name,
        options,
        job.stop,
        job.normalize,
        layout.size,
        *steps,
        walls,
        WEIGHTS.read_bytes(),
    )
    return hashlib.sha256(repr((store.FORMAT, __version__, image, settings)).encode()).hexdigest()[:32]


class _Merged(NamedTuple):
    claim: Claim
    total: int
    reports: list[Report]
    taught: Taught
    chosen: dict[str, Any]
    columns: dict[str, Any]


def run_tiled(
    job: Job, tiling: Tiling, device: str, threads: int | None, coarser: Sequence[Stop] = ()
) -> list[Finished]:
    """The job's objects, and then nested ones for each coarser stop, with the `parent` of each below the last."""
    layout = _layout(job, tiling)
    job, placement = job.attempt(lambda job: (job, place(job, layout, tiling, device, threads)))
    return run_placed(job, tiling, layout, placement, threads, coarser)


def run_placed(
    job: Job, tiling: Tiling, layout: Layout, placement: Placement, threads: int | None, coarser: Sequence[Stop] = ()
) -> list[Finished]:
    """Do what `run_tiled` does, once the tiles and their devices are known."""
    _require_disk(job, folder := work_folder(tiling))
    job.source.keep_chunks_in(folder)
    with runner(placement.tasks, placement.workers, tiling.scheduler, tiling.client) as run:
        found = survey(job.source, layout, job.normalize, run)
        progress.stage("planning")
        ground = job, layout, placement, found, folder, run
        merged = _by_passes(*ground) if isinstance(job.method, StableMethod) else _by_joins(*ground, coarser)
    claim, count, reports, taught, chosen, columns = merged
    for message in sorted({message for report in reports for message in report.warnings})[:1]:
        warn_user(message)
    used = sorted({report.device for report in reports if report.device}, key=lambda name: (name == "cpu", name))
    source, own = job.source, job.backend if used[:1] != ["cpu"] else job.backend.host
    work = Work(layout.grid, measuring_bytes(len(source.bands), source.dtype.itemsize), tiling, own, threads, layout)
    if any(name != "cpu" for name in used):
        work.placement = placement
    pixels = SourcePixels(source, layout.grid, layout, found.measuring, found.digests)
    objects, results = TiledObjects(claim, work, StoredLabels(claim.store, layout), pixels, count), []
    tables = [np.arange(1, count + 1), *claim.store.load("map", layout.root, "above")["above"]] if coarser else [None]
    for k, (stop, table) in enumerate(zip((job.stop, *coarser), tables)):
        level = objects.joined(table) if k else objects
        if k:
            chosen, columns = {} if stop.scale is None else {"scale": stop.scale}, {}
        if k < len(coarser):
            columns["parent"] = np.zeros(level.count, np.int64)
            columns["parent"][table - 1] = tables[k + 1]  # type: ignore[operator]
        outcome = Outcome(Labels(None, level.count), chosen | {"tile size": layout.size}, columns)
        results.append(job.result(level, outcome, taught, [*used, job.backend.name][0], stop))
    return results


@contextmanager
def _resumable(claim: Claim) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, TooLargeError, InputChanged, OptionError):
        claim.discard()
        raise
    except BaseException:
        claim.leave_for_resuming()
        raise


def _require_labels_for(count: int) -> None:
    if count > _MOST_LABELS:
        raise TooLargeError(f"{count:,} objects cannot have 32-bit labels; raise the scale or --min-size")


def _by_passes(job: Job, layout: Layout, placement: Placement, found: Survey, folder: Path, run: Runner) -> _Merged:
    claim, stretch = Claim(folder, _identity(job, job.options, layout, found.identity)), found.overview.stretch
    setting = Setting(job.source, found.digests, layout, claim.store, job.normalize, stretch, placement)
    whole = Whole(layout.grid.shape, found.n_valid or job.pixels, len(stretch.bands), stretch.levels)
    assert isinstance(job.method, StableMethod)
    with job.explaining_memory(), _resumable(claim):
        recipe = job.method.recipe(whole, tiles := StoredTiles(setting, run), job.options, job.stop)
        _require_labels_for(count := tiles.merge(recipe))
    return _Merged(claim, count, tiles.reports, Taught(job.options), recipe.chosen, {})


def _by_joins(
    job: Job, layout: Layout, placement: Placement, found: Survey, folder: Path, run: Runner, coarser: Sequence[Stop]
) -> _Merged:
    method = job.method
    assert isinstance(method, MergingMethod)

    def prepare(job: Job) -> tuple[Taught, dict[str, Any], list[dict[str, Any]], dict[str, Any]]:
        parts = Parts(job.backend, layout.grid, job.source.read, found.overview, job.normalize)
        scene = parts.sample(job.sample_pixels) if method.steered or job.stop.n_segments else parts.sample(1, 1)
        if job.drawn and method.steered:
            statistics(method, job.options, scene)
        taught = job.taught(job.options, parts, scene.known, found.n_valid)
        drafts, chosen = _steer(method, taught.options, taught.stop(job.stop), coarser, scene, found.n_valid)
        return taught, scene.known, drafts, chosen

    with progress.listening(progress.Compiles()):
        taught, known, drafts, chosen = job.attempt(prepare)
    for draft in drafts:
        steps = draft["thresholds"], draft["coarser"]
        claim = Claim(folder, _identity(job, taught.options, layout, found.identity, *steps))
        plan = Plan(
            job.source, job.walls, found.digests, layout, claim.store, job.name, taught.options, job.normalize,
            found.overview.stretch, known, n_segments=job.stop.n_segments, placement=placement, **draft,
        )  # fmt: skip
        with job.explaining_memory():
            count, formed, reports = _merge_all(plan, claim, run)
        if count >= (job.stop.n_segments or 0):
            break
    columns = method.columns_at(plan.thresholds, formed) if job.stop.n_segments is None else {}
    return _Merged(claim, count, reports, taught, chosen, columns)


def _steer(
    method: MergingMethod, options: Any, stop: Stop, coarser: Sequence[Stop], sample: Scene, n_valid: int
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Run the method on the sample, which learns its statistics. Returns settings to try, and the scale."""
    start = method.start(sample, options)
    guarded = method.veto_weights(start, options) is not None
    chosen = {}
    if stop.n_segments is None:
        chosen["scale"] = method.default_scale(start, start.graph(), options) if stop.scale is None else stop.scale
        targets = [method.threshold(chosen["scale"] / start.unit)]
        min_size = method.min_size if stop.min_size is None else stop.min_size
        ends = [*targets, *(method.threshold(level.scale / start.unit) for level in coarser)]
        further: list[Any] = [[t for t in method.thresholds(options, high) if t > low] for low, high in pairwise(ends)]
    else:  # merge to well short of the count, and let the root do the rest; if that was too far, try shorter
        tree = method.tree(start, start.graph(), options)
        wanted = max(stop.n_segments * sample.n_valid // max(n_valid, 1), 30)
        targets, min_size = [tree.cost_at(3 * wanted), tree.cost_at(20 * wanted), -math.inf], stop.min_size or 1
        further = [level.n_segments for level in coarser]
    common = {
        "criterion": start.criterion,
        "weighted": guarded or start.sides is not None,
        "epsilon": options.epsilon if guarded else None,
        "min_size": min_size,
        "coarser": tuple(further),
    }
    return [common | {"thresholds": method.thresholds(options, target)} for target in targets], chosen


def _merge_all(plan: Plan, claim: Claim, run: Runner) -> tuple[int, Any, list[Report]]:
    """Returns the number of objects, the step at which each formed if the method reports that, and the reports."""
    layout, own = plan.layout, uuid.uuid4().hex

    def key(node: Node) -> str:
        """Dask groups tasks by the first word, and deals out a group of tiles as workers come free."""
        return f"{'join' if node.level else 'tile'}-{own}-{node.name}"

    tasks = {key(node): (run_node, list(node), *map(key, layout.children(node))) for node in layout.nodes()}
    with _resumable(claim):
        plan.store.repair(layout, layout.root)
        reports = run(plan, tasks, "tiles")
        counts = [report.finished for report in reports]
        _require_labels_for(sum(counts))
        _number(plan, dict(zip(layout.nodes(), np.cumsum(counts) - counts)))
    nodes = layout.nodes() if plan.epsilon is not None else ()
    formed = [np.empty(0, np.int32), *(plan.store.load("map", node, "formed")["formed"] for node in nodes)]
    return sum(counts), np.concatenate(formed), reports


def _number(plan: Plan, before: dict[Any, int]) -> None:
    """From the root down, give each tile the table from its own labels to the scene's."""
    pending = [(plan.layout.root, np.empty(0, np.uint32))]
    while pending:
        node, above = pending.pop()
        table = plan.store.load("map", node, "table")["table"]
        final = (before[node] - table.astype(np.int64)).astype(np.uint32)
        final[table >= 0] = above[table[table >= 0]]
        final = np.concatenate([np.zeros(1, np.uint32), final])
        if node.level == 0:
            plan.store.save("labels", node, table=final)
            continue
        children = plan.layout.children(node)
        ends = np.cumsum([plan.store.load("map", child, "kept")["kept"] for child in children])
        pending += zip(children, np.split(final[plan.store.load("map", node, "labels")["labels"]], ends[:-1]))
