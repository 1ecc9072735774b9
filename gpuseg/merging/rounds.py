"""Merge rounds, until a stop rule holds."""

import math

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray
from gpuseg.backend.maths import INFINITY, scramble
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.groups import form_groups
from gpuseg.merging.picks import NO_PICK
from gpuseg.merging.rules import COARSE, IDLE, Rule
from gpuseg.merging.tree import MergeTree, decode_costs

_FEW_REGIONS = 256  # below this, chains of picks are too short to matter, so costs are compared exactly
# A costly merge made early misses the better neighbours that grow up beside it. So once the graph is this many times
# smaller, and rounds are cheap, only this share of the picks go ahead, which follows a heap more closely.
_LATE = 16
_LATE_SHARE = 0.4


def _for_member(rule: Rule, criterion: Criterion, regions: range, number: int) -> Rule:
    """Complete a rule for one member of a batch, in the round with this number."""
    rule = rule._replace(salt=scramble(number + 1, 0), first=regions.start, regions=len(regions))
    if len(regions) < _FEW_REGIONS or criterion.tie_rule is not None:
        return rule._replace(short_chain_cost=-INFINITY)
    return rule._replace(late_bits=COARSE, long_chain_cost=criterion.long_chain_cost)


def short_chain_limit(criterion: Criterion, threshold: float) -> float:
    """Return the cost below which a region may join a pair that merges in the same round."""
    if criterion.short_chain_fraction and threshold < INFINITY:
        return criterion.short_chain_fraction * threshold
    return -INFINITY


def merge_pixels(graph: PixelGraph, threshold: float, tree: MergeTree | None = None) -> RegionGraph:
    """Do the first round, which pairs single pixels."""
    progress.stage("merging")
    rule = _for_member(Rule(float(threshold)), graph.criterion, range(len(graph)), 0)
    target, costs = graph.choose(rule, tree is not None)
    groups, (count,) = form_groups(graph.backend, target)
    if tree is not None:
        tree.record(groups, costs, count)
    return graph.contracted(groups, count)


def _round(graph: RegionGraph, rules: list[Rule], tree: MergeTree | None) -> None:
    """Do one round: choose, group and contract."""
    backend = graph.backend
    before = len(graph)
    target, best, table = graph.choose(rules)
    groups, ends = form_groups(backend, target, graph.ends)
    if ends[-1] == before:
        return
    if tree is not None:
        costs = backend.empty(before, np.float32)
        backend.launch(decode_costs, before, best, table, costs)
        tree.record(groups, costs, ends[-1])
    groups = groups._replace(target=target[:0].copy(), roots_so_far=target[:0].copy())  # frees them for the peak
    del best, target
    graph.contract(groups, ends)


def merge(
    graph: Graph,
    threshold: float,
    size_limit: float = INFINITY,
    tree: MergeTree | None = None,
    min_merge_fraction: float = 0.0,
    short_chain_cost: float | None = None,
) -> RegionGraph:
    """Merge until no pair costs less than the threshold, of those with a region under `size_limit` pixels.

    Merging also ends with the first round that removes less than `min_merge_fraction` of the regions, which leaves
    the last few pairs to a merge that follows. Each member of a batch ends by itself.
    """
    short_chain_cost = short_chain_limit(graph.criterion, threshold) if short_chain_cost is None else short_chain_cost
    active_rule = Rule(float(threshold), float(size_limit), short_chain_cost=float(short_chain_cost))
    if isinstance(graph, PixelGraph):
        at_start = [len(graph)]
        graph = merge_pixels(graph, threshold, tree)
    else:
        at_start = [len(regions) for regions in graph.members]
    may_hold_back = not min_merge_fraction and size_limit == INFINITY
    is_active = [True] * len(at_start)
    number = 0
    while any(is_active):
        number += 1
        progress.stage("merging", 1 - math.sqrt(len(graph) / max(sum(at_start), 1)))
        before = graph.members
        rules = []
        for k, regions in enumerate(before):
            rule = active_rule if is_active[k] else IDLE
            # Picks that wait on a frozen region would fill the share for good.
            if may_hold_back and len(regions) * _LATE <= at_start[k] and not graph.has_frozen[k]:
                rule = rule._replace(share=_LATE_SHARE)
            rules.append(_for_member(rule, graph.criterion, regions, number))
        _round(graph, rules, tree)
        removed = [len(old) - len(new) for old, new in zip(before, graph.members)]
        is_active = [count > 0 and count >= min_merge_fraction * len(old) for count, old in zip(removed, before)]
    return graph


def merge_mutual_picks(graph: RegionGraph) -> None:
    """Do one round with no threshold. Costs are compared exactly, so that it depends only on nearby regions."""
    _round(graph, [Rule(INFINITY, regions=len(graph))], None)


def has_pending_merge(graph: RegionGraph, threshold: float) -> DeviceArray:
    """Flag the regions that still have a pair under the threshold."""
    rules = [_for_member(Rule(float(threshold)), graph.criterion, regions, 0) for regions in graph.members]
    return graph.choose(rules).best != NO_PICK


def absorb_small(graph: RegionGraph, min_size: int) -> RegionGraph:
    """Merge each region under `min_size` pixels into its cheapest neighbour, whatever any veto says."""
    if min_size > 1:
        graph.set_veto(False)
        merge(graph, INFINITY, min_size)
        graph.set_veto(True)
    return graph


def new_tree(graph: Graph) -> MergeTree:
    """Return an empty merge tree whose leaves are the graph's current regions."""
    if isinstance(graph, PixelGraph):
        return MergeTree(graph.backend, len(graph), graph.scene.n_valid, graph.scene.shape)
    image = graph.labels().image
    return MergeTree(graph.backend, len(graph), len(graph), image.shape, image)


def build_tree(graph: Graph) -> MergeTree:
    """Merge all the way, and return the tree of those merges."""
    tree = new_tree(graph)
    if isinstance(graph, RegionGraph):
        graph.set_veto(False)
    merge(graph, INFINITY, tree=tree)
    return tree
