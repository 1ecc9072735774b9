"""Segmentation by weighted aggregation (Sharon et al. 2006), with texture terms. See docs/methods/swa.md."""

from dataclasses import dataclass

import numpy as np

from gpuseg.aggregation.properties import DampingWeights
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import kernel
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels, components, relabel
from gpuseg.imaging.scene import Scene
from gpuseg.methods.base import Cuts, CutSeries, Method, Outcome
from gpuseg.methods.csvd import absorb_small_by_svd
from gpuseg.options import Options, Stop, option

_FIRST_SALIENT_LEVEL = 3  # lower aggregates are a few pixels, and are salient by chance


@dataclass(frozen=True)
class PyramidOptions(Options):
    """The options that shape the pyramid."""

    contrast: float = option(10.0, "Alpha: how fast the coupling of two pixels falls with their difference.", high=1000)
    spectrum_weight: float = option(10.0, "How much unlike mean spectra weaken a coupling.", high=1000)
    texture_weight: float = option(3.0, "The same for variance, filter responses and orientations.", high=1000)
    shape_weight: float = option(1.0, "The same for the shape moments of the aggregates' parts.", high=1000)

    def pyramid(self, scene: Scene) -> Pyramid:
        """Build a scene's pyramid."""
        return Pyramid(
            scene, self.contrast, DampingWeights(self.spectrum_weight, self.texture_weight, self.shape_weight)
        )


@dataclass(frozen=True)
class SwaOptions(PyramidOptions):
    """The options of `swa`."""

    level: int | None = option(None, "The level to take, from 1; by default chosen from the scene.", int, low=1)
    salient: bool = option(False, "Take each place's first salient segment, from any level.")
    saliency: float = option(0.05, "A segment is salient when external over internal coupling is under this.")


def best_level(pyramid: Pyramid) -> int:
    """Return the level at which the Global Score's two terms meet. As objects grow, variance rises and Moran's I falls.

    The sum of the two has so shallow a minimum that one pixel can move it. A tie goes to the coarser level.
    """
    gaps = {}
    for number, level in enumerate(pyramid.levels, 1):
        if level.homogeneity is not None and level.homogeneity.image_variance.any():
            variance, morans_i = level.homogeneity.terms()
            gaps[number] = abs(variance - morans_i)
    return min(reversed(gaps), key=gaps.__getitem__, default=len(pyramid.levels))


def require_level(pyramid: Pyramid, level: int) -> int:
    """Return the level, or raise OptionError if the pyramid is not so high."""
    if level > len(pyramid.levels):
        raise OptionError(f"there is no level {level}; this image yields levels 1 to {len(pyramid.levels)}")
    return level


@kernel()
def _take_salient(
    i: int, table: DeviceArray, saliency: DeviceArray, limit: float, offset: int, chosen: DeviceArray
) -> None:
    """Give one first-level object its label at this level, plus `offset`, if that segment is salient."""
    if saliency[table[i] - 1] < limit:
        chosen[i] = offset + table[i]


def salient_segments(pyramid: Pyramid, limit: float) -> Labels:
    """Label each place by its finest salient segment.

    What is left of a segment, less the salient ones inside it, may be in several pieces.
    """
    backend = pyramid.backend
    chosen = pyramid.levels[-1].table.copy()
    offset = pyramid.levels[-1].total
    for level in pyramid.levels[_FIRST_SALIENT_LEVEL - 1 :][::-1]:
        backend.launch(_take_salient, len(chosen), level.table, level.saliency, limit, offset, chosen)
        offset += level.total
    return components(backend, relabel(backend, pyramid.first, chosen))


class PyramidCuts(Cuts):
    """The levels of a pyramid, as cuts."""

    def __init__(self, scene: Scene, options: SwaOptions) -> None:
        self.scene = scene
        self.options = options
        self.pyramid = options.pyramid(scene)
        self.n_levels = len(self.pyramid.levels)

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        """Return a level, or the salient segments."""
        METHOD.check(self.options, stop, 0)
        if level is None and self.options.salient:
            labels = salient_segments(self.pyramid, self.options.saliency)
            chosen = {}
        else:
            level = require_level(self.pyramid, level or self.options.level or best_level(self.pyramid))
            labels = self.pyramid.labels(level)
            chosen = {"level": level}
        return Outcome(absorb_small_by_svd(self.scene, labels, stop.min_size or 1), chosen | {"levels": self.n_levels})

    def series(self, most: int, stop: Stop) -> CutSeries:
        """Return the levels from the first with at most `most` objects upwards."""
        pyramid = self.pyramid
        asked = require_level(self.pyramid, self.options.level or best_level(self.pyramid))
        first = min(sum(level.total > most for level in pyramid.levels), len(pyramid.levels) - 1)
        tables = [pyramid.backend.to_host(level.table) for level in pyramid.levels[first:]]
        # One first-level object stands for each object of the finest cut.
        member = np.unique(tables[0], return_index=True)[1]
        into = np.arange(len(member))
        first_cut = np.full(len(member), len(tables))
        for number, table in enumerate(tables):
            _, heads, group = np.unique(table[member], return_index=True, return_inverse=True)
            joins = (heads[group] != into) & (first_cut > number)
            into[joins] = heads[group][joins]
            first_cut[joins] = number
        choices = [{"level": first + 1 + number} for number in range(len(tables))]
        return CutSeries(pyramid.labels(first + 1), into, first_cut, choices, max(asked - first - 1, 0))


class Swa(Method[SwaOptions]):
    """Segmentation by weighted aggregation."""

    summary = "A pyramid of soft aggregates that also tells textures apart."
    options = SwaOptions
    bytes_per_pixel = 330, 14
    has_hierarchy = True
    cuts_exactly = True

    def check(self, options: SwaOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale or a count, or both a level and `salient`."""
        stop.refuse("swa", ("scale", "n_segments"), "choose a --level")
        if options.salient and options.level is not None:
            raise OptionError("level and salient both choose the segments; give one of them")

    def hierarchy(self, scene: Scene, options: SwaOptions) -> PyramidCuts:
        """Build the pyramid."""
        return PyramidCuts(scene, options)

    def segment(self, scene: Scene, options: SwaOptions, stop: Stop) -> Outcome:
        """Build the pyramid, and cut it."""
        return PyramidCuts(scene, options).cut(stop)


METHOD = Swa()
