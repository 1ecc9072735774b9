"""Multiresolution segmentation (Baatz and Schaepe 2000), as Chen et al. 2012 state it."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.imaging.scene import Scene
from gpuseg.merging.baatz import baatz_schaepe
from gpuseg.merging.graph import Graph
from gpuseg.methods.base import WeightedOptions
from gpuseg.methods.merging import MergingMethod, Start
from gpuseg.options import Stop, option

_DEFAULT_SCALE = 30.0  # a usual choice for 8-bit imagery, whose range the stretch gives every scene


@dataclass(frozen=True)
class MultiresolutionOptions(WeightedOptions):
    """The options of `multiresolution`."""

    shape: float = option(0.1, "Weight of shape against colour.", high=1)
    compactness: float = option(0.5, "Within shape, the weight of compactness against smoothness.", high=1)


def weighted(scene: Scene, band_weights: tuple[float, ...] | None) -> Scene:
    """Return the scene with each band scaled by its weight, which so weighs its deviation.

    The factors average 1.
    """
    if band_weights is None:
        return scene
    weights = np.array(band_weights)[list(scene.bands)]
    factors = (weights / (weights.mean() or 1)).astype(np.float32)
    return replace(scene, planes=scene.planes * scene.backend.to_device(factors.reshape(-1, 1, 1)))


class Multiresolution(MergingMethod[MultiresolutionOptions]):
    """Merging from pixels by the Baatz-Schaepe criterion."""

    summary = "Colour and shape heterogeneity, as in eCognition. Pairs merge below scale squared (default 30)."
    options = MultiresolutionOptions
    bytes_per_pixel = 100, 16
    margin = 1
    uses_scene_statistics = False
    power = 2

    def check(self, options: MultiresolutionOptions, stop: Stop, bands: int) -> None:
        """Check the band weights."""
        options.check_weights(bands)

    def start(self, scene: Scene, options: MultiresolutionOptions) -> Start:
        """Start from the weighted pixels."""
        criterion = baatz_schaepe(len(scene.planes), options.shape, options.compactness)
        return Start(weighted(scene, options.band_weights), criterion)

    def default_scale(self, start: Start, graph: Graph, options: MultiresolutionOptions) -> float:
        """Return a fixed scale."""
        return _DEFAULT_SCALE


METHOD = Multiresolution()
