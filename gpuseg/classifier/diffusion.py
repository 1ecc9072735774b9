"""Weighted means over an object's surroundings, by diffusion on the graph of the objects."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.chunks import Chunk, chunks, within_chunk
from gpuseg.backend.kernels import kernel

_COLUMNS_AT_ONCE = 16  # which bounds the memory, and a thread's steps for each neighbour


class Neighbours(NamedTuple):
    """Each object's neighbours. A shared border has two entries, and the entries rise by owner and by neighbour."""

    owner: HostArray
    neighbour: HostArray
    border: HostArray  # its place in the list of borders

    @classmethod
    def of(cls, first: HostArray, second: HostArray) -> "Neighbours":
        """List the neighbours from the sorted ends of the borders, of which the first is the lower."""
        owner = np.concatenate([second, first])
        order = np.argsort(owner, kind="stable").astype(np.int32)
        return cls(owner[order], np.concatenate([first, second])[order], order % max(len(first), 1))

    def sums(self, values: HostArray, count: int) -> HostArray:
        """Return for each of `count` objects the sum of a value of its entries."""
        return np.bincount(self.owner, values, count)


class Mixing(NamedTuple):
    """A sparse matrix whose rows sum to 1: the shares that each object takes of itself and of its neighbours."""

    offsets: DeviceArray  # object i has the entries from offsets[i] to offsets[i + 1]
    neighbour: DeviceArray
    share: DeviceArray
    own_share: DeviceArray

    @classmethod
    def of(cls, neighbours: Neighbours, weights: HostArray, own_weights: HostArray) -> "Mixing":
        """Scale a weight for each entry, and a positive one for each object itself, to shares."""
        count = len(own_weights)
        totals = own_weights + neighbours.sums(weights, count)
        offsets = np.searchsorted(neighbours.owner, np.arange(count + 1, dtype=np.int32)).astype(np.int32)
        shares = (weights / totals[neighbours.owner]).astype(np.float32)
        return cls(offsets, neighbours.neighbour, shares, (own_weights / totals).astype(np.float32))


@kernel(grain=512)
def _mix(i: int, chunk: Chunk, mixing: Mixing, own: DeviceArray, theirs: DeviceArray, out: DeviceArray) -> None:
    """Write one object's row of `out`: its share of its `own` row, and its neighbours' shares of `theirs`."""
    if chunk.start == 0:
        for column in range(out.shape[1]):
            out[i, column] = mixing.own_share[i] * own[i, column]
    first, last = within_chunk(mixing.offsets[i], mixing.offsets[i + 1] - mixing.offsets[i], chunk)
    for k in range(first, last):
        for column in range(out.shape[1]):
            out[i, column] += mixing.share[k] * theirs[mixing.neighbour[k], column]


def diffused(backend: Backend, mixing: Mixing, values: HostArray, rounds: int, is_anchored: bool) -> HostArray:
    """Mix (objects, columns) values with the neighbours' for some rounds, and return them as float32.

    If they are anchored, an object's own share is always of its first value, so its surroundings fade with distance
    however many rounds there are. Otherwise the values spread further in every round.
    """
    row_chunks = chunks(backend, int(np.diff(to_numpy(mixing.offsets)).max()), _COLUMNS_AT_ONCE)
    mixing = backend.upload(mixing)
    out = np.empty(values.shape, np.float32)
    for start in range(0, values.shape[1], _COLUMNS_AT_ONCE):
        columns = np.s_[:, start : start + _COLUMNS_AT_ONCE]
        first = current = backend.to_device(values[columns].astype(np.float32))
        for _ in range(rounds):
            mixed = backend.empty(first.shape, np.float32)
            for chunk in row_chunks:
                backend.launch(_mix, len(first), chunk, mixing, first if is_anchored else current, current, mixed)
            current = mixed
        out[columns] = backend.to_host(current)
    return out
