"""`line-based`, `swa` and `self-adaptive` in tiles: how they differ from one piece, and a Sentinel-2-sized scene."""

import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.adaptive import sparse, split, with_lattice
from benchmarks.common import (
    four_bands_as_uint16,
    mean_best_iou,
    mirrored,
    reference_scenes,
    table,
    usage_of,
    write,
    write_samples,
)
from benchmarks.processes import COMMAND
from benchmarks.tiles import SIDE, TILE, on_borders
from gpuseg.running.tiling import aggregates

METHODS = "line-based", "swa", "self-adaptive"
LARGE_LEVEL = 5  # that the tiles of a scene of SIDE x SIDE hand up


def _against_one_piece(scene, method):
    """Return the tiled run's count and boundaries on tile borders over one piece's, and its gain in best IoU."""
    options = {}
    if method == "self-adaptive":
        options["samples"] = with_lattice(split(scene.reference, 0)[0] > 0, scene.reference)
    whole = scene.segment(method, **options).labels
    tiled = scene.segment(method, tile_size=TILE, **options).labels
    gain = mean_best_iou(tiled, scene.reference) - mean_best_iou(whole, scene.reference)
    return tiled.max() / whole.max(), on_borders(tiled) / on_borders(whole), gain, (tiled == whole).all()


def seams(settings):
    """Print how tiles differ from one piece. The last row hands up the level that a large scene would."""
    scenes = [scene for scene in reference_scenes(settings) if max(scene.reference.shape) > TILE]
    as_if_large = mock.patch.object(aggregates, "level_to_hand_up", lambda *_: LARGE_LEVEL)
    runs = [(f"`{method}`", method, nullcontext()) for method in METHODS]
    runs.append((f"`swa`, from level {LARGE_LEVEL}", "swa", as_if_large))
    rows = []
    for name, method, context in runs:
        own = sparse(scenes) if method == "self-adaptive" else scenes
        if not own:
            continue
        with context:
            *figures, is_equal = np.array([_against_one_piece(scene, method) for scene in own]).T
        ranges = [f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})" for values in figures]
        rows.append([name, *ranges, f"{int(is_equal.sum())} of {len(own)}"])
    heads = ["", "objects", "boundaries on tile borders", "gain in best IoU", "equal labels"]
    table(f"Tiles of {TILE} over one piece: the mean and the range over the scenes", heads, rows)


def large_scene(settings):
    """Print the time and the memory of a large scene with no option, and the time over that of a tenth of it."""
    values = four_bands_as_uint16(settings)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tenth, whole = (write(folder / f"{side}.tif", mirrored(values, side)) for side in (round(SIDE / 10**0.5), SIDE))
        tiny = write(folder / "tiny.tif", mirrored(values, max(values.shape)))
        samples = "--samples", write_samples(values, folder / "samples.csv")
        for method in METHODS:
            flags = folder / "out.gpkg", "--method", method, "--overwrite", "--quiet"
            if method == "self-adaptive":
                flags += samples
            for tiles in (), ("--tile-size", 512):
                usage_of(*COMMAND, "segment", tiny, *flags, *tiles)  # which compiles the kernels
            small, large = (usage_of(*COMMAND, "segment", image, *flags) for image in (tenth, whole))
            rows.append([f"`{method}`", large.seconds, large.peak_bytes / 1e9, large.seconds / small.seconds])
    heads = ["", "seconds", "peak GB", "times as long as a tenth of the pixels"]
    table(f"{SIDE:,} x {SIDE:,} x 4 uint16 to a GeoPackage, with no option", heads, rows)


def run(settings):
    """Print both tables."""
    seams(settings)
    large_scene(settings)
