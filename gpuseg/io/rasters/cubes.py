"""xarray objects as layers."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard, cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.errors import InputError
from gpuseg.io import limits
from gpuseg.io.grid import Window
from gpuseg.io.rasters import cube_places, naming, stac_units
from gpuseg.io.rasters.layers import ArrayLayer, Band, Layer, as_real, usable_type
from gpuseg.io.rasters.lazy import LazyBands
from gpuseg.options import Json

if TYPE_CHECKING:
    import xarray as xr
    from xarray import DataArray

    from gpuseg.input_types import Cube

_TIMES = "time", "date", "t", "year", "season", "month", "week", "dayofyear"  # the last come from `groupby`
_SAMPLE_REACH = 32  # pixels around a point, whose values show whether they have been rescaled
_SAMPLE_POINTS = (0.5, 0.5), (0.2, 0.2), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2)  # that are tried until one has data
_SAMPLE_BANDS = 4
_PLACE_ATTRIBUTES = "crs", "transform", "spec"  # which a Dataset holds for its variables


def is_cube(thing: object) -> TypeGuard[Cube]:
    """Return whether an input is an xarray object, without importing xarray."""
    return hasattr(thing, "dims") and hasattr(thing, "coords")


def _time_coordinate(cube: DataArray, others: Sequence[Hashable]) -> DataArray | None:
    """Return the coordinate that says when each band was seen: one that varies, if there is one."""
    names = [name for name in _TIMES if name in cube.coords or name in others]
    names += [str(name) for name, coordinate in cube.coords.items() if coordinate.dtype.kind == "M"]
    along_bands = [cube[name] for name in names if set(cube[name].dims) <= set(others) and cube[name].ndim <= 1]
    return max(along_bands, key=lambda coordinate: coordinate.ndim, default=None)


def _date_of(value: object, coordinate: str) -> str:
    """Return a time coordinate's value as an ISO date, or else as a label such as "month 5"."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "s"))
    if hasattr(value, "isoformat"):
        return str(value.isoformat())[:19]
    return naming.date_in(str(value)) or f"{coordinate} {value}"


def _dated(cube: DataArray, others: Sequence[Hashable], bands: list[Band]) -> list[Band]:
    """Give each band its date, its item and its place along the time."""
    time = _time_coordinate(cube, others)
    if time is None:
        return [replace(band, date=naming.date_in(band.name)) for band in bands]
    is_labelled = time.name in cube.coords
    dates = [_date_of(value, str(time.name)) if is_labelled else "" for value in time.values.reshape(-1)]
    if time.ndim == 0:
        return [replace(band, date=dates[0]) for band in bands]
    if "id" in cube.coords and cube.coords["id"].dims == time.dims:
        items = [str(item) for item in cube.coords["id"].values]
    else:
        seen: Counter[str] = Counter()
        items = []
        for date in dates:
            items.append(str(seen[date]))
            seen[date] += 1
    steps = np.indices([cube.sizes[other] for other in others])[list(others).index(time.dims[0])].ravel().tolist()
    return [replace(band, date=dates[step], item=items[step], step=step) for band, step in zip(bands, steps)]


def _for_each_band(cube: xr.DataArray, dim: Hashable, values: Json) -> HostArray | None:
    """Return the values of an attribute that belong to the cube's bands, or None if it has none for each.

    rioxarray keeps the whole file's list there, also after bands are chosen or put in another order.
    """
    if np.ndim(values) != 1:
        return None
    numbers: HostArray = cube.coords["band"].values if "band" in cube.coords else np.empty(0)
    if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(values):
        return np.broadcast_to(np.array(values, object)[numbers - 1], cube.sizes.get("band", 1))
    return np.array(values, object) if len(values) == cube.sizes.get(dim, 1) else None


def _bands(cube: xr.DataArray, others: Sequence[Hashable], title: str) -> list[Band]:
    """Describe a cube's bands, which run along the dimensions `others`.

    `title` is its name in a Dataset.
    """
    attrs = cube.attrs
    dim = "band" if "band" in cube.coords or not others else others[-1]
    shape = [cube.sizes[other] for other in others]

    def per_band(listed: str, single: Json) -> list[Json]:
        """Return each band's value from the attribute `listed`, or else one value for all."""
        values = _for_each_band(cube, dim, attrs.get(listed))
        if values is None:
            return [single] * math.prod(shape)
        along = [-1 if other == dim else 1 for other in others] or [1]
        return list(np.broadcast_to(values.reshape(along), shape or 1).ravel().tolist())

    long_name = attrs.get("long_name") if isinstance(attrs.get("long_name"), str) and math.prod(shape) == 1 else ""
    names = [str(name or "") for name in per_band("long_name", long_name)]
    has_words = "band" in cube.coords and cube.coords["band"].dtype.kind in "OU" and cube.sizes.get("band", 1) > 1
    if title or has_words or sum(size > 1 for size in shape) > 1:
        marks = [_labels_along(cube, other) for other in others if cube.sizes[other] > 1]
        names = ["_".join(filter(None, (title, *parts))) for parts in itertools.product(*marks)]
    nodata = next((attrs[key] for key in ("_FillValue", "missing_value", "fill_value", "nodata") if key in attrs), None)
    scales = per_band("scales", attrs.get("scale_factor", 1.0))
    offsets = per_band("offsets", attrs.get("add_offset", 0.0))
    described = zip(names, per_band("nodatavals", nodata), scales, offsets)
    return _dated(cube, others, [Band(*parts) for parts in described])


def _labels_along(cube: xr.DataArray, dim: Hashable) -> list[str]:
    """Return a short label for each position along a dimension."""
    values = cube[dim].values
    if values.dtype.kind == "M":
        return [day.replace("-", "") for day in np.datetime_as_string(values, "D")]
    return [f"{str(dim)[0]}{value}" if values.dtype.kind in "iuf" else str(value) for value in values]


class CubeLayer(Layer):
    """A DataArray. Every dimension but y and x runs along the bands. Only the windows that are read are computed."""

    name = "the array"

    def __init__(self, cube: xr.DataArray, y: Hashable, x: Hashable, title: str) -> None:
        others = [dim for dim in cube.dims if dim not in (y, x)]
        if cube.size == 0:
            raise InputError(f"the array has the sizes {dict(cube.sizes)}; give one that is not empty")
        limits.require_bands(math.prod(cube.sizes[dim] for dim in others), self.name)
        self.grid = cube_places.grid_of(cube, y, x)
        self.dtype = usable_type(cube.dtype)
        self.bands = _bands(cube, others, title)
        self._stac_units = stac_units.stated(cube, others)
        self._mixes_baselines = stac_units.mixes_baselines(cube)
        self._variable = cube.variable
        self._order = (*others, y, x)
        if cube.chunks is not None:
            self.lazy = LazyBands(cube.variable.transpose(*self._order).data)

    def _sample(self, indexes: Sequence[int], area: Window) -> tuple[int, HostArray] | None:
        """Return one of these bands and some of its values that are data, or None if none are found."""
        for (across, down), index in itertools.product(_SAMPLE_POINTS, indexes[:: 1 + len(indexes) // _SAMPLE_BANDS]):
            point = Window(area.col + int(across * area.cols), area.row + int(down * area.rows), 1, 1)
            values = to_numpy(self.read([index], self.grid.around(point, _SAMPLE_REACH).overlap(area), None)[0])
            values = values[np.isfinite(values) & (values != 0) & (values != self.bands[index].nodata)]
            if len(values):
                return index, values
        return None

    def _holds_stored_numbers(self, units: dict[int, stac_units.Units], area: Window) -> bool:
        """Return whether these bands have yet to be rescaled to these units."""
        if self.dtype.kind != "f":
            return True
        found = self._sample(list(units), area)
        return found is not None and stac_units.are_stored_numbers(found[1], units[found[0]])

    def settle_units(self, area: Window, has_given_offset: bool) -> None:
        """Take the scales and offsets of the STAC metadata, unless they have been applied or the bands have others."""
        if any((band.scale, band.offset) != stac_units.Units() for band in self.bands):
            return
        stated = {k: units for k, units in enumerate(self._stac_units) if units != stac_units.Units()}
        if stated and self._holds_stored_numbers(stated, area):
            self.bands = [replace(band, **units._asdict()) for band, units in zip(self.bands, self._stac_units)]
        elif not stated and self._mixes_baselines and not has_given_offset:
            if self._holds_stored_numbers(dict.fromkeys(range(len(self.bands)), stac_units.SENTINEL_2), area):
                stac_units.warn_of_baselines()

    def read(self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None) -> tuple[DeviceArray, None]:
        """Compute some bands in a window. A cube has no mask of its own."""
        if self.lazy is not None:
            return as_real(self.lazy.read(indexes, window), self.dtype), None
        part = self._variable.isel(dict(zip(self._order[-2:], window.slices)))
        is_all = list(indexes) == list(range(len(self.bands)))
        if len(self._order) == 3 and not is_all:
            part = part.isel({self._order[0]: list(indexes)})
            is_all = True
        values = part.transpose(*self._order).data.reshape(-1, window.rows, window.cols)
        return as_real(values if is_all else values[list(indexes)], self.dtype), None


def _dataset_layers(dataset: xr.Dataset) -> list[Layer]:
    """Return a layer for each variable that is an image. They get the Dataset's georeferencing."""
    y, x = cube_places.axes_of(dataset)
    images = {name: part for name, part in dataset.data_vars.items() if {y, x} <= set(part.dims)}
    if not images:
        raise InputError(
            f"no variable of the Dataset has y and x among its dimensions {tuple(dataset.dims)}; name them so"
        )
    shared = {key: dataset.attrs[key] for key in _PLACE_ATTRIBUTES if key in dataset.attrs}
    mappings = {name: part for name, part in dataset.data_vars.items() if "crs_wkt" in part.attrs and part.ndim == 0}
    layers: list[Layer] = []
    # `to_dataset("band")` leaves the metadata of the bands behind, in the order of the variables.
    left_behind = [dataset[key] for key in stac_units.BAND_METADATA if key in dataset.coords]
    left_behind = [own for own in left_behind if own.shape == (len(images),) and own.dims[0] not in dataset.indexes]
    for place, (name, part) in enumerate(images.items()):
        metadata = {own.name: own.values[place] for own in left_behind if own.dims[0] not in part.dims}
        is_anonymous = len(images) == 1 and name == "band_data"  # as rioxarray calls a file's one variable
        placed = part.assign_coords(mappings).assign_attrs(shared | metadata | part.attrs)
        layers.append(CubeLayer(placed, y, x, "" if is_anonymous else str(name)))
    return layers


def layers_of(cube: Cube, channel_axis: int | None) -> list[Layer]:
    """Return one layer for a DataArray, and one for each image among the variables of a Dataset."""
    if hasattr(cube, "data_vars"):
        return _dataset_layers(cast("xr.Dataset", cube))
    array = cast("xr.DataArray", cube)
    y, x = cube_places.axes_of(array)
    if y is not None and x is not None:
        return [CubeLayer(array, y, x, "")]
    if cube_places.crs_of(array, None) is not None:
        raise InputError(f"the array has a CRS, but which of {array.dims} are y and x is not known; rename them so")
    layer = ArrayLayer(array.data, channel_axis)
    bands = _bands(array, [array.dims[channel_axis]] if channel_axis else array.dims[:-2], "")
    if len(bands) == len(layer.bands):
        layer.bands = bands
    return [layer]
