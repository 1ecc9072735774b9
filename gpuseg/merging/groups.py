"""The second half of a round: regions that chose each other become one."""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, atomic_exchange, device, float32, int64, kernel
from gpuseg.imaging.labels import find_root, unite
from gpuseg.merging.criterion import region_cost
from gpuseg.merging.regions import OWN_COST, PERIMETER, Pixels, Regions, add_region, copy_region


class Groups(NamedTuple):
    target: Array  # whom each region joins: itself for a group's root, -1 for nodata
    head: Array  # a root's first member, or -1
    following: Array  # a member's next member, or -1
    roots_so_far: Array  # roots up to and including each region
    table: Array  # each region's new label


@kernel()
def _enlist(r: int, target: Array, head: Array, following: Array, roots: Array, is_root: Array) -> None:
    is_root[r] = target[r] == r
    root = find_root(target, r) if target[r] >= 0 else -1
    roots[r] = root
    if (root != r) & (root >= 0):
        following[r] = atomic_exchange(head, root, r)


@kernel()
def _number(r: int, roots_so_far: Array, table: Array) -> None:
    table[r] = roots_so_far[table[r]] if table[r] >= 0 else 0


def form_groups(backend: Backend, target: Array) -> tuple[Groups, int]:
    count = len(target)
    head, is_root = backend.full(count, -1, np.int32), backend.empty(count, np.uint8)
    following, table = backend.empty(count, np.int32), backend.empty(count, np.int32)
    backend.launch(_enlist, count, target, head, following, table, is_root)
    roots_so_far, total = backend.positions(is_root)
    backend.launch(_number, count, roots_so_far, table)
    return Groups(target, head, following, roots_so_far, table), total


@kernel()
def _unite_pairs(e: int, first: Array, second: Array, parent: Array) -> None:
    unite(parent, first[e], second[e])


def join_pairs(backend: Backend, first: Array, second: Array, count: int) -> tuple[Groups, int]:
    """The groups that these pairs of regions form."""
    parent = backend.arange(count)
    backend.launch(_unite_pairs, len(first), first, second, parent)
    return form_groups(backend, parent)


@device
def _in_falling_order(head: int, following: Array) -> int:
    """Sort a list of members, which threads made in any order, since float sums depend on it. A radix sort."""
    member, differing, falling = int64(head), 0, True
    while following[member] >= 0:
        falling &= following[member] < member
        member = following[member]
        differing |= member ^ head
    while differing and not falling:
        bit = differing & -differing
        differing -= bit
        set_head, set_tail, clear_head, clear_tail = -1, -1, -1, -1
        member = head
        while member >= 0:
            if member & bit:
                if set_tail >= 0:
                    following[set_tail] = member
                set_head, set_tail = member if set_head < 0 else set_head, member
            else:
                if clear_tail >= 0:
                    following[clear_tail] = member
                clear_head, clear_tail = member if clear_head < 0 else clear_head, member
            member = following[member]
        following[set_tail], following[clear_tail], head = clear_head, -1, set_head
    return head


@kernel()
def pool_groups(r: int, regions: Regions | Pixels, groups: Groups, out: Regions) -> None:
    if groups.target[r] != r:
        return
    o, member = groups.table[r] - 1, int64(groups.head[r])
    copy_region(regions, r, out, o)  # type: ignore[arg-type]
    if member >= 0:
        member = _in_falling_order(member, groups.following)
    while member >= 0:
        add_region(regions, member, out, o)  # type: ignore[arg-type]
        member = groups.following[member]


@kernel()
def count_inner_sides(y: int, x: int, labels: Array, inner: Array) -> None:
    label = labels[y, x]
    sides = int64(x > 0 and labels[y, x - 1] == label) + int64(y > 0 and labels[y - 1, x] == label)
    if (sides > 0) & (label > 0):
        atomic_add(inner, label - 1, sides)


@kernel()
def settle(r: int, regions: Regions, inner: Array, parameters: Any) -> None:
    """Take swallowed boundary off the perimeter, and renew the criterion's own term."""
    regions.geometry[r, PERIMETER] = max(regions.geometry[r, PERIMETER] - 2.0 * float32(inner[r]), 4.0)
    regions.geometry[r, OWN_COST] = region_cost(regions, r, parameters)


@kernel()
def carry_flags(r: int, flags: Array, table: Array, out: Array) -> None:
    if flags[r] and table[r]:
        out[table[r] - 1] = 1
