"""Watershed basins merged by a lambda-schedule with a boundary-length penalty (Wang et al. 2019)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import device, float_to_bits, int64, kernel
from gpuseg.backend.maths import INFINITY, from_ordered_bits, ordered_bits
from gpuseg.errors import OptionError
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import finite_quantiles
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.watershed import watershed
from gpuseg.merging.boundaries import split_at_boundaries
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import Graph, RegionGraph
from gpuseg.merging.regions import Regions, size, size_factor, squared_distance
from gpuseg.methods.merging import MergingMethod, Start
from gpuseg.options import Options, Stop, option


class LambdaParameters(NamedTuple):
    """The parameters of the lambda criteria."""

    penalty: float  # lambda


@device
def full_lambda(regions: Regions, a: int, b: int, length: float, weight: float, parameters: LambdaParameters) -> float:
    """Return the cost of Eq. 1: the growth in squared error per unit of shared border."""
    return size_factor(size(regions, a), size(regions, b)) * squared_distance(regions, a, b) / length


@device
def fast_lambda(regions: Regions, a: int, b: int, length: float, weight: float, parameters: LambdaParameters) -> float:
    """Return the cost of Eq. 2, which is that of Eq. 1 with the distance not squared."""
    return size_factor(size(regions, a), size(regions, b)) * math.sqrt(squared_distance(regions, a, b)) / length


@device
def penalised_lambda(
    regions: Regions, a: int, b: int, length: float, weight: float, parameters: LambdaParameters
) -> float:
    """Return the cost of Eq. 9, which a long shared border lowers. It can be negative."""
    reward = parameters.penalty * length / math.sqrt(min(size(regions, a), size(regions, b)))
    return fast_lambda(regions, a, b, 1.0, weight, parameters) - reward


@device
def _quarter_octaves(count: float) -> int:
    """Return about 4 log2(count), from 0 to 63, for a count of at least 1. Counts up to 8 all differ."""
    return min((int64(float_to_bits(count)) >> 21) - (127 << 2), 63)


@device
def longer_then_smaller(regions: Regions, a: int, b: int, length: float, cost: float) -> float:
    """Return the cost with Table 2's tie rules in its last 12 bits, so costs within 0.05% may tie."""
    rank = ((63 - _quarter_octaves(length)) << 6) | _quarter_octaves(min(size(regions, a), size(regions, b)))
    return from_ordered_bits((ordered_bits(cost) & -4096) | rank)


COSTS = {"penalised": penalised_lambda, "fast": fast_lambda, "full": full_lambda}


@dataclass(frozen=True)
class WatershedLambdaOptions(Options):
    """The options of `watershed-lambda`."""

    wiener_window: int = option(3, "Side of the Wiener filter's window, odd; 1 turns it off.", low=1, high=31)
    gradient_quantile: float = option(0.25, "Alpha: this share of the gradient is flattened.", high=1)
    gradient_gain: float = option(0.9, "g: the factor on the gradient before flattening.", high=1)
    merge_quantile: float = option(0.9, "Alpha': with no scale, merge up to this quantile of the first costs.", high=1)
    length_penalty: float | None = option(
        None, "Lambda: how much a long shared boundary lowers the cost; by default the values' range, 255.", float
    )
    cost: str = option("penalised", "The paper's cost, or a plain lambda-schedule.", choices=tuple(COSTS))


def relief(scene: Scene, options: WatershedLambdaOptions) -> DeviceArray:
    """Return the gradient image of Eq. 3-8.

    Each band is filtered and equalised alone, and their gradients are pooled.
    """
    planes = filters.wiener(scene, scene.planes, options.wiener_window) if options.wiener_window > 1 else scene.planes
    gradient = filters.sobel(scene, filters.equalise(scene, planes))
    floor = scene.quantile("gradient floor", gradient, options.gradient_quantile) if options.gradient_quantile else 0.0
    filters.raise_floor(scene.backend, gradient, options.gradient_gain, floor)
    return gradient


@kernel()
def _mark_clear(y: int, x: int, labels: DeviceArray, clear: DeviceArray, flags: DeviceArray) -> None:
    """Flag one pixel's region if the pixel is clear."""
    if clear[y, x]:
        flags[labels[y, x] - 1] = 1


@kernel()
def _exclude_outliers(e: int, edges: Edges, flags: DeviceArray, costs: DeviceArray) -> None:
    """Make one edge's cost infinite unless both its regions are flagged."""
    if not flags[edges.first[e]] & flags[edges.second[e]]:
        costs[e] = INFINITY


def cost_quantile(scene: Scene, graph: RegionGraph, share: float) -> float:
    """Return a quantile of the costs between regions that have clear pixels, or 0 if there are none."""
    backend = graph.backend
    costs = graph.costs()
    flags = graph.backend.zeros(len(graph), np.uint8)
    if len(costs) == 0:
        return 0.0
    backend.launch(_mark_clear, scene.shape, graph.labels().image, scene.clear, flags)
    backend.launch(_exclude_outliers, len(costs), graph.edges, flags, costs)
    quantile = float(backend.to_host(finite_quantiles(backend, costs.reshape(1, -1), share)).item())
    return quantile if quantile < INFINITY else 0.0


class WatershedLambda(MergingMethod[WatershedLambdaOptions]):
    """Watershed basins, merged by a lambda-schedule."""

    summary = "Watershed basins, merged by spectral cost and shared boundary. The scale is a threshold on that cost."
    options = WatershedLambdaOptions
    bytes_per_pixel = 50, 12

    def check(self, options: WatershedLambdaOptions, stop: Stop, bands: int) -> None:
        """Refuse an even window."""
        if options.wiener_window % 2 == 0:
            raise OptionError(f"wiener_window is {options.wiener_window}; give an odd number")

    def implied(self, options: WatershedLambdaOptions, span: float) -> dict[str, float]:
        """Return lambda.

        The paper's is 1, on values from 0 to 1, so the default is the range of the values.
        """
        return {"length_penalty": span if options.length_penalty is None else options.length_penalty}

    def start(self, scene: Scene, options: WatershedLambdaOptions) -> Start:
        """Compute the watershed over-segmentation and the merge criterion."""
        progress.stage("watershed")
        basins = watershed(scene.backend, relief(scene, options), scene.valid)
        parameters = LambdaParameters(self.implied(options, scene.span)["length_penalty"])
        criterion = Criterion(COSTS[options.cost], parameters, tie_rule=longer_then_smaller)
        return Start(scene, criterion, split_at_boundaries(scene, basins))

    def default_scale(self, start: Start, graph: Graph, options: WatershedLambdaOptions) -> float:
        """Return the paper's stop: a quantile of the first costs."""
        if start.scene.boundaries is not None:  # which split basins, and would so lower the quantile
            start = self.start(replace(start.scene, boundaries=None), options)
            graph = start.graph()
        assert isinstance(graph, RegionGraph)
        return start.scene.statistic("scale", lambda: cost_quantile(start.scene, graph, options.merge_quantile))


METHOD = WatershedLambda()
