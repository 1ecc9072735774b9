"""The attributes of polygons under `coverage="touched"` or `"exact"`, whose shapes are the polygons' own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg.api.attribute_options import Wanted
from gpuseg.api.pairing import MeasuringRequest
from gpuseg.arrays import HostArray
from gpuseg.io.inputs.source import Source
from gpuseg.io.vectors import adjacency, segments
from gpuseg.objects import columns, coverage, further_columns
from gpuseg.running import covering

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-6  # of a polygon's area, which it may lack without counting as cut


def _repaired(shapes: HostArray) -> HostArray:
    """Return valid shapes, in which no ground counts twice or negatively."""
    import shapely

    shapes = shapes.copy()
    is_invalid = ~shapely.is_valid(shapes)
    shapes[is_invalid] = shapely.make_valid(shapes[is_invalid], method="structure", keep_collapsed=False)
    return shapes


def polygon_table(request: MeasuringRequest, source: Source, shapes: HostArray, wanted: Wanted) -> pd.DataFrame:
    """Measure polygons in the image's CRS. The table is by their indices, and also has `partial` and `valid_share`.

    If the user chose a part of the image, polygons beyond it have no row.
    """
    import pandas

    grid = source.grid
    shapes = _repaired(shapes)
    rings = coverage.snapped(segments.of_polygons(shapes, grid))
    moments = coverage.polygon_moments(rings, len(shapes))
    passes = request.passes_on(grid)
    with passes.opened():
        pixels = request.pixels(passes)
        assert pixels is not None
        boxes = segments.boxes(rings, len(shapes))
        extra = wanted.extra(None)
        given = covering.Covering(rings, boxes, moments.pixels, pixels, source, extra, wanted.coverage == "exact")
        zonal, area_inside, area_valid = covering.measure(passes, given)

    with np.errstate(divide="ignore", invalid="ignore"):  # of polygons with no area
        shape = columns.shape_columns(moments, grid, rings)
        valid_share = np.nan_to_num(area_valid / moments.pixels)
    counts = np.bincount(zonal.ids, zonal.moments.pixels, len(shapes))
    shape["pixels"] = counts if wanted.coverage == "exact" else counts.astype(np.int64)
    table = pandas.DataFrame({"label": 0, **shape, "neighbours": adjacency.count_neighbours(shapes, rings)})
    values = columns.band_columns(zonal.moments, pixels.bands, pixels.dead, wanted.detail.ndvi)
    values |= further_columns.describe(zonal, wanted.stats, pixels.bands, pixels.dead, source.stored_pixels_in(grid))
    values_table = pandas.DataFrame(values, zonal.ids).reindex(table.index)
    is_cut = valid_share < 1 - _ROUNDING
    is_partial = (counts > 0) & (area_valid < area_inside - _ROUNDING * moments.pixels)
    cut = pandas.DataFrame({"partial": is_partial, "valid_share": np.where(is_cut, valid_share, 1.0)})
    table = pandas.concat([table, values_table, cut], axis=1)
    return table[area_inside > 0] if source.is_narrowed else table
