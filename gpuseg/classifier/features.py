"""The table of features: each object's colour, texture, shape and outline, and those of its surroundings and parents.

The trees of a model of format 2 refer to these columns, so any change here needs a new format.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.classifier import slopes
from gpuseg.classifier.colours import CHROMA_GAIN, Colours, count_axes
from gpuseg.classifier.diffusion import Mixing, Neighbours, diffused
from gpuseg.classifier.parents import parents_after
from gpuseg.classifier.slopes import FAINT, Slopes, brightness_variance, coherence
from gpuseg.imaging.labels import Labels
from gpuseg.io.grid import Grid
from gpuseg.merging.edges import WEIGHT_UNIT
from gpuseg.objects import columns, moments
from gpuseg.objects.moments import Moments

_RIM_SHARE = 0.02  # the weight of the rim in a mean over an object's inside, which a thin object lacks
_CHROMA_IN_CONTRAST = 1.5  # the weight of chroma beside a step, which takes in only about half of a blurred border
# The reach in pixels of the near and the far surroundings, and the rounds of diffusion that each needs.
_NEAR = 4, 2
_FAR = 12, 6
# An object's patch is the ground that it reaches over weak borders, in some rounds. A step of this size lets a third
# through, and an object keeps a little of its own value whatever its borders are.
_PATCH_ROUNDS = 12
_PATCH_STEP = 0.1
_PATCH_OWN_SHARE = 0.05
_PARENT_ROUNDS = 3, 6  # of pairwise merging, after which a parent has about two and about four objects


def group_widths(planes: int) -> dict[str, int]:
    """Return the groups of features in the table's order, and the number of columns of each."""
    appearance = 2 + count_axes(planes)[1]
    return {
        "brightness": 2,
        "chroma": planes,
        "texture": 4,
        "straightness": 4,
        "size": 1,
        "shape": 3,
        "outline": 3,
        "shadow": 2,
        "contrast": appearance,
        "near": appearance,
        "far": appearance,
        "patch": appearance,
        "patch structure": 5,
        "parent": 6,
        "grandparent": 6,
        "grandparent colour": appearance,
    }


class ObjectGraph(NamedTuple):
    """The objects' areas and neighbours, and for each entry of those its shared border."""

    area: HostArray
    neighbours: Neighbours
    length: HostArray  # in pixel edges
    step: HostArray  # the mean absolute step in log brightness
    contrast: HostArray  # that, plus a term for the difference in chroma

    @classmethod
    def of(cls, area: HostArray, measured: Slopes, colours: Colours) -> "ObjectGraph":
        """Return the graph of measured objects."""
        first, second, length, weight, _ = map(to_numpy, measured.borders)
        neighbours = Neighbours.of(first, second)
        step = weight / (WEIGHT_UNIT * length)
        squares = sum((axis[first] - axis[second]) ** 2 for axis in colours.main_chroma.T)
        contrast = step + _CHROMA_IN_CONTRAST * np.sqrt(squares)
        return cls(area, neighbours, *(part.astype(np.float32)[neighbours.border] for part in (length, step, contrast)))

    def sums(self, values: HostArray) -> HostArray:
        """Return for each object the sum of a value of its entries."""
        return self.neighbours.sums(values, len(self.area))

    def shared_length(self) -> HostArray:
        """Return the length of each object's shared borders, or 1 if it has none."""
        return self.sums(self.length).clip(1)


def _shape(measured: Moments) -> list[HostArray]:
    """Return the logarithms of the shape index and the elongation, and the area over that of the equivalent box."""
    shape = columns.shape_columns(measured, Grid(1, 1))
    xx, yy, xy = measured.scatter.T / measured.pixels
    box = 12 * np.sqrt((xx + 1 / 12) * (yy + 1 / 12) - xy * xy)  # the rectangle with the same second moments
    return [np.log(shape["shape_index"]), np.log(shape["elongation"]), measured.pixels / box]


def _straightness(sums: HostArray, area: HostArray) -> list[HostArray]:
    """Return the slopes' coherence as parallel lines and as right angles, and the latter inside and on the rim."""
    whole = sums[slopes.COS_4], sums[slopes.SIN_4], sums[slopes.SLOPE], area
    rim = sums[slopes.RIM_COS_4], sums[slopes.RIM_SIN_4], sums[slopes.RIM_SLOPE], sums[slopes.RIM_PIXELS]
    return [
        coherence(sums[slopes.COS_2], sums[slopes.SIN_2], sums[slopes.SLOPE], area),
        coherence(*whole),
        coherence(*(all_pixels - on_rim for all_pixels, on_rim in zip(whole, rim))),
        coherence(*rim),
    ]


def _mean_inside(sums: HostArray, area: HostArray, column: int, rim_column: int) -> HostArray:
    """Return the mean of a term of `slopes` over each object's inside."""
    left_out = 1 - _RIM_SHARE
    mean: HostArray = (sums[column] - left_out * sums[rim_column]) / (area - left_out * sums[slopes.RIM_PIXELS])
    return mean


def _texture(sums: HostArray, area: HostArray, relative_variance: HostArray) -> list[HostArray]:
    """Return the mean log slope inside, the mean log curvature, and the log deviations of brightness and of chroma."""
    variance = brightness_variance(sums[slopes.BRIGHTNESS], sums[slopes.BRIGHTNESS_SQUARED], area)
    return [
        _mean_inside(sums, area, slopes.LOG_SLOPE, slopes.RIM_LOG_SLOPE),
        sums[slopes.LOG_CURVATURE] / area,
        np.log(np.sqrt(variance) + FAINT),
        np.log(np.sqrt((relative_variance - variance).clip(0)) + FAINT),
    ]


def _surroundings(
    backend: Backend, graph: ObjectGraph, centres: HostArray, appearance: HostArray, reach: int, rounds: int
) -> HostArray:
    """Return the mean appearance of the ground within about `reach` pixels, as the heat equation spreads it."""
    owner, neighbour, _ = graph.neighbours
    distance = np.hypot(*(axis[owner] - axis[neighbour] for axis in centres.T)).clip(1)
    mixing = Mixing.of(graph.neighbours, reach**2 * graph.length / distance, graph.area)
    return diffused(backend, mixing, appearance, rounds, is_anchored=True)


def _parent_structure(parents: Labels, measured: Moments, sums: HostArray, graph: ObjectGraph) -> HostArray:
    """Return the size, the shape, the outline's strength and the straightness of each object's parent."""
    parent = to_numpy(parents.image) - 1

    def pooled(values: HostArray) -> HostArray:
        return np.bincount(parent, values, parents.total)

    shapes = moments.pooled(Moments(*measured[:4], *(part[:, :0] for part in measured[4:])), parent, parents.total)
    is_outer = parent[graph.neighbours.owner] != parent[graph.neighbours.neighbour]
    shapes.outline[:, 0] -= pooled(graph.sums(graph.length * ~is_outer))  # only the sum of the two columns counts
    outer_length = graph.length * is_outer
    step = pooled(graph.sums(outer_length * graph.step)) / pooled(graph.sums(outer_length)).clip(1)
    cosines, sines, slope = (pooled(sums[column]) for column in (slopes.COS_4, slopes.SIN_4, slopes.SLOPE))
    straightness = coherence(cosines, sines, slope, shapes.pixels)
    structure = np.log(shapes.pixels), *_shape(shapes), np.log(step + FAINT), straightness
    by_object: HostArray = np.column_stack(structure).astype(np.float32)[parent]
    return by_object


def _parent_means(parents: Labels, values: HostArray, area: HostArray) -> HostArray:
    """Return the means, by area, of (objects, columns) values over each object's parent."""
    parent = to_numpy(parents.image) - 1
    totals = np.column_stack([np.bincount(parent, column * area) for column in values.T])
    means: HostArray = (totals / np.bincount(parent, area)[:, None])[parent]
    return means


def feature_table(
    backend: Backend,
    measured: Moments,
    measured_slopes: Slopes,
    graph: ObjectGraph,
    colours: Colours,
) -> HostArray:
    """Return the (objects, features) float32 table, whose columns are those of `group_widths`."""
    area = measured.pixels
    sums = measured_slopes.sums.T / WEIGHT_UNIT
    shared_length = graph.shared_length()
    brightness, chroma, main_chroma, relative_variance = colours
    widths = group_widths(chroma.shape[1])
    table = np.empty((len(area), sum(widths.values())), np.float32)
    group = dict(zip(widths, np.split(table, np.cumsum(list(widths.values())), axis=1)))

    # The object itself.
    texture = _texture(sums, area, relative_variance)
    straightness = _straightness(sums, area)
    rim_slope = sums[slopes.RIM_LOG_SLOPE] / sums[slopes.RIM_PIXELS]
    mean_step = graph.sums(graph.length * graph.step) / shared_length
    group["brightness"].T[:] = brightness, _mean_inside(sums, area, slopes.BRIGHTNESS, slopes.RIM_BRIGHTNESS)
    group["chroma"][:] = chroma
    group["texture"].T[:] = texture
    group["straightness"].T[:] = straightness
    group["size"].T[:] = np.log(area)
    group["shape"].T[:] = _shape(measured)
    group["outline"].T[:] = rim_slope, np.log(mean_step + FAINT), sums[slopes.STEP_OUT] / shared_length
    # What stands up has its shadow on one side.
    group["shadow"].T[:] = sums[[slopes.STEP_DOWN, slopes.STEP_RIGHT]] / measured.outline.T

    # Its surroundings.
    appearance = np.column_stack([brightness, main_chroma, texture[0]])
    by_length = Mixing.of(graph.neighbours, graph.length, np.full(len(area), 1e-3))
    group["contrast"][:] = appearance - diffused(backend, by_length, appearance, 1, is_anchored=True)
    group["near"][:] = _surroundings(backend, graph, measured.centre, appearance, *_NEAR)
    group["far"][:] = _surroundings(backend, graph, measured.centre, appearance, *_FAR)
    weak_borders = graph.length * np.exp(-graph.step.astype(np.float64) / _PATCH_STEP)
    in_patch = Mixing.of(graph.neighbours, weak_borders, _PATCH_OWN_SHARE * shared_length)
    structure = np.column_stack([np.log(area), *straightness[:2], rim_slope, texture[2]])
    group["patch"][:] = diffused(backend, in_patch, appearance, _PATCH_ROUNDS, is_anchored=False)
    group["patch structure"][:] = diffused(backend, in_patch, structure, _PATCH_ROUNDS, is_anchored=False)

    # Its parents.
    colour = np.column_stack([brightness, main_chroma * CHROMA_GAIN])
    parents, grandparents = parents_after(backend, _PARENT_ROUNDS, area, colour, measured_slopes.borders)
    group["parent"][:] = _parent_structure(parents, measured, sums, graph)
    group["grandparent"][:] = _parent_structure(grandparents, measured, sums, graph)
    group["grandparent colour"][:] = _parent_means(grandparents, appearance, area)
    return table
