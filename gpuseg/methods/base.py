"""What a method provides, and the flow that the merging methods share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Grid
from gpuseg.merging.batches import Batch, are_alike
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.rounds import absorb_small, build_tree, merge, merge_pixels
from gpuseg.merging.tree import Tree
from gpuseg.options import Options, Stop, option

_RUNGS = 240


@dataclass(frozen=True)
class Outcome:
    labels: Labels
    chosen: dict[str, Any] = field(default_factory=dict)  # what the method decided, in JSON types
    columns: dict[str, Any] = field(default_factory=dict)  # host arrays, one value an object


class Problem(NamedTuple):
    """The arguments of `Method.segment`."""

    scene: Scene
    options: Any
    stop: Stop


@dataclass(frozen=True)
class WeightedOptions(Options):
    band_weights: tuple[float, ...] | None = option(None, "One weight for each band in use.", float, many=True)

    def check_weights(self, bands: int) -> None:
        if self.band_weights is not None and (len(self.band_weights) != bands or not any(self.band_weights)):
            raise OptionError(f"band_weights is {self.band_weights}; give {bands}, one for each band in use, not all 0")


class Method:
    summary: str
    options: type[Options] = Options
    bytes_per_pixel: tuple[int, int]  # working memory: a fixed part, and a part for each band
    stops_at_count = False
    inexact_count = ""  # why, if it takes a count that it does not meet
    works_in_tiles = False
    needs_planes = True  # see `make_scene`
    has_hierarchy = False
    cuts_exactly = False  # whether a cut of its hierarchy at a scale or a level is what `segment` gives there
    tile_bytes = 1 << 30  # the default tile shrinks to fit this

    def bytes_a_pixel_of(self, bands: int, itemsize: int) -> int:
        """With the stored values."""
        return self.bytes_per_pixel[0] + (self.bytes_per_pixel[1] + itemsize) * bands

    def check(self, options: Any, stop: Stop, bands: int) -> None:
        """Refuse what cannot work, before any pixel is read."""

    def check_size(self, options: Any, shape: tuple[int, int], stop: Stop) -> None:
        """The same for what is absurd on an image of this size."""

    def with_files_read(self, options: Any, grid: Grid) -> Any:
        """The options, with any files that they name read onto the image's grid."""
        return options

    def implied(self, options: Any, span: float) -> dict[str, float]:
        """The values of the options whose defaults follow the range of the scene's values."""
        return {}

    def segment(self, scene: Scene, options: Any, stop: Stop) -> Outcome:
        raise NotImplementedError

    def segment_batch(self, problems: Sequence[Problem]) -> list[Outcome]:
        """Return what `segment` gives for each of several small scenes. They share launches where that is possible."""
        return [self.segment(*problem) for problem in problems]

    def hierarchy(self, scene: Scene, options: Any) -> "Cuts":
        raise NotImplementedError


class Ladder(NamedTuple):
    """Many nested cuts at once. The arrays are on the host, with a value for each object of the finest."""

    finest: Labels
    into: Any  # the object (from 0) that it joins
    rung: Any  # the first cut in which it has; past the last if it never does
    choices: list[dict[str, Any]]  # for each cut, the arguments of `Hierarchy.cut` that give it
    opening: int  # the cut that is nearest to the one asked for


class Cuts:
    """Nested segmentations of one scene."""

    n_levels: int | None = None

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        raise NotImplementedError

    def above(self, labels: Labels) -> "Cuts":
        """The cuts that merge these objects further."""
        raise NotImplementedError

    def ladder(self, most: int, stop: Stop) -> Ladder:
        """From a cut of about `most` objects upwards."""
        raise NotImplementedError


@dataclass
class Start:
    """Where merging begins."""

    scene: Scene
    criterion: Criterion
    labels: Labels | None = None  # None for single pixels
    sides: Array = None  # (2, rows, cols) values that edges sum along their boundaries
    ready: RegionGraph | None = None  # the graph of `labels`, if the method had to build it anyway
    unit: float = 1.0  # the scale at which the threshold is that of scale 1

    def graph(self) -> Graph:
        """A fresh graph of the first regions. Merging uses one up."""
        if self.labels is None:
            return PixelGraph(self.scene, self.criterion, self.sides)
        ready = self.ready
        self.ready = None
        return self.graph_of(self.labels) if ready is None else ready

    def graph_of(self, labels: Labels) -> RegionGraph:
        return RegionGraph.from_labels(self.scene, labels, self.criterion, self.sides)


@dataclass
class Unmerged:
    """A scene's first graph, and how far to merge it."""

    graph: RegionGraph
    scale: float
    threshold: float
    min_size: int
    finish: Callable[[Labels], Labels] = lambda labels: labels  # what is left to do on the scene's pixels

    def goes_with(self, other: "Unmerged") -> bool:
        """Whether both can be merged in one batch."""
        has_one_goal = (self.threshold, self.min_size) == (other.threshold, other.min_size)
        return has_one_goal and are_alike(self.graph, other.graph)


class MergingMethod(Method):
    """First regions, a criterion, and a threshold on it."""

    min_size = 1
    stops_at_count = works_in_tiles = True
    has_hierarchy = True
    margin = 48  # how far around a tile its first regions, edges and filters must see
    steered = True  # by statistics of the whole scene, beyond the stretch
    largest_scale = float("inf")  # that examples or scale="auto" may choose
    power = 1  # of the scale, in the threshold
    adapts = False  # whether its cost is fitted, so that its default scale suits most scenes and examples teach it more

    def start(self, scene: Scene, options: Any) -> Start:
        raise NotImplementedError

    def default_scale(self, start: Start, graph: Graph, options: Any) -> float:
        raise NotImplementedError

    def threshold(self, scale: float) -> float:
        return scale**self.power

    def scale_at(self, threshold: float) -> float:
        return threshold ** (1 / self.power)

    def learn(self, scene: Scene, options: Any, drawn: Any) -> dict[str, Any]:
        """Options, in JSON types, that suit the drawn objects: a host image of ids from 1. The scale comes after."""
        return {}

    def thresholds(self, options: Any, last: float) -> list[float]:
        """The steps by which the threshold rises in tiles, where rounds cannot hold back their dearest picks."""
        return [last / 16, last / 4, last / 2, last] if last > 0 else [last]

    def veto_weights(self, start: Start, options: Any) -> Array:
        """For a method with an edge veto (and an `epsilon` option), each pixel's weight."""
        return None

    def columns_at(self, thresholds: list[float], formed: Any) -> dict[str, Any]:
        """Attributes from the step at which each object formed."""
        return {}

    def tree(self, start: Start, graph: Graph, options: Any) -> Tree:
        return build_tree(graph)

    def unmerged(self, scene: Scene, options: Any, stop: Stop) -> Unmerged:
        """Make the first graph for a stop at a scale. The scene's planes may be freed."""
        start = self.start(scene, options)
        graph = start.graph()
        scale = self.default_scale(start, graph, options) if stop.scale is None else stop.scale
        threshold = self.threshold(scale / start.unit)
        if isinstance(graph, PixelGraph):
            graph = merge_pixels(graph, threshold)
        scene.release()
        return Unmerged(graph, scale, threshold, self.min_size if stop.min_size is None else stop.min_size)

    def merge_to(self, graph: RegionGraph, threshold: float, min_size: int) -> Labels:
        """Merge a graph, which may be a batch, and return the labels of its leaves."""
        count = len(merge(graph, threshold))
        if len(absorb_small(graph, min_size)) < count:  # absorbing can make new pairs cheap
            merge(graph, threshold)
        return graph.labels()

    def segment_to_count(self, scene: Scene, options: Any, count: int, min_size: int) -> Outcome:
        start = self.start(scene, options)
        if start.labels is not None and count > start.labels.total:
            start = replace(start, labels=None, ready=None)  # more than the first regions: begin from pixels
        return Outcome(exactly(start, self.tree(start, start.graph(), options), count, min_size))

    def segment(self, scene: Scene, options: Any, stop: Stop) -> Outcome:
        return self.segment_batch([Problem(scene, options, stop)])[0]

    def segment_batch(self, problems: Sequence[Problem]) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        waiting: dict[int, Unmerged] = {}
        for k, (scene, options, stop) in enumerate(problems):
            if stop.n_segments is None:
                waiting[k] = self.unmerged(scene, options, stop)
            else:
                outcomes[k] = self.segment_to_count(scene, options, stop.n_segments, stop.min_size or 1)
        while waiting:
            first = next(iter(waiting.values()))
            members = {k: waiting.pop(k) for k in list(waiting) if waiting[k] is first or first.goes_with(waiting[k])}
            batch = Batch.of([member.graph for member in members.values()])
            merged = batch.labels(self.merge_to(batch.graph, first.threshold, first.min_size))
            for (k, member), labels in zip(members.items(), merged):
                outcomes[k] = Outcome(member.finish(labels), {"scale": member.scale})
        return [outcomes[k] for k in range(len(problems))]

    def hierarchy(self, scene: Scene, options: Any) -> "TreeCuts":
        start = self.start(scene, options)
        graph = start.graph()
        scale = self.default_scale(start, graph, options)
        return TreeCuts(self, options, start, self.tree(start, graph, options), scale)


class TreeCuts(Cuts):
    def __init__(self, method: MergingMethod, options: Any, start: Start, tree: Tree, default_scale: float) -> None:
        self.method = method
        self.options = options
        self.start = start
        self.tree = tree
        self.default_scale = default_scale

    def above(self, labels: Labels) -> "TreeCuts":
        start = replace(self.start, labels=labels, ready=None)
        tree = self.method.tree(start, start.graph(), self.options)
        return TreeCuts(self.method, self.options, self.start, tree, self.default_scale)

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        if stop.n_segments is not None:
            return Outcome(exactly(self.start, self.tree, stop.n_segments, stop.min_size or 1))
        scale = self.default_scale if stop.scale is None else stop.scale
        labels = self.tree.cut_cost(self.method.threshold(scale / self.start.unit))
        return Outcome(without_small(self.start, labels, stop.min_size or 1), {"scale": scale})

    def scale_for(self, count: int) -> float:
        return self.method.scale_at(max(self.tree.cost_at(count), 0)) * self.start.unit

    def ladder(self, most: int, stop: Stop) -> Ladder:
        """Rungs are round scales, at about equal ratios of the count."""
        tree = self.tree
        asked = self.default_scale if stop.scale is None else stop.scale
        counts = np.geomspace(max(min(most, tree.finest), tree.coarsest), tree.coarsest, _RUNGS).round().astype(int)
        scales = {_round_above(self.scale_for(count)) for count in set(counts.tolist())}
        scales = {*scales, 0.0} if tree.finest <= most else scales
        ordered = sorted({*scales, max(asked, min(scales))})
        thresholds = np.array([self.method.threshold(scale / self.start.unit) for scale in ordered], np.float32)
        finest, into, heights = tree.above(float(thresholds[0]))
        rung = np.searchsorted(thresholds, heights, "right")
        opening = int(np.searchsorted(ordered, asked))
        return Ladder(finest, into, rung, [{"scale": scale} for scale in ordered], opening)


def _round_above(scale: float) -> float:
    """To three digits."""
    return float(Context(3, ROUND_CEILING).create_decimal(min(scale, 9e17) * (1 + 1e-6) + 1e-9))


def without_small(start: Start, labels: Labels, min_size: int) -> Labels:
    return absorb_small(start.graph_of(labels), min_size).labels() if min_size > 1 else labels


def exactly(start: Start, tree: Tree, count: int, min_size: int) -> Labels:
    """`count` objects of at least `min_size` pixels, or as near to that count as the scene allows."""
    asked = count
    most = without_small(start, tree.cut_count(count), min_size)
    while most.total < count and asked < tree.finest:
        asked += max(2 * (count - most.total), asked // 2)
        most = max(most, without_small(start, tree.cut_count(asked), min_size), key=lambda labels: labels.total)
    if most.total > count and min_size > 1:
        return build_tree(start.graph_of(most)).cut_count(count)
    return most
