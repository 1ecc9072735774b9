"""Files side by side, as one scene."""

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine

import gpuseg
from gpuseg.io.source import Source
from tests.helpers import UTM, assert_one_line_error, command, read, synthetic, write

VALUES = synthetic().values


def put(path, values, row, col, size=1, **profile):
    return write(path, values, transform=UTM["transform"] * Affine(size, 0, col, 0, size, row), **profile)


@pytest.fixture
def sheets(here):
    """Nine files that overlap by ten pixels."""
    (here / "sheets").mkdir()
    corners = [(row, col) for row in (0, 90, 180) for col in (0, 90, 180)]
    return [put(f"sheets/{r}-{c}.tif", VALUES[:, r : r + 100, c : c + 100], r, c) for r, c in corners]


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 128}])
def test_it_has_the_labels_of_the_whole_scene(sheets, tiles):
    whole = gpuseg.segment(write("whole.tif", VALUES), **tiles)
    for image in sheets[::-1], "sheets":
        found = gpuseg.segment(image, mosaic=True, **tiles)
        assert (found.labels == whole.labels).all() and (found.transform, found.crs) == (whole.transform, whole.crs)


def test_a_result_in_the_folder_is_not_read_back_and_a_sheet_is_never_overwritten(sheets):
    for _ in range(2):
        assert command("segment", "sheets", "sheets/o.tif", "--mosaic", "--overwrite").exit_code == 0
    assert (read("sheets/o.tif")[0] == gpuseg.segment(VALUES).labels).all()
    assert_one_line_error(command("segment", "sheets", sheets[4], "--mosaic", "--overwrite"), "input")


@pytest.mark.parametrize("kind", ["tag", "option", "nan", "mask", "alpha"])
def test_a_collar_hides_no_neighbour_and_ground_with_no_file_is_nodata(here, kind):
    values = (VALUES[:3, :60, :60] // 20 + 1).astype("float32" if kind == "nan" else "uint8")
    first, second = values[:, :40, :40], values[:, 20:, 20:].copy()
    second[:, :8] = np.nan if kind == "nan" else 0
    shown = np.broadcast_to(np.uint8(255) * (np.arange(40) >= 8)[:, None], (40, 40))
    put("a.tif", first, 0, 0)
    if kind == "alpha":
        put("b.tif", np.stack([*second, shown]), 20, 20, photometric="rgb", alpha="yes")
    else:
        put("b.tif", second, 20, 20, nodata=0 if kind == "tag" else None)
    if kind == "mask":
        with rasterio.open("b.tif", "r+") as file:
            file.write_mask(shown.copy())
    found, covered = (
        Source(["a.tif", "b.tif"], mosaic=True, nodata=0 if kind == "option" else None).read(),
        np.zeros((60, 60), bool),
    )
    covered[:40, :40] = covered[28:, 20:] = True
    assert (found.valid == covered).all() and (found.values[:, covered] == values[:, covered]).all()


def test_a_coarser_file_is_put_on_the_finest_grid(here):
    files = [put("a.tif", VALUES[:, :10, :10], 0, 0, 2), put("b.tif", VALUES[:, :20, :20], 0, 20)]
    expected = np.concatenate([VALUES[:, :10, :10].repeat(2, 1).repeat(2, 2), VALUES[:, :20, :20]], axis=2)
    assert (Source(files, mosaic=True).read().values == expected).all()


@pytest.mark.parametrize(
    ("values", "profile", "words"),
    [(VALUES, {"crs": "EPSG:32632"}, "one CRS"), (VALUES[:3], {}, "number of bands"), (VALUES / 9, {}, "data type")],
)
def test_a_file_that_does_not_fit_is_named(sheets, values, profile, words):
    put("sheets/odd.tif", values, 0, 256, **profile)
    assert_one_line_error(command("segment", "sheets", "o.tif", "--mosaic"), "odd.tif", words)


def test_bands_given_as_a_mosaic_and_the_reverse_are_explained(sheets):
    bands = [write(f"b{k}.tif", VALUES[k]) for k in range(2)]
    assert_one_line_error(command("segment", *bands, "o.tif", "--mosaic"), "leave --mosaic out")
    assert_one_line_error(command("segment", sheets[0], sheets[-1], "o.tif"), "--mosaic")
    assert_one_line_error(command("segment", "sheets", "o.tif"), "--mosaic")


def test_more_files_than_gdal_keeps_open(here):
    files = [
        put(f"{r}-{c}.tif", VALUES[:, r : r + 8, c : c + 8], r, c) for r in range(0, 88, 8) for c in range(0, 88, 8)
    ]
    assert command("segment", *files, "o.gpkg", "--mosaic", "--tile-size", 64).exit_code == 0
    expected = gpuseg.segment(write("whole.tif", VALUES[:, :88, :88]), tile_size=64).to_geodataframe()
    assert geopandas.read_file("o.gpkg").sort_values("label", ignore_index=True).geom_equals(expected).all()
