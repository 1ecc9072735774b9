"""Global best-first region merging with a binary heap, in float64, compiled so that real scenes are feasible.

A region is a row: pixel count, perimeter, box (top, left, bottom, right), band sums, band sums of squares.
"""

import heapq

import numpy as np
from numba import njit

BAATZ, SVD, CSVD, PENALISED_LAMBDA, FULL_LAMBDA, FAST_LAMBDA = range(6)


@njit(cache=True)
def _heterogeneity(a, b, both, length, shape, compactness):
    """Of region a, or with both=1 of the union of a and b."""
    bands = (len(a) - 6) // 2
    n, outline = a[0] + both * b[0], a[1] + both * (b[1] - 2 * length)
    box = 2 * (max(a[4], b[4]) - min(a[2], b[2]) + max(a[5], b[5]) - min(a[3], b[3]))
    sigma = 0.0
    for k in range(6, 6 + bands):
        sigma += np.sqrt(max((a[k + bands] + both * b[k + bands]) / n - ((a[k] + both * b[k]) / n) ** 2, 0)) / bands
    form = compactness * outline / np.sqrt(n) + (1 - compactness) * outline / box
    return n * ((1 - shape) * sigma + shape * form)


@njit(cache=True)
def cost(kind, a, b, length, weight, p, q):
    """p and q: shape and compactness (BAATZ), the size cap and epsilon * ES_max (CSVD), or lambda."""
    if kind == BAATZ:
        parts = _heterogeneity(a, a, 0, 0.0, p, q) + _heterogeneity(b, b, 0, 0.0, p, q)
        return _heterogeneity(a, b, 1, length, p, q) - parts
    bands, squared = (len(a) - 6) // 2, 0.0
    for k in range(6, 6 + bands):
        squared += (a[k] / a[0] - b[k] / b[0]) ** 2
    factor = a[0] * b[0] / (a[0] + b[0])
    if kind == SVD:
        return factor * squared / bands
    if kind == CSVD:
        na, nb = min(a[0], p), min(b[0], p)
        penalty = 1.0 if q == 0 else 0.0 if weight == 0 else np.exp(-q * length / weight)
        return np.sqrt(na * nb / (na + nb) * squared / bands * penalty)
    if kind == FULL_LAMBDA:
        return factor * squared / length
    if kind == FAST_LAMBDA:
        return factor * np.sqrt(squared) / length
    return factor * np.sqrt(squared) - p * length / np.sqrt(min(a[0], b[0]))


def describe(image, labels, sides=None):
    """The region rows of a label image, and its edges as (pairs, lengths, weights)."""
    count, ids = labels.max() + 1, labels.ravel().astype(np.int64)
    ys, xs = np.indices(labels.shape).reshape(2, -1)
    values = image.reshape(len(image), -1).astype(np.float64)
    rows = np.zeros((count, 6 + 2 * len(image)))
    rows[:, 0], rows[:, 2:4] = np.bincount(ids, minlength=count), np.inf
    for column, extreme, where in (
        (2, np.minimum, ys),
        (3, np.minimum, xs),
        (4, np.maximum, ys + 1),
        (5, np.maximum, xs + 1),
    ):
        extreme.at(rows[:, column], ids, where.astype(float))
    rows[:, 6:] = np.transpose([np.bincount(ids, band, count) for band in (*values, *values**2)])
    a = np.concatenate([labels[:, :-1].ravel(), labels[:-1].ravel()]).astype(np.int64)
    b = np.concatenate([labels[:, 1:].ravel(), labels[1:].ravel()]).astype(np.int64)
    w = np.zeros(len(a)) if sides is None else np.concatenate([sides[0, :, :-1].ravel(), sides[1, :-1].ravel()])
    rows[:, 1] = 4 * rows[:, 0] - 2 * np.bincount(a[a == b], minlength=count)
    keep = (a != b) & (a > 0) & (b > 0)
    codes, which = np.unique((np.minimum(a, b) * count + np.maximum(a, b))[keep], return_inverse=True)
    pairs = np.stack(np.divmod(codes, count), axis=1)
    return rows, (pairs, np.bincount(which).astype(float), np.bincount(which, w[keep]).astype(float))


def pair_costs(image, labels, kind, p=0.0, q=0.0, sides=None):
    rows, edges = describe(image, labels, sides)
    return np.array([cost(kind, rows[a], rows[b], n, w, float(p), float(q)) for (a, b), n, w in zip(*edges)])


@njit(cache=True)
def _merge(rows, pairs, lengths, weights, kind, p, q, merges, threshold):
    bands = (rows.shape[1] - 6) // 2
    parent, changed_at = np.arange(len(rows)), np.zeros(len(rows), np.int64)
    # Each region's edges are a linked list of half-edges 2e and 2e + 1. A dead edge has length 0.
    head, following, ends = np.full(len(rows), -1), np.empty(pairs.size, np.int64), pairs.ravel()
    for half in range(len(ends)):
        following[half], head[ends[half]] = head[ends[half]], half
    heap = [(cost(kind, rows[a], rows[b], lengths[e], weights[e], p, q), e, 0) for e, (a, b) in enumerate(pairs)]
    heapq.heapify(heap)
    edge_to, seen_at, step = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64), 0
    while heap and step < merges:
        value, e, made_at = heapq.heappop(heap)
        a, b = ends[2 * e], ends[2 * e + 1]
        if lengths[e] == 0 or made_at < max(changed_at[a], changed_at[b]):
            continue
        if value >= threshold:
            break
        step += 1
        parent[b], changed_at[a] = a, step
        rows[a, 0] += rows[b, 0]
        rows[a, 1] += rows[b, 1] - 2 * lengths[e]
        for k in (2, 3):
            rows[a, k], rows[a, k + 2] = min(rows[a, k], rows[b, k]), max(rows[a, k + 2], rows[b, k + 2])
        for k in range(6, 6 + 2 * bands):
            rows[a, k] += rows[b, k]
        lengths[e], lists, head[a] = 0, (head[a], head[b]), -1
        for half in lists:
            while half >= 0:
                after, edge, other = following[half], half // 2, ends[half ^ 1]
                if lengths[edge] and seen_at[other] == step:
                    lengths[edge_to[other]] += lengths[edge]
                    weights[edge_to[other]] += weights[edge]
                    lengths[edge] = 0
                elif lengths[edge]:
                    seen_at[other], edge_to[other], ends[half] = step, edge, a
                    following[half], head[a] = head[a], half
                half = after
        half = head[a]
        while half >= 0:
            edge = half // 2
            heapq.heappush(
                heap, (cost(kind, rows[a], rows[ends[half ^ 1]], lengths[edge], weights[edge], p, q), edge, step)
            )
            half = following[half]
    return parent


def heap_merge(image, kind, p=0.0, q=0.0, *, n_segments=1, threshold=np.inf, start=None, sides=None):
    """Labels after merging single pixels, or the regions of `start`, down to a count or up to a threshold."""
    if start is None:
        start = np.arange(1, image[0].size + 1).reshape(image.shape[1:])
    rows, edges = describe(image, start, sides)
    parent = _merge(rows, *edges, kind, float(p), float(q), int(start.max()) - n_segments, float(threshold))
    while (parent[parent] != parent).any():
        parent = parent[parent]
    return np.unique(parent, return_inverse=True)[1][start]


def squared_error(image, labels):
    """The within-segment sum of squared deviations over all bands."""
    ids, total = labels[labels > 0].astype(np.int64), 0.0
    for band in image:
        values = band[labels > 0].astype(np.float64)
        total += ((values - (np.bincount(ids, values) / np.maximum(np.bincount(ids), 1))[ids]) ** 2).sum()
    return total
