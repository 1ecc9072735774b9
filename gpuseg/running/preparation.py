"""What is settled on a scene before it is merged, in the same way in one piece and in tiles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from gpuseg import progress
from gpuseg.imaging.stretch import span_of
from gpuseg.methods.merging import MergingMethod
from gpuseg.options import AUTOMATIC, Stop
from gpuseg.running import scales
from gpuseg.running.parts import Parts, sample_pixels, statistics
from gpuseg.running.request import Request


@dataclass(frozen=True)
class Preparation:
    """The method's options and default scale after any examples, and the scene's statistics."""

    options: Any
    implied: dict[str, float] = field(default_factory=dict)  # see `Method.implied`
    statistics: dict[str, Any] = field(default_factory=dict)  # see `Scene.statistic`
    scale: float | None = None  # that the examples chose
    chosen: dict[str, Any] = field(default_factory=dict)  # what to report of them besides
    find_scale: Callable[[], float | None] = lambda: None  # for scale="auto"

    def stop(self, asked: Stop) -> Stop:
        """Return the stop with the scale that the examples chose, or that "auto" stands for."""
        if asked.scale == AUTOMATIC:
            return replace(asked, scale=self.find_scale() if self.scale is None else self.scale)
        is_open = asked.scale is None and asked.n_segments is None
        return replace(asked, scale=self.scale) if is_open else asked


def _statistics(request: Request, method: MergingMethod, parts: Parts) -> dict[str, Any]:
    """Return the statistics that steer a method, unless it will find them itself on the whole of a small scene."""
    pixels = sample_pixels(request.bytes_per_pixel)
    is_its_own_sample = request.execution.tiling is None and request.pixels <= pixels
    if not method.uses_scene_statistics or (is_its_own_sample and request.guides.examples is None):
        return {}
    with progress.listening(progress.CompilingOnly()):
        return statistics(method, request.options, parts.sample(pixels))


def prepare(request: Request, options: Any, parts: Parts, n_valid: int) -> Preparation:
    """Take the scene's statistics, and learn from any examples. The request's device must be current.

    `options` are the request's, with any files that they name read.
    """
    method = request.method
    guides = request.guides
    implied = method.implied(options, span_of(parts.overview.stretch.levels))
    if not isinstance(method, MergingMethod) or n_valid == 0:
        return Preparation(options, implied)
    known = _statistics(request, method, parts)
    if guides.examples is None:
        find_scale = cache(partial(scales.like_auto, method, options, parts, request.source.dtype.itemsize))
        return Preparation(options, implied, known, find_scale=find_scale)
    learned = scales.learn(method, options, parts, known, guides.examples, guides.boundaries)
    scale = learned.pop("scale")
    return Preparation(replace(options, **learned), implied, known, scale, learned)
