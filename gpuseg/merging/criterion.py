"""How a merge criterion plugs into the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Function, Substitutions, device, float32
from gpuseg.backend.maths import INFINITY
from gpuseg.merging.regions import OWN_COST, Regions

MIN_MERGE_FRACTION = 0.03  # the last few pairs under a threshold take most of the rounds, so they wait for the next


class NoParameters(NamedTuple):
    """The parameters of a criterion that has none. A kernel cannot take an empty tuple."""

    unused: int = 0


@device
def merge_cost(regions: Regions, a: int, b: int, length: float, weight: float, parameters: object) -> float:
    """Return the cost of merging a and b, whose shared border has this length and summed weight.

    This is a placeholder, for which each criterion substitutes its own function.
    """
    raise NotImplementedError


@device
def region_cost(regions: Regions, r: int, parameters: object) -> float:
    """Return a term that depends on one region alone.

    It is computed once a round, for `own_cost` to read.
    """
    return 0.0


@device
def own_cost(regions: Regions, r: int, parameters: object) -> float:
    """Return a region's stored `region_cost`."""
    return float32(regions.geometry[r, OWN_COST])


@device
def break_ties(regions: Regions, a: int, b: int, length: float, cost: float) -> float:
    """Return the cost by which edges are ordered. A criterion with tie rules changes its lowest bits."""
    return cost


class Refinement(Protocol):
    """A slower, better cost of all edges at once.

    It changes only costs of at least `above`, and keeps them so.
    """

    @property
    def above(self) -> float:
        """The cost below which the plain one is used."""

    def on(self, backend: Backend) -> Callable[..., None]:
        """Return a function that renews the STALE costs on this device, and offers each edge.

        It takes the arguments of `picks.offer` but the first.
        """


@dataclass(frozen=True)
class Criterion:
    """A cost function with its parameters (a NamedTuple of numbers). It must be symmetric in a and b."""

    cost: Function
    parameters: tuple[object, ...] = NoParameters()
    region_term: Function | None = None
    tie_rule: Function | None = None
    needs_spreads: bool = False
    cues: int = 0  # how many of the scene's cues the edges sum
    refinement: Refinement | None = None
    # Chain merges (see `Rule`) speed up the cheap merges, whose order hardly matters.
    short_chain_fraction: float = 0.0  # of the threshold, below which short chains merge
    # The cost below which long chains merge. Set too high, they would let pixels slide down a smooth ramp.
    long_chain_cost: float = -INFINITY
    min_merge_fraction: float = MIN_MERGE_FRACTION  # for `merge`, at the steps of a threshold schedule

    @property
    def substitutions(self) -> Substitutions:
        """The replacements that plug this criterion into the merging kernels."""
        chosen = (merge_cost, self.cost), (region_cost, self.region_term), (break_ties, self.tie_rule)
        return tuple((old, new) for old, new in chosen if new is not None)
