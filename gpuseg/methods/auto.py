"""gpuseg's own method: watershed basins, merged by size, colour, edge and shape, at a scale read from the scene.

docs/methods/auto.md says what each part and constant is worth.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.kernels import Array, device, float32, kernel
from gpuseg.backend.maths import INFINITY, logarithm
from gpuseg.imaging.filters import side_distances, strip_contrast
from gpuseg.imaging.gradients import magnitude, structure_tensor
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.watershed import watershed
from gpuseg.merging.criterion import Criterion, NoParameters
from gpuseg.merging.graph import Graph, RegionGraph
from gpuseg.merging.homogeneity import of_graph
from gpuseg.merging.regions import Regions, band_count, perimeter, size, size_factor, squared_distance
from gpuseg.merging.rounds import absorb_small, merge, new_tree
from gpuseg.merging.tree import Tree
from gpuseg.methods.base import MergingMethod, Outcome, Start, TreeCuts
from gpuseg.options import Options, Stop

BLACK_LEVEL = 30.0  # added before the logarithm, which would otherwise magnify the noise in the darkest pixels
HUE_GAIN = 3.0  # light and shade change brightness far more than the ratios between bands
SIGMA = 0.5  # of the gradient: just enough to drop one-pixel noise
WALL = 40.0  # a sheer change of colour beyond this always parts two basins
SMALLEST = 5  # pixels; the gradient dips where boundaries cross, and leaves basins of up to 2 x 2 there
TYPICAL_SCALE = 600.0  # suits most stretched scenes fairly well
FREE_RISE = 1.03  # merging goes on while the variance inside objects stays within this factor
NOISY = 0.25  # this much variance inside the very first objects is speckle
_GAIN = 191.0  # only sets the unit of the scale
_FEW = 2000  # objects; with fewer, the stragglers would sway the measures
_MANY_EDGES, _MOSTLY_MIXED = 100, 0.85  # beyond these the variance levels off in any scene
_RUNG = math.sqrt(2)


class Rung(NamedTuple):
    """The segmentation at one scale."""

    scale: float
    variance: float  # the share of the image's variance that lies inside objects
    morans_i: float
    edges: int


@kernel()
def _take_logarithms(band: int, y: int, x: int, planes: Array, black_level: float, out: Array) -> None:
    ratio = 1.0 + planes[band, y, x] / black_level
    out[band, y, x] = _GAIN * (logarithm(max(ratio, 1.0)) + min(ratio - 1.0, 0.0))  # a straight line below 0


@kernel()
def _add_up(y: int, x: int, planes: Array, band: int, total: Array) -> None:
    total[y, x] += planes[band, y, x]


@kernel()
def _stress_hue(band: int, y: int, x: int, planes: Array, total: Array, gain: float) -> None:
    brightness = total[y, x] / float32(planes.shape[0])
    planes[band, y, x] = brightness + gain * (planes[band, y, x] - brightness)


def shadow_tolerant(scene: Scene) -> Scene:
    """Shade multiplies all bands alike, so in logarithms it is one shift of brightness, which then counts least."""
    backend = scene.backend
    planes, total = backend.empty(scene.planes.shape, np.float32), backend.zeros(scene.shape, np.float32)
    backend.launch(_take_logarithms, planes.shape, scene.planes, BLACK_LEVEL, planes)
    for band in range(len(planes)):
        backend.launch(_add_up, scene.shape, planes, band, total)
    backend.launch(_stress_hue, planes.shape, planes, total, HUE_GAIN)
    return replace(scene, planes=planes)


@device
def boundary_cost(regions: Regions, a: int, b: int, length: float, weight: float, parameters: NoParameters) -> float:
    """sqrt(n1 n2 / (n1 + n2) * colour distance * contrast along the boundary * smaller perimeter / boundary)."""
    distance = math.sqrt(squared_distance(regions, a, b) / float32(band_count(regions)))
    exposure = min(perimeter(regions, a), perimeter(regions, b)) / length
    return math.sqrt(size_factor(size(regions, a), size(regions, b)) * distance * (weight / length) * exposure)


def climb(graph: Graph, tree: Tree, first: float) -> list[Rung]:
    """Merge all the way, measuring the objects at each step of a rising scale."""
    rungs = []
    for step in range(400):
        graph = merge(graph, first * _RUNG**step, tree=tree, rough=len(graph) > _FEW)
        found = of_graph(graph)
        total = found.image_variance.sum()
        variance = found.variance.sum() / total if total else 0.0
        rungs.append(Rung(first * _RUNG**step, variance, found.morans_i.mean(), len(graph.edges.first)))
        if len(graph.edges.first) == 0:
            break
    merge(graph, INFINITY, tree=tree)
    return rungs


def choose_scale(rungs: list[Rung], typical: float | None) -> float:
    """Too fine, and neighbours are alike (Moran's I is high); too coarse, and objects are mixed (the variance is).

    The scale at which the two meet varies too much with texture to be trusted alone, so its geometric mean with
    the typical scale is taken. In speckle they have met before the first step. The scale then rises to where the
    variance levels off, if it does, which is when the noise has merged out.
    """
    steps = np.log([rung.scale for rung in rungs])
    variance = np.array([rung.variance for rung in rungs])
    morans_i = np.array([rung.morans_i for rung in rungs])
    lead = morans_i - variance
    past = int(np.argmax(lead <= 0)) if (lead <= 0).any() else len(rungs) - 1
    meeting = np.interp(0, lead[[past, max(past - 1, 0)]], steps[[past, max(past - 1, 0)]])
    step = meeting if typical is None else (meeting + math.log(typical)) / 2
    if lead[0] < 0 and variance[0] > NOISY:
        trusted = (variance < _MOSTLY_MIXED) & [rung.edges >= _MANY_EDGES for rung in rungs]
        rise = np.diff(np.log(variance)) * trusted[:-1]
        levelled = trusted[:-1] & (np.arange(len(rise)) >= np.argmax([*rise, 0])) & (rise < math.log(FREE_RISE))
        step = max([step, *steps[:-1][levelled][:1]])
    free = steps[variance <= FREE_RISE * np.interp(step, steps, variance) + 1e-9]
    return float(f"{math.exp(max([step, *free])):.3g}")


class Auto(MergingMethod):
    summary = "The default: edge- and shape-aware merging, at a scale that it reads from the scene."
    bytes_per_pixel = 50, 11

    def start(self, scene: Scene, options: Options) -> Start:
        progress.stage("watershed")
        scene = shadow_tolerant(scene)
        relief = magnitude(scene, structure_tensor(scene, SIGMA))
        basins = watershed(scene.backend, relief, scene.valid, side_distances(scene), WALL)
        del relief
        criterion, sides = Criterion(boundary_cost, needs_spreads=True), strip_contrast(scene)
        graph = absorb_small(RegionGraph.from_labels(scene, basins, criterion, sides), SMALLEST)
        return Start(scene, criterion, graph.labels(), sides, graph)

    def default_scale(self, start: Start, graph: Graph, options: Options) -> float:
        return self._climbed(start, graph).default_scale

    def tree(self, start: Start, graph: Graph, options: Options) -> Tree:
        return self._climbed(start, graph).tree

    def hierarchy(self, scene: Scene, options: Options) -> TreeCuts:
        start = self.start(scene, options)
        return self._climbed(start, start.graph())

    def _climbed(self, start: Start, graph: Graph) -> TreeCuts:
        tree, typical = new_tree(graph), TYPICAL_SCALE if start.scene.stretched else None
        rungs = climb(graph, tree, TYPICAL_SCALE / 4 if typical else 1e-4)
        return TreeCuts(self, start, tree, choose_scale(rungs, typical))

    def segment(self, scene: Scene, options: Options, stop: Stop) -> Outcome:
        if stop.n_segments is not None:
            return super().segment(scene, options, stop)
        return self.hierarchy(scene, options).cut(stop)


METHOD = Auto()
