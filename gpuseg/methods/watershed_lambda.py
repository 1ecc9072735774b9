"""Watershed basins merged by a lambda-schedule with a boundary-length penalty (Wang et al. 2019)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.kernels import Array, device, float_to_bits, int64, kernel
from gpuseg.backend.maths import INFINITY, from_ordered_bits, ordered_bits
from gpuseg.errors import OptionError
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import ranks
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.watershed import watershed
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import Graph, RegionGraph
from gpuseg.merging.regions import Regions, size, size_factor, squared_distance
from gpuseg.merging.walls import split_at_walls
from gpuseg.methods.base import MergingMethod, Start
from gpuseg.options import Options, Stop, option


class Parameters(NamedTuple):
    penalty: float  # lambda


@device
def full_lambda(regions: Regions, a: int, b: int, length: float, weight: float, parameters: Parameters) -> float:
    """Eq. 1: the growth in squared error per unit of shared boundary."""
    return size_factor(size(regions, a), size(regions, b)) * squared_distance(regions, a, b) / length


@device
def fast_lambda(regions: Regions, a: int, b: int, length: float, weight: float, parameters: Parameters) -> float:
    """Eq. 2: the same, with the distance not squared."""
    return size_factor(size(regions, a), size(regions, b)) * math.sqrt(squared_distance(regions, a, b)) / length


@device
def penalised_lambda(regions: Regions, a: int, b: int, length: float, weight: float, parameters: Parameters) -> float:
    """Eq. 9. It can be negative."""
    reward = parameters.penalty * length / math.sqrt(min(size(regions, a), size(regions, b)))
    return fast_lambda(regions, a, b, 1.0, weight, parameters) - reward


@device
def _quarter_octaves(count: float) -> int:
    """0..63, rising with a count of at least 1. Counts up to 8 all differ."""
    return min((int64(float_to_bits(count)) >> 21) - (127 << 2), 63)


@device
def longer_then_smaller(regions: Regions, a: int, b: int, length: float, cost: float) -> float:
    """Table 2's tie rules, written into the cost's last 12 bits, so costs within 0.05% may tie."""
    rank = ((63 - _quarter_octaves(length)) << 6) | _quarter_octaves(min(size(regions, a), size(regions, b)))
    return from_ordered_bits((ordered_bits(cost) & -4096) | rank)


COSTS = {"penalised": penalised_lambda, "fast": fast_lambda, "full": full_lambda}


@dataclass(frozen=True)
class WatershedLambdaOptions(Options):
    wiener_window: int = option(3, "Side of the Wiener filter's window, odd; 1 turns it off.", low=1, high=31)
    gradient_quantile: float = option(0.25, "Alpha: this share of the gradient is flattened.", high=1)
    gradient_gain: float = option(0.9, "g: the factor on the gradient before flattening.", high=1)
    merge_quantile: float = option(0.9, "Alpha': with no scale, merge up to this quantile of the first costs.", high=1)
    length_penalty: float | None = option(
        None, "Lambda: how much a long shared boundary lowers the cost; by default the values' range, 255.", float
    )
    cost: str = option("penalised", "The paper's cost, or a plain lambda-schedule.", choices=tuple(COSTS))


def relief(scene: Scene, options: WatershedLambdaOptions) -> Array:
    """Each band is filtered and equalised alone, and their gradients are pooled (Eq. 3-8)."""
    planes = filters.wiener(scene, scene.planes, options.wiener_window) if options.wiener_window > 1 else scene.planes
    gradient = filters.sobel(scene, filters.equalise(scene, planes))
    floor = scene.quantile("gradient floor", gradient, options.gradient_quantile) if options.gradient_quantile else 0.0
    filters.raise_floor(scene.backend, gradient, options.gradient_gain, floor)
    return gradient


@kernel()
def _mark_ordinary(y: int, x: int, labels: Array, ordinary: Array, flags: Array) -> None:
    if ordinary[y, x]:
        flags[labels[y, x] - 1] = 1


@kernel()
def _hide_others(e: int, edges: Edges, flags: Array, costs: Array) -> None:
    if not flags[edges.first[e]] & flags[edges.second[e]]:
        costs[e] = INFINITY


def cost_quantile(scene: Scene, graph: RegionGraph, share: float) -> float:
    """Over the pairs on ordinary ground, or 0 if there are none."""
    backend = graph.backend
    costs = graph.costs()
    flags = graph.backend.zeros(len(graph), np.uint8)
    if len(costs) == 0:
        return 0.0
    backend.launch(_mark_ordinary, scene.shape, graph.labels().image, scene.ordinary, flags)
    backend.launch(_hide_others, len(costs), graph.edges, flags, costs)
    found = backend.item(ranks(backend, costs.reshape(1, -1), share)[0], 0)
    return found if found < INFINITY else 0.0


class WatershedLambda(MergingMethod):
    summary = "Watershed basins, merged by spectral cost and shared boundary. The scale is a threshold on that cost."
    options = WatershedLambdaOptions
    bytes_per_pixel = 50, 12

    def check(self, options: WatershedLambdaOptions, stop: Stop, bands: int) -> None:
        if options.wiener_window % 2 == 0:
            raise OptionError(f"wiener_window is {options.wiener_window}; give an odd number")

    def implied(self, options: WatershedLambdaOptions, span: float) -> dict[str, float]:
        """The paper's lambda is 1, on values from 0 to 1."""
        return {"length_penalty": span if options.length_penalty is None else options.length_penalty}

    def start(self, scene: Scene, options: WatershedLambdaOptions) -> Start:
        progress.stage("watershed")
        basins = watershed(scene.backend, relief(scene, options), scene.valid)
        parameters = Parameters(self.implied(options, scene.span)["length_penalty"])
        criterion = Criterion(COSTS[options.cost], parameters, tie_rule=longer_then_smaller)
        return Start(scene, criterion, split_at_walls(scene, basins))

    def default_scale(self, start: Start, graph: Graph, options: WatershedLambdaOptions) -> float:
        if start.scene.walls is not None:  # which split basins, and would so lower the quantile
            start = self.start(replace(start.scene, walls=None), options)
            graph = start.graph()
        assert isinstance(graph, RegionGraph)
        return start.scene.statistic("scale", lambda: cost_quantile(start.scene, graph, options.merge_quantile))


METHOD = WatershedLambda()
