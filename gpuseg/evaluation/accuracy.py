"""The accuracy of a classification, over the pixels of its samples."""

from collections.abc import Sequence

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.objects.forest import Overlaps
from gpuseg.options import Json


def report(names: Sequence[str], overlaps: Overlaps, predicted: HostArray) -> dict[str, Json]:
    """Return the confusion matrix of the sample pixels, and its measures.

    `predicted` has for each pair of a sample and an object the mapped class, or -1 if it was not tested.
    """
    count = len(names)
    sample, _, true, pixels = overlaps
    cells = (true * count + predicted)[predicted >= 0]
    confusion = np.bincount(cells, pixels[predicted >= 0], count * count).astype(np.int64).reshape(count, count)
    polygons = np.bincount(true[np.unique(sample, return_index=True)[1]], minlength=count).tolist()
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
