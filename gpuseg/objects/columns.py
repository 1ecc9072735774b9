"""From raw moments to the attributes that users see, in metres and in the data's own units."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid, apply
from gpuseg.io.layers import Band
from gpuseg.objects.moments import Moments

Columns = dict[str, Any]
FIXED_FIELDS = 9
FIELDS_A_BAND = 4
_TRUE_TO_AREA = 0.01  # within a UTM zone, areas are off by at most 0.2%


def band_keys(bands: Sequence[Band]) -> list[str]:
    """Band names as plain, unique parts of a field name. Bands are numbered if their names will not serve."""
    keys = [re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", band.name).lower()).strip("_") for band in bands]
    if len(set(keys)) < len(keys) or not all(0 < len(key) <= 20 for key in keys):
        return [f"b{k + 1}" for k in range(len(bands))]
    return keys


def _metres_per_unit(moments: Moments, grid: Grid) -> tuple[Any, Any]:
    """Along the map's x and y, for each object. A grid with no CRS keeps its own units."""
    if not grid.crs:
        return 1.0, 1.0
    if not grid.crs.is_geographic:
        factor = grid.crs.linear_units_factor[1] if grid.crs.is_projected else 1.0
        return factor, factor
    import pyproj

    earth = pyproj.CRS(grid.crs.to_wkt()).get_geod()
    radians = grid.crs.units_factor[1]
    t = grid.transform
    assert earth is not None
    xx, yy, xy = moments.scatter.T / moments.pixels
    deviation = np.sqrt(np.maximum(t.d**2 * (xx + 1 / 12) + t.e**2 * (yy + 1 / 12) + 2 * t.d * t.e * xy, 0))
    # The mean at one deviation either side of the centre is right to third order in an object's height.
    latitude = (apply(t, *moments.centre.T)[1] + np.array([[-1], [1]]) * deviation) * radians
    w = np.sqrt(1 - earth.es * np.sin(latitude) ** 2)
    east = earth.a * abs(np.cos(latitude)) / w
    north = earth.a * (1 - earth.es) / w**3
    return east.mean(axis=0) * radians, north.mean(axis=0) * radians


def shape_columns(moments: Moments, grid: Grid) -> Columns:
    east, north = _metres_per_unit(moments, grid)
    t = grid.transform
    a = t.a * east
    b = t.b * east
    d = t.d * north
    e = t.e * north  # a pixel's two sides on the ground
    pixel_area = abs(a * e - b * d)
    area = moments.pixels * pixel_area
    perimeter = moments.sides[:, 0] * np.hypot(a, d) + moments.sides[:, 1] * np.hypot(b, e)
    xx, yy, xy = moments.scatter.T / moments.pixels
    density = np.sqrt(moments.pixels) / (1 + np.sqrt(xx + yy))
    xx = xx + 1 / 12
    yy = yy + 1 / 12  # pixels are squares, not points, so a thin line still has a width
    half_trace = ((a * a + d * d) * xx + (b * b + e * e) * yy) / 2 + (a * b + d * e) * xy
    determinant = pixel_area**2 * (xx * yy - xy * xy)
    longest = half_trace + np.sqrt(np.maximum(half_trace**2 - determinant, 0))
    return {
        "pixels": moments.pixels.astype(np.int64),
        "area": area,
        "perimeter": perimeter,
        "shape_index": perimeter / (4 * np.sqrt(area)),
        "compactness": 4 * np.pi * area / perimeter**2,
        "density": density,
        "elongation": longest / np.sqrt(determinant),
    }


def units(bands: Sequence[Band], dead: Sequence[int]) -> Any:
    """The scales and the offsets, which are NaN for a dead band."""
    return (
        np.array([(np.nan if k in dead else band.scale, band.offset) for k, band in enumerate(bands)]).reshape(-1, 2).T
    )


def band_statistics(moments: Moments, bands: Sequence[Band], dead: Sequence[int]) -> Columns:
    """(objects, bands) in the data's units, with NaN where an object has no value."""
    scales, offsets = units(bands, dead)
    scales = np.where(moments.counts > 0, scales, np.nan)
    ends = np.sort([moments.minimum * scales, moments.maximum * scales], axis=0) + offsets
    deviations = np.sqrt(moments.spread / np.maximum(moments.counts, 1)) * abs(scales)
    return {"mean": moments.mean * scales + offsets, "std": deviations, "min": ends[0], "max": ends[1]}


def by_band(statistics: Columns, bands: Sequence[Band]) -> Columns:
    return {
        f"{name}_{key}": table[:, k] for k, key in enumerate(band_keys(bands)) for name, table in statistics.items()
    }


def pixel_areas(grid: Grid) -> Any:
    """Of the pixels at its corners and its centre, in the units of the attribute `area`."""
    centres = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0.5)]) * (grid.cols, grid.rows)
    zeros = np.zeros((5, 3))
    return shape_columns(Moments(np.ones(5), np.full((5, 2), 2), centres, *[zeros] * 6), grid)["area"]


def smallest_ground_area(grid: Grid) -> float:
    """Return the area of a grid's smallest pixel on the ground, in square metres.

    Where a projection is nearly true to area, as UTM is, this is the area on the map, as in the attribute `area`.
    """
    on_the_map = float(pixel_areas(grid).min())
    if not grid.crs or not grid.crs.is_projected:
        return on_the_map
    import pyproj

    crs = pyproj.CRS(grid.crs.to_wkt())
    cols, rows = (place.reshape(-1, 1) for place in np.meshgrid(*(np.linspace(0, n - 1, 9) for n in grid.shape[::-1])))
    corners = apply(grid.transform, cols + np.array([0, 1, 1, 0]), rows + np.array([0, 0, 1, 1]))
    earth = crs.get_geod()
    geodetic = crs.geodetic_crs
    if earth is None or geodetic is None:
        return on_the_map
    try:
        angles = np.array(pyproj.Transformer.from_crs(crs, geodetic, always_xy=True).transform(*corners))
    except pyproj.exceptions.ProjError:  # a projection with no inverse
        return on_the_map
    degrees = np.degrees(angles * geodetic.axis_info[0].unit_conversion_factor)
    areas = np.array([abs(earth.polygon_area_perimeter(lons, lats)[0]) for lons, lats in zip(*degrees)])
    areas = areas[areas > 0]  # which leaves out what lies off the Earth
    return on_the_map if np.allclose(areas, on_the_map, _TRUE_TO_AREA, 0) else float(areas.min())


def ndvi_bands(ndvi: Any, bands: Sequence[Band]) -> tuple[int, int]:
    """The red and near-infrared bands, from 0."""
    if ndvi is True:
        names = [band.name.lower() for band in bands]
        if "red" not in names or "nir" not in names:
            raise OptionError("the bands are not named red and nir; give their numbers, as --ndvi 3,4 or ndvi=(3, 4)")
        return names.index("red"), names.index("nir")
    numbers = np.atleast_1d(ndvi)
    if numbers.shape != (2,) or numbers.dtype.kind not in "iu" or not all(1 <= n <= len(bands) for n in numbers):
        raise OptionError(
            f"ndvi is {ndvi!r}; give the numbers of the red and near-infrared bands, from 1 to {len(bands)}"
        )
    return int(numbers[0]) - 1, int(numbers[1]) - 1


def describe(
    ids: Any, moments: Moments, neighbours: Any, grid: Grid, bands: Sequence[Band], dead: Sequence[int], ndvi: Any
) -> Columns:
    columns = {"label": ids.astype(np.int64), **shape_columns(moments, grid), "neighbours": neighbours.astype(np.int32)}
    columns |= by_band(band_statistics(moments, bands, dead), bands)
    if ndvi is not None and ndvi is not False:
        red, infrared = (columns[f"mean_{band_keys(bands)[k]}"] for k in ndvi_bands(ndvi, bands))
        columns["ndvi"] = np.divide(infrared - red, infrared + red, np.full(len(red), np.nan), where=infrared != -red)
    return columns
