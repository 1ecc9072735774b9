"""Tiled runs: seams, and a scene the size of a Sentinel-2 tile."""

import tempfile
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks.common import four_band_scene, mirrored, table, timing_scenes, watched, write
from benchmarks.processes import COMMAND
from tests.reference.heap import squared_error

METHODS = "auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided"
SIDE = 10_980
TILE = 256


def _against(values, labels, whole):
    def on_borders(image):
        return sum((turned[TILE - 1 : -1 : TILE] != turned[TILE::TILE]).sum() for turned in (image, image.T))

    error = squared_error(values, labels) / squared_error(values, whole)
    return on_borders(labels) / on_borders(whole), labels.max() / whole.max(), error


def run(settings):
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

    rows = []
    values = four.values.astype(np.uint16) * (16 if four.values.dtype == np.uint8 else 1)
    with tempfile.TemporaryDirectory() as folder:
        big, tenth = (
            write(Path(folder, f"{side}.tif"), mirrored(values, side)) for side in (SIDE, round(SIDE / 10**0.5))
        )
        for method, end in ("auto", "tif"), ("auto", "gpkg"), ("multiresolution", "tif"):
            flags = Path(folder, f"out.{end}"), "--method", method, "--overwrite", "--quiet"
            watched(*COMMAND, "segment", tenth, *flags, "--window", "0,0,300,300", "--tile-size", 128)  # compile
            in_memory = watched(*COMMAND, "segment", tenth, *flags)[0]
            small, large = (watched(*COMMAND, "segment", path, *flags, "--tile-size", 2048) for path in (tenth, big))
            rows.append(
                [
                    method,
                    end,
                    large[0],
                    large[1] / 1e9,
                    large[0] / 10 / in_memory,
                    large[0] / small[0],
                    large[1] / small[1],
                ]
            )
    heads = ["", "output", "seconds", "peak GB", "time a pixel / in memory", "time / a tenth's", "memory / a tenth's"]
    table(f"{SIDE:,} x {SIDE:,} x 4 uint16, file to file", heads, rows)
