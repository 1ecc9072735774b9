"""The leaves: small regions of `auto`'s merge tree, of which every candidate object is a union."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.classifier import slopes
from gpuseg.classifier.colours import CHROMA_GAIN, ColourModel
from gpuseg.classifier.slopes import Slopes
from gpuseg.classifier.training import DescribedObjects
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.merging.edges import WEIGHT_UNIT
from gpuseg.methods import auto
from gpuseg.objects import moments

# The scales of `auto` at which the tree is cut. The first gives the leaves.
SCALES = 400, 500, 650, 800, 1000, 1300, 1700, 2300, 3200, 4500, 7000, 11_000
COLOURS = 4  # of a leaf: its brightness, and its first three axes of chroma
# The terms of `slopes` that candidates pool, in the order of `LeafGraph.slopes`.
_SLOPE_COLUMNS = [
    slopes.BRIGHTNESS,
    slopes.BRIGHTNESS_SQUARED,
    slopes.LOG_SLOPE,
    slopes.SLOPE,
    slopes.COS_4,
    slopes.SIN_4,
    slopes.STEP_RIGHT,
    slopes.STEP_DOWN,
    slopes.STEP_OUT,
]


class LeafGraph(NamedTuple):
    """What candidates are made of: host arrays with a row for each leaf, and then with one for each shared border."""

    area: HostArray
    perimeter: HostArray
    centre: HostArray  # x and y
    scatter: HostArray  # as in `Moments`
    colour: HostArray  # (leaves, COLOURS)
    slopes: HostArray  # the sums of the _SLOPE_COLUMNS
    regions: HostArray  # (leaves, SCALES): a number that the leaves of one region share
    ends: HostArray  # (borders, 2)
    length: HostArray
    step: HostArray  # this and the next are as in `ObjectGraph`
    contrast: HostArray

    def copies(self, parts: list[HostArray]) -> "LeafGraph":
        """Return the graphs of several rising lists of leaves as one, in which they are not connected."""
        leaves = np.concatenate(parts)
        borders = []
        ends = []
        start = 0
        for part in parts:
            number = np.full(len(self.area), -1)
            number[part] = start + np.arange(len(part))
            borders.append(np.flatnonzero((number[self.ends[:, 0]] >= 0) & (number[self.ends[:, 1]] >= 0)))
            ends.append(number[self.ends[borders[-1]]])
            start += len(part)
        copy = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        keys = self.regions[leaves] + len(self.area) * copy[:, None]
        regions = np.column_stack([np.unique(column, return_inverse=True)[1] for column in keys.T])
        by_leaf = (array[leaves] for array in (self.area, self.perimeter, self.centre, self.scatter, self.colour))
        by_border = (array[np.concatenate(borders)] for array in (self.length, self.step, self.contrast))
        return LeafGraph._make([*by_leaf, self.slopes[leaves], regions, np.concatenate(ends), *by_border])


class Leaves(NamedTuple):
    """The leaves of a scene."""

    labels: HostArray
    described: DescribedObjects
    graph: LeafGraph


def _regions_at_scales(into: HostArray, heights: HostArray) -> HostArray:
    """Return for each leaf and scale the leaf that stands for its region, given the tree above the leaves."""
    regions = np.empty((len(into), len(SCALES)), np.int64)
    root = np.arange(len(into))
    for column, scale in zip(regions.T, SCALES):
        parent = np.where(heights < scale, into, np.arange(len(into)))
        while (parent[root] != root).any():
            root = parent[root]
        column[:] = root
    return regions


def _graph_of(described: DescribedObjects, measured_slopes: Slopes, regions: HostArray) -> LeafGraph:
    """Gather the leaves' graph."""
    measured, graph, colour_model, table = described
    planes, axes = colour_model.chroma_axes[:, : COLOURS - 1].shape
    colour = np.zeros((len(table), COLOURS))
    colour[:, 0] = table[:, 0]
    colour[:, 1 : 1 + axes] = table[:, 2 : 2 + planes] @ colour_model.chroma_axes[:, :axes]
    colour[:, 1:] *= CHROMA_GAIN / math.sqrt(planes)
    owner, neighbour, _ = graph.neighbours
    once = owner < neighbour
    return LeafGraph(
        area=measured.pixels,
        perimeter=measured.outline.sum(axis=1),
        centre=measured.centre,
        scatter=measured.scatter,
        colour=colour,
        slopes=measured_slopes.sums[:, _SLOPE_COLUMNS] / WEIGHT_UNIT,
        regions=regions,
        ends=np.column_stack([owner[once], neighbour[once]]),
        length=graph.length[once].astype(np.float64),
        step=graph.step[once].astype(np.float64),
        contrast=graph.contrast[once].astype(np.float64),
    )


def of_scene(scene: Scene, observed: DeviceArray, stretch: Stretch, colour_model: ColourModel | None) -> Leaves:
    """Grow a scene's tree, and describe its leaves. The scene must have a valid pixel.

    `observed` has its values with NaN in any gaps. The stretch and any colour model are those of the training scene.
    """
    backend = scene.backend
    start = auto.METHOD.start(scene, auto.AutoOptions())
    labels, into, heights = auto.tree_below(start.graph(), SCALES[-1]).above(SCALES[0])
    del start
    image = to_numpy(labels.image)
    measured = moments.measure(backend, labels.image, find_runs(backend, *labels), observed)
    own_slopes = slopes.of_scene(backend, image, labels.total, observed, stretch)
    described = DescribedObjects.of(backend, measured, own_slopes, stretch, colour_model)
    return Leaves(image, described, _graph_of(described, own_slopes, _regions_at_scales(into, heights)))
