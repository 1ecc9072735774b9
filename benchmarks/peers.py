"""Other tools. Each takes a (rows, cols, bands) uint8 picture or a file, and gives labels from 1."""

import importlib.util
import shutil
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from skimage import filters, measure, morphology, segmentation

from benchmarks.common import process, write

HAS_HIGRA = importlib.util.find_spec("higra") is not None
HAS_OTB = shutil.which("otbcli_Segmentation") is not None
HAS_GRASS = shutil.which("grass") is not None


def felzenszwalb(picture, scale=100):
    """Run scikit-image's felzenszwalb."""
    return segmentation.felzenszwalb(picture, scale=scale, sigma=0.5, min_size=30) + 1


def slic(picture, count, compactness=0.2, convert2lab=False):
    """Run scikit-image's SLIC."""
    return segmentation.slic(picture, count, compactness=compactness, convert2lab=convert2lab)


def watershed(picture, depth=0.02):
    """Run scikit-image's watershed on a Sobel gradient, with all below `depth` flattened."""
    relief = np.sqrt(np.mean([filters.sobel(band) ** 2 for band in np.moveaxis(picture, -1, 0)], axis=0))
    return segmentation.watershed(relief, measure.label(morphology.local_minima(np.maximum(relief, depth))))


def higra_ward(picture, count):
    """Cut Higra's Ward tree at a count."""
    import higra

    graph = higra.get_4_adjacency_graph(picture.shape[:2])
    tree, heights = higra.binary_partition_tree_ward_linkage(graph, picture.reshape(-1, picture.shape[2]).astype(float))
    cut = higra.labelisation_horizontal_cut_from_num_regions(tree, heights, count)
    return cut.reshape(picture.shape[:2]) + 1


def otb(image, output, spectral_range=15):
    """Run Orfeo ToolBox's mean shift, from file to file."""
    mean_shift = "-filter", "meanshift", "-filter.meanshift.ranger", spectral_range, "-filter.meanshift.minsize", 30
    raster = "-mode", "raster", "-mode.raster.out", output, "uint32"
    process("otbcli_Segmentation", "-in", image, *mean_shift, *raster)


def grass(image, output, threshold=0.1):
    """Run GRASS's i.segment, from file to file."""
    script = (
        'r.in.gdal "$1" output=scene && g.region raster=$(g.list raster | head -1) && '
        "i.group group=bands input=$(g.list raster separator=comma) && "
        f"i.segment group=bands output=objects threshold={threshold} minsize=30 memory=4000 && "
        'r.out.gdal -c objects output="$2" type=UInt32 --overwrite'
    )
    process("grass", "--tmp-location", image, "--exec", "sh", "-c", script, "sh", image, output)


def through_files(tool, picture, *settings):
    """Run a tool that needs files on a picture, and return its labels."""
    with tempfile.TemporaryDirectory() as folder:
        tool(write(Path(folder, "in.tif"), np.moveaxis(picture, -1, 0)), Path(folder, "out.tif"), *settings)
        with rasterio.open(Path(folder, "out.tif")) as dataset:
            return dataset.read(1)
