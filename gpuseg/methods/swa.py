"""Segmentation by weighted aggregation (Sharon et al. 2006), with texture terms. See docs/methods/swa.md."""

from dataclasses import dataclass

import numpy as np

from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import kernel
from gpuseg.errors import OptionError
from gpuseg.methods.base import Cuts, CutSeries, Outcome
from gpuseg.methods.pyramids import (
    BasePixels,
    PyramidMethod,
    PyramidOptions,
    best_level,
    objects_by_keys,
    require_level,
)
from gpuseg.options import Stop, option

_FIRST_SALIENT_LEVEL = 3  # lower aggregates are a few pixels, and are salient by chance


@dataclass(frozen=True)
class SwaOptions(PyramidOptions):
    """The options of `swa`."""

    level: int | None = option(None, "The level to take, from 1; by default chosen from the scene.", int, low=1)
    salient: bool = option(False, "Take each place's first salient segment, from any level.")
    saliency: float = option(0.05, "A segment is salient when external over internal coupling is under this.")

    @property
    def lowest_level(self) -> int | None:
        """The level that was asked for."""
        return self.level


@kernel()
def _take_salient(
    i: int, table: DeviceArray, saliency: DeviceArray, limit: float, offset: int, chosen: DeviceArray
) -> None:
    """Give one base object its label at this level, plus `offset`, if that segment is salient."""
    if saliency[table[i] - 1] < limit:
        chosen[i] = offset + table[i]


def salient_segments(pyramid: Pyramid, limit: float) -> DeviceArray:
    """Return for each base object a key of its finest salient segment.

    What is left of a segment, less the salient ones inside it, may be in several pieces.
    """
    backend = pyramid.backend
    chosen = pyramid.level(pyramid.top).table.copy()
    offset = pyramid.level(pyramid.top).total
    for number in range(pyramid.top, max(_FIRST_SALIENT_LEVEL, pyramid.lowest) - 1, -1):
        level = pyramid.level(number)
        backend.launch(_take_salient, len(chosen), level.table, level.saliency, limit, offset, chosen)
        offset += level.total
    return chosen


class PyramidCuts(Cuts):
    """The levels of a pyramid, as cuts."""

    def __init__(self, pyramid: Pyramid, options: SwaOptions) -> None:
        self.pyramid = pyramid
        self.options = options
        self.first_level = pyramid.lowest
        self.n_levels = pyramid.top

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        """Return a level, or the salient segments."""
        METHOD.check(self.options, stop, 0)
        pyramid = self.pyramid
        if level is None and self.options.salient:
            table = objects_by_keys(pyramid, salient_segments(pyramid, self.options.saliency), stop)
            return Outcome(pyramid.labels(table), {"levels": pyramid.top})
        level = require_level(pyramid, level or self.options.level or best_level(pyramid))
        table = pyramid.table(level)
        if (stop.min_size or 1) > 1:
            table = objects_by_keys(pyramid, table.image, stop)
        return Outcome(pyramid.labels(table), {"level": level, "levels": pyramid.top})

    def series(self, most: int, stop: Stop) -> CutSeries:
        """Return the levels from the first with at most `most` objects upwards."""
        pyramid = self.pyramid
        asked = require_level(pyramid, self.options.level or best_level(pyramid))
        first = min(pyramid.lowest + sum(level.total > most for level in pyramid.levels), pyramid.top)
        numbers = range(first, pyramid.top + 1)
        tables = [pyramid.backend.to_host(pyramid.level(number).table) for number in numbers]
        # One base object stands for each object of the finest cut.
        member = np.unique(tables[0], return_index=True)[1]
        into = np.arange(len(member))
        first_cut = np.full(len(member), len(tables))
        for cut, table in enumerate(tables):
            _, heads, group = np.unique(table[member], return_index=True, return_inverse=True)
            joins = (heads[group] != into) & (first_cut > cut)
            into[joins] = heads[group][joins]
            first_cut[joins] = cut
        choices = [{"level": number} for number in numbers]
        return CutSeries(pyramid.labels(pyramid.table(first)), into, first_cut, choices, max(asked - first, 0))


class Swa(PyramidMethod[SwaOptions]):
    """Segmentation by weighted aggregation."""

    summary = "A pyramid of soft aggregates that also tells textures apart."
    options = SwaOptions
    has_hierarchy = True
    has_levels = True
    cuts_exactly = True

    def check(self, options: SwaOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale or a count, or both a level and `salient`."""
        stop.refuse("swa", ("scale", "n_segments"), "choose a --level")
        if options.salient and options.level is not None:
            raise OptionError("level and salient both choose the segments; give one of them")

    def cuts_of(self, pyramid: Pyramid, options: SwaOptions) -> PyramidCuts:
        """Return the pyramid's levels."""
        return PyramidCuts(pyramid, options)

    def choose(self, pyramid: Pyramid, pixels: BasePixels, options: SwaOptions, stop: Stop) -> Outcome:
        """Cut the pyramid."""
        return PyramidCuts(pyramid, options).cut(stop)


METHOD = Swa()
