"""Draws the docs' pictures from the demo landscape: python -m docs.pictures.make [page] [qgis]"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import gpuseg
from gpuseg.cli import cli
from tests import browser

HERE, SCENE = Path(__file__).absolute().parent, "synthetic.tif"


def keep(picture, name):
    picture.convert("RGB").save(HERE / f"{name}.jpg", quality=80, optimize=True, subsampling=0)


def page():
    gpuseg.hierarchy(SCENE).explore("page.html")
    with browser.chromium() as chromium, browser.opened(chromium, Path("page.html"), 1100, 760) as tab:
        tab.click("#map")
        browser.settle(tab)
        tab.screenshot(path="page.png")
    keep(Image.open("page.png"), "page")


def qgis():
    """QGIS's window needs a screen, and so xvfb."""
    cli(["qgis-plugin", "gpuseg.zip"], standalone_mode=False)
    env = os.environ | {"PATH": os.defpath}
    (settings := Path("profile/profiles/default/QGIS")).mkdir(parents=True)
    (settings / "QGIS3.ini").write_text("[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n")  # stay off the network
    program = shutil.which("qgis.bin") or "qgis"
    options = "--nologo", "--noversioncheck", "--profiles-path", "profile", "--code", HERE / "in_qgis.py"
    subprocess.run(["xvfb-run", "-a", program, *options], env=env, timeout=300, check=True)
    keep(Image.open("qgis.png"), "qgis")


if __name__ == "__main__":
    pictures = {draw.__name__: draw for draw in (page, qgis)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cli(["demo", ".", "--quiet"], standalone_mode=False)
        for name in sys.argv[1:] or pictures:
            pictures[name]()
