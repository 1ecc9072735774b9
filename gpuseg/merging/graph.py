"""The region graph, and one round of merging on it."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Kernel, Substitutions, kernel
from gpuseg.backend.maths import INFINITY, ceil_div
from gpuseg.imaging.filters import neighbour_distances
from gpuseg.imaging.labels import MAX_TABLES, Labels, relabel
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import Scene
from gpuseg.merging import edges as edge_list
from gpuseg.merging import picks, regions
from gpuseg.merging.boundaries import keep_apart
from gpuseg.merging.criterion import Criterion, own_cost, region_cost
from gpuseg.merging.edges import STALE, Edges, PixelEdgeValues
from gpuseg.merging.groups import Groups, carry_flags, finish_regions, pool_groups, pool_large_groups, pool_pixel_pairs
from gpuseg.merging.picks import NO_PICK
from gpuseg.merging.regions import AS_PIXELS, PixelRegions, Regions
from gpuseg.merging.rules import IDLE, Rule, rule_table


def edge_values_of(scene: Scene, weights: DeviceArray | None) -> PixelEdgeValues:
    """Collect what a scene's graph sums along shared borders."""
    return edge_list.pixel_edge_values(scene.backend, weights, scene.cues, scene.boundaries)


class Choice(NamedTuple):
    """The result of the first half of a round."""

    target: DeviceArray  # int32: whom each region joins
    best: DeviceArray  # int64: the key of each region's pick
    rules: DeviceArray  # the `rule_table`, by which the keys are read


@kernel()
def _flag_owners(k: int, leaves: DeviceArray, labels: DeviceArray, flags: DeviceArray) -> None:
    """Flag the region that holds one leaf."""
    flags[labels[leaves[k]] - 1] = 1


class RegionGraph:
    """Regions, the edges between them, and the way back from them to the leaves (pixels, as a rule).

    `frozen` flags regions that must not merge; it is empty when there are none. In a batch (see `rules`), `ends` has
    the region after each member's last, and `has_frozen` says which members have any frozen region.
    """

    def __init__(
        self,
        backend: Backend,
        leaves: DeviceArray,
        nodes: Regions,
        edges: Edges,
        criterion: Criterion,
        inner: DeviceArray | None = None,
    ) -> None:
        """Make a graph.

        `inner` is the length of border that each perimeter still counts, though it lies inside.
        """
        self.backend = backend
        self.regions = nodes
        self.edges = edges
        self.frozen = backend.empty(0, np.uint8)
        self.ends = [len(self)]
        self.has_frozen = [False]
        self._tables = [leaves]
        self._refine: Callable[..., None] | None = None
        self.use(criterion, inner)

    @classmethod
    def from_labels(
        cls, scene: Scene, labels: Labels, criterion: Criterion, edge_weights: DeviceArray | None = None
    ) -> "RegionGraph":
        """Make a graph with one region for each label.

        `edge_weights` (2, rows, cols) weighs the right and lower pixel edges.
        """
        backend = scene.backend
        image, count = labels
        nodes = regions.measure(backend, find_runs(backend, image, count), image, scene.planes, criterion.needs_spreads)
        edges = edge_list.between_labels(backend, image, count, edge_values_of(scene, edge_weights))
        return cls(backend, image, nodes, edges, criterion)

    def __len__(self) -> int:
        return len(self.regions.geometry)

    @property
    def members(self) -> list[range]:
        """The regions of each member of the batch."""
        return [range(first, end) for first, end in pairwise([0, *self.ends])]

    def freeze(self, flags: NDArray[np.bool_]) -> None:
        """Freeze the regions with these flags, and thaw all others."""
        self.has_frozen = [bool(flags[own.start : own.stop].any()) for own in self.members]
        self.frozen = self.backend.to_device(flags.view(np.uint8) if any(self.has_frozen) else np.empty(0, np.uint8))

    def freeze_owners(self, leaves: NDArray[np.int64]) -> None:
        """Freeze the regions that hold these leaves, in a graph of one member."""
        if len(leaves):
            backend = self.backend
            labels = self.labels().image.reshape(-1)
            self.frozen = backend.zeros(len(self), np.uint8)
            self.has_frozen = [True]
            backend.launch(_flag_owners, len(leaves), backend.to_device(leaves), labels, self.frozen)

    def use(self, criterion: Criterion, inner: DeviceArray | None = None) -> None:
        """Merge by this criterion from now on."""
        self.criterion = criterion
        self._refine = None
        self._refined = self.backend.empty(0, np.float32)  # the refinement's costs, once they are in use
        if criterion.region_term is not None or inner is not None:
            settling, parameters = self._with_own_term(finish_regions)
            inner = self.backend.zeros(len(self), np.int32) if inner is None else inner
            self.backend.launch(settling, len(self), self.regions, inner, parameters)

    def set_veto(self, on: bool) -> None:
        """Turn the veto on merges on or off, in a graph that has one."""

    def begin_step(self, step: int) -> None:
        """Prepare for this step of a threshold schedule."""

    def restart(self) -> None:
        """Make the current regions the leaves."""
        self._tables = [self.backend.arange(len(self)) + 1]

    def _with_own_term(self, plain: Kernel) -> tuple[Kernel, object]:
        """Return a kernel with the criterion's region term plugged in, and its parameters.

        Criteria that have no such term share one compiled kernel.
        """
        term = self.criterion.region_term
        return (plain.using((region_cost, term)), self.criterion.parameters) if term else (plain, 0)

    def labels(self) -> Labels:
        """Return the current region of each leaf."""
        tables = self._tables
        # Compose the rounds' small tables first, a few in each launch, so that the many leaves are relabelled once.
        while len(tables) > 1:
            first = 0 if len(tables) == 2 else max(len(tables) - 1 - MAX_TABLES, 1)
            tables[first:] = [relabel(self.backend, *tables[first:])]
        return Labels(tables[0], len(self))

    @property
    def has_boundaries(self) -> bool:
        """Whether the edges count their length on a user's boundary, in a last column of sums."""
        return self.edges.sums.shape[1] > (self.criterion.cues + 1) // 2

    def _offer(self, threshold: float, rules: DeviceArray, best: DeviceArray) -> DeviceArray:
        """Cost each edge, and offer it to its two regions. Above the threshold a cost may be a bound."""
        backend = self.backend
        criterion = self.criterion
        count = len(self.edges.first)
        offers = (rules, int(self.has_boundaries), best)
        if criterion.refinement is not None and threshold > criterion.refinement.above:
            self._refine = self._refine or criterion.refinement.on(backend)
            if len(self._refined) == 0:
                self._refined = backend.full(count, STALE, np.float32)
            costs = self._refined
            self._refine(self.regions, self.edges, costs, *offers)
        else:
            costing = picks.cost_edges.using(*criterion.substitutions)
            lanes = min(backend.lanes, picks.BLOCK)
            shape = (ceil_div(count, picks.BLOCK), picks.BLOCK // lanes)
            costs = backend.empty(count, np.float32)
            backend.launch(costing, shape, lanes, criterion.parameters, self.regions, self.edges, costs, *offers)
        return costs

    def costs(self, threshold: float = INFINITY) -> DeviceArray:
        """Return the cost of each edge, in the order of the edge list.

        Above the threshold it may be a lower bound.
        """
        return self._offer(threshold, rule_table(self.backend, [IDLE]), self.backend.empty(0, np.int64)).copy()

    def choose(self, rules: Sequence[Rule]) -> Choice:
        """Decide whom each region joins in this round, by the rule of its member."""
        backend = self.backend
        table = rule_table(self.backend, rules)
        best = backend.full(len(self), NO_PICK, np.int64)
        target = backend.empty(len(self), np.int32)
        self._offer(max(rule.threshold for rule in rules), table, best)
        ceilings = backend.full(len(rules), NO_PICK, np.int64)
        if any(rule.share < 1 for rule in rules):
            backend.launch(picks.find_ceilings, (len(rules), picks.SAMPLE), table, best, ceilings)
        backend.launch(picks.choose_targets, len(self), self.regions, self.frozen, best, ceilings, table, target)
        if self.has_boundaries:
            keep_apart(backend, self.edges, best, target)
        return Choice(target, best, table)

    def _renumber_edges(self, table: DeviceArray, count: int) -> DeviceArray:
        """Renumber and pool the edges. Return the length of border that now lies inside each new region."""
        inner = edge_list.renumber(self.backend, self.edges, table, count)
        self.edges, self._refined = edge_list.pool_changed(self.backend, self.edges, count, inner, self._refined)
        return inner

    def contract(self, groups: Groups, ends: list[int]) -> None:
        """Make each group one region. The arguments are what `form_groups` returns."""
        backend = self.backend
        old = self.regions
        count = ends[-1]
        self.ends = ends
        inner = self._renumber_edges(groups.table, count)
        if groups.has_large_groups:
            pool_large_groups(backend, old, groups)
        self.regions = regions.allocate(backend, count, old.means.shape[1], old.spreads.shape[1] > 0)
        pooling, parameters = self._with_own_term(pool_groups)
        backend.launch(pooling, count, old, groups, inner, parameters, self.regions)
        self.frozen = _pool_flags(backend, self.frozen, groups.table, count)
        self._tables.append(groups.table)


def _pool_flags(backend: Backend, flags: DeviceArray, table: DeviceArray, count: int) -> DeviceArray:
    """Return, for each new region, whether any of its members was flagged. Empty flags stay empty."""
    if len(flags) == 0:
        return flags
    out = backend.zeros(count, np.uint8)
    backend.launch(carry_flags, len(flags), flags, table, out)
    return out


class PixelGraph:
    """A scene as one region a pixel. Its one round needs no region table or edge list, the largest of a run."""

    def __init__(self, scene: Scene, criterion: Criterion, edge_weights: DeviceArray | None = None) -> None:
        self.scene = scene
        self.backend = scene.backend
        self.criterion = criterion
        self._edge_weights = edge_weights
        self.frozen = scene.backend.empty(0, np.uint8)
        self._pixels = PixelRegions(scene.planes.reshape(len(scene.planes), -1), scene.shape[1])

    def __len__(self) -> int:
        return self.scene.valid.size

    def freeze_owners(self, leaves: NDArray[np.int64]) -> None:
        """Freeze these pixels."""
        if len(leaves):
            flags = np.zeros(len(self), np.uint8)
            flags[leaves] = 1
            self.frozen = self.backend.to_device(flags)

    def choose(self, rule: Rule, with_costs: bool) -> tuple[DeviceArray, DeviceArray]:
        """Return the pixel that each pixel joins, and the costs of those merges if they are wanted."""
        backend = self.backend
        scene = self.scene
        criterion = self.criterion
        distances = neighbour_distances(scene)
        best = backend.empty(len(self), np.int64)
        backend.launch(picks.offer_pixels, scene.shape, distances, rule, best)
        del distances
        target = backend.empty(len(self), np.int32)
        costs = backend.empty(len(self) if with_costs else 0, np.float32)
        edge_weights = (
            backend.empty((0, 0), np.float32) if self._edge_weights is None else self._edge_weights.reshape(2, -1)
        )
        # Pixels have no table in which a region's own term could be stored, so it is computed where it is read.
        own_term: Substitutions = ((own_cost, criterion.region_term),) if criterion.region_term else ()
        backend.launch(
            picks.choose_pixel_targets.using(*criterion.substitutions, *AS_PIXELS, *own_term),
            len(self),
            self._pixels,
            scene.valid.reshape(-1),
            edge_weights,
            self.frozen,
            best,
            criterion.parameters,
            rule,
            target,
            costs,
        )
        return target, costs

    def contracted(self, groups: Groups, count: int) -> RegionGraph:
        """Return the region graph in which each pair of pixels that merged is one region."""
        backend = self.backend
        labels = groups.table.reshape(self.scene.shape)
        edge_values = edge_values_of(self.scene, self._edge_weights)
        edges = edge_list.between_labels(backend, labels, count, edge_values)
        nodes = regions.allocate(backend, count, len(self.scene.planes), self.criterion.needs_spreads)
        inner = backend.empty(count, np.int32)
        backend.launch(pool_pixel_pairs.using(*AS_PIXELS), count, self._pixels, groups, nodes, inner)
        graph = RegionGraph(backend, labels, nodes, edges, self.criterion, inner)
        graph.frozen = _pool_flags(backend, self.frozen, groups.table, count)
        graph.has_frozen = [len(graph.frozen) > 0]
        return graph


Graph = RegionGraph | PixelGraph
