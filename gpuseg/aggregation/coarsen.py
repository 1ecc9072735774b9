"""One step of coarsening a weighted graph: seeds, the interpolation P, and the coarse graph P'WP.

One thread computes each row, always in the same order, so the float sums are the same on every device. A long row is
taken in `chunks`.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.chunks import Chunk, chunks, is_last_chunk, within_chunk
from gpuseg.backend.kernels import atomic_add, atomic_max, device, float_to_bits, int64, kernel, narrow
from gpuseg.backend.maths import LOW_32, scramble
from gpuseg.errors import TooLargeError

SEED_SHARE = 0.2  # every other node sends more than this share of its coupling to seeds
ROW_LENGTH = 3  # entries kept in a row of P; with all of them the coarse graphs fill in
WEAKEST = 1e-20  # no coupling is less, so that none underflows and every connected patch ends as one node
_RIVAL_SHARE = 0.1  # of a node's coupling; a neighbour with more of it cannot become a seed in the same pass
_NEGLIGIBLE = 0.1  # an entry of P under this share of its row's largest is dropped
_OPEN, _SEED, _FOLLOWER, _ABSENT = range(4)  # a node's state: undecided, a seed, tied to seeds, or nodata
_WORKERS = 1 << 13  # threads of one launch, each with its own hash table

_SCRATCH_SLOTS = 1 << 22  # of all those tables together, which bounds their memory
_FIRST_SLOTS = 256  # of one table
_SLOT_GROWTH = 8  # for the rows that overflow their table, and are done again
# The cells of `_galerkin`'s status: the entries written or needed, the rows that overflowed, the longest row, and the
# last launch in which a worker ran out of steps.
_ENTRIES, _OVERFLOWS, _LONGEST, _UNFINISHED = range(4)
# The cells of a worker's cursor: its finished rows, and in its current row the members summed, the entries summed of
# the next member, the slots in use, the slots written out, and the next place in the output.
_ROWS_DONE, _MEMBERS_DONE, _ENTRIES_DONE, _USED, _WRITTEN, _PLACE = range(6)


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
def _open_nodes(i: int, chunk: Chunk, graph: Couplings, state: DeviceArray, total: DeviceArray) -> None:
    """Mark one node as undecided, or as absent, and sum its `total` coupling."""
    coupling = total[i] if chunk.start else 0.0
    first, last = within_chunk(graph.start[i], graph.degree[i], chunk)
    for k in range(first, last):
        coupling += graph.weight[k]
    state[i] = _OPEN if graph.degree[i] >= 0 else _ABSENT
    total[i] = coupling


@kernel()
def _claim(
    i: int,
    chunk: Chunk,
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
    first, last = within_chunk(graph.start[i], graph.degree[i], chunk)
    for k in range(first, last):
        j = graph.neighbour[k]
        is_rival = (state[j] == _OPEN) & (graph.weight[k] > _RIVAL_SHARE * total[i])
        if is_rival & (_priority(volume, tie_break, j) > _priority(volume, tie_break, i)):
            is_seed[i] = 0
            return
    if chunk.start == 0:  # a later chunk may take it back
        is_seed[i] = 1


@kernel()
def _update_state(
    i: int,
    chunk: Chunk,
    graph: Couplings,
    total: DeviceArray,
    is_seed: DeviceArray,
    partial_sums: DeviceArray,
    state: DeviceArray,
    any_undecided: DeviceArray,
) -> None:
    """Update one undecided node's state from the seeds so far. Set `any_undecided[0]` if it is still undecided.

    Between chunks, `partial_sums` holds its coupling to seeds.
    """
    if state[i] != _OPEN:
        return
    to_seeds = partial_sums[i] if chunk.start else 0.0
    first, last = within_chunk(graph.start[i], graph.degree[i], chunk)
    for k in range(first, last):
        to_seeds += graph.weight[k] if is_seed[graph.neighbour[k]] else 0.0
    if not is_last_chunk(graph.degree[i], chunk):
        partial_sums[i] = to_seeds
        return
    state[i] = _SEED if is_seed[i] else _FOLLOWER if to_seeds > SEED_SHARE * total[i] else _OPEN
    if state[i] == _OPEN:
        any_undecided[0] = 1


def choose_seeds(
    backend: Backend, graph: Couplings, longest: int, volume: DeviceArray, tie_break: DeviceArray
) -> DeviceArray:
    """Return flags on a set of nodes to which every other node is strongly coupled. No row exceeds `longest`."""
    count = len(graph.start)
    row_chunks = chunks(backend, longest)
    state = backend.empty(count, np.uint8)
    total = backend.empty(count, np.float32)
    partial_sums = backend.zeros(count if len(row_chunks) > 1 else 0, np.float32)
    is_seed = backend.zeros(count, np.uint8)
    for chunk in row_chunks:
        backend.launch(_open_nodes, count, chunk, graph, state, total)
    while True:
        for chunk in row_chunks:
            backend.launch(_claim, count, chunk, graph, volume, tie_break, total, state, is_seed)
        any_undecided = backend.zeros(1, np.uint8)
        for chunk in row_chunks:
            backend.launch(_update_state, count, chunk, graph, total, is_seed, partial_sums, state, any_undecided)
        if not backend.item(any_undecided, 0):
            return is_seed


@kernel()
def _interpolate(
    i: int,
    chunk: Chunk,
    graph: Couplings,
    is_seed: DeviceArray,
    number: DeviceArray,
    p: Interpolation,
    keys: DeviceArray,
) -> None:
    """Write one node's row of P: its strongest couplings to seeds, scaled to a sum of 1.

    `number` has the prefix sums of the seeds. `keys` gets the columns plus 1, by which P is then transposed.
    """
    if chunk.start == 0:
        for slot in range(ROW_LENGTH):
            p.column[i, slot] = -1
            p.weight[i, slot] = 0.0
    if is_seed[i]:
        p.column[i, 0] = number[i] - 1
        p.weight[i, 0] = 1.0
    else:
        first, last = within_chunk(graph.start[i], graph.degree[i], chunk)
        for k in range(first, last):
            if is_seed[graph.neighbour[k]]:
                column = number[graph.neighbour[k]] - 1
                weight = graph.weight[k]
                for slot in range(ROW_LENGTH):  # an insertion sort
                    if weight > p.weight[i, slot]:
                        column, p.column[i, slot] = p.column[i, slot], column
                        weight, p.weight[i, slot] = p.weight[i, slot], weight
    if not is_last_chunk(graph.degree[i], chunk):
        return
    total = 0.0
    for slot in range(ROW_LENGTH):
        if p.weight[i, slot] < _NEGLIGIBLE * p.weight[i, 0]:
            p.column[i, slot] = -1
            p.weight[i, slot] = 0.0
        total += p.weight[i, slot]
    for slot in range(ROW_LENGTH):
        p.weight[i, slot] = p.weight[i, slot] / max(total, WEAKEST)
        keys[i, slot] = p.column[i, slot] + 1


def interpolation(
    backend: Backend, graph: Couplings, longest: int, is_seed: DeviceArray
) -> tuple[Interpolation, Members]:
    """Return the interpolation matrix P for these seeds, and its transpose."""
    shape = (len(is_seed), ROW_LENGTH)
    number, seeds = backend.prefix_sums(is_seed)
    p = Interpolation(backend.empty(shape, np.int32), backend.empty(shape, np.float32))
    keys = backend.empty(shape, np.int32)
    for chunk in chunks(backend, longest):
        backend.launch(_interpolate, len(is_seed), chunk, graph, is_seed, number, p, keys)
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
    cursors: DeviceArray  # (workers, 6): how far each has got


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


@device
def _sum_row(
    row: int, steps: int, graph: Couplings, p: Interpolation, members: Members, scratch: _RowTables, w: int
) -> int:
    """Go on summing one row of P'WP into worker w's table, and return the steps that are left.

    If any are, the row is complete or has overflowed.
    """
    cursor = scratch.cursors[w]
    m = members.offsets[row + 1] + cursor[_MEMBERS_DONE]
    done = cursor[_ENTRIES_DONE]
    used = cursor[_USED]
    while m < members.offsets[row + 2] and steps > 0 and used < scratch.filled.shape[1]:
        i, share = member(members, p, m)
        if done == 0:
            used = _add_row(p, i, share * graph.internal[i], scratch, w, used)
        stop = min(int64(graph.degree[i]), done + steps)
        for k in range(graph.start[i] + done, graph.start[i] + stop):
            used = _add_row(p, graph.neighbour[k], share * graph.weight[k], scratch, w, used)
        steps -= stop - done + 1
        done = stop
        if done == graph.degree[i]:
            m += 1
            done = 0
    cursor[_MEMBERS_DONE] = m - members.offsets[row + 1]
    cursor[_ENTRIES_DONE] = done
    cursor[_USED] = used
    return steps


@device
def _write_row(
    row: int, steps: int, scratch: _RowTables, w: int, out: Couplings, overflowed: DeviceArray, status: DeviceArray
) -> int:
    """Go on moving worker w's table to a row of `out`, and return the steps that are left.

    A row that has overflowed is only listed. Once the table is empty, the cursor moves to the next row.
    """
    cursor = scratch.cursors[w]
    used = cursor[_USED]
    written = cursor[_WRITTEN]
    has_overflowed = used == scratch.filled.shape[1]
    if written == 0 and has_overflowed:
        overflowed[atomic_add(status, _OVERFLOWS, 1)] = row
        cursor[_PLACE] = out.neighbour.shape[0]
    elif written == 0:
        if used - 1 > status[_LONGEST]:
            atomic_max(status, _LONGEST, used - 1)
        cursor[_PLACE] = atomic_add(status, _ENTRIES, used - 1)
        out.start[row] = cursor[_PLACE]
        out.degree[row] = used - 1
    k = cursor[_PLACE]
    stop = min(used, written + steps)
    for n in range(written, stop):
        slot = scratch.filled[w, n]
        if scratch.keys[w, slot] == row:
            out.internal[row] = scratch.sums[w, slot]
        elif k < out.neighbour.shape[0]:
            out.neighbour[k] = scratch.keys[w, slot]
            out.weight[k] = max(scratch.sums[w, slot], WEAKEST)
            k += 1
        scratch.keys[w, slot] = -1
        scratch.sums[w, slot] = 0.0
    cursor[_PLACE] = k
    cursor[_WRITTEN] = stop
    if stop == used:
        cursor[_ROWS_DONE] += 1
        cursor[_MEMBERS_DONE] = cursor[_ENTRIES_DONE] = cursor[_USED] = cursor[_WRITTEN] = 0
    return steps - int64(stop - written)


@kernel(grain=32)
def _galerkin(
    w: int,
    turn: int,
    steps: int,
    rows: DeviceArray,
    graph: Couplings,
    p: Interpolation,
    members: Members,
    scratch: _RowTables,
    out: Couplings,
    overflowed: DeviceArray,
    status: DeviceArray,
) -> None:
    """Compute one worker's share of these `rows` of P'WP, for up to `steps` entries. A later `turn` goes on."""
    workers = scratch.keys.shape[0]
    first = w * rows.shape[0] // workers
    last = (w + 1) * rows.shape[0] // workers
    while first + scratch.cursors[w, _ROWS_DONE] < last:
        row = rows[first + scratch.cursors[w, _ROWS_DONE]]
        steps = _sum_row(row, steps, graph, p, members, scratch, w)
        if steps <= 0:
            status[_UNFINISHED] = turn
            return
        steps = _write_row(row, steps, scratch, w, out, overflowed, status)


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


def _empty_tables(backend: Backend, rows: int, slots: int) -> _RowTables:
    """Return the hash tables of as many workers as these rows need and the memory allows."""
    workers = max(1, min(rows, _WORKERS, _SCRATCH_SLOTS // slots))
    return _RowTables(
        keys=backend.full((workers, slots), -1, np.int32),
        sums=backend.zeros((workers, slots), np.float32),
        filled=backend.empty((workers, slots // 2), np.int32),
        cursors=backend.zeros((workers, _PLACE + 1), np.int64),
    )


def _multiply(
    backend: Backend, graph: Couplings, p: Interpolation, members: Members, out: Couplings
) -> tuple[int, int]:
    """Write P'WP to `out`, as far as that has room. Return the number of its entries, and its longest row's."""
    rows = backend.arange(len(out.start))
    slots = _FIRST_SLOTS
    status = backend.zeros(_UNFINISHED + 1, np.int64)
    turn = 0
    while True:
        scratch = _empty_tables(backend, len(rows), slots)
        overflowed = backend.empty(len(rows), np.int32)
        unfinished = turn
        while unfinished == turn:
            turn += 1
            arrays = rows, graph, p, members, scratch, out, overflowed, status
            backend.launch(_galerkin, len(scratch.keys), turn, backend.max_thread_steps, *arrays)
            entries, overflows, longest, unfinished = backend.to_host(status).tolist()
        if overflows == 0:
            return entries, longest
        rows = overflowed[:overflows]
        slots *= _SLOT_GROWTH
        status = backend.to_device(np.array([entries, 0, longest, 0], np.int64))


def coarse_graph(backend: Backend, graph: Couplings, p: Interpolation, members: Members) -> tuple[Couplings, int]:
    """Return P'WP, and the length of its longest row.

    The room that it needs is guessed, and the product is repeated if the guess was short.
    """
    capacity = len(graph.neighbour) * 5 // 4 + 64
    while True:
        out = allocate(backend, len(members.offsets) - 2, capacity)
        entries, longest = _multiply(backend, graph, p, members, out)
        if entries <= capacity:
            return out._replace(neighbour=out.neighbour[:entries], weight=out.weight[:entries]), longest
        capacity = entries
