"""Half-partitions and seeded growth, one pixel at a time."""

import itertools

import numpy as np


def _stretches(flags):
    """(start, stop) of each stretch of True."""
    return np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]))).reshape(-1, 2).tolist()


def _horizontal_pass(image, edges, valid):
    runs = [[(y, *run) for run in _stretches(row)] for y, row in enumerate(edges)] + [[]]

    def touching(run, y):
        return [other for other in runs[y] if other[1] <= run[2] and run[1] <= other[2]]

    following = {}
    for run in itertools.chain(*runs):
        below = touching(run, run[0] + 1)
        if len(below) == 1 and touching(below[0], run[0]) == [run]:
            following[run] = below[0]
    p, support = np.zeros(edges.shape), np.zeros(edges.shape, int)
    for head in set(itertools.chain(*runs)) - set(following.values()):
        piece, left, right = [head], [], []
        while piece[-1] in following:
            piece.append(following[piece[-1]])
        for y, start, stop in piece:
            for a, b in _stretches(valid[y] & ~edges[y]):
                half = (b - a + 1) // 2
                left += [image[:, y, x] for x in range(b - half, b) if b == start]
                right += [image[:, y, x] for x in range(a, a + half) if a == stop]
        if left and right:
            distance = np.linalg.norm(np.mean(left, axis=0) - np.mean(right, axis=0))
            deviations = [np.sqrt(np.var(side, axis=0).sum()) for side in (left, right)]
            for y, start, stop in piece:
                p[y, start:stop] = 1 if distance >= max(deviations) else 0.5 if distance < min(deviations) else 0.75
                support[y, start:stop] = len(piece)
    return p, support


def half_partition_p(image, edges, valid):
    across, runs_across = _horizontal_pass(image.astype(float), edges, valid)
    down, runs_down = (found.T for found in _horizontal_pass(image.astype(float).transpose(0, 2, 1), edges.T, valid.T))
    return np.where(runs_down > runs_across, down, np.where(runs_across > 0, across, 0.75))


def grow(grey, valid, seeds, threshold):
    labels, count = np.zeros(grey.shape, int), 0
    for seed in zip(*np.unravel_index(seeds, grey.shape)):
        if labels[seed] or not valid[seed]:
            continue
        count += 1
        labels[seed], stack = count, [seed]
        while stack:
            y, x = stack.pop()
            for near in (y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1):
                inside = 0 <= near[0] < grey.shape[0] and 0 <= near[1] < grey.shape[1]
                if inside and valid[near] and not labels[near] and abs(int(grey[near]) - int(grey[seed])) <= threshold:
                    labels[near] = count
                    stack.append(near)
    return labels
