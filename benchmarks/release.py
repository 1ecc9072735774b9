"""Race this checkout against an earlier release, given as --release DIR, in turns and with the same options."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, four_bands_as_uint16, mirrored, table, usage_of, write
from benchmarks.processes import COMMAND
from gpuseg import methods
from gpuseg.backend.cache import cache_dir

ARRAY_SIDE = 1000
# Prints each method's best time from an array to labels.
IN_MEMORY = """
import sys, time, numpy as np, gpuseg

values = np.load(sys.argv[1])
for method in sys.argv[2:]:
    own = {"samples": (values[0] > np.median(values[0])) + 1} if method == "self-adaptive" else {}
    times = []
    for _ in range(3):
        began = time.perf_counter()
        gpuseg.segment(values, method, device="cpu", **own).labels
        times.append(time.perf_counter() - began)
    print(min(times))
"""


def _environment(checkout, cache):
    """Return the environment in which Python imports that checkout."""
    return os.environ | {"PYTHONPATH": str(checkout), "GPUSEG_CACHE_DIR": str(cache)}


def _to_a_geopackage(checkout, cache, image, *flags):
    """Run one checkout's command, and return its `Usage`."""
    words = "segment", image, image.with_suffix(".gpkg"), "--overwrite", "--quiet", "--device", "cpu", *flags
    return usage_of(*COMMAND, *words, env=_environment(checkout, cache), cwd=checkout)


def from_a_file(values, folder, checkouts, settings):
    """Print both checkouts' time and memory from a file to a GeoPackage."""
    small, large = (write(folder / f"{side}.tif", mirrored(values, side)) for side in (256, settings.side))
    caches = [folder / f"cache {k}" for k in range(len(checkouts))]
    first = [_to_a_geopackage(*own, small) for own in zip(checkouts, caches)]
    for own in zip(checkouts, caches):
        _to_a_geopackage(*own, large, "--window", "0,0,2000,2000", "--tile-size", 1280)  # which compiles the rest
    compressed = write(folder / "compressed.tif", mirrored(values, settings.side), compress="deflate", predictor=2)
    found = {"a first run": first}
    for name, image in (f"{settings.side:,} x {settings.side:,} x 4", large), ("the same, compressed", compressed):
        turns = [[_to_a_geopackage(*own, image) for own in zip(checkouts, caches)] for _ in range(settings.repeats)]
        found[name] = np.median(turns, axis=0)
    rows = [[name, a[0], b[0], a[0] / b[0], a[1] / 1e9, b[1] / 1e9] for name, (a, b) in found.items()]
    table("To a GeoPackage", ["", "seconds", "the release's", "ratio", "peak GB", "the release's"], rows)


def from_an_array(values, folder, checkouts, repeats):
    """Print both checkouts' time from an array to labels, for each method."""
    np.save(folder / "scene.npy", mirrored(values, ARRAY_SIDE))

    def times(checkout):
        words = sys.executable, "-c", IN_MEMORY, folder / "scene.npy", *methods.MODULES
        printed = subprocess.check_output(words, env=_environment(checkout, cache_dir()), cwd=checkout, text=True)
        return [float(seconds) for seconds in printed.split()]

    turns = np.array([[times(checkout) for checkout in checkouts] for _ in range(repeats)])
    rows = []
    for method, (ours, theirs) in zip(methods.MODULES, turns.transpose(2, 1, 0)):
        rows.append([method, statistics.median(ours), statistics.median(theirs), statistics.median(ours / theirs)])
    table(f"{ARRAY_SIDE:,} x {ARRAY_SIDE:,} x 4, array to labels", ["", "seconds", "the release's", "ratio"], rows)


def run(settings):
    """Print both tables."""
    if settings.release is None:
        print("\nThe suite `release` needs --release, with a checkout of an earlier release.")
        return
    values = four_bands_as_uint16(settings)
    checkouts = ROOT, settings.release.absolute()
    with tempfile.TemporaryDirectory() as folder:
        from_a_file(values, Path(folder), checkouts, settings)
        from_an_array(values, Path(folder), checkouts, settings.repeats)
