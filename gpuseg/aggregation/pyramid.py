"""The hard, nested, connected levels that the soft aggregates yield.

All levels are tables over the *base objects*, which are those of the pyramid's lowest level. In one piece that is level
1. Tiles may hand up a higher one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.aggregation import properties
from gpuseg.aggregation.coarsen import Interpolation
from gpuseg.aggregation.soft_levels import Coarsening, memberships
from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, atomic_max, column_range, int64, kernel
from gpuseg.backend.maths import LOW_32
from gpuseg.imaging.labels import Labels, relabel, run_unions, unite
from gpuseg.imaging.scene import Scene
from gpuseg.merging import edges as edge_list
from gpuseg.merging.criterion import Criterion, merge_cost
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.groups import groups_of_forest
from gpuseg.merging.homogeneity import Homogeneity, count_outliers, of_graph
from gpuseg.merging.regions import SIZE, Regions
from gpuseg.merging.rounds import absorb_small

# Flat objects, such as saturated cloud or fill, are not scored. They deviate by less than this share of the values'
# range. They are scored after all if the others cover less than a share of the scene, as in a drawing.
_FLAT = 0.7 / 255
_LEAST_SCORED = 0.25
_SCORED_PIXELS = 12  # levels of smaller objects, on average, are never the best
_MOST_VOTES = 1 << 30  # of all objects together, which are summed in 32 bits
_NEVER_COSTED = Criterion(merge_cost, needs_spreads=True)  # for graphs that are only contracted


class Level(NamedTuple):
    """One level of hard, connected objects."""

    table: DeviceArray  # the label here of each base object
    total: int
    aggregate: DeviceArray  # the soft one, from 0, that each object stands for
    saliency: DeviceArray  # of that aggregate
    homogeneity: Homogeneity | None  # None where the objects are too small to be worth scoring


class BaseObjects(NamedTuple):
    """The hard objects of a pyramid's lowest level."""

    regions: Regions  # of the winsorized planes
    edges: Edges
    outliers: DeviceArray  # each one's number of pixels that are not clear
    aggregate: DeviceArray  # the soft one, from 0, that each stands for

    @classmethod
    def of(cls, scene: Scene, labels: Labels, aggregate: DeviceArray) -> "BaseObjects":
        """Measure the objects of a label image."""
        graph = RegionGraph.from_labels(properties.winsorized(scene), labels, _NEVER_COSTED)
        return cls(graph.regions, graph.edges, count_outliers(scene, labels), aggregate)

    def graph(self, backend: Backend, criterion: Criterion = _NEVER_COSTED) -> RegionGraph:
        """Return a fresh graph of the objects, which are its leaves."""
        regions = Regions(*(array.copy() for array in self.regions))
        edges = Edges(*(array.copy() for array in self.edges))
        return RegionGraph(backend, backend.arange(len(self.aggregate)) + 1, regions, edges, criterion)


@kernel()
def _strongest(i: int, p: Interpolation, labels: DeviceArray) -> None:
    """Label one pixel by the aggregate in which it has its largest share."""
    labels[i] = p.column[i, 0] + 1


@kernel(grain=2)
def _cast_votes(
    part: int,
    lanes: int,
    table: DeviceArray,
    sizes: DeviceArray,
    aggregate: DeviceArray,
    members: Interpolation,
    objects: int,
    votes: Edges,
) -> None:
    """List some base objects' votes, as edges from their current object to their strongest aggregate.

    A vote weighs the object's size. One like the last is added to that and left as a loop, or threads would contend for
    a large object's entry.
    """
    held, last = column_range(part, lanes, table.shape[0])
    for i in range(held, last):
        votes.first[i] = table[i] - 1
        votes.second[i] = objects + members.column[aggregate[i], 0]
        votes.length[i] = sizes[i]
        if held < i and votes.first[i] == votes.first[held] and votes.second[i] == votes.second[held]:
            votes.length[held] = votes.length[held] + sizes[i]
            votes.second[i] = votes.first[i]
        else:
            held = i


@kernel()
def _count_votes(e: int, votes: Edges, objects: int, winner: DeviceArray) -> None:
    """Offer one pooled vote to its object, which keeps the heaviest in `winner`, as (weight << 32 | aggregate)."""
    atomic_max(winner, votes.first[e], (int64(votes.length[e]) << 32) | (votes.second[e] - objects))


@kernel()
def _unite_same_aggregate(e: int, parent: DeviceArray, gave_up: DeviceArray, edges: Edges, winner: DeviceArray) -> None:
    """Unite the two objects of one edge if they go to the same aggregate."""
    if winner[edges.first[e]] & LOW_32 == winner[edges.second[e]] & LOW_32:
        unite(parent, edges.first[e], edges.second[e], gave_up)


@kernel()
def _inherit(r: int, winner: DeviceArray, table: DeviceArray, aggregate: DeviceArray) -> None:
    """Give one object's new region the aggregate that it went to."""
    aggregate[table[r] - 1] = winner[r] & LOW_32  # every writer of a cell writes the same value


@kernel()
def _look_up(r: int, places: DeviceArray, values: DeviceArray, out: DeviceArray) -> None:
    """Copy one value from its place."""
    out[r] = values[places[r]]


@kernel()
def _pool_counts(r: int, counts: DeviceArray, table: DeviceArray, out: DeviceArray) -> None:
    """Add one object's count to that of its new region."""
    if counts[r]:
        atomic_add(out, table[r] - 1, counts[r])


def _join_equal(graph: RegionGraph, keys: DeviceArray) -> DeviceArray:
    """Join the neighbours whose int64 keys agree in their low 32 bits. Return each old region's new label."""
    backend = graph.backend
    singles = backend.arange(len(graph))
    forest = run_unions(backend, _unite_same_aggregate, len(graph.edges.first), singles, graph.edges, keys)
    groups, ends = groups_of_forest(backend, forest)
    graph.contract(groups, ends)
    return groups.table


def join_by_aggregate(
    graph: RegionGraph, winner: DeviceArray, outliers: DeviceArray
) -> tuple[DeviceArray, BaseObjects]:
    """Join the neighbours that go to one aggregate, which is the low 32 bits of `winner`.

    Return each old region's new label, and the new objects.
    """
    backend = graph.backend
    table = _join_equal(graph, winner)
    aggregate = backend.empty(len(graph), np.int32)
    pooled = backend.zeros(len(graph), np.int64)
    backend.launch(_inherit, len(table), winner, table, aggregate)
    backend.launch(_pool_counts, len(table), outliers, table, pooled)
    return table, BaseObjects(graph.regions, graph.edges, pooled, aggregate)


def _scored(graph: RegionGraph, outliers: DeviceArray, n_valid: int, span: float) -> Homogeneity | None:
    """Return the homogeneity of a level's objects, or None if they are too small to be worth scoring."""
    if len(graph) * _SCORED_PIXELS > n_valid:
        return None
    homogeneity = of_graph(graph, outliers, (_FLAT * span) ** 2)
    return homogeneity if homogeneity.pixels >= _LEAST_SCORED * n_valid else of_graph(graph, outliers, 0.0)


class Pyramid:
    """The hard levels of a scene, from `lowest` to `top`.

    Each object goes whole to the aggregate that holds most of it, so levels nest.
    """

    def __init__(
        self,
        backend: Backend,
        leaves: DeviceArray,
        base: BaseObjects,
        saliency: DeviceArray,
        steps: Sequence[Coarsening],
        lowest: int,
        n_valid: int,
        span: float,
    ) -> None:
        """Make a level of the base objects, and one more for each step above them.

        `leaves` holds labels of base objects: an image of them, or each once. `saliency` is that of the soft aggregates
        at their level. `span` is the usual range of the scene's values.
        """
        self.backend = backend
        self.leaves = leaves
        self.base = base
        self.lowest = lowest
        self.levels: list[Level] = []
        graph = base.graph(backend)
        vote_unit = 1 + n_valid // _MOST_VOTES
        sizes = (base.regions.geometry[:, SIZE] * np.float32(1 / vote_unit)).astype(np.int32)
        table = backend.arange(len(graph)) + 1

        def add_level(objects: BaseObjects, soft_saliency: DeviceArray) -> None:
            own_saliency = backend.empty(len(graph), np.float32)
            backend.launch(_look_up, len(graph), objects.aggregate, soft_saliency, own_saliency)
            homogeneity = _scored(graph, objects.outliers, n_valid, span)
            self.levels.append(Level(table, len(graph), objects.aggregate, own_saliency, homogeneity))

        objects = base
        add_level(objects, saliency)
        for count, step in enumerate(steps, 1):
            progress.stage("sharpening", count / (len(steps) + 1))
            winner = self._winners(table, len(graph), sizes, steps[:count])
            joined, objects = join_by_aggregate(graph, winner, objects.outliers)
            table = relabel(backend, table, joined)
            add_level(objects, step.saliency)

    @classmethod
    def of_pixels(cls, scene: Scene, steps: Sequence[Coarsening]) -> "Pyramid":
        """Return the pyramid of steps that begin at a scene's pixels. Its leaves are the label image of level 1."""
        backend = scene.backend
        first, *others = steps
        image = backend.empty(scene.shape, np.int32)
        backend.launch(_strongest, image.size, first.p, image.reshape(-1))
        count = len(first.saliency)
        base = BaseObjects.of(scene, Labels(image, count), backend.arange(count))
        return cls(backend, image, base, first.saliency, others, 1, scene.n_valid, scene.span)

    def _winners(
        self, table: DeviceArray, objects: int, sizes: DeviceArray, steps: Sequence[Coarsening]
    ) -> DeviceArray:
        """Return for each object of a level the aggregate, after these steps, that holds most of it."""
        backend = self.backend
        votes = edge_list.allocate(backend, len(table), weighted=False)
        members = memberships(backend, steps)
        backend.launch_rows(_cast_votes, (len(table),), table, sizes, self.base.aggregate, members, objects, votes)
        del members
        votes = edge_list.pool(backend, votes, objects)
        winner = backend.zeros(objects, np.int64)
        backend.launch(_count_votes, len(votes.first), votes, objects, winner)
        return winner

    @property
    def top(self) -> int:
        """The number of the highest level."""
        return self.lowest + len(self.levels) - 1

    def level(self, number: int) -> Level:
        """Return a level by its number."""
        return self.levels[number - self.lowest]

    def table(self, number: int) -> Labels:
        """Return each base object's label at a level."""
        level = self.level(number)
        return Labels(level.table, level.total)

    def labels(self, table: Labels) -> Labels:
        """Return the leaves' labels, from those of the base objects."""
        return Labels(relabel(self.backend, self.leaves, table.image), table.total)

    def objects(self, keys: DeviceArray, criterion: Criterion, min_size: int) -> Labels:
        """Return each base object's label, when neighbours with equal keys are one object.

        Those under `min_size` pixels then join their cheapest neighbour by the criterion.
        """
        graph = self.base.graph(self.backend, criterion)
        _join_equal(graph, keys.astype(np.int64))
        return (absorb_small(graph, min_size) if min_size > 1 else graph).labels()
