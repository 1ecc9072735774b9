"""Each object at its own level of the SWA pyramid, learned from class samples. See docs/methods/swa.md.

The objects of the finest level in use are the *units*. A unit's *segment* at a level is the object there that holds it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gpuseg import progress
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid
from gpuseg.merging.regions import SIZE
from gpuseg.methods.base import Outcome
from gpuseg.methods.pyramids import (
    BasePixels,
    PyramidMethod,
    PyramidOptions,
    best_level,
    objects_by_keys,
    require_level,
)
from gpuseg.objects import forest
from gpuseg.objects.samples import Samples, read_samples
from gpuseg.options import Json, Stop, option

if TYPE_CHECKING:
    from gpuseg.objects.forest import TrainingSet


_LEVELS_AROUND = 2  # of the best one, which gives the paper's five
# Shares of the forest's votes. Two sets of votes are apart by the share that would have to change sides.
_STRAY = 0.25  # the most by which a unit may be apart from its segment
_MIXED = 0.1  # the most by which a segment's units may be so on average
_SURE = 0.75  # for the unit's class, in a segment above the middle level
_SUREST = 0.85
_UNIFORM = 0.1  # for a uniform area of one class: that share, and its deviation as a share of the span
# Each level's importance counts this many times that of the one below, lest whole objects be left in parts.
_COARSER_BIAS = 1.5
_UNITS_AT_ONCE = 1 << 16  # that go through the forest, which bounds the memory of their features


@dataclass(frozen=True)
class SelfAdaptiveOptions(PyramidOptions):
    """The options of `self-adaptive`."""

    samples: object = option(None, "Class samples: polygons, points, a class raster or a CSV. Required.", object)
    class_column: str = option("class", "The samples' column that holds the class.")
    samples_crs: str | None = option(None, "The CRS of samples that state none; by default the image's.", str)
    samples_encoding: str | None = option(None, "The encoding of a CSV or Shapefile; by default detected.", str)
    levels: tuple[int, ...] | None = option(None, "The first and last level; by default chosen.", int, many=True, low=1)
    trees: int = option(100, "Trees in the random forest.", low=1, high=10_000)
    seed: int = option(0, "Seed of the random forest.", high=2**32 - 1)

    @property
    def lowest_level(self) -> int | None:
        """The first of the levels that were asked for."""
        return None if self.levels is None else self.levels[0]


class LevelRange(NamedTuple):
    """The levels that a unit may take, counted from the finest."""

    first: int  # that one's number in the pyramid
    middle: int
    learned: int  # how many of them give the forest their features
    ancestors: HostArray  # (levels, units), from 0
    area: HostArray  # of each unit

    def pooled(self, values: HostArray, level: int) -> HostArray:
        """Return for each unit the mean, by area, of (units, columns) values over its segment at a level."""
        segments = self.ancestors[level]
        width = values.shape[1]
        cells = segments[:, None] * width + np.arange(width)
        sums = np.bincount(cells.ravel(), (values * self.area[:, None]).ravel())
        means: HostArray = sums.reshape(-1, width) / np.bincount(segments, self.area)[:, None]
        return cast(HostArray, means[segments])


def level_range_of(pyramid: Pyramid, given: tuple[int, ...] | None) -> LevelRange:
    """Return the levels from the first to the last that were given, or else those around the best one."""
    if given is not None:
        first = given[0]
        middle = sum(given) // 2
        last = require_level(pyramid, given[1])
        top = last
    else:
        middle = best_level(pyramid)
        top = pyramid.top
        is_last = pyramid.level(middle).total == pyramid.level(top).total
        first = middle if is_last else max(middle - _LEVELS_AROUND, pyramid.lowest)
        last = min(middle + _LEVELS_AROUND, top)
    to_host = pyramid.backend.to_host
    unit_of_base = to_host(pyramid.level(first).table) - 1
    ancestors = np.empty((top - first + 1, pyramid.level(first).total), np.int32)
    for row, number in zip(ancestors, range(first, top + 1)):
        row[unit_of_base] = to_host(pyramid.level(number).table) - 1
    area = np.bincount(unit_of_base, to_host(pyramid.base.regions.geometry)[:, SIZE]).astype(np.int64)
    return LevelRange(first, middle - first, last - first + 1, ancestors, area)


def _deviations(level_range: LevelRange, features: HostArray, level: int) -> HostArray:
    """Return how far the units of each unit's segment lie from its mean.

    It is not squared, so a shore counts little.
    """
    means, deviations = np.split(features[:, : -forest.count_features(0)].astype(np.float64), 2, axis=1)
    squares = (deviations**2 + (means - level_range.pooled(means, level)) ** 2).mean(axis=1, keepdims=True)
    return level_range.pooled(np.sqrt(squares), level)[:, 0]


def level_masks(
    level_range: LevelRange, shares: HostArray, deviations: Callable[[int], HostArray], span: float
) -> tuple[HostArray, HostArray]:
    """Return two (units, levels) masks: where a unit's segment is one thing, and where it is uniform too.

    `shares` are those of the forest's votes, as (units, classes).
    """
    is_open, is_uniform = np.zeros((2, *level_range.ancestors.T.shape), bool)
    own = np.arange(len(shares)), shares.argmax(axis=1)
    for level in range(len(level_range.ancestors)):
        together = level_range.pooled(shares, level)
        apart = np.abs(shares - together).sum(axis=1, keepdims=True) / 2
        is_one = (apart[:, 0] <= _STRAY) & (level_range.pooled(apart, level)[:, 0] <= _MIXED)
        is_open[:, level] = is_one & ((together[own] > _SURE) | (level <= level_range.middle))
        is_uniform[:, level] = is_one & (together[own] > _SUREST) & (deviations(level) <= _UNIFORM * span)
    return is_open, is_uniform


def selfhood(level_range: LevelRange, importance: HostArray, is_open: HostArray, is_uniform: HostArray) -> HostArray:
    """Return each unit's level by Eq. 4: the most important of those open to it, or a coarser one that is uniform.

    Units pool their importances over the middle level's segments, since one unit's are mostly chance. A segment that
    stays the same over several levels counts as the finest of them.
    """
    levels = np.arange(is_open.shape[1])
    bias = np.where(is_open, _COARSER_BIAS**levels, 0)[:, : level_range.learned]
    weighed = level_range.pooled(importance, level_range.middle) * bias
    coarsest_uniform = np.where(is_uniform, levels, 0).max(axis=1)
    chosen = np.maximum(weighed.argmax(axis=1), coarsest_uniform)
    sizes = np.array([np.bincount(segments, level_range.area)[segments] for segments in level_range.ancestors])
    finest_equal: HostArray = (sizes < np.take_along_axis(sizes, chosen[None], 0)).sum(axis=0)
    return finest_equal


def _level_summary(level_range: LevelRange, levels: HostArray, classes: HostArray, names: HostArray) -> dict[str, Json]:
    """Return the range of levels in use, and for each class the share of its units that chose each level."""
    in_use = range(max(level_range.learned, levels.max() + 1))
    shares = {}
    for k, name in enumerate(names):
        class_levels = levels[classes == k]
        if len(class_levels):
            shares[str(name)] = {
                f"level {level_range.first + n}": round(float((class_levels == n).mean()), 4) for n in in_use
            }
    return {"levels": [level_range.first, level_range.first + in_use[-1]], "levels by class": shares}


def _ask_forest(
    backend: Backend,
    level_range: LevelRange,
    features: list[HostArray],
    training_set: TrainingSet,
    options: SelfAdaptiveOptions,
) -> tuple[HostArray, HostArray]:
    """Train a forest, and return each unit's votes by class and the importance of each level to it.

    `features` has a table for each level. A unit is described by its segments at all of them.
    """

    def described(units: HostArray) -> HostArray:
        return np.hstack([table[segments[units]] for table, segments in zip(features, level_range.ancestors)])

    rows = training_set._replace(objects=np.arange(len(training_set.objects)))
    model = forest.train(described(training_set.objects), rows, options.trees, options.seed)
    level_of = np.repeat(np.arange(level_range.learned), features[0].shape[1])
    count = len(level_range.area)
    parts = []
    for start in range(0, count, _UNITS_AT_ONCE):
        progress.stage("learning", start / count)
        units = np.arange(start, min(start + _UNITS_AT_ONCE, count))
        parts.append(forest.importances(backend, model, described(units), level_of))
    votes, importance = zip(*parts)
    return np.concatenate(votes), np.concatenate(importance)


class SelfAdaptive(PyramidMethod[SelfAdaptiveOptions]):
    """The selfhood scales of a pyramid, from the importances of a random forest."""

    summary = "Learns from class samples which SWA level suits each object. Objects carry their level and class."
    options = SelfAdaptiveOptions

    def check(self, options: SelfAdaptiveOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale or a count, and check the range of levels."""
        stop.refuse("self-adaptive", ("scale", "n_segments"), "it learns its scales, within --levels")
        if options.levels is not None and (len(options.levels) != 2 or options.levels[0] > options.levels[1]):
            raise OptionError(f"levels is {options.levels}; give the first and the last, such as 5,9")

    def with_files_read(self, options: SelfAdaptiveOptions, grid: Grid) -> SelfAdaptiveOptions:
        """Read the class samples."""
        stated = options.class_column, options.samples_crs, options.samples_encoding
        return replace(options, samples=read_samples(options.samples, grid, *stated))

    def choose(self, pyramid: Pyramid, pixels: BasePixels, options: SelfAdaptiveOptions, stop: Stop) -> Outcome:
        """Learn each unit's level, and merge the units that agree."""
        backend = pyramid.backend
        level_range = level_range_of(pyramid, options.levels)
        ancestors = level_range.ancestors
        unit_of_base = backend.to_host(pyramid.level(level_range.first).table) - 1
        samples = cast(Samples, options.samples)  # since `with_files_read`
        sampled = pixels.objects_at(samples.pixel)
        samples = samples.on(sampled > 0)
        training_set = forest.training_set_of(samples, unit_of_base[sampled[sampled > 0] - 1], level_range.area)

        features = pixels.features([pyramid.table(level_range.first + k) for k in range(level_range.learned)])
        votes, importance = _ask_forest(backend, level_range, features, training_set, options)
        deviations = partial(_deviations, level_range, features[0])
        masks = level_masks(level_range, votes / options.trees, deviations, pixels.span)
        unit_levels = selfhood(level_range, importance, *masks)
        unit_classes = votes.argmax(axis=1)

        # Units merge when they chose the same level and have the same ancestor there.
        keys = ancestors[unit_levels, np.arange(len(unit_levels))] * len(ancestors) + unit_levels
        table = objects_by_keys(pyramid, backend.to_device(keys[unit_of_base]), stop)

        owner = np.empty(len(unit_levels), np.int64)
        owner[unit_of_base] = backend.to_host(table.image) - 1
        columns = {
            "level": level_range.first + forest.majority(owner, unit_levels, level_range.area),
            "class": samples.names[forest.majority(owner, unit_classes, level_range.area)],
        }
        chosen = _level_summary(level_range, unit_levels, unit_classes, samples.names)
        return Outcome(pyramid.labels(table), chosen, columns)


METHOD = SelfAdaptive()
