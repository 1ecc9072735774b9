"""What `attributes` is asked to measure."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import to_numpy
from gpuseg.errors import OptionError
from gpuseg.io.grid import Window
from gpuseg.io.inputs.source import Source
from gpuseg.objects import coverage, histograms
from gpuseg.objects.collection import Detail
from gpuseg.objects.zonal_statistics import ExtraStatistics
from gpuseg.options import check_choice
from gpuseg.running.labelled_image import ImagePixels

if TYPE_CHECKING:
    from gpuseg.input_types import Ndvi

# Before the work, classes are counted in patches along the image's diagonal, of about this many values each.
_PATCH_PLACES = 0.5, 0.25, 0.75
_PATCH_VALUES = 1 << 16


class Wanted(NamedTuple):
    """The checked options."""

    detail: Detail
    stats: tuple[str, ...]
    has_valid_share: bool
    coverage: str
    prefix: str

    @classmethod
    def of(cls, stats: Sequence[str] | None, texture: bool, ndvi: Ndvi, kind: str, prefix: str) -> Wanted:
        """Check the arguments, or raise OptionError. `kind` is the coverage."""
        if not isinstance(prefix, str) or not re.fullmatch(r"\w*", prefix):
            raise OptionError(f"prefix is {prefix!r}; give letters, digits and _, as in may_")
        kind = check_choice("coverage", "centre" if kind == "center" else kind, coverage.KINDS)
        names = histograms.checked(() if stats is None else stats)
        return cls(Detail(0.0, texture, ndvi), names, stats is not None, kind, prefix)

    def extra(self, pixels: ImagePixels | None) -> ExtraStatistics:
        """Return what a pass measures besides the moments."""
        grey = pixels.overview().stretch if pixels and self.detail.texture else None
        return ExtraStatistics(grey, histograms.from_histograms(self.stats), keeps_histograms="shares" in self.stats)

    def require_classes(self, source: Source) -> None:
        """Refuse `shares` at once if a few patches of the image already have too many values."""
        if "shares" not in self.stats:
            return
        grid = source.grid
        reach = math.isqrt(_PATCH_VALUES // len(source.bands)) // 2
        for place in _PATCH_PLACES:
            patch = source.read(grid.around(Window(int(place * grid.cols), int(place * grid.rows), 1, 1), reach))
            values = to_numpy(patch.observed)[:, to_numpy(patch.valid)]
            histograms.require_few_classes(sum(len(np.unique(band)) for band in values))
