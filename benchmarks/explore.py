"""The page with the slider: its size, and a recut in Chromium beside segmenting again."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import race, table, timing_scenes
from tests import browser

# From the slider's event until the canvas holds the new outlines, for 20 positions.
RECUTS = """() => Array.from({ length: 20 }, (_, k) => {
    const slider = document.getElementById("slider"), began = performance.now();
    slider.value = Math.round((slider.max * k) / 19);
    slider.dispatchEvent(new Event("input"));
    shown.view.draw();
    return (performance.now() - began) / 1000;
})"""


def run(settings):
    """Print each method's page size, and the time of a recut."""
    if not browser.AVAILABLE:
        print("\nThe page's benchmark needs chromium and the browser extra.")
        return
    scene = timing_scenes(settings)[0]
    rows = []
    with tempfile.TemporaryDirectory() as folder, browser.chromium() as chromium:
        for method in "auto", "multiresolution", "watershed-lambda":
            scene.hierarchy(method).explore(path := Path(folder, f"{method}.html"))
            with browser.opened(chromium, path) as tab:
                calls = {"gpuseg": partial(scene.segment, method), "page": partial(tab.evaluate, RECUTS)}
                seconds, found = race(calls, settings.repeats)
            recut = float(np.median(found["page"]))
            again = seconds["gpuseg"]
            rows.append([method, path.stat().st_size / 1e6, recut, max(found["page"]), again, again / recut])
    heads = ["", "MB", "median recut, s", "slowest", "segmenting again, s", "ratio"]
    table(f"The page of {scene.name}, in a window of 1280 x 800", heads, rows)
