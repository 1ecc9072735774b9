"""Whole jobs as users have them: chips, many bands, many files and many cores."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import gpuseg
from benchmarks.common import (
    cpu_seconds,
    four_band_scene,
    four_bands_as_uint16,
    median_seconds,
    mirrored,
    table,
    timing_scenes,
    write,
)
from benchmarks.speed import labels_of
from gpuseg import methods
from gpuseg.io.inputs.source import Source

CORES = 16
# Runs the command on one thread. It adds up the time of the tasks that could all run at once, and the part of that in
# kernels and in GDAL's reading, which leave Python's lock free.
TIMED = """
import atexit, sys, threading, time
from cpu_fallback import Loop
from gpuseg.cli import main
from gpuseg.io.rasters.files import FileLayer
from gpuseg.running.tiling import runners

seconds, task = {"in tasks": 0, "unlocked": 0}, threading.local()

def timed(kind, function):
    def call(*args):
        began, found = time.thread_time(), function(*args)
        seconds[kind] += (time.thread_time() - began) * getattr(task, "is_free", False)
        return found
    return call

def run_task(shared, own, *earlier, call=timed("in tasks", runners._call)):
    task.is_free = not earlier  # a join has to wait for other tasks
    return call(shared, own)

runners._call = run_task
Loop.__call__, FileLayer._decode = timed("unlocked", Loop.__call__), timed("unlocked", FileLayer._decode)
sys.argv[1:] = "segment", *sys.argv[1:], "--threads", "1", "--overwrite", "--quiet"
atexit.register(lambda: print(*seconds.values()))
main()
"""


def _labels(images, together=False):
    """Return the labels of images, segmented one by one or `together`."""
    if together:
        return [result.labels for result in gpuseg.segment_many(images, channel_axis=0)]
    return [gpuseg.segment(image, channel_axis=0).labels for image in images]


def _cube(settings, scene):
    """Return 200 bands of 1300 x 1300 float32."""
    if settings.data:
        raster = Source(settings.data / "scenes/enmap_potsdam_224band.tif").read()
        return mirrored(np.delete(raster.values, raster.dead, axis=0)[:200], 1300)
    return scene[np.arange(200) % 4, :1300, :1300] + np.random.default_rng(0).random((200, 1300, 1300), np.float32)


def chips_and_bands(settings):
    """Print what many chips cost over one scene, and many bands over four."""

    def row(name, more, less, together=False):
        calls = {"gpuseg more": partial(_labels, more, together), "gpuseg less": partial(_labels, [less])}
        first, second = median_seconds(calls, settings.repeats)
        return [name, first, second, first / second]

    scene = mirrored(four_band_scene(settings).values, 2048)
    chips = [scene[:, y : y + 256, x : x + 256].copy() for y in range(0, 2048, 256) for x in range(0, 2048, 256)]
    rows = [row("64 chips of 256 x 256, over one scene", chips, scene)]
    cube = _cube(settings, scene)
    rows.append(row("the same through `segment_many`", chips, scene, together=True))
    best = min(own[2] for own in rows)  # both rows have timed the one scene, and it gets its better figure
    rows = [[name, seconds, best, seconds / best] for name, seconds, *_ in rows]
    for side in 1000, 1300:  # in one piece, and in tiles
        part = cube[:, :side, :side].copy()
        rows.append(row(f"200 bands over 4, at {side} x {side}", [part], part[9:89:20].copy()))
    table("auto, array to labels", ["", "seconds", "the other's", "ratio"], rows)


def many_files(values, folder):
    """Print how the time of a mosaic grows with its number of files, each of 64 x 64 pixels."""
    calls = {}
    for rows, cols in (10, 10), (25, 40):
        sheets = folder / f"{rows * cols} sheets"
        sheets.mkdir()
        scene = mirrored(values, 64 * cols)
        for row, col in np.ndindex(rows, cols):
            sheet = scene[:, 64 * row : 64 * row + 64, 64 * col : 64 * col + 64]
            place = {"crs": "EPSG:32631", "transform": Affine(1, 0, 64 * col, 0, -1, 5_400_000 - 64 * row)}
            with rasterio.open(
                sheets / f"{row}-{col}.tif", "w", "GTiff", 64, 64, 4, dtype=sheet.dtype, **place
            ) as file:
                file.write(sheet)
        calls[f"gpuseg {rows * cols}"] = partial(gpuseg.segment, sheets, mosaic=True)
    few, many = median_seconds(calls, 3)
    table("A mosaic, files to objects", ["seconds for 100 files", "for 1,000", "ratio"], [[few, many, many / few]])


def second_thread(settings):
    """Print what each method gains from a second thread."""
    values = timing_scenes(settings)[-1].values
    rows = []
    for method in methods.MODULES:
        calls = {f"gpuseg {n}": partial(labels_of, values, method, threads=n) for n in (1, 2)}
        one, two = median_seconds(calls, 1 if method in ("swa", "self-adaptive") else settings.repeats)
        rows.append([method, one, two, one / two])
    table("A second thread", ["", "seconds on one", "on two", "gain"], rows)


def serial_share(values, folder, side):
    """Print the share of a tiled run that more cores cannot shorten."""
    image = write(folder / "large.tif", mirrored(values, side))
    rows = []
    for output in "out.gpkg", "out.parts":
        start = sys.executable, "-c", TIMED, image, folder / output
        compiling = "--window", "0,0,900,900", "--tile-size", "600"
        subprocess.run([*start, *compiling], check=True, capture_output=True)
        seconds, printed = cpu_seconds(*start)  # with those of the writer's process
        serial, at_most = (1 - float(part) / seconds for part in printed.split())
        rows.append([output, seconds, serial, at_most, 1 / (serial + (1 - serial) / CORES)])
    heads = [
        "",
        "CPU seconds on one thread",
        "share outside the tiles' tasks",
        "with all that may hold Python's lock",
        f"speed-up that the first allows on {CORES} cores",
    ]
    table(f"{side:,} x {side:,} x 4, file to file", heads, rows)


def run(settings):
    """Print all four tables."""
    chips_and_bands(settings)
    second_thread(settings)
    values = four_bands_as_uint16(settings)
    with tempfile.TemporaryDirectory() as folder:
        many_files(values, Path(folder))
        serial_share(values, Path(folder), settings.side)
