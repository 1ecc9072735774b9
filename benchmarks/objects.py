"""After the segmentation: attributes, polygons and cuts."""

import tempfile
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely.geometry
from exactextract import exact_extract
from rasterio.features import shapes
from skimage.measure import regionprops_table

import gpuseg
from benchmarks.common import median_seconds, table, timing_scenes, write
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import IDENTITY
from gpuseg.objects.polygons import trace

PROPERTIES = (
    "area",
    "perimeter",
    "intensity_mean",
    "intensity_std",
    "intensity_min",
    "intensity_max",
    "inertia_tensor_eigvals",
)


def _compare(values, labels, repeats):
    """Return the row of times for attributes and polygons of one label image."""
    picture = np.moveaxis(values, 0, -1)
    cpu = CpuBackend()
    calls = {
        "gpuseg attributes": lambda: gpuseg.attributes(labels, values, device="cpu"),
        "regionprops_table": lambda: regionprops_table(labels, picture, PROPERTIES),
        "gpuseg polygons": lambda: trace(cpu, labels, find_runs(cpu, labels, labels.max())).shapes(IDENTITY),
        "shapes": lambda: [shapely.geometry.shape(outline) for outline, _ in shapes(labels)],
    }
    attributes, regionprops, polygons, by_rasterio = median_seconds(calls, repeats)
    return [labels.max(), attributes, regionprops / attributes, polygons, by_rasterio / polygons]


def _parcels(path, count, kind):
    """Return Voronoi cells over a raster. In a register they have many vertices, and do not quite meet."""
    with rasterio.open(path) as raster:
        frame = shapely.box(*raster.bounds)
        seeds = np.random.default_rng(0).uniform(raster.bounds[:2], raster.bounds[2:], (count, 2))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds))), frame)
    side = (frame.area / count) ** 0.5
    if kind == "a register":
        cells = shapely.segmentize(shapely.buffer(cells, -side / 100), side / 12)
    return geopandas.GeoDataFrame(geometry=cells[~shapely.is_empty(cells)], crs=raster.crs)


def partial_pixels(settings):
    """Print the time of `coverage="exact"` for 10,000 polygons, beside exactextract's better strategy."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for side, bands in (100, 1), (1000, 1), (1000, 4), (4000, 1):
            classes = np.random.default_rng(0).integers(1, 9, (bands, side, side), np.uint8)
            path = str(write(Path(folder, f"{side}-{bands}.tif"), classes))
            for kind in "a coverage", "a register":
                parcels = _parcels(path, 10_000, kind)
                row = [f"{side} x {side} x {bands}, {kind}"]
                for ours, theirs in (["sum"], ["mean", "sum"]), (["shares"], ["unique", "frac"]):
                    calls = {"gpuseg": partial(gpuseg.attributes, parcels, path, stats=ours, coverage="exact")}
                    for strategy in "feature-sequential", "raster-sequential":
                        calls[strategy] = partial(
                            exact_extract, path, parcels, theirs, strategy=strategy, output="pandas"
                        )
                    own, *peers = median_seconds(calls, settings.repeats)
                    row += [own, min(peers) / own]
                rows.append(row)
    table("10,000 polygons, exactly", ["", "mean and sum, s", "x exactextract", "shares, s", "x exactextract"], rows)


def run(settings):
    """Print the times of attributes, polygons and cuts."""
    partial_pixels(settings)
    values = timing_scenes(settings)[0].values
    rows = []
    for count in 10_000, min(300_000, values[0].size // 3):
        labels = gpuseg.segment(values, "multiresolution", n_segments=count).labels.astype(np.int32)
        rows.append(_compare(values, labels, 3))
    heads = ["objects", "attributes, s", "x regionprops_table", "polygons, s", "x rasterio shapes and Shapely"]
    table("Attributes and polygons", heads, rows)

    rows = []
    for method in "auto", "multiresolution":
        tree = gpuseg.hierarchy(values, method, device="cpu")
        calls = {
            "gpuseg tree": lambda method=method: gpuseg.hierarchy(values, method, device="cpu"),
            "gpuseg cut": lambda tree=tree: tree.cut(n_segments=2000).labels,
        }
        build, cut = median_seconds(calls, settings.repeats)
        rows.append([method, build, cut / build])
    table("Hierarchies", ["", "tree, s", "a cut / the tree"], rows)
