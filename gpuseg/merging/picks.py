"""The first half of a round: each region picks its cheapest neighbour and decides whether to join it.

A pick is one int64 key, so that an atomic minimum finds it:

    [ leading bits of the cost ][ 32-bit hash of the pair ][ remaining bits of the cost ]

Costs that agree in the leading bits are ordered by the hash, which changes every round. Flat areas and smooth
ramps would otherwise form long chains of picks with a single mutual pair at the end. The hash is reversible,
so the key also names the neighbour.
"""

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import atomic_min, device, float32, int64, kernel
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
from gpuseg.merging.boundaries import is_on_boundary
from gpuseg.merging.criterion import break_ties, merge_cost
from gpuseg.merging.edges import Edges, weight_of
from gpuseg.merging.regions import Regions, pixel_columns, size
from gpuseg.merging.rules import Rule, member_of, rule_of

NO_PICK = (1 << 63) - 1  # higher than every key
# A lake would take one small region a round. So a region may also join a neighbour this many times its size that has
# picked another, if its cost exceeds that pick's by at most this share: so small a part barely changes the lake.
HUB_RATIO = 8.0
HUB_WINDOW = 0.5
# In a long chain, a region goes wherever its pick goes, unless it is this many times as large, less a few pixels. Those
# say too little of where they belong to take a larger region with them.
LONG_CHAIN_RATIO = 2.0
LONG_CHAIN_MARGIN = 5.0
BLOCK = 1024  # edges that a CPU's thread costs before it offers them
SAMPLE = 128  # picks from which a round's ceiling is estimated


@device
def make_key(cost: float, a: int, b: int, rule: Rule) -> int:
    """Return the key of an edge between regions a and b."""
    bits = ordered_bits(cost)
    late = rule.late_bits
    pair = scramble((a - rule.first) ^ (b - rule.first), rule.salt)
    return ((bits >> late) << (32 + late)) | (pair << late) | (bits & ((1 << late) - 1))


@device
def key_cost(key: int, rule: Rule) -> float:
    """Return the cost in a key."""
    late = rule.late_bits
    return from_ordered_bits(((key >> (32 + late)) << late) | (key & ((1 << late) - 1)))


@device
def key_partner(key: int, r: int, rule: Rule) -> int:
    """Return the other region of the edge whose key region r holds."""
    return (unscramble((key >> rule.late_bits) & LOW_32, rule.salt) ^ (r - rule.first)) + rule.first


@device
def _is_frozen(frozen: DeviceArray, a: int, b: int) -> bool:
    """Return whether either region is frozen."""
    return frozen.shape[0] > 0 and bool(frozen[a] | frozen[b])


@device
def offer(
    e: int,
    regions: Regions,
    edges: Edges,
    costs: DeviceArray,
    rules: DeviceArray,
    has_boundaries: int,
    best: DeviceArray,
) -> None:
    """Offer one edge to its two regions, each of which keeps the lowest key in `best`."""
    rule = rule_of(rules, member_of(rules, edges.first[e]))
    if has_boundaries and is_on_boundary(edges, e):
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
    parameters: object,
    regions: Regions,
    edges: Edges,
    costs: DeviceArray,
    rules: DeviceArray,
    has_boundaries: int,
    best: DeviceArray,
) -> None:
    """Cost some `lanes` edges of one block, and offer them.

    Offering is a loop of its own, so that on a CPU the costs' square roots overlap with no branch between them.
    """
    low = block * BLOCK + part * lanes
    high = min(low + lanes, costs.shape[0])
    for e in range(low, high):
        a = edges.first[e]
        b = edges.second[e]
        costs[e] = merge_cost(regions, a, b, float32(edges.length[e]), weight_of(edges, e), parameters)
    for e in range(low, high):
        offer(e, regions, edges, costs, rules, has_boundaries, best)


@kernel()
def find_ceilings(member: int, k: int, rules: DeviceArray, best: DeviceArray, ceilings: DeviceArray) -> None:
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
    r: int,
    regions: Regions,
    frozen: DeviceArray,
    best: DeviceArray,
    ceilings: DeviceArray,
    rules: DeviceArray,
    target: DeviceArray,
) -> None:
    """Decide which region one region joins: its pick, or itself if it waits.

    `best` holds each region's key. Keys fall along every chain of targets, so none loops.
    """
    member = member_of(rules, r)
    rule = rule_of(rules, member)
    key = best[r]
    shift = 32 + rule.late_bits
    if key == NO_PICK:
        target[r] = r
        return
    partner = key_partner(key, r, rule)
    theirs = best[partner]
    # The conditions are masks (see `maths`), since a CPU would mispredict branches on them.
    mutual = if_equal(theirs, key)
    joins = mutual & if_less(partner, r)  # of a mutual pair, the later region joins the earlier
    own = size(regions, r)
    other = size(regions, partner)
    cost = key_cost(key, rule)
    their_cost = key_cost(theirs, rule)
    is_hub = (other >= HUB_RATIO * own) & (cost - their_cost <= HUB_WINDOW * abs(their_cost))
    joins |= if_equal(theirs, NO_PICK) | (-int64(is_hub) & ~mutual)
    if cost < rule.short_chain_cost and theirs != NO_PICK:  # a short chain: the partner is in a mutual pair
        joins |= if_equal(best[key_partner(theirs, partner, rule)], theirs) & ~mutual
    is_long_chain = (cost < rule.long_chain_cost) & (own <= max(other, LONG_CHAIN_RATIO * other - LONG_CHAIN_MARGIN))
    joins |= -int64(is_long_chain) & ~mutual
    joins &= ~if_less(ceilings[member] >> shift, key >> shift)  # a pick above the round's ceiling waits
    target[r] = r if _is_frozen(frozen, r, partner) else select(joins, partner, r)


@device
def _offer_pixel(key: int, distance: float, r: int, other: int, rule: Rule) -> int:
    """Return the lower of a key and that of a neighbouring pixel.

    A negative distance stands for no neighbour.
    """
    return min(key, make_key(distance, r, other, rule)) if distance >= 0.0 else key


@kernel()
def offer_pixels(y: int, x: int, distances: DeviceArray, rule: Rule, best: DeviceArray) -> None:
    """Write the key of one pixel's nearest neighbour in colour.

    Between two single pixels every criterion grows with their distance, so the nearest is the pick.
    """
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
    pixels: Regions,
    valid: DeviceArray,
    edge_weights: DeviceArray,
    frozen: DeviceArray,
    best: DeviceArray,
    parameters: object,
    rule: Rule,
    target: DeviceArray,
    costs: DeviceArray,
) -> None:
    """Decide which pixel one pixel joins, or write -1 for nodata. Only mutual picks are costed."""
    key = best[r]
    target[r] = r if valid[r] else -1
    if key == NO_PICK:
        return
    partner = key_partner(key, r, rule)
    if partner < r and best[partner] == key and not _is_frozen(frozen, r, partner):
        weight = (
            edge_weights[1 if r - partner == pixel_columns(pixels) else 0, partner] if edge_weights.shape[0] else 0.0
        )
        cost = merge_cost(pixels, partner, r, 1.0, weight, parameters)
        if cost < rule.threshold:
            target[r] = partner
            if costs.shape[0]:
                costs[r] = cost
