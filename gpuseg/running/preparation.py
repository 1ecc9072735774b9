"""What is settled on a scene before it is merged, in the same way in one piece and in tiles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

from gpuseg import progress
from gpuseg.imaging.stretch import span_of
from gpuseg.options import AUTOMATIC, Json, Options, Stop
from gpuseg.running import scales
from gpuseg.running.request import Request
from gpuseg.running.sampling import SceneSampler, sample_pixels


@dataclass(frozen=True)
class Preparation:
    """The method's options and default scale after any examples, and the scene's statistics."""

    options: Options
    implied: dict[str, float] = field(default_factory=dict)  # see `Method.implied`
    statistics: dict[str, object] = field(default_factory=dict)  # see `Scene.statistic`
    scale: float | None = None  # that the examples or scale="auto" chose
    chosen: dict[str, Json] = field(default_factory=dict)  # what to report of that besides
    find_scale: Callable[[], float | None] = lambda: None  # for a later cut at scale="auto"

    def stop(self, asked: Stop) -> Stop:
        """Return the stop with the scale that the examples chose, or that "auto" stands for."""
        if asked.scale == AUTOMATIC:
            return replace(asked, scale=self.find_scale() if self.scale is None else self.scale)
        is_open = asked.scale is None and asked.n_segments is None
        return replace(asked, scale=self.scale) if is_open else asked


def _statistics(request: Request, sampler: SceneSampler) -> dict[str, object]:
    """Return the scene's statistics from a sample, unless the method needs none or will see the whole scene itself."""
    pixels = sample_pixels(request.bytes_per_pixel)
    is_its_own_sample = request.execution.tiling is None and request.pixels <= pixels
    if not request.method.uses_scene_statistics or (is_its_own_sample and request.guides.examples is None):
        return {}
    with progress.listening(progress.CompilingOnly()):
        return request.method.scene_statistics(sampler.sample(pixels), request.options)


def prepare(request: Request, options: Options, sampler: SceneSampler, n_valid: int) -> Preparation:
    """Take the scene's statistics, and learn from any examples. The request's device must be current.

    `options` are the request's, with any files that they name read.
    """
    guides = request.guides
    implied = request.method.implied(options, span_of(sampler.overview.stretch.levels))
    if n_valid == 0:
        return Preparation(options, implied)
    statistics = _statistics(request, sampler)
    if guides.examples is None:
        like_auto = partial(scales.like_auto, request.merging_method, options, sampler, request.source.dtype.itemsize)
        if request.stop.scale != AUTOMATIC:  # a cut of a hierarchy may still ask for it
            return Preparation(options, implied, statistics, find_scale=cache(lambda: like_auto().scale))
        scale, changes = like_auto(request.open_options)
        return Preparation(replace(options, **changes), implied | changes, statistics, scale, dict(changes))
    scale, learned = scales.learn(
        request.merging_method, options, sampler, statistics, guides.examples, guides.boundaries
    )
    return Preparation(replace(options, **learned), implied, statistics, scale, learned)
