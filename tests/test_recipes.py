"""The recipes in docs/products.md run as written, on made files that are laid out as those products are."""

import re
import subprocess
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.warp import transform

from tests.helpers import command, synthetic, write
from tests.io.test_stac import CLOUDS, items

pytestmark = pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
PAGE = (Path(__file__).parents[1] / "docs/products.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
RED, GREEN, BLUE, NIR = synthetic(96).values
CLOUD = CLOUDS[0][::2, ::2].repeat(2, 0).repeat(2, 1)


def run(block):
    """Let the shell expand the command's words, and return the objects."""
    words = subprocess.run(["bash", "-c", block.replace("gpuseg", r"printf '%s\0'")], capture_output=True, text=True)
    done = command(*words.stdout.split("\0")[:-1])
    assert done.exit_code == 0 and "Warning" not in done.stderr, done.stderr
    return geopandas.read_file(next(Path().glob("*.gpkg")))


def test_sentinel_2(here):
    folder = here / "S2B_MSIL2A_20230604T104629_N0509_R051_T31UEP_20230604T135106.SAFE/GRANULE/L2A_T31UEP/IMG_DATA"
    planes = {"B02": BLUE, "B03": GREEN, "B04": RED, "B08": NIR, "AOT": 0 * RED}
    files = {(name, 10): np.where(CLOUD, 9000, plane + 1000) for name, plane in planes.items()}
    for (name, metres), values in (files | {("SCL", 20): (4 + 5 * CLOUD[::2, ::2]).astype(np.uint8)}).items():
        (folder / f"R{metres}m").mkdir(parents=True, exist_ok=True)
        path = folder / f"R{metres}m/T31UEP_20230604T104629_{name}_{metres}m.jp2"
        write(path, values, transform=Affine(metres, 0, 5e5, 0, -metres, 5.4e6), quality=100, reversible=True)
    found = run(BLOCKS[0])
    assert found["pixels"].sum() == (~CLOUD).sum()
    assert np.average(found["mean_nir"], weights=found["pixels"]) == pytest.approx(NIR[~CLOUD].mean() / 1e4)


def test_landsat(here):
    (x,), (y,) = np.round(transform("EPSG:32632", "EPSG:32631", [279_000], [5_400_000]))
    scenes = {
        "LC08_L2SP_197026_20230601_20230607": (32631, x, y),
        "LC09_L2SP_196026_20230602_20230604": (32632, 279_000, 5.4e6),
    }
    for (name, (crs, left, top)), cloud in zip(scenes.items(), (CLOUD[::-1, ::-1], CLOUD)):
        place = {"crs": rasterio.CRS.from_epsg(crs), "transform": Affine(30, 0, left, 0, -30, top)}
        for number, plane in enumerate([BLUE, BLUE, GREEN, RED, NIR, NIR], 1):
            stored = np.rint((np.where(cloud, 0.9, plane / 1e4) + 0.2) / 2.75e-5).astype(np.uint16)
            write(here / f"{name}_02_T1_SR_B{number}.TIF", stored, nodata=0, **place)
        write(here / f"{name}_02_T1_QA_PIXEL.TIF", np.where(cloud, 22280, 21824).astype(np.uint16), nodata=1, **place)
    found = run(BLOCKS[1])
    assert found.crs == "EPSG:32632" and found["pixels"].sum() > 96 * 96  # each fills the other's cloud
    assert found["max_red"].max() == pytest.approx(RED.max() / 1e4, rel=0.05)


@pytest.mark.extras
def test_stac(here):
    pytest.importorskip("stackstac")
    pytest.importorskip("odc.stac")
    scope = {"items": items(here)}
    for item in scope["items"]:
        for name in "red", "nir":
            item.assets[name].extra_fields["raster:bands"][0].update(scale=1e-4, offset=-0.1)
    for block in BLOCKS[2:]:
        exec(block, scope)
        table = scope["fields"].to_geodataframe()
        assert table["pixels"].sum() == 96 * 96
        assert table.filter(regex="max.*red").max(axis=None) == pytest.approx((RED.max() + 6) / 1e4 - 0.1)
