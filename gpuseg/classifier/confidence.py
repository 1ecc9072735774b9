"""The probability that an object's class is right, from the margin by which it won."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.classifier.examples import Examples

# The log-odds of being right are a straight line in the margin. These are its slope and intercept on the test scenes,
# and how far they scatter. A few samples move the line little from there, and many decide it.
_USUAL_LINE = np.array([4.5, 0.0])
_LINE_DEVIATIONS = np.array([0.7, 0.3])
# Samples fall mostly on large objects, which are right more often than the others, so the line is flattened by this.
_FLATTENING = 0.8
# A class that fills more of the map than of the samples is right more often: its odds grow by this power of that ratio.
_PRIOR_POWER = 0.8
_LEAST_SHARE = 0.005  # is added to a class's share of the map or the samples


class Ranking(NamedTuple):
    """The two best classes of some objects."""

    best: HostArray
    second: HostArray
    margin: HostArray  # between their scores, from 0 to 1

    @classmethod
    def of(cls, scores: HostArray) -> "Ranking":
        """Rank (objects, classes) scores. A tie goes to the first class."""
        rows = np.arange(len(scores))
        best = scores.argmax(axis=1)
        others = scores.copy()
        others[rows, best] = -np.inf
        second = others.argmax(axis=1)
        return cls(best, second, (scores[rows, best] - others[rows, second]).clip(0, 1).astype(np.float64))


class Calibration(NamedTuple):
    """The terms of the log-odds. The names of the fields are those in a model's file."""

    margin_line: HostArray  # its slope and intercept
    class_log_odds: HostArray  # the winner's counts for the object, and the runner-up's against it

    def confidence(self, ranking: Ranking) -> HostArray:
        """Return the probability that each object's best class is right."""
        slope, intercept = self.margin_line
        log_odds = slope * ranking.margin + intercept
        log_odds += self.class_log_odds[ranking.best] - self.class_log_odds[ranking.second]
        probability: HostArray = 0.5 + 0.5 * np.tanh(log_odds / 2)
        return probability


def fit_line(margins: HostArray, is_right: HostArray, weights: HostArray) -> HostArray:
    """Return the most probable slope and intercept, given held-out results: a logistic regression with a prior."""
    from scipy.optimize import minimize
    from scipy.special import expit

    inputs = np.stack([margins, np.ones(len(margins))])

    def loss_and_gradient(line: HostArray) -> tuple[float, HostArray]:
        log_odds = line[0] * margins + line[1]
        offsets = (line - _USUAL_LINE) / _LINE_DEVIATIONS
        loss = (weights * (np.logaddexp(0, log_odds) - is_right * log_odds)).sum() + (offsets**2).sum() / 2
        return loss, (inputs * weights * (expit(log_odds) - is_right)).sum(axis=1) + offsets / _LINE_DEVIATIONS

    line: HostArray = minimize(loss_and_gradient, _USUAL_LINE, jac=True).x
    return line


def calibration_of(
    line: HostArray, mapped: HostArray, area: HostArray, examples: Examples, classes: int
) -> Calibration:
    """Return the calibration, given the `fit_line` and each object's class in the map of the training scene."""
    of_map = np.bincount(mapped, area, classes) / area.sum()
    of_samples = np.bincount(examples.kinds, examples.weights, classes) / examples.weights.sum()
    return Calibration(_FLATTENING * line, _PRIOR_POWER * np.log((of_map + _LEAST_SHARE) / (of_samples + _LEAST_SHARE)))
