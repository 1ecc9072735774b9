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
_GROUPS = tuple(range(FEATURES // 4))
_CEILING = 30.0  # of the exponent, so that every cost is finite
_HIGHEST = math.exp(_CEILING)
_AT_ONCE = 1 << 11  # blocks, which bounds the memory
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
def _unit(weights: Array, row: int, features: Array, at: int) -> float:
    """A unit's row holds its weights, its bias, its floor and its share of the output. Four sums overlap in time."""
    first, second, third, fourth = weights[row + FEATURES], 0.0, 0.0, 0.0
    for group in _GROUPS:
        k, place = row + 4 * group, at + 4 * group * LANES
        first += weights[k] * features[place]
        second += weights[k + 1] * features[place + LANES]
        third += weights[k + 2] * features[place + 2 * LANES]
        fourth += weights[k + 3] * features[place + 3 * LANES]
    return max((first + second) + (third + fourth), weights[row + FEATURES + 1]) * weights[row + FEATURES + 2]


class _Scratch(NamedTuple):
    """For each lane of each block."""

    listed: Array  # its edge
    features: Array
    exponents: Array


@device
def _renew(
    block: int, low: int, high: int, colours: Colours, weights: Array, scratch: _Scratch, regions: Regions,
    edges: Edges, costs: Array,
) -> None:  # fmt: skip
    """A CPU's thread takes many lanes through each step, which vectorises. A GPU's takes one."""
    (listed, features, exponents), first = scratch, block * LANES
    describe(block, low, high, listed, regions, edges, colours, costs, features)
    for lane in abreast(low, high):
        exponents[first + lane] = 0.0
    for row in range(0, weights.shape[0], FEATURES + 3):
        for lane in abreast(low, high):
            exponents[first + lane] += _unit(weights, row, features, block * (FEATURES * LANES) + lane)
    for lane in abreast(low, high):
        exponents[first + lane] = FIRST_SCALE + _HIGHEST * decay(max(_CEILING - exponents[first + lane], 0.0))
    for lane in range(low, high):
        e = listed[first + lane]
        costs[e] = exponents[first + lane] if costs[e] >= FIRST_SCALE else costs[e]


@kernel(grain=1)
def _fitted_costs(
    block: int, part: int, lanes: int, span: int, start: int, colours: Colours, weights: Array, scratch: _Scratch,
    regions: Regions, edges: Edges, costs: Array, rules: Array, walled: int, best: Array,
) -> None:  # fmt: skip
    """A thread has some lanes of a block, which it fills again and again with the stale ones of a span of edges."""
    low = part * lanes
    e = first = start + (block * (LANES // lanes) + part) * span
    last = min(first + span, costs.shape[0])
    while e < last:
        high = low
        while e < last and high < low + lanes:
            scratch.listed[block * LANES + high] = e
            e, high = e + 1, high + (costs[e] == STALE)
        if high > low:
            _renew(block, low, high, colours, weights, scratch, regions, edges, costs)
    for e in range(first, last):
        offer(e, regions, edges, costs, rules, walled, best)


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
        model, (slope, offset) = self.model, self.model.calibration
        hidden = model.hidden[:-1] / model.spread[:, None]
        bias = model.hidden[-1] - (hidden * model.centre[:, None]).sum(axis=0)
        linear = np.zeros(FEATURES + 1) if self.adaptation is None else np.array(self.adaptation)
        linear[[*BLEND, FEATURES]] += *BLEND.values(), model.output[-1] + offset / slope
        units = np.vstack([hidden, bias, np.zeros(len(bias)), slope * model.output[:-1]]).T
        return np.vstack([units, [*linear, -INFINITY, slope]]).astype(np.float32)

    def on(self, backend: Backend) -> Callable[..., None]:
        weights, lanes = backend.to_device(self._rows().reshape(-1)), min(backend.lanes, LANES)

        def fill(regions: Regions, edges: Edges, costs: Array, *offers: Any) -> None:
            span = max(min(backend.lanes, len(costs) // _FEWEST_SPANS), lanes)
            each = span * LANES // lanes  # edges of a block
            for start in range(0, len(costs), _AT_ONCE * each):
                blocks = min(-(-(len(costs) - start) // each), _AT_ONCE)
                rows = (1, np.int32), (FEATURES, np.float32), (1, np.float32)
                scratch = _Scratch(*(backend.empty(blocks * count * LANES, kind) for count, kind in rows))
                own = lanes, span, start, self.colours, weights, scratch
                backend.launch(_fitted_costs, (blocks, LANES // lanes), *own, regions, edges, costs, *offers)

        return fill
