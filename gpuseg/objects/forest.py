"""A random forest on the features of objects, and what each object's own paths through it rely on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, int64, kernel
from gpuseg.backend.maths import ceil_div
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Grid
from gpuseg.io.rasters.layers import Band
from gpuseg.objects import columns, moments, texture
from gpuseg.objects.groups import are_representative, largest
from gpuseg.objects.moments import Moments
from gpuseg.objects.samples import Samples

if TYPE_CHECKING:
    from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

_VOTES_PER_LAUNCH = 1 << 22  # objects times classes, which bounds the memory
MAX_EXAMPLES = 2000  # of a class; more cost time and add little


class TrainingSet(NamedTuple):
    """The objects on which a forest is trained, and their classes."""

    objects: HostArray  # from 0
    kinds: HostArray


class Overlaps(NamedTuple):
    """The pairs of a sample and an object that share pixels."""

    sample: HostArray  # its `Samples.group`
    objects: HostArray  # from 0
    kinds: HostArray
    pixels: HostArray

    @classmethod
    def of(cls, samples: Samples, objects: HostArray) -> Overlaps:
        """Count the pairs, given the object (from 0) on each of the samples' pixels."""
        objects = objects.astype(np.int64)
        keys = samples.group * (objects.max() + 1) + objects
        _, first, pixels = np.unique(keys, return_index=True, return_counts=True)
        return cls(samples.group[first], objects[first], samples.kind[first], pixels)

    def only(self, keep: HostArray) -> Overlaps:
        """Return the pairs that are flagged or listed."""
        return Overlaps(*(column[keep] for column in self))

    def representative(self, area: HostArray) -> Overlaps:
        """Return the pairs whose object lies mostly in the sample, or holds most of it. `area` has every object's."""
        return self.only(are_representative(self.sample, self.pixels, area[self.objects]))


class Trees(NamedTuple):
    """The nodes of all trees, as columns. The names of the fields are those in a model's file."""

    roots: HostArray
    children: HostArray  # (nodes, 2); a leaf's are -1 and its class
    feature: HostArray
    threshold: HostArray
    gap_side: HostArray  # the child that takes a NaN
    # The fall in Gini impurity. It is not weighted by the node's size, or the root would decide for every object.
    gain: HostArray


TYPES = np.int32, np.int32, np.int32, np.float32, np.uint8, np.float32  # of the fields of Trees


def feature_table(measured: Moments, bands: Sequence[Band], dead: Sequence[int], textures: HostArray) -> HostArray:
    """Return the (objects, features) float32 table: band means and deviations, shape, and GLCM texture."""
    spectra = columns.band_statistics(measured, bands, dead)
    shape = columns.shape_columns(measured, Grid(1, 1))
    parts = spectra["mean"], spectra["std"], shape["area"], shape["shape_index"], shape["density"], textures
    return np.column_stack(parts).clip(-1e38, 1e38).astype(np.float32)


def count_features(bands: int) -> int:
    """Return the number of columns of a `feature_table`."""
    return 2 * bands + 3 + len(texture.NAMES)


def features(scene: Scene, labels: Labels) -> HostArray:
    """Return the `feature_table` of a scene's own planes."""
    backend = scene.backend
    runs = find_runs(scene.backend, *labels)
    measured = moments.measure(backend, labels.image, runs, scene.planes)
    return feature_table(measured, [Band()] * len(scene.planes), (), texture.of_scene(scene, labels.image, runs))


def majority(owner: HostArray, value: HostArray, weight: HostArray) -> HostArray:
    """Return for each owner in 0..N-1 the value, a small whole number, that has the most weight."""
    width = value.max() + 1
    totals = np.bincount(owner * width + value, weight, (owner.max() + 1) * width)
    winners: HostArray = totals.reshape(-1, width).argmax(axis=1)
    return winners


def training_set_of(samples: Samples, objects: HostArray, area: HostArray) -> TrainingSet:
    """Choose the objects that represent the samples, each with the class that it overlaps most.

    `objects` are those (from 0) on the samples' pixels, and `area` has the pixels of every object.
    """
    _, objects, kinds, overlap = Overlaps.of(samples, objects).representative(area)
    chosen = largest(objects, overlap)
    by_kind = [chosen[kinds[chosen] == kind] for kind in np.unique(kinds[chosen])]
    chosen = np.concatenate([part[:: ceil_div(len(part), MAX_EXAMPLES)] for part in by_kind])
    return TrainingSet(objects[chosen], kinds[chosen])


def train(table: HostArray, training_set: TrainingSet, trees: int, seed: int) -> Trees:
    """Fit a random forest to some rows of a feature table."""
    from sklearn.ensemble import RandomForestClassifier

    return flattened(
        RandomForestClassifier(trees, random_state=seed).fit(table[training_set.objects], training_set.kinds)
    )


def flattened(forest: RandomForestClassifier | ExtraTreesClassifier) -> Trees:
    """Convert scikit-learn's forest to plain arrays."""
    parts = []
    start = 0
    for tree in (estimator.tree_ for estimator in forest.estimators_):
        left = tree.children_left
        right = tree.children_right
        mass = tree.impurity * tree.weighted_n_node_samples
        votes = forest.classes_[tree.value[:, 0].argmax(axis=1)]
        children = np.stack([np.where(left < 0, -1, left + start), np.where(left < 0, votes, right + start)], axis=1)
        threshold = tree.threshold.astype(np.float32)  # rounded down, so that float32 features compare as before
        threshold = np.where(threshold > tree.threshold, np.nextafter(threshold, np.float32(-np.inf)), threshold)
        gain = (mass - mass[left] - mass[right]) / tree.weighted_n_node_samples
        parts.append(([start], children, tree.feature, threshold, tree.missing_go_to_left == 0, gain))
        start += tree.node_count
    return Trees(*(np.concatenate(part).astype(kind) for part, kind in zip(zip(*parts), TYPES)))


@device
def _next(trees: Trees, node: int, table: DeviceArray, i: int) -> int:
    """Return the child of a node to which object i goes."""
    value = table[i, trees.feature[node]]
    side = int64(value > trees.threshold[node]) if value == value else int64(trees.gap_side[node])
    child: int = trees.children[node, side]
    return child


@device
def _vote(trees: Trees, node: int, table: DeviceArray, i: int) -> int:
    """Return the class of the leaf that object i reaches from a node."""
    while trees.children[node, 0] >= 0:
        node = _next(trees, node, table, i)
    return int64(trees.children[node, 1])


@kernel(grain=32)
def _sum_gains(
    i: int, trees: Trees, table: DeviceArray, group_of: DeviceArray, votes: DeviceArray, out: DeviceArray
) -> None:
    """Count one object's votes, and sum the gains along its paths into `out[i, class, group_of[feature]]`.

    So one walk serves whichever class wins.
    """
    for root in trees.roots:
        kind = _vote(trees, root, table, i)
        node = root
        votes[i, kind] += 1
        while trees.children[node, 0] >= 0:
            out[i, kind, group_of[trees.feature[node]]] += trees.gain[node]
            node = _next(trees, node, table, i)


def classes_of(trees: Trees) -> HostArray:
    """Return the classes that the forest can give."""
    return np.unique(trees.children[trees.children[:, 0] < 0, 1])


@kernel(grain=32)
def _count_votes(i: int, trees: Trees, table: DeviceArray, votes: DeviceArray) -> None:
    """Count one object's votes."""
    for root in trees.roots:
        votes[i, _vote(trees, root, table, i)] += 1


def votes(backend: Backend, trees: Trees, table: HostArray, classes: int) -> HostArray:
    """Return the (objects, classes) numbers of the trees' votes."""
    counts = backend.zeros((len(table), classes), np.int32)
    backend.launch(_count_votes, len(table), backend.upload(trees), backend.to_device(table), counts)
    return backend.to_host(counts)


def predict(backend: Backend, trees: Trees, table: HostArray) -> tuple[HostArray, HostArray]:
    """Return each object's class, and the share of the trees that voted for it."""
    class_count = int(classes_of(trees).max()) + 1
    on_device = backend.upload(trees)
    classes = []
    shares = []
    for rows in np.array_split(table, 1 + len(table) * class_count // _VOTES_PER_LAUNCH):
        counts = votes(backend, on_device, rows, class_count)
        classes.append(counts.argmax(axis=1))
        shares.append(counts.max(axis=1) / len(trees.roots))
    return np.concatenate(classes), np.concatenate(shares)


def importances(backend: Backend, trees: Trees, table: HostArray, group_of: HostArray) -> tuple[HostArray, HostArray]:
    """Return each object's votes by class, and by feature group the Gini decreases on its paths to the winner."""
    shape = len(table), int(classes_of(trees).max()) + 1, int(group_of.max()) + 1
    votes = backend.zeros(shape[:2], np.int32)
    sums = backend.zeros(shape, np.float32)
    backend.launch(
        _sum_gains, len(table), backend.upload(trees), *map(backend.to_device, (table, group_of)), votes, sums
    )
    host_votes = backend.to_host(votes)
    return host_votes, backend.to_host(sums)[np.arange(len(table)), host_votes.argmax(axis=1)]
