"""From raw moments to the attributes that users see, in metres and in the data's own units."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid, apply_transform
from gpuseg.io.rasters.layers import Band
from gpuseg.io.vectors.segments import Segments
from gpuseg.objects.moments import Moments

if TYPE_CHECKING:
    from gpuseg.input_types import Ndvi


Columns = dict[str, HostArray]
FIXED_FIELDS = 9  # the label, seven of shape, and the neighbours
FIELDS_PER_BAND = 4  # the mean, deviation, minimum and maximum
_LONGEST_KEY = 20  # characters of a band's name in a field's
_TRUE_TO_AREA = 0.01  # within a UTM zone, areas are off by at most 0.2%


def band_keys(bands: Sequence[Band]) -> list[str]:
    """Return the bands' names as plain, unique parts of a field name, or their numbers if the names will not serve."""
    keys = [re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", band.name).lower()).strip("_") for band in bands]
    if len(set(keys)) < len(keys) or not all(0 < len(key) <= _LONGEST_KEY for key in keys):
        return [f"b{k + 1}" for k in range(len(bands))]
    return keys


def _metres_per_unit(moments: Moments, grid: Grid) -> tuple[HostArray | float, HostArray | float]:
    """Return the metres in a unit of the map's x and y, at each object.

    A grid with no CRS keeps its units.
    """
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
    latitude = (apply_transform(t, *moments.centre.T)[1] + np.array([[-1], [1]]) * deviation) * radians
    w = np.sqrt(1 - earth.es * np.sin(latitude) ** 2)  # in the ellipsoid's two radii of curvature
    east = earth.a * abs(np.cos(latitude)) / w
    north = earth.a * (1 - earth.es) / w**3
    return east.mean(axis=0) * radians, north.mean(axis=0) * radians


def shape_columns(moments: Moments, grid: Grid, rings: Segments | None = None) -> Columns:
    """Return the attributes of size and shape, in metres. The perimeter is that of any `rings`, or else of pixels."""
    east, north = _metres_per_unit(moments, grid)
    t = grid.transform
    # A pixel's two edges on the ground are the vectors (a, d) and (b, e).
    a = t.a * east
    b = t.b * east
    d = t.d * north
    e = t.e * north
    pixel_area = abs(a * e - b * d)
    area = moments.pixels * pixel_area
    if rings is None:
        perimeter = moments.outline[:, 0] * np.hypot(a, d) + moments.outline[:, 1] * np.hypot(b, e)
    else:
        dx, dy = rings.end - rings.start
        own_east, own_north = (np.broadcast_to(metres, len(area))[rings.owner] for metres in (east, north))
        lengths = np.hypot((t.a * dx + t.b * dy) * own_east, (t.d * dx + t.e * dy) * own_north)
        perimeter = np.bincount(rings.owner, lengths, len(area))
    xx, yy, xy = moments.scatter.T / moments.pixels
    density = np.sqrt(moments.pixels) / (1 + np.sqrt(np.maximum(xx + yy, 0)))
    # Elongation is the ratio of the axes of the ellipse with the same second moments on the ground. Pixels are
    # squares, not points, so a thin line still has a width.
    xx = xx + 1 / 12
    yy = yy + 1 / 12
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


def units(bands: Sequence[Band], dead: Sequence[int]) -> HostArray:
    """Return the (2, bands) scales and offsets.

    A band that is `dead`, with no data at all, has a scale of NaN.
    """
    pairs = [(np.nan if k in dead else band.scale, band.offset) for k, band in enumerate(bands)]
    return np.array(pairs).reshape(-1, 2).T


def band_statistics(moments: Moments, bands: Sequence[Band], dead: Sequence[int]) -> Columns:
    """Return the (objects, bands) statistics in the data's units, with NaN where an object has no value."""
    scales, offsets = units(bands, dead)
    scales = np.where(moments.counts > 0, scales, np.nan)
    ends = np.sort([moments.minimum * scales, moments.maximum * scales], axis=0) + offsets
    deviations = np.sqrt(moments.spread / np.where(moments.counts > 0, moments.counts, 1)) * abs(scales)
    return {"mean": moments.mean * scales + offsets, "std": deviations, "min": ends[0], "max": ends[1]}


def by_band(statistics: Columns, bands: Sequence[Band]) -> Columns:
    """Split (objects, bands) statistics into a column for each band, such as mean_red."""
    return {
        f"{name}_{key}": table[:, k] for k, key in enumerate(band_keys(bands)) for name, table in statistics.items()
    }


def pixel_areas(grid: Grid) -> HostArray:
    """Return the areas of the pixels at a grid's corners and its centre, in the units of the attribute `area`."""
    centres = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0.5)]) * (grid.cols, grid.rows)
    zeros = np.zeros((5, 3))
    single_pixels = Moments(np.ones(5), np.full((5, 2), 2), centres, *[zeros] * 6)
    return shape_columns(single_pixels, grid)["area"]


def smallest_ground_area(grid: Grid) -> float:
    """Return the area of a grid's smallest pixel on the ground, in square metres.

    Where a projection is nearly true to area, as UTM is, this is the area on the map, as in the attribute `area`.
    """
    on_the_map = float(pixel_areas(grid).min())
    if not grid.crs or not grid.crs.is_projected:
        return on_the_map
    import pyproj

    crs = pyproj.CRS(grid.crs.to_wkt())
    # Measure 9 x 9 pixels, spread over the grid, on the ellipsoid.
    cols, rows = (place.reshape(-1, 1) for place in np.meshgrid(*(np.linspace(0, n - 1, 9) for n in grid.shape[::-1])))
    corners = apply_transform(grid.transform, cols + np.array([0, 1, 1, 0]), rows + np.array([0, 0, 1, 1]))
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


def wants_ndvi(ndvi: Ndvi) -> bool:
    """Return whether the `ndvi` option asks for the index."""
    return ndvi is not None and ndvi is not False


def ndvi_bands(ndvi: Ndvi, bands: Sequence[Band]) -> tuple[int, int]:
    """Return the red and near-infrared bands, from 0, or raise OptionError."""
    if ndvi is True:
        names = [band.name.lower() for band in bands]
        if "red" not in names or "nir" not in names:
            raise OptionError("the bands are not named red and nir; give their numbers, as --ndvi 3,4 or ndvi=(3, 4)")
        return names.index("red"), names.index("nir")
    numbers = np.atleast_1d(np.asarray(ndvi))
    if numbers.shape != (2,) or numbers.dtype.kind not in "iu" or not all(1 <= n <= len(bands) for n in numbers):
        raise OptionError(
            f"ndvi is {ndvi!r}; give the numbers of the red and near-infrared bands, from 1 to {len(bands)}"
        )
    return int(numbers[0]) - 1, int(numbers[1]) - 1


def band_columns(moments: Moments, bands: Sequence[Band], dead: Sequence[int], ndvi: Ndvi) -> Columns:
    """Return the default statistics of each band, and NDVI if it is wanted."""
    columns = by_band(band_statistics(moments, bands, dead), bands)
    if wants_ndvi(ndvi):
        red, infrared = (columns[f"mean_{band_keys(bands)[k]}"] for k in ndvi_bands(ndvi, bands))
        columns["ndvi"] = np.divide(infrared - red, infrared + red, np.full(len(red), np.nan), where=infrared != -red)
    return columns


def describe(
    ids: HostArray,
    moments: Moments,
    neighbours: HostArray,
    grid: Grid,
    bands: Sequence[Band],
    dead: Sequence[int],
    ndvi: Ndvi,
) -> Columns:
    """Return the default attributes of the objects with these ids."""
    columns = {"label": ids.astype(np.int64), **shape_columns(moments, grid), "neighbours": neighbours.astype(np.int32)}
    return columns | band_columns(moments, bands, dead, ndvi)
