"""The properties of each aggregate, and how differences in them weaken the couplings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.aggregation.coarsen import WEAKEST, Couplings, Interpolation, Members, allocate, member, tie_break_at
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.chunks import Chunk, chunks, is_last_chunk, within_chunk
from gpuseg.backend.kernels import device, float32, kernel, narrow
from gpuseg.backend.maths import exp_negative, square
from gpuseg.imaging import filters
from gpuseg.imaging.gradients import Tensor, structure_tensor
from gpuseg.imaging.scene import Scene

# Columns of `traits`, each a mean over the aggregate's pixels:
FILTERS = 0  # 4: the slope along 0, 90, 45 and 135 degrees
ORIENTATIONS = 4  # 4: the share of pixels in which each of those is the steepest
ELONGATION = 8  # 2: the stretch and direction of the aggregates one level down, as a vector
DEVIATIONS = 10  # one for each of the first levels: the deviation of the means of an aggregate's members
SCALES = 4
SPECTRUM = DEVIATIONS + SCALES
X, Y, XX, YY, XY = range(5)  # columns of `moments`: the centre, and the central second moments
_TEXTURE_PIXELS = 50.0  # texture counts half at this size: a smaller aggregate is an element of one, not a sample
_SMOOTH = 2.0  # slopes and deviations well under this many grey levels count as none
_FULL_SCALE = 255.0  # the range of stretched values
_FILTER_SIGMA = 0.5  # pixels of smoothing before the filter responses


@narrow
class Nodes(NamedTuple):
    """The properties of one level's aggregates, one row each."""

    volume: DeviceArray  # in pixels
    traits: DeviceArray
    moments: DeviceArray
    tie_break: DeviceArray  # int32: that of its seed, which settles which of two like nodes becomes one


class DampingWeights(NamedTuple):
    """The exponents of the damping by each kind of difference, when that spans the full range."""

    spectrum: float
    texture: float
    shape: float


@kernel()
def _couple_pixels(y: int, x: int, planes: DeviceArray, valid: DeviceArray, contrast: float, out: Couplings) -> None:
    """Write one pixel's row of the graph.

    A coupling to a 4-neighbour falls with their RMS difference.
    """
    rows, cols = valid.shape
    i = y * cols + x
    degree = 0
    for y1, x1 in ((y - 1, x + 0), (y + 0, x - 1), (y + 0, x + 1), (y + 1, x + 0)):
        if 0 <= y1 < rows and 0 <= x1 < cols and valid[y1, x1]:
            total = 0.0
            for band in range(planes.shape[0]):
                total += square(planes[band, y, x] - planes[band, y1, x1])
            weight = exp_negative(contrast * math.sqrt(total / float32(planes.shape[0])) / _FULL_SCALE)
            out.neighbour[4 * i + degree] = y1 * cols + x1
            out.weight[4 * i + degree] = max(weight, WEAKEST)
            degree += 1
    out.start[i] = 4 * i
    out.degree[i] = degree if valid[y, x] else -1
    out.internal[i] = 0.0


@kernel()
def _describe_pixels(y: int, x: int, top: int, left: int, planes: DeviceArray, tensor: Tensor, out: Nodes) -> None:
    """Write the properties of one pixel as an aggregate of its own. The image begins at (top, left) in the scene."""
    i = y * planes.shape[2] + x
    xx = tensor.xx[y, x]
    xy = tensor.xy[y, x]
    yy = tensor.yy[y, x]
    energies = xx, yy, 0.5 * (xx + yy) + xy, 0.5 * (xx + yy) - xy
    steepest = max(max(energies[0], energies[1]), max(energies[2], energies[3]), 0.01)  # a flat area has no direction
    for k in range(4):
        out.traits[i, FILTERS + k] = math.sqrt(max(energies[k], 0.0))
        out.traits[i, ORIENTATIONS + k] = 1.0 if energies[k] == steepest else 0.0
    for k in range(ELONGATION, SPECTRUM):
        out.traits[i, k] = 0.0
    for band in range(planes.shape[0]):
        out.traits[i, SPECTRUM + band] = planes[band, y, x]
    out.volume[i] = 1.0
    out.moments[i, X] = left + x
    out.moments[i, Y] = top + y
    out.tie_break[i] = tie_break_at(top + y, left + x)
    out.moments[i, XX] = 1.0 / 12.0  # the second moment of a unit square
    out.moments[i, YY] = 1.0 / 12.0
    out.moments[i, XY] = 0.0


def _empty_nodes(backend: Backend, count: int, width: int) -> Nodes:
    """Allocate `count` aggregates with `width` traits, without setting them."""
    volume, traits, moments = (backend.empty(shape, np.float32) for shape in (count, (count, width), (count, 5)))
    return Nodes(volume, traits, moments, backend.empty(count, np.int32))


def winsorizing_bounds(scene: Scene) -> HostArray:
    """Return the (2, bands) values at which the whole scene's planes are winsorized."""
    return scene.statistic("winsorizing bounds", lambda: filters.winsorizing_bounds(scene, scene.planes))


def winsorized(scene: Scene) -> Scene:
    """Return the scene with its planes winsorized, since a glint is not a texture."""
    return replace(scene, planes=filters.clipped(scene.backend, scene.planes, winsorizing_bounds(scene)))


def pixel_level(scene: Scene, contrast: float, top: int = 0, left: int = 0) -> tuple[Couplings, Nodes]:
    """Return the graph and the properties of the pyramid's lowest level, whose nodes are the pixels.

    A tile gives the row and the column at which it begins.
    """
    backend = scene.backend
    count = scene.valid.size
    tensor = structure_tensor(winsorized(scene), _FILTER_SIGMA)
    graph = allocate(backend, count, 4 * count)
    nodes = _empty_nodes(backend, count, SPECTRUM + len(scene.planes))
    backend.launch(_couple_pixels, scene.shape, scene.planes, scene.valid, contrast, graph)
    backend.launch(_describe_pixels, scene.shape, top, left, scene.planes, tensor, nodes)
    return graph, nodes


@device
def _distance(a: DeviceArray, i: int, b: DeviceArray, j: int, first: int, last: int) -> float:
    """Return the RMS difference of two rows over some columns."""
    total = 0.0
    for k in range(first, last):
        total += square(a[i, k] - b[j, k])
    return math.sqrt(total / float32(last - first))


@kernel(grain=1024)
def _pool_means(
    k: int, chunk: Chunk, nodes: Nodes, is_seed: DeviceArray, p: Interpolation, members: Members, out: Nodes
) -> None:
    """Pool the volume, the centre and the traits of one aggregate's members."""
    width = out.traits.shape[1]
    if chunk.start == 0:
        out.volume[k] = out.moments[k, X] = out.moments[k, Y] = 0.0
        for column in range(width):
            out.traits[k, column] = 0.0
    volume = out.volume[k]
    centre_x = out.moments[k, X]
    centre_y = out.moments[k, Y]
    first, last = within_chunk(members.offsets[k + 1], members.offsets[k + 2] - members.offsets[k + 1], chunk)
    for m in range(first, last):
        i, share = member(members, p, m)
        if is_seed[i]:
            out.tie_break[k] = nodes.tie_break[i]
        volume += share * nodes.volume[i]
        pull = share * nodes.volume[i] / volume  # a running mean leaves equal values exactly equal
        centre_x += pull * (nodes.moments[i, X] - centre_x)
        centre_y += pull * (nodes.moments[i, Y] - centre_y)
        for column in range(width):
            out.traits[k, column] += pull * (nodes.traits[i, column] - out.traits[k, column])
    out.volume[k] = volume
    out.moments[k, X] = centre_x
    out.moments[k, Y] = centre_y


@kernel(grain=1024)
def _pool_moments(
    k: int, chunk: Chunk, nodes: Nodes, p: Interpolation, members: Members, level: int, out: Nodes
) -> None:
    """Pool the second moments of one aggregate's members about its means: of their places, and of their spectra.

    Between chunks, the sums so far stand where the results will.
    """
    count = members.offsets[k + 2] - members.offsets[k + 1]
    if chunk.start >= count:
        return
    deviation_column = DEVIATIONS + min(level, SCALES) - 1
    xx = yy = xy = variance = along = across = 0.0
    if chunk.start:
        xx = out.moments[k, XX]
        yy = out.moments[k, YY]
        xy = out.moments[k, XY]
        variance = out.traits[k, deviation_column]
        along = out.traits[k, ELONGATION]
        across = out.traits[k, ELONGATION + 1]
    first, last = within_chunk(members.offsets[k + 1], count, chunk)
    for m in range(first, last):
        i, share = member(members, p, m)
        part = share * nodes.volume[i] / out.volume[k]
        own = nodes.moments
        dx = own[i, X] - out.moments[k, X]
        dy = own[i, Y] - out.moments[k, Y]
        size = own[i, XX] + own[i, YY]
        xx = xx + part * (own[i, XX] + dx * dx)
        yy = yy + part * (own[i, YY] + dy * dy)
        xy += part * (own[i, XY] + dx * dy)
        along = along + part * (own[i, XX] - own[i, YY]) / size
        across = across + part * 2.0 * own[i, XY] / size
        variance += part * square(_distance(nodes.traits, i, out.traits, k, SPECTRUM, out.traits.shape[1]))
    out.traits[k, ELONGATION] = along
    out.traits[k, ELONGATION + 1] = across
    out.moments[k, XX] = xx
    out.moments[k, YY] = yy
    out.moments[k, XY] = xy
    if level <= SCALES:
        out.traits[k, deviation_column] = math.sqrt(variance) if is_last_chunk(count, chunk) else variance


def aggregate(
    backend: Backend, nodes: Nodes, longest: int, is_seed: DeviceArray, p: Interpolation, members: Members, level: int
) -> Nodes:
    """Return the properties of the aggregates of the next level. `longest` is the longest row of the nodes' graph."""
    width = nodes.traits.shape[1]
    out = _empty_nodes(backend, len(members.offsets) - 2, width)
    # An aggregate's members are its seed and some neighbours of that.
    member_chunks = chunks(backend, longest + 1, width)
    for chunk in member_chunks:
        backend.launch(_pool_means, len(out.volume), chunk, nodes, is_seed, p, members, out)
    for chunk in member_chunks:
        backend.launch(_pool_moments, len(out.volume), chunk, nodes, p, members, level, out)
    return out


@device
def _relative_difference(traits: DeviceArray, i: int, j: int, first: int, last: int) -> float:
    """Return the difference of two rows over their sum, from 0 to 1.

    Roughness is told apart by its ratio.
    """
    difference = 0.0
    total = _SMOOTH * float32(last - first)
    for k in range(first, last):
        difference = difference + abs(traits[i, k] - traits[j, k])
        total = total + traits[i, k] + traits[j, k]
    return difference / total


@kernel(grain=512)
def _damp(i: int, chunk: Chunk, graph: Couplings, nodes: Nodes, weights: DampingWeights, saliency: DeviceArray) -> None:
    """Weaken one node's couplings by its differences from each neighbour, and write its saliency.

    Between chunks, `saliency` holds its external coupling so far.
    """
    traits = nodes.traits
    external = saliency[i] if chunk.start else 0.0
    first, last = within_chunk(graph.start[i], graph.degree[i], chunk)
    for k in range(first, last):
        j = graph.neighbour[k]
        exponent = weights.spectrum * _distance(traits, i, traits, j, SPECTRUM, traits.shape[1]) / _FULL_SCALE
        smaller = min(nodes.volume[i], nodes.volume[j])
        texture = _relative_difference(traits, i, j, FILTERS, ORIENTATIONS)
        texture += _relative_difference(traits, i, j, DEVIATIONS, SPECTRUM)
        texture += 2.0 * _distance(traits, i, traits, j, ORIENTATIONS, ELONGATION)
        shape = _distance(traits, i, traits, j, ELONGATION, DEVIATIONS)
        exponent += (weights.texture * texture + weights.shape * shape) * smaller / (smaller + _TEXTURE_PIXELS)
        graph.weight[k] = max(graph.weight[k] * exp_negative(exponent), WEAKEST)
        external += graph.weight[k]
    saliency[i] = external
    if is_last_chunk(graph.degree[i], chunk):
        saliency[i] = external / max(graph.internal[i], WEAKEST)


def damp(backend: Backend, graph: Couplings, longest: int, nodes: Nodes, weights: DampingWeights) -> DeviceArray:
    """Weaken the couplings in place, and return each node's saliency: its external over its internal coupling."""
    saliency = backend.empty(len(nodes.volume), np.float32)
    for chunk in chunks(backend, longest, nodes.traits.shape[1]):
        backend.launch(_damp, len(saliency), chunk, graph, nodes, weights, saliency)
    return saliency
