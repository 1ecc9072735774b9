"""`hierarchy`: merge once, cut many times."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpuseg import methods, progress
from gpuseg.api.calls import Call
from gpuseg.api.explore import SUFFIXES, Page, page_of, window_for
from gpuseg.api.results import Segmentation, save_layers
from gpuseg.api.signatures import taking
from gpuseg.arrays import HostArray
from gpuseg.errors import InputError, OptionError
from gpuseg.input_types import PathLike
from gpuseg.io.rasters.layers import changed
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import staging
from gpuseg.methods.base import Cuts, Outcome
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.options import Spec, Stop, check_list
from gpuseg.page.contents import most_objects
from gpuseg.running.arguments import least_pixels, request_for
from gpuseg.running.finished import finished
from gpuseg.running.one_piece import load
from gpuseg.running.preparation import Preparation
from gpuseg.running.request import Request
from gpuseg.running.tiling import Tiling

_LEVEL = Spec("", int, low=1)
T = TypeVar("T")


def _merged(request: Request) -> tuple[Request, Raster, Preparation, Cuts]:
    raster, scene, preparation = load(request)
    if scene.n_valid == 0:
        raise InputError("every pixel is nodata or masked; check the image, nodata and mask")
    return request, raster, preparation, request.method.hierarchy(scene, preparation.options)


class Hierarchy:
    """Nested segmentations of one scene. Made by `gpuseg.hierarchy`.

    Attributes
    ----------
    method : str
    n_levels : int or None
        How many levels "swa" yielded. The merging methods have no fixed levels, and cut anywhere.
    """

    def __init__(self, call: Call, request: Request) -> None:
        self._call = call
        self._request = request
        self.method = request.name
        self.n_levels = None
        if request.execution.tiling is None:
            self._request, self._raster, self._preparation, self._cuts = request.attempt(_merged)
            self.n_levels = self._cuts.n_levels

    def _in_tiles(self, stops: Sequence[Stop]) -> list[Segmentation]:
        from gpuseg.running.tiling.run import run_tiled

        return [Segmentation(*found) for found in run_tiled(replace(self._request, stop=stops[0]), stops[1:])]

    def _attempt(self, work: Callable[[], T]) -> T:
        """If the CPU has to take over from a card, it first merges again."""

        def on(request: Request) -> T:
            if request is not self._request:
                merged = _merged(request)
                if merged[1].checksum != self._raster.checksum:
                    raise changed("the array")
                self._request, self._raster, self._preparation, self._cuts = merged
            return work()

        return self._request.attempt(on)

    def cut(
        self,
        *,
        n_segments: int | None = None,
        scale: float | str | None = None,
        level: int | None = None,
        min_size: int | None = None,
        min_area: float | None = None,
    ) -> Segmentation:
        """The segmentation at a count or a scale, or for "swa" at a level. With none, the method's own choice.

        `scale="auto"` chooses the scale as `segment` does.

        Cuts are nested, unless `min_size` is given: to have both, use `cuts`.
        """
        stop = self._stop(scale, n_segments, level, least_pixels(min_size, min_area, self._request.source.grid))
        if self._request.execution.tiling is not None:
            return self._in_tiles([stop])[0]
        return self._result(
            self._attempt(lambda: self._with_objects(self._cuts.cut(self._preparation.stop(stop), level))), stop
        )

    def cuts(
        self,
        *,
        n_segments: Sequence[int] | None = None,
        scales: Sequence[float] | None = None,
        levels: Sequence[int] | None = None,
        min_size: int | None = None,
        min_area: float | None = None,
    ) -> list[Segmentation]:
        """Several nested cuts, finest first, with `level` and `parent` attributes. For "swa", by default all levels."""
        if n_segments is None and scales is None and levels is None and self.n_levels:
            levels = range(1, self.n_levels + 1)
        wanted = ordered_requests(n_segments, scales, levels)
        min_size = least_pixels(min_size, min_area, self._request.source.grid)
        if (min_size or 1) > 1 and self.n_levels:
            raise OptionError(
                "min_size would break the nesting of swa's levels; leave it out, or start at a higher level"
            )
        stops = [self._stop(*request, min_size) for request in wanted]

        def cut_all() -> list[tuple[Outcome, ObjectsInMemory]]:
            cuts = self._cuts
            outcomes = []
            for stop, (_, _, level) in zip(stops, wanted):
                outcomes.append(cuts.cut(stop, level))
                if len(outcomes) == 1 and (min_size or 1) > 1:
                    cuts = cuts.above(outcomes[0].labels)
            return [self._with_objects(outcome) for outcome in outcomes]

        if self._request.execution.tiling is not None:
            results = self._in_tiles(stops)
        else:
            results = [self._result(cut, stop) for cut, stop in zip(self._attempt(cut_all), stops)]
            for result, above in pairwise(results):
                result._columns["parent"] = parent = np.zeros(result.n_segments, np.int64)
                parent[result.labels[result.labels > 0] - 1] = above.labels[result.labels > 0]
        for number, result in enumerate(results, 1):
            parent = result._columns.pop("parent", np.zeros(result.n_segments, np.int64))
            result._columns |= {
                "level": np.full(result.n_segments, result.chosen.get("level", number)),
                "parent": parent,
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

    def explore(self, path: PathLike | None = None, *, overwrite: bool = False) -> Page:
        """A web page on which a slider moves through the cuts. A notebook shows it; with a path it is also saved.

        The page is self-contained, and its text is the result's `html`. Of a scene over 2048 x 2048 pixels it shows
        a window, which is segmented on its own.
        """
        return explored(self._call, None if path is None else Path(path), overwrite, self)[0]

    def _page(self, whole: tuple[Call, Request] | None) -> Page:
        def work() -> Page:
            progress.stage("packing")
            ladder = self._cuts.series(most_objects(self._raster), self._preparation.stop(Stop()))
            raster = ObjectsInMemory(self._request.backend, ladder.finest, self._raster).raster()
            return page_of(self._call, whole, self._request, raster, ladder)

        return self._attempt(work)

    def _stop(self, scale: Any, n_segments: int | None, level: int | None, min_size: int | None) -> Stop:
        if level is not None and _LEVEL.check("level", level) and not self.n_levels:
            raise OptionError(f"method '{self.method}' has no levels; cut at a scale or at n_segments")
        stop = Stop(scale, n_segments, min_size)
        self._request.check_count(stop)
        return stop

    def _with_objects(self, outcome: Outcome) -> tuple[Outcome, ObjectsInMemory]:
        return outcome, ObjectsInMemory(self._request.backend, outcome.labels, self._raster)

    def _result(self, cut: tuple[Outcome, ObjectsInMemory], stop: Stop) -> Segmentation:
        outcome, objects = cut
        return Segmentation(
            *finished(self._request, stop, self._preparation, objects, outcome, self._request.backend.name)
        )

    def __repr__(self) -> str:
        rows, cols = self._request.source.grid.shape
        return f"<Hierarchy of {cols} x {rows} pixels, by {self.method}>"


def ordered_requests(n_segments: Any, scales: Any, levels: range | None) -> list[tuple[Any, Any, Any]]:
    """(scale, count, level) for each cut, finest first."""
    if sum(given is not None for given in (n_segments, scales, levels)) != 1:
        raise OptionError("give exactly one of n_segments (--segments), scales (--scale) and levels, as a list")
    if scales is not None:
        return [(scale, None, None) for scale in sorted(set(check_list("scales", scales, float)))]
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
    return {f"level_{cut.chosen.get('level', number)}": cut for number, cut in enumerate(cuts, 1)}


def _request_of(call: Call) -> Request:
    method = call.method
    options = dict(call.keywords)
    if not methods.get(method).has_hierarchy:
        able = ", ".join(name for name in methods.MODULES if methods.get(name).has_hierarchy)
        raise OptionError(f"method '{method}' gives one segmentation, not a hierarchy; choose one of {able}")
    if stops := {"scale", "n_segments", "min_size", "min_area"} & set(options):
        raise OptionError(f"{stops.pop()} belongs to the cut; pass it to hierarchy(...).cut()")
    return request_for(call.image, method, options, tiles_unasked=False)


def explored(
    call: Call, path: Path | None, overwrite: bool, tree: Hierarchy | None = None
) -> tuple[Page, list[int] | None]:
    """The page, and the window that it shows, if any. `tree` is the call's result, where that has been made."""
    request = tree._request if tree else _request_of(call)
    paths = [path] if path else []
    staging.check_outputs(paths, SUFFIXES, overwrite, (request.source, request.guides.files))
    found = window_for(request)
    window = found and [found.col, found.row, found.cols, found.rows]
    part = call.changed("bounds", window=window) if window else call
    if window or request.execution.tiling:
        part = part.changed(*(field.name for field in fields(Tiling)))
        tree = Hierarchy(part, _request_of(part))
    page = (tree or Hierarchy(call, request))._page((call, request) if window else None)
    if path:
        with staging.staged(paths, overwrite) as (draft,):
            draft.write_text(page.html, "utf-8")
    return page, window


@taking(Reading, Tiling)
def hierarchy(
    image: Any,
    method: str = methods.DEFAULT,
    *,
    examples: HostArray | None = None,
    boundaries: HostArray | None = None,
    normalize: str = "robust",
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> Hierarchy:
    """Merge a scene all the way and keep the record, so that any scale can be cut at once.

    The arguments are those of `segment`. The scene must fit in memory, unless tiles are asked for. Then nothing is
    kept, and each call of `cut`, `cuts` or `save` is a run of its own.
    """
    guides = {"examples": examples, "boundaries": boundaries}
    running = {"device": device, "threads": threads}
    call = Call(image, method, options | guides | running | {"normalize": normalize})
    return Hierarchy(call, _request_of(call))
