"""The most that any GPU could gain: the host's CPU time in a playback over a GPU that takes none. See playback.py."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks import playback
from benchmarks.common import cpu_seconds, four_bands_as_uint16, mirrored, table, write
from benchmarks.processes import COMMAND
from gpuseg.backend.cache import cache_dir
from tests import mock_driver

ARRAY_SIDE = 2048  # at most, so that it is one piece


def _played_back(folder, *arguments):
    """Record a run and play it back.

    Return its counts, and the process's CPU seconds less the harness's.
    """
    with tempfile.TemporaryDirectory(dir=folder) as tape:
        start = sys.executable, "-m", playback.__name__
        cpu_seconds(*start, "record", tape, *arguments)
        seconds, printed = cpu_seconds(*start, "play", tape, *arguments, env=mock_driver.environment(cache_dir()))
    counts = json.loads(printed.splitlines()[-1])
    return counts, seconds - counts["harness seconds"]


def _row(name, pixels, cpu, host, counts):
    """Return one run's row of the table."""
    megapixels = pixels / 1e6
    return [name, cpu, host, host / cpu, counts["launches"] / megapixels, counts["waits"] / megapixels]


def from_a_file(folder, values, method, side, suffixes):
    """Return a row for each kind of output.

    A small tiled run comes first, so that no kernel is left to compile.
    """
    image = write(folder / "scene.tif", mirrored(values, side))
    rows = {}
    for end in suffixes:
        words = "segment", image, folder / f"out.{end}", "--method", method, "--threads", 1, "--overwrite", "--quiet"
        compiling = "--window", "0,0,900,900", "--tile-size", 600
        for part in [compiling, ()] if end == "gpkg" else [()]:
            cpu = cpu_seconds(*COMMAND, *words, *part, "--device", "cpu")[0]
            counts, host = _played_back(folder, *words, *part, "--device", "cuda")
        rows[end] = _row(f"`{method}`, file to .{end}", side**2, cpu, host, counts)
    return rows


def from_an_array(folder, values, method, side):
    """Return the row of a run from a CuPy array to labels."""
    image = mirrored(values, side)
    np.save(folder / "scene.npy", image)
    for _ in range(2):
        began = time.process_time()
        gpuseg.segment(image, method, device="cpu", threads=1)
    cpu = time.process_time() - began
    counts = _played_back(folder, folder / "scene.npy", method)[0]
    return _row(f"`{method}`, CuPy array of {side:,} x {side:,} to labels", side**2, cpu, counts["seconds"], counts)


def run(settings):
    """Print the host's share of each run."""
    if not mock_driver.AVAILABLE:
        print("\nThe suite `replay` needs Linux, a C compiler and a cuda extra.")
        return
    values = four_bands_as_uint16(settings)
    by_method = {}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for method in settings.methods:
            suffixes = ("gpkg",) if by_method else ("gpkg", "tif")
            by_method[method] = from_a_file(Path(folder), values, method, settings.side, suffixes)
            rows += by_method[method].values()
        rows.append(from_an_array(Path(folder), values, settings.methods[0], min(settings.side, ARRAY_SIDE)))
    heads = ["", "CPU seconds on one thread", "the host's in playback", "share", "launches a Mpx", "waits a Mpx"]
    table(f"Playback of {settings.side:,} x {settings.side:,} x 4 pixels", heads, rows)
    print(f"\nFile to file is a whole process, with its imports. Stubbed: {playback.STUBBED}.")
    if settings.json:
        gpkg, tif = by_method[settings.methods[0]].values()
        figures = {"host_share_gpkg": gpkg[3], "host_share_tif": tif[3]}
        print(json.dumps(figures | {"launches_per_mpx": gpkg[4], "waits_per_mpx": gpkg[5]}))
