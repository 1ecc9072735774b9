"""What the page holds, within its size."""

import html
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg._version import __version__
from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.runs import find_runs
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing import preview
from gpuseg.methods.base import CutSeries
from gpuseg.objects import columns, moments
from gpuseg.page.packing import packed, packed_bands, packed_labels, rough

_MOST_BANDS = 16
_SMALL = 10**6  # pixels; a smaller scene may take as much room as this one
_CHARACTERS = 7.4  # a pixel
_OBJECT_SHARE = 0.45  # of those, for the finest objects


def offered_bands(raster: Raster) -> list[int]:
    """Those that are shown at first, and an even spread of the others."""
    shown = set(preview.display_bands(raster))
    others = [k for k in range(len(raster.bands)) if k not in shown and k not in raster.dead]
    places = np.linspace(0, len(others) - 1, min(len(others), _MOST_BANDS - len(shown))).round().astype(int)
    return sorted(shown | {others[place] for place in places})


def _room(raster: Raster) -> int:
    return int(max(raster.valid.size, _SMALL) * _CHARACTERS)


def most_objects(raster: Raster) -> int:
    """For which there is room. One takes up to 20 characters, and 8 more for a band, or 10 if that has gaps."""
    return int(_OBJECT_SHARE * _room(raster) / (20 + (8 if raster.holes is None else 10) * len(offered_bands(raster))))


def _measures(raster: Raster, labels: HostArray, count: int, offered: list[int]) -> dict[str, str]:
    backend = CpuBackend()
    bands = [raster.bands[k] for k in offered]
    found = moments.measure(backend, labels, find_runs(backend, labels, count), to_numpy(raster.observed)[offered])
    statistics = columns.band_statistics(found, bands, ())
    return {
        "areas": packed(columns.shape_columns(found, raster.grid)["area"], "f4"),
        "means": packed(statistics["mean"].T.clip(-3e38, 3e38), "f4"),
        "deviations": packed(rough(statistics["std"].T.clip(0, 3e38)), "f4"),
        "unseen": packed((found.pixels[:, None] - found.counts).T, "u4"),
    }


def render(raster: Raster, ladder: CutSeries, about: Mapping[str, Any]) -> str:
    """`about` holds the page's texts. All of them reach it as JSON, and are set as text."""
    labels = np.ascontiguousarray(to_numpy(ladder.finest.image))
    offered = offered_bands(raster)
    data = {
        **about,
        "rows": raster.grid.rows,
        "cols": raster.grid.cols,
        "inMetres": bool(raster.grid.crs),
        "names": [raster.bands[k].name for k in offered],
        "shown": [offered.index(k) for k in preview.display_bands(raster)],
        "opening": ladder.opening,
        "into": packed(ladder.into, "u4"),
        "rung": packed(ladder.first_cut, "u4"),
        **packed_labels(labels),
        **_measures(raster, labels, ladder.finest.total, offered),
    }
    if len(offered) < (live := len(raster.bands) - len(raster.dead)):
        data["notes"] = [*about["notes"], f"The page holds {len(offered)} of the {live} bands. All made the objects."]
    valid = labels > 0
    planes = [preview.stretched(to_numpy(raster.values[k]), valid) for k in offered]
    data["bands"] = packed_bands(planes, _room(raster) - len(json.dumps(data)) - 40_000)
    page, style, script = (Path(__file__).with_name(f"page.{end}").read_text("utf-8") for end in ("html", "css", "js"))
    parts = {"style": style, "script": script, "data": json.dumps(data).replace("<", "\\u003c"), "version": __version__}
    return page.format(**parts)


def framed(page: str) -> str:
    """For a notebook, from which the frame keeps it apart."""
    return (
        f'<iframe title="gpuseg" sandbox="allow-scripts" allow="clipboard-write" srcdoc="{html.escape(page)}" '
        'style="width: 100%; height: 680px; border: 0"></iframe>'
    )
