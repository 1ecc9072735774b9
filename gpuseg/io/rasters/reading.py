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
from gpuseg.options import Keywords, check_choice, check_value

if TYPE_CHECKING:
    from rasterio.crs import CRS

    from gpuseg.input_types import CrsLike, MaskLike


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
    mask: MaskLike | None = None
    mask_values: tuple[float, ...] | None = None
    window: Sequence[int] | None = None
    bounds: Sequence[float] | None = None
    mosaic: bool = False
    channel_axis: int | None = None
    transform: Affine | None = None
    crs: CrsLike | None = None

    def __post_init__(self) -> None:
        for name in "nodata", "mask_values":
            object.__setattr__(self, name, _numbers(name, getattr(self, name)))
        check_choice("nodata_when", self.nodata_when, ("any", "all"))
        check_value("mosaic", self.mosaic, bool)
        if self.mask_values is not None and self.mask is None:
            raise OptionError("mask_values say which values of the mask are valid; give the mask as well")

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


def _crs(given: CrsLike) -> CRS:
    """Return the `crs` option as rasterio's CRS, or raise OptionError."""
    from rasterio import CRS

    try:
        return CRS.from_user_input(given)
    except (ValueError, TypeError):
        raise OptionError(f"crs is {given!r}; give a CRS such as EPSG:32631") from None
