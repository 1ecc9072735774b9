"""Scenes larger than memory: merged tile by tile, and joined level by level, on Dask."""

from dataclasses import dataclass
from typing import Any

from gpuseg.errors import OptionError
from gpuseg.options import Options, option


@dataclass(frozen=True)
class Tiling(Options):
    """
    tile_size : int, optional
        Work in tiles of this side. That also happens by itself when the scene would need over 1 GB in one piece.
    workers, scheduler, client : optional
        Run the tiles on a local Dask cluster of this many processes, on the cluster at this address, or through this
        `distributed.Client`. By default they run on threads.
    work_dir : path, optional
        Where tiles are kept during the run, and where a killed run finds them again. All workers must see it.
    """

    tile_size: int | None = option(None, "", int, low=16, high=16_000)
    workers: int | None = option(None, "", int, low=1)
    scheduler: str | None = option(None, "", str)
    client: Any = option(None, "", object)
    work_dir: Any = option(None, "", object)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(given is not None for given in (self.workers, self.scheduler, self.client)) > 1:
            raise OptionError("workers, scheduler and client each name a cluster; give one of them")

    @property
    def is_remote(self) -> bool:
        return self.scheduler is not None or self.client is not None

    @property
    def has_cluster(self) -> bool:
        return self.is_remote or self.workers is not None

    @property
    def is_asked_for(self) -> bool:
        return self.has_cluster or self.tile_size is not None
