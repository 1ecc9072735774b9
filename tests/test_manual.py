"""Every example in the manual runs, on the demo under the names that the pages use.

The tutorial and the recipes have tests of their own. The command is the `gpuseg` on the PATH, or else this Python's.
"""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import geopandas
import numpy as np
import pytest
from affine import Affine

import gpuseg
from gpuseg.running.demo_scene import CLASSES
from tests.helpers import UTM, synthetic, write

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in sorted(ROOT.glob("docs/**/*.md")) if page.stem not in ("tutorial", "products", "architecture")
]


def blocks_of(page):
    found = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [(language, block) for language, block in found if "gpuseg" in block]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("manual"), synthetic(256)
    for name in "scene", "first", "second", "a", "b", "may", "july", "scenes/one", "scenes/two", "chips/one":
        (folder / name).parent.mkdir(exist_ok=True)
        write(folder / f"{name}.tif", scene.values)
    planes = {"red": scene.values[0], "nir": scene.values[3], "height": scene.values[1], "labels": scene.objects}
    for name, plane in (planes | dict.fromkeys(("scl_may", "scl_july"), np.full((256, 256), 4, np.uint8))).items():
        write(folder / f"{name}.tif", plane)
    (folder / "sheets").mkdir()
    for col in 0, 128:
        place = UTM["transform"] * Affine.translation(col, 0)
        write(folder / f"sheets/{col}.tif", scene.values[..., col : col + 128], transform=place)
    objects = gpuseg.segment(folder / "scene.tif").to_geodataframe()
    inside = objects.representative_point()
    cols, rows = np.array(~UTM["transform"] * (inside.x, inside.y), int)
    kinds = np.array(CLASSES)[scene.classes[scene.objects[rows, cols] - 1]]
    drawn = geopandas.GeoDataFrame({"class": kinds, "cover": kinds}, geometry=objects.geometry)
    for name, features in {"samples": drawn, "parcels": drawn, "drawn": drawn[kinds == "roof"][:6]}.items():
        features.to_file(folder / f"{name}.gpkg")
    drawn[["class"]].assign(x=inside.x, y=inside.y).to_csv(folder / "points.csv", index=False)
    return folder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.stem)
def test_a_pages_examples_run(page, inputs, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep + sysconfig.get_path("scripts"))
    for number, (language, block) in enumerate(blocks_of(page)):
        monkeypatch.chdir(shutil.copytree(inputs, tmp_path / str(number)))
        if language == "python":
            exec(block, {"gpuseg": gpuseg, "parcels": geopandas.read_file("parcels.gpkg")})
        else:
            commands = [line for line in block.replace("\\\n", "").splitlines() if line.startswith("gpuseg ")]
            done = subprocess.run(["bash", "-ec", "\n".join(commands)], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
