"""The scale and offset in a cube's STAC metadata.

stackstac keeps that metadata whether or not it has applied it, and arithmetic keeps it too. So for a cube of floats, a
sample of the values decides whether they are still the stored numbers.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning
from gpuseg.options import Json

if TYPE_CHECKING:
    from xarray import DataArray

BAND_METADATA = "raster:bands", "raster:scale", "raster:offset"  # the last two since STAC 1.1
_STORED_RANGE = 65_535  # of the 16-bit integers in which imagery is delivered
_FAR_BEYOND = 10  # times what rescaled values can reach
_OFFSET_BASELINE = 4  # Sentinel-2's processing baseline from which 1000 is added to every value


class Units(NamedTuple):
    """The value of a stored number n is n * scale + offset."""

    scale: float = 1.0
    offset: float = 0.0


SENTINEL_2 = Units(1e-4)


def _by_band(cube: DataArray, others: Sequence[Hashable], name: str) -> list[Json]:
    """Return each band's value of a coordinate or an attribute, or None for each if there is none."""
    sizes = {dim: cube.sizes[dim] for dim in others}
    if name in cube.coords and set(cube.coords[name].dims) <= set(others):
        return list(cube.coords[name].variable.set_dims(sizes).values.ravel())
    return [cube.attrs.get(name)] * math.prod(sizes.values())


def _first_number(*values: Json) -> float | None:
    """Return the first of the values that is a finite number."""
    return next((float(value) for value in values if isinstance(value, Real) and math.isfinite(value)), None)


def stated(cube: DataArray, others: Sequence[Hashable]) -> list[Units]:
    """Return the units of each band. The bands run along the dimensions `others`."""
    names = *BAND_METADATA, "scale", "offset", "earthsearch:boa_offset_applied"
    units = []
    for about, *numbers, is_applied in zip(*(_by_band(cube, others, name) for name in names)):
        about = about[0] if isinstance(about, list) and len(about) == 1 else about
        about = about if isinstance(about, Mapping) else {}
        scale = _first_number(about.get("scale"), *numbers[0::2]) or 1.0
        offset = _first_number(about.get("offset"), *numbers[1::2]) or 0.0
        # Earth Search took the offset out of some files, and still lists it.
        units.append(Units(scale, 0.0 if is_applied in (True, np.True_) else offset))
    return units


def are_stored_numbers(sample: HostArray, units: Units) -> bool:
    """Return whether finite floats, of which none is 0, have yet to be rescaled to these units."""
    if units.scale % 1 and not (sample % 1).any():
        return True
    reach = abs(units.scale) * _STORED_RANGE + abs(units.offset)
    return bool(np.median(abs(sample)) > _FAR_BEYOND * reach)


def mixes_baselines(cube: DataArray) -> bool:
    """Return whether a cube has Sentinel-2 scenes both with and without the offset of 1000."""
    others = [dim for dim in cube.dims if dim == "time"]
    baselines = _by_band(cube, others, "s2:processing_baseline")
    are_applied = _by_band(cube, others, "earthsearch:boa_offset_applied")
    majors = [str(baseline).partition(".")[0] for baseline in baselines]
    have_offset = {
        int(major) >= _OFFSET_BASELINE and is_applied not in (True, np.True_)
        for major, is_applied in zip(majors, are_applied)
        if major.isdecimal()
    }
    return len(have_offset) > 1


def warn_of_baselines() -> None:
    """Warn that the dates of a series do not compare."""
    message = (
        "the cube has Sentinel-2 scenes from before and after processing baseline 04.00, which adds 1000 to every "
        "value, and states no offset; give value_offset for each band, or value_offset=0 if you have corrected that"
    )
    warnings.warn(message, GpusegWarning, stacklevel=2)
