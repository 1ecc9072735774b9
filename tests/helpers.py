import functools
import importlib.util
import os
import pkgutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from hypothesis import strategies as st
from skimage.measure import label

import gpuseg
from gpuseg import methods
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import Kernel
from gpuseg.cli import cli
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.running import demo_scene

DATA_VARIABLE = "GPUSEG_TEST_DATA"
# The folder of the real scenes: the one that the variable names, or else shared/data beside the checkout.
DATA = Path(os.environ.get(DATA_VARIABLE) or Path(__file__).parents[2] / "shared" / "data").absolute()
NO_DATA = f"needs the real scenes; set {DATA_VARIABLE} to their folder, as CONTRIBUTING.md describes"
SCENES = sorted(
    str(path.relative_to(DATA)) for pattern in ("scenes/*.tif", "*/*/image.tif") for path in DATA.glob(pattern)
) or ["scenes/absent.tif"]
CPU = CpuBackend()
UTM = {"crs": "EPSG:32631", "transform": Affine(2, 0, 500_000, 0, -2, 5_400_000)}


def real(name):
    """The path of a real scene, or a skip where the public test data is absent."""
    if not (DATA / name).exists():
        pytest.skip(NO_DATA)
    return DATA / name


def read(path):
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        return dataset.read()


def write(path, values, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    shape = {"count": len(values), "height": values.shape[1], "width": values.shape[2], "dtype": values.dtype.name}
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, "w", **shape | UTM | profile) as dataset:
        dataset.write(values)
    return path


@functools.cache
def synthetic(size=256, seed=0):
    return demo_scene.generate(size, seed)


def raw_scene(values, valid=None, backend=CPU):
    """A scene of exactly these values."""
    values = np.asarray(values, np.float32).reshape(-1, *np.shape(values)[-2:])
    same = Stretch(np.arange(len(values), dtype=np.int32), np.zeros(len(values)), np.ones(len(values)))
    return make_scene(
        backend, values, np.ones(values.shape[1:], bool) if valid is None else valid, "none", stretch=same
    )


def run(image, method, **options):
    """`segment` with any method's defaults. One that needs samples gets two classes in a checkerboard."""
    if "samples" in methods.option_fields(method):
        shape = image.shape[-2:] if hasattr(image, "shape") else read(image).shape[1:]
        valid = np.asarray(options.get("mask", np.ones(shape, bool)))
        order = np.cumsum(valid).reshape(shape)
        options.setdefault("trees", 10)
        options.setdefault(
            "samples", np.where(order % max(1, order.max() // 64) == 0, 1 + (2 * order > order.max()), 0)
        )
    return gpuseg.segment(image, method, **{"device": "cpu"} | options)


def gpu_kernels():
    names = [found.name for found in pkgutil.walk_packages(gpuseg.__path__, "gpuseg.")]
    names = [name for name in names if "qgis_plugin." not in name]
    if not importlib.util.find_spec("cupy"):
        names = [name for name in names if not name.startswith("gpuseg.backend.cuda")]
    modules = [importlib.import_module(name) for name in names]
    values = (value for module in modules for value in vars(module).values())
    return {value.function for value in values if isinstance(value, Kernel) and not value.on_host}


def command(*args):
    return CliRunner().invoke(cli, [str(arg) for arg in args], catch_exceptions=False)


def assert_one_line_error(result, *words):
    lines = [line for line in result.stderr.splitlines() if not line.startswith(("Compiling", "Warning"))]
    assert result.exit_code != 0 and len(lines) == 1 and lines[0].startswith("Error: "), result.output
    assert all(word in lines[0] for word in words), lines[0]


def assert_partition(labels, valid=None):
    """1..N with none unused, each 4-connected, and 0 exactly on invalid pixels."""
    assert ((labels > 0) == (True if valid is None else valid)).all()
    assert len(np.unique(labels[labels > 0])) == labels.max()
    assert label(labels, connectivity=1).max() == labels.max()


def same_partition(a, b):
    pairs = np.unique(np.stack([a.ravel(), b.ravel()]), axis=1).shape[1]
    return pairs == len(np.unique(a)) == len(np.unique(b)) and ((a == 0) == (b == 0)).all()


@st.composite
def images(draw, most=24):
    """Small blocky, noisy or tied images, and masks."""
    bands, rows, cols = draw(st.integers(1, 4)), draw(st.integers(1, most)), draw(st.integers(1, most))
    random, block = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from([1, 3, 8]))
    levels = draw(st.sampled_from([1, 2, 5, 200]))
    values = random.integers(0, levels, (bands, rows, cols)).repeat(block, 1).repeat(block, 2)[:, :rows, :cols]
    values = values + draw(st.sampled_from([0, 0.05, 1])) * levels * random.standard_normal(values.shape)
    valid = random.random((rows, cols)) >= draw(st.sampled_from([0, 0.1, 0.5]))
    valid.flat[0] = True
    return values.astype(np.float32), valid


@st.composite
def label_images(draw, most=14):
    """Connected objects with many holes and corner contacts."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(1, most)), draw(st.integers(1, most))
    shares = draw(st.sampled_from([(0, 0.5, 0.5), (0.3, 0.7, 0), (0.15, 0.7, 0.15), (0.1, 0.45, 0.45)]))
    classes = random.choice(3, shape, p=shares)
    classes.flat[0] = 1
    return label(classes, connectivity=1).astype(np.int32)


def hard_images(size):
    """Images on which plain mutual-best merging takes thousands of rounds."""
    random, (y, x) = np.random.default_rng(0), np.indices((size, size), np.float32)
    specks = np.zeros((size, size), np.float32)
    specks[2::8, 2::8] = random.uniform(1, 255, specks[2::8, 2::8].shape)
    planes = {"flat": 0 * x, "specks": specks, "ramp": x, "bowl": x * x + y * y, "checkerboard": (x + y) % 2}
    noise = random.random((3, size, size), np.float32)
    return {name: np.stack([plane] * 3) for name, plane in planes.items()} | {"noise": noise}
