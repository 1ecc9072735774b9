"""Constrained spectral variance difference with an edge penalty (Chen, Qiu, Wu and Du 2015)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpuseg.backend.kernels import device, float32
from gpuseg.backend.maths import decay
from gpuseg.imaging.filters import strip_contrast
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.merging.criterion import MIN_MERGE_FRACTION, Criterion, NoParameters
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.regions import Regions, band_count, size, size_factor, squared_distance
from gpuseg.merging.rounds import merge
from gpuseg.methods.base import MergingMethod, Start, without_small
from gpuseg.options import Options, option


@dataclass(frozen=True)
class CsvdOptions(Options):
    initial_scale: float = option(25.0, "SVD threshold of the initial segments.")
    size_cap: int = option(300, "T: object sizes count up to this many pixels.", low=1)
    edge_penalty: float = option(0.05, "Epsilon: how much a weak boundary lowers the cost; 0 turns it off.")


class Parameters(NamedTuple):
    size_cap: float
    penalty: float  # epsilon * ES_max


@device
def svd(regions: Regions, a: int, b: int, length: float, weight: float, parameters: NoParameters) -> float:
    """Eq. 7: the growth in squared error, averaged over the bands."""
    factor = size_factor(size(regions, a), size(regions, b))
    return factor * squared_distance(regions, a, b) / float32(band_count(regions))


@device
def csvd(regions: Regions, a: int, b: int, length: float, weight: float, parameters: Parameters) -> float:
    """MC = sqrt(CSVD * EP), Eq. 10-15. The edge strength ES is weight / length."""
    factor = size_factor(min(size(regions, a), parameters.size_cap), min(size(regions, b), parameters.size_cap))
    difference = factor * squared_distance(regions, a, b) / float32(band_count(regions))
    if parameters.penalty == 0.0:
        return math.sqrt(difference)
    return math.sqrt(difference * decay(parameters.penalty * length / weight)) if weight > 0.0 else 0.0


def absorbed(scene: Scene, labels: Labels, min_size: int) -> Labels:
    """Minor-object removal by SVD, for methods that have no criterion of their own."""
    return without_small(Start(scene, Criterion(svd)), labels, min_size)


class Csvd(MergingMethod):
    summary = "Spectral difference with a cap on size, so that one scale (default 70) suits large and small objects."
    options = CsvdOptions
    bytes_per_pixel = 90, 9
    min_size = 20
    steered = False

    def start(self, scene: Scene, options: CsvdOptions) -> Start:
        initial = merge(
            PixelGraph(scene, Criterion(svd, slight=1 / 3)),
            options.initial_scale,
            min_merge_fraction=MIN_MERGE_FRACTION,
        ).labels()
        sides = strip_contrast(scene) if options.edge_penalty else None
        graph = RegionGraph.from_labels(scene, initial, Criterion(svd), sides)
        # ES_max is the range of the data. The strongest edge itself would be that of one glint.
        graph.use(
            Criterion(csvd, Parameters(float(options.size_cap), options.edge_penalty * scene.span), slight=1 / 12)
        )
        return Start(scene, graph.criterion, initial, sides, graph)

    def default_scale(self, start: Start, graph: Graph, options: CsvdOptions) -> float:
        return 70.0


METHOD = Csvd()
