"""`hierarchy`: merge once, cut many times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypedDict, TypeVar, Unpack

import numpy as np

from gpuseg import methods, progress
from gpuseg.api.calls import Call
from gpuseg.api.explore import SUFFIXES, Page, WholeScene, page_of, window_for
from gpuseg.api.results import Segmentation, save_layers
from gpuseg.api.shared_options import shared_options
from gpuseg.arrays import to_numpy
from gpuseg.errors import InputError, OptionError
from gpuseg.input_types import CrsLike, ImageLike, MaskLike, Ndvi, ObjectsLike, PathLike, WindowLike
from gpuseg.io.rasters.layers import changed
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing import staging
from gpuseg.methods.base import Cuts, Outcome
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.options import Stop, check_list, check_value
from gpuseg.page.contents import most_objects
from gpuseg.running.arguments import min_size_in_pixels, request_for
from gpuseg.running.finished import finished
from gpuseg.running.one_piece import load
from gpuseg.running.preparation import Preparation
from gpuseg.running.request import Request
from gpuseg.running.tiling import Tiling

if TYPE_CHECKING:
    from affine import Affine
    from distributed import Client

    from gpuseg.io.inputs.source import Source
    from gpuseg.running.tiling.run import TiledPyramid


T = TypeVar("T")


class _CutsKeywords(TypedDict, total=False):
    """The arguments of `Hierarchy.cuts`."""

    n_segments: Sequence[int] | None
    scales: Sequence[float] | None
    levels: Sequence[int] | None
    min_size: int | None
    min_area: float | None


class _MergedScene(NamedTuple):
    """A scene that was merged all the way, in memory."""

    request: Request
    raster: Raster
    preparation: Preparation
    cuts: Cuts

    @classmethod
    def of(cls, request: Request) -> _MergedScene:
        """Read a scene and merge it."""
        raster, scene, preparation = load(request)
        if scene.n_valid == 0:
            raise InputError("every pixel is nodata or masked; check the image, nodata and mask")
        return cls(request, raster, preparation, request.method.hierarchy(scene, preparation.options))

    def result(self, outcome: Outcome, stop: Stop) -> Segmentation:
        """Return a cut as a result."""
        backend = self.request.backend
        objects = ObjectsInMemory(backend, outcome.labels, self.raster)
        return Segmentation(finished(self.request, stop, self.preparation, objects, outcome, backend.name))


class CutChoice(NamedTuple):
    """Where to cut a hierarchy. At most one field is set."""

    scale: float | Literal["auto"] | None = None
    n_segments: int | None = None
    level: int | None = None


def cut_choices(
    n_segments: Sequence[int] | None, scales: Sequence[float] | None, levels: Sequence[int] | None
) -> list[CutChoice]:
    """Check the lists that `Hierarchy.cuts` takes, and return its cuts, finest first."""
    if sum(given is not None for given in (n_segments, scales, levels)) != 1:
        raise OptionError("give exactly one of n_segments (--segments), scales (--scale) and levels, as a list")
    if scales is not None:
        return [CutChoice(scale=scale) for scale in sorted(set(check_list("scales", scales, float)))]
    if levels is not None:
        return [CutChoice(level=level) for level in sorted(set(check_list("levels", levels, int, low=1)))]
    counts = set(check_list("n_segments", n_segments, int, low=1))
    return [CutChoice(n_segments=count) for count in sorted(counts, reverse=True)]


def _with_parents(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Give each object of nested cuts the column `parent`: the label of the object that holds it in the next."""
    with_parents = []
    for fine, coarse in pairwise(outcomes):
        parents = np.zeros(fine.labels.total + 1, np.int64)
        parents[to_numpy(fine.labels.image)] = to_numpy(coarse.labels.image)
        with_parents.append(replace(fine, columns=fine.columns | {"parent": parents[1:]}))
    return [*with_parents, outcomes[-1]]


class Hierarchy:
    """Nested segmentations of one scene. It is made by `gpuseg.hierarchy`.

    Attributes
    ----------
    method : str
        The method's name.
    n_levels : int or None
        How many levels "swa" yielded. The merging methods have no fixed levels, and cut anywhere.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> stripes = np.indices((40, 40))[1] // 10
    >>> gpuseg.hierarchy(stripes)
    <Hierarchy of 40 x 40 pixels, by auto>
    """

    def __init__(self, call: Call, request: Request) -> None:
        self._call = call
        self._request = request
        self._merged: _MergedScene | None = None  # of a scene in one piece
        self._pyramid: TiledPyramid | None = None  # of one in tiles; a merge tree is too large to be kept
        self._levels = range(0)
        self.method: str = request.name
        self.n_levels: int | None = None
        if request.execution.tiling is None:
            self._merged = request.attempt(_MergedScene.of)
            self._request = self._merged.request
        elif request.method.has_levels:
            from gpuseg.running.tiling.run import TiledPyramid

            self._pyramid = TiledPyramid.of(request)
        kept = self._merged or self._pyramid
        if kept is not None and kept.cuts.n_levels:
            self.n_levels = kept.cuts.n_levels
            self._levels = range(kept.cuts.first_level, self.n_levels + 1)

    def cut(
        self,
        *,
        n_segments: int | None = None,
        scale: float | Literal["auto"] | None = None,
        level: int | None = None,
        min_size: int | None = None,
        min_area: float | None = None,
    ) -> Segmentation:
        """Return the segmentation at a count, a scale or a level. With none of them, the method chooses.

        Separate cuts are nested unless they have a `min_size`. To have both, use `cuts`.

        Parameters
        ----------
        n_segments : int, optional
            The number of objects.
        scale : float or "auto", optional
            How far to merge. "auto" chooses it as `segment` does.
        level : int, optional
            For "swa", the level, from 1 to `n_levels`.
        min_size, min_area : optional
            As for `segment`.

        Returns
        -------
        Segmentation
            The objects of that cut.

        Raises
        ------
        OptionError
            If the method has no such cut, or several of `n_segments`, `scale` and `level` are given.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> stripes = np.indices((40, 40))[1] // 10
        >>> gpuseg.hierarchy(stripes).cut(n_segments=2).n_segments
        2
        """
        min_size = min_size_in_pixels(min_size, min_area, self._request.source.grid)
        stop = self._checked_stop(CutChoice(scale, n_segments, level), min_size)
        if self._pyramid is not None:
            return Segmentation(self._pyramid.finished(self._pyramid.cuts.cut(stop, level), stop))
        if self._merged is None:
            return self._cuts_in_tiles([stop])[0]

        def cut_once(merged: _MergedScene) -> Segmentation:
            return merged.result(merged.cuts.cut(merged.preparation.stop(stop), level), stop)

        return self._attempt(cut_once)

    def cuts(
        self,
        *,
        n_segments: Sequence[int] | None = None,
        scales: Sequence[float] | None = None,
        levels: Sequence[int] | None = None,
        min_size: int | None = None,
        min_area: float | None = None,
    ) -> list[Segmentation]:
        """Return several nested segmentations.

        Parameters
        ----------
        n_segments : list of int, optional
            The number of objects in each cut.
        scales : list of float, optional
            The scale of each cut.
        levels : list of int, optional
            For "swa", the level of each cut. By default all its levels.
        min_size, min_area : optional
            As for `segment`. The cuts stay nested.

        Returns
        -------
        list of Segmentation
            The cuts, finest first. Their objects also have the attributes `level` and `parent`: the label of the
            object in the next cut that holds them, or 0 in the last.

        Raises
        ------
        OptionError
            Unless exactly one of `n_segments`, `scales` and `levels` is given.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> stripes = np.repeat([[0, 1, 8, 9]], 10, axis=1).repeat(40, axis=0)
        >>> fine, coarse = gpuseg.hierarchy(stripes).cuts(n_segments=[4, 2])
        >>> fine.to_geodataframe()["parent"].tolist()
        [1, 1, 2, 2]
        """
        if n_segments is None and scales is None and levels is None and self.n_levels:
            levels = self._levels
        choices = cut_choices(n_segments, scales, levels)
        min_size = min_size_in_pixels(min_size, min_area, self._request.source.grid)
        has_min_size = min_size is not None and min_size > 1
        if has_min_size and self.n_levels:
            raise OptionError(
                "min_size would break the nesting of swa's levels; leave it out, or start at a higher level"
            )
        stops = [self._checked_stop(choice, min_size) for choice in choices]

        def nested(cuts: Cuts) -> list[Outcome]:
            finest = cuts.cut(stops[0], choices[0].level)
            if has_min_size:  # which merges objects outside the tree's order, so the coarser cuts start from its result
                cuts = cuts.above(finest.labels)
            coarser = [cuts.cut(stop, choice.level) for stop, choice in zip(stops[1:], choices[1:])]
            return _with_parents([finest, *coarser])

        if self._pyramid is not None:
            pyramid = self._pyramid
            results = [Segmentation(cut) for cut in map(pyramid.finished, nested(pyramid.cuts), stops)]
        elif self._merged is None:
            results = self._cuts_in_tiles(stops)
        else:
            results = self._attempt(lambda merged: list(map(merged.result, nested(merged.cuts), stops)))
        for number, result in enumerate(results, 1):
            parent = result._columns.pop("parent", np.zeros(result.n_segments, np.int64))
            result._columns["level"] = np.full(result.n_segments, result.chosen.get("level", number))
            result._columns["parent"] = parent  # after `level`, which is the order in the files
        return results

    def save(
        self,
        *paths: PathLike,
        overwrite: bool = False,
        simplify: float = 0.0,
        outline: str = "pixels",
        texture: bool = False,
        ndvi: Ndvi = None,
        **which: Unpack[_CutsKeywords],
    ) -> None:
        """Write several nested cuts to one or more files, all or none.

        Parameters
        ----------
        *paths : path
            The cuts become the bands of a .tif, the layers of a .gpkg, or the rows of any other table.
        overwrite, simplify, outline, texture, ndvi
            As for `Segmentation.save`.
        **which
            The arguments of `cuts`: `n_segments`, `scales` or `levels`, and `min_size` or `min_area`.

        Raises
        ------
        OutputError
            If a file exists, is one of the inputs, has an unknown extension, or cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> import pandas as pd
        >>> stripes = np.indices((40, 40))[1] // 10
        >>> gpuseg.hierarchy(stripes).save("levels.csv", n_segments=[4, 2])
        >>> pd.read_csv("levels.csv")["level"].tolist()
        [1, 1, 1, 1, 2, 2]
        """
        save_layers(as_layers(self.cuts(**which)), paths, overwrite, Detail(simplify, texture, ndvi, outline))

    def explore(self, path: PathLike | None = None, *, overwrite: bool = False) -> Page:
        """Make a self-contained web page on which a slider moves through the cuts.

        Of a scene over 2048 x 2048 pixels it shows a window, which is segmented on its own.

        Parameters
        ----------
        path : path, optional
            An .html file to which the page is also saved.
        overwrite : bool, default False
            Replace that file if it exists.

        Returns
        -------
        Page
            A notebook shows it, and its text is `html`.

        Raises
        ------
        OutputError
            If the file exists, or cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> stripes = np.indices((40, 40))[1] // 10
        >>> page = gpuseg.hierarchy(stripes).explore("scales.html")
        >>> "</html>" in page.html
        True
        """
        page, _ = make_page(self._call, None if path is None else Path(path), overwrite, self)
        return page

    def _cuts_in_tiles(self, stops: Sequence[Stop]) -> list[Segmentation]:
        """Run the scene in tiles, and return its nested cuts."""
        from gpuseg.running.tiling.run import run_tiled

        return [Segmentation(cut) for cut in run_tiled(replace(self._request, stop=stops[0]), stops[1:])]

    def _attempt(self, work: Callable[[_MergedScene], T]) -> T:
        """Call `work` with the merged scene. If the CPU has to take over from a GPU, it first merges again."""

        def on(request: Request) -> T:
            assert self._merged is not None
            if request is not self._request:
                merged = _MergedScene.of(request)
                if merged.raster.checksum != self._merged.raster.checksum:
                    raise changed("the array")
                self._merged = merged
                self._request = request
            return work(self._merged)

        return self._request.attempt(on)

    def _page(self, whole: WholeScene | None) -> Page:
        """Make the page of this hierarchy, which is in memory."""

        def pack(merged: _MergedScene) -> Page:
            progress.stage("packing")
            series = merged.cuts.series(most_objects(merged.raster), merged.preparation.stop(Stop()))
            raster = ObjectsInMemory(merged.request.backend, series.finest, merged.raster).raster()
            return page_of(self._call, whole, merged.request, raster, series)

        return self._attempt(pack)

    def _checked_stop(self, choice: CutChoice, min_size: int | None) -> Stop:
        """Return where merging stops for a cut, or raise OptionError if this hierarchy has no such cut."""
        if choice.level is not None:
            check_value("level", choice.level, int, low=1)
            if not self.n_levels:
                raise OptionError(f"method '{self.method}' has no levels; cut at a scale or at n_segments")
        stop = Stop(choice.scale, choice.n_segments, min_size)
        self._request.check_count(stop)
        return stop

    def __repr__(self) -> str:
        rows, cols = self._request.source.grid.shape
        return f"<Hierarchy of {cols} x {rows} pixels, by {self.method}>"


def as_layers(cuts: Sequence[Segmentation]) -> dict[str, Segmentation]:
    """Return cuts by the names of their layers or bands."""
    return {f"level_{cut.chosen.get('level', number)}": cut for number, cut in enumerate(cuts, 1)}


def hierarchy_request(call: Call, source: Source | None = None) -> Request:
    """Check the arguments of `hierarchy`, and open the image unless `source` already is that."""
    if not methods.get(call.method).has_hierarchy:
        able = ", ".join(name for name in methods.MODULES if methods.get(name).has_hierarchy)
        raise OptionError(f"method '{call.method}' gives one segmentation, not a hierarchy; choose one of {able}")
    for name in "scale", "n_segments", "min_size", "min_area":
        if name in call.keywords:
            raise OptionError(f"{name} belongs to the cut; pass it to hierarchy(...).cut()")
    request = request_for(call.image if source is None else source, call.method, call.keywords, tiles_unasked=False)
    return replace(request, open_options=frozenset())  # a cut must not change the tree


def make_page(
    call: Call, path: Path | None, overwrite: bool, tree: Hierarchy | None = None
) -> tuple[Page, list[int] | None]:
    """Make the page with the slider, and save it if there is a path.

    `tree` is the call's result, where that has been made. Also return the window that the page shows, if any.
    """
    request = tree._request if tree else hierarchy_request(call)
    paths = [path] if path else []
    staging.check_outputs(paths, SUFFIXES, overwrite, (request.source, request.guides.files))
    shown = window_for(request)
    window = None
    whole = None
    shown_call = call
    if shown is not None:
        window = [shown.col, shown.row, shown.cols, shown.rows]
        whole = WholeScene(call, request.source.placement[0])
        shown_call = call.changed("bounds", window=window)
    if shown is not None or request.execution.tiling:
        in_one_piece = shown_call.changed(*(field.name for field in fields(Tiling)))
        tree = Hierarchy(in_one_piece, hierarchy_request(in_one_piece))
    elif tree is None:
        tree = Hierarchy(call, request)
    page = tree._page(whole)
    if path:
        with staging.staged(paths, overwrite) as (draft,):
            draft.write_text(page.html, "utf-8")
    return page, window


def hierarchy(
    image: ImageLike,
    method: str = methods.DEFAULT,
    *,
    examples: ObjectsLike | None = None,
    boundaries: ObjectsLike | None = None,
    normalize: Literal["robust", "none"] = "robust",
    device: str = "auto",
    threads: int | None = None,
    bands: Sequence[int] | None = None,
    band_names: Sequence[str] | None = None,
    nodata: float | Sequence[float] | None = None,
    nodata_when: Literal["any", "all"] = "any",
    value_scale: float | Sequence[float] | None = None,
    value_offset: float | Sequence[float] | None = None,
    mask: MaskLike | None = None,
    mask_values: float | Sequence[float] | None = None,
    mask_bits: int | Sequence[int] | None = None,
    mask_band: int | str | None = None,
    window: WindowLike | None = None,
    bounds: Sequence[float] | None = None,
    mosaic: bool = False,
    overlap: Literal["last", "first"] = "last",
    to_crs: CrsLike | None = None,
    channel_axis: int | None = None,
    transform: Affine | None = None,
    crs: CrsLike | None = None,
    tile_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    work_dir: PathLike | None = None,
    **options: object,
) -> Hierarchy:
    """Merge a scene all the way and keep the merge tree, so that any scale can be cut at once.

    The scene must fit in memory, unless tiles are asked for. Then "swa" keeps its levels, but of the other methods
    nothing is kept, and each call of `cut`, `cuts` or `save` is a run of its own.

    Parameters
    ----------
    image : path, dataset, array, xarray object, or a list of these
        As for `segment`.
    method : str, default "auto"
        A method that has a hierarchy. docs/methods.md says which do.
    examples, boundaries, normalize, device, threads
        As for `segment`.

    Returns
    -------
    Hierarchy
        The nested segmentations.

    Other Parameters
    ----------------
    bands, band_names, nodata, nodata_when, value_scale, value_offset, mask, mask_values, mask_bits, mask_band
        How the image's values are read, as for `segment`.
    window, bounds, mosaic, overlap, to_crs, channel_axis, transform, crs
        Where the image lies, and which part of it is read, as for `segment`.
    tile_size, workers, scheduler, client, work_dir
        How a large scene is cut into tiles, as for `segment`.
    **options
        The method's own options.

    Raises
    ------
    InputError
        If the image cannot be read, or has no valid pixel.
    OptionError
        If the method has no hierarchy, or an option is unknown, out of range or belongs to a cut.
    TooLargeError
        If the scene does not fit in memory, and no tiles were asked for.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> stripes = np.indices((40, 40))[1] // 10
    >>> tree = gpuseg.hierarchy(stripes)
    >>> [tree.cut(n_segments=count).n_segments for count in (4, 2)]
    [4, 2]
    """
    shared = shared_options(locals())
    guides = {"examples": examples, "boundaries": boundaries}
    execution = {"device": device, "threads": threads, "normalize": normalize}
    call = Call(image, method, options | shared | guides | execution)
    return Hierarchy(call, hierarchy_request(call))
