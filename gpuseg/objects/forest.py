"""A random forest on the features of objects, and what each object's own paths through it rely on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, device, int64, kernel
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Grid
from gpuseg.io.layers import Band
from gpuseg.objects import columns, moments, texture
from gpuseg.objects.moments import Moments
from gpuseg.objects.samples import Samples

_MOST_EXAMPLES = 2000  # of a class; more cost time and add little


class Examples(NamedTuple):
    objects: Any  # from 0
    kinds: Any


class Trees(NamedTuple):
    """All trees' nodes in one table."""

    roots: Array
    children: Array  # (nodes, 2); a leaf's are -1 and its class
    feature: Array
    threshold: Array
    gap_side: Array  # the child that takes a NaN
    gain: (
        Array  # the fall in Gini impurity, not weighted by the node's size: the root would then decide for every object
    )


TYPES = np.int32, np.int32, np.int32, np.float32, np.uint8, np.float32  # of the fields of Trees


def feature_table(found: Moments, bands: Sequence[Band], dead: Sequence[int], textures: Any) -> Any:
    """(objects, features) float32: band means and deviations, area, shape index, density and GLCM texture."""
    spectra = columns.band_statistics(found, bands, dead)
    shape = columns.shape_columns(found, Grid(1, 1))
    parts = spectra["mean"], spectra["std"], shape["area"], shape["shape_index"], shape["density"], textures
    return np.column_stack(parts).clip(-1e38, 1e38).astype(np.float32)


def count_features(bands: int) -> int:
    return 2 * bands + 3 + len(texture.NAMES)


def features(scene: Scene, labels: Labels) -> Any:
    """The same of a scene's own planes."""
    backend = scene.backend
    runs = find_runs(scene.backend, *labels)
    found = moments.measure(backend, labels.image, runs, scene.planes)
    return feature_table(found, [Band()] * len(scene.planes), (), texture.of_scene(scene, labels.image, runs))


def largest(owner: Any, amount: Any) -> Any:
    """For each distinct owner, the index of its entry with the largest amount."""
    order = np.lexsort((-amount, owner))
    return order[np.flatnonzero(np.diff(owner[order], prepend=-1))]


def majority(owner: Any, value: Any, weight: Any) -> Any:
    """For owners 0..N-1, the small whole value with the most weight."""
    width = value.max() + 1
    return np.bincount(owner * width + value, weight, (owner.max() + 1) * width).reshape(-1, width).argmax(axis=1)


def examples(samples: Samples, objects: Any, area: Any) -> Examples:
    """Objects that lie mostly in a sample, and for each sample the object that holds most of it.

    `objects` are those (from 0) on the samples' pixels, and `area` has the pixels of every object.
    """
    objects = objects.astype(np.int64)
    _, first, overlap = np.unique(samples.group * len(area) + objects, return_index=True, return_counts=True)
    objects = objects[first]
    kinds = samples.kind[first]
    keep = np.zeros(len(first), bool)
    keep[largest(samples.group[first], overlap)] = True
    keep |= 2 * overlap >= area[objects]
    chosen = np.flatnonzero(keep)[largest(objects[keep], overlap[keep])]
    by_kind = [chosen[kinds[chosen] == kind] for kind in np.unique(kinds[chosen])]
    chosen = np.concatenate([part[:: -(-len(part) // _MOST_EXAMPLES)] for part in by_kind])
    return Examples(objects[chosen], kinds[chosen])


def train(table: Any, known: Examples, trees: int, seed: int) -> Trees:
    from sklearn.ensemble import RandomForestClassifier

    return flattened(RandomForestClassifier(trees, random_state=seed).fit(table[known.objects], known.kinds))


def flattened(forest: Any) -> Trees:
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
def _next(trees: Trees, node: int, table: Array, i: int) -> int:
    value = table[i, trees.feature[node]]
    return trees.children[node, int64(value > trees.threshold[node]) if value == value else int64(trees.gap_side[node])]


@device
def _vote(trees: Trees, node: int, table: Array, i: int) -> int:
    while trees.children[node, 0] >= 0:
        node = _next(trees, node, table, i)
    return trees.children[node, 1]


@kernel(grain=32)
def _walk(i: int, trees: Trees, table: Array, group_of: Array, votes: Array, out: Array) -> None:
    """out[i, c] sums the paths that end in class c, so one walk serves whichever class wins."""
    for root in trees.roots:
        kind = _vote(trees, root, table, i)
        node = root
        votes[i, kind] += 1
        while trees.children[node, 0] >= 0:
            out[i, kind, group_of[trees.feature[node]]] += trees.gain[node]
            node = _next(trees, node, table, i)


def kinds_of(trees: Trees) -> Any:
    """The classes that the forest can give."""
    return np.unique(trees.children[trees.children[:, 0] < 0, 1])


@kernel(grain=32)
def _poll(i: int, trees: Trees, table: Array, votes: Array) -> None:
    for root in trees.roots:
        votes[i, _vote(trees, root, table, i)] += 1


def predict(backend: Backend, trees: Trees, table: Any) -> tuple[Any, Any]:
    """Each object's class, and the share of the trees that voted for it."""
    kinds = int(kinds_of(trees).max()) + 1
    held = backend.take(trees)
    found = []
    for rows in np.array_split(table, 1 + len(table) * kinds // (1 << 22)):
        backend.launch(
            _poll, len(rows), held, backend.to_device(rows), votes := backend.zeros((len(rows), kinds), np.int32)
        )
        votes = backend.to_host(votes)
        found.append((votes.argmax(axis=1), votes.max(axis=1) / len(trees.roots)))
    return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])


def importances(backend: Backend, trees: Trees, table: Any, group_of: Any) -> tuple[Any, Any]:
    """Each object's votes by class, and by feature group the Gini decreases on its paths to the winning class."""
    shape = len(table), int(kinds_of(trees).max()) + 1, int(group_of.max()) + 1
    votes = backend.zeros(shape[:2], np.int32)
    sums = backend.zeros(shape, np.float32)
    backend.launch(_walk, len(table), backend.take(trees), *map(backend.to_device, (table, group_of)), votes, sums)
    votes = backend.to_host(votes)
    return votes, backend.to_host(sums)[np.arange(len(table)), votes.argmax(axis=1)]
