"""Multiresolution segmentation (Baatz and Schaepe 2000), as Chen et al. 2012 state it."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.imaging.scene import Scene
from gpuseg.merging.baatz import baatz_schaepe
from gpuseg.merging.graph import Graph
from gpuseg.methods.base import MergingMethod, Start, WeightedOptions
from gpuseg.options import Stop, option


@dataclass(frozen=True)
class MultiresolutionOptions(WeightedOptions):
    shape: float = option(0.1, "Weight of shape against colour.", high=1)
    compactness: float = option(0.5, "Within shape, the weight of compactness against smoothness.", high=1)


def weighted(scene: Scene, band_weights: tuple[float, ...] | None) -> Scene:
    """A weight on a band's deviation is a factor on its values. The factors average 1."""
    if band_weights is None:
        return scene
    weights = np.array(band_weights)[list(scene.bands)]
    factors = (weights / (weights.mean() or 1)).astype(np.float32)
    return replace(scene, planes=scene.planes * scene.backend.to_device(factors.reshape(-1, 1, 1)))


class Multiresolution(MergingMethod):
    summary = "Colour and shape heterogeneity, as in eCognition. Pairs merge below scale squared (default 30)."
    options = MultiresolutionOptions
    bytes_per_pixel = 100, 16
    margin = 1
    steered = False
    power = 2

    def check(self, options: MultiresolutionOptions, stop: Stop, bands: int) -> None:
        options.check_weights(bands)

    def start(self, scene: Scene, options: MultiresolutionOptions) -> Start:
        criterion = baatz_schaepe(len(scene.planes), options.shape, options.compactness)
        return Start(weighted(scene, options.band_weights), criterion)

    def default_scale(self, start: Start, graph: Graph, options: MultiresolutionOptions) -> float:
        return 30.0


METHOD = Multiresolution()
