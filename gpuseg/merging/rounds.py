"""Rounds until a stop rule holds."""

import math
from collections.abc import Sequence

import numpy as np

from gpuseg import progress
from gpuseg.backend.kernels import Array
from gpuseg.backend.maths import INFINITY, scramble
from gpuseg.merging.criterion import ROUGH
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.groups import form_groups
from gpuseg.merging.picks import COARSE, NO_PICK, Rule
from gpuseg.merging.tree import Tree, decode_costs

_FEW_REGIONS = 256  # below this, chains of picks are too short to matter, so costs are compared exactly
# A dear merge made early misses the better neighbours that grow up beside it. So once the graph is this many times
# smaller, and rounds are cheap, only this share of the picks go ahead, which follows a heap more closely.
_LATE, _LATE_SHARE = 16, 0.4


def _rule(
    graph: Graph, threshold: float, size_limit: float, number: int, share: float = 1.0, slight: float = -INFINITY
) -> Rule:
    exact = len(graph) < _FEW_REGIONS or graph.criterion.tie_rule is not None
    haste = () if exact else (float(slight), graph.criterion.eager)
    return Rule(float(threshold), float(size_limit), scramble(number + 1, 0), 0 if exact else COARSE, share, *haste)


def _slight(graph: Graph, threshold: float) -> float:
    return graph.criterion.slight * threshold if graph.criterion.slight and threshold < INFINITY else -INFINITY


def merge_pixels(graph: PixelGraph, threshold: float, tree: Tree | None = None) -> RegionGraph:
    """The first round."""
    progress.stage("merging")
    target, costs = graph.choose(_rule(graph, threshold, INFINITY, 0), tree is not None)
    groups, count = form_groups(graph.backend, target)
    if tree is not None:
        tree.record(groups, costs, count)
    return graph.contracted(groups, count)


def merge(
    graph: Graph, threshold: float, size_limit: float = INFINITY, tree: Tree | None = None, rough: float = 0.0,
    slight: float | None = None,
) -> RegionGraph:  # fmt: skip
    """Merge until no pair costs less than the threshold, of those with a member under `size_limit` pixels.

    The last few pairs take most of the rounds. To leave them to a merge that follows, end with the first round that
    removes less than the share `rough` of the regions.
    """
    backend, start = graph.backend, len(graph)
    slight = _slight(graph, threshold) if slight is None else slight
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, threshold, tree)
    for number in range(1, start + 2):
        before = len(graph)
        progress.stage("merging", 1 - math.sqrt(before / max(start, 1)))
        # Picks that wait on a frozen region would fill the share for good.
        careful = before * _LATE <= start and not rough and not len(graph.frozen) and size_limit == INFINITY
        rule = _rule(graph, threshold, size_limit, number, _LATE_SHARE if careful else 1.0, slight)
        target, best = graph.choose(rule)
        groups, count = form_groups(backend, target)
        if count == before:
            break
        if tree is not None:
            costs = backend.empty(before, np.float32)
            backend.launch(decode_costs, before, best, rule, costs)
            tree.record(groups, costs, count)
        groups = groups._replace(target=target[:0].copy(), roots_so_far=target[:0].copy())  # frees them for the peak
        del best, target
        graph.contract(groups, count)
        if before - count < rough * before:
            break
    return graph


def climb(graph: RegionGraph, thresholds: Sequence[float], tree: Tree | None = None, rough: float = ROUGH) -> None:
    slight = min(thresholds[0], _slight(graph, thresholds[-1])) if thresholds else None
    for step, threshold in enumerate(thresholds):
        graph.begin_step(step)
        merge(graph, threshold, tree=tree, rough=rough * (step + 1 < len(thresholds)), slight=slight)


def waiting(graph: RegionGraph, threshold: float) -> Array:
    """Flags on the regions that still have a pair under the threshold."""
    return graph.choose(_rule(graph, threshold, INFINITY, 0))[1] != NO_PICK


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
