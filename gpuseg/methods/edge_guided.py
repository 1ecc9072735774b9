"""Multiresolution merging under a rising scale, stopped by edges (Chen, Li, Pan, Zhu and Mao 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging import filters
from gpuseg.imaging.canny import edge_strength
from gpuseg.imaging.half_partitions import significance
from gpuseg.imaging.principal import principal_components
from gpuseg.imaging.scene import Scene
from gpuseg.merging.baatz import baatz_schaepe
from gpuseg.merging.graph import Graph, PixelGraph
from gpuseg.merging.rounds import absorb_small, merge, merge_pixels, new_tree
from gpuseg.merging.schedule import rising, run_schedule
from gpuseg.merging.tree import MergeTree
from gpuseg.merging.veto import VetoGraph, edge_points
from gpuseg.methods.base import Outcome, Problem
from gpuseg.methods.merging import MergingMethod, Start
from gpuseg.options import Options, Stop, option

_LAST_SCALE = 1000.0  # high enough that edges, not the scale, stop the merging
# The veto keeps a textured object in pieces at any scale. So scale="auto" also tries these values of epsilon: one that
# lets an object hold some hundreds of edge points, and one that never vetoes.
_LOOSER_EPSILONS = 320.0, 1e9
_LEAST_RISE = 0.25  # of the scale, so that the high scales, at which little merges, take few steps


@dataclass(frozen=True)
class EdgeGuidedOptions(Options):
    """The options of `edge-guided`."""

    pca: int | None = option(None, "Keep only this many principal components.", int, low=1)
    denoise: bool = option(False, "Apply a 3 x 3 Wiener filter first.")
    sigma: float = option(1.0, "Gaussian smoothing of the edge detector, in pixels.", high=16)
    high_quantile: float = option(0.7, "The high edge threshold, as a quantile of the candidate points.", high=1)
    low_ratio: float = option(0.3, "The low edge threshold, as a share of the high one.", high=1)
    epsilon: float = option(5.0, "The most edge (the sum of e * p) that an object may hold inside.")
    scale_step: float = option(5.0, "The first scale, and the least step between scales.", low=0.1)
    shape: float = option(0.1, "Weight of shape against colour.", high=1)
    compactness: float = option(0.5, "Within shape, the weight of compactness against smoothness.", high=1)


def prepared(scene: Scene, options: EdgeGuidedOptions) -> Scene:
    """Return the scene after any principal components and denoising."""
    scene = principal_components(scene, options.pca) if options.pca else scene
    return replace(scene, planes=filters.wiener(scene, scene.planes, 3)) if options.denoise else scene


def edge_weights(scene: Scene, options: EdgeGuidedOptions) -> DeviceArray:
    """Return each pixel's edge strength e times its significance p."""
    progress.stage("edges")
    strength = edge_strength(scene, options.sigma, options.high_quantile, options.low_ratio)
    strength *= significance(scene, strength)
    return strength


def rising_scales(step: float, last: float) -> list[float]:
    """Return the scales from `step` to `last`, in multiples of `step`."""
    scales = [min(step, last)]
    while scales[-1] < last:
        scales.append(min(scales[-1] + step * max(1, int(_LEAST_RISE * scales[-1] / step)), last))
    return scales


class EdgeGuided(MergingMethod[EdgeGuidedOptions]):
    """Baatz-Schaepe merging through a threshold schedule, with the edge veto."""

    summary = "Multiresolution merging that stops at edges, so each object finds its own scale. --scale caps the rise."
    options = EdgeGuidedOptions
    bytes_per_pixel = 120, 20
    largest_scale = _LAST_SCALE
    power = 2

    def start(self, scene: Scene, options: EdgeGuidedOptions) -> Start:
        """Start from the pixels of the prepared scene."""
        scene = prepared(scene, options)
        return Start(scene, baatz_schaepe(len(scene.planes), options.shape, options.compactness))

    def default_scale(self, start: Start, graph: Graph, options: EdgeGuidedOptions) -> float:
        """Return the last scale of the schedule."""
        return _LAST_SCALE

    def alternatives(self) -> list[dict[str, float]]:
        """Return the looser vetoes."""
        return [{"epsilon": epsilon} for epsilon in _LOOSER_EPSILONS]

    def thresholds(self, options: EdgeGuidedOptions, last: float) -> list[float]:
        """Return the squares of the rising scales."""
        return [scale * scale for scale in rising_scales(options.scale_step, last**0.5)] if last > 0 else [last]

    def veto_limit(self, options: EdgeGuidedOptions) -> float:
        """Return the paper's epsilon."""
        return options.epsilon

    def veto_weights(self, start: Start, options: EdgeGuidedOptions) -> DeviceArray:
        """Detect the edges, and return their weights."""
        return edge_weights(start.scene, options)

    def columns_at(self, thresholds: list[float], formed: HostArray) -> dict[str, HostArray]:
        """Return the scale at which each object formed."""
        return {"scale": np.sqrt(thresholds).round(6)[formed]}

    def _merged(
        self, start: Start, options: EdgeGuidedOptions, thresholds: list[float], tree: MergeTree | None
    ) -> VetoGraph:
        """Merge through the thresholds with the veto, and return the graph."""
        weights = self.veto_weights(start, options)
        graph = start.graph()
        if isinstance(graph, PixelGraph):
            graph = merge_pixels(graph, thresholds[0], tree)  # pairs have no inside
        if tree is None:
            start.scene.release()
        veto_graph = VetoGraph(graph, edge_points(graph, weights), options.epsilon)
        del graph, weights
        if start.labels is not None:
            veto_graph.reset_veto()
        run_schedule(
            veto_graph, rising(veto_graph.criterion, thresholds, veto_graph.criterion.min_merge_fraction), tree
        )
        return veto_graph

    def tree(self, start: Start, graph: Graph, options: EdgeGuidedOptions) -> MergeTree:
        """Merge all the way, and return the tree.

        Above the last scale the veto is lifted, so any count can be reached.
        """
        tree = new_tree(graph)
        veto_graph = self._merged(start, options, self.thresholds(options, _LAST_SCALE**2), tree)
        tree.raise_front(_LAST_SCALE**2)
        veto_graph.set_veto(False)
        merge(veto_graph, INFINITY, tree=tree)
        return tree

    def segment_batch(self, problems: Sequence[Problem[EdgeGuidedOptions]]) -> list[Outcome]:
        """Segment each scene by itself, since a graph with the veto cannot be a batch."""
        return [self.segment(*problem) for problem in problems]

    def segment(self, scene: Scene, options: EdgeGuidedOptions, stop: Stop) -> Outcome:
        """Segment a scene, and note the scale at which each object formed."""
        if stop.n_segments is not None:
            return self.segment_to_count(scene, options, stop.n_segments, stop.min_size or 1)
        scale = _LAST_SCALE if stop.numeric_scale is None else stop.numeric_scale
        thresholds = self.thresholds(options, self.threshold(scale))
        graph = self._merged(self.start(scene, options), options, thresholds, None)
        absorb_small(graph, stop.min_size or 1)
        columns = self.columns_at(thresholds, scene.backend.to_host(graph.totals.formed))
        return Outcome(graph.labels(), {"scale": scale}, columns)


METHOD = EdgeGuided()
