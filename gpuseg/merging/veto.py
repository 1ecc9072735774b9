"""Merging that never leaves more than a set amount of edge inside an object (Chen et al. 2012, Eq. 1-3).

An edge point is inside an object when its 3 x 3 window is. While the window holds three or more regions the point
waits in a list. With two, its weight goes onto the edge between them, where merges pool it like any other weight.
With one, it counts towards that region's total.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array, atomic_add, atomic_max, device, int32, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.labels import find_root
from gpuseg.merging.baatz import Weights, fusion, region_heterogeneity
from gpuseg.merging.edges import WEIGHT_UNIT, Edges, from_weight, pool, probe, rename, to_weight
from gpuseg.merging.graph import Choice, RegionGraph
from gpuseg.merging.groups import Groups
from gpuseg.merging.regions import Regions
from gpuseg.merging.rules import Rule

WINDOW = 9
# A short boundary holds too few edge points for a veto, so at a high scale a roof would join a lawn by a corner.
_NECK = 24.0
_NECK_COST = 60.0**2


class Points(NamedTuple):
    regions: Array  # (points, 9): the distinct regions in each window
    held: Array  # how many those are; 0 once the point has left the list
    weight: Array


class Totals(NamedTuple):
    """For each region."""

    inside: Array  # int64 weight of the edge points inside it
    formed: Array  # int32: the step of the rising scale at which it last grew


class Limit(NamedTuple):
    weights: Weights
    inside: Array
    epsilon: float


@device
def _vetoed_fusion(regions: Regions, a: int, b: int, length: float, weight: float, limit: Limit) -> float:
    """F: the fusion value f where G <= epsilon, and infinity elsewhere."""
    if from_weight(limit.inside[a] + limit.inside[b]) + weight > limit.epsilon:
        return INFINITY
    cost = fusion(regions, a, b, length, weight, limit.weights)
    return INFINITY if (length < _NECK) & (cost > _NECK_COST) else cost


@device
def _heterogeneity(regions: Regions, r: int, limit: Limit) -> float:
    return region_heterogeneity(regions, r, limit.weights)


@kernel()
def _mark_points(i: int, weights: Array, marks: Array) -> None:
    marks[i] = weights[i] > 0.0


@kernel()
def _list_points(i: int, weights: Array, cols: int, labels: Array, position: Array, points: Points) -> None:
    if weights[i] > 0.0:
        k = position[i] - 1
        points.held[k] = WINDOW
        points.weight[k] = to_weight(weights[i]) + 1  # rounded up, to be safe
        for cell in range(WINDOW):
            points.regions[k, cell] = labels[i + (cell // 3 - 1) * cols + cell % 3 - 1] - 1


@kernel()
def _follow_points(k: int, points: Points, table: Array, edges: Edges, width: int, slots: Array, inside: Array) -> None:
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
            attempt, e = attempt + 1, slots[probe(a, b, attempt, width, slots.shape[0])]
        atomic_add(edges.weight, e, points.weight[k])


@kernel()
def _mark_waiting(k: int, held: Array, marks: Array) -> None:
    marks[k] = held[k] > 0


@kernel()
def _keep_waiting(k: int, points: Points, position: Array, out: Points) -> None:
    if points.held[k]:
        out.held[position[k] - 1] = points.held[k]
        out.weight[position[k] - 1] = points.weight[k]
        for cell in range(WINDOW):
            out.regions[position[k] - 1, cell] = points.regions[k, min(cell, points.held[k] - 1)]


@kernel()
def _flag_followers(r: int, best: Array, target: Array, follows: Array) -> None:
    follows[r] = best[target[r]] != best[r]


@kernel()
def _flag_edges(e: int, edges: Edges, target: Array, follows: Array, carries: Array) -> None:
    a = edges.first[e]
    b = edges.second[e]
    if follows[a] | follows[b] and edges.weight[e] and find_root(target, a) == find_root(target, b):
        carries[a] = carries[b] = 1


@kernel()
def _flag_points(k: int, points: Points, target: Array, follows: Array, carries: Array) -> None:
    cells = points.regions
    if points.held[k] == 0 or not follows[cells[k, 0]] | follows[cells[k, 1]] | follows[cells[k, 2]]:
        return  # of any three regions in one group, one is a follower
    for cell in range(1, points.held[k]):
        if find_root(target, cells[k, cell]) != find_root(target, cells[k, 0]):
            return
    for cell in range(points.held[k]):
        carries[cells[k, cell]] = 1


@kernel()
def _hold_back(r: int, follows: Array, inside: Array, carries: Array, target: Array) -> None:
    """The cost checked pairs. Where several join a hub at once, only those that bring no edge weight may."""
    if follows[r] and (carries[r] or inside[r]):
        target[r] = r


@kernel()
def _swallow_edges(e: int, edges: Edges, table: Array, inside: Array) -> None:
    if (edges.weight[e] != 0) & (table[edges.first[e]] == table[edges.second[e]]):
        atomic_add(inside, table[edges.first[e]] - 1, edges.weight[e])


@kernel()
def _pool_totals(r: int, groups: Groups, step: int, totals: Totals, out: Totals) -> None:
    if totals.inside[r]:
        atomic_add(out.inside, groups.table[r] - 1, totals.inside[r])
    atomic_max(
        out.formed, groups.table[r] - 1, totals.formed[r] if groups.root_of[groups.table[r] - 1] == r else int32(step)
    )


class GuardedGraph(RegionGraph):
    """A Baatz-Schaepe graph with the veto. `step` is the step of the rising scale that merges are credited to."""

    step = 0

    def __init__(self, plain: RegionGraph, points: Points, epsilon: float, totals: Totals | None = None) -> None:
        backend = plain.backend
        count = len(plain)
        self.points = points
        self.plain_criterion = plain.criterion
        self.totals = totals or Totals(backend.zeros(count, np.int64), backend.zeros(count, np.int32))
        edges = plain.edges
        if len(edges.weight) == 0:
            edges = edges._replace(weight=backend.zeros(len(edges.first), np.int64))
        super().__init__(backend, plain.labels().image, plain.regions, edges, plain.criterion)
        self.epsilon = np.float32(epsilon)
        self.constrain(True)
        self.frozen = plain.frozen
        self.has_frozen = plain.has_frozen
        self._renumber_edges(backend.arange(count) + 1, count)

    def _renumber_edges(self, table: Array, count: int) -> Array:
        def follow(width: int, slots: Array) -> None:
            arguments = self.points, table, self.edges, width, slots, self.totals.inside
            self.backend.launch(_follow_points, len(self.points.held), *arguments)

        inner = rename(self.backend, self.edges, table, count)
        self.edges = pool(self.backend, self.edges, count, follow)
        return inner

    def drop_settled_points(self) -> None:
        backend = self.backend
        count = len(self.points.held)
        marks = backend.empty(count, np.uint8)
        backend.launch(_mark_waiting, count, self.points.held, marks)
        position, total = backend.positions(marks)
        old = self.points
        self.points = _empty_points(self, total)
        backend.launch(_keep_waiting, count, old, position, self.points)

    def constrain(self, on: bool) -> None:
        limit = Limit(self.plain_criterion.parameters, self.totals.inside, self.epsilon)  # type: ignore[arg-type]
        guarded = replace(self.plain_criterion, cost=_vetoed_fusion, parameters=limit, region_term=_heterogeneity)
        self.criterion = guarded if on else self.plain_criterion

    def pardon(self) -> None:
        """Absorbing small objects overrode the veto, which must not bar their hosts from every further merge."""
        inside = self.backend.to_host(self.totals.inside)
        inside = np.where(inside > self.epsilon * WEIGHT_UNIT, 0, inside)
        self.totals = self.totals._replace(inside=self.backend.to_device(inside))
        self.constrain(True)

    def begin_step(self, step: int) -> None:
        self.step = step
        self.drop_settled_points()

    def choose(self, rules: Sequence[Rule]) -> Choice:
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
        backend = self.backend
        old = self.totals
        count = ends[-1]
        self.totals = Totals(backend.zeros(count, np.int64), backend.zeros(count, np.int32))
        backend.launch(_swallow_edges, len(self.edges.first), self.edges, groups.table, self.totals.inside)
        backend.launch(_pool_totals, len(self), groups, self.step, old, self.totals)
        self.constrain(self.criterion is not self.plain_criterion)
        super().contract(groups, ends)


def _empty_points(graph: RegionGraph, count: int) -> Points:
    empty = graph.backend.empty
    return Points(empty((count, WINDOW), np.int32), empty(count, np.uint8), empty(count, np.int64))


def edge_points(graph: RegionGraph, weights: Array) -> Points:
    """The points of a (rows, cols) image of e * p, which is 0 on the border and beside nodata."""
    backend = graph.backend
    flat = weights.reshape(-1)
    marks = backend.empty(len(flat), np.uint8)
    backend.launch(_mark_points, len(flat), flat, marks)
    position, total = backend.positions(marks)
    points = _empty_points(graph, total)
    backend.launch(_list_points, len(flat), flat, weights.shape[1], graph.labels().image.reshape(-1), position, points)
    return points
