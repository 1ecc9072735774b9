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
from gpuseg.merging.edges import Edges
from gpuseg.merging.picks import Rule, offer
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
_AT_ONCE = 1 << 18  # edges, which bounds the memory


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


@kernel(grain=1)
def _fitted_costs(
    block: int, part: int, lanes: int, start: int, colours: Colours, weights: Array, features: Array, exponents: Array,
    regions: Regions, edges: Edges, costs: Array, rule: Rule, walled: int, best: Array,
) -> None:  # fmt: skip
    """A CPU's thread takes all lanes of a block through each step, which vectorises. A GPU's takes one."""
    first, low = start + block * LANES, part * lanes
    high = min(low + lanes, costs.shape[0] - first)
    describe(block, low, high, start, regions, edges, colours, costs, features)
    for lane in abreast(low, high):
        exponents[block * LANES + lane] = 0.0
    for row in range(0, weights.shape[0], FEATURES + 3):
        for lane in abreast(low, high):
            exponents[block * LANES + lane] += _unit(weights, row, features, block * (FEATURES * LANES) + lane)
    for lane in abreast(low, high):
        revised = FIRST_SCALE + _HIGHEST * decay(max(_CEILING - exponents[block * LANES + lane], 0.0))
        costs[first + lane] = revised if costs[first + lane] >= FIRST_SCALE else costs[first + lane]
    for lane in range(low, high):
        offer(first + lane, regions, edges, costs, rule, walled, best)


@dataclass(frozen=True, eq=False)
class FittedCost:
    """`adaptation` holds a term for each feature and a constant, to add to the log-odds."""

    model: Model
    colours: Colours
    adaptation: Sequence[float] | None = None
    above = FIRST_SCALE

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
            for start in range(0, len(costs), _AT_ONCE):
                blocks = -(-min(len(costs) - start, _AT_ONCE) // LANES)
                scratch = (backend.empty(blocks * rows * LANES, np.float32) for rows in (FEATURES, 1))
                own = lanes, start, self.colours, weights, *scratch
                backend.launch(_fitted_costs, (blocks, LANES // lanes), *own, regions, edges, costs, *offers)

        return fill
