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
    """Run `gpuseg segment` in a process of its own."""
    process(*COMMAND, "segment", image, output, "--overwrite", *flags, **options)


def file_to_file(scene, folder, repeats):
    """Print the time from a GeoTIFF to labels, beside OTB's and GRASS's."""
    image = write(folder / "in.tif", np.moveaxis(scene.picture, -1, 0))
    tools = {f"gpuseg {m}": lambda i, o, m=m: segment(i, o, "--method", m) for m in ("auto", "multiresolution")}
    if peers.HAS_OTB:
        tools["OTB mean shift"] = peers.otb
    if peers.HAS_GRASS:
        tools["GRASS i.segment"] = peers.grass
    outputs = {name: folder / f"{k}.tif" for k, name in enumerate(tools)}
    seconds, _ = race({name: partial(tool, image, outputs[name]) for name, tool in tools.items()}, repeats)
    rows = []
    for name, output in outputs.items():
        ratios = [seconds.get(peer) and seconds[peer] / seconds[name] for peer in ("OTB mean shift", "GRASS i.segment")]
        with rasterio.open(output) as dataset:
            rows.append([name, seconds[name], *ratios, len(np.unique(dataset.read(1)))])
    table(f"File to file, {scene.name}", ["", "seconds", "x OTB", "x GRASS", "objects"], rows)


def start_up(scene, folder, repeats):
    """Print the time of a tiny image, with and without compiled kernels, beside that of importing libraries."""
    tiny = write(folder / "tiny.tif", scene.values[:, :64, :64])

    def first_run():
        segment(tiny, folder / "o.gpkg", env=os.environ | {"GPUSEG_CACHE_DIR": tempfile.mkdtemp(dir=folder)})

    imports = "import numba, rasterio, geopandas"
    calls = {code: partial(process, sys.executable, "-c", code) for code in ("import numpy", imports)}
    calls |= {"gpuseg --help": partial(process, *COMMAND, "--help"), "first run, to .gpkg": first_run}
    calls |= {f"gpuseg, warm, to {end}": partial(segment, tiny, folder / f"o{end}") for end in (".tif", ".gpkg")}
    seconds, _ = race(calls, repeats)
    rows = [[name, time, time / seconds["import numpy"], time / seconds[imports]] for name, time in seconds.items()]
    table("Start-up, on a 64 x 64 image", ["", "seconds", "x importing numpy", "x importing the three"], rows)


def run(settings):
    """Print both tables."""
    scene = timing_scenes(settings)[-1]
    with tempfile.TemporaryDirectory() as folder:
        file_to_file(scene, Path(folder), settings.repeats)
        start_up(scene, Path(folder), settings.repeats)
