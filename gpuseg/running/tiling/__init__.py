"""Scenes larger than memory: merged tile by tile, and joined level by level, on Dask."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpuseg.errors import OptionError
from gpuseg.options import Options, option

if TYPE_CHECKING:
    from distributed import Client

    from gpuseg.input_types import PathLike


@dataclass(frozen=True)
class Tiling(Options):
    """The options of tiles, which `gpuseg.segment` documents."""

    tile_size: int | None = option(None, "", int, low=16, high=16_000)
    workers: int | None = option(None, "", int, low=1)
    scheduler: str | None = option(None, "", str)
    client: Client | None = option(None, "", object)
    work_dir: PathLike | None = option(None, "", object)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(given is not None for given in (self.workers, self.scheduler, self.client)) > 1:
            raise OptionError("workers, scheduler and client each name a cluster; give one of them")

    @property
    def is_remote(self) -> bool:
        """Whether the tiles run on a cluster that is not ours."""
        return self.scheduler is not None or self.client is not None

    @property
    def has_cluster(self) -> bool:
        """Whether the tiles run in other processes."""
        return self.is_remote or self.workers is not None

    @property
    def is_asked_for(self) -> bool:
        """Whether any option asks for tiles."""
        return self.has_cluster or self.tile_size is not None
