"""Rounds until a stop rule holds."""

import math
from collections.abc import Sequence

import numpy as np

from gpuseg import progress
from gpuseg.backend.kernels import Array
from gpuseg.backend.maths import INFINITY, scramble
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.groups import form_groups
from gpuseg.merging.picks import COARSE, NO_PICK, Rule, cost_edges
from gpuseg.merging.tree import Tree, decode_costs

_FEW_REGIONS = 256  # below this, chains of picks are too short to matter, so costs are compared exactly
# A dear merge made early misses the better neighbours that grow up beside it, so the dearest picks wait. Holding
# back more follows a heap more closely but adds rounds, which cost little once the graph is this many times smaller.
_EARLY_SHARE, _LATE_SHARE, _LATE = 0.75, 0.25, 8


def _rule(graph: Graph, threshold: float, size_limit: float, number: int, start: int) -> Rule:
    exact = len(graph) < _FEW_REGIONS or graph.criterion.tie_rule is not None
    share = _EARLY_SHARE if len(graph) * _LATE > start else _LATE_SHARE
    if len(graph.frozen):  # picks that wait on a frozen region would fill the share for good
        share = 1.0
    return Rule(float(threshold), float(size_limit), scramble(number + 1, 0), 0 if exact else COARSE, share)


def merge_pixels(graph: PixelGraph, threshold: float, tree: Tree | None = None) -> RegionGraph:
    """The first round."""
    progress.stage("merging")
    target, costs = graph.choose(_rule(graph, threshold, INFINITY, 0, 0), tree is not None)
    groups, count = form_groups(graph.backend, target)
    if tree is not None:
        tree.record(groups, costs, count)
    return graph.contracted(groups, count)


def merge(graph: Graph, threshold: float, size_limit: float = INFINITY, tree: Tree | None = None) -> RegionGraph:
    """Merge until no pair costs less than the threshold, of those with a member under `size_limit` pixels."""
    backend, start = graph.backend, len(graph)
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, threshold, tree)
    for number in range(1, start + 2):
        progress.stage("merging", 1 - math.sqrt(len(graph) / max(start, 1)))
        rule = _rule(graph, threshold, size_limit, number, start)
        target, best = graph.choose(rule)
        groups, count = form_groups(backend, target)
        if count == len(graph):
            break
        if tree is not None:
            costs = backend.empty(len(graph), np.float32)
            backend.launch(decode_costs, len(graph), best, rule, costs)
            tree.record(groups, costs, count)
        del best
        graph.contract(groups, count)
    return graph


def climb(graph: RegionGraph, thresholds: Sequence[float], tree: Tree | None = None) -> None:
    for step, threshold in enumerate(thresholds):
        graph.begin_step(step)
        merge(graph, threshold, tree=tree)


def waiting(graph: RegionGraph, threshold: float) -> Array:
    """Flags on the regions that still have a pair under the threshold."""
    return graph.choose(_rule(graph, threshold, INFINITY, 0, 0))[1] != NO_PICK


def absorb_small(graph: RegionGraph, min_size: int) -> RegionGraph:
    """Merge each region under `min_size` pixels into its cheapest neighbour, whatever any veto says."""
    if min_size > 1:
        graph.constrain(False)
        merge(graph, INFINITY, min_size)
        graph.constrain(True)
    return graph


def new_tree(graph: Graph) -> Tree:
    if isinstance(graph, PixelGraph):
        return Tree(graph.backend, len(graph), graph.scene.n_valid, graph.scene.shape)
    image = graph.labels().image
    return Tree(graph.backend, len(graph), len(graph), image.shape, image)


def build_tree(graph: Graph) -> Tree:
    """Merge all the way, and keep the record."""
    tree = new_tree(graph)
    if isinstance(graph, RegionGraph):
        graph.constrain(False)
    merge(graph, INFINITY, tree=tree)
    return tree


def edge_costs(graph: RegionGraph) -> Array:
    """The criterion's cost of each edge, in the order of the edge list."""
    criterion, costs = graph.criterion, graph.backend.empty(len(graph.edges.first), np.float32)
    kernel = cost_edges.using(*criterion.substitutions)
    graph.backend.launch(kernel, len(costs), graph.regions, graph.edges, criterion.parameters, costs)
    return costs
