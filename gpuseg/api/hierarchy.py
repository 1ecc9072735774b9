"""`hierarchy`: merge once, cut many times."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpuseg import methods
from gpuseg.api.results import PathLike, Segmentation, save_layers
from gpuseg.errors import InputError, OptionError
from gpuseg.io.layers import changed
from gpuseg.io.source import Raster, Source
from gpuseg.methods.base import Cuts, Outcome
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.options import Spec, Stop
from gpuseg.running.job import Job, Taught
from gpuseg.running.self_check import backend_for

_LEVEL = Spec("", int, low=1)
T = TypeVar("T")


def _merged(job: Job) -> tuple[Job, Raster, Taught, Cuts]:
    raster, scene, taught = job.load()
    if scene.n_valid == 0:
        raise InputError("every pixel is nodata or masked; check the image, nodata and mask")
    return job, raster, taught, job.method.hierarchy(scene, taught.options)


class Hierarchy:
    """Nested segmentations of one scene. Made by `gpuseg.hierarchy`.

    Attributes
    ----------
    method : str
    n_levels : int or None
        How many levels "swa" yielded. The merging methods have no fixed levels, and cut anywhere.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._raster, self._taught, self._cuts = job.attempt(_merged)
        self.method, self.n_levels = job.name, self._cuts.n_levels

    def _attempt(self, work: Callable[[], T]) -> T:
        """If the CPU has to take over from a card, it first merges again."""

        def on(job: Job) -> T:
            if job is not self._job:
                merged = _merged(job)
                if merged[1].checksum != self._raster.checksum:
                    raise changed("the array")
                self._job, self._raster, self._taught, self._cuts = merged
            return work()

        return self._job.attempt(on)

    def cut(
        self,
        *,
        n_segments: int | None = None,
        scale: float | str | None = None,
        level: int | None = None,
        min_size: int | None = None,
    ) -> Segmentation:
        """The segmentation at a count or a scale, or for "swa" at a level. With none, the method's own choice.

        `scale="auto"` chooses the scale as `segment` does.

        Cuts are nested, unless `min_size` is given: to have both, use `cuts`.
        """
        stop = self._stop(scale, n_segments, level, min_size)
        return self._result(self._attempt(lambda: self._cuts.cut(self._taught.stop(stop), level)), stop)

    def cuts(
        self,
        *,
        n_segments: Sequence[int] | None = None,
        scales: Sequence[float] | None = None,
        levels: Sequence[int] | None = None,
        min_size: int | None = None,
    ) -> list[Segmentation]:
        """Several nested cuts, finest first, with `level` and `parent` attributes. For "swa", by default all levels."""
        if n_segments is None and scales is None and levels is None and self.n_levels:
            levels = range(1, self.n_levels + 1)
        asked = ordered_requests(n_segments, scales, levels)
        if (min_size or 1) > 1 and self.n_levels:
            raise OptionError(
                "min_size would break the nesting of swa's levels; leave it out, or start at a higher level"
            )
        stops = [self._stop(*request, min_size) for request in asked]

        def cut_all() -> list[Outcome]:
            cuts, outcomes = self._cuts, []
            for stop, (_, _, level) in zip(stops, asked):
                outcomes.append(cuts.cut(stop, level))
                if len(outcomes) == 1 and (min_size or 1) > 1:
                    cuts = cuts.above(outcomes[0].labels)
            return outcomes

        results = [self._result(outcome, stop) for outcome, stop in zip(self._attempt(cut_all), stops)]
        for number, (result, above) in enumerate(zip(results, [*results[1:], None]), 1):
            parent = np.zeros(result.n_segments + 1, np.int64)
            parent[result.labels] = 0 if above is None else above.labels
            result._columns |= {
                "level": np.full(result.n_segments, result.chosen.get("level", number)),
                "parent": parent[1:],
            }
        return results

    def save(
        self,
        *paths: PathLike,
        overwrite: bool = False,
        simplify: float = 0.0,
        texture: bool = False,
        ndvi: Any = None,
        **which: Any,
    ) -> None:
        """Write `cuts(**which)`: as the bands of a .tif, the layers of a .gpkg, or the rows of any other table."""
        save_layers(as_layers(self.cuts(**which)), paths, overwrite, Detail(simplify, texture, ndvi))

    def _stop(self, scale: Any, n_segments: int | None, level: int | None, min_size: int | None) -> Stop:
        if level is not None and _LEVEL.check("level", level) and not self.n_levels:
            raise OptionError(f"method '{self.method}' has no levels; cut at a scale or at n_segments")
        stop = Stop(scale, n_segments, min_size)
        self._job.check_count(stop)
        return stop

    def _result(self, outcome: Outcome, stop: Stop) -> Segmentation:
        objects = ObjectsInMemory(self._job.backend, outcome.labels, self._raster)
        return Segmentation(*self._job.result(objects, outcome, self._taught, self._job.backend.name, stop))

    def __repr__(self) -> str:
        return f"<Hierarchy of {self._raster.grid.cols} x {self._raster.grid.rows} pixels, by {self.method}>"


def ordered_requests(n_segments: Any, scales: Any, levels: Any) -> list[tuple[Any, Any, Any]]:
    """(scale, count, level) for each cut, finest first."""
    if sum(given is not None for given in (n_segments, scales, levels)) != 1:
        raise OptionError("give exactly one of n_segments (--segments), scales (--scale) and levels, as a list")
    if scales is not None:
        return [(scale, None, None) for scale in sorted(set(Spec("", many=True).check("scales", scales)))]
    numbers = sorted(
        set(
            Spec("", int, low=1, many=True).check(
                *(("levels", levels) if n_segments is None else ("n_segments", n_segments))
            )
        )
    )
    return (
        [(None, None, level) for level in numbers]
        if n_segments is None
        else [(None, count, None) for count in numbers[::-1]]
    )


def as_layers(cuts: Sequence[Segmentation]) -> dict[str, Segmentation]:
    return {f"level_{cut._columns['level'][0]}": cut for cut in cuts}


def hierarchy(
    image: Any,
    method: str = methods.DEFAULT,
    *,
    examples: Any = None,
    boundaries: Any = None,
    bands: Sequence[int] | None = None,
    nodata: float | Sequence[float] | None = None,
    mask: Any = None,
    window: Sequence[int] | None = None,
    bounds: Sequence[float] | None = None,
    channel_axis: int | None = None,
    normalize: str = "robust",
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> Hierarchy:
    """Merge a scene all the way and keep the record, so that any scale can be cut at once.

    The arguments are those of `segment`. The scene must fit in memory.
    """
    if not methods.get(method).has_hierarchy:
        able = ", ".join(name for name in methods.MODULES if methods.get(name).has_hierarchy)
        raise OptionError(f"method '{method}' gives one segmentation, not a hierarchy; choose one of {able}")
    if stops := {"scale", "n_segments", "min_size"} & set(options):
        raise OptionError(f"{stops.pop()} belongs to the cut; pass it to hierarchy(...).cut()")
    configured = methods.configure(method, options)
    source = Source(
        image, bands=bands, nodata=nodata, mask=mask, window=window, bounds=bounds, channel_axis=channel_axis
    )
    backend = backend_for(device, threads, method, source)
    return Hierarchy(Job(source, method, configured, Stop(), normalize, backend, examples, boundaries))
