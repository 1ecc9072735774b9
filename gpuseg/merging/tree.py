"""The record of a complete merge, from which any cut can be taken."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_max, int64, kernel
from gpuseg.backend.maths import INFINITY, from_ordered_bits, ordered_bits
from gpuseg.imaging.labels import Labels, number_trees, relabel
from gpuseg.merging.groups import Groups
from gpuseg.merging.picks import NO_PICK, key_cost
from gpuseg.merging.rules import member_of, rule_of

_LEAF_HEIGHT = -(1 << 31)  # the height of a leaf


class MergeLog(NamedTuple):
    """For each leaf, the merge that ended its time as the representative of a region."""

    into: DeviceArray  # int32: the representative of the region that it joined; -1 for nodata; itself if it never did
    key: DeviceArray  # int64: the merge's height, then its serial number; NO_PICK if there was none


class Front(NamedTuple):
    """The representative leaf and the height of each current region."""

    leaf: DeviceArray  # its representative
    height: DeviceArray  # ordered bits of the highest cost inside it, so that heights never fall towards the root


@kernel()
def decode_costs(r: int, best: DeviceArray, rules: DeviceArray, costs: DeviceArray) -> None:
    """Read the cost of one region's pick from its key."""
    costs[r] = key_cost(best[r], rule_of(rules, member_of(rules, r)))


@kernel()
def _record(r: int, groups: Groups, costs: DeviceArray, done: int, front: Front, log: MergeLog, out: Front) -> None:
    """Log the merge of one region, and carry its representative and height over to its new region in `out`.

    `done` counts the merges of earlier rounds.
    """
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
def _keep_merges(leaf: int, log: MergeLog, below: int, parent: DeviceArray) -> None:
    """Link one leaf to the one that it joined, if that merge's key is `below` the cut's."""
    parent[leaf] = log.into[leaf] if (log.key[leaf] < below) | (log.into[leaf] < 0) else leaf


class MergeTree:
    """The merges of `leaves` regions, `valid` of which are not nodata.

    `image` maps pixels to leaves, unless the leaves are the pixels. `finest` and `coarsest` are the counts of regions
    that a cut can have.
    """

    def __init__(
        self, backend: Backend, leaves: int, valid: int, shape: tuple[int, ...], image: DeviceArray | None = None
    ) -> None:
        self.backend = backend
        self.finest = valid
        self.coarsest = valid
        self._shape = shape
        self._image = image
        self._sorted: DeviceArray | None = None
        self._log = MergeLog(backend.arange(leaves), backend.full(leaves, NO_PICK, np.int64))
        self._front = Front(backend.arange(leaves), backend.full(leaves, _LEAF_HEIGHT, np.int32))

    def record(self, groups: Groups, costs: DeviceArray, count: int) -> None:
        """Add one round's merges, which leave `count` regions."""
        backend = self.backend
        before = len(groups.table)
        out = Front(backend.empty(count, np.int32), backend.full(count, _LEAF_HEIGHT, np.int32))
        backend.launch(_record, before, groups, costs, len(self._log.key) - before, self._front, self._log, out)
        self._front = out
        self.coarsest = count

    def raise_front(self, cost: float) -> None:
        """Make all later merges at least this high. The cost must be above all heights so far."""
        self._front.height[:] = int(ordered_bits(cost))

    def _last_key(self, count: int) -> int:
        """Return the key of the merge that leaves this many regions, or the nearest count that there is."""
        merges = self.finest - min(max(count, self.coarsest), self.finest)
        if self._sorted is None:
            self._sorted = self.backend.sort(self._log.key)
        return self.backend.item(self._sorted, merges - 1) if merges else (ordered_bits(-INFINITY) << 32) - 1

    def cost_at(self, count: int) -> float:
        """Return the height of the merge that leaves this many regions."""
        return from_ordered_bits((self._last_key(count) + 1) >> 32)

    def cut_count(self, count: int) -> Labels:
        """Return the cut with this many regions, or the nearest count that there is."""
        return self._cut(int(self._last_key(count)) + 1)

    def cut_cost(self, threshold: float) -> Labels:
        """Return the cut that holds every merge that is lower than the threshold."""
        return self._cut(int(ordered_bits(threshold)) << 32)

    def above(self, threshold: float) -> tuple[Labels, HostArray, HostArray]:
        """Return the cut at a threshold, and the part of the tree above it.

        That part is, for each region of the cut, the region (from 0) that it later joins and the height of that merge.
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

    def _table(self, below: int) -> tuple[DeviceArray, int]:
        """Return each leaf's label after the merges whose keys are below this, and the number of labels."""
        parent = self.backend.empty(len(self._log.key), np.int32)
        self.backend.launch(_keep_merges, len(parent), self._log, below, parent)
        return number_trees(self.backend, parent)

    def _labels(self, table: DeviceArray, total: int) -> Labels:
        """Return the label image for a table of the leaves' labels."""
        image = table.reshape(self._shape) if self._image is None else relabel(self.backend, self._image, table)
        return Labels(image, total)

    def _cut(self, below: int) -> Labels:
        """Return the label image after the merges whose keys are below this."""
        return self._labels(*self._table(below))
