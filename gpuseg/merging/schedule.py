"""The threshold schedule: merging in steps, each to a higher threshold than the last."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.rounds import merge, short_chain_limit
from gpuseg.merging.tree import MergeTree


class ScheduleStep(NamedTuple):
    """One step of a threshold schedule. The first three fields are arguments of `merge`."""

    threshold: float
    min_merge_fraction: float = 0.0
    short_chain_cost: float | None = None
    is_cut: bool = False  # whether a tree records every later merge as at least this high


def rising(criterion: Criterion, thresholds: Sequence[float], min_merge_fraction: float) -> list[ScheduleStep]:
    """Return the steps through these thresholds, of which only the last merges every pair below it."""
    if not thresholds:
        return []
    short_chain_cost = min(thresholds[0], short_chain_limit(criterion, thresholds[-1]))
    steps = [ScheduleStep(threshold, min_merge_fraction, short_chain_cost) for threshold in thresholds[:-1]]
    return [*steps, ScheduleStep(thresholds[-1], 0.0, short_chain_cost)]


def run_schedule(graph: RegionGraph, steps: Iterable[ScheduleStep], tree: MergeTree | None = None) -> None:
    """Merge a graph through the steps, and record the merges in a tree, if one is given."""
    for number, step in enumerate(steps):
        graph.begin_step(number)
        merge(
            graph,
            step.threshold,
            tree=tree,
            min_merge_fraction=step.min_merge_fraction,
            short_chain_cost=step.short_chain_cost,
        )
        if len(graph.edges.first) == 0:
            return
        if tree is not None and step.is_cut:
            tree.raise_front(step.threshold)
