"""The quadtree of tiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpuseg.backend.maths import ceil_div
from gpuseg.io.grid import Grid, Window


class Node(NamedTuple):
    """A square of 2**level tiles a side. Level 0 is a tile."""

    level: int
    row: int
    col: int

    @property
    def name(self) -> str:
        """The node's part of a file's name."""
        return "-".join(map(str, self))


@dataclass(frozen=True)
class Layout:
    """A grid cut into square tiles of this side."""

    grid: Grid
    size: int

    @property
    def root(self) -> Node:
        """The node that holds all tiles."""
        return Node(((max(self.grid.shape) - 1) // self.size).bit_length(), 0, 0)

    @property
    def count(self) -> int:
        """The number of tiles."""
        return math.prod(ceil_div(side, self.size) for side in self.grid.shape)

    def holds(self, node: Node) -> bool:
        """Return whether a node's corner lies on the grid."""
        side = self.size << node.level
        return 0 <= node.row * side < self.grid.rows and 0 <= node.col * side < self.grid.cols

    def window(self, tile: Node, margin: int = 0) -> Window:
        """Return a tile's window, with a margin as far as the grid reaches."""
        top = tile.row * self.size
        left = tile.col * self.size
        return self.grid.around(Window(left, top, self.size, self.size), margin)

    def touching(self, window: Window) -> list[Node]:
        """Return the tiles that a window overlaps, in raster order."""
        rows, cols = (range(span.start // self.size, ceil_div(span.stop, self.size)) for span in window.slices)
        return [Node(0, row, col) for row in rows for col in cols]

    def children(self, node: Node) -> list[Node]:
        """Return the up to four nodes below one."""
        corners = [Node(node.level - 1, 2 * node.row + dy, 2 * node.col + dx) for dy in (0, 1) for dx in (0, 1)]
        return [child for child in corners if self.holds(child)] if node.level else []

    def nodes(self, top: Node | None = None) -> Iterator[Node]:
        """Yield the nodes up to `top`, or the root, each after its children."""
        top = top or self.root
        for child in self.children(top):
            yield from self.nodes(child)
        yield top

    def tiles(self) -> list[Node]:
        """Return all tiles in raster order."""
        return self.touching(self.grid.whole)


def in_batches(nodes: Sequence[Node], most: int) -> list[Sequence[Node]]:
    """Cut a list into as few batches of at most this many as can be, all of about one size."""
    count = ceil_div(len(nodes), most)
    return [nodes[k * len(nodes) // count : (k + 1) * len(nodes) // count] for k in range(count)]
