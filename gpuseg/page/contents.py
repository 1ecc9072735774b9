"""Fill the page with the image, the objects and their cuts, within a budget of characters."""

import html
import json
from collections.abc import Mapping
from importlib import resources

import numpy as np

from gpuseg._version import __version__
from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.runs import find_runs
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing import preview
from gpuseg.methods.base import CutSeries
from gpuseg.objects import columns, moments
from gpuseg.options import Json
from gpuseg.page.packing import packed, packed_bands, packed_labels, rounded

_MOST_BANDS = 16  # that a page offers, since each takes room
# The page's budget is this many characters a pixel, and at least that of a scene of _SMALL pixels.
_CHARACTERS_PER_PIXEL = 7.4
_SMALL = 10**6
_OBJECT_SHARE = 0.45  # of the budget, for the finest objects
_TEMPLATE_CHARACTERS = 40_000  # kept free for page.html, page.css and page.js
# The most characters that an object takes: for itself, and for each band without gaps and with them.
_OBJECT_CHARACTERS = 20
_BAND_CHARACTERS = 8
_BAND_WITH_GAPS_CHARACTERS = 10
_LARGEST_FLOAT32 = 3e38


def offered_bands(raster: Raster) -> list[int]:
    """Return the bands that the page holds: those that it shows at first, and an even spread of the others."""
    shown = set(preview.display_bands(raster))
    others = [band for band in range(len(raster.bands)) if band not in shown and band not in raster.dead]
    count = min(len(others), _MOST_BANDS - len(shown))
    places = np.linspace(0, len(others) - 1, count).round().astype(int)
    return sorted(shown | {others[place] for place in places})


def _budget(raster: Raster) -> int:
    """Return the number of characters that the page may have."""
    return int(max(raster.valid.size, _SMALL) * _CHARACTERS_PER_PIXEL)


def most_objects(raster: Raster) -> int:
    """Return the number of finest objects for which the page has room."""
    per_band = _BAND_CHARACTERS if raster.holes is None else _BAND_WITH_GAPS_CHARACTERS
    per_object = _OBJECT_CHARACTERS + per_band * len(offered_bands(raster))
    return int(_OBJECT_SHARE * _budget(raster) / per_object)


def _packed_statistics(raster: Raster, labels: HostArray, count: int, offered: list[int]) -> dict[str, str]:
    """Return the finest objects' areas and band statistics, from which the page computes those of every cut."""
    backend = CpuBackend()
    bands = [raster.bands[band] for band in offered]
    measured = moments.measure(backend, labels, find_runs(backend, labels, count), to_numpy(raster.observed)[offered])
    statistics = columns.band_statistics(measured, bands, ())
    return {
        "areas": packed(columns.shape_columns(measured, raster.grid)["area"], "f4"),
        "means": packed(statistics["mean"].T.clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32), "f4"),
        "deviations": packed(rounded(statistics["std"].T.clip(0, _LARGEST_FLOAT32)), "f4"),
        "unseen": packed((measured.pixels[:, None] - measured.counts).T, "u4"),
    }


def _template(suffix: str) -> str:
    """Return the text of page.html, page.css or page.js."""
    return (resources.files(__package__) / f"page.{suffix}").read_text("utf-8")


def render(raster: Raster, series: CutSeries, texts: Mapping[str, Json]) -> str:
    """Return the page's HTML. Its `texts` reach it as JSON and are set as text, so they need no escaping."""
    labels = np.ascontiguousarray(to_numpy(series.finest.image))
    offered = offered_bands(raster)
    data = {
        **texts,
        "rows": raster.grid.rows,
        "cols": raster.grid.cols,
        "inMetres": bool(raster.grid.crs),
        "names": [raster.bands[band].name for band in offered],
        "shown": [offered.index(band) for band in preview.display_bands(raster)],
        "opening": series.opening,
        "into": packed(series.into, "u4"),
        "firstCut": packed(series.first_cut, "u4"),
        **packed_labels(labels),
        **_packed_statistics(raster, labels, series.finest.total, offered),
    }
    live = len(raster.bands) - len(raster.dead)
    if len(offered) < live:
        data["notes"] = [*texts["notes"], f"The page holds {len(offered)} of the {live} bands. All made the objects."]
    valid = labels > 0
    planes = [preview.stretched(to_numpy(raster.values[band]), valid) for band in offered]
    data["bands"] = packed_bands(planes, _budget(raster) - len(json.dumps(data)) - _TEMPLATE_CHARACTERS)
    in_script = json.dumps(data).replace("<", "\\u003c")  # so that no text can close the script element
    return _template("html").format(style=_template("css"), script=_template("js"), data=in_script, version=__version__)


def framed(page: str) -> str:
    """Return a page inside a frame, which keeps it apart from the notebook that shows it."""
    return (
        f'<iframe title="gpuseg" sandbox="allow-scripts" allow="clipboard-write" srcdoc="{html.escape(page)}" '
        'style="width: 100%; height: 680px; border: 0"></iframe>'
    )
