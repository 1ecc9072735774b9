import json
import re

import numpy as np
import pytest

import gpuseg
from gpuseg.api.calls import Call
from tests.helpers import UTM, assert_one_line_error, command, synthetic, write


def data_of(page):
    return json.loads(re.search(r'application/json">(.*?)</script>', page.html)[1])


@pytest.mark.long
@pytest.mark.parametrize(("bands", "method"), [(3, "multiresolution"), (20, "auto")])
def test_a_megapixel_of_noise_takes_under_8_mb(here, bands, method):
    noise = np.random.default_rng(0).random((bands, 1024, 1024), np.float32)
    page = gpuseg.hierarchy(noise, method).explore("page.html")
    assert 3e6 < (here / "page.html").stat().st_size < 8e6 and len(data_of(page)["bands"]) == min(bands, 16)


@pytest.mark.parametrize("method", ["auto", "multiresolution", "swa"])
@pytest.mark.parametrize("image", [np.ones((1, 1)), np.zeros((9, 9)), np.eye(2) * 1e300], ids=["one", "flat", "huge"])
def test_the_plainest_scenes_have_a_page(image, method):
    data = data_of(gpuseg.hierarchy(image, method).explore())
    assert 0 <= data["opening"] < len(data["cuts"])


def test_examples_set_the_slider_and_tiles_do_not_matter():
    scene = synthetic(128)
    tree = gpuseg.hierarchy(scene.values, "csvd", examples=scene.objects * (scene.objects % 3 == 0))
    data = data_of(tree.explore())
    assert data["cuts"][data["opening"]]["value"] == tree.cut().chosen["scale"]
    assert "examples" not in data["exact"]["python"][0]
    assert gpuseg.hierarchy(scene.values, tile_size=64).explore().html == gpuseg.hierarchy(scene.values).explore().html


def test_the_command_has_what_was_asked_and_no_secret():
    address = "https://me:secret@example.invalid/a.tif?token=secret"
    given = {"bands": np.array([1, 3]), "nodata": -9.0, "denoise": False, "mask": None, "threads": 2, "mosaic": False}
    assert Call(address, "edge-guided", given).shell()[0] == (
        "gpuseg segment 'https://...@example.invalid/a.tif?...' objects.gpkg "
        "--method edge-guided --bands 1,3 --nodata -9 --no-denoise "
    )
    assert Call("a.tif", "auto", {"mask": np.ones((2, 2))}).shell() is None
    given = {"transform": UTM["transform"], "nodata": (0, np.nan)}
    assert Call(np.ones((2, 2)), "auto", given).python()[0].endswith("transform=transform, nodata=[0, float('nan')], ")


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["page.png"], [".html"]),
        (["old.html"], ["--overwrite"]),
        (["page.html", "--method", "line-based"], ["not a hierarchy"]),
        (["page.html", "--nodata", "7"], ["every pixel"]),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(here, args, words):
    write(here / "scene.tif", np.full((4, 4), 7, np.uint8))
    (here / "old.html").write_text("mine")
    assert_one_line_error(command("explore", "scene.tif", *args), *words)
    assert {path.name for path in here.iterdir()} == {"scene.tif", "old.html"}
    assert (here / "old.html").read_text() == "mine"
