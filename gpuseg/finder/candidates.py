"""Candidate objects, and their traits.

A candidate is a region of the merge tree at any of its cuts, or a patch of leaves that are all like the examples. The
patches find objects of unlike parts, such as a roof with a sunny and a shaded side, which the tree joins too late.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.classifier.slopes import FAINT, brightness_variance, coherence
from gpuseg.finder.leaves import COLOURS, SCALES, LeafGraph
from gpuseg.imaging.labels import host_components

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SMALLEST = 9  # pixels
_SIZE_RANGE = 1 / 8, 12  # of a candidate, over the smallest and the largest example
_LEAST_LIKENESS = 0.1  # of a candidate, on average
_LIKENESS_RANGE = -0.2, 1.2
# A patch has leaves above one of these likenesses. It stops at borders of these shares of the examples' outlines'
# contrast, or at those of the tree's regions at these scales.
_PATCH_LIKENESSES = 0.3, 0.45, 0.6
_PATCH_CONTRASTS = 0.5, 1.0, np.inf
_PATCH_SCALES = 2300, 7000

# The columns of `Candidates.traits`. "Outline" leaves out what borders on no leaf.
TRAITS = (
    "size",
    "shape index",
    "fill",  # of the rectangle with the same second moments
    "elongation",
    "roughness",  # the perimeter over that rectangle's
    "outline step",
    "outline contrast",
    "inner contrast",  # less the outline's
    "inner borders",  # their share of all borders
    "slope",
    "sharpness",  # of the outline, against the slope
    "deviation",  # of brightness
    "straightness",
    "colour distance",  # from what lies around it
    "likeness",
    "outer likeness",
    "likeness step",
    "likeness deviation",
    "like outline",  # the share beyond which lies more of the class
    "weak outline",
    "life",  # the number of the tree's cuts that hold it
    "leaves",
    "birth",  # the first of those cuts
    "patch life",
    "cut outline",  # the share on nodata or on the edge of the image
    "step right",
    "step down",
    "step out",
    *(f"colour {k}" for k in range(COLOURS)),
)


class Candidates(NamedTuple):
    """Distinct unions of leaves, each of them connected."""

    members: csr_array  # (candidates, leaves), with 1 for a member
    area: HostArray
    traits: HostArray  # (candidates, TRAITS)

    def only(self, keep: HostArray) -> Candidates:
        """Return the flagged or listed ones."""
        return Candidates(self.members[keep], self.area[keep], self.traits[keep])


def outline_contrast(graph: LeafGraph, is_inside: HostArray) -> float:
    """Return the mean contrast on the outline of the flagged leaves, or 0 if they have none."""
    lengths = graph.length * (is_inside[graph.ends[:, 0]] != is_inside[graph.ends[:, 1]])
    return float((lengths * graph.contrast).sum() / max(lengths.sum(), 1))


def _partitions(graph: LeafGraph, likeness: HostArray, contrast: float) -> Iterator[HostArray]:
    """Yield each leaf's region in each cut of the tree, and then in each set of patches."""
    yield from np.ascontiguousarray(graph.regions.T)
    first, second = graph.ends.T
    for least in _PATCH_LIKENESSES:
        like = np.flatnonzero(np.minimum(likeness[first], likeness[second]) > least)
        a, b = graph.ends[like].T
        are_open = [graph.contrast[like] < share * contrast for share in _PATCH_CONTRASTS]
        are_open += [np.equal(*graph.regions[:, SCALES.index(scale)][[a, b]]) for scale in _PATCH_SCALES]
        for is_open in are_open:
            yield host_components(len(likeness), a[is_open], b[is_open])


class _Unions(NamedTuple):
    """The distinct regions of the partitions."""

    members: csr_array
    inner_borders: csr_array  # (unions, borders)
    holders: HostArray  # (unions, partitions): whether that partition has it


def _unions(graph: LeafGraph, likeness: HostArray, contrast: float, sizes: HostArray, is_wanted: HostArray) -> _Unions:
    """Return the regions that are of a fitting size, and somewhat like the examples or else hold a wanted leaf."""
    from scipy.sparse import csr_array

    count = len(likeness)
    first, second = np.ascontiguousarray(graph.ends.T)
    hashes = np.random.default_rng(0).integers(1, 1 << 62, count, np.uint64)
    surplus = graph.area * (likeness - _LEAST_LIKENESS) + graph.area.sum() * is_wanted
    least = max(_SIZE_RANGE[0] * sizes.min(), SMALLEST)
    partitions = list(_partitions(graph, likeness, contrast))
    kept = []
    keys = []
    for region in partitions:
        area = np.bincount(region, graph.area)
        fits = (least <= area) & (area <= _SIZE_RANGE[1] * sizes.max())
        kept.append(np.flatnonzero(fits & (np.bincount(region, surplus) > 0)))
        sums = np.zeros(count, np.uint64)
        np.add.at(sums, region, hashes)
        keys.append(sums[kept[-1]])

    # A union is numbered by its first appearance, and only then are its members listed.
    _, firsts, same = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    numbers = np.full(len(same), -1)
    numbers[np.sort(firsts)] = np.arange(len(firsts))
    holders = np.zeros((len(firsts), len(partitions)), bool)
    holders[numbers[firsts[same]], np.repeat(np.arange(len(kept)), [len(own) for own in kept])] = True
    members = []
    borders = []
    for region, own, own_numbers in zip(partitions, kept, np.split(numbers, np.cumsum([len(own) for own in kept]))):
        number_of_region = np.full(count, -1, np.int32)
        number_of_region[own] = own_numbers
        union = number_of_region[region]
        leaves = np.flatnonzero(union >= 0)
        inner = np.flatnonzero((union[first] >= 0) & (union[first] == union[second]))
        members.append((union[leaves], leaves))
        borders.append((union[first[inner]], inner))

    def matrix(parts: list[tuple[HostArray, HostArray]], columns: int) -> csr_array:
        rows, places = map(np.concatenate, zip(*parts))
        return csr_array((np.ones(len(rows)), (rows, places)), (len(firsts), columns))

    return _Unions(matrix(members, count), matrix(borders, len(first)), holders)


def _shape_traits(graph: LeafGraph, members: csr_array, area: HostArray, perimeter: HostArray) -> dict[str, HostArray]:
    """Return the traits of size and shape."""
    x, y = graph.centre.T
    raw_moments = graph.scatter + graph.area[:, None] * np.column_stack([x * x, y * y, x * y])
    mean_x, mean_y = (members @ (graph.area[:, None] * graph.centre)).T / area
    xx, yy, xy = (members @ raw_moments).T / area
    xx = xx - mean_x**2 + 1 / 12
    yy = yy - mean_y**2 + 1 / 12
    xy = xy - mean_x * mean_y
    root_determinant = np.sqrt((xx * yy - xy * xy).clip(1e-4))
    return {
        "size": np.log(area),
        "shape index": np.log(perimeter / (4 * np.sqrt(area))),
        "fill": np.log(area / (12 * root_determinant)),
        "elongation": np.log(((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)) / root_determinant),
        "roughness": np.log(perimeter / np.sqrt(48 * (xx + yy + 2 * root_determinant))),
    }


def _border_sums(
    graph: LeafGraph, unions: _Unions, likeness: HostArray, contrast: float
) -> tuple[HostArray, HostArray]:
    """Return each union's sums along its outline, and along its inner borders from both sides, as (terms, unions).

    The terms are the length, the step, the log contrast, whether that is weak, and of the leaf beyond: its likeness,
    whether that is high, and its colour.
    """
    is_weak = graph.contrast < contrast / 2
    own_terms = np.column_stack([np.ones(len(is_weak)), graph.step, np.log(graph.contrast + FAINT), is_weak])
    leaf_terms = np.column_stack([likeness, likeness > 0.5, graph.colour])
    first, second = graph.ends.T
    from_first, from_second = (graph.length[:, None] * np.hstack([own_terms, leaf_terms[k]]) for k in (second, first))
    count = len(likeness)
    by_leaf = [
        np.bincount(first, a, count) + np.bincount(second, b, count) for a, b in zip(from_first.T, from_second.T)
    ]
    inner = unions.inner_borders @ (from_first + from_second)
    return (unions.members @ np.column_stack(by_leaf) - inner).T, inner.T


def of_graph(
    graph: LeafGraph, likeness: HostArray, contrast: float, sizes: HostArray, is_wanted: HostArray
) -> Candidates:
    """Return the candidates, given the contrast of the examples' outlines and their sizes.

    Those that hold a wanted leaf are kept however unlike they are.
    """
    likeness = likeness.clip(*_LIKENESS_RANGE)
    unions = _unions(graph, likeness, contrast, sizes, is_wanted)
    members = unions.members
    area = members @ graph.area
    outer, inner = _border_sums(graph, unions, likeness, contrast)
    perimeter = members @ graph.perimeter - inner[0]
    _, step, log_contrast, weak, outer_likeness, like, *outer_colour = outer / outer[0].clip(1)
    by_area = graph.area[:, None] * np.column_stack([likeness, likeness**2, graph.colour])
    mean_likeness, squared_likeness, *colour = (members @ by_area).T / area
    brightness, squares, log_slope, slope, cos_4, sin_4, *steps = (members @ graph.slopes).T
    in_tree, in_patches = np.split(unions.holders, [len(SCALES)], axis=1)
    log_step = np.log(step.clip(0) + FAINT)

    traits = _shape_traits(graph, members, area, perimeter) | {
        "outline step": log_step,
        "outline contrast": log_contrast,
        "inner contrast": (inner[2] - inner[0] * log_contrast) / (inner[0] + 2),
        "inner borders": inner[0] / (inner[0] + perimeter),
        "slope": log_slope / area,
        "sharpness": log_step - log_slope / area,
        "deviation": np.log(np.sqrt(brightness_variance(brightness, squares, area)) + FAINT),
        "straightness": coherence(cos_4, sin_4, slope, area),
        "colour distance": np.log(np.linalg.norm(np.subtract(colour, outer_colour), axis=0) + FAINT),
        "likeness": mean_likeness,
        "outer likeness": outer_likeness,
        "likeness step": mean_likeness - outer_likeness,
        "likeness deviation": np.sqrt((squared_likeness - mean_likeness**2).clip(0)),
        "like outline": like,
        "weak outline": weak,
        "life": in_tree.sum(axis=1),
        "leaves": np.log(np.diff(members.indptr)),
        "birth": np.where(in_tree.any(axis=1), in_tree.argmax(axis=1), len(SCALES) / 2),
        "patch life": in_patches.sum(axis=1),
        "cut outline": 1 - outer[0] / perimeter,
    }
    traits |= zip(("step right", "step down", "step out"), steps / perimeter)
    traits |= zip(TRAITS[-COLOURS:], colour)
    return Candidates(members, area, np.column_stack([traits[name] for name in TRAITS]))


def without_overlap(members: csr_array, scores: HostArray) -> HostArray:
    """Take the rows from the best down, less those that share a column with one that is taken, and return them.

    It works in rounds. A row is taken once it is the best that is left in all its columns.
    """
    rank = np.argsort(np.argsort(-scores, kind="stable"))
    rows, columns = members.nonzero()
    is_taken = np.diff(members.indptr) == 0
    while len(rows):
        best = np.full(members.shape[1], len(scores))
        np.minimum.at(best, columns, rank[rows])
        wins = np.bincount(rows, best[columns] != rank[rows])[rows] == 0
        is_taken[rows[wins]] = True
        is_used = np.zeros(members.shape[1], bool)
        is_used[columns[wins]] = True
        is_left = np.bincount(rows, is_used[columns])[rows] == 0
        rows = rows[is_left]
        columns = columns[is_left]
    return np.flatnonzero(is_taken)
