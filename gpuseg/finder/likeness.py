"""Likeness: how much a leaf is made of the same stuff as the examples, from about 0 to 1.

It is learned by the classifier's kernel machine. The examples' leaves stand for the class. Their rims are surely
something else, and the rest of the scene mostly is.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.classifier import kernel_machine, learner
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.kernel_machine import KernelMachine, Scaling
from gpuseg.classifier.linear_algebra import on_one_thread
from gpuseg.classifier.training import DescribedObjects
from gpuseg.objects.groups import are_representative

_RIDGE = 0.1
_HARDLY = 0.2  # of a leaf in the examples, below which it may stand for the other ground
# For the examples, their rims and the rest of the scene: the most leaves, and their total weight.
_COUNTS = 120, 90, 130
_WEIGHTS = 20.0, 14.0, 6.0
# Other ground that a first fit finds this much like the examples begins to count less, and then not at all.
_SUSPECT = 0.35, 0.75


class Likeness(NamedTuple):
    """A fitted likeness."""

    scaling: Scaling
    machine: KernelMachine  # whose second class is that of the examples

    def of(self, backend: Backend, rows: HostArray) -> HostArray:
        """Return the likeness of the leaves with these features."""
        return kernel_machine.scores(backend, self.machine, self.scaling, rows)[:, 1].astype(np.float64)


class Drawn(NamedTuple):
    """The pairs of an example and a leaf that share pixels. Both count from 0."""

    example: HostArray
    leaf: HostArray
    pixels: HostArray

    @classmethod
    def of(cls, examples: HostArray, labels: HostArray) -> "Drawn":
        """Count the pairs in two label images."""
        count = int(labels.max())
        inside = np.flatnonzero((examples > 0) & (labels > 0))
        keys = (examples.take(inside) - 1).astype(np.int64) * count + labels.take(inside) - 1
        pairs, pixels = np.unique(keys, return_counts=True)
        return cls(*np.divmod(pairs, count), pixels)

    @property
    def areas(self) -> HostArray:
        """The pixels of each example."""
        return np.bincount(self.example, self.pixels)

    def inside(self, leaves: int) -> HostArray:
        """Return each leaf's number of pixels in the examples."""
        return np.bincount(self.leaf, self.pixels, leaves)

    def representative(self, area: HostArray) -> HostArray:
        """Flag the pairs whose leaf lies mostly in the example, or holds most of it."""
        return are_representative(self.example, self.pixels, area[self.leaf])


def _drawn_by_weight(weights: HostArray, count: int, total: float) -> tuple[HostArray, HostArray]:
    """Return up to `count` leaves, drawn evenly by weight, and weights for them that sum to `total`."""
    draws = np.diff(np.floor(np.cumsum(weights) / max(weights.sum(), 1e-12) * count + 0.5), prepend=0)
    leaves = np.flatnonzero(draws)
    return leaves, draws[leaves] * total / count


def _examples_of(*leaf_weights: HostArray) -> Examples:
    """Return the training leaves, given each leaf's weight as a part of the three kinds of ground in _COUNTS."""
    own, *others = map(_drawn_by_weight, leaf_weights, _COUNTS, _WEIGHTS)
    leaves, weights = map(np.concatenate, zip(*others, own))
    return Examples(leaves, (np.arange(len(leaves)) >= len(leaves) - len(own[0])).astype(np.int64), weights)


def fit(backend: Backend, described: DescribedObjects, drawn: Drawn) -> tuple[Likeness, Examples]:
    """Learn the likeness, and return it with its training leaves.

    The scene holds more of the class than was drawn, so a second fit leaves out what the first finds to be like it.
    """
    _, graph, colour_model, table = described
    area = graph.area
    own = drawn.representative(area)
    shares = np.bincount(drawn.leaf[own], (drawn.pixels / drawn.areas[drawn.example])[own], len(area))
    is_other = (drawn.inside(len(area)) < _HARDLY * area) & (shares == 0)
    rims = graph.sums(graph.length * (shares > 0)[graph.neighbours.neighbour]) * is_other
    rest = area * is_other
    plain_scaling = learner.scaling_for(table, len(colour_model.band_centres), learner.CONSTANTS)

    def fitted(examples: Examples) -> Likeness:
        scaling = plain_scaling.for_classes(table, examples)
        return Likeness(scaling, kernel_machine.fit(backend, table, scaling, examples, 2, _RIDGE))

    first = fitted(_examples_of(shares, rims, rest))
    # The first fit is needed only on the leaves that the second may draw.
    rest = np.bincount(*_drawn_by_weight(rest, 4 * _COUNTS[2], 1.0), len(area))
    others = np.flatnonzero(rims + rest)
    trust = np.zeros(len(area))
    trust[others] = np.interp(first.of(backend, table[others]), _SUSPECT, (1, 0))
    examples = _examples_of(shares, rims * trust, rest * trust)
    return fitted(examples), examples


def without(backend: Backend, likeness: Likeness, examples: Examples, left_out: list[HostArray]) -> list[Likeness]:
    """Return the likeness that each set of flagged training leaves would leave, by downdating the fit."""
    machine = likeness.machine
    gram = kernel_machine.gram_matrix(backend, machine.supports)
    results = []
    with on_one_thread():
        inverse = np.linalg.inv(gram + np.diag(_RIDGE / examples.weights))
        for flags in left_out:
            change = inverse[:, flags] @ np.linalg.solve(inverse[np.ix_(flags, flags)], machine.coefficients[flags])
            coefficients = (machine.coefficients - change).astype(np.float32)
            results.append(likeness._replace(machine=machine._replace(coefficients=coefficients)))
    return results
