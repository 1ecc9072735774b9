"""Kernel ridge regression on the classes, with the exponential kernel exp(-distance)."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import column_range, kernel, simd_range
from gpuseg.backend.maths import exp_negative, square
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.linear_algebra import on_one_thread

MOST_SUPPORTS = 2000  # the fit grows with the cube of their number, and the map with the number itself
_FURTHEST = 5.0  # deviations from the centre, at which a feature is clipped, so that no one of them decides alone
_CONSTANT = 1e-3  # a feature with a smaller deviation over the objects is left out
# Added to a feature's share of variance within the classes, so that it gains at most 11-fold.
_LEAST_UNEXPLAINED = 0.1
_PAIRS_AT_ONCE = 1 << 22  # of an object and a support, which bounds the memory
_ROWS_AT_ONCE = 1 << 16


class Scaling(NamedTuple):
    """What makes the features comparable. The names of the fields are those in a model's file."""

    feature_centres: HostArray
    feature_gains: HostArray  # 1 over the deviation, or 0
    feature_weights: HostArray

    @classmethod
    def of(cls, table: HostArray, importance: HostArray, mean_square: float) -> "Scaling":
        """Standardise a table, and share out a row's `mean_square` length among the columns by their importance."""
        rows = table[:: 1 + len(table) // _ROWS_AT_ONCE]
        deviations = rows.std(axis=0, dtype=np.float64)
        varies = deviations > _CONSTANT
        shares = importance * varies / max((importance * varies).sum(), 1e-12)
        parts = rows.mean(axis=0, dtype=np.float64), varies / deviations.clip(_CONSTANT), np.sqrt(mean_square * shares)
        return cls(*(part.astype(np.float32) for part in parts))

    def for_classes(self, table: HostArray, examples: Examples) -> "Scaling":
        """Give more weight to the features whose variance the classes explain, and keep the rows' mean square."""
        objects, kinds, weights = examples.thinned(examples.most_of_a_class(MOST_SUPPORTS))
        rows = self.applied(table[objects]).astype(np.float64)
        _, starts, place = np.unique(kinds, return_index=True, return_inverse=True)
        class_means = np.add.reduceat(rows * weights[:, None], starts) / np.add.reduceat(weights, starts)[:, None]
        within = np.average((rows - class_means[place]) ** 2, axis=0, weights=weights)
        total = np.average((rows - np.average(rows, axis=0, weights=weights)) ** 2, axis=0, weights=weights)
        unexplained = (within + 1e-12) / (total + 1e-12)
        before = self.feature_weights.astype(np.float64) ** 2
        after = before / (unexplained + _LEAST_UNEXPLAINED)
        after *= before.sum() / max(after.sum(), 1e-12)
        return self._replace(feature_weights=np.sqrt(after).astype(np.float32))

    def applied(self, rows: HostArray) -> HostArray:
        """Return rows of a feature table as the kernel machine sees them."""
        standard = ((rows - self.feature_centres) * self.feature_gains).clip(-_FURTHEST, _FURTHEST)
        scaled: HostArray = standard * self.feature_weights
        return scaled


class KernelMachine(NamedTuple):
    """A fitted regression, in float32. The names of the fields are those in a model's file."""

    supports: HostArray  # (features, supports): the scaled features of the examples
    coefficients: HostArray  # (supports, classes)
    intercepts: HostArray  # (classes)


@kernel(grain=4)
def _similarities(i: int, part: int, lanes: int, rows: DeviceArray, supports: DeviceArray, out: DeviceArray) -> None:
    """Write the kernel's value between one row and some of the supports."""
    first, last = column_range(part, lanes, supports.shape[1])
    for j in simd_range(first, last):
        out[i, j] = 0.0
    for feature in range(supports.shape[0]):
        value = rows[i, feature]
        for j in simd_range(first, last):
            out[i, j] += square(supports[feature, j] - value)
    for j in simd_range(first, last):
        out[i, j] = exp_negative(math.sqrt(out[i, j]))


@kernel(grain=4)
def _weighted_sums(
    i: int, part: int, lanes: int, similarities: DeviceArray, machine: KernelMachine, out: DeviceArray
) -> None:
    """Write one row's scores for some of the classes."""
    first, last = column_range(part, lanes, out.shape[1])
    for kind in range(first, last):
        score = machine.intercepts[kind]
        for j in range(similarities.shape[1]):
            score += similarities[i, j] * machine.coefficients[j, kind]
        out[i, kind] = score


def _similarities_of(backend: Backend, rows: HostArray, supports: DeviceArray) -> DeviceArray:
    """Return the (rows, supports) values of the kernel."""
    out = backend.empty((len(rows), supports.shape[1]), np.float32)
    backend.launch_rows(_similarities, out.shape, backend.to_device(rows), supports, out)
    return out


def gram_matrix(backend: Backend, supports: HostArray) -> HostArray:
    """Return the kernel's values between all the supports."""
    return backend.to_host(_similarities_of(backend, supports.T, backend.to_device(supports))).astype(np.float64)


def fit(
    backend: Backend, table: HostArray, scaling: Scaling, examples: Examples, classes: int, ridge: float
) -> KernelMachine:
    """Fit the indicator of each class, about its weighted mean, on at most MOST_SUPPORTS examples."""
    from sklearn.kernel_ridge import KernelRidge

    objects, kinds, weights = examples.thinned(examples.most_of_a_class(MOST_SUPPORTS))
    supports = np.ascontiguousarray(scaling.applied(table[objects]).T)
    gram = gram_matrix(backend, supports)
    indicators = kinds[:, None] == np.arange(classes)
    shares = np.average(indicators, axis=0, weights=weights)
    with on_one_thread():
        regression = KernelRidge(ridge, kernel="precomputed").fit(gram, indicators - shares, weights)
    return KernelMachine(supports, np.ascontiguousarray(regression.dual_coef_, np.float32), shares.astype(np.float32))


def scores(backend: Backend, machine: KernelMachine, scaling: Scaling, rows: HostArray) -> HostArray:
    """Return the (rows, classes) scores, each of which estimates a class's probability."""
    on_device = backend.upload(machine)
    out = backend.empty((len(rows), len(machine.intercepts)), np.float32)
    step = max(_PAIRS_AT_ONCE // max(machine.supports.shape), 1)
    for start in range(0, len(rows), step):
        similarities = _similarities_of(backend, scaling.applied(rows[start : start + step]), on_device.supports)
        own = out[start : start + step]
        backend.launch_rows(_weighted_sums, own.shape, similarities, on_device, own)
    return backend.to_host(out)
