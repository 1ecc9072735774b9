"""The levels of soft aggregates, in which a node may belong to several of the next level's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.aggregation import coarsen, properties
from gpuseg.aggregation.coarsen import ROW_LENGTH, Couplings, Interpolation
from gpuseg.aggregation.properties import DampingWeights, Nodes
from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import kernel
from gpuseg.imaging.scene import Scene

_SURE = 0.85  # a membership above this snaps to 1


class Coarsening(NamedTuple):
    """One step of coarsening."""

    p: Interpolation  # from the level below
    is_seed: DeviceArray  # of the nodes below; the seeds, in their order, stand for this level's aggregates
    saliency: DeviceArray  # of this level's aggregates


@dataclass
class SoftLevel:
    """The graph and the nodes of one level. Each step of coarsening replaces them with the next level's."""

    backend: Backend
    number: int  # 0 for the pixels
    graph: Couplings
    nodes: Nodes
    longest: int  # the most neighbours of a node

    @classmethod
    def of_pixels(cls, scene: Scene, contrast: float, top: int = 0, left: int = 0) -> "SoftLevel":
        """Return level 0 of a scene, or of a tile that begins at this row and column."""
        return cls(scene.backend, 0, *properties.pixel_level(scene, contrast, top, left), longest=4)

    def coarsen(self, weights: DampingWeights) -> Coarsening:
        """Become the next level, and return the step."""
        backend = self.backend
        self.number += 1
        is_seed = coarsen.choose_seeds(backend, self.graph, self.longest, self.nodes.volume, self.nodes.tie_break)
        p, members = coarsen.interpolation(backend, self.graph, self.longest, is_seed)
        self.nodes = properties.aggregate(backend, self.nodes, self.longest, is_seed, p, members, self.number)
        self.graph, self.longest = coarsen.coarse_graph(backend, self.graph, p, members)
        return Coarsening(p, is_seed, properties.damp(backend, self.graph, self.longest, self.nodes, weights))

    def coarsen_to_the_top(self, weights: DampingWeights) -> list[Coarsening]:
        """Coarsen until each connected area is one node, and return the steps."""
        steps = []
        count = len(self.nodes.volume)
        while self.longest > 0:
            progress.stage("aggregating", 1 - (len(self.nodes.volume) / count) ** 0.5)
            steps.append(self.coarsen(weights))
        return steps


@kernel()
def _hand_down(i: int, p: Interpolation, above: Interpolation, out: Interpolation) -> None:
    """Write one node's two strongest memberships, from those of its aggregates in `above`, and sharpen them."""
    only = above.column[p.column[i, 0], 0]
    differs = 0
    for slot in range(ROW_LENGTH):
        k = p.column[i, slot] if p.column[i, slot] >= 0 else p.column[i, 0]
        differs |= (above.column[k, 0] ^ only) | (above.column[k, 1] + 1)
    if differs == 0:  # as for most nodes, which lie well inside an aggregate
        out.column[i, 0] = only
        out.column[i, 1] = -1
        out.weight[i, 0] = 1.0
        out.weight[i, 1] = 0.0
        return
    best = -1
    second = -1
    best_share = 0.0
    second_share = 0.0
    for slot in range(ROW_LENGTH):
        for rank in range(2):
            owner = above.column[p.column[i, slot], rank] if p.column[i, slot] >= 0 else -1
            if owner < 0 or owner == best or owner == second:
                continue
            share = 0.0
            for other in range(ROW_LENGTH):
                k = max(p.column[i, other], 0)
                held = above.weight[k, 0]
                if above.column[k, 0] != owner:
                    held = above.weight[k, 1] if above.column[k, 1] == owner else 0.0
                share += p.weight[i, other] * held
            if share > best_share:
                second = best
                second_share = best_share
                best = owner
                best_share = share
            elif share > second_share:
                second = owner
                second_share = share
    share = best_share / (best_share + second_share)
    out.column[i, 0] = best
    out.column[i, 1] = second if share < _SURE else -1
    out.weight[i, 0] = share if share < _SURE else 1.0
    out.weight[i, 1] = 1.0 - share if share < _SURE else 0.0


def memberships(backend: Backend, steps: Sequence[Coarsening]) -> Interpolation:
    """Return the memberships of the nodes below the first step in the last step's aggregates, computed top down."""
    current = steps[-1].p
    for step in reversed(steps[:-1]):
        shape = len(step.p.column), 2
        above = current
        current = Interpolation(backend.empty(shape, np.int32), backend.empty(shape, np.float32))
        backend.launch(_hand_down, shape[0], step.p, above, current)
    return current
