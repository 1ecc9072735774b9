"""Training pairs from drawn objects: the pairs of regions that merging meets, and whether each is one object."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.kernels import kernel
from gpuseg.backend.maths import ceil_div
from gpuseg.fitted.colours import Colours
from gpuseg.fitted.features import FEATURES, LANES, describe
from gpuseg.fitted.network import Network
from gpuseg.merging.criterion import MIN_MERGE_FRACTION
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE, Regions
from gpuseg.merging.rounds import merge

_HALF_WEIGHT_EXCESS = 0.5  # a pair whose log cost is this far above the threshold's counts half
_OUTSIDE = 0.2  # a region with less than this share in any drawn object lies outside them all
_RIDGE = 1.0  # the penalty on each feature's term, divided by the number of examples
_RIDGE_OF_CONSTANT = 0.001  # nearly free, since the scale is chosen afterwards
_NEWTON_STEPS = 25


if TYPE_CHECKING:
    from scipy.sparse import coo_array


class TrainingPairs(NamedTuple):
    """The pairs of regions at one threshold, one row each."""

    features: HostArray
    differ: HostArray  # whether its regions belong to different objects
    weight: HostArray  # by how much of a drawn object hangs on the pair; 0 if neither region lies in one
    outside_weight: HostArray  # a weight for the pairs that both lie outside all drawn objects


@kernel(grain=1024)
def _describe(
    e: int, regions: Regions, edges: Edges, colours: Colours, order: DeviceArray, costs: DeviceArray, out: DeviceArray
) -> None:
    """Write the plain cost and the features of one edge."""
    describe(e // LANES, e % LANES, e % LANES + 1, order, regions, edges, colours, costs, out)


def features_of(graph: RegionGraph) -> HostArray:
    """Return the (edges, FEATURES) features of a graph on the host, in the order of the edge list."""
    backend = graph.backend
    count = len(graph.edges.first)
    costs, flat = (backend.empty(size, np.float32) for size in (count, ceil_div(count, LANES) * LANES * FEATURES))
    colours = graph.criterion.parameters
    backend.launch(_describe, count, graph.regions, graph.edges, colours, backend.arange(count), costs, flat)
    return backend.to_host(flat).reshape(-1, FEATURES, LANES).transpose(0, 2, 1).reshape(-1, FEATURES)[:count]


def _pairs_of(graph: RegionGraph, threshold: float, shared: coo_array, areas: HostArray) -> TrainingPairs:
    """Return the graph's current pairs.

    `shared` holds the pixels of each (region, drawn object), of these `areas`.
    """
    to_host = graph.backend.to_host
    pairs = np.array([to_host(end) for end in graph.edges[:2]])
    sizes = to_host(graph.regions.geometry)[:, SIZE]
    inside = np.zeros(len(sizes))  # each region's largest share in one drawn object
    owners = np.full(len(sizes), -1)  # the drawn object that holds most of it
    np.maximum.at(inside, shared.row, shared.data / sizes[shared.row])
    mostly = shared.data > sizes[shared.row] / 2
    owners[shared.row[mostly]] = shared.col[mostly]
    owners = owners[pairs]
    at_stake = np.minimum(sizes[pairs].min(axis=0) / np.append(areas, np.inf)[owners].min(axis=0), 1)
    purity = np.maximum(inside, 1 - inside)[pairs].min(axis=0)
    excess = np.log(np.maximum(to_host(graph.costs()).astype(float) / threshold, 1))
    urgency = 1 / (1 + (excess / _HALF_WEIGHT_EXCESS) ** 2)
    weight = np.sqrt(at_stake) * purity**2 * urgency
    outside_weight = (inside[pairs] < _OUTSIDE).all(axis=0) * urgency
    order = np.lexsort(pairs)  # the edges' own order depends on the threads
    differ = owners[0] != owners[1]
    return TrainingPairs(features_of(graph)[order], differ[order], weight[order], outside_weight[order])


def gather(graph: RegionGraph, drawn: HostArray, thresholds: Sequence[float]) -> list[TrainingPairs]:
    """Merge through these thresholds, and return the pairs at each.

    `drawn` has ids from 1, and 0 for no object.
    """
    from scipy import sparse

    to_host = graph.backend.to_host
    pairs_by_step = []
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
        pairs_by_step.append(_pairs_of(graph, threshold, shared, np.bincount(ids, minlength=shape[1])))
    return pairs_by_step


def adapt(model: Network, training_pairs: Sequence[TrainingPairs], examples: int) -> list[float]:
    """Fit terms for each feature and a constant, which bring the log-odds nearer to the training pairs.

    It is a logistic ridge regression, with the network's log-odds as its offset.
    """
    features = np.concatenate([step.features[step.weight > 0] for step in training_pairs])
    differ = np.concatenate([step.differ[step.weight > 0] for step in training_pairs])
    weight = np.concatenate([step.weight[step.weight > 0] for step in training_pairs])
    if len(np.unique(differ)) < 2:  # the first regions are the examples already
        return [0.0] * (FEATURES + 1)
    table = model.standardised(features)
    log_odds = model.log_odds(features)
    weight = weight / weight.sum()
    ridge = np.array([_RIDGE / examples] * FEATURES + [_RIDGE_OF_CONSTANT])
    terms = np.zeros(FEATURES + 1)
    for _ in range(_NEWTON_STEPS):  # Newton's method, with its steps held short
        probability = 0.5 + 0.5 * np.tanh((log_odds + table @ terms) / 2)
        curvature = (table.T * (weight * probability * (1 - probability))) @ table + np.diag(ridge)
        step = np.linalg.solve(curvature, table.T @ (weight * (probability - differ)) + ridge * terms)
        terms -= step / max(1, np.abs(step).max())
    raw = (terms[:-1] / model.spread).round(3)  # rounding also hides the last bits, which vary with BLAS
    return [*raw.tolist(), round(float(terms[-1] - (raw * model.centre).sum()), 2)]
