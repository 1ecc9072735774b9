"""A run of `extract`: learn on the examples' surroundings, and then search the scene, in one piece or in tiles."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.classifier import model_fit, models
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.finder import models as finder_models
from gpuseg.finder import search
from gpuseg.finder.leaves import Leaves
from gpuseg.finder.likeness import Drawn
from gpuseg.finder.models import FinderModel
from gpuseg.imaging.labels import in_raster_order
from gpuseg.imaging.stretch import Overview
from gpuseg.io.grid import Window
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects.collection import Objects, ObjectsInMemory
from gpuseg.running import sampling
from gpuseg.running.labelled_image import ImagePixels, LabelledImage, pixels_on
from gpuseg.running.request import Request
from gpuseg.running.sampling import side_by_side
from gpuseg.running.scales import usable_examples
from gpuseg.running.searching import NO_MARKS, Found, Marks, Search, leaves_in, under_counter_examples
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.finds import found_in_tiles
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.passes import TilePasses, layout_of
from gpuseg.running.tiling.placing import place
from gpuseg.running.tiling.stored import connected, first_pixels

DEFAULT_THRESHOLD = 0.3  # F1 is best at about half its own value
FEWEST_EXAMPLES = 3
_UNLIKE = 0.25  # the share of the examples that the others must find, or there is a warning
_LEAF_BYTES = 60  # a pixel, for the leaves and the candidates, besides the tree's
# A large scene is learned on the examples' windows, on those of some counter-examples, and on patches of the rest.
_PATCHES = 16
_PATCH_SIDE = 256
_COUNTER_PIXELS = 1 << 21  # of the counter-examples' windows together
# A tile's margin is this many times the longest example, within these pixels.
_MARGIN_LENGTHS = 2
_MARGINS = 64, 512
_WINDOW_SIDE = 2048  # of a default tile with its margin, so that two stay under 2 GB
_TILE_BYTES = 1 << 29  # of a default tile, which is smaller if there are many bands


class Extracted(NamedTuple):
    """The result of a run."""

    objects: Objects
    confidence: HostArray
    is_example: HostArray
    model: FinderModel
    passes: TilePasses


class _Study(NamedTuple):
    """Windows of the scene side by side, to learn on."""

    raster: Raster
    pixel: HostArray  # each one's flat index in the scene
    examples: HostArray  # the label image of those that can be used
    counter_examples: HostArray


def _margin(longest: int) -> int:
    """Return how far around a tile an object like the examples may reach."""
    return int(np.clip(_MARGIN_LENGTHS * longest, *_MARGINS))


def _passes(request: Request, margin: int) -> TilePasses:
    """Plan the passes over the scene."""
    grid = request.source.grid
    tiling = request.execution.tiling
    bytes_per_pixel = request.bytes_per_pixel + _LEAF_BYTES
    if tiling is None:
        request.require_fit()
        return TilePasses(grid, 1, Tiling(), request.backend, request.execution.threads)  # whose room is checked
    most_bytes = min((_WINDOW_SIDE - 2 * margin) ** 2 * bytes_per_pixel, _TILE_BYTES)
    layout = layout_of(grid, bytes_per_pixel, tiling, most_bytes)
    placement = replace(place(request, layout), batch=1)
    if not placement.gpus:  # the passes then count the tasks that fit, with their margins
        placement = replace(placement, tasks=1)
    with_margin = int(bytes_per_pixel * (1 + 2 * margin / layout.size) ** 2)
    with_margin = min(with_margin, bytes_per_pixel * max(request.pixels // layout.size**2, 1))
    return TilePasses(grid, with_margin, tiling, request.backend, request.execution.threads, layout, placement)


def _is_studied_whole(request: Request) -> bool:
    """Return whether the scene is small enough to learn on all of it."""
    return request.pixels <= sampling.sample_pixels(request.bytes_per_pixel)


def _windows(
    request: Request, overview: Overview, examples: Examples, counters: Marks
) -> list[tuple[int | None, Window]]:
    """Return the windows to learn on, each with the number under which `Examples.read` gives its examples, if any."""
    grid = request.source.grid
    if _is_studied_whole(request):
        return [(0, grid.whole)]
    margin = _margin(examples.longest)
    rows, cols = np.divmod(counters.pixel[np.unique(counters.number, return_index=True)[1]], grid.cols)
    others = [grid.around(Window(col, row, 1, 1), margin) for row, col in zip(rows.tolist(), cols.tolist())]
    others = others[: max(_COUNTER_PIXELS // (2 * margin) ** 2, 1)]
    others += sampling.patch_windows(grid, overview, _PATCHES, _PATCH_SIDE)
    return [*examples.windows.items(), *((None, window) for window in others)]


def _study(request: Request, pixels: ImagePixels, overview: Overview, examples: Examples, counters: Marks) -> _Study:
    """Read the windows to learn on, or raise InputError if they hold too few examples."""
    cols = request.source.grid.cols
    numbers, windows = zip(*_windows(request, overview, examples, counters))
    rasters = [pixels.read(window) for window in windows]
    raster = rasters[0]
    if len(rasters) > 1:
        has_gaps = any(part.holes is not None for part in rasters)
        holes = (np.zeros(part.values.shape, bool) if part.holes is None else part.holes for part in rasters)
        raster = replace(
            raster,
            values=side_by_side([to_numpy(part.values) for part in rasters]),
            valid=side_by_side([to_numpy(part.valid) for part in rasters]),
            holes=side_by_side(list(holes)) if has_gaps else None,
        )
    ids = [
        np.zeros((window.rows, window.cols), np.int32) if number is None else examples.read(number, window)
        for number, window in zip(numbers, windows)
    ]
    drawn = usable_examples(side_by_side([part.astype(np.int32) for part in ids]), to_numpy(raster.valid))
    if drawn.max() < FEWEST_EXAMPLES:
        raise InputError(
            f"there {'is 1 example' if drawn.max() == 1 else f'are {drawn.max()} examples'} on the image, and at least "
            f"{FEWEST_EXAMPLES} are needed; draw about ten, and in a raster give each an id of its own"
        )
    pixel = side_by_side([np.add.outer(np.r_[w.slices[0]] * cols, np.r_[w.slices[1]]) for w in windows])
    return _Study(raster, pixel, drawn, side_by_side([counters.painted(window, cols) for window in windows]))


def _warn_if_unlike(found: int, tested: int) -> None:
    """Warn if the examples seldom find each other."""
    if found < _UNLIKE * tested:
        warnings.warn(
            f"the examples are little alike: when each is left out, the others find {found} of {tested}, so expect "
            "many misses; draw objects of one kind, closely, or draw more of each kind",
            GpusegWarning,
            stacklevel=5,
        )


def _learn(
    backend: Backend, study: _Study, about: models.ModelHeader, overview: Overview, threshold: float
) -> tuple[search.Lesson, Leaves, HostArray]:
    """Return the lesson of a study, its leaves, and flags on the examples that the others find."""
    leaves = leaves_in(backend, study.raster, overview.stretch, about.grey(study.raster.bands), None)
    drawn = Drawn.of(study.examples, leaves.labels)
    lesson = search.learn(backend, leaves, drawn)
    if study.counter_examples.any():
        pattern = lesson.finder.pattern
        finds = search.select(backend, lesson.candidates, drawn.inside(len(leaves.graph.area)), pattern, threshold)
        wrong = under_counter_examples(np.append(0, finds.of_leaf)[leaves.labels], study.counter_examples)
        pattern = pattern._replace(counter_traits=finds.traits[wrong[: search.MOST_EXAMPLES] - 1])
        lesson = lesson._replace(finder=lesson.finder._replace(pattern=pattern))
    return lesson, leaves, search.found_when_left_out(backend, leaves, drawn, lesson, threshold)


def _in_one_piece(backend: Backend, raster: Raster, examples: HostArray, found: Found) -> tuple[Objects, HostArray]:
    """Return the examples and the finds as objects, and each one's number: those of the finds follow the examples'."""
    image = np.where(found.image > 0, found.image + examples.max(), examples)
    labels = in_raster_order(backend, backend.to_device(image), int(image.max()))
    numbers = image.take(first_pixels(backend.to_host(labels.image)))
    return ObjectsInMemory(backend, labels, raster), numbers


def run(
    request: Request, examples: Examples | None, saved: FinderModel | None, counters: Marks, threshold: float
) -> Extracted:
    """Find the objects that are like the examples, or else like those of a saved model."""
    grid = request.source.grid
    longest = examples.longest if examples else saved.longest if saved else 0
    passes = _passes(request, _margin(longest))
    with passes.opened():
        pixels = pixels_on(passes, request.source)
        overview = pixels.overview()
        about = models.about_scene(pixels.bands, pixels.dead, overview.stretch, grid)
        marks = NO_MARKS
        whole_study = None
        if saved:
            model_fit.check_scene(saved.about, about)
            model = saved
        else:
            assert examples is not None
            progress.stage("learning")
            study = _study(request, pixels, overview, examples, counters)
            with progress.listening(progress.CompilingOnly()):
                lesson, leaves, is_found = request.attempt(
                    lambda own: _learn(own.backend, study, about, overview, threshold)
                )
            marks = Marks.of(study.pixel[study.examples > 0], study.examples[study.examples > 0])
            counts = int(marks.number.max()), len(is_found), int(is_found.sum())
            _warn_if_unlike(counts[2], counts[1])
            about = about._replace(classes=finder_models.CLASSES, report=dict(zip(finder_models.REPORT_KEYS, counts)))
            model = FinderModel(about, lesson.finder, longest)
            if _is_studied_whole(request):
                whole_study = leaves, lesson.candidates
            del study, lesson, leaves
        job = Search(pixels, overview.stretch, model, marks, counters, threshold, grid.cols)

        if passes.is_whole:
            raster = pixels.read(grid.whole)

            def search_whole(own: Request) -> tuple[Objects, HostArray, HostArray]:
                found = job.in_window(own.backend, raster, grid.whole, whole_study)
                objects, numbers = _in_one_piece(own.backend, raster, marks.painted(grid.whole, grid.cols), found)
                return objects, numbers, found.confidence

            progress.stage("searching")
            objects, numbers, confidence = request.attempt(search_whole)
        else:
            with request.explaining_memory(), found_in_tiles(passes, job, _margin(longest)) as (ids, confidence):
                claim, layer, numbers = connected(passes, LabelledImage(ids, None))
            objects = TiledObjects(claim, passes, layer, pixels, len(numbers))
    count = int(marks.number.max(initial=0))
    return Extracted(objects, np.append(np.ones(count), confidence)[numbers - 1], numbers <= count, model, passes)
