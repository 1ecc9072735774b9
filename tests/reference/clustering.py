"""Mean shift and SLIC, one pixel and one region at a time, in float64."""

import math

import numpy as np
from skimage.measure import label


def neighbours(labels):
    pairs = [*zip(labels[:, :-1].flat, labels[:, 1:].flat), *zip(labels[:-1].flat, labels[1:].flat)]
    return {(a, b) for a, b in pairs if a and b and a != b}


def joined(labels, pairs):
    parent = list(range(labels.max() + 1))

    def root(k):
        while parent[k] != k:
            k = parent[k]
        return k

    for a, b in pairs:
        parent[max(root(a), root(b))] = min(root(a), root(b))
    return np.unique([root(k) for k in range(len(parent))], return_inverse=True)[1][labels]


def means(labels, colours):
    return {k: colours[:, labels == k].mean(axis=1) for k in np.unique(labels)}


def pruned(labels, colours, min_size):
    while True:
        sizes, mean, pairs = np.bincount(labels.ravel()), means(labels, colours), neighbours(labels)
        pairs |= {(b, a) for a, b in pairs}
        small = {a for a, _ in pairs if sizes[a] < min_size}
        if not small:
            return labels
        picks = [
            min((pair for pair in pairs if pair[0] == a), key=lambda p: math.dist(*map(mean.get, p))) for a in small
        ]
        labels = joined(labels, picks)


def modes(image, valid, spatial_radius, range_radius):
    """With the flat kernel on the unit ball of the joint domain."""
    points = np.column_stack([np.argwhere(valid), image[:, valid].T])
    widths = np.r_[spatial_radius, spatial_radius, [range_radius] * len(image)]
    units, found = np.r_[1, 1, [range_radius / 15] * len(image)], np.zeros(image.shape)
    for start in points:
        point = start
        for _ in range(100):
            step = points[(((points - point) / widths) ** 2).sum(axis=1) <= 1].mean(axis=0) - point
            point = point + step
            if ((step / units) ** 2).sum() < 0.1 or abs(point - start)[:2].max() > 5 * spatial_radius:
                break
        found[:, int(start[0]), int(start[1])] = point[2:]
    return found


def mean_shift(found, valid, range_radius, min_size):
    """From the modes."""
    labels = np.cumsum(valid).reshape(valid.shape) * valid
    for _ in "pixels", "patches":
        mean = means(labels, found)
        labels = joined(
            labels, [(a, b) for a, b in neighbours(labels) if math.dist(mean[a], mean[b]) < range_radius / 2]
        )
    return pruned(labels, found, min_size)


def slic(image, valid, grid, compactness, span):
    """`grid` is the number of cells down and across."""
    size, (y, x) = valid.size / math.prod(grid), np.indices(valid.shape)
    edges = [[k * side // count for k in range(1, count)] for count, side in zip(grid, valid.shape)]
    row, col = np.searchsorted(edges[0], y, "right"), np.searchsorted(edges[1], x, "right")
    features = np.concatenate([[y, x] / np.sqrt(size), image * 100 / (span * compactness * math.sqrt(len(image)))])
    labels, centres = (1 + row * grid[1] + col) * valid, {}
    for fewest in size / 2, *[1] * 9:
        centres |= {k: centre for k, centre in means(labels, features).items() if k and (labels == k).sum() >= fewest}
        for j, i in np.argwhere(valid):
            near = [k for k in centres if max(abs(np.divmod(k - 1, grid[1]) - np.array([row[j, i], col[j, i]]))) <= 1]
            labels[j, i] = min(near, key=lambda k: math.dist(centres[k], features[:, j, i]), default=labels[j, i])
    return pruned(label(labels, connectivity=1), image, math.ceil(size / 3))
