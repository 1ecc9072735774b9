"""The threshold schedule: merging in steps, each to a higher threshold than the last."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.rounds import merge, slight_cost
from gpuseg.merging.tree import Tree


class Step(NamedTuple):
    """The first three are arguments of `merge`."""

    threshold: float
    min_merge_fraction: float = 0.0
    slight: float | None = None
    is_cut: bool = False  # whether a tree records every later merge as at least this high


def rising(criterion: Criterion, thresholds: Sequence[float], min_merge_fraction: float) -> list[Step]:
    """Return the steps through these thresholds, of which only the last merges every pair below it."""
    if not thresholds:
        return []
    slight = min(thresholds[0], slight_cost(criterion, thresholds[-1]))
    steps = [Step(threshold, min_merge_fraction, slight) for threshold in thresholds[:-1]]
    return [*steps, Step(thresholds[-1], 0.0, slight)]


def run_schedule(graph: RegionGraph, steps: Iterable[Step], tree: Tree | None = None) -> None:
    """Merge a graph through the steps, and record the merges in a tree, if one is given."""
    for number, step in enumerate(steps):
        graph.begin_step(number)
        merge(graph, step.threshold, tree=tree, min_merge_fraction=step.min_merge_fraction, slight=step.slight)
        if len(graph.edges.first) == 0:
            return
        if tree is not None and step.is_cut:
            tree.raise_front(step.threshold)
