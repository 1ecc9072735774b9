"""Draw the docs' pictures from the demo landscape: `python -m docs.pictures.make [gallery] [extract] [page] [qgis]`."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import shapely
from PIL import Image

import gpuseg
from gpuseg import methods
from gpuseg.cli import cli
from gpuseg.io.grid import Window
from gpuseg.io.writing.preview import side_by_side
from gpuseg.running import demo_scene
from tests import browser

HERE, SCENE = Path(__file__).absolute().parent, "synthetic.tif"
WINDOW = 110, 160, 420, 420
WINDOW_SLICES = Window(*WINDOW).slices


def keep(picture, name):
    """Save a picture for the docs."""
    picture.convert("RGB").save(HERE / f"{name}.jpg", quality=72, optimize=True, subsampling=0)


def sheet(name, panels, **common):
    """Draw results side by side. Each panel has a title, and the options of `segment`."""
    drawn = {}
    for title, options in panels.items():
        result = gpuseg.segment(SCENE, window=WINDOW, **common | options)
        picture, labels = np.array(result._picture(WINDOW[2])), result.labels
        is_line = (np.diff(labels, axis=0, append=labels[-1:]) != 0) | (np.diff(labels, append=labels[:, -1:]) != 0)
        picture[~is_line & (labels > 0)] //= 2  # so that the outlines stand out at this size
        drawn[f"{title}: {result.n_segments:,} objects"] = Image.fromarray(picture)
    keep(side_by_side(drawn, across=min(len(drawn), 3)), name)


def gallery():
    """Draw the gallery's sheets."""
    scene = demo_scene.generate(768)
    lattice = (np.indices(scene.objects.shape) % 12 == 6).all(axis=0)
    samples = ((scene.classes[scene.objects - 1] + 1) * lattice)[WINDOW_SLICES]
    merging = [name for name in methods.MODULES if methods.get(name).stops_at_count and name != "auto"]
    sheet("merging", {"auto": {}} | {name: {"method": name, "scale": "auto"} for name in merging})
    others = {name: {"method": name} for name in methods.MODULES if not methods.get(name).stops_at_count}
    sheet("others", others | {"self-adaptive": {"method": "self-adaptive", "samples": samples}})
    sheet("scale", {f"--scale {scale}": {"scale": scale} for scale in (450, 1000, 20_000)})
    sheet(
        "sizes",
        {"--segments 40": {"n_segments": 40}, "--min-area 2000": {"min_area": 2000}, "--bands 4": {"bands": [4]}},
    )
    left, _, right, top = scene.grid.part(Window(*WINDOW)).bounds
    disc = shapely.Point((left + right) / 2, top - (right - left) / 2).buffer((right - left) * 0.42)
    sizes = np.bincount(scene.objects[WINDOW_SLICES].ravel())
    fields = scene.objects * np.isin(scene.objects, np.flatnonzero(sizes > 3000)[:8])
    outline = geopandas.GeoSeries([disc], crs=scene.grid.crs)
    sheet(
        "guides",
        {"--examples": {"examples": fields}, "--boundaries": {"boundaries": outline}, "--mask": {"mask": outline}},
    )
    sheet("shape", {f"--shape {x}": {"shape": x} for x in (0.1, 0.5, 0.9)}, method="multiresolution", n_segments=150)
    sheet("range", {f"--range-radius {x}": {"range_radius": x} for x in (10, 20, 60)}, method="mean-shift")
    sheet("compactness", {f"--compactness {x}": {"compactness": x} for x in (3, 10, 60)}, method="slic", size=900)


def extract():
    """Draw the roofs that five drawn ones find."""
    scene = demo_scene.generate(768)
    roofs = 1 + np.flatnonzero(scene.classes == demo_scene.CLASSES.index("roof"))
    examples = scene.objects * np.isin(scene.objects, np.random.default_rng(0).choice(roofs, 5, replace=False))
    picture = gpuseg.extract(SCENE, examples=examples)._picture(2 * 768)
    keep(picture.crop((100, 660, 1200, 1420)), "extract")


def page():
    """Take a picture of the page with the slider."""
    gpuseg.hierarchy(SCENE).explore("page.html")
    with browser.chromium() as chromium, browser.opened(chromium, Path("page.html"), 1100, 760) as tab:
        tab.click("#map")
        browser.settle(tab)
        tab.screenshot(path="page.png")
    keep(Image.open("page.png"), "page")


def qgis():
    """Take a picture of QGIS's window, which needs a screen, and so xvfb."""
    cli(["qgis-plugin", "gpuseg.zip"], standalone_mode=False)
    env = os.environ | {"PATH": os.defpath}
    (settings := Path("profile/profiles/default/QGIS")).mkdir(parents=True)
    (settings / "QGIS3.ini").write_text("[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n")  # stay off the network
    program = shutil.which("qgis.bin") or "qgis"
    options = "--nologo", "--noversioncheck", "--profiles-path", "profile", "--code", HERE / "in_qgis.py"
    subprocess.run(["xvfb-run", "-a", program, *options], env=env, timeout=300, check=True)
    keep(Image.open("qgis.png"), "qgis")


if __name__ == "__main__":
    pictures = {draw.__name__: draw for draw in (gallery, extract, page, qgis)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cli(["demo", ".", "--quiet"], standalone_mode=False)
        for name in sys.argv[1:] or pictures:
            pictures[name]()
