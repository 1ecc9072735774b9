"""Grey-level co-occurrence (GLCM) texture of each object.

Brightness is the mean of the stretched bands, in 32 levels. Pairs are neighbours in all four directions with both
pixels in the object, counted both ways.
"""

import math

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, device, float32, float64, int32, int64, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.runs import RUNS_PER_PIECE, Runs, label_at, run_span
from gpuseg.imaging.scene import Scene

LEVELS = 32  # of grey; with more, a small object's matrix would be nearly empty
NAMES = "contrast", "dissimilarity", "homogeneity", "asm", "entropy", "correlation"
_WORKERS = 2048  # each has one matrix, which it leaves empty for its next object


@kernel()
def _quantise(y: int, x: int, planes: DeviceArray, grey: DeviceArray) -> None:
    """Write one pixel's grey level."""
    total = 0.0
    for band in range(planes.shape[0]):
        total += planes[band, y, x]
    grey[y, x] = int32(min(max(total / float32(planes.shape[0]), 0.0), 255.0)) * LEVELS >> 8


@device
def _cell(labels: DeviceArray, grey: DeviceArray, y: int, x: int, direction: int) -> int:
    """Return the cell, in the matrix's upper triangle, of a pixel and its neighbour, or -1 for another object's."""
    y1, x1 = (y, x + 1) if direction == 3 else (y + 1, x + direction - 1)
    if label_at(labels, y1, x1) != labels[y, x]:
        return -1
    return int64(min(grey[y, x], grey[y1, x1]) * LEVELS + max(grey[y, x], grey[y1, x1]))


@kernel(grain=256)
def _count_pairs(
    run: int, runs: Runs, labels: DeviceArray, grey: DeviceArray, slots: DeviceArray, matrices: DeviceArray
) -> None:
    """Count the pairs of one run into its object's matrix, if `slots` gives that object one."""
    slot = slots[runs.owners[run]]
    y = runs.spans[run, 0]
    for x in range(runs.spans[run, 1], runs.spans[run, 2] if slot >= 0 else 0):
        for direction in range(4):
            cell = _cell(labels, grey, y, x, direction)
            if cell >= 0:
                atomic_add(matrices[slot], cell, 1)


@device
def _add_pairs(counts: DeviceArray, cells: DeviceArray, worker: int, used: int, cell: int, pairs: int) -> int:
    """Add some pairs to a cell of a worker's matrix, and return how many of its cells are now in use."""
    if counts[worker, cell] == 0:
        cells[worker, used] = cell
        used += 1
    counts[worker, cell] += pairs
    return used


@kernel(uses_float64=True, grain=16)
def _textures(
    worker: int,
    batch: int,
    runs: Runs,
    labels: DeviceArray,
    grey: DeviceArray,
    slots: DeviceArray,
    matrices: DeviceArray,
    counts: DeviceArray,
    cells: DeviceArray,
    out: DeviceArray,
) -> None:
    """Write the measures of one object, from its runs or from the matrix that other threads have counted.

    `counts` is the worker's matrix, and `cells` lists those of its cells that are in use.
    """
    r = batch + worker
    pairs = 0
    used = 0
    has_matrix = slots[r] >= 0
    for k in range(runs.offsets[r], runs.offsets[r] if has_matrix else runs.offsets[r + 1]):
        y, start, stop = run_span(runs, k)
        for x in range(start, stop):
            for direction in range(4):
                cell = _cell(labels, grey, y, x, direction)
                if cell >= 0:
                    used = _add_pairs(counts, cells, worker, used, cell, 1)
                    pairs = pairs + 1
    for cell in range(LEVELS * LEVELS if has_matrix else 0):
        more = matrices[slots[r], cell]
        if more:
            used = _add_pairs(counts, cells, worker, used, cell, more)
            pairs = pairs + more
    contrast = dissimilarity = homogeneity = energy = entropy = mean = squares = float64(0)
    for k in range(used):
        cell = cells[worker, k]
        i = cell // LEVELS
        j = cell % LEVELS
        share = counts[worker, cell] / pairs
        each = share if i == j else share * 0.5  # off the diagonal a count stands for two cells
        counts[worker, cell] = 0
        contrast = contrast + share * (j - i) * (j - i)
        dissimilarity = dissimilarity + share * (j - i)
        homogeneity = homogeneity + share / (1 + (j - i) * (j - i))
        energy = energy + share * each
        entropy -= share * logarithm(float32(each))
        mean = mean + share * (i + j) * 0.5
        squares = squares + share * (i * i + j * j) * 0.5
    variance = squares - mean * mean
    out[r, 0] = contrast
    out[r, 1] = dissimilarity
    out[r, 2] = homogeneity
    out[r, 3] = energy
    out[r, 4] = entropy
    out[r, 5] = 1 - contrast / (2 * variance) if variance > 1e-12 else 1.0
    if pairs == 0:  # a lone pixel is as uniform as can be
        out[r, 2] = out[r, 3] = 1


def grey_levels(scene: Scene) -> DeviceArray:
    """Return the scene's brightness in LEVELS steps."""
    grey = scene.backend.empty(scene.shape, np.uint8)
    scene.backend.launch(_quantise, scene.shape, scene.planes, grey)
    return grey


def _measures(backend: Backend, runs: Runs, *images_and_matrices: DeviceArray) -> HostArray:
    """Return the (objects, NAMES) measures, computed for _WORKERS objects in each launch."""
    count = len(runs.offsets) - 1
    workers = min(count, _WORKERS)
    out = backend.empty((count, len(NAMES)), np.float64)
    counts = backend.zeros((workers, LEVELS * LEVELS), np.int64)
    cells = backend.empty((workers, math.comb(LEVELS + 1, 2)), np.int32)
    for batch in range(0, count, _WORKERS):
        backend.launch(_textures, min(count - batch, workers), batch, runs, *images_and_matrices, counts, cells, out)
    return backend.to_host(out)


def measure(
    backend: Backend, labels: DeviceArray, grey: DeviceArray, runs: Runs, is_open: HostArray | bool = False
) -> tuple[HostArray, HostArray | None]:
    """Return the (objects, NAMES) measures, and the matrices of the objects that are flagged as open.

    A pair counts where its first pixel lies in the runs. A long object's are counted by many threads, into a matrix.
    """
    has_matrix = (np.diff(backend.to_host(runs.offsets)) > RUNS_PER_PIECE) | is_open
    slots = np.where(has_matrix, np.cumsum(has_matrix) - 1, -1).astype(np.int32)
    matrices = backend.zeros((int(has_matrix.sum()), LEVELS * LEVELS), np.int64)
    arrays = labels, grey, backend.to_device(slots), matrices
    backend.launch(_count_pairs, len(runs.owners), runs, *arrays)
    measures = _measures(backend, runs, *arrays)
    open_matrices = backend.to_host(matrices)[slots[is_open]] if np.any(is_open) else None
    return measures, open_matrices


def of_matrices(backend: Backend, matrices: HostArray) -> HostArray:
    """Return the measures from (objects, cells) counts of pairs."""
    none = backend.zeros(0, np.int32)
    offsets = backend.zeros(len(matrices) + 1, np.int32)
    images = (backend.zeros((1, 1), kind) for kind in (np.int32, np.uint8))
    runs = Runs(backend.zeros((0, 3), np.int32), none, offsets, none)
    return _measures(backend, runs, *images, backend.arange(len(matrices)), backend.to_device(matrices))


def as_columns(measures: HostArray) -> dict[str, HostArray]:
    """Return the measures as attributes."""
    return {f"glcm_{name}": column for name, column in zip(NAMES, measures.T)}


def of_scene(scene: Scene, labels: DeviceArray, runs: Runs) -> HostArray:
    """Return the measures of the objects of a scene."""
    return measure(scene.backend, labels, grey_levels(scene), runs)[0]
