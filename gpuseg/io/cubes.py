"""xarray objects as layers. They are placed by their coordinates, since a stored transform outlives a resampling."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine

from gpuseg.errors import InputError
from gpuseg.io import limits
from gpuseg.io.grid import IDENTITY, Grid, Window, apply
from gpuseg.io.layers import ArrayLayer, Band, Layer, as_real, usable_type

_X = "x", "lon", "longitude", "long", "easting", "projection_x_coordinate"
_Y = "y", "lat", "latitude", "northing", "projection_y_coordinate"
_EVEN = 0.01  # of a pixel: how far a coordinate may lie off the grid


def is_cube(thing: Any) -> bool:
    return hasattr(thing, "dims") and hasattr(thing, "coords")


def _rio(cube: Any) -> Any:
    """rioxarray's accessor, if that is installed."""
    with contextlib.suppress(ImportError):
        import rioxarray  # noqa: F401

        return cube.rio
    return None


def _dimension(cube: Any, axis: str, names: Sequence[str]) -> Any:
    with contextlib.suppress(Exception):  # the user may have told rioxarray
        if (told := getattr(_rio(cube), f"{axis}_dim")) in cube.dims:
            return told
    for dim in cube.dims:
        attrs = cube.coords[dim].attrs if dim in cube.coords else {}
        if {str(said).lower() for said in (dim, attrs.get("axis"), attrs.get("standard_name"))} & set(names):
            return dim
    return None


def _described(cube: Any) -> dict[str, Any]:
    """The attributes of the array and of its grid mapping."""
    mappings = [coord.attrs for coord in cube.coords.values() if {"crs_wkt", "spatial_ref"} & set(coord.attrs)]
    return dict(cube.attrs) | (mappings[0] if mappings else {})


def _crs(cube: Any, x: Any) -> Any:
    from rasterio import CRS

    said, code = _described(cube), next((cube.coords[k] for k in ("epsg", "proj:epsg") if k in cube.coords), None)
    rio, attrs = _rio(cube), cube.coords[x].attrs if x in cube.coords else {}
    is_longitude = str(x).lower().startswith("lon") or str(attrs.get("units")).startswith("degrees_e")
    with contextlib.suppress(ValueError, TypeError, RuntimeError):
        given = (rio and rio.crs) or said.get("crs_wkt") or said.get("spatial_ref") or said.get("crs")
        given = given or (int(code) if code is not None else 4326 if is_longitude and x in cube.coords else None)
        return CRS.from_user_input(given) if given else None
    raise InputError("the array's CRS cannot be read; state it with .rio.write_crs(...)")


def _stored_transform(cube: Any) -> Affine | None:
    said = _described(cube)
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if "GeoTransform" in said:
            return Affine.from_gdal(*map(float, said["GeoTransform"].split()))
        return Affine(*tuple(said["transform"])[:6])
    return None


def _centres(cube: Any, y: Any, x: Any) -> tuple[list[Any], Any, Any] | None:
    """The x and y of pixel centres as stored, and the columns and rows to which they belong. They broadcast."""
    rows, cols = np.arange(cube.sizes[y])[:, None], np.arange(cube.sizes[x])[None]
    if x in cube.coords and y in cube.coords:
        return [cube.coords[x].values[None], cube.coords[y].values[:, None]], cols, rows
    if {"xc", "yc"} <= set(cube.coords) and set(cube.coords["xc"].dims) == {y, x}:  # rioxarray's turned grids
        return [cube.coords[name].transpose(y, x).values for name in ("xc", "yc")], cols, rows
    return None


def _transform(cube: Any, y: Any, x: Any) -> Affine:
    stored, found = _stored_transform(cube), _centres(cube, y, x)
    if found is None or any(values.dtype.kind not in "iuf" for values in found[0]):
        return stored or IDENTITY
    centres, cols, rows = found
    # stackstac labels pixels by their top left corners, unless it is told otherwise.
    in_corners = (
        stored and "spec" in cube.attrs and abs(math.remainder((centres[0].flat[0] - stored.c) / stored.a, 1)) < _EVEN
    )
    half = 0.0 if in_corners else 0.5

    def fits(t: Affine) -> bool:
        for values, given, steps in zip(centres, (t.c, t.f), ((t.a, t.b), (t.d, t.e))):
            made = sum((step * (index + half) for step, index in zip(steps, (cols, rows)) if step), given)
            rounding = 2 * np.spacing(abs(values).max()) if values.dtype.kind == "f" else 0
            if not (abs(values - made) <= _EVEN * math.hypot(*steps) + rounding).all():
                return False
        return t.determinant != 0

    (xs, ys), old = (values.astype(float) for values in centres), stored or IDENTITY
    a, d = ((v[0, -1] - v[0, 0]) / (cols.size - 1) for v in (xs, ys)) if cols.size > 1 else (old.a, old.d)
    b, e = ((v[-1, 0] - v[0, 0]) / (rows.size - 1) for v in (xs, ys)) if rows.size > 1 else (old.b, old.e)
    # The stored numbers come first where they still hold, since they are exact.
    for steps in old, Affine(a, b, 0, d, e, 0):
        dx, dy = apply(Affine(steps.a, steps.b, 0, steps.d, steps.e, 0), half, half)
        fitted = Affine(steps.a, steps.b, float(xs[0, 0] - dx), steps.d, steps.e, float(ys[0, 0] - dy))
        if fits(fitted):
            return stored if stored and fits(stored) else fitted
    raise InputError(
        f"the coordinates {x} and {y} of the array are not evenly spaced, so its pixels lie on no grid; "
        "resample it first, with .interp or .rio.reproject"
    )


def _for_each_band(cube: Any, dim: Any, values: Any) -> Any:
    """rioxarray keeps the whole file's list in an attribute, also after bands are chosen or put in another order."""
    if np.ndim(values) != 1:
        return None
    numbers: Any = cube.coords["band"].values if "band" in cube.coords else np.empty(0)
    if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(values):
        return np.broadcast_to(np.array(values, object)[numbers - 1], cube.sizes.get("band", 1))
    return np.array(values, object) if len(values) == cube.sizes.get(dim, 1) else None


def _bands(cube: Any, others: Sequence[Any], title: str) -> list[Band]:
    attrs, dim = cube.attrs, "band" if "band" in cube.coords or not others else others[-1]
    shape = [cube.sizes[other] for other in others]

    def spread(listed: str, single: Any) -> list[Any]:
        values = _for_each_band(cube, dim, attrs.get(listed))
        if values is None:
            return [single] * math.prod(shape)
        along = [-1 if other == dim else 1 for other in others] or [1]
        return np.broadcast_to(values.reshape(along), shape or 1).ravel().tolist()

    long_name = attrs.get("long_name") if isinstance(attrs.get("long_name"), str) and math.prod(shape) == 1 else ""
    names = [str(name or "") for name in spread("long_name", long_name)]
    has_words = "band" in cube.coords and cube.coords["band"].dtype.kind in "OU" and cube.sizes.get("band", 1) > 1
    if title or has_words or sum(size > 1 for size in shape) > 1:
        marks = [_marks(cube, other) for other in others if cube.sizes[other] > 1]
        names = ["_".join(filter(None, (title, *parts))) for parts in itertools.product(*marks)]
    nodata = next((attrs[key] for key in ("_FillValue", "missing_value", "fill_value", "nodata") if key in attrs), None)
    scales, offsets = spread("scales", attrs.get("scale_factor", 1.0)), spread("offsets", attrs.get("add_offset", 0.0))
    times = [k for k, other in enumerate(others) if other == "time" or cube[other].dtype.kind == "M"]
    dates = np.indices(shape)[times[0]].ravel().tolist() if times else [None] * len(names)
    described = zip(names, spread("nodatavals", nodata), scales, offsets)
    return [replace(Band(*parts), date=date) for parts, date in zip(described, dates)]


def _marks(cube: Any, dim: Any) -> list[str]:
    values = cube[dim].values
    if values.dtype.kind == "M":
        return [day.replace("-", "") for day in np.datetime_as_string(values, "D")]
    return [f"{str(dim)[0]}{value}" if values.dtype.kind in "iuf" else str(value) for value in values]


class CubeLayer(Layer):
    """A DataArray. Every dimension but y and x runs along the bands. Only the windows that are read are computed."""

    name = "the array"

    def __init__(self, cube: Any, y: Any, x: Any, title: str) -> None:
        others = [dim for dim in cube.dims if dim not in (y, x)]
        if cube.size == 0:
            raise InputError(f"the array has the sizes {dict(cube.sizes)}; give one that is not empty")
        limits.require_bands(math.prod(cube.sizes[dim] for dim in others), self.name)
        self.grid = Grid(cube.sizes[y], cube.sizes[x], _transform(cube, y, x), _crs(cube, x))
        self.dtype, self.bands = usable_type(cube.dtype), _bands(cube, others, title)
        self._variable, self._order = cube.variable, (*others, y, x)

    def read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[Any, Any]:
        part = self._variable.isel(dict(zip(self._order[-2:], window.slices)))
        is_all = list(indexes) == list(range(len(self.bands)))
        if len(self._order) == 3 and not is_all:
            part, is_all = part.isel({self._order[0]: list(indexes)}), True
        values = part.transpose(*self._order).data
        values = (values.compute() if hasattr(values, "compute") else values).reshape(-1, window.rows, window.cols)
        return as_real(values if is_all else values[list(indexes)], self.dtype), None


def layers_of(cube: Any, channel_axis: int | None, title: str = "") -> list[Layer]:
    """One layer for a DataArray, and one for each image among the variables of a Dataset."""
    y, x = _dimension(cube, "y", _Y), _dimension(cube, "x", _X)
    if hasattr(cube, "data_vars"):
        images = {name: part for name, part in cube.data_vars.items() if {y, x} <= set(part.dims)}
        if not images:
            raise InputError(
                f"no variable of the Dataset has y and x among its dimensions {tuple(cube.dims)}; name them so"
            )
        shared = {key: cube.attrs[key] for key in ("crs", "transform") if key in cube.attrs}
        mappings = {name: part for name, part in cube.data_vars.items() if "crs_wkt" in part.attrs and part.ndim == 0}
        return [
            CubeLayer(
                part.assign_coords(mappings).assign_attrs(shared | part.attrs),
                y,
                x,
                str(name) * (len(images) > 1 or name != "band_data"),
            )
            for name, part in images.items()
        ]
    if y is not None and x is not None:
        return [CubeLayer(cube, y, x, title)]
    if _crs(cube, None) is not None:
        raise InputError(f"the array has a CRS, but which of {cube.dims} are y and x is not known; rename them so")
    layer = ArrayLayer(cube.data, channel_axis)
    described = _bands(cube, cube.dims[:-2] if not channel_axis else [cube.dims[channel_axis]], "")
    layer.bands = described if len(described) == len(layer.bands) else layer.bands
    return [layer]
