"""The flow that the merging methods share: first regions, a criterion, and a threshold on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from typing import Generic

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.merging.batches import GraphBatch, are_alike
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.rounds import absorb_small, build_tree, merge, merge_pixels
from gpuseg.merging.tree import MergeTree
from gpuseg.methods.base import Cuts, CutSeries, Method, OptionsT, Outcome, Problem, T, TileDriver
from gpuseg.options import AUTOMATIC, Json, Stop

_SERIES_LENGTH = 240  # cuts on the page's slider, at most
_LARGEST_ROUND_SCALE = 9e17  # just under what `scale` accepts


@dataclass
class Start:
    """Where merging begins."""

    scene: Scene
    criterion: Criterion
    labels: Labels | None = None  # the first regions; None for single pixels
    edge_weights: DeviceArray | None = None  # (2, rows, cols) values that edges sum along their shared borders
    ready: RegionGraph | None = None  # the graph of `labels`, if the method had to build it anyway
    unit: float = 1.0  # the scale at which the threshold is that of scale 1

    def graph(self) -> Graph:
        """Return a fresh graph of the first regions. Merging changes a graph, so `ready` is handed out only once."""
        if self.labels is None:
            return PixelGraph(self.scene, self.criterion, self.edge_weights)
        ready = self.ready
        self.ready = None
        return self.graph_of(self.labels) if ready is None else ready

    def graph_of(self, labels: Labels) -> RegionGraph:
        """Return the graph of any regions of this scene, with this criterion."""
        return RegionGraph.from_labels(self.scene, labels, self.criterion, self.edge_weights)


@dataclass
class Unmerged:
    """A scene's first graph, and how far to merge it."""

    graph: RegionGraph
    scale: float
    threshold: float
    min_size: int
    finish: Callable[[Labels], Labels] = lambda labels: labels  # what is left to do on the scene's pixels

    def goes_with(self, other: Unmerged) -> bool:
        """Return whether both can be merged in one batch."""
        has_one_goal = (self.threshold, self.min_size) == (other.threshold, other.min_size)
        return has_one_goal and are_alike(self.graph, other.graph)


class MergingMethod(Method[OptionsT]):
    """A method that merges first regions by a criterion, up to a threshold that the scale sets."""

    stops_at_count = True

    has_hierarchy = True
    min_size = 1  # the default
    margin = 48  # how far around a tile its first regions, edges and filters must see
    uses_scene_statistics = True
    largest_scale = float("inf")  # that examples or scale="auto" may choose
    power = 1  # of the scale, in the threshold
    has_fitted_cost = False  # whether its default scale suits most scenes, and examples also adapt its cost

    def check_guide(self, name: str, guide: str) -> None:
        """Accept both examples and boundaries."""

    def check_examples(self, name: str, options: OptionsT, stop: Stop) -> None:
        """Refuse a scale or a count, since the examples only choose the scale."""
        if stop.scale not in (None, AUTOMATIC) or stop.n_segments is not None:
            raise OptionError(f"examples choose the scale of '{name}'; leave out scale and n_segments (--segments)")

    def merge_in_tiles(self, driver: TileDriver[T], options: OptionsT, stop: Stop) -> T:
        """Merge by joins."""
        return driver.merge_by_joins(self)

    def scene_statistics(self, sample: Scene, options: OptionsT) -> dict[str, object]:
        """Return every `Scene.statistic` that the method takes of a sample on its way to the merging."""
        statistics: dict[str, object] = {}
        start = self.start(replace(sample, statistics=statistics), options)
        self.veto_weights(start, options)
        self.default_scale(start, start.graph(), options)
        return statistics

    def start(self, scene: Scene, options: OptionsT) -> Start:
        """Compute the first regions and the merge criterion."""
        raise NotImplementedError

    def default_scale(self, start: Start, graph: Graph, options: OptionsT) -> float:
        """Return the scale to use when none is given."""
        raise NotImplementedError

    def threshold(self, scale: float) -> float:
        """Convert a scale to a threshold on the cost."""
        return scale**self.power

    def scale_at(self, threshold: float) -> float:
        """Convert a threshold on the cost to a scale."""
        return float(threshold ** (1 / self.power))

    def learn(self, scene: Scene, options: OptionsT, drawn: HostArray) -> dict[str, Json]:
        """Return options that suit the drawn objects, an image of ids from 1. The scale is chosen afterwards."""
        return {}

    def alternatives(self) -> list[dict[str, float]]:
        """Return other values of options that scale="auto" may choose, where no scale suits the defaults."""
        return []

    def thresholds(self, options: OptionsT, last: float) -> list[float]:
        """Return the threshold schedule for tiles, where rounds cannot hold back their costliest picks."""
        return [last / 16, last / 4, last / 2, last] if last > 0 else [last]

    def veto_limit(self, options: OptionsT) -> float | None:
        """Return the most edge weight that an object may hold inside, or None if the method has no edge veto."""
        return None

    def veto_weights(self, start: Start, options: OptionsT) -> DeviceArray | None:
        """Return each pixel's weight in the edge veto, or None if the method has none."""
        return None

    def columns_at(self, thresholds: list[float], formed: HostArray) -> dict[str, HostArray]:
        """Return attributes that follow from the step of the schedule at which each object `formed`."""
        return {}

    def tree(self, start: Start, graph: Graph, options: OptionsT) -> MergeTree:
        """Merge all the way, and return the tree."""
        return build_tree(graph)

    def scale_of(self, stop: Stop, start: Start, graph: Graph, options: OptionsT) -> float:
        """Return the scale that was asked for, or else the default."""
        return self.default_scale(start, graph, options) if stop.numeric_scale is None else stop.numeric_scale

    def unmerged(self, scene: Scene, options: OptionsT, stop: Stop) -> Unmerged:
        """Make the first graph for a stop at a scale. The scene's planes may be freed."""
        start = self.start(scene, options)
        graph = start.graph()
        scale = self.scale_of(stop, start, graph, options)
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

    def segment_to_count(self, scene: Scene, options: OptionsT, count: int, min_size: int) -> Outcome:
        """Segment a scene into `count` objects, by a cut of its tree."""
        start = self.start(scene, options)
        if start.labels is not None and count > start.labels.total:
            start = replace(start, labels=None, ready=None)  # more than the first regions: begin from pixels
        tree = self.tree(start, start.graph(), options)
        return Outcome(cut_to_count(start, tree, count, min_size))

    def segment(self, scene: Scene, options: OptionsT, stop: Stop) -> Outcome:
        """Segment a scene, as a batch of one."""
        return self.segment_batch([Problem(scene, options, stop)])[0]

    def segment_batch(self, problems: Sequence[Problem[OptionsT]]) -> list[Outcome]:
        """Segment several scenes. Those with the same threshold and the same kind of graph merge as one batch."""
        outcomes: dict[int, Outcome] = {}
        waiting: dict[int, Unmerged] = {}
        for k, (scene, options, stop) in enumerate(problems):
            if stop.n_segments is None:
                waiting[k] = self.unmerged(scene, options, stop)
            else:
                outcomes[k] = self.segment_to_count(scene, options, stop.n_segments, stop.min_size or 1)
        while waiting:
            first = next(iter(waiting.values()))
            members = {k: other for k, other in waiting.items() if other is first or first.goes_with(other)}
            waiting = {k: other for k, other in waiting.items() if k not in members}
            batch = GraphBatch.of([member.graph for member in members.values()])
            merged = batch.labels(self.merge_to(batch.graph, first.threshold, first.min_size))
            for (k, member), labels in zip(members.items(), merged):
                outcomes[k] = Outcome(member.finish(labels), {"scale": member.scale})
        return [outcomes[k] for k in range(len(problems))]

    def hierarchy(self, scene: Scene, options: OptionsT) -> TreeCuts[OptionsT]:
        """Merge all the way, and return the cuts of the tree."""
        start = self.start(scene, options)
        graph = start.graph()
        scale = self.default_scale(start, graph, options)
        return TreeCuts(self, options, start, self.tree(start, graph, options), scale)


@dataclass(eq=False)
class TreeCuts(Cuts, Generic[OptionsT]):
    """The cuts of a merge tree."""

    method: MergingMethod[OptionsT]
    options: OptionsT
    start: Start
    tree: MergeTree
    default_scale: float

    def above(self, labels: Labels) -> TreeCuts[OptionsT]:
        """Return the cuts of a new tree whose leaves are these objects."""
        start = replace(self.start, labels=labels, ready=None)
        return replace(self, tree=self.method.tree(start, start.graph(), self.options))

    def _scale(self, stop: Stop) -> float:
        """Return the scale that was asked for, or else the default."""
        return self.default_scale if stop.numeric_scale is None else stop.numeric_scale

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        """Return the cut at a count or a scale."""
        if stop.n_segments is not None:
            return Outcome(cut_to_count(self.start, self.tree, stop.n_segments, stop.min_size or 1))
        scale = self._scale(stop)
        labels = self.tree.cut_cost(self.method.threshold(scale / self.start.unit))
        return Outcome(without_small(self.start, labels, stop.min_size or 1), {"scale": scale})

    def scale_for(self, count: int) -> float:
        """Return the scale at which this many objects are left."""
        return self.method.scale_at(max(self.tree.cost_at(count), 0)) * self.start.unit

    def series(self, most: int, stop: Stop) -> CutSeries:
        """Return cuts at round scales, whose counts fall by about equal ratios."""
        tree = self.tree
        asked = self._scale(stop)
        finest_count = max(min(most, tree.finest), tree.coarsest)
        counts = np.geomspace(finest_count, tree.coarsest, _SERIES_LENGTH).round().astype(int)
        scales = {_round_above(self.scale_for(count)) for count in set(counts.tolist())}
        if tree.finest <= most:
            scales.add(0.0)
        ordered = sorted({*scales, max(asked, min(scales))})
        thresholds = np.array([self.method.threshold(scale / self.start.unit) for scale in ordered], np.float32)
        finest, into, heights = tree.above(float(thresholds[0]))
        first_cut = np.searchsorted(thresholds, heights, "right")
        opening = int(np.searchsorted(ordered, asked))
        return CutSeries(finest, into, first_cut, [{"scale": scale} for scale in ordered], opening)


def _round_above(scale: float) -> float:
    """Return the next number of three digits that lies safely above a scale."""
    just_above = min(scale, _LARGEST_ROUND_SCALE) * (1 + 1e-6) + 1e-9
    return float(Context(3, ROUND_CEILING).create_decimal(just_above))


def without_small(start: Start, labels: Labels, min_size: int) -> Labels:
    """Merge each object under `min_size` pixels into its cheapest neighbour."""
    return absorb_small(start.graph_of(labels), min_size).labels() if min_size > 1 else labels


def cut_to_count(start: Start, tree: MergeTree, count: int, min_size: int) -> Labels:
    """Return `count` objects of at least `min_size` pixels, or as near to that count as the scene allows.

    Absorbing small objects lowers the count, so finer cuts are tried until enough remain. Any excess is merged away.
    """
    asked = count
    best = without_small(start, tree.cut_count(count), min_size)
    while best.total < count and asked < tree.finest:
        asked += max(2 * (count - best.total), asked // 2)
        finer = without_small(start, tree.cut_count(asked), min_size)
        if finer.total > best.total:
            best = finer
    if best.total > count and min_size > 1:
        return build_tree(start.graph_of(best)).cut_count(count)
    return best
