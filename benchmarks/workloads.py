"""Whole jobs as users have them: chips, many bands, a first run, many cores, and a Sentinel-2-sized scene."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import gpuseg
from benchmarks.common import ROOT, cpu_seconds, four_band_scene, mirrored, race, table, timing_scenes, write
from benchmarks.processes import COMMAND
from benchmarks.speed import labels_of
from benchmarks.tiles import SIDE
from gpuseg import methods
from gpuseg.io.source import Source

CORES = 16
# Runs the command on one thread, and adds up the time of the tasks that each work on one tile.
TIMED = """
import atexit, sys, time
from gpuseg.cli import main
from gpuseg.running.tiling import runners

def timed(shared, own, *earlier, call=runners._call):
    began, found = time.thread_time(), call(shared, own)
    if not earlier:  # a join has to wait for other tasks
        seconds.append(time.thread_time() - began)
    return found

seconds = []
runners._call = timed
sys.argv[1:] = "segment", *sys.argv[1:], "--threads", "1", "--overwrite", "--quiet"
atexit.register(lambda: print(sum(seconds)))
main()
"""


def _labels(images, together=False):
    if together:
        return [result.labels for result in gpuseg.segment_many(images, channel_axis=0)]
    return [gpuseg.segment(image, channel_axis=0).labels for image in images]


def _cube(settings, scene):
    """200 bands of 1300 x 1300 float32."""
    if settings.data:
        raster = Source(settings.data / "scenes/enmap_potsdam_224band.tif").read()
        return mirrored(np.delete(raster.values, raster.dead, axis=0)[:200], 1300)
    return scene[np.arange(200) % 4, :1300, :1300] + np.random.default_rng(0).random((200, 1300, 1300), np.float32)


def chips_and_bands(settings):
    def row(name, more, less, together=False):
        calls = {"gpuseg more": partial(_labels, more, together), "gpuseg less": partial(_labels, [less])}
        first, second = race(calls, settings.repeats)[0].values()
        return [name, first, second, first / second]

    scene = mirrored(four_band_scene(settings).values, 2048)
    chips = [scene[:, y : y + 256, x : x + 256].copy() for y in range(0, 2048, 256) for x in range(0, 2048, 256)]
    rows, cube = [row("64 chips of 256 x 256, over one scene", chips, scene)], _cube(settings, scene)
    rows.append(row("the same through `segment_many`", chips, scene, together=True))
    for side in 1000, 1300:  # in one piece, and in tiles
        part = cube[:, :side, :side].copy()
        rows.append(row(f"200 bands over 4, at {side} x {side}", [part], part[9:89:20].copy()))
    table("auto, array to labels", ["", "seconds", "the other's", "ratio"], rows)


def many_files(values, folder):
    """Sheets of 64 x 64 pixels."""
    calls = {}
    for rows, cols in (10, 10), (25, 40):
        (sheets := folder / f"{rows * cols} sheets").mkdir()
        scene = mirrored(values, 64 * cols)
        for row, col in np.ndindex(rows, cols):
            sheet = scene[:, 64 * row : 64 * row + 64, 64 * col : 64 * col + 64]
            place = {"crs": "EPSG:32631", "transform": Affine(1, 0, 64 * col, 0, -1, 5_400_000 - 64 * row)}
            with rasterio.open(
                sheets / f"{row}-{col}.tif", "w", "GTiff", 64, 64, 4, dtype=sheet.dtype, **place
            ) as file:
                file.write(sheet)
        calls[f"gpuseg {rows * cols}"] = partial(gpuseg.segment, sheets, mosaic=True)
    few, many = race(calls, 3)[0].values()
    table("A mosaic, files to objects", ["seconds for 100 files", "for 1,000", "ratio"], [[few, many, many / few]])


def second_thread(settings):
    values, rows = timing_scenes(settings)[-1].values, []
    for method in methods.MODULES:
        calls = {f"gpuseg {n}": partial(labels_of, values, method, threads=n) for n in (1, 2)}
        one, two = race(calls, 1 if method in ("swa", "self-adaptive") else settings.repeats)[0].values()
        rows.append([method, one, two, one / two])
    table("A second thread", ["", "seconds on one", "on two", "gain"], rows)


def serial_share(values, folder):
    image, rows = write(folder / "16.tif", mirrored(values, 4000)), []
    for output in "out.gpkg", "out.parts":
        start = sys.executable, "-c", TIMED, image, folder / output
        compiling = "--window", "0,0,900,900", "--tile-size", "600"
        subprocess.run([*start, *compiling], check=True, capture_output=True)
        seconds, printed = cpu_seconds(*start)  # with those of the writer's process
        share = 1 - float(printed) / seconds
        rows.append([output, seconds, share, 1 / (share + (1 - share) / CORES)])
    heads = [
        "",
        "CPU seconds on one thread",
        "share outside the tiles' tasks",
        f"speed-up that this allows on {CORES} cores",
    ]
    table("16 Mpx, file to file", heads, rows)


def _segment(checkout, cache, image, *flags):
    """Returns the number of objects."""
    env = os.environ | {"PYTHONPATH": str(checkout), "GPUSEG_CACHE_DIR": str(cache)}
    words = *COMMAND, "segment", image.name, "out.gpkg", "--overwrite", *map(str, flags)
    said = subprocess.run(words, env=env, cwd=image.parent, check=True, capture_output=True, text=True).stdout
    return int(said.split()[0].replace(",", ""))


def _timed(call):
    began, found = time.perf_counter(), call()
    return time.perf_counter() - began, found


def against_the_release(values, folder, release):
    """The release is then given the scale at which it makes about as many objects of a part of the scene."""
    small, part = (write(folder / f"{side}.tif", mirrored(values, side)) for side in (256, 2048))
    ours, theirs = (partial(_segment, path, folder / str(k)) for k, path in enumerate((ROOT, release)))
    first = [_timed(partial(run, small)) for run in (ours, theirs)]
    count, scale = ours(part, "--tile-size", 1024), 1000.0
    for _ in range(3):
        scale *= (theirs(part, "--tile-size", 1024, "--scale", scale) / count) ** 0.55
    large = write(folder / "large.tif", mirrored(values, SIDE))
    second = [
        _timed(partial(ours, large)),
        _timed(partial(theirs, large, "--tile-size", 2048, "--scale", scale)),
    ]
    rows = [
        [name, *a, *b, a[0] / b[0]] for name, (a, b) in (("a first run", first), (f"{SIDE:,} x {SIDE:,} x 4", second))
    ]
    table("To a GeoPackage", ["", "seconds", "objects", "the release's seconds", "objects", "ratio"], rows)


def run(settings):
    chips_and_bands(settings)
    second_thread(settings)
    values = four_band_scene(settings).values
    values = values.astype(np.uint16) * (16 if values.dtype == np.uint8 else 1)
    with tempfile.TemporaryDirectory() as folder:
        many_files(values, Path(folder))
        serial_share(values, Path(folder))
        if settings.release:
            against_the_release(values, Path(folder), settings.release.absolute())
