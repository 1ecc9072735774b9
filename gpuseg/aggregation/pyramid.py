"""The pyramid of soft aggregates, and the hard, nested, connected levels that it yields."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.aggregation import coarsen, properties
from gpuseg.aggregation.coarsen import ROW_LENGTH, Interpolation
from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_max, column_range, int64, kernel
from gpuseg.backend.maths import LOW_32
from gpuseg.imaging.filters import winsorize
from gpuseg.imaging.labels import Labels, relabel, run_unions, unite
from gpuseg.imaging.scene import Scene
from gpuseg.merging import edges as edge_list
from gpuseg.merging.criterion import Criterion, merge_cost
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.groups import groups_of_forest
from gpuseg.merging.homogeneity import Homogeneity, of_graph
from gpuseg.merging.regions import SIZE

_SURE = 0.85  # a membership above this snaps to 1
_LONGEST_ROW = 64  # neighbours of a node; a lake has thousands
_SCORED_PIXELS = 12  # levels of smaller objects, on average, are never the best


class Coarsening(NamedTuple):
    """One step of coarsening."""

    p: Interpolation  # from the level below
    saliency: DeviceArray  # of this level's aggregates


class Level(NamedTuple):
    """One level of hard, connected objects."""

    table: DeviceArray  # the label here of each first-level object
    total: int
    saliency: DeviceArray  # of the aggregate that each object stands for
    homogeneity: Homogeneity | None  # None where the objects are too small to be worth scoring


def coarsened(scene: Scene, contrast: float, weights: properties.DampingWeights) -> Iterator[Coarsening]:
    """Yield the steps of coarsening, until each connected area is one node.

    One thread computes each row, so the CPU takes over once a row is long.
    """
    backend = scene.backend
    graph, nodes = properties.pixel_level(scene, contrast)
    level = 0
    while level == 0 or len(graph.neighbour):
        level += 1
        progress.stage("aggregating", 1 - (len(nodes.volume) / scene.valid.size) ** 0.5)
        is_seed = coarsen.choose_seeds(backend, graph, nodes.volume, nodes.tie_break)
        p, members = coarsen.interpolation(backend, graph, is_seed)
        nodes = properties.aggregate(backend, nodes, is_seed, p, members, level)
        graph, longest = coarsen.coarse_graph(backend, graph, p, members)
        if longest > _LONGEST_ROW and backend is scene.backend:
            backend = backend.host
            graph = backend.upload(graph)
            nodes = backend.upload(nodes)
        yield scene.backend.upload(Coarsening(p, properties.damp(backend, graph, nodes, weights)))


@kernel()
def _hand_down(i: int, p: Interpolation, above: Interpolation, out: Interpolation) -> None:
    """Write one node's two strongest memberships, from those of its aggregates in `above`, and sharpen them."""
    only = above.column[p.column[i, 0], 0]
    differs = 0
    for slot in range(ROW_LENGTH):
        k = p.column[i, slot] if p.column[i, slot] >= 0 else p.column[i, 0]
        differs |= (above.column[k, 0] ^ only) | (above.column[k, 1] + 1)
    if differs == 0:  # as for most nodes, which lie well inside an aggregate
        out.column[i, 0] = only
        out.column[i, 1] = -1
        out.weight[i, 0] = 1.0
        out.weight[i, 1] = 0.0
        return
    best = -1
    second = -1
    best_share = 0.0
    second_share = 0.0
    for slot in range(ROW_LENGTH):
        for rank in range(2):
            owner = above.column[p.column[i, slot], rank] if p.column[i, slot] >= 0 else -1
            if owner < 0 or owner == best or owner == second:
                continue
            share = 0.0
            for other in range(ROW_LENGTH):
                k = max(p.column[i, other], 0)
                held = above.weight[k, 0]
                if above.column[k, 0] != owner:
                    held = above.weight[k, 1] if above.column[k, 1] == owner else 0.0
                share += p.weight[i, other] * held
            if share > best_share:
                second = best
                second_share = best_share
                best = owner
                best_share = share
            elif share > second_share:
                second = owner
                second_share = share
    share = best_share / (best_share + second_share)
    out.column[i, 0] = best
    out.column[i, 1] = second if share < _SURE else -1
    out.weight[i, 0] = share if share < _SURE else 1.0
    out.weight[i, 1] = 1.0 - share if share < _SURE else 0.0


def memberships(backend: Backend, steps: list[Coarsening]) -> Interpolation:
    """Return the memberships of the first level's nodes in the last step's aggregates, computed top down."""
    current = steps[-1].p
    for step in steps[-2:0:-1]:
        shape = len(step.p.column), 2
        above = current
        current = Interpolation(backend.empty(shape, np.int32), backend.empty(shape, np.float32))
        backend.launch(_hand_down, shape[0], step.p, above, current)
    return current


@kernel()
def _strongest(i: int, p: Interpolation, labels: DeviceArray) -> None:
    """Label one pixel by the aggregate in which it has its largest share."""
    labels[i] = p.column[i, 0] + 1


@kernel(grain=2)
def _cast_votes(
    part: int, lanes: int, table: DeviceArray, sizes: DeviceArray, members: Interpolation, objects: int, votes: Edges
) -> None:
    """List some first-level objects' votes, as edges from their current object to their strongest aggregate.

    A vote weighs the object's size. One like the last is added to that and left as a loop, or threads would contend for
    a large object's entry.
    """
    held, last = column_range(part, lanes, table.shape[0])
    for i in range(held, last):
        votes.first[i] = table[i] - 1
        votes.second[i] = objects + members.column[i, 0]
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
def _inherit(r: int, winner: DeviceArray, table: DeviceArray, saliency: DeviceArray, out: DeviceArray) -> None:
    """Give one object's new region the saliency of the aggregate that it went to."""
    out[table[r] - 1] = saliency[winner[r] & LOW_32]  # every writer of a cell writes the same value


class Pyramid:
    """The hard levels of a scene's pyramid. Level k + 1 is `levels[k]`, and `first` is the label image of level 1.

    Each object goes whole to the aggregate that holds most of it, so levels nest.
    """

    def __init__(self, scene: Scene, contrast: float, weights: properties.DampingWeights) -> None:
        backend = scene.backend
        steps = list(coarsened(scene, contrast, weights))
        self.backend = backend
        self.first = backend.empty(scene.shape, np.int32)
        count = len(steps[0].saliency)
        backend.launch(_strongest, self.first.size, steps[0].p, self.first.reshape(-1))
        scored = replace(scene, planes=winsorize(scene, scene.planes))
        unused = Criterion(merge_cost, needs_spreads=True)  # the graph is contracted, but never costed
        graph = RegionGraph.from_labels(scored, Labels(self.first, count), unused)
        del scored
        sizes = graph.regions.geometry[:, SIZE].astype(np.int32)
        table = backend.arange(count) + 1

        def add_level(saliency: DeviceArray) -> None:
            is_scored = len(graph) * _SCORED_PIXELS <= scene.n_valid
            self.levels.append(Level(table, len(graph), saliency, of_graph(graph, scene) if is_scored else None))

        self.levels: list[Level] = []
        add_level(steps[0].saliency)
        for top in range(1, len(steps)):
            progress.stage("sharpening", top / len(steps))
            objects = len(graph)
            votes = edge_list.allocate(backend, count, weighted=False)
            members = memberships(backend, steps[: top + 1])
            backend.launch_rows(_cast_votes, (count,), table, sizes, members, objects, votes)
            del members
            votes = edge_list.pool(backend, votes, objects)
            winner = backend.zeros(objects, np.int64)
            backend.launch(_count_votes, len(votes.first), votes, objects, winner)
            allies = run_unions(
                backend, _unite_same_aggregate, len(graph.edges.first), backend.arange(objects), graph.edges, winner
            )
            groups, (total,) = groups_of_forest(backend, allies)
            graph.contract(groups, [total])
            table = relabel(backend, table, groups.table)
            saliency = backend.empty(total, np.float32)
            backend.launch(_inherit, objects, winner, groups.table, steps[top].saliency, saliency)
            add_level(saliency)

    def labels(self, level: int) -> Labels:
        """Return the label image of a level, counted from 1."""
        entry = self.levels[level - 1]
        return Labels(relabel(self.backend, self.first, entry.table), entry.total)
