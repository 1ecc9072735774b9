"""Where an xarray object lies. Its coordinates decide, since a stored transform outlives a resampling."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.grid import IDENTITY, Grid, apply_transform
from gpuseg.options import Json

if TYPE_CHECKING:
    from rasterio.crs import CRS
    from xarray import DataArray, Dataset

_X = "x", "lon", "longitude", "long", "easting", "projection_x_coordinate"
_Y = "y", "lat", "latitude", "northing", "projection_y_coordinate"
_EVEN = 0.01  # of a pixel: how far a coordinate may lie off the grid


def _rio(cube: DataArray | Dataset) -> Any:  # rioxarray is optional, and so has no type here
    """Return rioxarray's accessor, or None if that is not installed."""
    with contextlib.suppress(ImportError):
        import rioxarray  # noqa: F401

        return cube.rio
    return None


def _dimension(cube: DataArray | Dataset, axis: str, names: Sequence[str]) -> Hashable | None:
    """Return the dimension that runs along an axis, by rioxarray or by one of these names, or None."""
    with contextlib.suppress(Exception):  # the user may have told rioxarray
        stated: Hashable = getattr(_rio(cube), f"{axis}_dim")
        if stated in cube.dims:
            return stated
    for dim in cube.dims:
        attrs = cube.coords[dim].attrs if dim in cube.coords else {}
        if {str(attributes).lower() for attributes in (dim, attrs.get("axis"), attrs.get("standard_name"))} & set(
            names
        ):
            return dim
    return None


def _attributes(cube: DataArray) -> dict[Hashable, Json]:
    """Return the attributes of the array and of its grid mapping."""
    mappings = [coord.attrs for coord in cube.coords.values() if {"crs_wkt", "spatial_ref"} & set(coord.attrs)]
    return dict(cube.attrs) | (mappings[0] if mappings else {})


def crs_of(cube: DataArray, x: Hashable | None) -> CRS | None:
    """Return the CRS that the cube states in any of the usual ways, or None."""
    from rasterio import CRS

    attributes = _attributes(cube)
    # odc-stac's `spatial_ref` has the EPSG code as its value, which outlives its attributes. rioxarray's is 0.
    codes = (cube.coords[name].values for name in ("epsg", "proj:epsg", "spatial_ref") if name in cube.coords)
    code = next((code for code in codes if code.ndim == 0 and code), None)
    rio = _rio(cube)
    attrs = cube.coords[x].attrs if x in cube.coords else {}
    is_longitude = str(x).lower().startswith("lon") or str(attrs.get("units")).startswith("degrees_e")
    with contextlib.suppress(ValueError, TypeError, RuntimeError):
        given = (rio and rio.crs) or attributes.get("crs_wkt") or attributes.get("spatial_ref") or attributes.get("crs")
        if not given and code is not None:
            given = int(code)
        elif not given and is_longitude and x in cube.coords:
            given = 4326
        return CRS.from_user_input(given) if given else None
    raise InputError("the array's CRS cannot be read; state it with .rio.write_crs(...)")


def _stored_transform(cube: DataArray) -> Affine | None:
    """Return the transform in the attributes, if there is one."""
    attributes = _attributes(cube)
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if "GeoTransform" in attributes:
            return Affine.from_gdal(*map(float, attributes["GeoTransform"].split()))
        return Affine(*tuple(attributes["transform"])[:6])
    return None


def _centres(cube: DataArray, y: Hashable, x: Hashable) -> tuple[list[HostArray], HostArray, HostArray] | None:
    """Return the stored x and y of the pixels' centres, and the columns and rows to which they belong, or None.

    They broadcast against each other.
    """
    rows = np.arange(cube.sizes[y])[:, None]
    cols = np.arange(cube.sizes[x])[None]
    if x in cube.coords and y in cube.coords:
        return [cube.coords[x].values[None], cube.coords[y].values[:, None]], cols, rows
    if {"xc", "yc"} <= set(cube.coords) and set(cube.coords["xc"].dims) == {y, x}:  # rioxarray's turned grids
        return [cube.coords[name].transpose(y, x).values for name in ("xc", "yc")], cols, rows
    return None


def _is_whole(number: float) -> bool:
    """Return whether a number of pixels is whole, within the tolerance."""
    return abs(math.remainder(number, 1)) < _EVEN


def _label_corners(first: float, step: float, origin: float, pixel: float) -> bool:
    """Return whether coordinates label the corners of stackstac's pixels, of which one begins at `origin`.

    They may have been cropped, flipped, thinned or coarsened since, so `step` may be a multiple of `pixel`.
    """
    if _is_whole((abs(step / pixel) - 1) / 2):  # an odd multiple keeps them on the corners or the centres
        return _is_whole((first - origin) / pixel)
    return not _is_whole((first - origin) / step - 0.5)


def _shift_to_centres(cube: DataArray, y: Hashable, x: Hashable) -> tuple[float, float]:
    """Return what to add to x and y to get the centres of pixels. stackstac by default labels their top left corners.

    Its cubes are known by the attribute `spec`, or, once an operation has dropped that, by the coordinate `epsg`.
    """
    if not {y, x} <= set(cube.coords) or not ("spec" in cube.attrs or "epsg" in cube.coords):
        return 0.0, 0.0
    xs = cube.coords[x].values
    ys = cube.coords[y].values
    original = getattr(cube.attrs.get("spec"), "transform", None)
    with contextlib.suppress(KeyError, TypeError, ValueError):
        original = original or Affine(*tuple(cube.attrs["transform"])[:6])
    steps = [float(v[-1] - v[0]) / (len(v) - 1) if len(v) > 1 else 0.0 for v in (xs, ys)]
    # An axis of one pixel has no step of its own.
    steps = [step or max(map(abs, steps)) or (original.a if original else 1.0) for step in steps]
    crs = crs_of(cube, x)
    is_warped = "epsg" in cube.coords and crs is not None and crs.to_epsg() != int(cube.coords["epsg"])
    # Without the attribute, rely on stackstac's snapping of its bounds to whole pixels.
    is_snapped = all(_is_whole(2 * float(v[0]) / step) for v, step in zip((xs, ys), steps))
    if is_warped or not (original or is_snapped):
        message = (
            "the array seems to come from stackstac, and was resampled in a way that hides whether its coordinates are "
            "pixels' corners or centres; they are taken for centres, so stack it with xy_coords='center'"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
        return 0.0, 0.0
    original = original or Affine.scale(abs(steps[0]), -abs(steps[1]))
    return (
        original.a / 2 if _label_corners(float(xs[0]), steps[0], original.c, original.a) else 0.0,
        original.e / 2 if _label_corners(float(ys[0]), steps[1], original.f, original.e) else 0.0,
    )


def _transform(cube: DataArray, y: Hashable, x: Hashable) -> Affine:
    """Return the transform that the coordinates follow, or raise InputError if they are uneven."""
    stored = _stored_transform(cube)
    stored_centres = _centres(cube, y, x)
    if stored_centres is None or any(values.dtype.kind not in "iuf" for values in stored_centres[0]):
        return stored or IDENTITY
    centres, cols, rows = stored_centres
    if centres[0].shape[0] == 1 and any(shifts := _shift_to_centres(cube, y, x)):
        centres = [values + shift for values, shift in zip(centres, shifts)]

    def fits(t: Affine) -> bool:
        for values, given, steps in zip(centres, (t.c, t.f), ((t.a, t.b), (t.d, t.e))):
            predicted = sum((step * (index + 0.5) for step, index in zip(steps, (cols, rows)) if step), given)
            rounding = 2 * np.spacing(abs(values).max()) if values.dtype.kind == "f" else 0
            if not (abs(values - predicted) <= _EVEN * math.hypot(*steps) + rounding).all():
                return False
        return bool(t.determinant != 0)

    xs, ys = (values.astype(float) for values in centres)
    old = stored or IDENTITY
    a, d = ((v[0, -1] - v[0, 0]) / (cols.size - 1) for v in (xs, ys)) if cols.size > 1 else (old.a, old.d)
    b, e = ((v[-1, 0] - v[0, 0]) / (rows.size - 1) for v in (xs, ys)) if rows.size > 1 else (old.b, old.e)
    # The stored numbers come first where they still hold, since they are exact.
    for steps in old, Affine(a, b, 0, d, e, 0):
        dx, dy = apply_transform(Affine(steps.a, steps.b, 0, steps.d, steps.e, 0), 0.5, 0.5)
        fitted = Affine(steps.a, steps.b, float(xs[0, 0] - dx), steps.d, steps.e, float(ys[0, 0] - dy))
        if fits(fitted):
            return stored if stored and fits(stored) else fitted
    raise InputError(
        f"the coordinates {x} and {y} of the array are not evenly spaced, so its pixels lie on no grid; "
        "resample it first, with .interp or .rio.reproject"
    )


def axes_of(cube: DataArray | Dataset) -> tuple[Hashable | None, Hashable | None]:
    """Return the dimensions that run along y and along x, where they are known."""
    return _dimension(cube, "y", _Y), _dimension(cube, "x", _X)


def grid_of(cube: DataArray, y: Hashable, x: Hashable) -> Grid:
    """Return the grid of a cube with these dimensions along y and x."""
    return Grid(cube.sizes[y], cube.sizes[x], _transform(cube, y, x), crs_of(cube, x))
