"""Learning from samples, testing that on samples held out, and mapping a scene with what was learned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.classifier import colours, confidence, features, folds, kernel_machine, learner
from gpuseg.classifier.colours import ColourModel
from gpuseg.classifier.confidence import Ranking
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.features import ObjectGraph
from gpuseg.classifier.learner import CONSTANTS, Blend, Learners
from gpuseg.classifier.models import Context
from gpuseg.classifier.slopes import Slopes
from gpuseg.imaging.stretch import Stretch
from gpuseg.objects.forest import Overlaps, Trees
from gpuseg.objects.moments import Moments
from gpuseg.objects.samples import Samples

# Agreement between neighbours suits most maps, but wipes out small objects of rare classes. So the cross-validation
# tries these shares of it, and takes a weaker one if that gets more samples right by at least its handicap.
_AGREEMENT_SHARES = 1.0, 1 / 3, 0.0
_HANDICAPS = 0.0, 1.5, 3.0
_CLOSE_CALL = 0.2  # a sample that is right or wrong by a smaller margin counts in part


class DescribedObjects(NamedTuple):
    """A scene's objects, as the classifier sees them."""

    moments: Moments
    graph: ObjectGraph
    colour_model: ColourModel
    table: HostArray

    @classmethod
    def of(
        cls, backend: Backend, measured: Moments, slopes: Slopes, stretch: Stretch, colour_model: ColourModel | None
    ) -> "DescribedObjects":
        """Compute the features of measured objects, by a saved model's colours or else by their own."""
        spectra = colours.spectra_of(backend, measured, stretch)
        colour_model = colour_model or colours.fit(spectra.colours)
        own_colours = colours.described(spectra, colour_model)
        graph = ObjectGraph.of(measured.pixels, slopes, own_colours)
        table = features.feature_table(backend, measured, slopes, graph, own_colours)
        return cls(measured, graph, colour_model, table)


class PlacedSamples(NamedTuple):
    """The sample pixels that lie on an object."""

    samples: Samples
    cols: int  # of the scene
    overlaps: Overlaps

    @classmethod
    def of(cls, samples: Samples, objects: HostArray, cols: int) -> "PlacedSamples":
        """Place samples, given the object (from 0) on each of their pixels."""
        return cls(samples, cols, Overlaps.of(samples, objects))


class HeldOut(NamedTuple):
    """What a cross-validation says of each pair of a sample and an object."""

    predicted: HostArray  # its class, or -1 if no other sample was left to learn from
    margin: HostArray  # by which that won
    is_fair: HostArray  # whether the sample's class was among those learned

    def weights(self, overlaps: Overlaps) -> HostArray:
        """Return a weight for each pair that was tested fairly, such that a whole sample's sum to 1."""
        sample_pixels = np.bincount(overlaps.sample, overlaps.pixels)
        weights: HostArray = self.is_fair * overlaps.pixels / sample_pixels[overlaps.sample]
        return weights

    def errors(self, overlaps: Overlaps) -> float:
        """Return the number of samples that are wrong."""
        signed_margins = np.where(self.predicted == overlaps.kinds, self.margin, -self.margin)
        wrongness = 0.5 - 0.5 * np.tanh(signed_margins / _CLOSE_CALL)
        return float((self.weights(overlaps) * wrongness).sum())


class Learned(NamedTuple):
    """The result of learning, and the map of the training scene."""

    trees: Trees
    context: Context
    held_out: HeldOut
    ranking: Ranking


class Trainer:
    """Fits the learners to any examples of one scene."""

    def __init__(
        self,
        backend: Backend,
        described: DescribedObjects,
        trees: int,
        seed: int,
        constants: learner.Constants = CONSTANTS,
    ) -> None:
        self.backend = backend
        self.described = described
        self.trees = trees
        self.seed = seed
        self.ridge = constants.ridge
        self.scaling = learner.scaling_for(described.table, len(described.colour_model.band_centres), constants)
        self.blend = Blend.of(described.graph, constants)

    def fit(self, examples: Examples, classes: int) -> Learners:
        """Fit both learners."""
        table = self.described.table
        trees = learner.fit_trees(table, examples, self.trees, self.seed)
        scaling = self.scaling.for_classes(table, examples)
        return Learners(trees, scaling, kernel_machine.fit(self.backend, table, scaling, examples, classes, self.ridge))

    def cross_validate(self, placed: PlacedSamples, blends: Sequence[Blend]) -> list[HeldOut]:
        """Predict each fold of the samples from the others, with each of these strengths of agreement."""
        samples, cols, overlaps = placed
        _, graph, _, table = self.described
        dealt = folds.deal(samples, cols, overlaps, self.described.moments, self.seed)
        mixings = [blend.mixing(graph) for blend in blends]
        is_fair = np.zeros(len(dealt.number), bool)
        results = [HeldOut(np.full(len(is_fair), -1), np.zeros(len(is_fair)), is_fair) for _ in blends]
        numbers = np.unique(dealt.number)
        for number in numbers:
            progress.stage("learning", number / (len(numbers) + 1))
            is_tested = dealt.number == number
            tested = overlaps.only(is_tested)
            rest = overlaps.only(~np.isin(overlaps.objects, tested.objects) if dealt.are_blocks else ~is_tested)
            if len(rest.objects) == 0:
                continue
            is_fair[is_tested] = np.isin(tested.kinds, rest.kinds)
            learners = self.fit(Examples.of(rest, graph.area), len(samples.names))
            reached = learner.within_reach(graph, tested.objects)
            scores = learner.own_scores(self.backend, learners, self.blend, table, reached)
            for mixing, result in zip(mixings, results):
                ranking = Ranking.of(learner.agreed(self.backend, mixing, scores)[tested.objects])
                result.predicted[is_tested] = ranking.best
                result.margin[is_tested] = ranking.margin
        return results

    def learn(self, placed: PlacedSamples) -> Learned:
        """Choose the agreement by cross-validation, fit to all the samples, map the scene, and calibrate."""
        overlaps = placed.overlaps
        area = self.described.graph.area
        classes = len(placed.samples.names)
        blends = [self.blend._replace(agreement=share * self.blend.agreement) for share in _AGREEMENT_SHARES]
        results = self.cross_validate(placed, blends)
        best = int(np.argmin([result.errors(overlaps) + handicap for result, handicap in zip(results, _HANDICAPS)]))
        held_out = results[best]

        examples = Examples.of(overlaps, area)
        learners = self.fit(examples, classes)
        ranking = rank(self.backend, learners, blends[best], self.described)
        line = confidence.fit_line(held_out.margin, held_out.predicted == overlaps.kinds, held_out.weights(overlaps))
        calibration = confidence.calibration_of(line, ranking.best, area, examples, classes)
        context = Context(self.described.colour_model, learners.scaling, learners.machine, blends[best], calibration)
        return Learned(learners.trees, context, held_out, ranking)


def rank(backend: Backend, learners: Learners, blend: Blend, described: DescribedObjects) -> Ranking:
    """Return the best classes of all objects."""
    scores = learner.own_scores(backend, learners, blend, described.table, np.arange(len(described.table)))
    return Ranking.of(learner.agreed(backend, blend.mixing(described.graph), scores))
