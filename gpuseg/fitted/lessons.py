"""What drawn objects teach: pairs of regions that the merging meets, and whether each is two objects or one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array, kernel
from gpuseg.fitted.colours import Colours
from gpuseg.fitted.features import FEATURES, LANES, describe
from gpuseg.fitted.network import Model
from gpuseg.merging.criterion import MIN_MERGE_FRACTION
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE, Regions
from gpuseg.merging.rounds import merge

_PATIENCE = 0.5  # a pair this much dearer than the threshold, in the logarithm, counts half
_RIDGE = 1.0
_RIDGE_OF_CONSTANT = 0.001  # the first is shared out over the examples


class Lessons(NamedTuple):
    """Host arrays with a row for each pair."""

    features: Any
    differ: Any
    weight: Any  # by how much of a drawn object hangs on the pair; 0 if neither region lies in one
    ground: Any  # a weight for the pairs that both lie outside all drawn objects


@kernel(grain=1024)
def _describe(e: int, regions: Regions, edges: Edges, colours: Colours, order: Array, costs: Array, out: Array) -> None:
    describe(e // LANES, e % LANES, e % LANES + 1, order, regions, edges, colours, costs, out)


def features_of(graph: RegionGraph) -> Any:
    """(edges, FEATURES) on the host, in the order of the edge list."""
    backend = graph.backend
    count = len(graph.edges.first)
    costs, flat = (backend.empty(size, np.float32) for size in (count, -(-count // LANES) * LANES * FEATURES))
    colours = graph.criterion.parameters
    backend.launch(_describe, count, graph.regions, graph.edges, colours, backend.arange(count), costs, flat)
    return backend.to_host(flat).reshape(-1, FEATURES, LANES).transpose(0, 2, 1).reshape(-1, FEATURES)[:count]


def _lessons_of(graph: RegionGraph, threshold: float, shared: Any, areas: Any) -> Lessons:
    """`shared` is a sparse (regions, drawn objects) table of pixels."""
    to_host = graph.backend.to_host
    pairs = np.array([to_host(end) for end in graph.edges[:2]])
    sizes = to_host(graph.regions.geometry)[:, SIZE]
    inside = np.zeros(len(sizes))
    owners = np.full(len(sizes), -1)
    np.maximum.at(inside, shared.row, shared.data / sizes[shared.row])
    mostly = shared.data > sizes[shared.row] / 2
    owners[shared.row[mostly]] = shared.col[mostly]
    owners = owners[pairs]
    at_stake = np.minimum(sizes[pairs].min(axis=0) / np.append(areas, np.inf)[owners].min(axis=0), 1)
    purity = np.maximum(inside, 1 - inside)[pairs].min(axis=0)
    excess = np.log(np.maximum(to_host(graph.costs()).astype(float) / threshold, 1))
    urgency = 1 / (1 + (excess / _PATIENCE) ** 2)
    weight = np.sqrt(at_stake) * purity**2 * urgency
    ground = (inside[pairs] < 0.2).all(axis=0) * urgency
    order = np.lexsort(pairs)  # the edges' own order depends on the threads
    return Lessons(*(column[order] for column in (features_of(graph), owners[0] != owners[1], weight, ground)))


def gather(graph: RegionGraph, drawn: Any, thresholds: Sequence[float]) -> list[Lessons]:
    """Merge up these thresholds, and take the pairs at each. `drawn` is a host image of ids from 1, with 0 for none."""
    from scipy import sparse

    to_host = graph.backend.to_host
    found = []
    leaves = to_host(graph.labels().image)
    both = (leaves > 0) & (drawn > 0)
    leaves = leaves[both] - 1
    ids = drawn[both] - 1
    shape = (len(graph), max(int(drawn.max()), 1))
    table = sparse.coo_array((np.ones(len(ids)), (leaves, ids)), shape).tocsr().tocoo()
    graph.restart()
    for threshold in thresholds:
        merge(graph, threshold, min_merge_fraction=MIN_MERGE_FRACTION)
        regions = to_host(graph.labels().image)[table.row] - 1
        shared = sparse.csr_array((table.data, (regions, table.col)), (len(graph), shape[1])).tocoo()
        found.append(_lessons_of(graph, threshold, shared, np.bincount(ids, minlength=shape[1])))
    return found


def adapt(model: Model, lessons: Sequence[Lessons], examples: int) -> list[float]:
    """Terms for each feature and a constant, which bring the log-odds nearer to the lessons: a ridge regression."""
    features, differ, weight, _ = (
        np.concatenate([part[lesson.weight > 0] for lesson, part in zip(lessons, column)]) for column in zip(*lessons)
    )
    if len(np.unique(differ)) < 2:  # the first regions are the examples already
        return [0.0] * (FEATURES + 1)
    table = model.standardised(features)
    known = model.log_odds(features)
    weight = weight / weight.sum()
    ridge = np.array([_RIDGE / examples] * FEATURES + [_RIDGE_OF_CONSTANT])
    terms = np.zeros(FEATURES + 1)
    for _ in range(25):  # Newton's method, with its steps held short
        chance = 0.5 + 0.5 * np.tanh((known + table @ terms) / 2)
        curvature = (table.T * (weight * chance * (1 - chance))) @ table + np.diag(ridge)
        step = np.linalg.solve(curvature, table.T @ (weight * (chance - differ)) + ridge * terms)
        terms -= step / max(1, np.abs(step).max())
    raw = (terms[:-1] / model.spread).round(3)  # rounding also hides the last bits, which vary with BLAS
    return [*raw.tolist(), round(float(terms[-1] - (raw * model.centre).sum()), 2)]
