"""Constrained spectral variance difference with an edge penalty (Chen, Qiu, Wu and Du 2015)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpuseg.backend.kernels import device, float32
from gpuseg.backend.maths import exp_negative
from gpuseg.imaging.filters import strip_contrast
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.merging.criterion import MIN_MERGE_FRACTION, Criterion, NoParameters
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.regions import Regions, band_count, size, size_factor, squared_distance
from gpuseg.merging.rounds import merge
from gpuseg.methods.merging import MergingMethod, Start, without_small
from gpuseg.options import Options, option

_DEFAULT_SCALE = 70.0  # docs/methods/csvd.md compares it with the paper's
# The fractions of each stage's threshold below which the order of merges hardly matters; see Criterion.
_SVD_SHORT_CHAINS = 1 / 3
_CSVD_SHORT_CHAINS = 1 / 12


@dataclass(frozen=True)
class CsvdOptions(Options):
    """The options of `csvd`."""

    initial_scale: float = option(25.0, "SVD threshold of the initial segments.")
    size_cap: int = option(300, "T: object sizes count up to this many pixels.", low=1)
    edge_penalty: float = option(0.05, "Epsilon: how much a weak boundary lowers the cost; 0 turns it off.")


class CsvdParameters(NamedTuple):
    """The parameters of the CSVD criterion."""

    size_cap: float
    penalty: float  # epsilon * ES_max


@device
def svd(regions: Regions, a: int, b: int, length: float, weight: float, parameters: NoParameters) -> float:
    """Return the spectral variance difference of Eq. 7: the growth in squared error, averaged over the bands."""
    factor = size_factor(size(regions, a), size(regions, b))
    return factor * squared_distance(regions, a, b) / float32(band_count(regions))


@device
def csvd(regions: Regions, a: int, b: int, length: float, weight: float, parameters: CsvdParameters) -> float:
    """Return the merge cost MC = sqrt(CSVD * EP) of Eq. 10-15.

    The edge strength ES is weight / length.
    """
    factor = size_factor(min(size(regions, a), parameters.size_cap), min(size(regions, b), parameters.size_cap))
    difference = factor * squared_distance(regions, a, b) / float32(band_count(regions))
    if parameters.penalty == 0.0:
        return math.sqrt(difference)
    return math.sqrt(difference * exp_negative(parameters.penalty * length / weight)) if weight > 0.0 else 0.0


def absorb_small_by_svd(scene: Scene, labels: Labels, min_size: int) -> Labels:
    """Merge objects under `min_size` pixels by SVD, for methods that have no criterion of their own."""
    return without_small(Start(scene, Criterion(svd)), labels, min_size)


class Csvd(MergingMethod[CsvdOptions]):
    """Initial segments by SVD, merged by CSVD with an edge penalty."""

    summary = "Spectral difference with a cap on size, so that one scale (default 70) suits large and small objects."
    options = CsvdOptions
    bytes_per_pixel = 90, 9
    min_size = 20
    uses_scene_statistics = False

    def start(self, scene: Scene, options: CsvdOptions) -> Start:
        """Merge pixels into the initial segments, and measure the edge strength between them."""
        pixels = PixelGraph(scene, Criterion(svd, short_chain_fraction=_SVD_SHORT_CHAINS))
        initial = merge(pixels, options.initial_scale, min_merge_fraction=MIN_MERGE_FRACTION).labels()
        edge_weights = strip_contrast(scene) if options.edge_penalty else None
        graph = RegionGraph.from_labels(scene, initial, Criterion(svd), edge_weights)
        # ES_max is the range of the data. The strongest edge itself would be that of one glint.
        parameters = CsvdParameters(float(options.size_cap), options.edge_penalty * scene.span)
        graph.use(Criterion(csvd, parameters, short_chain_fraction=_CSVD_SHORT_CHAINS))
        return Start(scene, graph.criterion, initial, edge_weights, graph)

    def default_scale(self, start: Start, graph: Graph, options: CsvdOptions) -> float:
        """Return a fixed scale."""
        return _DEFAULT_SCALE


METHOD = Csvd()
