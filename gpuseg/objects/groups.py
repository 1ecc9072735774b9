"""Choices within groups of entries, on the host."""

import numpy as np

from gpuseg.arrays import HostArray


def largest(owner: HostArray, amount: HostArray) -> HostArray:
    """Return for each distinct owner the index of its entry with the largest amount."""
    order = np.lexsort((-amount, owner))
    return order[np.flatnonzero(np.diff(owner[order], prepend=-1))]


def are_representative(sample: HostArray, pixels: HostArray, area: HostArray) -> HostArray:
    """Flag the pairs of a sample and an object in which the object lies mostly in the sample, or holds most of it.

    The arrays have each pair's sample, the pixels that the two share, and the area of its object.
    """
    flags: HostArray = 2 * pixels >= area
    flags[largest(sample, pixels)] = True
    return flags
