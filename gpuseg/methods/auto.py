"""gpuseg's own method: watershed basins, merged by a cost that was fitted to drawn objects.

docs/methods/auto.md says what each part and constant is worth.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, takewhile
from typing import Any

from gpuseg import progress
from gpuseg.backend.maths import INFINITY
from gpuseg.errors import OptionError
from gpuseg.fitted import cues, lessons, network
from gpuseg.fitted.colours import colour_planes, colours_of
from gpuseg.fitted.features import FEATURES, plain_cost
from gpuseg.fitted.network import DEFAULT_SCALE, FIRST_SCALE, FittedCost
from gpuseg.imaging.band_kinds import GROUPS, MANY_BANDS
from gpuseg.imaging.filters import side_distances, strip_contrast
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.watershed import watershed
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.rounds import merge_pixels, new_tree
from gpuseg.merging.schedule import Step, run_schedule
from gpuseg.merging.tree import Tree
from gpuseg.merging.walls import split_at_walls
from gpuseg.methods.base import MergingMethod, Start, Unmerged, WeightedOptions, without_small
from gpuseg.options import Stop, option

WALL = 40.0  # a sheer change of colour beyond this always parts two basins
ADAPTATION_FORMAT = 1  # an adaptation's first number, which says what the others mean
_EAGER = 0.9 * FIRST_SCALE  # as in Criterion; eagerness under the fitted cost would show tile borders
_MIN_MERGE_FRACTION = 0.15  # as in Criterion
# The thresholds of the schedule, in spans from FIRST_SCALE to DEFAULT_SCALE: these, and then the powers of the ratio.
_FIRST_SPANS = 0.2, 0.44, 0.73
_SPAN_RATIO = math.sqrt(2)
_HIGHEST_THRESHOLD = 1e7


@dataclass(frozen=True)
class AutoOptions(WeightedOptions):
    adaptation: tuple[float, ...] | None = option(
        None, "What --examples taught on another scene, as that run printed it.", float, many=True, low=-1e4, high=1e4
    )


def _thresholds() -> Iterator[float]:
    """Yield the thresholds of the schedule. The default scale is one of them."""
    yield FIRST_SCALE
    spans = chain(_FIRST_SPANS, (_SPAN_RATIO**step for step in count()))
    thresholds = (FIRST_SCALE + (DEFAULT_SCALE - FIRST_SCALE) * span for span in spans)
    yield from takewhile(lambda threshold: threshold < _HIGHEST_THRESHOLD, thresholds)


def _schedule(last: float) -> Iterator[Step]:
    """Yield the steps up to the first at or above `last`. No later merge is lower, so stopping changes no cut."""
    for threshold in (*_thresholds(), INFINITY):
        fraction = _MIN_MERGE_FRACTION if threshold < DEFAULT_SCALE else 0.0
        yield Step(threshold, fraction, is_cut=threshold < last)
        if threshold >= last:
            return


def _tree_below(graph: Graph, last: float) -> Tree:
    tree = new_tree(graph)
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, FIRST_SCALE, tree)
    run_schedule(graph, _schedule(last), tree)
    return tree


class Auto(MergingMethod):
    summary = "The default: merging by a cost fitted to drawn objects, so that one scale suits most scenes."
    options = AutoOptions
    bytes_per_pixel = 110, 7
    tile_bytes = 1 << 28  # so that the default method runs in a process that is limited to 1 GB
    steered = False
    adapts = True
    cuts_exactly = True
    needs_planes = False
    margin = 32  # beyond the widest cue's reach

    def bytes_a_pixel_of(self, bands: int, itemsize: int) -> int:
        """Of many bands only the groups become planes, and perhaps a few layers."""
        planes = bands if bands <= MANY_BANDS else GROUPS + 4
        return super().bytes_a_pixel_of(planes, itemsize) + itemsize * (bands - planes)

    def check(self, options: AutoOptions, stop: Stop, bands: int) -> None:
        options.check_weights(bands)
        if options.adaptation and (options.adaptation[0], len(options.adaptation)) != (ADAPTATION_FORMAT, FEATURES + 2):
            raise OptionError(
                f"adaptation has {len(options.adaptation)} numbers and begins with {options.adaptation[0]:g}; give all "
                f"{FEATURES + 2} that a run with examples reported, of which the first is {ADAPTATION_FORMAT}"
            )

    def start(self, scene: Scene, options: AutoOptions) -> Start:
        """Compute the watershed over-segmentation and the merge criterion."""
        progress.stage("watershed")
        scene, colours, unit = colour_planes(scene, options.band_weights)
        relief = cues.add_cues(scene)
        basins = watershed(scene.backend, relief, scene.valid, side_distances(colours_of(scene)), WALL)
        del relief
        fitted = FittedCost(network.shipped(), colours, options.adaptation and options.adaptation[1:])
        labels = split_at_walls(scene, basins)
        sides = strip_contrast(colours_of(scene))
        criterion = Criterion(
            plain_cost,
            colours,
            needs_spreads=True,
            cues=cues.CUES,
            refinement=fitted,
            eager=_EAGER,
            min_merge_fraction=_MIN_MERGE_FRACTION,
        )
        return Start(scene, criterion, labels, sides, unit=unit)

    def default_scale(self, start: Start, graph: Graph, options: AutoOptions) -> float:
        return DEFAULT_SCALE * start.unit

    def thresholds(self, options: AutoOptions, last: float) -> list[float]:
        return [*takewhile(lambda step: step < last, _thresholds()), last]

    def learn(self, scene: Scene, options: AutoOptions, drawn: Any) -> dict[str, Any]:
        graph = self.start(scene, replace(options, adaptation=None)).graph()
        model = network.shipped()
        assert not isinstance(graph, PixelGraph)
        steps = self.thresholds(options, 4 * DEFAULT_SCALE)[:-1]
        terms = lessons.adapt(model, lessons.gather(graph, drawn, steps), int(drawn.max()))
        return {"adaptation": [ADAPTATION_FORMAT, *terms]}

    def tree(self, start: Start, graph: Graph, options: AutoOptions) -> Tree:
        return _tree_below(graph, INFINITY)

    def unmerged(self, scene: Scene, options: AutoOptions, stop: Stop) -> Unmerged:
        """Make the first graph. Small objects are absorbed afterwards, from the pixels, as in a cut of the tree."""
        start = self.start(scene, options)
        graph = start.graph()
        assert isinstance(graph, RegionGraph)
        scale = self.default_scale(start, graph, options) if stop.scale is None else stop.scale
        unmerged = Unmerged(graph, scale, self.threshold(scale / start.unit), min_size=1)
        if (stop.min_size or 1) > 1:
            unmerged.finish = partial(without_small, start, min_size=stop.min_size or 1)
        return unmerged

    def merge_to(self, graph: RegionGraph, threshold: float, min_size: int) -> Labels:
        if threshold not in _thresholds():
            return _tree_below(graph, threshold).cut_cost(threshold)
        run_schedule(graph, _schedule(threshold))  # the cut at a step holds every merge so far, and needs no record
        return graph.labels()


METHOD = Auto()
