"""The page with the scale slider: which part of a scene it shows, and what it says."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api.calls import Call, flag, in_shell
from gpuseg.io.grid import Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.methods.base import CutSeries
from gpuseg.page import contents
from gpuseg.running.request import Request
from gpuseg.running.tiling.work import ONE_PIECE

SUFFIXES = ".html", ".htm"
MOST_PIXELS = 2048**2
_LONGEST_SIDE = 8192  # that every browser's canvas takes
_PLACES = 7  # a side, at which a window is tried
_GLANCE = 128


class Page:
    """The text of the page is `html`. A notebook shows it."""

    def __init__(self, html: str) -> None:
        self.html = html

    def _repr_html_(self) -> str:
        return contents.framed(self.html)

    def __repr__(self) -> str:
        return f"<Page of {len(self.html) / 1e6:.1f} MB>"


def window_for(request: Request) -> Window | None:
    """In the image's own pixels; None if the whole scene will do. `segment` takes it in one piece, as the page does.

    It lies at the first examples, or else as near to the centre as there is data.
    """
    grid = request.source.grid
    most = min(MOST_PIXELS, ONE_PIECE // request.bytes_per_pixel)
    if request.pixels <= most and max(grid.shape) <= _LONGEST_SIDE:
        return None
    rows = min(grid.rows, _LONGEST_SIDE, max(math.isqrt(most), most // grid.cols))
    cols = min(grid.cols, _LONGEST_SIDE, most // rows)

    def around(y: int, x: int, rows: int = rows, cols: int = cols) -> Window:
        top = max(min(y - rows // 2, grid.rows - rows), 0)
        left = max(min(x - cols // 2, grid.cols - cols), 0)
        return grid.clip(left, top, left + cols, top + rows)

    centres = ((np.indices((_PLACES, _PLACES)).reshape(2, -1).T + 0.5) / _PLACES * grid.shape).astype(int).tolist()
    centres.sort(key=lambda centre: math.dist(centre, (grid.rows / 2, grid.cols / 2)))
    if request.guides.examples:
        centres = [(w.row + w.rows // 2, w.col + w.cols // 2) for w in request.guides.examples.windows.values()]
    best = -1.0
    window = grid.whole
    for y, x in centres:
        places = [(y + down * rows // 3, x + across * cols // 3) for down in (-1, 1) for across in (-1, 1)]
        glances = (request.source.read(around(*place, _GLANCE, _GLANCE)).valid for place in ((y, x), *places))
        if (share := sum(float(valid.mean()) for valid in glances) / 5) > best:
            best = share
            window = around(y, x)
        if best > 0.9:
            break
    area = request.source.placement[1]
    return window.moved(area.col, area.row)


def _said(name: str, value: float) -> dict[str, str]:
    return {"shell": in_shell(flag(name, value)), "python": f"{name}={value!r}".removesuffix(".0")}


def page_of(
    call: Call, whole: tuple[Call, Request] | None, request: Request, raster: Raster, ladder: CutSeries
) -> Page:
    """`whole` is the scene, if the call and the request are for a window of it."""
    counts = ladder.finest.total - np.bincount(ladder.first_cut, minlength=len(ladder.choices)).cumsum()
    is_exact = request.method.cuts_exactly
    rungs = []
    for choice, count in zip(ladder.choices, counts.tolist()):
        ((unit, value),) = choice.items()
        exact = _said(unit, value) if is_exact else _said("n_segments", count)
        rungs.append({"value": value, "exact": exact, "whole": _said(unit, value)})

    def spelt(call: Call) -> dict[str, Any]:
        call = call.changed("level", "salient", *["examples"] * (not is_exact))  # these only choose a cut
        return {"shell": call.shell(), "python": call.python()}

    names = [Path(file).name or file for file in call.files] or ["Array"]
    grid = raster.grid
    part = f"{grid.cols:,} \u00d7 {grid.rows:,} pixels"
    notes = []
    if whole:
        col, row, *_ = call.keywords["window"]
        scene = whole[1].source.placement[0]
        part = f"A window of {part} at column {col:,} and row {row:,}, of {scene.cols:,} \u00d7 {scene.rows:,}"
        notes.append("The window was segmented on its own, at full resolution. Choose another with --window.")
    if not is_exact:
        notes.append("With this method, a count gives exactly the objects on screen, and the scale similar ones.")
    about = {
        "name": names[0] + f" and {len(names) - 1} more" * (len(names) > 1),
        "about": f"{part}; method {request.name}",
        "notes": notes,
        "unit": unit.capitalize(),
        "rungs": rungs,
        "exact": spelt(call),
        "whole": whole and spelt(whole[0]),
    }
    return Page(contents.render(raster, ladder, about))
