"""The pixels under a pyramid's base objects, when those lie in the work folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.aggregation import properties
from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import Stretch, span_of
from gpuseg.io.grid import Grid
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects import forest, zonal_statistics
from gpuseg.objects.canvas import Canvas
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.tiling.layout import Node
from gpuseg.running.tiling.plan import Plan
from gpuseg.running.tiling.runners import Runner
from gpuseg.running.tiling.stored import StoredLabels


class _TileFeatures(NamedTuple):
    """One tile's share of the features of one level's objects."""

    ids: HostArray  # of the objects that lie wholly in the tile
    features: HostArray  # of those
    unfinished: ZonalStatistics  # of the others, which must be pooled first


def _features_of(zonal: ZonalStatistics) -> HostArray:
    """Return the feature table of objects that were measured on planes."""
    return forest.feature_table(zonal.moments, [Band()] * zonal.moments.mean.shape[1], (), zonal.texture)


def _measure_tile(shared: tuple[Plan, Sequence[StoredLabels]], tile: Node) -> list[_TileFeatures]:
    """Measure the objects of each level in one tile, on the winsorized planes."""
    plan, levels = shared
    wide = plan.layout.window(tile, 1)  # texture counts the pairs of pixels across the border

    def work(scene: Scene) -> list[_TileFeatures]:
        backend = scene.backend
        planes = properties.winsorized(scene).planes
        count = len(planes)
        raster = Raster(planes, scene.valid.view(np.bool_), Grid(*scene.shape), (Band(),) * count)
        as_they_are = Stretch(np.arange(count, dtype=np.int32), np.zeros(count), np.ones(count))
        measured = []
        for labels in levels:
            objects = labels.objects_of(backend, tile)
            if len(objects.ids):
                zonal = zonal_statistics.of_window(
                    Canvas(backend, [objects]), raster, wide, ExtraStatistics(as_they_are)
                )
                is_open = objects.is_open
                features = _features_of(zonal)[~is_open]
                measured.append(_TileFeatures(zonal.ids[~is_open], features, zonal.only(is_open)))
        return measured

    return plan.on_scene(tile, wide, work)[0]


@dataclass(frozen=True)
class PixelsInTiles:
    """The `BasePixels` of a scene in tiles."""

    plan: Plan
    runner: Runner

    @property
    def span(self) -> float:
        """The usual range of their values."""
        return span_of(self.plan.stretch.levels)

    @property
    def _labels(self) -> StoredLabels:
        """The labels of the base objects."""
        return StoredLabels(self.plan.store, self.plan.layout)

    def objects_at(self, pixels: HostArray) -> HostArray:
        """Look the pixels up in the stored labels of their tiles."""
        layout = self.plan.layout
        rows, cols = np.divmod(pixels, layout.grid.cols)
        tile_of = (rows // layout.size) << 32 | cols // layout.size
        order = np.argsort(tile_of, kind="stable")
        labels = np.empty(len(pixels), np.int64)
        for own in np.split(order, np.flatnonzero(np.diff(tile_of[order])) + 1):
            window = layout.window(Node(0, int(rows[own[0]]) // layout.size, int(cols[own[0]]) // layout.size))
            image, _ = self._labels.read([0], window)
            labels[own] = image[0, rows[own] - window.row, cols[own] - window.col]
        return labels

    def features(self, tables: Sequence[Labels]) -> list[HostArray]:
        """Measure the objects of all tables in one pass, and pool those that cross a tile border."""
        levels = [self._labels.renumbered(to_numpy(table.image)) for table in tables]
        bands = len(self.plan.stretch.bands)
        features = [np.empty((table.total, forest.count_features(bands)), np.float32) for table in tables]
        unfinished: list[list[ZonalStatistics]] = [[] for _ in tables]
        arguments = [(tile,) for tile in self.plan.layout.tiles()]
        for measured in self.runner.stream(_measure_tile, (self.plan, levels), arguments, "measuring"):
            for table, parts, own in zip(features, unfinished, measured):
                table[own.ids - 1] = own.features
                parts.append(own.unfinished)
        for table, parts in zip(features, unfinished):
            if any(len(part.ids) for part in parts):
                pooled = zonal_statistics.pooled(CpuBackend(), parts, [Band()] * bands)
                table[pooled.ids - 1] = _features_of(pooled)
        return features
