"""A validated request, and running it in memory."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuseg import methods, progress
from gpuseg.backend import memory, recovery
from gpuseg.backend.base import Backend
from gpuseg.errors import GpusegWarning, OptionError, TooLargeError
from gpuseg.imaging.checksum import checksum
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import span_of
from gpuseg.io.boundaries import Boundaries
from gpuseg.io.examples import Examples
from gpuseg.io.limits import MOST_PIXELS, gigabytes
from gpuseg.io.paths import files_behind
from gpuseg.io.raster import Raster
from gpuseg.io.source import Source
from gpuseg.methods.base import MergingMethod, Method, Outcome
from gpuseg.objects.collection import Objects, ObjectsInMemory
from gpuseg.options import AUTOMATIC, Spec, Stop
from gpuseg.running import scales
from gpuseg.running.parts import Parts, sample_pixels, statistics

NORMALIZE = Spec("", str, choices=("robust", "none"))
_ALWAYS_FITS = 64 << 20
T = TypeVar("T")


@dataclass(frozen=True)
class Taught:
    """The method's options and default scale after any examples, and what to report besides the scale."""

    options: Any
    scale: float | None = None
    chosen: dict[str, Any] = dataclasses.field(default_factory=dict)
    implied: dict[str, float] = dataclasses.field(default_factory=dict)  # see `Method.implied`
    find_scale: Callable[[], float | None] = lambda: None  # for scale="auto"

    def stop(self, asked: Stop) -> Stop:
        if asked.scale == AUTOMATIC:
            return dataclasses.replace(asked, scale=self.find_scale() if self.scale is None else self.scale)
        is_open = asked.scale is None and asked.n_segments is None
        return dataclasses.replace(asked, scale=self.scale) if is_open else asked


class Finished(NamedTuple):
    """All that a result is made of."""

    objects: Objects
    method: str
    options: dict[str, Any]
    chosen: dict[str, Any]
    device: str
    columns: dict[str, Any]  # the method's own attributes, with one value an object
    inputs: tuple[str, ...]  # files that a save must not replace
    is_taught: bool  # whether examples chose the scale


@dataclass(frozen=True)
class Job:
    source: Source
    name: str
    options: Any
    stop: Stop
    normalize: str
    backend: Backend
    examples: Any = None  # as the user gave them
    boundaries: Any = None

    def __post_init__(self) -> None:
        NORMALIZE.check("normalize", self.normalize)
        self.method.check(self.options, self.stop, len(self.source.bands))
        self.check_count(self.stop)
        self.method.check_size(self.options, self.source.grid.shape, self.stop)
        self._check_guides()

    def _check_guides(self) -> None:
        for name in "examples", "boundaries":
            if getattr(self, name) is not None and not isinstance(self.method, MergingMethod):
                raise OptionError(f"method '{self.name}' takes no {name}; choose one of {methods.merging()}")
        if self.examples is not None and getattr(self.options, "adaptation", None):
            raise OptionError("examples make an adaptation of their own; give one of the two")
        is_told = self.stop.scale not in (None, AUTOMATIC) or self.stop.n_segments is not None
        if self.examples is not None and is_told and not getattr(self.method, "adapts", False):
            raise OptionError(
                f"examples choose the scale of '{self.name}'; leave out scale and n_segments (--segments)"
            )
        _ = self.drawn, self.walls  # so that a bad file is refused before the work

    @cached_property
    def drawn(self) -> Examples | None:
        return None if self.examples is None else Examples(self.examples, *self.source.placement)

    @cached_property
    def walls(self) -> Boundaries | None:
        return None if self.boundaries is None else Boundaries(self.boundaries, *self.source.placement)

    @property
    def sample_pixels(self) -> int:
        return sample_pixels(self.bytes_per_pixel)

    def taught(self, options: Any, parts: Parts, known: dict[str, Any], n_valid: int) -> Taught:
        method, implied = self.method, self.method.implied(options, span_of(parts.overview.stretch.levels))
        if not isinstance(method, MergingMethod) or n_valid == 0:
            return Taught(options, implied=implied)
        if self.drawn is None:
            finder = cache(partial(scales.like_auto, method, options, parts, self.source.dtype.itemsize))
            return Taught(options, implied=implied, find_scale=finder)
        learned = scales.learn(method, options, parts, known, self.drawn, self.walls)
        scale = learned.pop("scale")
        return Taught(dataclasses.replace(options, **learned), scale, learned, implied)

    @property
    def method(self) -> Method:
        return methods.get(self.name)

    @property
    def pixels(self) -> int:
        return self.source.grid.rows * self.source.grid.cols

    @property
    def bytes_per_pixel(self) -> int:
        return self.method.bytes_a_pixel_of(len(self.source.bands), self.source.dtype.itemsize)

    def check_count(self, stop: Stop) -> None:
        if (stop.n_segments or 0) * (stop.min_size or 1) > self.pixels and stop.n_segments != 1:
            size = f" of at least {stop.min_size} pixels" if stop.min_size else ""
            raise OptionError(f"{stop.n_segments} objects{size} do not fit in {self.pixels} pixels; ask for fewer")

    def shortage(self) -> str | None:
        """Why the scene cannot be done in one piece, judged from its header."""
        need = int(self.pixels * self.bytes_per_pixel * self.backend.memory_margin)
        if need < _ALWAYS_FITS:
            return None
        raw = self.pixels * len(self.source.bands) * (self.source.dtype.itemsize + 1)
        for wanted, free, where in (
            (need, self.backend.free_bytes(), self.backend.name),
            (raw, memory.free_host_bytes(), "cpu"),
        ):
            if wanted > free:
                return f"'{self.name}' needs about {gigabytes(wanted)} on {where}, where {gigabytes(free)} is free"
        if self.pixels > MOST_PIXELS:
            return f"'{self.name}' would need {gigabytes(need)}, and takes {MOST_PIXELS:,} pixels in one piece at most"
        return None

    def _with(self, name: str, value: Any) -> "Job":
        """A copy keeps the files that were read, and repeats none of their warnings."""
        object.__setattr__(job := copy.copy(self), name, value)
        return job

    def until(self, stop: Stop) -> "Job":
        return self._with("stop", stop)

    def on(self, backend: Backend) -> "Job":
        return self if backend is self.backend else self._with("backend", backend)

    @contextmanager
    def explaining_memory(self) -> Iterator[None]:
        try:
            yield
        except TooLargeError:
            raise
        except MemoryError as error:
            need, free = gigabytes(self.pixels * self.bytes_per_pixel), gigabytes(self.backend.free_bytes())
            other = "" if self.backend.name == "cpu" else ", or --device cpu"
            raise TooLargeError(
                f"{self.backend.name} ran out of memory: the scene needs about {need} and {free} is free; "
                f"use a smaller --tile-size or --window, or fewer --bands{other}"
            ) from error

    def attempt(self, work: Callable[["Job"], T]) -> T:
        """The work is given this job with its device current, and then the same on the CPU if that has to take over."""

        def on(backend: Backend) -> T:
            with (job := self.on(backend)).explaining_memory():
                return work(job)

        return recovery.attempt(self.backend, on)

    def require_fit(self) -> None:
        if shortage := self.shortage():
            tiles = "--tile-size, " * self.method.works_in_tiles
            raise TooLargeError(
                f"the scene is too large: {shortage}; use {tiles}--window or --bounds, or fewer --bands"
            )

    def load(self) -> tuple[Raster, Scene, Taught]:
        self.require_fit()
        method, options = self.method, self.method.with_files_read(self.options, self.source.grid)
        raster = self.source.read()
        progress.stage("preparing")
        if not self.source.has_files:
            raster = dataclasses.replace(raster, checksum=checksum(self.backend, raster.values, raster.valid))
        how: dict[str, Any] = {"layers": self.source.named_layers, "make_planes": method.needs_planes}
        scene = make_scene(self.backend, raster.values, raster.valid, self.normalize, raster.rgb, **how)
        assert scene.overview is not None
        parts = Parts(self.backend, raster.grid, raster.part, scene.overview, self.normalize)
        is_sampled = scene.n_valid and (self.pixels > self.sample_pixels or self.drawn)
        if isinstance(method, MergingMethod) and method.steered and is_sampled:
            with progress.listening(progress.Compiles()):
                scene.known = statistics(method, options, parts.sample(self.sample_pixels))
        if self.walls:
            scene.walls = self.backend.to_device(self.walls.read(raster.grid.whole))
        return raster, scene, self.taught(options, parts, scene.known, scene.n_valid)

    def run(self) -> Finished:
        def work(job: Job) -> tuple[Objects, Outcome, Taught, str]:
            raster, scene, taught = job.load()
            stop = taught.stop(job.stop)
            outcome = job.method.segment(scene, taught.options, stop) if scene.n_valid else job.nothing()
            return ObjectsInMemory(job.backend, outcome.labels, raster), outcome, taught, job.backend.name

        return self.result(*self.attempt(work), self.stop)

    def nothing(self) -> Outcome:
        return Outcome(Labels(self.backend.zeros(self.source.grid.shape, np.int32), 0))

    def result(self, objects: Objects, outcome: Outcome, taught: Taught, device: str, stop: Stop) -> Finished:
        if objects.count == 0:
            warnings.warn("every pixel is nodata or masked, so there are no objects", GpusegWarning, stacklevel=4)
        elif stop.n_segments not in (None, objects.count):
            cause = self.method.inexact_count or (
                "nodata, the boundaries or the method's edges part the scene into that many"
                if objects.count > (stop.n_segments or 0)
                else "nodata, min_size or the method's first regions allow no more"
            )
            warnings.warn(
                f"there are {objects.count} objects, not {stop.n_segments}: {cause}", GpusegWarning, stacklevel=4
            )
        settings = {f.name: getattr(part, f.name) for part in (stop, self.options) for f in dataclasses.fields(part)}
        inputs = (*self.source.files, *files_behind(settings.get("samples"), self.examples, self.boundaries))
        settings = {key: value for key, value in settings.items() if type(value) in (int, float, bool, str, tuple)}
        settings |= taught.implied | {"normalize": self.normalize}
        return Finished(
            objects,
            self.name,
            settings,
            outcome.chosen | taught.chosen,
            device,
            outcome.columns,
            inputs,
            self.examples is not None,
        )
