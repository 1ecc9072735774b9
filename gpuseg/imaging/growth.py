"""Seeded region growing, many regions at a time, with exactly the result of growing them one by one.

In order of rank, each pixel that is still free seeds a region, and takes the free 4-connected pixels within the
threshold of its own grey value. Here seeds flood together, and a lower rank takes pixels from a higher one. A region
that lost pixels, or that can grow further, is erased and flooded again. The lowest such rank is right after every pass,
and only the sequential result is stable, so the order of the threads cannot matter.

The kernels share these arrays. `claims` has each pixel's owner, with a margin of one pixel. `redo` flags the ranks that
must flood, and `lost_pixels` those from which a lower rank took any. `pending` has two flags: that some region must be
flooded again, and that some seed has yet to start.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_min, column_range, device, int64, kernel, simd_range
from gpuseg.backend.maths import scramble
from gpuseg.imaging.labels import Labels, number_trees

if TYPE_CHECKING:
    pass


# A claim is (rank << 16 | the seed's grey << 8 | the step that reached the pixel), so one atomic takes all three.
_FREE = (1 << 62) - 1  # higher than every claim
_BLOCKED = -1  # lower than every claim: nodata and the margin
_SEED = 4  # in place of a step, which is 0 to 3
_BATCH_GROWTH = 8  # by which the number of started ranks grows; larger batches flood more seeds in vain
_SIMD_WIDTH = 16
_INDEX_BITS = 29  # of a pixel within the largest tile and its margin
_MIN_FLOOD_THREADS = 4  # estimated to flood faster than one, with the reflooding that they cause; two do not


class SeedOrder(NamedTuple):
    """The order in which pixels become seeds."""

    rank: DeviceArray  # (rows, cols)
    pixel: DeviceArray  # of each rank that is used


@device
def _shuffled(i: int, bits: int, salt: int) -> int:
    """Return i's place in a seeded permutation of 0..2**bits - 1. Each step is reversible."""
    mask = (1 << bits) - 1
    value = i
    for turn in range(3):
        value = ((value ^ scramble(turn, salt)) & mask) * 0x2C1B3C6D & mask
        value ^= value >> ((bits + 1) >> 1)
    return value


@kernel()
def _shuffle(i: int, bits: int, salt: int, first: int, rank: DeviceArray) -> None:
    """Give one pixel its rank, which is `first` at the least."""
    rank[i] = first + _shuffled(i, bits, salt)


@kernel()
def _shuffle_window(
    y: int, x: int, corner: int, scene_cols: int, bits: int, salt: int, first: int, rank: DeviceArray
) -> None:
    """Give one pixel of a window the rank that it has in the scene. `corner` is the window's first pixel there."""
    rank[y, x] = first + _shuffled(corner + y * scene_cols + x, bits, salt)


@kernel()
def _make_keys(i: int, dropped_bits: int, index_bits: int, rank: DeviceArray) -> None:
    """Turn one pixel's rank into a key that sorts by rank, and holds the pixel in its low bits."""
    rank[i] = (rank[i] >> dropped_bits << index_bits) | i


@kernel()
def _rank_by_keys(k: int, keys: DeviceArray, index_bits: int, order: SeedOrder) -> None:
    """Give the pixel of the k-th key the rank k."""
    pixel = keys[k] & ((1 << index_bits) - 1)
    order.pixel[k] = pixel
    order.rank[pixel] = k


@kernel()
def _put_first(k: int, pixels: DeviceArray, rank: DeviceArray) -> None:
    """Give the k-th leading pixel the rank k, unless it is -1."""
    if pixels[k] >= 0:
        rank[pixels[k]] = k


@kernel()
def _invert(i: int, rank: DeviceArray, pixel: DeviceArray) -> None:
    """Record one pixel under its rank."""
    pixel[rank[i]] = i


def _permutation(shape: tuple[int, int], seed: int) -> tuple[int, int]:
    """Return the bits and the salt with which `_shuffled` orders a scene's pixels."""
    return max((shape[0] * shape[1] - 1).bit_length(), 1), scramble(seed, 1)


def seed_order(backend: Backend, shape: tuple[int, int], leading: HostArray, seed: int) -> SeedOrder:
    """Rank the `leading` pixels (flat indices) first, in their order, and then all others at random."""
    size = shape[0] * shape[1]
    bits, salt = _permutation(shape, seed)
    rank = backend.empty(size, np.int32)
    pixel = backend.empty(len(leading) + (1 << bits), np.int32)
    backend.launch(_shuffle, size, bits, salt, len(leading), rank)
    backend.launch(_put_first, len(leading), backend.to_device(leading), rank)
    backend.launch(_invert, size, rank, pixel)
    return SeedOrder(rank.reshape(shape), pixel)


def seed_order_within(
    backend: Backend, rows: range, cols: range, shape: tuple[int, int], leading: HostArray, seed: int
) -> SeedOrder:
    """Rank the pixels of these rows and columns in the order that `seed_order` gives them in a scene of this shape."""
    bits, salt = _permutation(shape, seed)
    corner = rows.start * shape[1] + cols.start
    scene_rank = backend.empty((len(rows), len(cols)), np.int64)
    backend.launch(_shuffle_window, scene_rank.shape, corner, shape[1], bits, salt, len(leading), scene_rank)
    keys = scene_rank.reshape(-1)
    y, x = np.divmod(leading, shape[1])
    is_inside = (rows.start <= y) & (y < rows.stop) & (cols.start <= x) & (x < cols.stop)
    in_window = np.where(is_inside, (y - rows.start) * len(cols) + x - cols.start, -1)
    backend.launch(_put_first, len(leading), backend.to_device(in_window), keys)

    # In a scene of over 2**33 pixels, ranks that differ only in their last bits go by place.
    backend.launch(_make_keys, len(keys), max(bits + 1 + _INDEX_BITS - 63, 0), _INDEX_BITS, keys)
    order = SeedOrder(backend.empty(len(keys), np.int32), backend.empty(len(keys), np.int32))
    backend.launch(_rank_by_keys, len(keys), backend.sort(keys), _INDEX_BITS, order)
    return order._replace(rank=order.rank.reshape(scene_rank.shape))


@kernel()
def _clear(y: int, x: int, valid: DeviceArray, claims: DeviceArray) -> None:
    """Set one pixel's claim to free, or to blocked if it is nodata."""
    claims[y + 1, x + 1] = _FREE if valid[y, x] else _BLOCKED


@device
def _can_take(claim: int, held: int, grey: int, threshold: int) -> bool:
    """Return whether `claim` outranks the one that is `held` on a pixel, and is near enough in grey value."""
    return (claim >= 0) & (claim >> 16 < held >> 16) & (abs(((claim >> 8) & 255) - int64(grey)) <= threshold)


@device
def _rightful_rank(
    y: int, x: int, claims: DeviceArray, grey: DeviceArray, rank: DeviceArray, threshold: int, limit: int
) -> int:
    """Return the lowest rank below `limit` that ought to have this pixel and does not, or -1."""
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
    claims: DeviceArray,
    grey: DeviceArray,
    rank: DeviceArray,
    threshold: int,
    limit: int,
    begun: int,
    redo: DeviceArray,
    pending: DeviceArray,
) -> None:
    """Flag in `redo` the ranks that ought to have a pixel of one part of a row.

    Most pixels are finished, which a vector's worth at a time can show. Ranks below `begun` may hold pixels already.
    """
    start, stop = column_range(part, lanes, grey.shape[1])
    for first in range(start, stop, _SIMD_WIDTH):
        found = 0
        last = min(first + _SIMD_WIDTH, stop)
        for x in simd_range(first, last):
            found += int64(_rightful_rank(y, x, claims, grey, rank, threshold, limit) >= 0)
        for x in range(first, last if found else first):
            best = _rightful_rank(y, x, claims, grey, rank, threshold, limit)
            if best >= 0:
                redo[best] = 1
                pending[int64(best >= begun)] = 1


@kernel()
def _erase(i: int, claims: DeviceArray, redo: DeviceArray, lost_pixels: DeviceArray) -> None:
    """Free one pixel if its region must be flooded again."""
    if (claims[i] >= 0) & (claims[i] != _FREE) and redo[claims[i] >> 16] | lost_pixels[claims[i] >> 16]:
        claims[i] = _FREE


@device
def _take(claims: DeviceArray, i: int, claim: int, lost_pixels: DeviceArray, pending: DeviceArray) -> bool:
    """Claim a pixel, and return whether that succeeded. A region that loses it is flagged."""
    before = atomic_min(claims, i, claim)
    if before >> 16 > claim >> 16 and before != _FREE:
        lost_pixels[before >> 16] = 1
        pending[0] = 1
    return before > claim


@device
def _flood_from(
    origin: int,
    own_claim: int,
    cols: int,
    grey: DeviceArray,
    threshold: int,
    max_steps: int,
    claims: DeviceArray,
    lost_pixels: DeviceArray,
    pending: DeviceArray,
) -> int:
    """Flood depth first from `origin` with the claim `own_claim`. There is no stack: the way back is in the claims.

    Returns the steps that it took, which are `max_steps` at most, and 4 if there was nothing to take.
    """
    i = origin
    steps = (-1, 1, -cols - 2, cols + 2)
    direction = 0
    for taken in range(max_steps):
        if direction < 4:
            j = i + steps[direction]
            if _can_take(own_claim, claims[j], grey[j], threshold) and _take(
                claims, j, own_claim | direction, lost_pixels, pending
            ):
                i = j
                direction = -1
        else:
            claim = claims[i]
            direction = claim & 255
            if i == origin or claim >> 16 != own_claim >> 16 or direction == _SEED:
                return taken
            i -= steps[direction]
        direction += 1
    return max_steps


@kernel(grain=1 << 18)  # threads flood out of order, and reflooding after that costs more than a small batch does
def _flood(
    rank: int,
    pixels: DeviceArray,
    cols: int,
    grey: DeviceArray,
    threshold: int,
    redo: DeviceArray,
    lost_before: DeviceArray,
    claims: DeviceArray,
    lost_pixels: DeviceArray,
    pending: DeviceArray,
    max_steps: int,
    unfinished: DeviceArray,
) -> None:
    """Flood from the seed of one rank, if it is flagged.

    Set `unfinished[0]` if the thread ran out of steps.
    """
    if not redo[rank] | lost_before[rank]:
        return
    redo[rank] = lost_before[rank] = 0
    i = pixels[rank] + 2 * (pixels[rank] // cols) + cols + 3  # the same pixel, with the margin
    own_claim = (rank << 16) | (int64(grey[i]) << 8)
    if claims[i] < own_claim or not _take(claims, i, own_claim | _SEED, lost_pixels, pending):
        return
    if _flood_from(i, own_claim, cols, grey, threshold, max_steps, claims, lost_pixels, pending) == max_steps:
        unfinished[0] = 1


@kernel()
def _extend(
    i: int,
    cols: int,
    grey: DeviceArray,
    threshold: int,
    claims: DeviceArray,
    lost_pixels: DeviceArray,
    pending: DeviceArray,
    max_steps: int,
    grew: DeviceArray,
) -> None:
    """Go on flooding from one claimed pixel.

    So the whole front of a flood that was cut short advances at once.
    """
    claim = claims[i]
    if (
        0 <= claim < _FREE
        and _flood_from(i, claim & ~255, cols, grey, threshold, max_steps, claims, lost_pixels, pending) > 4
    ):
        grew[0] = 1


@kernel()
def _point_at_seeds(y: int, x: int, claims: DeviceArray, pixels: DeviceArray, parent: DeviceArray) -> None:
    """Link one pixel to its region's seed, or to -1 for nodata."""
    claim = claims[y + 1, x + 1]
    parent[y, x] = pixels[claim >> 16] if claim >= 0 else -1


def grow(
    backend: Backend, grey: DeviceArray, valid: DeviceArray, order: SeedOrder, threshold: int, first_batch: int
) -> Labels:
    """Grow regions on a uint8 image from seeds in this order, and return their labels.

    Ranks start in growing batches, since most seeds are covered before their turn and need never flood.
    """
    rows, cols = grey.shape
    ranks = len(order.pixel)
    claims = backend.full((rows + 2, cols + 2), _BLOCKED, np.int64)
    padded_grey = backend.zeros((rows + 2, cols + 2), np.uint8)
    padded_grey[1:-1, 1:-1] = grey
    backend.launch(_clear, grey.shape, valid, claims)
    redo, lost_pixels, lost_before = (backend.zeros(ranks, np.uint8) for _ in range(3))
    flat_claims = claims.reshape(-1)
    flooding = backend.serial_below(_MIN_FLOOD_THREADS)
    pending = backend.zeros(2, np.uint8)
    limit = min(max(first_batch, 1), ranks)  # ranks below this may flood
    begun = 0
    while True:
        backend.launch_rows(
            _find_unfinished, grey.shape, claims, grey, order.rank, threshold, limit, begun, redo, pending
        )
        must_reflood, has_seeds = backend.to_host(pending).tolist()
        if must_reflood or has_seeds:
            pending = backend.zeros(2, np.uint8)
            lost_pixels, lost_before = lost_before, lost_pixels
            if must_reflood:
                backend.launch(_erase, len(flat_claims), flat_claims, redo, lost_before)
            image = (cols, padded_grey.reshape(-1), threshold)
            state = (flat_claims, lost_pixels, pending, backend.max_thread_steps)
            unfinished = backend.zeros(1, np.uint8)
            flooding.launch(_flood, limit, order.pixel, *image, redo, lost_before, *state, unfinished)
            while backend.item(unfinished, 0):
                unfinished = backend.zeros(1, np.uint8)
                backend.launch(_extend, len(flat_claims), *image, *state, unfinished)
        elif limit == ranks:
            break
        begun = limit
        if not (must_reflood or backend.item(pending, 0)):
            limit = min(limit * _BATCH_GROWTH, ranks)
    parent = backend.empty(grey.shape, np.int32)
    backend.launch(_point_at_seeds, grey.shape, claims, order.pixel, parent)
    labels, total = number_trees(backend, parent.reshape(-1))
    return Labels(labels.reshape(grey.shape), total)
