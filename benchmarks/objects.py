"""After the segmentation: attributes, polygons and cuts."""

import numpy as np
import shapely.geometry
from rasterio.features import shapes
from skimage.measure import regionprops_table

import gpuseg
from benchmarks.common import median_seconds, table, timing_scenes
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


def run(settings):
    """Print the times of attributes, polygons and cuts."""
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
