"""The accuracy of a classification, over the pixels of its samples."""

from collections.abc import Sequence

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.objects import forest
from gpuseg.objects.samples import Samples
from gpuseg.options import Json

_FOLDS = 5  # each forest still learns from four fifths of the samples


def report(names: Sequence[str], true: HostArray, predicted: HostArray, group: HostArray) -> dict[str, Json]:
    """Return the confusion matrix and its measures.

    For each sample pixel, `true` is its class, `predicted` its mapped class or -1 if it was not tested, and `group` its
    sample.
    """
    count = len(names)
    tested = predicted >= 0
    confusion = np.bincount(true[tested] * count + predicted[tested], minlength=count * count).reshape(count, count)
    polygons = np.bincount(true[np.unique(group, return_index=True)[1]], minlength=count).tolist()
    total = confusion.sum()
    correct = confusion.diagonal()
    rows = confusion.sum(axis=1)
    columns = confusion.sum(axis=0)

    def ratio(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    chance = (rows * columns.astype(float)).sum() / max(total, 1)
    return {
        "overall_accuracy": ratio(correct.sum(), total),
        "kappa": ratio(correct.sum() - chance, total - chance),
        "classes": {
            name: {
                "samples": polygons[k],
                "producers": ratio(correct[k], rows[k]),
                "users": ratio(correct[k], columns[k]),
            }
            for k, name in enumerate(names)
        },
        "confusion": {name: dict(zip(names, row)) for name, row in zip(names, confusion.tolist())},
    }


def cross_validated(
    backend: Backend, table: HostArray, area: HostArray, samples: Samples, objects: HostArray, trees: int, seed: int
) -> dict[str, Json]:
    """Return the `report` of a cross-validation.

    Each sample is predicted by a forest that has seen neither it nor any object that touches it.
    """
    _, first, group = np.unique(samples.group, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(seed).random(len(first)), samples.kind[first]))
    fold = (np.argsort(order) % _FOLDS)[group]  # dealt out class by class, so each fold has its share of each
    predicted = np.full(len(objects), -1)
    for held_out in (fold == k for k in range(min(_FOLDS, len(first)))):
        rest = ~np.isin(objects, objects[held_out])
        if rest.any():
            trained = forest.train(table, forest.training_set_of(samples.only(rest), objects[rest], area), trees, seed)
            tested, which = np.unique(objects[held_out], return_inverse=True)
            predicted[held_out] = forest.predict(backend, trained, table[tested])[0][which]
    return report(samples.names.tolist(), samples.kind, predicted, samples.group)
