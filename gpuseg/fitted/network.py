"""The network that says how likely two regions are to be different objects, and the cost that follows from it.

docs/methods/auto.md gives the formula. `python -m benchmarks.refit` makes weights.npz.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, abreast, device, kernel
from gpuseg.backend.maths import INFINITY, decay
from gpuseg.fitted.colours import Colours
from gpuseg.fitted.features import FEATURES, LANES, LENGTH, PLAIN_COST, SPECK, describe
from gpuseg.merging.edges import STALE, Edges
from gpuseg.merging.picks import offer
from gpuseg.merging.regions import Regions

WEIGHTS = Path(__file__).with_name("weights.npz")
FIRST_SCALE = 320.0  # pairs whose plain cost is lower merge without asking the network
DEFAULT_SCALE = 1000.0  # the calibration puts the best threshold here
# Added to the log-odds, so that small and cheap merges still come first, and a long boundary closes sooner.
BLEND = {PLAIN_COST: 0.6, SPECK: 0.35, LENGTH: -0.4}
UNITS = 31
_EACH_FEATURE = tuple(range(FEATURES))
_FOURS = tuple(_EACH_FEATURE[k : k + 4] for k in range(0, FEATURES, 4))
_ROW = FEATURES + 3  # of the weights, for one unit
_CEILING = 30.0  # of the exponent, so that every cost is finite
_HIGHEST = math.exp(_CEILING)
_AT_ONCE = 1 << 20  # edges of one launch, which bounds the memory
_FEWEST_SPANS = 32  # so that a small graph still has work for every thread


class Model(NamedTuple):
    """Host arrays. The weights apply to (features - centre) / spread, and their last row or entry is a bias."""

    centre: Any
    spread: Any
    hidden: Any  # (FEATURES + 1, UNITS)
    output: Any  # (UNITS + 1)
    calibration: Any  # the slope and the offset that turn the log-odds into the cost's exponent

    def standardised(self, features: Any) -> Any:
        """(pairs, FEATURES + 1), with a column of ones."""
        return np.column_stack([(features - self.centre) / self.spread, np.ones(len(features))])

    def log_odds(self, features: Any) -> Any:
        """As the kernels compute it, for fitting on the host."""
        return np.maximum(self.standardised(features) @ self.hidden, 0) @ self.output[:-1] + self.output[-1]

    def save(self, path: Path) -> None:
        with path.open("wb") as stream:
            np.savez_compressed(stream, **{name: part.astype(np.float16) for name, part in self._asdict().items()})


def load(path: Path) -> Model:
    with np.load(path) as arrays:
        return Model(*(arrays[name].astype(np.float64) for name in Model._fields))


@cache
def shipped() -> Model:
    return load(WEIGHTS)


@device
def _features_at(features: Array, at: int) -> tuple[float, ...]:
    return tuple(features[at + k * LANES] for k in _EACH_FEATURE)


@device
def _unit(weights: Array, row: int, values: tuple[float, ...]) -> float:
    """A unit's row holds its weights, its bias, its floor and its share of the output. Four sums overlap in time."""
    first = weights[row + FEATURES]
    second = 0.0
    third = 0.0
    fourth = 0.0
    for a, b, c, d in _FOURS:
        first += weights[row + a] * values[a]
        second += weights[row + b] * values[b]
        third += weights[row + c] * values[c]
        fourth += weights[row + d] * values[d]
    return max((first + second) + (third + fourth), weights[row + FEATURES + 1]) * weights[row + FEATURES + 2]


@device
def _cost_of(exponent: float) -> float:
    return FIRST_SCALE + _HIGHEST * decay(max(_CEILING - exponent, 0.0))


@device
def _revise(costs: Array, e: int, fitted: float) -> None:
    """Put the fitted cost in place of an edge's plain one, unless that is too low to ask the network."""
    costs[e] = fitted if costs[e] >= FIRST_SCALE else costs[e]


class _Scratch(NamedTuple):
    """For each lane of each block."""

    listed: Array  # its edge
    features: Array
    exponents: Array


@device
def _renew(
    block: int,
    high: int,
    colours: Colours,
    weights: Array,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: Array,
) -> None:
    """Cost the edges in the first `high` lanes of a block. They go through each step together, which vectorises."""
    (listed, features, exponents) = scratch
    first = block * LANES
    describe(block, 0, high, listed, regions, edges, colours, costs, features)
    for lane in abreast(0, high):
        exponents[first + lane] = 0.0
    for row in range(0, weights.shape[0], _ROW):
        for lane in abreast(0, high):
            exponents[first + lane] += _unit(weights, row, _features_at(features, first * FEATURES + lane))
    for lane in abreast(0, high):
        exponents[first + lane] = _cost_of(exponents[first + lane])
    for lane in range(high):
        _revise(costs, listed[first + lane], exponents[first + lane])


@kernel(grain=1, on_host=True)
def _fitted_costs(
    block: int,
    span: int,
    start: int,
    colours: Colours,
    weights: Array,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: Array,
    rules: Array,
    walled: int,
    best: Array,
) -> None:
    """On a CPU: fill one block again and again with the stale ones of a span of edges, and then offer them all."""
    e = first = start + block * span
    last = min(first + span, costs.shape[0])
    while e < last:
        high = 0
        while e < last and high < LANES:
            scratch.listed[block * LANES + high] = e
            e, high = e + 1, high + (costs[e] == STALE)
        if high:
            _renew(block, high, colours, weights, scratch, regions, edges, costs)
    for e in range(first, last):
        offer(e, regions, edges, costs, rules, walled, best)


@kernel()
def _describe_stale(
    k: int, start: int, colours: Colours, scratch: _Scratch, regions: Regions, edges: Edges, costs: Array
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
    weights: Array,
    scratch: _Scratch,
    regions: Regions,
    edges: Edges,
    costs: Array,
    rules: Array,
    walled: int,
    best: Array,
) -> None:
    """On a GPU: run the network on one listed edge, with its features in registers, and offer the edge in any case."""
    if scratch.listed[k] >= 0:
        values = _features_at(scratch.features, k // LANES * LANES * FEATURES + k % LANES)
        exponent = 0.0
        for row in range(0, weights.shape[0], _ROW):
            exponent += _unit(weights, row, values)
        _revise(costs, start + k, _cost_of(exponent))
    offer(start + k, regions, edges, costs, rules, walled, best)


@dataclass(frozen=True, eq=False)
class FittedCost:
    """`adaptation` holds a term for each feature and a constant, to add to the log-odds."""

    model: Model
    colours: Colours
    adaptation: Sequence[float] | None = None
    above = FIRST_SCALE

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FittedCost):
            return NotImplemented
        return self.model is other.model and (self.colours, self.adaptation) == (other.colours, other.adaptation)

    def __hash__(self) -> int:
        return hash(self.colours)

    def _rows(self) -> Any:
        """The hidden units on raw features, and one without a floor for all that is linear."""
        model = self.model
        (slope, offset) = self.model.calibration
        hidden = model.hidden[:-1] / model.spread[:, None]
        bias = model.hidden[-1] - (hidden * model.centre[:, None]).sum(axis=0)
        linear = np.zeros(FEATURES + 1) if self.adaptation is None else np.array(self.adaptation)
        linear[[*BLEND, FEATURES]] += *BLEND.values(), model.output[-1] + offset / slope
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

        def fill(regions: Regions, edges: Edges, costs: Array, *offers: Any) -> None:
            graph = regions, edges, costs
            span = max(min(backend.lanes, len(costs) // _FEWEST_SPANS), LANES)  # edges of a block
            at_once = span * -(-_AT_ONCE // span)
            for start in range(0, len(costs), at_once):
                count = min(len(costs) - start, at_once)
                blocks = -(-count // span)
                scratch = scratch_for(blocks)
                if backend.takes_long_walks:
                    backend.launch(_fitted_costs, blocks, span, start, self.colours, weights, scratch, *graph, *offers)
                else:
                    backend.launch(_describe_stale, count, start, self.colours, scratch, *graph)
                    backend.launch(_cost_and_offer, count, start, weights, scratch, *graph, *offers)

        return fill
