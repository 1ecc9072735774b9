"""Seeded region growing, many regions at a time, with exactly the result of growing them one by one.

In order of rank, each pixel that is still free seeds a region, and takes the free 4-connected pixels within the
threshold of its own grey value. Here seeds flood together, and a lower rank takes pixels from a higher one. A region
that was robbed, or that can grow further, is erased and flooded again. The lowest such rank is right after every pass,
and only the sequential result is stable, so the order of the threads cannot matter.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, abreast, atomic_min, columns, device, int64, kernel
from gpuseg.backend.maths import scramble
from gpuseg.imaging.labels import Labels, number_trees

# A claim is (rank << 16 | the seed's grey << 8 | the step that reached the pixel), so one atomic takes all three.
_FREE = (1 << 62) - 1
_BLOCKED = -1
_SEED = 4
_BATCH_GROWTH = 8
_FEWEST_THREADS = 4  # estimated to flood faster than one, with the mending that they cause; two do not


class Order(NamedTuple):
    rank: Array  # (rows, cols)
    pixel: Array  # of each rank that is used


@kernel()
def _shuffle(i: int, bits: int, salt: int, first: int, rank: Array) -> None:
    """A seeded permutation of 0..2**bits - 1: each step is reversible."""
    mask = (1 << bits) - 1
    value = i
    for turn in range(3):
        value = ((value ^ scramble(turn, salt)) & mask) * 0x2C1B3C6D & mask
        value ^= value >> ((bits + 1) >> 1)
    rank[i] = first + value


@kernel()
def _put_first(k: int, pixels: Array, rank: Array) -> None:
    rank[pixels[k]] = k


@kernel()
def _invert(i: int, rank: Array, pixel: Array) -> None:
    pixel[rank[i]] = i


def seed_order(backend: Backend, shape: tuple[int, int], leading: Any, seed: int) -> Order:
    """The `leading` pixels (flat indices) in their order, and then all others at random."""
    size = shape[0] * shape[1]
    bits = max((size - 1).bit_length(), 1)
    rank = backend.empty(size, np.int32)
    pixel = backend.empty(len(leading) + (1 << bits), np.int32)
    backend.launch(_shuffle, size, bits, scramble(seed, 1), len(leading), rank)
    backend.launch(_put_first, len(leading), backend.to_device(leading), rank)
    backend.launch(_invert, size, rank, pixel)
    return Order(rank.reshape(shape), pixel)


@kernel()
def _clear(y: int, x: int, valid: Array, claims: Array) -> None:
    claims[y + 1, x + 1] = _FREE if valid[y, x] else _BLOCKED


@device
def _wants(claim: int, held: int, grey: int, threshold: int) -> bool:
    return (claim >= 0) & (claim >> 16 < held >> 16) & (abs(((claim >> 8) & 255) - int64(grey)) <= threshold)


@device
def _deserving(y: int, x: int, claims: Array, grey: Array, rank: Array, threshold: int, limit: int) -> int:
    """The lowest rank that ought to have this pixel and does not, or -1."""
    held = claims[y + 1, x + 1]
    best = int64(rank[y, x])
    here = int64(grey[y, x])
    for claim in (claims[y, x + 1], claims[y + 1, x], claims[y + 1, x + 2], claims[y + 2, x + 1]):
        unable = (claim | (threshold - abs(((claim >> 8) & 255) - here))) >> 63  # all ones or 0, to spare a branch
        best = min(best, ((claim | unable) >> 16) & _FREE)
    return best if best < min(held >> 16, limit) else -1


@kernel(grain=1)
def _find_unfinished(
    y: int,
    part: int,
    lanes: int,
    claims: Array,
    grey: Array,
    rank: Array,
    threshold: int,
    limit: int,
    begun: int,
    redo: Array,
    found_any: Array,
) -> None:
    """Most pixels are finished, which a vector's worth at a time can show.

    `found_any` has a flag for the ranks below `begun`, which may hold pixels already, and one for the others.
    """
    start, stop = columns(part, lanes, grey.shape[1])
    for first in range(start, stop, 16):
        found = 0
        last = min(first + 16, stop)
        for x in abreast(first, last):
            found += int64(_deserving(y, x, claims, grey, rank, threshold, limit) >= 0)
        for x in range(first, last if found else first):
            best = _deserving(y, x, claims, grey, rank, threshold, limit)
            if best >= 0:
                redo[best] = 1
                found_any[int64(best >= begun)] = 1


@kernel()
def _erase(i: int, claims: Array, redo: Array, robbed: Array) -> None:
    if (claims[i] >= 0) & (claims[i] != _FREE) and redo[claims[i] >> 16] | robbed[claims[i] >> 16]:
        claims[i] = _FREE


@device
def _take(claims: Array, i: int, claim: int, robbed: Array, busy: Array) -> bool:
    before = atomic_min(claims, i, claim)
    if before >> 16 > claim >> 16 and before != _FREE:
        robbed[before >> 16] = 1
        busy[0] = 1
    return before > claim


@device
def _walk(
    origin: int, mine: int, cols: int, grey: Array, threshold: int, most: int, claims: Array, robbed: Array, busy: Array
) -> int:
    """Depth first with no stack: the way back is in the claims. `grey` and `claims` have a margin of one pixel.

    Returns the steps that it took, which are `most` at most, and 4 if there was nothing to take.
    """
    i = origin
    steps = (-1, 1, -cols - 2, cols + 2)
    side = 0
    for taken in range(most):
        if side < 4:
            j = i + steps[side]
            if _wants(mine, claims[j], grey[j], threshold) and _take(claims, j, mine | side, robbed, busy):
                i = j
                side = -1
        else:
            claim = claims[i]
            side = claim & 255
            if i == origin or claim >> 16 != mine >> 16 or side == _SEED:
                return taken
            i -= steps[side]
        side += 1
    return most


@kernel(grain=1 << 18)  # threads flood out of order, and mending that costs more than a small batch does
def _flood(
    rank: int,
    pixels: Array,
    cols: int,
    grey: Array,
    threshold: int,
    redo: Array,
    again: Array,
    claims: Array,
    robbed: Array,
    busy: Array,
    most: int,
    unfinished: Array,
) -> None:
    if not redo[rank] | again[rank]:
        return
    redo[rank] = again[rank] = 0
    i = pixels[rank] + 2 * (pixels[rank] // cols) + cols + 3
    mine = (rank << 16) | (int64(grey[i]) << 8)
    if claims[i] < mine or not _take(claims, i, mine | _SEED, robbed, busy):
        return
    if _walk(i, mine, cols, grey, threshold, most, claims, robbed, busy) == most:
        unfinished[0] = 1


@kernel()
def _extend(
    i: int, cols: int, grey: Array, threshold: int, claims: Array, robbed: Array, busy: Array, most: int, grew: Array
) -> None:
    """Where a flood was cut short, every pixel of its front goes on at once."""
    claim = claims[i]
    if 0 <= claim < _FREE and _walk(i, claim & ~255, cols, grey, threshold, most, claims, robbed, busy) > 4:
        grew[0] = 1


@kernel()
def _point_at_seeds(y: int, x: int, claims: Array, pixels: Array, parent: Array) -> None:
    claim = claims[y + 1, x + 1]
    parent[y, x] = pixels[claim >> 16] if claim >= 0 else -1


def grow(backend: Backend, grey: Array, valid: Array, order: Order, threshold: int, first_batch: int) -> Labels:
    """Ranks start in growing batches, since most seeds are covered before their turn and need never flood."""
    rows, cols = grey.shape
    claims = backend.full((rows + 2, cols + 2), _BLOCKED, np.int64)
    framed = backend.zeros((rows + 2, cols + 2), np.uint8)
    framed[1:-1, 1:-1] = grey
    backend.launch(_clear, grey.shape, valid, claims)
    redo, robbed, spare = (backend.zeros(len(order.pixel), np.uint8) for _ in range(3))
    limit = min(max(first_batch, 1), len(redo))
    begun = 0
    flat = claims.reshape(-1)
    flooding = backend.alone_below(_FEWEST_THREADS)
    busy = backend.zeros(2, np.uint8)
    while True:
        backend.launch_rows(_find_unfinished, grey.shape, claims, grey, order.rank, threshold, limit, begun, redo, busy)
        must_mend, has_seeds = backend.to_host(busy).tolist()  # a robbery sets the first flag too
        if must_mend or has_seeds:
            busy = backend.zeros(2, np.uint8)
            (robbed, spare) = (spare, robbed)
            if must_mend:
                backend.launch(_erase, len(flat), flat, redo, spare)
            ground = (cols, framed.reshape(-1), threshold)
            state = (flat, robbed, busy, backend.longest_walk)
            more = backend.zeros(1, np.uint8)
            flooding.launch(_flood, limit, order.pixel, *ground, redo, spare, *state, more)
            while backend.item(more, 0):
                backend.launch(_extend, len(flat), *ground, *state, more := backend.zeros(1, np.uint8))
        elif limit == len(redo):
            break
        begun = limit
        if not (must_mend or backend.item(busy, 0)):
            limit = min(limit * _BATCH_GROWTH, len(redo))
    parent = backend.empty(grey.shape, np.int32)
    backend.launch(_point_at_seeds, grey.shape, claims, order.pixel, parent)
    image, total = number_trees(backend, parent.reshape(-1))
    return Labels(image.reshape(grey.shape), total)
