"""How an image is read. Every public call takes these options."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np
from affine import Affine

from gpuseg.errors import OptionError
from gpuseg.io.grid import IDENTITY, Grid
from gpuseg.io.rasters.layers import Band
from gpuseg.options import Keywords, check_choice, check_value

if TYPE_CHECKING:
    from rasterio.crs import CRS

    from gpuseg.input_types import CrsLike, MaskLike


_HIGHEST_BIT = 63


def _numbers(name: str, given: object) -> tuple[float, ...] | None:
    """Return one number, or a list of them, as a tuple. None stays None."""
    if given is None:
        return None
    is_list = isinstance(given, list | tuple | set | range) or np.ndim(cast(float, given)) > 0
    values = tuple(cast(Iterable[float], given)) if is_list else (cast(float, given),)
    if not values or not all(isinstance(value, Real) for value in values):
        raise OptionError(f"{name} is {given!r}; give one number, or a list of them")
    return values


@dataclass(frozen=True)
class Reading:
    """The options of reading, which `gpuseg.segment` documents."""

    bands: Sequence[int] | None = None
    band_names: Sequence[str] | None = None
    nodata: tuple[float, ...] | None = None
    nodata_when: str = "any"
    value_scale: tuple[float, ...] | None = None
    value_offset: tuple[float, ...] | None = None
    mask: MaskLike | None = None
    mask_values: tuple[float, ...] | None = None
    mask_bits: tuple[int, ...] | None = None
    mask_band: int | str | None = None
    window: Sequence[int] | None = None
    bounds: Sequence[float] | None = None
    mosaic: bool = False
    overlap: str = "last"
    to_crs: CrsLike | None = None
    channel_axis: int | None = None
    transform: Affine | None = None
    crs: CrsLike | None = None

    def __post_init__(self) -> None:
        for name in "nodata", "value_scale", "value_offset", "mask_values", "mask_bits":
            object.__setattr__(self, name, _numbers(name, getattr(self, name)))
        check_choice("nodata_when", self.nodata_when, ("any", "all"))
        check_value("mosaic", self.mosaic, bool)
        if check_choice("overlap", self.overlap, ("last", "first")) == "first" and not self.mosaic:
            raise OptionError("overlap says which file of a mosaic counts; pass --mosaic as well")
        scales = self.value_scale or ()
        if 0 in scales or not np.isfinite([*scales, *(self.value_offset or ())]).all():
            raise OptionError("value_scale and value_offset must be finite, and no scale may be 0; give other numbers")
        self._check_mask_options()

    def _check_mask_options(self) -> None:
        """Raise OptionError if the options that say how to read the mask are out of range, or do not go together."""
        for name in "mask_values", "mask_bits", "mask_band":
            if getattr(self, name) is not None and self.mask is None:
                raise OptionError(f"{name} says how to read the mask; give the mask as well")
        if self.mask_values is not None and self.mask_bits is not None:
            raise OptionError("mask_values and mask_bits both say which pixels are valid; give one of them")
        for bit in self.mask_bits or ():
            check_value("mask_bits", bit, int, high=_HIGHEST_BIT)
        if not isinstance(self.mask_band, str | None):
            object.__setattr__(self, "mask_band", check_value("mask_band", self.mask_band, int, low=1))

    @property
    def target_crs(self) -> CRS | None:
        """The CRS that `to_crs` names."""
        return None if self.to_crs is None else _crs(self.to_crs, "to_crs")

    @classmethod
    def of(cls, given: Keywords) -> Reading:
        """Return the options from keywords, or raise OptionError for one that is unknown."""
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in names]:
            raise OptionError(f"{unknown[0]} is not an option here; the options of reading are: {', '.join(names)}")
        return cls(**given)

    def names_for(self, count: int) -> list[str]:
        """Return the user's name for each band in use, or "" for each if none were given."""
        names = self.band_names
        if names is None:
            return [""] * count
        names = [names] if isinstance(names, str) else list(names) if hasattr(names, "__iter__") else []
        are_names = all(isinstance(name, str) and name for name in names)
        if not are_names or len(names) != count or len(set(names)) != count:
            raise OptionError(
                f"band_names is {self.band_names!r}; give {count} different names, one for each band in use"
            )
        return names

    def in_given_units(self, bands: Sequence[Band]) -> tuple[Band, ...]:
        """Return the bands in use, with any scales and offsets that the user gave in place of their own."""
        chosen = []
        for name, given in ("scale", self.value_scale), ("offset", self.value_offset):
            if given is not None and len(given) not in (1, len(bands)):
                raise OptionError(
                    f"value_{name} has {len(given)} numbers; give one, or {len(bands)}: one for each band in use"
                )
            chosen.append(np.broadcast_to(given or [getattr(band, name) for band in bands], len(bands)).tolist())
        return tuple(replace(band, scale=scale, offset=offset) for band, scale, offset in zip(bands, *chosen))

    def placed(self, grid: Grid) -> Grid:
        """Return a grid with the transform and the CRS that the user gave, where it lacks its own."""
        if self.transform is not None and grid.transform == IDENTITY:
            grid = replace(grid, transform=_transform(self.transform))
        if self.crs is not None and not grid.crs:
            grid = replace(grid, crs=_crs(self.crs))
        return grid

    def require_used(self, grids: Sequence[Grid]) -> None:
        """Raise OptionError if the user's transform or CRS holds for no layer, and so would be ignored."""
        if self.transform is not None and not any(_transform(self.transform) == grid.transform for grid in grids):
            raise OptionError("the image has a transform of its own; leave transform out, or pass the bare array")
        if self.crs is not None and not any(_crs(self.crs) == grid.crs for grid in grids):
            raise OptionError(f"the image has a CRS of its own, {grids[0].crs}; leave crs out, or pass the bare array")


def _transform(given: object) -> Affine:
    """Return the `transform` option, or raise OptionError."""
    if not isinstance(given, Affine) or given.is_degenerate or not all(abs(term) < 1e300 for term in tuple(given)):
        raise OptionError(
            f"transform is {given!r}; give an affine.Affine whose pixels have a size, such as a rasterio dataset's, "
            "or Affine.from_gdal(*geotransform)"
        )
    return given


def _crs(given: CrsLike, name: str = "crs") -> CRS:
    """Return an option as rasterio's CRS, or raise OptionError."""
    from rasterio import CRS

    try:
        return CRS.from_user_input(given)
    except (ValueError, TypeError):
        raise OptionError(f"{name} is {given!r}; give a CRS such as EPSG:32631") from None
