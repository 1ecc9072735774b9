"""Grey-level co-occurrence (GLCM) texture of each object.

Brightness is the mean of the stretched bands, in 32 levels. Pairs are neighbours in all four directions with both
pixels in the object, counted both ways.
"""

import math
from typing import Any

import numpy as np

from gpuseg.backend.kernels import Array, atomic_add, device, float32, float64, int32, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.runs import PIECE, Runs, count_slots, label_at, later_piece, span
from gpuseg.imaging.scene import Scene

LEVELS = 32
NAMES = "contrast", "dissimilarity", "homogeneity", "asm", "entropy", "correlation"
_WORKERS = 4096  # each has one matrix, which it leaves empty for its next object


@kernel()
def _quantise(y: int, x: int, planes: Array, grey: Array) -> None:
    total = 0.0
    for band in range(planes.shape[0]):
        total += planes[band, y, x]
    grey[y, x] = int32(min(max(total / float32(planes.shape[0]), 0.0), 255.0)) * LEVELS >> 8


@device
def _cell(labels: Array, grey: Array, y: int, x: int, direction: int) -> int:
    """The matrix cell, in the upper triangle, of a pixel and its neighbour; -1 if that is in another object."""
    y1, x1 = (y, x + 1) if direction == 3 else (y + 1, x + direction - 1)
    if label_at(labels, y1, x1) != labels[y, x]:
        return -1
    return min(grey[y, x], grey[y1, x1]) * LEVELS + max(grey[y, x], grey[y1, x1])


@kernel()
def _mark_long(r: int, offsets: Array, marks: Array) -> None:
    marks[r] = offsets[r + 1] - offsets[r] > PIECE


@kernel(grain=16)
def _count_later(slot: int, runs: Runs, labels: Array, grey: Array, number: Array, later: Array) -> None:
    """Each object of several pieces has a matrix for all but its first."""
    r, first, last = later_piece(runs, slot)
    for k in range(first, last):
        y, start, stop = span(runs, k)
        for x in range(start, stop):
            for direction in range(4):
                cell = _cell(labels, grey, y, x, direction)
                if cell >= 0:
                    atomic_add(later[number[r] - 1], cell, 1)


@device
def _note(counts: Array, cells: Array, worker: int, used: int, cell: int, pairs: int) -> int:
    """Returns how many of the worker's cells are now in use."""
    if counts[worker, cell] == 0:
        cells[worker, used] = cell
        used += 1
    counts[worker, cell] += pairs
    return used


@kernel(uses_float64=True, grain=16)
def _textures(
    worker: int, batch: int, runs: Runs, labels: Array, grey: Array, number: Array, later: Array, counts: Array,
    cells: Array, out: Array,
) -> None:  # fmt: skip
    r, pairs, used = batch + worker, 0, 0
    for k in range(runs.offsets[r], min(runs.offsets[r] + PIECE, runs.offsets[r + 1])):
        y, start, stop = span(runs, k)
        for x in range(start, stop):
            for direction in range(4):
                cell = _cell(labels, grey, y, x, direction)
                if cell >= 0:
                    used, pairs = _note(counts, cells, worker, used, cell, 1), pairs + 1
    for cell in range(LEVELS * LEVELS * (runs.offsets[r + 1] - runs.offsets[r] > PIECE)):
        more = later[number[r] - 1, cell]
        if more:
            used, pairs = _note(counts, cells, worker, used, cell, more), pairs + more
    contrast = dissimilarity = homogeneity = energy = entropy = mean = squares = float64(0)
    for k in range(used):
        cell = cells[worker, k]
        i, j, share = cell // LEVELS, cell % LEVELS, counts[worker, cell] / pairs
        each = share if i == j else share * 0.5  # off the diagonal a count stands for two cells
        counts[worker, cell] = 0
        contrast, dissimilarity = contrast + share * (j - i) * (j - i), dissimilarity + share * (j - i)
        homogeneity, energy = homogeneity + share / (1 + (j - i) * (j - i)), energy + share * each
        entropy -= share * logarithm(float32(each))
        mean, squares = mean + share * (i + j) * 0.5, squares + share * (i * i + j * j) * 0.5
    variance = squares - mean * mean
    out[r, 0], out[r, 1], out[r, 2], out[r, 3], out[r, 4] = contrast, dissimilarity, homogeneity, energy, entropy
    out[r, 5] = 1 - contrast / (2 * variance) if variance > 1e-12 else 1.0
    if pairs == 0:  # a lone pixel is as uniform as can be
        out[r, 2] = out[r, 3] = 1


def grey_levels(scene: Scene) -> Array:
    grey = scene.backend.empty(scene.shape, np.uint8)
    scene.backend.launch(_quantise, scene.shape, scene.planes, grey)
    return grey


def texture_columns(scene: Scene, labels: Array, runs: Runs) -> dict[str, Any]:
    backend, count = scene.backend, len(runs.offsets) - 1
    backend.launch(_mark_long, count, runs.offsets, marks := backend.empty(count, np.uint8))
    (number, long), workers = backend.positions(marks), min(count, _WORKERS)
    common = runs, labels, grey_levels(scene), number, backend.zeros((long, LEVELS * LEVELS), np.int32)
    backend.launch(_count_later, count_slots(runs), *common)
    counts = backend.zeros((workers, LEVELS * LEVELS), np.int32)
    cells = backend.empty((workers, math.comb(LEVELS + 1, 2)), np.int32)
    out = backend.empty((count, len(NAMES)), np.float64)
    for batch in range(0, count, _WORKERS):
        backend.launch(_textures, min(count - batch, workers), batch, *common, counts, cells, out)
    return {f"glcm_{name}": column for name, column in zip(NAMES, backend.to_host(out).T)}
