"""The properties of each aggregate, and how differences in them weaken the couplings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.aggregation.coarsen import WEAKEST, Couplings, Interpolation, Members, allocate, member, tie_break_at
from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, kernel, narrow
from gpuseg.backend.maths import exp_negative, square
from gpuseg.imaging.filters import winsorize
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
def _describe_pixels(y: int, x: int, planes: DeviceArray, tensor: Tensor, out: Nodes) -> None:
    """Write the properties of one pixel as an aggregate of its own."""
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
    out.moments[i, X] = x
    out.moments[i, Y] = y
    out.tie_break[i] = tie_break_at(y, x)
    out.moments[i, XX] = 1.0 / 12.0  # the second moment of a unit square
    out.moments[i, YY] = 1.0 / 12.0
    out.moments[i, XY] = 0.0


def _empty_nodes(backend: Backend, count: int, width: int) -> Nodes:
    """Allocate `count` aggregates with `width` traits, without setting them."""
    volume, traits, moments = (backend.empty(shape, np.float32) for shape in (count, (count, width), (count, 5)))
    return Nodes(volume, traits, moments, backend.empty(count, np.int32))


def pixel_level(scene: Scene, contrast: float) -> tuple[Couplings, Nodes]:
    """Return the graph and the properties of the pyramid's lowest level, whose nodes are the pixels."""
    backend = scene.backend
    count = scene.valid.size
    # Winsorized, since a glint is not a texture.
    tensor = structure_tensor(replace(scene, planes=winsorize(scene, scene.planes)), _FILTER_SIGMA)
    graph = allocate(backend, count, 4 * count)
    nodes = _empty_nodes(backend, count, SPECTRUM + len(scene.planes))
    backend.launch(_couple_pixels, scene.shape, scene.planes, scene.valid, contrast, graph)
    backend.launch(_describe_pixels, scene.shape, scene.planes, tensor, nodes)
    return graph, nodes


@device
def _distance(a: DeviceArray, i: int, b: DeviceArray, j: int, first: int, last: int) -> float:
    """Return the RMS difference of two rows over some columns."""
    total = 0.0
    for k in range(first, last):
        total += square(a[i, k] - b[j, k])
    return math.sqrt(total / float32(last - first))


@kernel(grain=1024)
def _aggregate(
    k: int, nodes: Nodes, is_seed: DeviceArray, p: Interpolation, members: Members, level: int, out: Nodes
) -> None:
    """Pool the properties of one aggregate's members: first the means, and then the moments about them."""
    width = out.traits.shape[1]
    volume = 0.0
    centre_x = 0.0
    centre_y = 0.0
    for column in range(width):
        out.traits[k, column] = 0.0
    for m in range(members.offsets[k + 1], members.offsets[k + 2]):
        i, share = member(members, p, m)
        if is_seed[i]:
            out.tie_break[k] = nodes.tie_break[i]
        volume += share * nodes.volume[i]
        pull = share * nodes.volume[i] / volume  # a running mean leaves equal values exactly equal
        centre_x += pull * (nodes.moments[i, X] - centre_x)
        centre_y += pull * (nodes.moments[i, Y] - centre_y)
        for column in range(width):
            out.traits[k, column] += pull * (nodes.traits[i, column] - out.traits[k, column])
    xx = yy = xy = variance = along = across = 0.0
    for m in range(members.offsets[k + 1], members.offsets[k + 2]):
        i, share = member(members, p, m)
        part = share * nodes.volume[i] / volume
        own = nodes.moments
        dx = own[i, X] - centre_x
        dy = own[i, Y] - centre_y
        size = own[i, XX] + own[i, YY]
        xx = xx + part * (own[i, XX] + dx * dx)
        yy = yy + part * (own[i, YY] + dy * dy)
        xy += part * (own[i, XY] + dx * dy)
        along = along + part * (own[i, XX] - own[i, YY]) / size
        across = across + part * 2.0 * own[i, XY] / size
        variance += part * square(_distance(nodes.traits, i, out.traits, k, SPECTRUM, width))
    out.volume[k] = volume
    out.traits[k, ELONGATION] = along
    out.traits[k, ELONGATION + 1] = across
    out.moments[k, X] = centre_x
    out.moments[k, Y] = centre_y
    out.moments[k, XX] = xx
    out.moments[k, YY] = yy
    out.moments[k, XY] = xy
    if level <= SCALES:
        out.traits[k, DEVIATIONS + level - 1] = math.sqrt(variance)


def aggregate(
    backend: Backend, nodes: Nodes, is_seed: DeviceArray, p: Interpolation, members: Members, level: int
) -> Nodes:
    """Return the properties of the aggregates of the next level."""
    out = _empty_nodes(backend, len(members.offsets) - 2, nodes.traits.shape[1])
    backend.launch(_aggregate, len(out.volume), nodes, is_seed, p, members, level, out)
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
def _damp(i: int, graph: Couplings, nodes: Nodes, weights: DampingWeights, saliency: DeviceArray) -> None:
    """Weaken one node's couplings by its differences from each neighbour, and write its saliency."""
    traits = nodes.traits
    external = 0.0
    for k in range(graph.start[i], graph.start[i] + graph.degree[i]):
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
    saliency[i] = external / max(graph.internal[i], WEAKEST)


def damp(backend: Backend, graph: Couplings, nodes: Nodes, weights: DampingWeights) -> DeviceArray:
    """Weaken the couplings in place, and return each node's saliency: its external over its internal coupling."""
    saliency = backend.empty(len(nodes.volume), np.float32)
    backend.launch(_damp, len(saliency), graph, nodes, weights, saliency)
    return saliency
