"""Tiles that stay on their GPU after the merging, so that they are measured and traced with no second upload."""

import threading
from typing import NamedTuple

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.running.tiling.layout import Node


class ResidentTile(NamedTuple):
    """A tile's pixels and labels on a GPU."""

    device: str
    values: DeviceArray  # (bands, rows, cols), as they were read
    labels: DeviceArray  # as the work folder has them

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        return self.values.nbytes + self.labels.nbytes


class ResidentTiles:
    """Keeps tiles up to a budget of bytes. Any other tile is read again, with the same result."""

    def __init__(self, budget: int = 0) -> None:
        self._left = budget
        self._tiles: dict[Node, ResidentTile] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["ResidentTiles"], tuple[()]]:
        """Give another process an empty one with no budget, since it would not learn when the result is dropped."""
        return ResidentTiles, ()

    def has_room(self) -> bool:
        """Return whether any of the budget is left."""
        return self._left > 0

    def keep(self, tile: Node, resident: ResidentTile) -> None:
        """Keep a tile on a GPU if it fits. Its kernels must have ended, as another stream will read it."""
        with self._lock:
            self._left -= resident.nbytes
            if self._left >= 0:
                self._tiles[tile] = resident

    def get(self, tile: Node, backend: Backend) -> ResidentTile | None:
        """Return a tile if it is on this device."""
        resident = self._tiles.get(tile)
        return resident if resident is not None and resident.device == backend.name else None
