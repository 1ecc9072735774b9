"""A stable method in tiles. Each round is a pass over them, and between passes the client pools what they share.

`merging/patches.py` explains seam regions and halo sums. A tile's graph after n rounds is stored as `round<n>`.
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.errors import OutputError
from gpuseg.imaging.labels import host_components
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Window
from gpuseg.merging import patches
from gpuseg.merging.patches import HaloSums, Patches
from gpuseg.merging.picks import NO_PICK
from gpuseg.methods.stable import FirstRegions, Recipe
from gpuseg.objects.canvas import RIMS
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.plan import Plan, TaskReport
from gpuseg.running.tiling.runners import Runner
from gpuseg.running.tiling.store import packed, unpacked
from gpuseg.running.tiling.stored import as_stored, first_pixels, seam_pairs

T = TypeVar("T")
MergeRound = Callable[..., Patches]  # `patches.join_similar` or `patches.join_small`


def _compute(plan: Plan, tile: Node, work: Callable[[Scene], DeviceArray]) -> tuple[HostArray, TaskReport]:
    """Run work on a tile's scene, and return its result on the host."""
    return plan.on_scene(tile, plan.layout.window(tile), lambda scene: scene.backend.to_host(work(scene)))


def _overlapping_window(layout: Layout, tile: Node) -> Window:
    """Return a tile's window with the first row and column of the tiles below and to the right."""
    own = layout.window(tile)
    return layout.grid.clip(own.col, own.row, own.col + own.cols + 1, own.row + own.rows + 1)


class _SeamState(NamedTuple):
    """What a tile reports of its seam regions after a round."""

    regions: HostArray  # the current label of each
    sums: HostArray  # of those regions, over the tile's own pixels
    has_changed: bool  # whether any of the tile's regions joined

    @classmethod
    def of(cls, graph: Patches, has_changed: bool = False) -> "_SeamState":
        """Return the state of a graph on the host."""
        regions = to_numpy(graph.seam_regions)
        return cls(regions, graph.sums[regions - 1], has_changed)


def _start(
    plan: Plan, tile: Node, first_regions: Callable[[Scene, tuple[slice, slice]], FirstRegions], margin: int
) -> tuple[_SeamState, list[HostArray], TaskReport]:
    """Make and store a tile's first graph, unless a killed run has left it whole.

    Also return the seam region, from 1, of each pixel on the four rims.
    """
    store = plan.store
    with contextlib.suppress(OutputError):
        graph = unpacked(Patches, store.load("round0", tile))
        stored = store.load("map", tile)
        return _SeamState.of(graph), [stored[f"rim{k}"] for k in range(len(RIMS))], TaskReport(0, None, [])
    own = plan.layout.window(tile)
    window = _overlapping_window(plan.layout, tile)
    wide = plan.layout.grid.around(window, margin)

    def work(scene: Scene) -> tuple[Patches, HostArray]:
        backend = scene.backend
        first = first_regions(scene, window.within(wide).slices)
        image = backend.to_host(first.labels.image)
        seam_regions = np.setdiff1d(np.concatenate([image[rim] for rim in RIMS]), [0]).astype(np.int32)
        on_device = patches.first_patches(backend, *first, own, seam_regions)
        return Patches(*backend.all_to_host(*on_device)), image

    (graph, image), report = plan.on_scene(tile, wide, work)
    rims = [np.searchsorted(to_numpy(graph.seam_regions), image[rim], "right") for rim in RIMS]
    rows, cols = np.divmod(first_pixels(image), window.cols)
    first_in_scene = (rows + own.row) * plan.layout.grid.cols + cols + own.col
    store.save("round0", tile, **packed(graph))
    labels = as_stored(image[: own.rows, : own.cols], len(first_in_scene))
    store.save("map", tile, **labels, first=first_in_scene, **{f"rim{k}": rim for k, rim in enumerate(rims)})
    return _SeamState.of(graph), rims, report


def _load_graph(plan: Plan, tile: Node, round_number: int, groups: HostArray) -> tuple[Backend, Patches]:
    """Load a tile's graph, and join the seam regions that are one by way of other tiles, as `groups` says."""
    backend = CpuBackend(plan.placement.threads)
    graph = unpacked(Patches, plan.store.load(f"round{round_number}", tile))
    seam_regions = to_numpy(graph.seam_regions) - 1
    parent = backend.arange(len(graph.sums))
    _, group = np.unique(groups, return_inverse=True)
    lowest = np.full(len(groups), len(parent), np.int32)
    np.minimum.at(lowest, group, seam_regions)
    parent[seam_regions] = lowest[group]
    return backend, patches.contracted(backend, graph, parent)


def _seam_picks(
    plan: Plan, tile: Node, round_number: int, groups: HostArray, halo: HaloSums, min_size: int
) -> HostArray:
    """Return the key of each seam region's nearest neighbour within this tile."""
    backend, graph = _load_graph(plan, tile, round_number, groups)
    _, picks = patches.offers(backend, graph, halo, min_size)
    return cast(HostArray, to_numpy(picks)[to_numpy(graph.seam_regions) - 1])


def _merge_tile(
    plan: Plan, tile: Node, round_number: int, groups: HostArray, halo: HaloSums, merge: MergeRound, setting: float
) -> _SeamState:
    """Do one round in a tile, and store the graph."""
    backend, graph = _load_graph(plan, tile, round_number, groups)
    after = merge(backend, graph, halo, setting)
    plan.store.save(f"round{round_number + 1}", tile, **packed(after))
    return _SeamState.of(after, len(after.sums) < len(graph.sums))


def _first_pixels(plan: Plan, tile: Node, round_number: int) -> HostArray:
    """Return the first pixel, in the scene, of each of a tile's regions."""
    table = plan.store.load(f"round{round_number}", tile, "table")["table"]
    return plan.store.load("map", tile, "first")["first"][np.unique(table, return_index=True)[1]]


def _store_labels(plan: Plan, tile: Node, round_number: int, labels: HostArray) -> None:
    """Store the table from a tile's first regions to the final `labels` of its regions."""
    table = plan.store.load(f"round{round_number}", tile, "table")["table"]
    final = np.append(0, labels[table - 1]).astype(np.uint32)
    # The first regions were made with a row and a column of the next tiles, and some lie wholly there.
    is_present = np.bincount(plan.store.load("map", tile, "labels")["labels"].reshape(-1), minlength=len(final)) > 0
    final[~is_present] = 0
    plan.store.save("labels", tile, table=final)


class StoredTiles:
    """The `Tiles` of a large scene. The seam regions of all tiles, end to end, are numbered from 0."""

    def __init__(self, plan: Plan, runner: Runner) -> None:
        self.backend: Backend = CpuBackend()
        self.reports: list[TaskReport] = []
        self._plan = plan
        self._runner = runner
        self._tiles = plan.layout.tiles()
        self._round = 0
        self._seams: list[_SeamState] = []  # of each tile
        self._links: HostArray = np.empty((2, 0), np.int64)  # the pairs of seam regions that share a pixel

    def _pass(self, function: Callable[..., T], args: Iterable[tuple[object, ...]], stage: str = "") -> list[T]:
        """Call `function(plan, tile, *own)` for each tile and its own arguments. Only a named stage shows progress."""
        arguments = [(tile, *own) for tile, own in zip(self._tiles, args)]
        with contextlib.nullcontext() if stage else progress.listening(progress.CompilingOnly()):
            return self._runner.each(function, self._plan, arguments, stage)

    def each(self, work: Callable[[Window], Callable[[Scene], DeviceArray]]) -> Iterable[tuple[Window, DeviceArray]]:
        """Run the work on every tile."""
        windows = [self._plan.layout.window(tile) for tile in self._tiles]
        results, reports = zip(*self._pass(_compute, ((work(window),) for window in windows)))
        self.reports += reports
        return zip(windows, results)

    def merge(self, recipe: Recipe) -> int:
        """Follow a recipe, leave the labels in the store, numbered as in one piece, and return their count."""
        windows = (_overlapping_window(self._plan.layout, tile) for tile in self._tiles)
        arguments = ((recipe.first_regions(window), recipe.margin) for window in windows)
        seams, rims, reports = zip(*self._pass(_start, arguments, "tiles"))
        self._seams = list(seams)
        self.reports += reports
        self._links = seam_pairs(dict(zip(self._tiles, rims)), [len(seam.regions) for seam in seams])
        del seams, rims
        patches.run_rounds(self._merge_round, recipe.reach, recipe.min_size)
        return self._number_objects()

    def _by_tile(self, values: HostArray) -> list[HostArray]:
        """Split values of all seam regions into those of each tile."""
        return np.split(values, np.cumsum([len(seam.regions) for seam in self._seams])[:-1])

    def _groups(self) -> tuple[HostArray, HostArray]:
        """Return the scene's region that each seam region is in, and one seam region for each of a tile's regions."""
        keys = np.concatenate([(k << 32) + seam.regions.astype(np.int64) for k, seam in enumerate(self._seams)])
        _, representatives, tile_regions = np.unique(keys, return_index=True, return_inverse=True)
        return host_components(len(representatives), *tile_regions[self._links])[tile_regions], representatives

    def _merge_round(self, merge: MergeRound, setting: float) -> bool:
        """Do one round in every tile, and return whether any regions joined."""
        groups, representatives = self._groups()
        tile_sums = np.concatenate([seam.sums for seam in self._seams])
        sums = np.zeros_like(tile_sums)
        np.add.at(sums, groups[representatives], tile_sums[representatives])
        picks = np.full(len(tile_sums), NO_PICK)

        def with_halo(*more: object) -> Iterable[tuple[object, ...]]:
            return ((self._round, own, HaloSums(sums[own], picks[own]), *more) for own in self._by_tile(groups))

        if merge is patches.join_small:  # a seam region's nearest neighbour may lie in any of its tiles
            np.minimum.at(picks, groups, np.concatenate(self._pass(_seam_picks, with_halo(setting))))
        self._seams = self._pass(_merge_tile, with_halo(merge, setting))
        if self._round:
            self._plan.store.drop_all(f"round{self._round}")
        self._round += 1
        return any(seam.has_changed for seam in self._seams)

    def _number_objects(self) -> int:
        """Give the objects numbers by their first pixels in the scene, store their labels, and return their count."""
        firsts = self._pass(_first_pixels, [(self._round,)] * len(self._tiles))
        groups, _ = self._groups()
        seam_regions = [seam.regions - 1 for seam in self._seams]
        earliest = np.full(len(groups), NO_PICK)
        np.minimum.at(earliest, groups, np.concatenate([own[regions] for own, regions in zip(firsts, seam_regions)]))
        for own, regions, own_groups in zip(firsts, seam_regions, self._by_tile(groups)):
            own[regions] = earliest[own_groups]
        ordered = np.unique(np.concatenate(firsts))
        self._pass(_store_labels, ((self._round, np.searchsorted(ordered, own) + 1) for own in firsts))
        self._plan.store.drop_all(f"round{self._round}")
        return len(ordered)
