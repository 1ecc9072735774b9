"""A stable method in tiles. Each round is a pass over them, and between passes the client pools what they share."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.errors import OutputError
from gpuseg.imaging.labels import host_components
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging import patches
from gpuseg.merging.patches import HaloSums, Patches
from gpuseg.merging.picks import NO_PICK
from gpuseg.methods.stable import FirstRegions, Recipe
from gpuseg.objects.canvas import RIMS
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.plan import Plan, Report
from gpuseg.running.tiling.runners import Runner
from gpuseg.running.tiling.store import packed, unpacked
from gpuseg.running.tiling.stored import as_stored, first_pixels, seam_pairs


def _on_device(plan: Plan, tile: Node, wide: Window, work: Callable[[Scene], Any]) -> tuple[Any, Report]:
    """Run work on the scene of a window around a tile."""
    warnings: list[str] = []

    def on(backend: Backend, rasters: Sequence[Raster]) -> tuple[Any, Report]:
        return work(plan.scene(backend, rasters[0])), Report(0, backend.name, warnings)

    return plan.compute({tile: wide}, on, warnings.append)


def _look(plan: Plan, tile: Node, work: Callable[[Scene], Any]) -> tuple[HostArray, Report]:
    return _on_device(plan, tile, plan.layout.window(tile), lambda scene: scene.backend.to_host(work(scene)))


def _reaching(layout: Layout, tile: Node) -> Window:
    """With the first row and column of the tiles below and to the right."""
    own = layout.window(tile)
    return layout.grid.clip(own.col, own.row, own.col + own.cols + 1, own.row + own.rows + 1)


class _Ports(NamedTuple):
    """What a tile tells of its ports."""

    regions: Any
    sums: Any
    has_changed: bool

    @classmethod
    def of(cls, graph: Patches, has_changed: bool = False) -> "_Ports":
        return cls(graph.seam_regions, graph.sums[graph.seam_regions - 1], has_changed)


def _start(
    plan: Plan, tile: Node, first_regions: Callable[[Scene, Any], FirstRegions], margin: int
) -> tuple[_Ports, list[Any], Report]:
    """Also gives the port, from 1, of each pixel on the four rims. A killed run's work is used if it is whole."""
    store = plan.store
    own = plan.layout.window(tile)
    window = _reaching(plan.layout, tile)
    with contextlib.suppress(OutputError):
        graph = unpacked(Patches, store.load("round0", tile))
        kept = store.load("map", tile)
        return _Ports.of(graph), [kept[f"rim{k}"] for k in range(len(RIMS))], Report(0, None, [])
    wide = plan.layout.grid.around(window, margin)

    def work(scene: Scene) -> tuple[Patches, HostArray]:
        first = first_regions(scene, window.within(wide).slices)
        image = scene.backend.to_host(first.labels.image)
        seam_regions = np.setdiff1d(np.concatenate([image[rim] for rim in RIMS]), [0]).astype(np.int32)
        return Patches(
            *scene.backend.all_to_host(*patches.first_patches(scene.backend, *first, own, seam_regions))
        ), image

    (graph, image), report = _on_device(plan, tile, wide, work)
    rims = [np.searchsorted(graph.seam_regions, image[rim], "right") for rim in RIMS]
    rows, cols = np.divmod(first_pixels(image), window.cols)
    store.save("round0", tile, **packed(graph))
    labels = image[: own.rows, : own.cols]
    first = (rows + own.row) * plan.layout.grid.cols + cols + own.col
    kept = as_stored(labels, len(first)) | {"first": first}
    store.save("map", tile, **kept, **{f"rim{k}": rim for k, rim in enumerate(rims)})
    return _Ports.of(graph), rims, report


def _opened(plan: Plan, tile: Node, number: int, groups: HostArray) -> tuple[Backend, Patches]:
    """Regions that are one by way of other tiles become one here too."""
    backend = CpuBackend(plan.placement.threads)
    graph = unpacked(Patches, plan.store.load(f"round{number}", tile))
    parent = backend.arange(len(graph.sums))
    _, group = np.unique(groups, return_inverse=True)
    lowest = np.full(len(groups), len(parent), np.int32)
    np.minimum.at(lowest, group, graph.seam_regions - 1)
    parent[graph.seam_regions - 1] = lowest[group]
    return backend, patches.contracted(backend, graph, parent)


def _offer(plan: Plan, tile: Node, number: int, groups: HostArray, told: HaloSums, min_size: int) -> HostArray:
    backend, graph = _opened(plan, tile, number, groups)
    return patches.offers(backend, graph, told, min_size)[1][graph.seam_regions - 1]


def _act(plan: Plan, tile: Node, number: int, groups: HostArray, told: HaloSums, act: Any, last: float) -> _Ports:
    backend, graph = _opened(plan, tile, number, groups)
    after = act(backend, graph, told, last)
    plan.store.save(f"round{number + 1}", tile, **packed(after))
    return _Ports.of(after, len(after.sums) < len(graph.sums))


def _firsts(plan: Plan, tile: Node, number: int) -> HostArray:
    """Each region's first pixel in the scene."""
    table = plan.store.load(f"round{number}", tile, "table")["table"]
    return plan.store.load("map", tile, "first")["first"][np.unique(table, return_index=True)[1]]


def _name(plan: Plan, tile: Node, number: int, labels: HostArray) -> None:
    table = plan.store.load(f"round{number}", tile, "table")["table"]
    final = np.append(0, labels[table - 1]).astype(np.uint32)
    # The first regions were made with a row and a column of the next tiles, and some lie wholly there.
    is_present = np.bincount(plan.store.load("map", tile, "labels")["labels"].reshape(-1), minlength=len(final)) > 0
    plan.store.save("labels", tile, table=final * is_present)


class StoredTiles:
    """The `Tiles` of a large scene."""

    def __init__(self, plan: Plan, run: Runner) -> None:
        self.backend: Backend = CpuBackend()
        self.reports: list[Report] = []
        self._plan = plan
        self._run = run
        self._tiles = plan.layout.tiles()
        self._round = 0
        self._ports = list[_Ports]()
        self._links = np.empty((2, 0), np.int64)

    def _pass(self, function: Callable[..., Any], args: Iterable[tuple[Any, ...]], stage: str = "") -> list[Any]:
        arguments = [(tile, *own) for tile, own in zip(self._tiles, args)]
        with contextlib.nullcontext() if stage else progress.listening(progress.CompilingOnly()):
            return self._run.each(function, self._plan, arguments, stage)

    def each(self, work: Callable[[Window], Callable[[Scene], Any]]) -> Iterable[tuple[Window, Any]]:
        windows = [self._plan.layout.window(tile) for tile in self._tiles]
        found, reports = zip(*self._pass(_look, ((work(window),) for window in windows)))
        self.reports += reports
        return zip(windows, found)

    def merge(self, recipe: Recipe) -> int:
        """Leaves the labels in the store, numbered as in one piece, and returns their count."""
        firsts = (recipe.first_regions(_reaching(self._plan.layout, tile)) for tile in self._tiles)
        self._ports, rims, reports = map(list, zip(*self._pass(_start, ((f, recipe.margin) for f in firsts), "tiles")))
        self.reports += reports
        self._links = seam_pairs(
            dict(zip(self._tiles, rims)), [len(seam_regions.regions) for seam_regions in self._ports]
        )
        del rims
        patches.run_rounds(self._everywhere, recipe.reach, recipe.min_size)
        return self._number()

    def _split(self, values: HostArray) -> list[HostArray]:
        return np.split(values, np.cumsum([len(seam_regions.regions) for seam_regions in self._ports])[:-1])

    def _groups(self) -> tuple[HostArray, HostArray]:
        """The region of the whole scene that each port is in, and flags on one port of each region of a tile."""
        keys = np.concatenate(
            [(k << 32) + seam_regions.regions.astype(np.int64) for k, seam_regions in enumerate(self._ports)]
        )
        _, chosen, own = np.unique(keys, return_index=True, return_inverse=True)
        return host_components(len(chosen), *own[self._links])[own], chosen

    def _everywhere(self, act: Callable[..., Patches], last: float) -> bool:
        groups, chosen = self._groups()
        parts = np.concatenate([seam_regions.sums for seam_regions in self._ports])
        sums = np.zeros_like(parts)
        picks = np.full(len(parts), NO_PICK)
        np.add.at(sums, groups[chosen], parts[chosen])

        def told(*more: Any) -> Iterable[tuple[Any, ...]]:
            return ((self._round, own, HaloSums(sums[own], picks[own]), *more) for own in self._split(groups))

        if act is patches.join_small:
            np.minimum.at(picks, groups, np.concatenate(self._pass(_offer, told(last))))
        self._ports = self._pass(_act, told(act, last))
        if self._round:
            self._plan.store.drop_all(f"round{self._round}")
        self._round += 1
        return any(seam_regions.has_changed for seam_regions in self._ports)

    def _number(self) -> int:
        firsts = self._pass(_firsts, [(self._round,)] * len(self._tiles))
        groups = self._groups()[0]
        least = np.full(len(groups), NO_PICK)
        places = [seam_regions.regions - 1 for seam_regions in self._ports]
        np.minimum.at(least, groups, np.concatenate([own[place] for own, place in zip(firsts, places)]))
        for own, place, group in zip(firsts, places, self._split(groups)):
            own[place] = least[group]
        ordered = np.unique(np.concatenate(firsts))
        self._pass(_name, ((self._round, np.searchsorted(ordered, own) + 1) for own in firsts))
        self._plan.store.drop_all(f"round{self._round}")
        return len(ordered)
