"""The record of a complete merge, from which any cut can be taken."""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_max, int64, kernel
from gpuseg.backend.maths import INFINITY, from_ordered_bits, ordered_bits
from gpuseg.imaging.labels import Labels, number_trees, relabel
from gpuseg.merging.groups import Groups
from gpuseg.merging.picks import NO_PICK, key_cost
from gpuseg.merging.rules import member_of, rule_of

_GROUND = -(1 << 31)  # the height of a leaf


class Log(NamedTuple):
    """For each leaf, the merge that ended its time as the representative of a region."""

    into: Array  # int32: the representative of the region that it joined; -1 for nodata; itself if it never did
    key: Array  # int64: the merge's height, then its serial number; NO_PICK if there was none


class Front(NamedTuple):
    """For each current region."""

    leaf: Array  # its representative
    height: Array  # ordered bits of the highest cost inside it, so that heights never fall towards the root


@kernel()
def decode_costs(r: int, best: Array, rules: Array, costs: Array) -> None:
    """Read the cost of one region's pick from its key."""
    costs[r] = key_cost(best[r], rule_of(rules, member_of(rules, r)))


@kernel()
def _record(r: int, groups: Groups, costs: Array, done: int, front: Front, log: Log, out: Front) -> None:
    target = groups.target[r]
    leaf = front.leaf[r]
    height = int64(front.height[r])
    if target < 0:
        log.into[leaf] = -1
        return
    if target == r:
        out.leaf[groups.table[r] - 1] = leaf
    else:
        height = max(height, int64(front.height[target]), ordered_bits(costs[r]))
        log.into[leaf] = front.leaf[target]
        log.key[leaf] = (height << 32) | (done + r - groups.roots_so_far[r])
    atomic_max(out.height, groups.table[r] - 1, height)


@kernel()
def _keep_merges(leaf: int, log: Log, below: int, parent: Array) -> None:
    parent[leaf] = log.into[leaf] if (log.key[leaf] < below) | (log.into[leaf] < 0) else leaf


class Tree:
    """Merges of `leaves` regions, `valid` of which are not nodata. `image` maps pixels to leaves, unless they are."""

    def __init__(self, backend: Backend, leaves: int, valid: int, shape: tuple[int, ...], image: Array = None) -> None:
        self.backend = backend
        self.finest = valid
        self.coarsest = valid
        self._shape = shape
        self._image = image
        self._sorted = None
        self._log = Log(backend.arange(leaves), backend.full(leaves, NO_PICK, np.int64))
        self._front = Front(backend.arange(leaves), backend.full(leaves, _GROUND, np.int32))

    def record(self, groups: Groups, costs: Array, count: int) -> None:
        backend = self.backend
        before = len(groups.table)
        out = Front(backend.empty(count, np.int32), backend.full(count, _GROUND, np.int32))
        backend.launch(_record, before, groups, costs, len(self._log.key) - before, self._front, self._log, out)
        self._front = out
        self.coarsest = count

    def raise_front(self, cost: float) -> None:
        """Later merges are at least this high, which must be above all so far."""
        self._front.height[:] = int(ordered_bits(cost))

    def _last_key(self, count: int) -> int:
        """Of the merge that leaves this many regions, or the nearest count that there is."""
        merges = self.finest - min(max(count, self.coarsest), self.finest)
        if self._sorted is None:
            self._sorted = self.backend.sort(self._log.key)
        return self.backend.item(self._sorted, merges - 1) if merges else (ordered_bits(-INFINITY) << 32) - 1

    def cost_at(self, count: int) -> float:
        return from_ordered_bits((self._last_key(count) + 1) >> 32)

    def cut_count(self, count: int) -> Labels:
        """The cut with this many regions, or the nearest count that there is."""
        return self._cut(int(self._last_key(count)) + 1)

    def cut_cost(self, threshold: float) -> Labels:
        """The cut that holds every merge that is lower than the threshold."""
        return self._cut(int(ordered_bits(threshold)) << 32)

    def above(self, threshold: float) -> tuple[Labels, Any, Any]:
        """That cut; and on the host, for each of its regions, the one (from 0) that it later joins, and at what height.

        A region that joins none has itself, and NaN.
        """
        below = int(ordered_bits(threshold)) << 32
        own, total = self._table(below)
        table, into, key = map(self.backend.to_host, (own, *self._log))
        leaves = np.flatnonzero((key >= below) & (into >= 0))
        leaves = leaves[np.argsort(table[leaves])]
        bits = (key[leaves] >> 32).astype(np.int32)
        heights = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32)
        return self._labels(own, total), table[into[leaves]] - 1, np.where(key[leaves] == NO_PICK, np.nan, heights)

    def _table(self, below: int) -> tuple[Array, int]:
        parent = self.backend.empty(len(self._log.key), np.int32)
        self.backend.launch(_keep_merges, len(parent), self._log, below, parent)
        return number_trees(self.backend, parent)

    def _labels(self, table: Array, total: int) -> Labels:
        image = table.reshape(self._shape) if self._image is None else relabel(self.backend, self._image, table)
        return Labels(image, total)

    def _cut(self, below: int) -> Labels:
        return self._labels(*self._table(below))
