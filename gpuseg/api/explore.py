"""The page with the scale slider: which part of a scene it shows, and what it says."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.api.calls import Call, flag, in_shell
from gpuseg.arrays import to_numpy
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.methods.base import CutSeries
from gpuseg.options import Json
from gpuseg.page import contents
from gpuseg.running.request import Request
from gpuseg.running.tiling.passes import ONE_PIECE

if TYPE_CHECKING:
    from gpuseg.io.inputs.source import Source


SUFFIXES = ".html", ".htm"
MOST_PIXELS = 2048**2  # that a page shows, which makes a file of about 30 MB
_LONGEST_SIDE = 8192  # that every browser's canvas takes
_CENTRES = 7  # along each side of the scene, at which a window is tried
_PATCH_SIDE = 128  # of the five patches that are read to see whether a window has data
_ENOUGH_DATA = 0.9  # the share of valid pixels at which the search for a window stops


class Page:
    """The web page that `Hierarchy.explore` returns. A notebook shows it.

    Attributes
    ----------
    html : str
        The page's text.
    """

    def __init__(self, html: str) -> None:
        self.html = html

    def _repr_html_(self) -> str:
        """Return the page as a notebook shows it."""
        return contents.framed(self.html)

    def __repr__(self) -> str:
        return f"<Page of {len(self.html) / 1e6:.1f} MB>"


class WholeScene(NamedTuple):
    """The scene of which a page shows only a window."""

    call: Call
    grid: Grid  # of the image, before any window


def _around(grid: Grid, row: int, col: int, rows: int, cols: int) -> Window:
    """Return a window of this size around a pixel, moved so that it lies in the grid."""
    top = max(min(row - rows // 2, grid.rows - rows), 0)
    left = max(min(col - cols // 2, grid.cols - cols), 0)
    return grid.clip(left, top, left + cols, top + rows)


def _candidate_centres(request: Request) -> list[tuple[int, int]]:
    """Return (row, col) of the examples, or else of a lattice of places, nearest to the scene's centre first."""
    if request.guides.examples:
        windows = request.guides.examples.windows.values()
        return [(window.row + window.rows // 2, window.col + window.cols // 2) for window in windows]
    grid = request.source.grid
    fractions = [(k + 0.5) / _CENTRES for k in range(_CENTRES)]
    centres = [(int(down * grid.rows), int(across * grid.cols)) for down in fractions for across in fractions]
    return sorted(centres, key=lambda centre: math.dist(centre, (grid.rows / 2, grid.cols / 2)))


def _valid_share(source: Source, row: int, col: int, rows: int, cols: int) -> float:
    """Estimate a window's share of valid pixels, from patches at its centre and towards its corners."""
    corners = [(row + down * rows // 3, col + across * cols // 3) for down in (-1, 1) for across in (-1, 1)]
    patches = [_around(source.grid, *place, _PATCH_SIDE, _PATCH_SIDE) for place in [(row, col), *corners]]
    return sum(float(to_numpy(source.read(patch).valid).mean()) for patch in patches) / len(patches)


def window_for(request: Request) -> Window | None:
    """Choose the window that the page shows, in the image's own pixels. None means the whole scene.

    It lies at the first examples, or else as near to the centre as there is data. It is small enough that `segment`
    takes it in one piece, as the page does.
    """
    grid = request.source.grid
    most = min(MOST_PIXELS, ONE_PIECE // request.bytes_per_pixel)
    if request.pixels <= most and max(grid.shape) <= _LONGEST_SIDE:
        return None
    rows = min(grid.rows, _LONGEST_SIDE, max(math.isqrt(most), most // grid.cols))
    cols = min(grid.cols, _LONGEST_SIDE, most // rows)
    best_share = -1.0
    best = grid.whole
    for row, col in _candidate_centres(request):
        share = _valid_share(request.source, row, col, rows, cols)
        if share > best_share:
            best_share = share
            best = _around(grid, row, col, rows, cols)
        if best_share > _ENOUGH_DATA:
            break
    _, area = request.source.placement
    return best.moved(area.col, area.row)


def _argument_texts(name: str, value: float) -> dict[str, str]:
    """Return one argument as the command line and as Python spell it."""
    return {"shell": in_shell(flag(name, value)), "python": f"{name}={value!r}".removesuffix(".0")}


def _call_texts(call: Call, cuts_exactly: bool) -> dict[str, Json]:
    """Return a call as the command line and as Python spell it, without the arguments that only choose a cut."""
    call = call.changed("level", "salient")
    if not cuts_exactly:
        call = call.changed("examples")
    return {"shell": call.shell(), "python": call.python()}


def _slider_steps(series: CutSeries, cuts_exactly: bool) -> list[dict[str, Json]]:
    """Return each cut's value, and the argument that repeats it on the page's window and on the whole scene."""
    merged = np.bincount(series.first_cut, minlength=len(series.choices)).cumsum()
    counts = series.finest.total - merged
    steps = []
    for choice, count in zip(series.choices, counts.tolist()):
        ((unit, value),) = choice.items()
        by_value = _argument_texts(unit, value)
        exact = by_value if cuts_exactly else _argument_texts("n_segments", count)
        steps.append({"value": value, "exact": exact, "whole": by_value})
    return steps


def page_of(call: Call, whole: WholeScene | None, request: Request, raster: Raster, series: CutSeries) -> Page:
    """Make the page. `whole` is given if the call and the request are for a window of a larger scene."""
    cuts_exactly = request.method.cuts_exactly
    names = [Path(file).name or file for file in call.files] or ["Array"]
    extent = f"{raster.grid.cols:,} \u00d7 {raster.grid.rows:,} pixels"
    notes = []
    if whole:
        col, row, *_ = call.keywords["window"]
        size = f"{whole.grid.cols:,} \u00d7 {whole.grid.rows:,}"
        extent = f"A window of {extent} at column {col:,} and row {row:,}, of {size}"
        notes.append("The window was segmented on its own, at full resolution. Choose another with --window.")
    if not cuts_exactly:
        notes.append("With this method, a count gives exactly the objects on screen, and the scale similar ones.")
    (unit,) = series.choices[-1]
    texts = {
        "name": names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more",
        "about": f"{extent}; method {request.name}",
        "notes": notes,
        "unit": unit.capitalize(),
        "cuts": _slider_steps(series, cuts_exactly),
        "exact": _call_texts(call, cuts_exactly),
        "whole": _call_texts(whole.call, cuts_exactly) if whole else None,
    }
    return Page(contents.render(raster, series, texts))
