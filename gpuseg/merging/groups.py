"""The second half of a round: regions that chose each other become one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, atomic_exchange, device, float32, int64, kernel
from gpuseg.backend.maths import if_less, select
from gpuseg.imaging.labels import find_root, find_roots, relabel, unite, united
from gpuseg.merging.criterion import region_cost
from gpuseg.merging.regions import OWN_COST, PERIMETER, Regions, combine

CROWD = 256  # the most members that one thread pools
_LAST_COUNT = CROWD - 2  # a count begins at -1, with the second member


class Groups(NamedTuple):
    target: Array  # whom each region joins: itself for a group's root, -1 for nodata
    head: Array  # three cells a root: its first member or -1, a spare, and a count of its members
    following: Array  # a member's next member, or -1
    roots_so_far: Array  # roots up to and including each region
    table: Array  # each region's new label
    root_of: Array  # each new region
    crowded: int  # whether a group may have more than CROWD members


@kernel()
def _enlist(r: int, target: Array, head: Array, following: Array, roots: Array, is_root: Array) -> None:
    root = target[r]
    is_root[r] = root == r
    if root >= 0 and target[root] != root:
        root = find_root(target, root)
    roots[r] = root
    # Roots and nodata exchange with a cell of their own that nothing reads, which is cheaper than a branch.
    following[r] = atomic_exchange(head, 3 * root + (root == r) if root >= 0 else 3 * r + 1, r)
    if following[r] >= 0 and atomic_add(head, 3 * root + 2, 1) == _LAST_COUNT:
        is_root[target.shape[0]] = 1


@kernel()
def _number(r: int, roots_so_far: Array, table: Array, root_of: Array) -> None:
    root = table[r]
    table[r] = roots_so_far[root] if root >= 0 else 0
    if root >= 0:
        root_of[roots_so_far[root] - 1] = root


def form_groups(backend: Backend, target: Array, ends: Sequence[int] = ()) -> tuple[Groups, list[int]]:
    """Number the trees of the shallow forest `target` by their roots.

    `ends` say where each member of a batch ends among the regions. Also returns where each ends among the groups,
    so the last of those is the number of groups.
    """
    count = len(target)
    head = backend.full(3 * count, -1, np.int32)
    is_root = backend.zeros(count + 1, np.uint8)
    following = backend.empty(count, np.int32)
    table = backend.empty(count, np.int32)
    backend.launch(_enlist, count, target, head, following, table, is_root)
    if len(ends) > 1:
        sums = backend.scan(is_root)
        places = backend.to_device(np.array([*ends, count + 1], np.int32))
        *new_ends, with_flag = backend.to_host(relabel(backend, places, sums)).tolist()
        roots_so_far = sums[:-1]
        crowded = with_flag > new_ends[-1]
    else:
        roots_so_far, total, crowded = backend.flagged_positions(is_root)
        new_ends = [total]
    root_of = backend.empty(new_ends[-1], np.int32)
    backend.launch(_number, count, roots_so_far, table, root_of)
    return Groups(target, head, following, roots_so_far, table, root_of, int(crowded)), new_ends


def groups_of_forest(backend: Backend, parent: Array, ends: Sequence[int] = ()) -> tuple[Groups, list[int]]:
    """Do what `form_groups` does, for a forest of any depth."""
    return form_groups(backend, find_roots(backend, parent)[0], ends)


@kernel()
def _unite_pairs(e: int, parent: Array, gave_up: Array, first: Array, second: Array) -> None:
    unite(parent, first[e], second[e], gave_up)


def join_pairs(backend: Backend, first: Array, second: Array, ends: Sequence[int]) -> tuple[Groups, list[int]]:
    """Do what `form_groups` does, for the groups that these pairs of regions form."""
    parent = united(backend, _unite_pairs, len(first), backend.arange(ends[-1]), first, second)
    return groups_of_forest(backend, parent, ends)


@kernel()
def _mark_crowds(r: int, groups: Groups, marks: Array) -> None:
    root = groups.root_of[groups.table[r] - 1]
    marks[r] = root != r and groups.head[3 * root + 2] > _LAST_COUNT


@kernel()
def _list_crowds(r: int, table: Array, marks: Array, position: Array, members: Array, keys: Array) -> None:
    if marks[r]:
        members[position[r] - 1] = r
        keys[position[r] - 1] = table[r] - 1


@kernel()
def _fold_crowds(
    k: int, members: Array, order: Array, offsets: Array, stride: int, groups: Groups, regions: Regions
) -> None:
    member = members[order[k]]
    group = groups.table[member] - 1
    if (k - offsets[group]) % (stride * CROWD) == 0:
        for other in range(k + stride, min(k + stride * CROWD, offsets[group + 1]), stride):
            combine(regions, member, regions, members[order[other]], 1.0, regions, member)
    if k == offsets[group]:
        groups.head[3 * groups.root_of[group]] = member
        groups.following[member] = -1


def fold_crowds(backend: Backend, regions: Regions, groups: Groups) -> None:
    """Pool each crowded group's members into one of them, in place, by a tree of fixed shape."""
    backend.launch(_mark_crowds, len(groups.table), groups, marks := backend.empty(len(groups.table), np.uint8))
    position, total = backend.positions(marks)
    members = backend.empty(total, np.int32)
    keys = backend.empty(total, np.int32)
    stride = 1
    backend.launch(_list_crowds, len(marks), groups.table, marks, position, members, keys)
    order, offsets = backend.group(keys, len(groups.root_of))
    while stride < total:
        backend.launch(_fold_crowds, total, members, order, offsets, stride, groups, regions)
        stride *= CROWD


@device
def _in_falling_order(head: int, following: Array) -> int:
    """Sort a list of members, which threads made in any order, since float sums depend on it. A radix sort."""
    member = int64(head)
    differing = 0
    falling = True
    while following[member] >= 0:
        falling &= following[member] < member
        member = following[member]
        differing |= member ^ head
    while differing and not falling:
        bit = differing & -differing
        differing -= bit
        set_head = -1
        set_tail = -1
        clear_head = -1
        clear_tail = -1
        member = head
        while member >= 0:
            if member & bit:
                if set_tail >= 0:
                    following[set_tail] = member
                set_head = member if set_head < 0 else set_head
                set_tail = member
            else:
                if clear_tail >= 0:
                    following[clear_tail] = member
                clear_head = member if clear_head < 0 else clear_head
                clear_tail = member
            member = following[member]
        following[set_tail] = clear_head
        following[clear_tail] = -1
        head = set_head
    return head


@device
def _settle(regions: Regions, r: int, swallowed: int, parameters: Any) -> None:
    """Take swallowed boundary off the perimeter, and renew the criterion's own term."""
    regions.geometry[r, PERIMETER] = max(regions.geometry[r, PERIMETER] - 2.0 * float32(swallowed), 4.0)
    regions.geometry[r, OWN_COST] = region_cost(regions, r, parameters)


@kernel()
def pool_groups(o: int, regions: Regions, groups: Groups, inner: Array, parameters: Any, out: Regions) -> None:
    root = groups.root_of[o]
    first = int64(groups.head[3 * root])
    alone = if_less(first, 0)
    if select(alone, -1, groups.following[max(first, 0)]) >= 0:
        first = _in_falling_order(first, groups.following)
    combine(regions, root, regions, select(alone, root, first), float32(1 + alone), out, o)
    member = select(alone, -1, groups.following[max(first, 0)])
    while member >= 0:
        combine(out, o, regions, member, 1.0, out, o)
        member = groups.following[member]
    _settle(out, o, inner[o], parameters)


@kernel()
def pool_pixel_pairs(o: int, pixels: Any, groups: Groups, out: Regions, inner: Array) -> None:
    root = groups.root_of[o]
    other = groups.head[3 * root]  # always the later pixel
    inner[o] = other >= 0
    combine(pixels, root, pixels, max(other, root), float32(inner[o]), out, o)


@kernel()
def settle(r: int, regions: Regions, inner: Array, parameters: Any) -> None:
    _settle(regions, r, inner[r], parameters)


@kernel()
def carry_flags(r: int, flags: Array, table: Array, out: Array) -> None:
    if flags[r] and table[r]:
        out[table[r] - 1] = 1
