"""Each object at its own level of the SWA pyramid, learned from class samples. See docs/methods/swa.md."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.errors import OptionError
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


@dataclass(frozen=True)
class SelfAdaptiveOptions(PyramidOptions):
    samples: Any = option(None, "Class samples: polygons, points, a class raster or a CSV. Required.", object)
    class_column: str = option("class", "The samples' column that holds the class.")
    samples_crs: str | None = option(None, "The CRS of samples that state none; by default the image's.", str)
    samples_encoding: str | None = option(None, "The encoding of a CSV or Shapefile; by default detected.", str)
    levels: tuple[int, ...] | None = option(None, "The first and last level; by default five.", int, many=True, low=1)
    trees: int = option(100, "Trees in the random forest.", low=1, high=10_000)
    seed: int = option(0, "Seed of the random forest.", high=2**32 - 1)


def _level_range(pyramid: Pyramid, given: tuple[int, ...] | None) -> range:
    if given is not None:
        return range(given[0], require_level(pyramid, given[1]) + 1)
    best = best_level(pyramid)
    if pyramid.levels[best - 1].total == pyramid.levels[-1].total:
        return range(best, best + 1)
    return range(max(best - _LEVELS_AROUND, 1), min(best + _LEVELS_AROUND, len(pyramid.levels)) + 1)


def _ancestors(pyramid: Pyramid, levels: range) -> Any:
    """(levels, units): each finest object's ancestor, from 0."""
    tables = [pyramid.backend.to_host(pyramid.levels[level - 1].table) - 1 for level in levels]
    out = np.empty((len(levels), pyramid.levels[levels[0] - 1].total), np.int64)
    out[:, tables[0]] = tables
    return out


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
        samples = read_samples(options.samples, Grid(*scene.shape)).on(backend.to_host(scene.valid))
        pyramid = options.pyramid(scene)
        progress.stage("learning")
        levels = _level_range(pyramid, options.levels)
        ancestors, units = _ancestors(pyramid, levels), pyramid.labels(levels[0])
        table = np.hstack([forest.features(scene, pyramid.labels(level))[up] for level, up in zip(levels, ancestors)])
        unit_image = backend.to_host(units.image)
        model = forest.train(table, forest.examples(samples, unit_image), options.trees, options.seed)
        level_of = np.arange(table.shape[1]) * len(levels) // table.shape[1]
        kinds, importance = forest.importances(backend, model, table, level_of)
        selfhood = importance.argmax(axis=1)

        # Units merge when they chose the same level and have the same ancestor there.
        keys = 1 + ancestors[selfhood, np.arange(units.total)] * len(levels) + selfhood
        labels = components(backend, relabel(backend, units.image, backend.to_device(keys.astype(np.int32))))
        labels = absorbed(scene, labels, stop.min_size or 1)

        owner, area = np.zeros(units.total + 1, np.int64), np.bincount(unit_image.reshape(-1))[1:]
        owner[unit_image] = backend.to_host(labels.image) - 1
        columns = {
            "level": levels[0] + forest.majority(owner[1:], selfhood, area),
            "class": samples.names[forest.majority(owner[1:], kinds, area)],
        }
        shares = {
            str(name): {
                f"level {level}": round(float((selfhood[kinds == k] == n).mean()), 4) for n, level in enumerate(levels)
            }
            for k, name in enumerate(samples.names)
            if (kinds == k).any()
        }
        return Outcome(labels, {"levels": [levels[0], levels[-1]], "levels by class": shares}, columns)


METHOD = SelfAdaptive()
