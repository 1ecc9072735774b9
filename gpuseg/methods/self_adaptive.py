"""Each object at its own level of the SWA pyramid, learned from class samples. See docs/methods/swa.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.errors import OptionError
from gpuseg.imaging.filters import tamed
from gpuseg.imaging.labels import components, relabel
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Grid
from gpuseg.methods.base import Method, Outcome
from gpuseg.methods.csvd import absorbed
from gpuseg.methods.swa import PyramidOptions, best_level, require_level
from gpuseg.objects import forest
from gpuseg.objects.samples import read_samples
from gpuseg.options import Stop, option

_LEVELS_AROUND = 2  # of the best one, which gives the paper's five
# Shares of the forest's votes. Two sets of votes are apart by the share that would have to change sides.
_STRAY = 0.25  # the most by which a unit may be apart from its segment
_MIXED = 0.1  # the most by which a segment's units may be so on average
_SURE = 0.75  # for the unit's class, in a segment above the middle level
_SUREST = 0.85
_EVEN = 0.1  # for even ground of one class: that share, and its deviation as a share of the span
_LEAN = 1.5  # each level's importance counts this many times that of the one below, lest whole objects be left in parts


@dataclass(frozen=True)
class SelfAdaptiveOptions(PyramidOptions):
    samples: Any = option(None, "Class samples: polygons, points, a class raster or a CSV. Required.", object)
    class_column: str = option("class", "The samples' column that holds the class.")
    samples_crs: str | None = option(None, "The CRS of samples that state none; by default the image's.", str)
    samples_encoding: str | None = option(None, "The encoding of a CSV or Shapefile; by default detected.", str)
    levels: tuple[int, ...] | None = option(None, "The first and last level; by default chosen.", int, many=True, low=1)
    trees: int = option(100, "Trees in the random forest.", low=1, high=10_000)
    seed: int = option(0, "Seed of the random forest.", high=2**32 - 1)


class Ladder(NamedTuple):
    """The levels that a unit may take, counted from the finest."""

    first: int  # that one's number in the pyramid
    middle: int
    learned: int  # how many of them give the forest their features
    ancestors: Any  # (levels, units), from 0
    area: Any  # of each unit

    def pooled(self, values: Any, level: int) -> Any:
        """For each unit, the mean by area of (units, columns) values over its segment at that level."""
        up = self.ancestors[level]
        width = values.shape[1]
        sums = np.bincount((up[:, None] * width + np.arange(width)).ravel(), (values * self.area[:, None]).ravel())
        return (sums.reshape(-1, width) / np.bincount(up, self.area)[:, None])[up]


def ladder_of(pyramid: Pyramid, given: tuple[int, ...] | None) -> Ladder:
    if given is not None:
        first = given[0]
        middle = sum(given) // 2
        last = require_level(pyramid, given[1])
        top = last
    else:
        middle = best_level(pyramid)
        top = len(pyramid.levels)
        is_last = pyramid.levels[middle - 1].total == pyramid.levels[-1].total
        first = middle if is_last else max(middle - _LEVELS_AROUND, 1)
        last = min(middle + _LEVELS_AROUND, top)
    tables = [pyramid.backend.to_host(level.table) - 1 for level in pyramid.levels[first - 1 : top]]
    ancestors = np.empty((len(tables), pyramid.levels[first - 1].total), np.int32)
    ancestors[:, tables[0]] = tables
    area = np.bincount(pyramid.backend.to_host(pyramid.labels(first).image).reshape(-1))[1:]
    return Ladder(first, middle - first, last - first + 1, ancestors, area)


def _deviations(ladder: Ladder, features: Any, bands: int, level: int) -> Any:
    """How far the units of each unit's segment lie from its mean. Not being squared, a shore counts little."""
    means, deviations = np.split(features[:, : 2 * bands].astype(np.float64), 2, axis=1)
    squares = (deviations**2 + (means - ladder.pooled(means, level)) ** 2).mean(axis=1, keepdims=True)
    return ladder.pooled(np.sqrt(squares), level)[:, 0]


def verdicts(ladder: Ladder, shares: Any, deviations: Callable[[int], Any], span: float) -> tuple[Any, Any]:
    """(units, levels) flags: whether the unit's segment is one thing, and whether it is even ground of one sure class.

    `shares` are those of the forest's votes, as (units, classes).
    """
    is_open, is_even = np.zeros((2, *ladder.ancestors.T.shape), bool)
    own = np.arange(len(shares)), shares.argmax(axis=1)
    for level in range(len(ladder.ancestors)):
        together = ladder.pooled(shares, level)
        apart = np.abs(shares - together).sum(axis=1, keepdims=True) / 2
        is_one = (apart[:, 0] <= _STRAY) & (ladder.pooled(apart, level)[:, 0] <= _MIXED)
        is_open[:, level] = is_one & ((together[own] > _SURE) | (level <= ladder.middle))
        is_even[:, level] = is_one & (together[own] > _SUREST) & (deviations(level) <= _EVEN * span)
    return is_open, is_even


def selfhood(ladder: Ladder, importance: Any, is_open: Any, is_even: Any) -> Any:
    """Eq. 4: each unit's most important level, of those open to it, or a coarser one at which its ground is even.

    Units pool their importances over the middle level's segments, since one unit's are mostly chance. A segment that
    stays the same over several levels counts as the finest of them.
    """
    levels = np.arange(is_open.shape[1])
    weighed = ladder.pooled(importance, ladder.middle) * (_LEAN**levels * is_open)[:, : ladder.learned]
    chosen = np.maximum(weighed.argmax(axis=1), (levels * is_even).max(axis=1))
    sizes = np.array([np.bincount(up, ladder.area)[up] for up in ladder.ancestors])
    return (sizes < np.take_along_axis(sizes, chosen[None], 0)).sum(axis=0)


class SelfAdaptive(Method):
    summary = "Learns from class samples which SWA level suits each object. Objects carry their level and class."
    options = SelfAdaptiveOptions
    bytes_per_pixel = 330, 14

    def check(self, options: SelfAdaptiveOptions, stop: Stop, bands: int) -> None:
        stop.refuse("self-adaptive", ("scale", "n_segments"), "it learns its scales, within --levels")
        if options.levels is not None and (len(options.levels) != 2 or options.levels[0] > options.levels[1]):
            raise OptionError(f"levels is {options.levels}; give the first and the last, such as 5,9")

    def with_files_read(self, options: SelfAdaptiveOptions, grid: Grid) -> SelfAdaptiveOptions:
        stated = options.class_column, options.samples_crs, options.samples_encoding
        return replace(options, samples=read_samples(options.samples, grid, *stated))

    def segment(self, scene: Scene, options: SelfAdaptiveOptions, stop: Stop) -> Outcome:
        backend = scene.backend
        samples = read_samples(options.samples, Grid(*scene.shape))
        samples = samples.on(backend.to_host(scene.valid).reshape(-1)[samples.pixel] != 0)
        pyramid = options.pyramid(scene)
        progress.stage("learning")
        ladder = ladder_of(pyramid, options.levels)
        calm = replace(scene, planes=tamed(scene, scene.planes))
        units = pyramid.labels(ladder.first)
        ancestors = ladder.ancestors
        table = np.hstack(
            [forest.features(calm, pyramid.labels(ladder.first + k))[ancestors[k]] for k in range(ladder.learned)]
        )
        unit_image = backend.to_host(units.image)
        known = forest.examples(samples, unit_image.reshape(-1)[samples.pixel] - 1, ladder.area)
        model = forest.train(table, known, options.trees, options.seed)
        level_of = np.arange(table.shape[1]) * ladder.learned // table.shape[1]
        votes, importance = forest.importances(backend, model, table, level_of)
        deviations = partial(_deviations, ladder, table, len(scene.planes))
        kinds = votes.argmax(axis=1)
        own = selfhood(ladder, importance, *verdicts(ladder, votes / options.trees, deviations, scene.span))

        # Units merge when they chose the same level and have the same ancestor there.
        keys = 1 + ancestors[own, np.arange(units.total)] * len(ancestors) + own
        labels = components(backend, relabel(backend, units.image, backend.to_device(keys.astype(np.int32))))
        labels = absorbed(scene, labels, stop.min_size or 1)

        owner = np.zeros(units.total + 1, np.int64)
        levels = range(max(ladder.learned, own.max() + 1))
        owner[unit_image] = backend.to_host(labels.image) - 1
        columns = {
            "level": ladder.first + forest.majority(owner[1:], own, ladder.area),
            "class": samples.names[forest.majority(owner[1:], kinds, ladder.area)],
        }
        shares = {
            str(name): {f"level {ladder.first + n}": round(float((own[kinds == k] == n).mean()), 4) for n in levels}
            for k, name in enumerate(samples.names)
            if (kinds == k).any()
        }
        return Outcome(
            labels, {"levels": [ladder.first, ladder.first + levels[-1]], "levels by class": shares}, columns
        )


METHOD = SelfAdaptive()
