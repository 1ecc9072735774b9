"""One step of coarsening a weighted graph: seeds, the interpolation P, and the coarse graph P'WP.

One thread computes each row, always in the same order, so the float sums are the same on every device.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, atomic_max, device, float_to_bits, int64, kernel, narrow
from gpuseg.backend.maths import LOW_32, ceil_div, scramble
from gpuseg.errors import TooLargeError

SEED_SHARE = 0.2  # every other node sends more than this share of its coupling to seeds
ROW_LENGTH = 3  # entries kept in a row of P; with all of them the coarse graphs fill in
WEAKEST = 1e-20  # no coupling is less, so that none underflows and every connected patch ends as one node
_RIVAL_SHARE = 0.1  # of a node's coupling; a neighbour with more of it cannot become a seed in the same pass
_NEGLIGIBLE = 0.1  # an entry of P under this share of its row's largest is dropped
_OPEN, _SEED, _FOLLOWER, _ABSENT = range(4)  # a node's state: undecided, a seed, tied to seeds, or nodata
_WORKERS = 1 << 13  # threads of one launch, each with its own hash table
_ROWS_PER_WORKER = 8  # in one launch, which bounds a GPU thread's steps
_SCRATCH_SLOTS = 1 << 22  # of all those tables together, which bounds their memory
_FIRST_SLOTS = 256  # of one table; it grows if a row overflows it
_ENTRIES, _OVERFLOWED, _LONGEST = 0, 1, 2  # the cells of `_galerkin`'s status


class Couplings(NamedTuple):
    """The sparse symmetric W. Row i is neighbour[start[i]:start[i] + degree[i]]; rows lie in any order."""

    start: DeviceArray
    degree: DeviceArray  # -1 for a pixel of nodata
    neighbour: DeviceArray
    weight: DeviceArray
    internal: DeviceArray  # the diagonal


@narrow
class Interpolation(NamedTuple):
    """P, as (nodes, ROW_LENGTH) columns and weights, largest first. An unused column is -1."""

    column: DeviceArray
    weight: DeviceArray


class Members(NamedTuple):
    """P transposed: aggregate k owns the flat entries order[offsets[k + 1]:offsets[k + 2]]."""

    order: DeviceArray
    offsets: DeviceArray


@device
def tie_break_at(y: int, x: int) -> int:
    """Return a pixel's tie-break, a hash of its position.

    It does not depend on the pixel's number, so a change in one part of a scene leaves the rest alone.
    """
    return scramble(scramble(scramble(y, 1) ^ x, 0), 0) >> 1


@device
def _priority(volume: DeviceArray, tie_break: DeviceArray, i: int) -> int:
    """Return a node's priority as a seed: larger nodes first, by half octaves, and by their tie-breaks within those."""
    half_octave = int64(float_to_bits(volume[i])) >> 22  # the exponent, and the first bit of the mantissa
    return (half_octave << 32) | int64(tie_break[i])


@kernel()
def _open_nodes(i: int, graph: Couplings, state: DeviceArray, total: DeviceArray) -> None:
    """Mark one node as undecided, or as absent, and write its `total` coupling."""
    coupling = 0.0
    for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
        coupling += graph.weight[k]
    state[i] = _OPEN if graph.degree[i] >= 0 else _ABSENT
    total[i] = coupling


@kernel()
def _claim(
    i: int,
    graph: Couplings,
    volume: DeviceArray,
    tie_break: DeviceArray,
    total: DeviceArray,
    state: DeviceArray,
    is_seed: DeviceArray,
) -> None:
    """Make one undecided node a seed, unless a strongly coupled undecided neighbour has a higher priority."""
    if state[i] != _OPEN:
        return
    for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
        j = graph.neighbour[k]
        is_rival = (state[j] == _OPEN) & (graph.weight[k] > _RIVAL_SHARE * total[i])
        if is_rival & (_priority(volume, tie_break, j) > _priority(volume, tie_break, i)):
            return
    is_seed[i] = 1


@kernel()
def _update_state(
    i: int, graph: Couplings, total: DeviceArray, is_seed: DeviceArray, state: DeviceArray, any_undecided: DeviceArray
) -> None:
    """Update one undecided node's state from the seeds so far.

    Set `any_undecided[0]` if it is still undecided.
    """
    if state[i] != _OPEN:
        return
    to_seeds = 0.0
    for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
        to_seeds += graph.weight[k] if is_seed[graph.neighbour[k]] else 0.0
    state[i] = _SEED if is_seed[i] else _FOLLOWER if to_seeds > SEED_SHARE * total[i] else _OPEN
    if state[i] == _OPEN:
        any_undecided[0] = 1


def choose_seeds(backend: Backend, graph: Couplings, volume: DeviceArray, tie_break: DeviceArray) -> DeviceArray:
    """Return flags on a set of nodes to which every other node is strongly coupled."""
    count = len(graph.start)
    state = backend.empty(count, np.uint8)
    total = backend.empty(count, np.float32)
    is_seed = backend.zeros(count, np.uint8)
    backend.launch(_open_nodes, count, graph, state, total)
    while True:
        backend.launch(_claim, count, graph, volume, tie_break, total, state, is_seed)
        any_undecided = backend.zeros(1, np.uint8)
        backend.launch(_update_state, count, graph, total, is_seed, state, any_undecided)
        if not backend.item(any_undecided, 0):
            return is_seed


@kernel()
def _interpolate(
    i: int, graph: Couplings, is_seed: DeviceArray, number: DeviceArray, p: Interpolation, keys: DeviceArray
) -> None:
    """Write one node's row of P: its strongest couplings to seeds, scaled to a sum of 1.

    `number` has the prefix sums of the seeds. `keys` gets the columns plus 1, by which P is then transposed.
    """
    for slot in range(ROW_LENGTH):
        p.column[i, slot] = -1
        p.weight[i, slot] = 0.0
    if is_seed[i]:
        p.column[i, 0] = number[i] - 1
        p.weight[i, 0] = 1.0
    else:
        for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
            if is_seed[graph.neighbour[k]]:
                column = number[graph.neighbour[k]] - 1
                weight = graph.weight[k]
                for slot in range(ROW_LENGTH):  # an insertion sort
                    if weight > p.weight[i, slot]:
                        column, p.column[i, slot] = p.column[i, slot], column
                        weight, p.weight[i, slot] = p.weight[i, slot], weight
    total = 0.0
    for slot in range(ROW_LENGTH):
        if p.weight[i, slot] < _NEGLIGIBLE * p.weight[i, 0]:
            p.column[i, slot] = -1
            p.weight[i, slot] = 0.0
        total += p.weight[i, slot]
    for slot in range(ROW_LENGTH):
        p.weight[i, slot] = p.weight[i, slot] / max(total, WEAKEST)
        keys[i, slot] = p.column[i, slot] + 1


def interpolation(backend: Backend, graph: Couplings, is_seed: DeviceArray) -> tuple[Interpolation, Members]:
    """Return the interpolation matrix P for these seeds, and its transpose."""
    shape = (len(is_seed), ROW_LENGTH)
    number, seeds = backend.prefix_sums(is_seed)
    p = Interpolation(backend.empty(shape, np.int32), backend.empty(shape, np.float32))
    keys = backend.empty(shape, np.int32)
    backend.launch(_interpolate, len(is_seed), graph, is_seed, number, p, keys)
    return p, Members(*backend.group(keys.reshape(-1), seeds + 1))


@device
def member(members: Members, p: Interpolation, m: int) -> tuple[int, float]:
    """Return the node at position m of P's transpose, and its share in the aggregate."""
    i = members.order[m] // ROW_LENGTH
    return i, p.weight[i, members.order[m] - i * ROW_LENGTH]


class _RowTables(NamedTuple):
    """A hash table for each worker, which sums one coarse row at a time."""

    keys: DeviceArray  # (workers, slots), a power of two; -1 where empty
    sums: DeviceArray
    filled: DeviceArray  # (workers, slots / 2): the slots in use, in the order of their first use


@device
def _add_row(p: Interpolation, j: int, amount: float, scratch: _RowTables, w: int, used: int) -> int:
    """Add `amount` times row j of P to worker w's hash table.

    Return the number of slots in use, which stops growing when the table is half full.
    """
    mask = scratch.keys.shape[1] - 1
    for entry in range(ROW_LENGTH):
        column = p.column[j, entry]
        if column < 0 or used == scratch.filled.shape[1]:
            break
        slot = (((column * 0x61C88647) & LOW_32) * (mask + 1)) >> 32
        while (scratch.keys[w, slot] != column) & (scratch.keys[w, slot] >= 0):
            slot = (slot + 1) & mask
        scratch.filled[w, used] = slot
        used += scratch.keys[w, slot] < 0
        scratch.keys[w, slot] = column
        scratch.sums[w, slot] += amount * p.weight[j, entry]
    return used


@kernel(grain=32)
def _galerkin(
    w: int,
    first: int,
    rows: int,
    graph: Couplings,
    p: Interpolation,
    members: Members,
    scratch: _RowTables,
    out: Couplings,
    status: DeviceArray,
) -> None:
    """Compute one worker's `rows` rows of P'WP.

    `status` gets the entries that were written or are needed, whether a table overflowed, and the longest row.
    """
    for row in range(first + w * rows, min(first + (w + 1) * rows, out.start.shape[0])):
        used = 0
        for m in range(members.offsets[row + 1], members.offsets[row + 2]):
            i, share = member(members, p, m)
            used = _add_row(p, i, share * graph.internal[i], scratch, w, used)
            for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
                used = _add_row(p, graph.neighbour[k], share * graph.weight[k], scratch, w, used)
        if used == scratch.filled.shape[1]:
            status[_OVERFLOWED] = 1
        if used - 1 > status[_LONGEST]:
            atomic_max(status, _LONGEST, used - 1)
        k = atomic_add(status, _ENTRIES, used - 1)
        out.start[row] = k
        out.degree[row] = used - 1
        for n in range(used):
            slot = scratch.filled[w, n]
            if scratch.keys[w, slot] == row:
                out.internal[row] = scratch.sums[w, slot]
            elif k < out.neighbour.shape[0]:
                out.neighbour[k] = scratch.keys[w, slot]
                out.weight[k] = max(scratch.sums[w, slot], WEAKEST)
                k += 1
            scratch.keys[w, slot] = -1
            scratch.sums[w, slot] = 0.0


def allocate(backend: Backend, nodes: int, entries: int) -> Couplings:
    """Allocate a graph of this size without setting it."""
    if entries >= 1 << 31:
        raise TooLargeError("the scene is too large for weighted aggregation; use --window or --bounds")
    return Couplings(
        start=backend.empty(nodes, np.int32),
        degree=backend.empty(nodes, np.int32),
        neighbour=backend.empty(entries, np.int32),
        weight=backend.empty(entries, np.float32),
        internal=backend.empty(nodes, np.float32),
    )


def coarse_graph(backend: Backend, graph: Couplings, p: Interpolation, members: Members) -> tuple[Couplings, int]:
    """Return P'WP, and the length of its longest row.

    The room that it needs is guessed, and the product is repeated if the guess was short.
    """
    count = len(members.offsets) - 2
    slots = _FIRST_SLOTS
    capacity = len(graph.neighbour) * 5 // 4 + 64
    while True:
        workers = max(1, min(count, _WORKERS, _SCRATCH_SLOTS // slots))
        keys = backend.full((workers, slots), -1, np.int32)
        sums = backend.zeros((workers, slots), np.float32)
        scratch = _RowTables(keys, sums, backend.empty((workers, slots // 2), np.int32))
        out = allocate(backend, count, capacity)
        status = backend.zeros(3, np.int64)
        rows = min(ceil_div(count, workers), _ROWS_PER_WORKER)
        for first in range(0, count, max(workers * rows, 1)):
            backend.launch(_galerkin, workers, first, rows, graph, p, members, scratch, out, status)
        entries, overflowed, longest = backend.to_host(status).tolist()
        if entries <= capacity and not overflowed:
            return out._replace(neighbour=out.neighbour[:entries], weight=out.weight[:entries]), longest
        slots = slots * 4 if overflowed else slots
        capacity = max(capacity, entries)
