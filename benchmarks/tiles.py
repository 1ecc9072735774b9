"""Tiled runs: seams, and a scene the size of a Sentinel-2 tile."""

import tempfile
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks.common import four_band_scene, four_bands_as_uint16, mirrored, table, timing_scenes, usage_of, write
from benchmarks.processes import COMMAND
from tests.reference.heap import squared_error

METHODS = "auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided"
SIDE = 10_980
TILE = 256
# The first rows and columns of crops of a scene, which put the tiles' borders on other ground.
CORNERS = (0, 0), (37, 91), (113, 19), (171, 203), (229, 141), (64, 160)


def on_borders(labels, first=TILE):
    """Return the number of pixel edges that part two objects on the tiles' borders, or on lines from `first` on."""
    return sum((turned[first - 1 : -1 : TILE] != turned[first::TILE]).sum() for turned in (labels, labels.T))


def _against(values, labels, whole):
    """Return the boundaries on tile borders, the count and the squared error, over those of the untiled run."""
    error = squared_error(values, labels) / squared_error(values, whole)
    return on_borders(labels) / on_borders(whole), labels.max() / whole.max(), error


def seams(settings):
    """Print how tiled runs differ from untiled ones."""
    four = four_band_scene(settings)
    rows = []
    for method in METHODS:
        tiled = []
        turned = []
        for scene in *timing_scenes(settings), four:
            values = scene.values
            whole = gpuseg.segment(scene.values, method).labels
            tiled.append(_against(values, gpuseg.segment(values, method, tile_size=TILE).labels, whole))
            turned.append(_against(values, gpuseg.segment(values.transpose(0, 2, 1), method).labels.T, whole)[2])
        rows.append([method, *(f"{min(ratios):.3f}-{max(ratios):.3f}" for ratios in (*zip(*tiled), turned))])
    heads = ["", "boundaries on tile borders", "objects", "squared error", "squared error, untiled but transposed"]
    table(f"Tiles of {TILE} over the untiled run: the range over three scenes", heads, rows)


def seam_or_scatter(settings):
    """Print `csvd`'s boundaries over one piece's, on tile borders and on lines within the tiles."""
    borders = []
    within = []
    for scene in *timing_scenes(settings), four_band_scene(settings):
        for row, col in CORNERS:
            values = scene.values[:, row:, col:]
            whole, tiled = (gpuseg.segment(values, "csvd", tile_size=size).labels for size in (None, TILE))
            borders.append(on_borders(tiled) / on_borders(whole))
            within += [on_borders(tiled, first) / on_borders(whole, first) for first in range(32, TILE - 31, 4)]
    rows = [
        [name, np.mean(ratios), np.std(ratios), min(ratios), max(ratios)]
        for name, ratios in (("on tile borders", borders), ("on lines within tiles", within))
    ]
    table(f"Boundaries of csvd over {len(borders)} crops", ["", "mean", "deviation", "least", "most"], rows)


def large_scene(settings):
    """Print the time and the memory of a large scene, and how they grow."""
    rows = []
    values = four_bands_as_uint16(settings)
    with tempfile.TemporaryDirectory() as folder:
        big, tenth = (
            write(Path(folder, f"{side}.tif"), mirrored(values, side)) for side in (SIDE, round(SIDE / 10**0.5))
        )
        for method, end in ("auto", "tif"), ("auto", "gpkg"), ("multiresolution", "tif"):
            flags = Path(folder, f"out.{end}"), "--method", method, "--overwrite", "--quiet"
            usage_of(*COMMAND, "segment", tenth, *flags, "--window", "0,0,300,300", "--tile-size", 128)  # compile
            in_memory = usage_of(*COMMAND, "segment", tenth, *flags).seconds
            small, large = (usage_of(*COMMAND, "segment", path, *flags, "--tile-size", 2048) for path in (tenth, big))
            growth = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
            rows.append([method, end, large.seconds, large.peak_bytes / 1e9, large.seconds / 10 / in_memory, *growth])
        plain = *COMMAND, "segment", big, Path(folder, "out.gpkg"), "--overwrite", "--quiet"
        default = usage_of(*plain)
        rows.append(["auto, in the default tiles", "gpkg", default.seconds, default.peak_bytes / 1e9, None, None, None])
    heads = ["", "output", "seconds", "peak GB", "time for each pixel, relative to one piece"]
    heads += ["time, relative to a scene a tenth as large", "memory, likewise"]
    table(f"{SIDE:,} x {SIDE:,} x 4 uint16, file to file", heads, rows)


def run(settings):
    """Print the three tables."""
    seams(settings)
    seam_or_scatter(settings)
    large_scene(settings)
