"""The objects that the classifier learns from, and their weights."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.objects.forest import Overlaps

_OBJECTS_IN_A_SAMPLE = 8  # a polygon weighs as one point, or as one for every so many of its objects if that is more
_LEAST_CLASS_SHARE = 0.5  # of the classes' mean weight


def _class_weights(sample_weights: HostArray, kinds: HostArray) -> HostArray:
    """Return each class's total weight, given the weight and the class of each sample.

    No class outweighs the one with the most samples, so large polygons cannot flood the map. Nor is any drowned out.
    """
    counts = np.bincount(kinds)
    totals = np.bincount(kinds, sample_weights).clip(max=counts.max())
    bounded: HostArray = totals.clip(min=_LEAST_CLASS_SHARE * totals[counts > 0].mean())
    return bounded


class Examples(NamedTuple):
    """Objects of known class, ordered by class."""

    objects: HostArray  # from 0; one that samples of several classes hold stands once for each
    kinds: HostArray
    weights: HostArray

    @classmethod
    def of(cls, overlaps: Overlaps, area: HostArray) -> "Examples":
        """Return the objects that represent the samples. `area` has the pixels of every object.

        The objects of one polygon are much alike, so they share its weight, by their overlap. The mean weight is at
        least 1, so that many objects are fitted more closely than a few.
        """
        held = overlaps.representative(area)
        _, first, sample = np.unique(held.sample, return_index=True, return_inverse=True)
        sample_weights = (np.bincount(sample) / _OBJECTS_IN_A_SAMPLE).clip(min=1)
        shares = held.pixels * (sample_weights / np.bincount(sample, held.pixels))[sample]
        pairs, pair = np.unique(held.kinds * len(area) + held.objects, return_inverse=True)
        kinds, objects = np.divmod(pairs, len(area))
        weights = np.bincount(pair, shares)
        weights *= _class_weights(sample_weights, held.kinds[first])[kinds] / np.bincount(kinds, weights)[kinds]
        return cls(objects, kinds, weights / min(weights.mean(), 1))

    def thinned(self, most: int) -> "Examples":
        """Return at most so many examples of each class, drawn evenly by weight. Each class keeps its total weight."""
        weights = self.weights.copy()
        for own in np.split(weights, np.flatnonzero(np.diff(self.kinds)) + 1):
            if len(own) > most:
                unit = own.sum() / most
                own[:] = unit * np.diff(np.rint(np.cumsum(own) / unit), prepend=0)
        return Examples(*(array[weights > 0] for array in (self.objects, self.kinds, weights)))

    def most_of_a_class(self, total: int) -> int:
        """Return the largest limit for `thinned` that leaves at most `total` examples, or else 1."""
        counts = np.sort(np.unique(self.kinds, return_counts=True)[1])
        before = np.cumsum(counts) - counts
        return max(int(((total - before) // np.arange(len(counts), 0, -1)).max()), 1)
