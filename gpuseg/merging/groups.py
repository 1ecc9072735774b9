"""The second half of a round: regions that chose each other become one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, atomic_exchange, device, float32, int64, kernel
from gpuseg.backend.maths import if_less, select
from gpuseg.imaging.labels import find_root, find_roots, relabel, run_unions, unite
from gpuseg.merging.criterion import region_cost
from gpuseg.merging.regions import OWN_COST, PERIMETER, Regions, combine

LARGE_GROUP = 256  # the most members that one thread pools
_LAST_COUNT = LARGE_GROUP - 2  # a count begins at -1, with the second member


class Groups(NamedTuple):
    """The groups of regions that merge in one round.

    Each group's members form a linked list from its root.
    """

    target: DeviceArray  # whom each region joins: itself for a group's root, -1 for nodata
    head: DeviceArray  # three cells a root: its first member or -1, a spare, and a count of its members
    following: DeviceArray  # a member's next member, or -1
    roots_so_far: DeviceArray  # roots up to and including each region
    table: DeviceArray  # each region's new label
    root_of: DeviceArray  # the root of each new region
    has_large_groups: int  # whether a group may have more than CROWD members


@kernel()
def _enlist(
    r: int, target: DeviceArray, head: DeviceArray, following: DeviceArray, roots: DeviceArray, is_root: DeviceArray
) -> None:
    """Add one region to its root's list of members, and flag it if it is a root.

    The last cell of `is_root` flags that some group has more than CROWD members.
    """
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
def _number(r: int, roots_so_far: DeviceArray, table: DeviceArray, root_of: DeviceArray) -> None:
    """Replace one region's root, in `table`, by the new label, and record that root in `root_of`."""
    root = table[r]
    table[r] = roots_so_far[root] if root >= 0 else 0
    if root >= 0:
        root_of[roots_so_far[root] - 1] = root


def form_groups(backend: Backend, target: DeviceArray, ends: Sequence[int] = ()) -> tuple[Groups, list[int]]:
    """Return the groups that the trees of the shallow forest `target` form, numbered by their roots.

    `ends` say where each member of a batch ends among the regions. Also returns where each ends among the groups, so
    the last of those is the number of groups.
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
        roots_so_far, total, crowded = backend.prefix_sums_and_flag(is_root)
        new_ends = [total]
    root_of = backend.empty(new_ends[-1], np.int32)
    backend.launch(_number, count, roots_so_far, table, root_of)
    return Groups(target, head, following, roots_so_far, table, root_of, int(crowded)), new_ends


def groups_of_forest(backend: Backend, parent: DeviceArray, ends: Sequence[int] = ()) -> tuple[Groups, list[int]]:
    """Do what `form_groups` does, for a forest of any depth."""
    return form_groups(backend, find_roots(backend, parent)[0], ends)


@kernel()
def _unite_pairs(e: int, parent: DeviceArray, gave_up: DeviceArray, first: DeviceArray, second: DeviceArray) -> None:
    """Unite the two regions of one pair."""
    unite(parent, first[e], second[e], gave_up)


def join_pairs(
    backend: Backend, first: DeviceArray, second: DeviceArray, ends: Sequence[int]
) -> tuple[Groups, list[int]]:
    """Do what `form_groups` does, for the groups that these pairs of regions form."""
    parent = run_unions(backend, _unite_pairs, len(first), backend.arange(ends[-1]), first, second)
    return groups_of_forest(backend, parent, ends)


@kernel()
def _mark_large_groups(r: int, groups: Groups, marks: DeviceArray) -> None:
    """Flag one region if it is a member, not the root, of a group with more than CROWD members."""
    root = groups.root_of[groups.table[r] - 1]
    marks[r] = root != r and groups.head[3 * root + 2] > _LAST_COUNT


@kernel()
def _list_large_groups(
    r: int, table: DeviceArray, marks: DeviceArray, position: DeviceArray, members: DeviceArray, keys: DeviceArray
) -> None:
    """List one flagged region in `members`, with its group in `keys`."""
    if marks[r]:
        members[position[r] - 1] = r
        keys[position[r] - 1] = table[r] - 1


@kernel()
def _pool_large_groups(
    k: int,
    members: DeviceArray,
    order: DeviceArray,
    offsets: DeviceArray,
    stride: int,
    groups: Groups,
    regions: Regions,
) -> None:
    """Pool into one listed member up to CROWD others of its group, `stride` apart.

    The group's first listed member ends with all of them, and becomes the only one in the root's list.
    """
    member = members[order[k]]
    group = groups.table[member] - 1
    if (k - offsets[group]) % (stride * LARGE_GROUP) == 0:
        for other in range(k + stride, min(k + stride * LARGE_GROUP, offsets[group + 1]), stride):
            combine(regions, member, regions, members[order[other]], 1.0, regions, member)
    if k == offsets[group]:
        groups.head[3 * groups.root_of[group]] = member
        groups.following[member] = -1


def pool_large_groups(backend: Backend, regions: Regions, groups: Groups) -> None:
    """Pool each crowded group's members into one of them, in place, by a tree of fixed shape."""
    marks = backend.empty(len(groups.table), np.uint8)
    backend.launch(_mark_large_groups, len(marks), groups, marks)
    position, total = backend.prefix_sums(marks)
    members = backend.empty(total, np.int32)
    keys = backend.empty(total, np.int32)
    stride = 1
    backend.launch(_list_large_groups, len(marks), groups.table, marks, position, members, keys)
    order, offsets = backend.group(keys, len(groups.root_of))
    while stride < total:
        backend.launch(_pool_large_groups, total, members, order, offsets, stride, groups, regions)
        stride *= LARGE_GROUP


@device
def _in_falling_order(head: int, following: DeviceArray) -> int:
    """Sort a linked list of members by a radix sort, and return its new head.

    Threads made the list in any order, and float sums depend on that.
    """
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
def _finish_region(regions: Regions, r: int, inner_length: int, parameters: object) -> None:
    """Take the border that now lies inside a region off its perimeter, and renew the criterion's own term."""
    regions.geometry[r, PERIMETER] = max(regions.geometry[r, PERIMETER] - 2.0 * float32(inner_length), 4.0)
    regions.geometry[r, OWN_COST] = region_cost(regions, r, parameters)


@kernel()
def pool_groups(o: int, regions: Regions, groups: Groups, inner: DeviceArray, parameters: object, out: Regions) -> None:
    """Write new region `o`: its root's statistics, pooled with those of its members in a fixed order."""
    root = groups.root_of[o]
    first = int64(groups.head[3 * root])
    alone = if_less(first, 0)  # a mask, since a CPU would often mispredict a branch on it
    if select(alone, -1, groups.following[max(first, 0)]) >= 0:
        first = _in_falling_order(first, groups.following)
    combine(regions, root, regions, select(alone, root, first), float32(1 + alone), out, o)
    member = select(alone, -1, groups.following[max(first, 0)])
    while member >= 0:
        combine(out, o, regions, member, 1.0, out, o)
        member = groups.following[member]
    _finish_region(out, o, inner[o], parameters)


@kernel()
def pool_pixel_pairs(o: int, pixels: Regions, groups: Groups, out: Regions, inner: DeviceArray) -> None:
    """Write new region `o` from its one or two pixels, and the length of border between them."""
    root = groups.root_of[o]
    other = groups.head[3 * root]  # always the later pixel
    inner[o] = other >= 0
    combine(pixels, root, pixels, max(other, root), float32(inner[o]), out, o)


@kernel()
def finish_regions(r: int, regions: Regions, inner: DeviceArray, parameters: object) -> None:
    """Do `_finish_region` for one region."""
    _finish_region(regions, r, inner[r], parameters)


@kernel()
def carry_flags(r: int, flags: DeviceArray, table: DeviceArray, out: DeviceArray) -> None:
    """Flag the new region of one old region that is flagged."""
    if flags[r] and table[r]:
        out[table[r] - 1] = 1
