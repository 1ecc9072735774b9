"""The second half of a round: regions that chose each other become one."""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_exchange, device, float32, int64, kernel
from gpuseg.imaging.labels import find_root, unite
from gpuseg.merging.criterion import region_cost
from gpuseg.merging.regions import OWN_COST, PERIMETER, Regions, combine


class Groups(NamedTuple):
    target: Array  # whom each region joins: itself for a group's root, -1 for nodata
    head: Array  # at twice its number, a root's first member, or -1
    following: Array  # a member's next member, or -1
    roots_so_far: Array  # roots up to and including each region
    table: Array  # each region's new label
    root_of: Array  # each new region


@kernel()
def _enlist(r: int, target: Array, head: Array, following: Array, roots: Array, is_root: Array) -> None:
    root = target[r]
    is_root[r] = root == r
    if root >= 0 and target[root] != root:
        root = find_root(target, root)
    roots[r] = root
    # Roots and nodata exchange with a cell of their own that nothing reads, which is cheaper than a branch.
    following[r] = atomic_exchange(head, 2 * root + (root == r) if root >= 0 else 2 * r + 1, r)


@kernel()
def _number(r: int, roots_so_far: Array, table: Array, root_of: Array) -> None:
    root = table[r]
    table[r] = roots_so_far[root] if root >= 0 else 0
    if root >= 0:
        root_of[roots_so_far[root] - 1] = root


def form_groups(backend: Backend, target: Array) -> tuple[Groups, int]:
    count = len(target)
    head, is_root = backend.full(2 * count, -1, np.int32), backend.empty(count, np.uint8)
    following, table = backend.empty(count, np.int32), backend.empty(count, np.int32)
    backend.launch(_enlist, count, target, head, following, table, is_root)
    roots_so_far, total = backend.positions(is_root)
    root_of = backend.empty(total, np.int32)
    backend.launch(_number, count, roots_so_far, table, root_of)
    return Groups(target, head, following, roots_so_far, table, root_of), total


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


@device
def _settle(regions: Regions, r: int, swallowed: int, parameters: Any) -> None:
    """Take swallowed boundary off the perimeter, and renew the criterion's own term."""
    regions.geometry[r, PERIMETER] = max(regions.geometry[r, PERIMETER] - 2.0 * float32(swallowed), 4.0)
    regions.geometry[r, OWN_COST] = region_cost(regions, r, parameters)


@kernel()
def pool_groups(o: int, regions: Regions, groups: Groups, inner: Array, parameters: Any, out: Regions) -> None:
    root = groups.root_of[o]
    first = int64(groups.head[2 * root])
    alone = first >> 63  # all ones or 0, to do without a branch
    if groups.following[first & ~alone] | alone >= 0:
        first = _in_falling_order(first, groups.following)
    combine(regions, root, regions, first + ((root - first) & alone), float32(1 + alone), out, o)
    member = groups.following[first & ~alone] | alone
    while member >= 0:
        combine(out, o, regions, member, 1.0, out, o)
        member = groups.following[member]
    _settle(out, o, inner[o], parameters)


@kernel()
def pool_pixel_pairs(o: int, pixels: Any, groups: Groups, out: Regions, inner: Array) -> None:
    root = groups.root_of[o]
    other = groups.head[2 * root]  # always the later pixel
    inner[o] = other >= 0
    combine(pixels, root, pixels, max(other, root), float32(inner[o]), out, o)


@kernel()
def settle(r: int, regions: Regions, inner: Array, parameters: Any) -> None:
    _settle(regions, r, inner[r], parameters)


@kernel()
def carry_flags(r: int, flags: Array, table: Array, out: Array) -> None:
    if flags[r] and table[r]:
        out[table[r] - 1] = 1
