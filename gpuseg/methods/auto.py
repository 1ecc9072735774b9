"""gpuseg's own method: watershed basins, merged by a cost that was fitted to drawn objects.

docs/methods/auto.md says what each part and constant is worth.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, takewhile

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend.maths import INFINITY
from gpuseg.errors import OptionError
from gpuseg.fitted import cues, network, training
from gpuseg.fitted.colours import colour_planes, colours_of
from gpuseg.fitted.features import FEATURES, plain_cost
from gpuseg.fitted.network import DEFAULT_SCALE, FIRST_SCALE, FittedCost
from gpuseg.imaging.band_kinds import GROUPS, MANY_BANDS
from gpuseg.imaging.filters import neighbour_distances, strip_contrast
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.watershed import watershed
from gpuseg.merging.boundaries import split_at_boundaries
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.rounds import merge_pixels, new_tree
from gpuseg.merging.schedule import ScheduleStep, run_schedule
from gpuseg.merging.tree import MergeTree
from gpuseg.methods.base import WeightedOptions
from gpuseg.methods.merging import MergingMethod, Start, Unmerged, without_small
from gpuseg.options import Json, Stop, option

SHEER_STEP = 40.0  # a sheer change of colour beyond this always parts two basins
ADAPTATION_FORMAT = 1  # an adaptation's first number, which says what the others mean
_LONG_CHAIN_COST = 0.9 * FIRST_SCALE  # see Criterion; long chains under the fitted cost would show tile borders
_MIN_MERGE_FRACTION = 0.15  # see Criterion; steps below the default scale end early, which saves most rounds
# The thresholds of the schedule, in spans from FIRST_SCALE to DEFAULT_SCALE: these, and then the powers of the ratio.
_FIRST_SPANS = 0.2, 0.44, 0.73
_SPAN_RATIO = math.sqrt(2)
_HIGHEST_THRESHOLD = 1e7  # beyond this, one step merges all that is left
_ADAPTING_SCALE = 4 * DEFAULT_SCALE  # training pairs are gathered below this
_EXTRA_PLANES = 4  # layers that the estimate of memory allows for, besides the groups of many bands


@dataclass(frozen=True)
class AutoOptions(WeightedOptions):
    """The options of `auto`."""

    adaptation: tuple[float, ...] | None = option(
        None,
        "What was learned from --examples on another scene, as that run printed it.",
        float,
        many=True,
        low=-1e4,
        high=1e4,
    )


def _thresholds() -> Iterator[float]:
    """Yield the thresholds of the schedule. The default scale is one of them."""
    yield FIRST_SCALE
    spans = chain(_FIRST_SPANS, (_SPAN_RATIO**step for step in count()))
    thresholds = (FIRST_SCALE + (DEFAULT_SCALE - FIRST_SCALE) * span for span in spans)
    yield from takewhile(lambda threshold: threshold < _HIGHEST_THRESHOLD, thresholds)


def _schedule(last: float) -> Iterator[ScheduleStep]:
    """Yield the steps up to the first at or above `last`. No later merge is lower, so stopping changes no cut."""
    for threshold in (*_thresholds(), INFINITY):
        fraction = _MIN_MERGE_FRACTION if threshold < DEFAULT_SCALE else 0.0
        yield ScheduleStep(threshold, fraction, is_cut=threshold < last)
        if threshold >= last:
            return


def tree_below(graph: Graph, last: float) -> MergeTree:
    """Merge through the schedule up to the threshold `last`, and return the tree."""
    tree = new_tree(graph)
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, FIRST_SCALE, tree)
    run_schedule(graph, _schedule(last), tree)
    return tree


class Auto(MergingMethod[AutoOptions]):
    """Watershed basins, merged by a fitted cost on a fixed threshold schedule."""

    summary = "The default: merging by a cost fitted to drawn objects, so that one scale suits most scenes."
    options = AutoOptions
    bytes_per_pixel = 110, 7
    tile_bytes = 1 << 28  # so that the default method runs in a process that is limited to 1 GB
    uses_scene_statistics = False
    has_fitted_cost = True
    cuts_exactly = True
    needs_planes = False
    margin = 32  # beyond the widest cue's reach

    def peak_bytes_per_pixel(self, bands: int, itemsize: int) -> int:
        """Return the peak bytes a pixel.

        Of many bands only the groups become planes, and perhaps a few layers.
        """
        planes = bands if bands <= MANY_BANDS else GROUPS + _EXTRA_PLANES
        return super().peak_bytes_per_pixel(planes, itemsize) + itemsize * (bands - planes)

    def check(self, options: AutoOptions, stop: Stop, bands: int) -> None:
        """Check the band weights, and the format of an adaptation."""
        options.check_weights(bands)
        if options.adaptation and (options.adaptation[0], len(options.adaptation)) != (ADAPTATION_FORMAT, FEATURES + 2):
            raise OptionError(
                f"adaptation has {len(options.adaptation)} numbers and begins with {options.adaptation[0]:g}; give all "
                f"{FEATURES + 2} that a run with examples reported, of which the first is {ADAPTATION_FORMAT}"
            )

    def check_examples(self, name: str, options: AutoOptions, stop: Stop) -> None:
        """Refuse an adaptation. A scale or a count is allowed, since the examples still adapt the cost."""
        if options.adaptation:
            raise OptionError("examples make an adaptation of their own; give one of the two")

    def start(self, scene: Scene, options: AutoOptions) -> Start:
        """Compute the watershed over-segmentation and the merge criterion."""
        progress.stage("watershed")
        scene, colours, unit = colour_planes(scene, options.band_weights)
        relief = cues.add_cues(scene)
        basins = watershed(scene.backend, relief, scene.valid, neighbour_distances(colours_of(scene)), SHEER_STEP)
        del relief
        fitted = FittedCost(network.shipped(), colours, options.adaptation and options.adaptation[1:])
        labels = split_at_boundaries(scene, basins)
        edge_weights = strip_contrast(colours_of(scene))
        criterion = Criterion(
            plain_cost,
            colours,
            needs_spreads=True,
            cues=cues.CUES,
            refinement=fitted,
            long_chain_cost=_LONG_CHAIN_COST,
            min_merge_fraction=_MIN_MERGE_FRACTION,
        )
        return Start(scene, criterion, labels, edge_weights, unit=unit)

    def default_scale(self, start: Start, graph: Graph, options: AutoOptions) -> float:
        """Return the scale for which the cost was calibrated."""
        return DEFAULT_SCALE * start.unit

    def thresholds(self, options: AutoOptions, last: float) -> list[float]:
        """Return the schedule's thresholds below `last`, and then that."""
        return [*takewhile(lambda step: step < last, _thresholds()), last]

    def learn(self, scene: Scene, options: AutoOptions, drawn: HostArray) -> dict[str, Json]:
        """Fit an adaptation of the cost to the drawn objects."""
        graph = self.start(scene, replace(options, adaptation=None)).graph()
        model = network.shipped()
        assert not isinstance(graph, PixelGraph)
        steps = self.thresholds(options, _ADAPTING_SCALE)[:-1]
        terms = training.adapt(model, training.gather(graph, drawn, steps), int(drawn.max()))
        return {"adaptation": [ADAPTATION_FORMAT, *terms]}

    def tree(self, start: Start, graph: Graph, options: AutoOptions) -> MergeTree:
        """Merge through the whole schedule, and return the tree."""
        return tree_below(graph, INFINITY)

    def unmerged(self, scene: Scene, options: AutoOptions, stop: Stop) -> Unmerged:
        """Make the first graph. Small objects are absorbed afterwards, from the pixels, as in a cut of the tree."""
        start = self.start(scene, options)
        graph = start.graph()
        assert isinstance(graph, RegionGraph)
        scale = self.scale_of(stop, start, graph, options)
        unmerged = Unmerged(graph, scale, self.threshold(scale / start.unit), min_size=1)
        if (stop.min_size or 1) > 1:
            unmerged.finish = partial(without_small, start, min_size=stop.min_size or 1)
        return unmerged

    def merge_to(self, graph: RegionGraph, threshold: float, min_size: int) -> Labels:
        """Return the tree's cut at a threshold, without merging further than is needed."""
        if threshold not in _thresholds():
            return tree_below(graph, threshold).cut_cost(threshold)
        run_schedule(graph, _schedule(threshold))  # the cut at a step holds every merge so far, and needs no record
        return graph.labels()


METHOD = Auto()
