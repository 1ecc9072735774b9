"""Segmentation by weighted aggregation (Sharon et al. 2006), with texture terms. See docs/methods/swa.md."""

from dataclasses import dataclass
from operator import sub

import numpy as np

from gpuseg.aggregation.properties import Weights
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.backend.kernels import Array, kernel
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels, components, relabel
from gpuseg.imaging.scene import Scene
from gpuseg.methods.base import Cuts, Ladder, Method, Outcome
from gpuseg.methods.csvd import absorbed
from gpuseg.options import Options, Stop, option

_FIRST_SALIENT_LEVEL = 3


@dataclass(frozen=True)
class PyramidOptions(Options):
    contrast: float = option(10.0, "Alpha: how fast the coupling of two pixels falls with their difference.", high=1000)
    spectrum_weight: float = option(10.0, "How much unlike mean spectra weaken a coupling.", high=1000)
    texture_weight: float = option(3.0, "The same for variance, filter responses and orientations.", high=1000)
    shape_weight: float = option(1.0, "The same for the shape moments of the aggregates' parts.", high=1000)

    def pyramid(self, scene: Scene) -> Pyramid:
        return Pyramid(scene, self.contrast, Weights(self.spectrum_weight, self.texture_weight, self.shape_weight))


@dataclass(frozen=True)
class SwaOptions(PyramidOptions):
    level: int | None = option(None, "The level to take, from 1; by default chosen from the scene.", int, low=1)
    salient: bool = option(False, "Take each place's first salient segment, from any level.")
    saliency: float = option(0.05, "A segment is salient when external over internal coupling is under this.")


def best_level(pyramid: Pyramid) -> int:
    """Where the Global Score's two terms meet: as objects grow, their variance rises and Moran's I falls.

    The sum of the two has so shallow a minimum that one pixel can move it. A tie goes to the coarser level.
    """
    scored = ((k, level.homogeneity) for k, level in enumerate(pyramid.levels, 1))
    gaps = {k: abs(sub(*found.terms())) for k, found in scored if found and found.image_variance.any()}
    return min(reversed(gaps), key=gaps.__getitem__, default=len(pyramid.levels))


def require_level(pyramid: Pyramid, level: int) -> int:
    if level > len(pyramid.levels):
        raise OptionError(f"there is no level {level}; this image yields levels 1 to {len(pyramid.levels)}")
    return level


@kernel()
def _take_salient(i: int, table: Array, saliency: Array, limit: float, offset: int, chosen: Array) -> None:
    if saliency[table[i] - 1] < limit:
        chosen[i] = offset + table[i]


def salient_segments(pyramid: Pyramid, limit: float) -> Labels:
    """What is left of a segment, less the salient ones inside it, may be in several pieces."""
    backend = pyramid.backend
    chosen = pyramid.levels[-1].table.copy()
    offset = pyramid.levels[-1].total
    for level in pyramid.levels[_FIRST_SALIENT_LEVEL - 1 :][::-1]:
        backend.launch(_take_salient, len(chosen), level.table, level.saliency, limit, offset, chosen)
        offset += level.total
    return components(backend, relabel(backend, pyramid.first, chosen))


class Levels(Cuts):
    def __init__(self, scene: Scene, options: SwaOptions) -> None:
        self.scene = scene
        self.options = options
        self.pyramid = options.pyramid(scene)
        self.n_levels = len(self.pyramid.levels)

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        METHOD.check(self.options, stop, 0)
        if level is None and self.options.salient:
            labels = salient_segments(self.pyramid, self.options.saliency)
            chosen = {}
        else:
            level = require_level(self.pyramid, level or self.options.level or best_level(self.pyramid))
            labels = self.pyramid.labels(level)
            chosen = {"level": level}
        return Outcome(absorbed(self.scene, labels, stop.min_size or 1), chosen | {"levels": self.n_levels})

    def ladder(self, most: int, stop: Stop) -> Ladder:
        pyramid = self.pyramid
        asked = require_level(self.pyramid, self.options.level or best_level(self.pyramid))
        first = min(sum(level.total > most for level in pyramid.levels), len(pyramid.levels) - 1)
        tables = [pyramid.backend.to_host(level.table) for level in pyramid.levels[first:]]
        member = np.unique(tables[0], return_index=True)[1]
        into = np.arange(len(member))
        rung = np.full(len(member), len(tables))
        for number, table in enumerate(tables):
            _, heads, group = np.unique(table[member], return_index=True, return_inverse=True)
            joins = (heads[group] != into) & (rung > number)
            into[joins] = heads[group][joins]
            rung[joins] = number
        choices = [{"level": first + 1 + number} for number in range(len(tables))]
        return Ladder(pyramid.labels(first + 1), into, rung, choices, max(asked - first - 1, 0))


class Swa(Method):
    summary = "A pyramid of soft aggregates that also tells textures apart."
    options = SwaOptions
    bytes_per_pixel = 330, 14
    has_hierarchy = cuts_exactly = True

    def check(self, options: SwaOptions, stop: Stop, bands: int) -> None:
        stop.refuse("swa", ("scale", "n_segments"), "choose a --level")
        if options.salient and options.level is not None:
            raise OptionError("level and salient both choose the segments; give one of them")

    def hierarchy(self, scene: Scene, options: SwaOptions) -> Levels:
        return Levels(scene, options)

    def segment(self, scene: Scene, options: SwaOptions, stop: Stop) -> Outcome:
        return Levels(scene, options).cut(stop)


METHOD = Swa()
