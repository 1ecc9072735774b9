"""Objects that stay on disk. Workers describe and trace them tile by tile, and the client only appends."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import RasterIds
from gpuseg.io.limits import require_room
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing.write_vector import FeatureBatch, PartsFolder
from gpuseg.objects.collection import Detail, Objects
from gpuseg.objects.zonal_statistics import ExtraStatistics
from gpuseg.running.labelled_image import ImagePixels, LabelledImage
from gpuseg.running.tiling.describing import (
    DescribingJob,
    ObjectTable,
    begin_parts,
    describe_tiles,
    share_out,
    stitch_objects,
    write_part,
)
from gpuseg.running.tiling.passes import TilePasses
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.stored import StoredLabels


class TiledObjects(Objects):
    """Objects whose labels lie in the work folder. `claim` keeps that for as long as they live."""

    def __init__(
        self,
        claim: Claim,
        passes: TilePasses,
        layer: StoredLabels,
        pixels: ImagePixels | None,
        count: int,
        resident: ResidentTiles | None = None,
    ) -> None:
        self._claim = claim
        self.passes = passes
        self.layer = layer
        self.count = count
        self.threads = passes.backend.threads
        self._resident = resident or ResidentTiles()
        self.labelled = LabelledImage(RasterIds(layer, layer.grid, "segmentation"), pixels)
        self.grid = layer.grid
        self.bands = self.labelled.bands
        self._loaded: HostArray | None = None

    def labels(self) -> HostArray:
        """Read the whole label image, once."""
        if self._loaded is None:
            require_room(self.grid, self.layer.dtype.itemsize, indexed=False)
            self._loaded = self.layer.read([0], self.grid.whole)[0][0]
        return self._loaded

    def device_labels(self) -> DeviceArray:
        """Upload the whole label image."""
        return run_with_recovery(self.passes.backend, lambda backend: backend.to_device(self.labels()))

    def joined(self, table: HostArray) -> Objects:
        """Return the same stored labels, renumbered by the table."""
        layer = self.layer.renumbered(table)
        count = int(table.max(initial=0))
        return TiledObjects(self._claim, self.passes, layer, self.labelled.pixels, count, self._resident)

    def blocks(self) -> Iterator[tuple[Window, HostArray]]:
        """Yield each tile's labels."""
        tiles = self.passes.layout.tiles()
        for k, window in enumerate(map(self.passes.layout.window, tiles)):
            progress.stage("writing", k / len(tiles))
            yield window, self.layer.read([0], window)[0][0]

    def pictures(self) -> Iterator[tuple[Window, Raster, HostArray]]:
        """Yield each tile's pixels and labels."""
        pixels = self.labelled.pixels
        assert pixels is not None
        return ((window, pixels.read(window), block) for window, block in self.blocks())

    @contextmanager
    def _describing_job(self, detail: Detail, geometry: bool) -> Iterator[DescribingJob]:
        """Yield the job of describing the objects, with any cluster open. Its files go at the end."""
        pixels = self.labelled.pixels
        name = uuid.uuid4().hex
        wanted = ExtraStatistics(pixels.overview().stretch if detail.texture and pixels else None)
        placement = None if self.passes.has_lost_its_client else self.passes.placement
        try:
            with self.passes.opened():
                yield DescribingJob(
                    labelled=self.labelled,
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

    def _described(self, job: DescribingJob) -> Iterator[tuple[ObjectTable, HostArray]]:
        """Yield each tile's inner objects, and the ids of those that reach beyond it."""
        for batch in self.passes.stream(describe_tiles, job, "describing", job.in_batches(self.passes.layout)):
            yield from batch

    def batches(self, detail: Detail, geometry: bool) -> Iterator[FeatureBatch]:
        """Yield first the objects that lie within each tile, and then those that cross tiles."""
        open_ids: list[HostArray] = []
        with self._describing_job(detail, geometry) as job:
            for closed, ids in self._described(job):
                is_empty_result = self.count == 0 and not open_ids  # which still needs one batch, for its columns
                if len(closed["label"]) or is_empty_result:
                    yield job.batch(closed)
                open_ids.append(ids)
            if gathering := share_out(self.passes.layout.tiles(), open_ids):
                job = replace(job, gathering=gathering)
                yield from map(job.batch, self.passes.stream(stitch_objects, job, "joining", list(gathering)))

    def write_parts(self, detail: Detail, parts: PartsFolder) -> None:
        """Have the workers write the parts themselves."""
        with self._describing_job(detail, True) as job:
            open_ids = self.passes.each(begin_parts, job, "describing", job.in_batches(self.passes.layout))
            gathering = share_out(self.passes.layout.tiles(), list(chain.from_iterable(open_ids)))
            self.passes.each(write_part, (replace(job, gathering=gathering), parts), "joining")
