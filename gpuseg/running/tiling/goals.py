"""From the user's stop to the thresholds by which tiles and joins merge."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from gpuseg.methods.merging import MergingMethod
from gpuseg.options import Stop
from gpuseg.running.parts import Parts, sample_pixels
from gpuseg.running.preparation import Preparation
from gpuseg.running.request import Request
from gpuseg.running.tiling.plan import Goal

# For a count, tiles merge to about this many times as many regions, and the root does the rest. If that was too far,
# the next is tried, and in the end no merging at all.
_SURPLUSES = 3, 20
_FEWEST_IN_SAMPLE = 30  # objects; fewer say little of the threshold


def goals_for(
    request: Request, preparation: Preparation, parts: Parts, n_valid: int, coarser: Sequence[Stop]
) -> tuple[list[Goal], dict[str, Any]]:
    """Return the goals to try in turn until one leaves enough objects, and the scale that was chosen, if any."""
    method = request.method
    options = preparation.options
    stop = preparation.stop(request.stop)
    assert isinstance(method, MergingMethod)
    # Without a count, a few pixels are enough to learn the criterion, since the scene's statistics are known.
    sample = parts.sample(sample_pixels(request.bytes_per_pixel)) if stop.n_segments else parts.sample(1, 1)
    start = method.start(replace(sample, known=dict(preparation.statistics)), options)
    has_veto = method.veto_weights(start, options) is not None
    chosen = {}
    if stop.n_segments is None:
        chosen["scale"] = method.default_scale(start, start.graph(), options) if stop.scale is None else stop.scale
        targets = [method.threshold(chosen["scale"] / start.unit)]
        min_size = method.min_size if stop.min_size is None else stop.min_size
        ends = [*targets, *(method.threshold(level.scale / start.unit) for level in coarser)]
        further: list[Any] = [[t for t in method.thresholds(options, high) if t > low] for low, high in pairwise(ends)]
    else:
        tree = method.tree(start, start.graph(), options)
        wanted = max(stop.n_segments * sample.n_valid // max(n_valid, 1), _FEWEST_IN_SAMPLE)
        targets = [*(tree.cost_at(surplus * wanted) for surplus in _SURPLUSES), -math.inf]
        min_size = stop.min_size or 1
        further = [level.n_segments for level in coarser]
    goals = [
        Goal(
            criterion=start.criterion,
            weighted=has_veto or start.edge_weights is not None,
            epsilon=options.epsilon if has_veto else None,
            thresholds=method.thresholds(options, target),
            min_size=min_size,
            n_segments=stop.n_segments,
            coarser=tuple(further),
        )
        for target in targets
    ]
    return goals, chosen
