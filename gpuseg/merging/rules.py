"""What one merge round may do, for each member of a batch.

A graph may hold a batch of unconnected members, such as tiles or chips, so that one launch serves them all. Each has
a range of the region numbers and a rule of its own, and so merges exactly as it would alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import bits_to_float, device, int64
from gpuseg.backend.maths import INFINITY, LOW_32

COARSE = 18  # cost bits that rank after the hash: costs within 3% may tie


class Rule(NamedTuple):
    """What one round may do in one member."""

    threshold: float  # only cheaper merges happen
    size_limit: float = INFINITY  # only smaller regions pick
    share: float = 1.0  # only about this share of the regions, those with the cheapest picks, may merge
    short_chain_cost: float = -INFINITY  # below this, a region may join a pair that merges in this round
    long_chain_cost: float = -INFINITY  # below this, a region goes wherever its pick goes
    salt: int = 0  # of the hash that breaks ties
    late_bits: int = 0  # 0 for exact order, or COARSE
    first: int = 0  # the member's first region, from which the hash counts
    regions: int = 0  # how many the member has


IDLE = Rule(-INFINITY)
_THRESHOLD, _SIZE_LIMIT, _SHARE, _SHORT_CHAIN, _LONG_CHAIN, _SALT, _LATE_BITS, _FIRST, _REGIONS = range(
    len(Rule._fields)
)


def rule_table(backend: Backend, rules: Sequence[Rule]) -> DeviceArray:
    """Return the rules as an int32 table on the device, one row a member. A float is held as its float32 bits."""
    table = np.empty((len(rules), len(Rule._fields)), np.int32)
    with np.errstate(over="ignore"):  # a threshold beyond float32 is infinite
        table[:, :_SALT] = np.array([rule[:_SALT] for rule in rules], np.float32).view(np.int32)
    table[:, _SALT:] = np.array([rule[_SALT:] for rule in rules], np.uint32).view(np.int32)
    return backend.to_device(table)


@device
def member_of(rules: DeviceArray, r: int) -> int:
    """Return the member that holds a region, by bisection."""
    member = 0
    count = rules.shape[0]
    while count > 1:
        half = count >> 1
        member += half if rules[member + half, _FIRST] <= r else 0
        count -= half
    return member


@device
def _float_field(rules: DeviceArray, member: int, column: int) -> float:
    """Return a float field of a `rule_table`."""
    return bits_to_float(rules[member, column])


@device
def rule_of(rules: DeviceArray, member: int) -> Rule:
    """Return one row of a `rule_table`."""
    return Rule(
        _float_field(rules, member, _THRESHOLD),
        _float_field(rules, member, _SIZE_LIMIT),
        _float_field(rules, member, _SHARE),
        _float_field(rules, member, _SHORT_CHAIN),
        _float_field(rules, member, _LONG_CHAIN),
        int64(rules[member, _SALT]) & LOW_32,
        int64(rules[member, _LATE_BITS]),
        int64(rules[member, _FIRST]),
        int64(rules[member, _REGIONS]),
    )
