"""The network that says how likely two regions are to be different objects, and the cost that follows from it.

docs/methods/auto.md gives the formula. `python -m benchmarks.refit` makes weights.npz.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, kernel, simd_range
from gpuseg.backend.maths import INFINITY, ceil_div, exp_negative
from gpuseg.fitted.colours import Colours
from gpuseg.fitted.features import FEATURES, LANES, LENGTH, PLAIN_COST, SMALLER_SIZE, describe
from gpuseg.merging.edges import STALE, Edges
from gpuseg.merging.picks import offer
from gpuseg.merging.regions import Regions

WEIGHTS = resources.files(__package__) / "weights.npz"
FIRST_SCALE = 320.0  # pairs whose plain cost is lower merge without asking the network
DEFAULT_SCALE = 1000.0  # the calibration puts the best threshold here
# Added to the log-odds, so that small and cheap merges still come first, and a long border closes sooner.
BLEND = {PLAIN_COST: 0.6, SMALLER_SIZE: 0.35, LENGTH: -0.4}
UNITS = 31  # hidden ones; the linear terms make a 32nd
_EACH_FEATURE = tuple(range(FEATURES))
_FOURS = tuple(_EACH_FEATURE[k : k + 4] for k in range(0, FEATURES, 4))
_ROW = FEATURES + 3  # of the weights, for one unit
_CEILING = 30.0  # of the exponent, so that every cost is finite
_HIGHEST = math.exp(_CEILING)
_EDGES_PER_LAUNCH = 1 << 20  # edges of one launch, which bounds the memory
_FEWEST_SPANS = 32  # so that a small graph still has work for every thread


class Network(NamedTuple):
    """A network with one hidden layer, on the host.

    The weights apply to (features - centre) / spread, and their last row or entry is a bias.
    """

    centre: HostArray
    spread: HostArray
    hidden: HostArray  # (FEATURES + 1, UNITS)
    output: HostArray  # (UNITS + 1)
    calibration: HostArray  # the slope and the offset that turn the log-odds into the cost's exponent

    def standardised(self, features: HostArray) -> HostArray:
        """Return the (pairs, FEATURES + 1) standardised features, with a column of ones."""
        return np.column_stack([(features - self.centre) / self.spread, np.ones(len(features))])

    def log_odds(self, features: HostArray) -> HostArray:
        """Return the log-odds that each pair is two objects, as the kernels compute it, for fitting on the host."""
        activations = np.maximum(self.standardised(features) @ self.hidden, 0)
        log_odds: HostArray = activations @ self.output[:-1] + self.output[-1]
        return log_odds

    def save(self, path: Path) -> None:
        """Write the weights as float16."""
        with path.open("wb") as stream:
            arrays = {name: part.astype(np.float16) for name, part in self._asdict().items()}
            np.savez_compressed(stream, **arrays)


def load(path: Path) -> Network:
    """Read a network's weights."""
    with np.load(path) as arrays:
        return Network(*(arrays[name].astype(np.float64) for name in Network._fields))


@cache
def shipped() -> Network:
    """Return the network that comes with the package."""
    with resources.as_file(WEIGHTS) as path:
        return load(path)


@device
def _features_at(features: DeviceArray, at: int) -> tuple[float, ...]:
    """Return one lane's features."""
    return tuple(features[at + k * LANES] for k in _EACH_FEATURE)


@device
def _unit(weights: DeviceArray, row: int, values: tuple[float, ...]) -> float:
    """Return one unit's contribution to the output. Four partial sums overlap in time.

    The unit's row of `weights` holds a weight for each feature, its bias, its floor and its output weight.
    """
    first = weights[row + FEATURES]
    second = 0.0
    third = 0.0
    fourth = 0.0
    for a, b, c, d in _FOURS:
        first += weights[row + a] * values[a]
        second += weights[row + b] * values[b]
        third += weights[row + c] * values[c]
        fourth += weights[row + d] * values[d]
    activation: float = max((first + second) + (third + fourth), weights[row + FEATURES + 1])
    return activation * float32(weights[row + FEATURES + 2])


@device
def _cost_of(exponent: float) -> float:
    """Return the fitted cost, FIRST_SCALE + exp(exponent), with the exponent capped."""
    return FIRST_SCALE + _HIGHEST * exp_negative(max(_CEILING - exponent, 0.0))


@device
def _revise(costs: DeviceArray, e: int, fitted: float) -> None:
    """Put the fitted cost in place of an edge's plain one, unless that is too low to ask the network."""
    costs[e] = fitted if costs[e] >= FIRST_SCALE else costs[e]


class _Scratch(NamedTuple):
    """Working arrays, with an entry for each lane of each block."""

    listed: DeviceArray  # its edge
    features: DeviceArray
    exponents: DeviceArray


@device
def _renew(
    block: int,
    high: int,
    colours: Colours,
    weights: DeviceArray,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: DeviceArray,
) -> None:
    """Cost the edges in the first `high` lanes of a block. They go through each step together, which vectorises."""
    listed, features, exponents = scratch
    first = block * LANES
    describe(block, 0, high, listed, regions, edges, colours, costs, features)
    for lane in simd_range(0, high):
        exponents[first + lane] = 0.0
    for row in range(0, weights.shape[0], _ROW):
        for lane in simd_range(0, high):
            exponents[first + lane] += _unit(weights, row, _features_at(features, first * FEATURES + lane))
    for lane in simd_range(0, high):
        exponents[first + lane] = _cost_of(exponents[first + lane])
    for lane in range(high):
        _revise(costs, listed[first + lane], exponents[first + lane])


@kernel(grain=1, on_host=True)
def _fitted_costs(
    block: int,
    span: int,
    start: int,
    colours: Colours,
    weights: DeviceArray,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: DeviceArray,
    rules: DeviceArray,
    has_boundaries: int,
    best: DeviceArray,
) -> None:
    """On a CPU: fill one block again and again with the stale ones of a span of edges, and then offer them all."""
    e = first = start + block * span
    last = min(first + span, costs.shape[0])
    while e < last:
        high = 0
        while e < last and high < LANES:
            scratch.listed[block * LANES + high] = e
            high += costs[e] == STALE
            e += 1
        if high:
            _renew(block, high, colours, weights, scratch, regions, edges, costs)
    for e in range(first, last):
        offer(e, regions, edges, costs, rules, has_boundaries, best)


@kernel()
def _describe_stale(
    k: int, start: int, colours: Colours, scratch: _Scratch, regions: Regions, edges: Edges, costs: DeviceArray
) -> None:
    """On a GPU: list one edge and compute its features if its cost is stale, and otherwise list -1."""
    scratch.listed[k] = start + k if costs[start + k] == STALE else -1
    if scratch.listed[k] >= 0:
        lane = k % LANES
        describe(k // LANES, lane, lane + 1, scratch.listed, regions, edges, colours, costs, scratch.features)


@kernel()
def _cost_and_offer(
    k: int,
    start: int,
    weights: DeviceArray,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: DeviceArray,
    rules: DeviceArray,
    has_boundaries: int,
    best: DeviceArray,
) -> None:
    """On a GPU: run the network on one listed edge, with its features in registers, and offer the edge in any case."""
    if scratch.listed[k] >= 0:
        values = _features_at(scratch.features, k // LANES * LANES * FEATURES + k % LANES)
        exponent = 0.0
        for row in range(0, weights.shape[0], _ROW):
            exponent += _unit(weights, row, values)
        _revise(costs, start + k, _cost_of(exponent))
    offer(start + k, regions, edges, costs, rules, has_boundaries, best)


@dataclass(frozen=True, eq=False)
class FittedCost:
    """The network as a `Refinement`.

    `adaptation` holds a term for each feature and a constant, to add to the log-odds.
    """

    model: Network
    colours: Colours
    adaptation: Sequence[float] | None = None
    above = FIRST_SCALE

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FittedCost):
            return NotImplemented
        return self.model is other.model and (self.colours, self.adaptation) == (other.colours, other.adaptation)

    def __hash__(self) -> int:
        return hash(self.colours)

    def _rows(self) -> HostArray:
        """Return the kernels' table of weights: the hidden units on raw features, and a linear unit with no floor."""
        model = self.model
        slope, offset = self.model.calibration
        hidden = model.hidden[:-1] / model.spread[:, None]
        bias = model.hidden[-1] - (hidden * model.centre[:, None]).sum(axis=0)
        linear = np.zeros(FEATURES + 1) if self.adaptation is None else np.array(self.adaptation)
        linear[list(BLEND)] += list(BLEND.values())
        linear[FEATURES] += model.output[-1] + offset / slope
        units = np.vstack([hidden, bias, np.zeros(len(bias)), slope * model.output[:-1]]).T
        return np.vstack([units, [*linear, -INFINITY, slope]]).astype(np.float32)

    def on(self, backend: Backend) -> Callable[..., None]:
        """Return the function that `Refinement.on` describes."""
        weights = backend.to_device(self._rows().reshape(-1))

        def scratch_for(blocks: int) -> _Scratch:
            lanes = blocks * LANES
            return _Scratch(
                listed=backend.empty(lanes, np.int32),
                features=backend.empty(lanes * FEATURES, np.float32),
                exponents=backend.empty(lanes, np.float32),
            )

        def fill(regions: Regions, edges: Edges, costs: DeviceArray, *offers: object) -> None:
            graph = regions, edges, costs
            span = max(min(backend.lanes, len(costs) // _FEWEST_SPANS), LANES)  # edges of a block
            at_once = span * ceil_div(_EDGES_PER_LAUNCH, span)
            for start in range(0, len(costs), at_once):
                count = min(len(costs) - start, at_once)
                blocks = ceil_div(count, span)
                scratch = scratch_for(blocks)
                if backend.allows_long_threads:
                    backend.launch(_fitted_costs, blocks, span, start, self.colours, weights, scratch, *graph, *offers)
                else:
                    backend.launch(_describe_stale, count, start, self.colours, scratch, *graph)
                    backend.launch(_cost_and_offer, count, start, weights, scratch, *graph, *offers)

        return fill
