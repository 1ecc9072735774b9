"""The accuracy of a classification, over the pixels of its samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.objects import forest
from gpuseg.objects.samples import Samples

_FOLDS = 5


def report(names: Sequence[str], true: Any, said: Any, group: Any) -> dict[str, Any]:
    """From each sample pixel's true and mapped class, which is -1 if it could not be tested, and its sample."""
    count = len(names)
    tested = said >= 0
    confusion = np.bincount(true[tested] * count + said[tested], minlength=count * count).reshape(count, count)
    polygons = np.bincount(true[np.unique(group, return_index=True)[1]], minlength=count).tolist()
    total = confusion.sum()
    right = confusion.diagonal()
    rows = confusion.sum(axis=1)
    columns = confusion.sum(axis=0)

    def ratio(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    chance = (rows * columns.astype(float)).sum() / max(total, 1)
    return {
        "overall_accuracy": ratio(right.sum(), total),
        "kappa": ratio(right.sum() - chance, total - chance),
        "classes": {
            name: {"samples": polygons[k], "producers": ratio(right[k], rows[k]), "users": ratio(right[k], columns[k])}
            for k, name in enumerate(names)
        },
        "confusion": {name: dict(zip(names, row)) for name, row in zip(names, confusion.tolist())},
    }


def cross_validated(
    backend: Backend, table: Any, area: Any, samples: Samples, objects: Any, trees: int, seed: int
) -> dict[str, Any]:
    """Each sample is predicted by a forest that has seen neither it nor any object that touches it."""
    _, first, group = np.unique(samples.group, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(seed).random(len(first)), samples.kind[first]))
    fold = (np.argsort(order) % _FOLDS)[group]  # dealt out class by class, so each fold has its share of each
    said = np.full(len(objects), -1)
    for held in (fold == k for k in range(min(_FOLDS, len(first)))):
        rest = ~np.isin(objects, objects[held])
        if rest.any():
            trained = forest.train(table, forest.examples(samples.only(rest), objects[rest], area), trees, seed)
            tested, which = np.unique(objects[held], return_inverse=True)
            said[held] = forest.predict(backend, trained, table[tested])[0][which]
    return report(samples.names.tolist(), samples.kind, said, samples.group)
