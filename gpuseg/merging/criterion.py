"""How a merge criterion plugs into the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Function, Substitutions, device
from gpuseg.backend.maths import INFINITY
from gpuseg.merging.regions import OWN_COST, Regions

MIN_MERGE_FRACTION = 0.03  # the last few pairs under a threshold take most of the rounds, so they wait for the next


class NoParameters(NamedTuple):
    unused: int = 0


@device
def merge_cost(regions: Regions, a: int, b: int, length: float, weight: float, parameters: Any) -> float:
    """The signature of a criterion: the cost of merging a and b, whose boundary has this length and summed weight."""
    raise NotImplementedError


@device
def region_cost(regions: Regions, r: int, parameters: Any) -> float:
    """A term that depends on one region alone. The engine computes it once a round, for `own_cost` to read."""
    return 0.0


@device
def own_cost(regions: Regions, r: int, parameters: Any) -> float:
    return regions.geometry[r, OWN_COST]


@device
def break_ties(regions: Regions, a: int, b: int, length: float, cost: float) -> float:
    """The cost by which edges are ordered. A criterion with tie rules changes its lowest bits."""
    return cost


class Refinement(Protocol):
    """A dearer cost, of all edges at once. It differs only for costs of at least `above`, and keeps them so."""

    @property
    def above(self) -> float: ...

    def on(self, backend: Backend) -> Callable[..., None]:
        """A function of the arguments of `picks.offer` but the first. It renews STALE costs, and offers each edge."""


@dataclass(frozen=True)
class Criterion:
    """A cost function with its parameters (a NamedTuple of numbers). It must be symmetric in a and b."""

    cost: Function
    parameters: tuple[Any, ...] = NoParameters()
    region_term: Function | None = None
    tie_rule: Function | None = None
    needs_spreads: bool = False
    cues: int = 0  # how many of these the scene has
    refinement: Refinement | None = None
    slight: float = 0.0  # of the threshold; the order of cheaper merges hardly matters, so more go ahead at once
    eager: float = -INFINITY  # the cost below which a bolder rule holds; it would let pixels slide down a smooth ramp
    min_merge_fraction: float = MIN_MERGE_FRACTION  # for `merge`, at the steps of a threshold schedule

    @property
    def substitutions(self) -> Substitutions:
        chosen = (merge_cost, self.cost), (region_cost, self.region_term), (break_ties, self.tie_rule)
        return tuple((old, new) for old, new in chosen if new is not None)
