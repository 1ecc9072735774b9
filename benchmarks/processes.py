"""Whole processes: file to file beside OTB and GRASS, and start-up."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import peers
from benchmarks.common import process, race, table, timing_scenes, write

COMMAND = sys.executable, "-m", "gpuseg"


def segment(image, output, *flags, **options):
    process(*COMMAND, "segment", image, output, "--overwrite", *flags, **options)


def run(settings):
    scene = timing_scenes(settings)[-1]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        image = write(folder / "in.tif", np.moveaxis(scene.picture, -1, 0))
        tools = {f"gpuseg {m}": lambda i, o, m=m: segment(i, o, "--method", m) for m in ("auto", "multiresolution")}
        tools |= {"OTB mean shift": peers.otb} if peers.HAS_OTB else {}
        tools |= {"GRASS i.segment": peers.grass} if peers.HAS_GRASS else {}
        calls = {name: partial(tool, image, folder / f"{k}.tif") for k, (name, tool) in enumerate(tools.items())}
        seconds = race(calls, settings.repeats)[0]
        rows = []
        for k, name in enumerate(tools):
            with rasterio.open(folder / f"{k}.tif") as dataset:
                ratios = [
                    seconds.get(peer) and seconds[peer] / seconds[name]
                    for peer in ("OTB mean shift", "GRASS i.segment")
                ]
                rows.append([name, seconds[name], *ratios, len(np.unique(dataset.read(1)))])
        table(f"File to file, {scene.name}", ["", "seconds", "x OTB", "x GRASS", "objects"], rows)

        tiny = write(folder / "tiny.tif", scene.values[:, :64, :64])

        def first_run():
            segment(tiny, folder / "o.gpkg", env=os.environ | {"GPUSEG_CACHE_DIR": tempfile.mkdtemp(dir=folder)})

        imports = "import numba, rasterio, geopandas"
        calls = {code: partial(process, sys.executable, "-c", code) for code in ("import numpy", imports)}
        calls |= {"gpuseg --help": partial(process, *COMMAND, "--help"), "first run, to .gpkg": first_run}
        calls |= {f"gpuseg, warm, to {end}": partial(segment, tiny, folder / f"o{end}") for end in (".tif", ".gpkg")}
        seconds = race(calls, settings.repeats)[0]
        rows = [[name, time, time / seconds["import numpy"], time / seconds[imports]] for name, time in seconds.items()]
        table("Start-up, on a 64 x 64 image", ["", "seconds", "x importing numpy", "x importing the three"], rows)
