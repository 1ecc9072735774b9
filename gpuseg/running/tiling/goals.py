"""Turn the user's stop into the thresholds by which tiles and joins merge."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

from gpuseg.arrays import DeviceArray
from gpuseg.options import Options, Stop
from gpuseg.running.preparation import Preparation
from gpuseg.running.request import Request
from gpuseg.running.sampling import SceneSampler, sample_pixels
from gpuseg.running.tiling.plan import Goal

if TYPE_CHECKING:
    from gpuseg.imaging.scene import Scene
    from gpuseg.io.grid import Window
    from gpuseg.methods.merging import MergingMethod, Start


# For a count, tiles merge to about this many times as many regions, and the root does the rest. If that was too far,
# the next is tried, and in the end no merging at all.
_SURPLUSES = 3, 20
_FEWEST_IN_SAMPLE = 30  # objects; fewer say little of the threshold


@dataclass(frozen=True)
class _MethodsFirstRegions:
    """The `FirstRegionMaker` of a merging method, whose first regions do not depend on where a tile lies."""

    method: MergingMethod[Options]
    options: Options

    @property
    def margin(self) -> int:
        """The method's margin."""
        return self.method.margin

    def start(self, scene: Scene, wide: Window) -> Start:
        """Return the method's first regions and criterion."""
        return self.method.start(scene, self.options)

    def veto_weights(self, start: Start) -> DeviceArray | None:
        """Return the method's weights in the edge veto."""
        return self.method.veto_weights(start, self.options)


def goals_for(
    request: Request, preparation: Preparation, sampler: SceneSampler, n_valid: int, coarser: Sequence[Stop]
) -> tuple[list[Goal], dict[str, float]]:
    """Return the goals to try in turn until one leaves enough objects, and the scale that was chosen, if any."""
    method = request.merging_method
    options = preparation.options
    stop = preparation.stop(request.stop)
    # Without a count, a few pixels are enough to learn the criterion, since the scene's statistics are known.
    sample = sampler.sample(sample_pixels(request.bytes_per_pixel)) if stop.n_segments else sampler.sample(1, 1)
    start = method.start(replace(sample, statistics=dict(preparation.statistics)), options)
    epsilon = method.veto_limit(options)
    base = Goal(
        first_regions=_MethodsFirstRegions(method, options),
        criterion=start.criterion,
        weighted=epsilon is not None or start.edge_weights is not None,
        epsilon=epsilon,
        thresholds=[],
        min_size=stop.min_size or 1,
        n_segments=stop.n_segments,
    )

    if stop.n_segments is not None:
        tree = method.tree(start, start.graph(), options)
        wanted = max(stop.n_segments * sample.n_valid // max(n_valid, 1), _FEWEST_IN_SAMPLE)
        targets = [*(tree.cost_at(surplus * wanted) for surplus in _SURPLUSES), -math.inf]
        counts = tuple(level.n_segments for level in coarser if level.n_segments is not None)
        return [
            replace(base, thresholds=method.thresholds(options, last), coarser_counts=counts) for last in targets
        ], {}

    scale = stop.numeric_scale
    if scale is None:
        scale = method.default_scale(start, start.graph(), options)
    scales = [scale, *(level.numeric_scale for level in coarser if level.numeric_scale is not None)]
    ends = [method.threshold(level_scale / start.unit) for level_scale in scales]
    schedules = [[step for step in method.thresholds(options, high) if step > low] for low, high in pairwise(ends)]
    goal = replace(
        base,
        thresholds=method.thresholds(options, ends[0]),
        min_size=method.min_size if stop.min_size is None else stop.min_size,
        coarser_schedules=tuple(schedules),
    )
    return [goal], {"scale": scale}
