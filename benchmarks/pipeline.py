"""After the objects: zonal statistics against rasterstats, and a Sentinel-2-sized scene to a classified map."""

import tempfile
from pathlib import Path

import numpy as np
import rasterstats

import gpuseg
from benchmarks.common import four_bands_as_uint16, mirrored, race, table, usage_of, write, write_samples
from benchmarks.processes import COMMAND
from benchmarks.tiles import SIDE


def _zonal(values, folder, repeats):
    """Print the time of zonal statistics beside rasterstats', after checking that they agree."""
    image = write(folder / "band.tif", mirrored(values[:1], 2000))
    polygons = folder / "objects.gpkg"
    labels = folder / "objects.tif"
    gpuseg.segment(image, "watershed-lambda", n_segments=10_000).save(polygons, labels)
    ours = ["median", "p90", "majority"]
    theirs = "mean std min max median percentile_90 majority"
    calls = {
        "gpuseg, from polygons": lambda: gpuseg.attributes(polygons, image, stats=ours),
        "gpuseg, from a label raster": lambda: gpuseg.attributes(labels, image, stats=ours),
        "rasterstats": lambda: rasterstats.zonal_stats(str(polygons), str(image), stats=theirs, nodata=65535),
    }
    times, results = race(calls, repeats)
    for name, key in ("median_b1", "median"), ("p90_b1", "percentile_90"), ("majority_b1", "majority"):
        np.testing.assert_allclose(results["gpuseg, from polygons"][name], [row[key] for row in results["rasterstats"]])
    rows = [[name, seconds, times["rasterstats"] / seconds] for name, seconds in times.items()]
    table("Seven statistics of 10,000 objects on 2,000 x 2,000 pixels", ["", "seconds", "x rasterstats"], rows)


def _maps(values, folder):
    """Print the time and the memory from a large scene to its map."""
    flags = folder / "map.tif", "--samples", write_samples(values, folder / "samples.csv"), "--overwrite", "--quiet"
    tenth, whole = (write(folder / f"{side}.tif", mirrored(values, side)) for side in (round(SIDE / 10**0.5), SIDE))
    usage_of(*COMMAND, "classify", tenth, *flags, "--window", "0,0,400,400", "--tile-size", 256)  # compile
    small, large = (usage_of(*COMMAND, "classify", path, *flags) for path in (tenth, whole))
    heads = ["seconds", "peak GB", "time, relative to a scene a tenth as large", "memory, likewise"]
    row = [large.seconds, large.peak_bytes / 1e9, large.seconds / small.seconds, large.peak_bytes / small.peak_bytes]
    table(f"{SIDE:,} x {SIDE:,} x 4 uint16 to a classified GeoTIFF, with no option", heads, [row])


def run(settings):
    """Print both tables."""
    values = four_bands_as_uint16(settings)
    with tempfile.TemporaryDirectory() as folder:
        _zonal(values, Path(folder), settings.repeats)
        _maps(values, Path(folder))
