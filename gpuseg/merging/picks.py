"""The first half of a round: each region picks its cheapest neighbour and decides whether to join it.

A pick is one int64 key, so that an atomic minimum finds it:

    [ leading bits of the cost ][ 32-bit hash of the pair ][ remaining bits of the cost ]

Costs that agree in the leading bits are ordered by the hash, which changes every round. Flat areas and smooth
ramps would otherwise form long chains of picks with a single mutual pair at the end. The hash is reversible,
so the key also names the neighbour.
"""

from typing import Any

from gpuseg.backend.kernels import Array, atomic_min, device, float32, int64, kernel
from gpuseg.backend.maths import (
    INFINITY,
    LOW_32,
    from_ordered_bits,
    if_equal,
    if_less,
    ordered_bits,
    scramble,
    select,
    unscramble,
)
from gpuseg.merging.criterion import break_ties, merge_cost
from gpuseg.merging.edges import Edges, weight_of
from gpuseg.merging.regions import Pixels, Regions, size
from gpuseg.merging.rules import Rule, member_of, rule_of
from gpuseg.merging.walls import is_walled

NO_PICK = (1 << 63) - 1
# A lake would take one speck a round. So a region may also join a neighbour this many times its size that has
# picked another, if its cost exceeds that pick's by at most this share: so small a part barely changes the lake.
HUB_RATIO = 8.0
HUB_WINDOW = 0.5
# An eager region goes wherever its pick goes, unless it is this many times as large, less a speck: a few pixels say too
# little of where they belong to take a larger region with them.
EAGER_RATIO = 2.0
SPECK = 5.0
BLOCK = 1024  # edges
SAMPLE = 128  # picks from which a round's ceiling is estimated


@device
def make_key(cost: float, a: int, b: int, rule: Rule) -> int:
    bits = ordered_bits(cost)
    late = rule.late_bits
    pair = scramble((a - rule.first) ^ (b - rule.first), rule.salt)
    return ((bits >> late) << (32 + late)) | (pair << late) | (bits & ((1 << late) - 1))


@device
def key_cost(key: int, rule: Rule) -> float:
    late = rule.late_bits
    return from_ordered_bits(((key >> (32 + late)) << late) | (key & ((1 << late) - 1)))


@device
def key_partner(key: int, r: int, rule: Rule) -> int:
    return (unscramble((key >> rule.late_bits) & LOW_32, rule.salt) ^ (r - rule.first)) + rule.first


@device
def _is_held(frozen: Array, a: int, b: int) -> bool:
    return frozen.shape[0] > 0 and (frozen[a] | frozen[b]) != 0


@device
def offer(e: int, regions: Regions, edges: Edges, costs: Array, rules: Array, walled: int, best: Array) -> None:
    """Offer one edge to its two regions, each of which keeps the lowest key in `best`."""
    rule = rule_of(rules, member_of(rules, edges.first[e]))
    if walled and is_walled(edges, e):
        costs[e] = INFINITY
    if costs[e] < rule.threshold:
        a = edges.first[e]
        b = edges.second[e]
        key = make_key(break_ties(regions, a, b, float32(edges.length[e]), costs[e]), a, b, rule)
        if rule.size_limit == INFINITY or size(regions, a) < rule.size_limit:
            atomic_min(best, a, key)
        if rule.size_limit == INFINITY or size(regions, b) < rule.size_limit:
            atomic_min(best, b, key)


@kernel(grain=1)
def cost_edges(
    block: int,
    part: int,
    lanes: int,
    parameters: Any,
    regions: Regions,
    edges: Edges,
    costs: Array,
    rules: Array,
    walled: int,
    best: Array,
) -> None:
    """Offering is a loop of its own, so that on a CPU the costs' square roots overlap with no branch between them."""
    low = block * BLOCK + part * lanes
    high = min(low + lanes, costs.shape[0])
    for e in range(low, high):
        a = edges.first[e]
        b = edges.second[e]
        costs[e] = merge_cost(regions, a, b, float32(edges.length[e]), weight_of(edges, e), parameters)
    for e in range(low, high):
        offer(e, regions, edges, costs, rules, walled, best)


@kernel()
def find_ceilings(member: int, k: int, rules: Array, best: Array, ceilings: Array) -> None:
    """Rank one of an even sample of a member's picks. Its ceiling is the key with the rule's share below it."""
    rule = rule_of(rules, member)
    if rule.share >= 1.0 or rule.regions == 0:
        return
    key = best[rule.first + k * rule.regions // SAMPLE]
    lower = 0
    for other in range(SAMPLE):
        lower += best[rule.first + other * rule.regions // SAMPLE] < key
    if lower >= int64(rule.share * float32(SAMPLE)):
        atomic_min(ceilings, member, key)


@kernel()
def choose_targets(
    r: int, regions: Regions, frozen: Array, best: Array, ceilings: Array, rules: Array, target: Array
) -> None:
    """target[r] is the region that r joins, or r. Keys fall along every chain of targets, so none loops."""
    member = member_of(rules, r)
    rule = rule_of(rules, member)
    key = best[r]
    shift = 32 + rule.late_bits
    if key == NO_PICK:
        target[r] = r
        return
    partner = key_partner(key, r, rule)
    theirs = best[partner]
    mutual = if_equal(theirs, key)
    joins = mutual & if_less(partner, r)
    own = size(regions, r)
    other = size(regions, partner)
    cost = key_cost(key, rule)
    their_cost = key_cost(theirs, rule)
    is_hub = (other >= HUB_RATIO * own) & (cost - their_cost <= HUB_WINDOW * abs(their_cost))
    joins |= if_equal(theirs, NO_PICK) | (-int64(is_hub) & ~mutual)
    if cost < rule.slight and theirs != NO_PICK:
        joins |= if_equal(best[key_partner(theirs, partner, rule)], theirs) & ~mutual
    joins |= -int64((cost < rule.eager) & (own <= max(other, EAGER_RATIO * other - SPECK))) & ~mutual
    joins &= ~if_less(ceilings[member] >> shift, key >> shift)
    target[r] = r if _is_held(frozen, r, partner) else select(joins, partner, r)


@device
def _offer_pixel(key: int, distance: float, r: int, other: int, rule: Rule) -> int:
    return min(key, make_key(distance, r, other, rule)) if distance >= 0.0 else key


@kernel()
def offer_pixels(y: int, x: int, distances: Array, rule: Rule, best: Array) -> None:
    """Between two single pixels every criterion grows with their distance, so the nearest is the pick."""
    cols = distances.shape[2]
    r = y * cols + x
    key = _offer_pixel(NO_PICK, distances[0, y, x], r, r + 1, rule)
    key = _offer_pixel(key, distances[1, y, x], r, r + cols, rule)
    if x > 0:
        key = _offer_pixel(key, distances[0, y, x - 1], r, r - 1, rule)
    if y > 0:
        key = _offer_pixel(key, distances[1, y - 1, x], r, r - cols, rule)
    best[r] = key


@kernel()
def choose_pixel_targets(
    r: int,
    pixels: Pixels,
    valid: Array,
    sides: Array,
    frozen: Array,
    best: Array,
    parameters: Any,
    rule: Rule,
    target: Array,
    costs: Array,
) -> None:
    """As `choose_targets`, with -1 for nodata. Only the picks are costed by the criterion."""
    key = best[r]
    target[r] = r if valid[r] else -1
    if key == NO_PICK:
        return
    partner = key_partner(key, r, rule)
    if partner < r and best[partner] == key and not _is_held(frozen, r, partner):
        weight = sides[1 if r - partner == pixels.cols else 0, partner] if sides.shape[0] else 0.0
        cost = merge_cost(pixels, partner, r, 1.0, weight, parameters)  # type: ignore[arg-type]
        if cost < rule.threshold:
            target[r] = partner
            if costs.shape[0]:
                costs[r] = cost
