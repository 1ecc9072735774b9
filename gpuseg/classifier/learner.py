"""Extra trees and a kernel machine, whose scores are averaged and then shared between like neighbours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.classifier import features, kernel_machine
from gpuseg.classifier.diffusion import Mixing, diffused
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.features import ObjectGraph
from gpuseg.classifier.kernel_machine import KernelMachine, Scaling
from gpuseg.objects import forest
from gpuseg.objects.forest import Trees

_AGREEMENT_ROUNDS = 4  # after which the scores hardly change
_LEAST_CONTRAST = 1e-3  # stands for the mean of a flat scene
_ROWS_AT_ONCE = 1 << 16


class Constants(NamedTuple):
    """What was chosen on the test scenes, by `python -m benchmarks.refit_classifier`."""

    importance: Mapping[str, float]  # of each group of features to the kernel machine
    mean_square: float  # of the length of an object's scaled features; less gives smoother scores
    ridge: float
    forest_share: float  # of the scores
    agreement: float  # the weight of all an object's neighbours against its own, where they are alike
    contrast_decay: float  # a neighbour's weight falls by exp(-this) across a border of the scene's mean contrast
    size_power: float  # and grows with this power of its area over the object's


CONSTANTS = Constants(
    importance={
        "brightness": 1.2,
        "chroma": 1.5,
        "texture": 1.58,
        "straightness": 1.22,
        "size": 0.95,
        "shape": 0.92,
        "outline": 1.04,
        "shadow": 1.24,
        "contrast": 1.41,
        "near": 1.99,
        "far": 1.32,
        "patch": 0.83,
        "patch structure": 0.93,
        "parent": 1.05,
        "grandparent": 0.5,
        "grandparent colour": 0.76,
    },
    mean_square=0.095,
    ridge=0.093,
    forest_share=0.127,
    agreement=2.667,
    contrast_decay=3.125,
    size_power=0.235,
)


class Blend(NamedTuple):
    """How scores are combined, as in `Constants`, but with the decay for a contrast of 1."""

    forest_share: float
    agreement: float
    contrast_decay: float
    size_power: float

    @classmethod
    def of(cls, graph: ObjectGraph, constants: Constants) -> "Blend":
        """Return the blend for a training scene."""
        mean_contrast = graph.sums(graph.length * graph.contrast).sum() / graph.shared_length().sum()
        decay = constants.contrast_decay / max(float(mean_contrast), _LEAST_CONTRAST)
        return cls(constants.forest_share, constants.agreement, decay, constants.size_power)

    def mixing(self, graph: ObjectGraph) -> Mixing:
        """Return the shares that each object takes of its neighbours' scores."""
        owner, neighbour, _ = graph.neighbours
        weights = self.agreement * graph.length / graph.shared_length()[owner]
        weights *= np.exp(-self.contrast_decay * graph.contrast.astype(np.float64))
        weights *= (graph.area[neighbour] / graph.area[owner]) ** self.size_power
        return Mixing.of(graph.neighbours, weights, np.ones(len(graph.area)))


class Learners(NamedTuple):
    """The two fitted learners, and how the second sees the features."""

    trees: Trees
    scaling: Scaling
    machine: KernelMachine


def scaling_for(table: HostArray, planes: int, constants: Constants) -> Scaling:
    """Return the scaling of a training scene's features. A group counts by the square root of its columns."""
    widths = features.group_widths(planes)
    importance = [constants.importance[name] / width**0.5 for name, width in widths.items()]
    return Scaling.of(table, np.repeat(importance, list(widths.values())), constants.mean_square)


def fit_trees(table: HostArray, examples: Examples, trees: int, seed: int) -> Trees:
    """Fit extra trees."""
    from sklearn.ensemble import ExtraTreesClassifier

    objects, kinds, weights = examples.thinned(forest.MAX_EXAMPLES)
    return forest.flattened(ExtraTreesClassifier(trees, random_state=seed).fit(table[objects], kinds, weights))


def own_scores(backend: Backend, learners: Learners, blend: Blend, table: HostArray, objects: HostArray) -> HostArray:
    """Return (objects, classes) scores before the neighbours have a say. Those of all but these objects are 0."""
    classes = len(learners.machine.intercepts)
    scores = np.zeros((len(table), classes), np.float32)
    for start in range(0, len(objects), _ROWS_AT_ONCE):
        own = objects[start : start + _ROWS_AT_ONCE]
        votes = forest.votes(backend, learners.trees, table[own], classes) / len(learners.trees.roots)
        regressed = kernel_machine.scores(backend, learners.machine, learners.scaling, table[own])
        scores[own] = blend.forest_share * votes + (1 - blend.forest_share) * regressed
    return scores


def within_reach(graph: ObjectGraph, objects: HostArray) -> HostArray:
    """Return the objects whose own scores the `agreed` scores of these depend on."""
    is_reached = np.zeros(len(graph.area), bool)
    is_reached[objects] = True
    for _ in range(_AGREEMENT_ROUNDS):
        is_reached[graph.neighbours.neighbour[is_reached[graph.neighbours.owner]]] = True
    return np.flatnonzero(is_reached)


def agreed(backend: Backend, mixing: Mixing, scores: HostArray) -> HostArray:
    """Return the scores after each object has shared in those of its neighbours."""
    return diffused(backend, mixing, scores, _AGREEMENT_ROUNDS, is_anchored=True)
