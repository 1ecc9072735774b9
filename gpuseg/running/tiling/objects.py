"""Objects that stay on disk. Workers describe and trace them tile by tile, and the client only appends."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import RasterIds
from gpuseg.io.limits import require_room
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing.write_vector import FeatureBatch, PartsFolder
from gpuseg.objects.collection import Detail, Objects
from gpuseg.objects.zonal_statistics import ExtraStatistics
from gpuseg.running.ground import Ground, Pixels
from gpuseg.running.tiling.describing import (
    Output,
    Table,
    begin_parts,
    describe_tiles,
    share_out,
    stitch_objects,
    write_part,
)
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.stored import StoredLabels
from gpuseg.running.tiling.work import Work


class TiledObjects(Objects):
    """`claim` keeps the work folder for as long as these objects live."""

    def __init__(
        self,
        claim: Claim,
        work: Work,
        layer: StoredLabels,
        pixels: Pixels | None,
        count: int,
        resident: ResidentTiles | None = None,
    ) -> None:
        self._claim = claim
        self.work = work
        self.layer = layer
        self.count = count
        self.threads = work.backend.threads
        self._resident = resident or ResidentTiles()
        self.ground = Ground(RasterIds(layer, layer.grid, "segmentation"), pixels)
        self.grid = layer.grid
        self.bands = self.ground.bands
        self._loaded: Any = None

    def labels(self) -> HostArray:
        if self._loaded is None:
            require_room(self.grid, 4, indexed=False)
            self._loaded = self.layer.read([0], self.grid.whole)[0][0]
        return self._loaded

    def device_labels(self) -> Any:
        return run_with_recovery(self.work.backend, lambda backend: backend.to_device(self.labels()))

    def joined(self, table: HostArray) -> Objects:
        layer = self.layer.renumbered(table)
        count = int(table.max(initial=0))
        return TiledObjects(self._claim, self.work, layer, self.ground.pixels, count, self._resident)

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        tiles = self.work.layout.tiles()
        for k, window in enumerate(map(self.work.layout.window, tiles)):
            progress.stage("writing", k / len(tiles))
            yield window, self.layer.read([0], window)[0][0]

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        pixels = self.ground.pixels
        assert pixels is not None
        return ((window, pixels.read(window), block) for window, block in self.blocks())

    @contextmanager
    def _output(self, detail: Detail, geometry: bool) -> Iterator[Output]:
        pixels = self.ground.pixels
        name = uuid.uuid4().hex
        wanted = ExtraStatistics(pixels.overview().stretch if detail.texture and pixels else None)
        placement = None if self.work.has_lost_its_client else self.work.placement
        try:
            with self.work.opened():
                yield Output(
                    ground=self.ground,
                    layer=self.layer,
                    resident=self._resident,
                    detail=detail,
                    wanted=wanted,
                    geometry=geometry,
                    store=self._claim.store,
                    name=name,
                    gathering={},
                    placement=placement,
                )
        finally:
            self._claim.store.drop_all(name)

    def _described(self, output: Output) -> Iterator[tuple[Table, Any]]:
        for batch in self.work.stream(describe_tiles, output, "describing", output.in_batches(self.work.layout)):
            yield from batch

    def batches(self, detail: Detail, geometry: bool) -> Iterator[FeatureBatch]:
        """First the objects that lie within each tile, and then those that cross tiles."""
        open_ids: list[Any] = []
        with self._output(detail, geometry) as output:
            for closed, ids in self._described(output):
                if len(closed["label"]) or not (self.count or open_ids):
                    yield output.batch(closed)
                open_ids.append(ids)
            if gathering := share_out(self.work.layout.tiles(), open_ids):
                output = replace(output, gathering=gathering)
                yield from map(output.batch, self.work.stream(stitch_objects, output, "joining", list(gathering)))

    def write_parts(self, detail: Detail, parts: PartsFolder) -> None:
        with self._output(detail, True) as output:
            open_ids = self.work.each(begin_parts, output, "describing", output.in_batches(self.work.layout))
            gathering = share_out(self.work.layout.tiles(), list(chain.from_iterable(open_ids)))
            self.work.each(write_part, (replace(output, gathering=gathering), parts), "joining")
