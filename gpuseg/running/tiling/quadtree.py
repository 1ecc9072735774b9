"""The pass that merges all tiles and joins in batches, and the numbering of their objects."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuseg.running.tiling.joins import merge_nodes
from gpuseg.running.tiling.layout import Node, in_batches
from gpuseg.running.tiling.plan import Goal, Plan, TaskReport
from gpuseg.running.tiling.runners import Runner


def _batch_size(plan: Plan, goal: Goal, level: int) -> int:
    """Return the most nodes of a level that one task takes."""
    if goal.epsilon is not None:  # a graph with the veto cannot be a batch
        return 1
    if level == 0:
        return plan.placement.batch
    if goal.needs_every_region or plan.placement.batch == 1:
        return 1
    # A join holds only the regions along its seams, whose length doubles with each level.
    return max(1, 4 * plan.placement.batch >> level)


def _batches(plan: Plan, goal: Goal) -> list[Sequence[Node]]:
    """Return the batches, each after those that hold its nodes' children."""
    nodes = list(plan.layout.nodes())
    levels = [[node for node in nodes if node.level == level] for level in range(plan.layout.root.level + 1)]
    batches = [batch for level, own in enumerate(levels) for batch in in_batches(own, _batch_size(plan, goal, level))]
    place = {node: k for k, node in enumerate(nodes)}
    return sorted(batches, key=lambda batch: place[batch[-1]])


def merge_all(plan: Plan, goal: Goal, runner: Runner) -> dict[Node, TaskReport]:
    """Merge whatever the work folder lacks. The reports are in the order of `Layout.nodes`."""
    layout = plan.layout
    batches = _batches(plan, goal)
    plan.store.repair(layout, layout.root)
    task_of = {node: number for number, batch in enumerate(batches) for node in batch}
    after = [sorted({task_of[child] for node in batch for child in layout.children(node)}) for batch in batches]
    task_reports = runner.each(merge_nodes, (plan, goal), [(batch,) for batch in batches], "tiles", after)
    reports = {node: report for batch, own in zip(batches, task_reports) for node, report in zip(batch, own)}
    return {node: reports[node] for node in layout.nodes()}


def formed_at(plan: Plan, goal: Goal) -> NDArray[np.int32]:
    """Return the step at which each object formed. Only a method with the veto records that."""
    nodes = plan.layout.nodes() if goal.epsilon is not None else ()
    return np.concatenate([np.empty(0, np.int32), *(plan.store.load("map", n, "formed")["formed"] for n in nodes)])


def number_objects(plan: Plan, reports: dict[Node, TaskReport]) -> None:
    """Store for each tile the table from its own labels to the scene's, working from the root down."""
    counts = [report.finished for report in reports.values()]
    before = dict(zip(reports, np.cumsum(counts) - counts))
    pending = [(plan.layout.root, np.empty(0, np.uint32))]
    while pending:
        node, above = pending.pop()
        table = plan.store.load("map", node, "table")["table"]
        # An object that this node finished has -k in the table, and follows those of all earlier nodes.
        final = (before[node] - table.astype(np.int64)).astype(np.uint32)
        final[table >= 0] = above[table[table >= 0]]
        final = np.concatenate([np.zeros(1, np.uint32), final])
        if node.level == 0:
            plan.store.save("labels", node, table=final)
            continue
        children = plan.layout.children(node)
        ends = np.cumsum([plan.store.load("map", child, "kept")["kept"] for child in children])
        pending += zip(children, np.split(final[plan.store.load("map", node, "labels")["labels"]], ends[:-1]))
