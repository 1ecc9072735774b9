"""Merging that never leaves more than a set amount of edge inside an object (Chen et al. 2012, Eq. 1-3).

An edge point is inside an object when its 3 x 3 window is. While the window holds three or more regions the point
waits in a list. With two, its weight goes onto the edge between them, where merges pool it like any other weight.
With one, it counts towards that region's total.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import atomic_add, atomic_max, device, float32, int32, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.labels import find_root
from gpuseg.merging.baatz import FusionWeights, fusion, region_heterogeneity
from gpuseg.merging.edges import WEIGHT_UNIT, Edges, from_weight, pool, probe, renumber, to_weight
from gpuseg.merging.graph import Choice, RegionGraph
from gpuseg.merging.groups import Groups
from gpuseg.merging.regions import Regions
from gpuseg.merging.rules import Rule

WINDOW = 9  # pixels around an edge point
# A short border holds too few edge points for a veto, so at a high scale a roof would join a lawn by a corner. So no
# merge above this cost is allowed across a border under this length.
_NECK = 24.0
_NECK_COST = 60.0**2


class EdgePoints(NamedTuple):
    """The edge points whose windows hold three or more regions."""

    regions: DeviceArray  # (points, 9): the distinct regions in each window
    held: DeviceArray  # how many those are; 0 once the point has left the list
    weight: DeviceArray


class VetoTotals(NamedTuple):
    """What the veto keeps for each region."""

    inside: DeviceArray  # int64 weight of the edge points inside it
    formed: DeviceArray  # int32: the step of the schedule at which it last grew


class VetoParameters(NamedTuple):
    """The parameters of the criterion with the veto."""

    weights: FusionWeights
    inside: DeviceArray
    epsilon: float


@device
def _vetoed_fusion(regions: Regions, a: int, b: int, length: float, weight: float, limit: VetoParameters) -> float:
    """Return the paper's F: the fusion value f where G <= epsilon, and infinity elsewhere."""
    if from_weight(limit.inside[a] + limit.inside[b]) + weight > limit.epsilon:
        return INFINITY
    cost = fusion(regions, a, b, length, weight, limit.weights)
    return INFINITY if (length < _NECK) & (cost > _NECK_COST) else cost


@device
def _heterogeneity(regions: Regions, r: int, limit: VetoParameters) -> float:
    """Return a region's own term of that criterion."""
    return region_heterogeneity(regions, r, limit.weights)


@kernel()
def _mark_points(i: int, weights: DeviceArray, marks: DeviceArray) -> None:
    """Flag one pixel if it is an edge point."""
    marks[i] = weights[i] > 0.0


@kernel()
def _list_points(
    i: int, weights: DeviceArray, cols: int, labels: DeviceArray, position: DeviceArray, points: EdgePoints
) -> None:
    """List one edge point, with the regions in its window.

    `position` has the prefix sums of the flags.
    """
    if weights[i] > 0.0:
        k = position[i] - 1
        points.held[k] = WINDOW
        points.weight[k] = to_weight(weights[i]) + 1  # rounded up, to be safe
        for cell in range(WINDOW):
            points.regions[k, cell] = labels[i + (cell // 3 - 1) * cols + cell % 3 - 1] - 1


@kernel()
def _follow_points(
    k: int, points: EdgePoints, table: DeviceArray, edges: Edges, width: int, slots: DeviceArray, inside: DeviceArray
) -> None:
    """Renumber the regions around one edge point. If one or two remain, move its weight to that region or edge.

    `slots` is the hash table of the edges, with `width` slots for each region.
    """
    distinct = 0
    for cell in range(points.held[k]):
        region = table[points.regions[k, cell]] - 1
        earlier = 0
        while earlier < distinct and points.regions[k, earlier] != region:
            earlier += 1
        points.regions[k, earlier] = region
        distinct += earlier == distinct
    points.held[k] = distinct if distinct > 2 else 0
    if distinct == 1:
        atomic_add(inside, points.regions[k, 0], points.weight[k])
    elif distinct == 2:  # two regions that fill a window always share a side
        a = min(points.regions[k, 0], points.regions[k, 1])
        b = max(points.regions[k, 0], points.regions[k, 1])
        attempt = 0
        e = -1
        while e < 0 or edges.first[e] != a or edges.second[e] != b:
            e = slots[probe(a, b, attempt, width, slots.shape[0])]
            attempt += 1
        atomic_add(edges.weight, e, points.weight[k])


@kernel()
def _mark_waiting(k: int, held: DeviceArray, marks: DeviceArray) -> None:
    """Flag one point if it is still in the list."""
    marks[k] = held[k] > 0


@kernel()
def _keep_waiting(k: int, points: EdgePoints, position: DeviceArray, out: EdgePoints) -> None:
    """Copy one such point to its place in `out`."""
    if points.held[k]:
        out.held[position[k] - 1] = points.held[k]
        out.weight[position[k] - 1] = points.weight[k]
        for cell in range(WINDOW):
            out.regions[position[k] - 1, cell] = points.regions[k, min(cell, points.held[k] - 1)]


@kernel()
def _flag_followers(r: int, best: DeviceArray, target: DeviceArray, follows: DeviceArray) -> None:
    """Flag one region if it joins a region that did not pick it in return."""
    follows[r] = best[target[r]] != best[r]


@kernel()
def _flag_edges(e: int, edges: Edges, target: DeviceArray, follows: DeviceArray, carries: DeviceArray) -> None:
    """Flag both regions of one weighted edge in `carries`, if a follower would bring it inside a group."""
    a = edges.first[e]
    b = edges.second[e]
    if follows[a] | follows[b] and edges.weight[e] and find_root(target, a) == find_root(target, b):
        carries[a] = carries[b] = 1


@kernel()
def _flag_points(k: int, points: EdgePoints, target: DeviceArray, follows: DeviceArray, carries: DeviceArray) -> None:
    """Flag the regions around one edge point in `carries`, if they would all become one."""
    cells = points.regions
    if points.held[k] == 0 or not follows[cells[k, 0]] | follows[cells[k, 1]] | follows[cells[k, 2]]:
        return  # of any three regions in one group, one is a follower
    for cell in range(1, points.held[k]):
        if find_root(target, cells[k, cell]) != find_root(target, cells[k, 0]):
            return
    for cell in range(points.held[k]):
        carries[cells[k, cell]] = 1


@kernel()
def _hold_back(r: int, follows: DeviceArray, inside: DeviceArray, carries: DeviceArray, target: DeviceArray) -> None:
    """Cancel the merge of one follower that would bring edge weight inside its group.

    The cost checked only pairs, so it does not cover several regions that join one at once.
    """
    if follows[r] and (carries[r] or inside[r]):
        target[r] = r


@kernel()
def _absorb_edge_weights(e: int, edges: Edges, table: DeviceArray, inside: DeviceArray) -> None:
    """Add one edge's weight to its new region's total, if both its regions merge into that."""
    if (edges.weight[e] != 0) & (table[edges.first[e]] == table[edges.second[e]]):
        atomic_add(inside, table[edges.first[e]] - 1, edges.weight[e])


@kernel()
def _pool_totals(r: int, groups: Groups, step: int, totals: VetoTotals, out: VetoTotals) -> None:
    """Pool one region's totals into those of its new region."""
    if totals.inside[r]:
        atomic_add(out.inside, groups.table[r] - 1, totals.inside[r])
    new_region = groups.table[r] - 1
    is_root = groups.root_of[new_region] == r
    atomic_max(out.formed, new_region, totals.formed[r] if is_root else int32(step))


class VetoGraph(RegionGraph):
    """A Baatz-Schaepe graph with the edge veto.

    `step` is the step of the schedule that merges are credited to.
    """

    step = 0

    def __init__(
        self, plain: RegionGraph, points: EdgePoints, epsilon: float, totals: VetoTotals | None = None
    ) -> None:
        backend = plain.backend
        count = len(plain)
        self.points = points
        self.plain_criterion = plain.criterion
        self.totals = totals or VetoTotals(backend.zeros(count, np.int64), backend.zeros(count, np.int32))
        edges = plain.edges
        if len(edges.weight) == 0:
            edges = edges._replace(weight=backend.zeros(len(edges.first), np.int64))
        super().__init__(backend, plain.labels().image, plain.regions, edges, plain.criterion)
        self.epsilon = float32(epsilon)
        self.set_veto(True)
        self.frozen = plain.frozen
        self.has_frozen = plain.has_frozen
        self._renumber_edges(backend.arange(count) + 1, count)

    def _renumber_edges(self, table: DeviceArray, count: int) -> DeviceArray:
        """Renumber and pool the edges, and move the weights of the points that leave the list."""

        def follow(width: int, slots: DeviceArray) -> None:
            arguments = self.points, table, self.edges, width, slots, self.totals.inside
            self.backend.launch(_follow_points, len(self.points.held), *arguments)

        inner = renumber(self.backend, self.edges, table, count)
        self.edges = pool(self.backend, self.edges, count, follow)
        return inner

    def drop_settled_points(self) -> None:
        """Compact the list of edge points."""
        backend = self.backend
        count = len(self.points.held)
        marks = backend.empty(count, np.uint8)
        backend.launch(_mark_waiting, count, self.points.held, marks)
        position, total = backend.prefix_sums(marks)
        old = self.points
        self.points = _empty_points(self, total)
        backend.launch(_keep_waiting, count, old, position, self.points)

    def set_veto(self, on: bool) -> None:
        """Turn the veto on or off."""
        weights = cast(FusionWeights, self.plain_criterion.parameters)
        limit = VetoParameters(weights, self.totals.inside, self.epsilon)
        guarded = replace(self.plain_criterion, cost=_vetoed_fusion, parameters=limit, region_term=_heterogeneity)
        self.criterion = guarded if on else self.plain_criterion

    def reset_veto(self) -> None:
        """Clear the totals that exceed epsilon, and turn the veto on.

        Absorbing small objects overrides the veto, which must not then bar their hosts from every further merge.
        """
        inside = self.backend.to_host(self.totals.inside)
        inside = np.where(inside > self.epsilon * WEIGHT_UNIT, 0, inside)
        self.totals = self.totals._replace(inside=self.backend.to_device(inside))
        self.set_veto(True)

    def begin_step(self, step: int) -> None:
        """Note the step, and compact the list of edge points."""
        self.step = step
        self.drop_settled_points()

    def choose(self, rules: Sequence[Rule]) -> Choice:
        """Decide whom each region joins, and cancel the chain merges that could break the veto."""
        choice = super().choose(rules)
        if self.criterion is self.plain_criterion:
            return choice
        backend = self.backend
        target = choice.target
        best = choice.best
        follows = backend.empty(len(self), np.uint8)
        carries = backend.zeros(len(self), np.uint8)
        backend.launch(_flag_followers, len(self), best, target, follows)
        backend.launch(_flag_edges, len(self.edges.first), self.edges, target, follows, carries)
        backend.launch(_flag_points, len(self.points.held), self.points, target, follows, carries)
        backend.launch(_hold_back, len(self), follows, self.totals.inside, carries, target)
        return choice

    def contract(self, groups: Groups, ends: list[int]) -> None:
        """Pool the veto's totals, and make each group one region."""
        backend = self.backend
        old = self.totals
        count = ends[-1]
        self.totals = VetoTotals(backend.zeros(count, np.int64), backend.zeros(count, np.int32))
        backend.launch(_absorb_edge_weights, len(self.edges.first), self.edges, groups.table, self.totals.inside)
        backend.launch(_pool_totals, len(self), groups, self.step, old, self.totals)
        self.set_veto(self.criterion is not self.plain_criterion)
        super().contract(groups, ends)


def _empty_points(graph: RegionGraph, count: int) -> EdgePoints:
    """Allocate `count` edge points without setting them."""
    empty = graph.backend.empty
    return EdgePoints(empty((count, WINDOW), np.int32), empty(count, np.uint8), empty(count, np.int64))


def edge_points(graph: RegionGraph, weights: DeviceArray) -> EdgePoints:
    """List the edge points of a (rows, cols) image of e * p, which is 0 on the border and beside nodata."""
    backend = graph.backend
    flat = weights.reshape(-1)
    marks = backend.empty(len(flat), np.uint8)
    backend.launch(_mark_points, len(flat), flat, marks)
    position, total = backend.prefix_sums(marks)
    points = _empty_points(graph, total)
    backend.launch(_list_points, len(flat), flat, weights.shape[1], graph.labels().image.reshape(-1), position, points)
    return points
