"""Files side by side, as one scene."""

import os
import warnings

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import UTM, assert_one_line_error, command, read, synthetic, write

VALUES = synthetic().values
Y, X = np.indices((256, 256))
HALVES = {"west": np.s_[..., :150], "east": np.s_[..., 110:]}
pytestmark = pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")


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


@pytest.mark.long
def test_more_files_than_gdal_keeps_open(here):
    files = [
        put(f"{r}-{c}.tif", VALUES[:, r : r + 8, c : c + 8], r, c) for r in range(0, 88, 8) for c in range(0, 88, 8)
    ]
    assert command("segment", *files, "o.gpkg", "--mosaic", "--tile-size", 64).exit_code == 0
    expected = gpuseg.segment(write("whole.tif", VALUES[:, :88, :88]), tile_size=64).to_geodataframe()
    assert geopandas.read_file("o.gpkg").sort_values("label", ignore_index=True).geom_equals(expected).all()


def half(path, values, side, **profile):
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    return put(path, values[HALVES[side]], 0, HALVES[side][1].start or 0, **profile)


def assert_reads(source, values, valid=True):
    found = source.read()
    assert (found.valid == valid).all() and (found.values[:, found.valid] == values[:, found.valid]).all()


class TestEachFileDecidesWhatIsValid:
    def test_nan_beside_a_nodata_tag_lets_the_earlier_file_show(self, here):
        values = VALUES.astype("float32")
        half("in/1.tif", values, "west", nodata=-9999)
        half("in/2.tif", np.where(X < 140, np.nan, values), "east", nodata=-9999)
        assert_reads(Source("in", mosaic=True), values)

    def test_one_files_nodata_value_is_data_in_another(self, here):
        heights = np.where((X > 200) & ((X + Y) % 7 == 0), 0, VALUES[:1]).astype("int16")
        half("in/1.tif", heights, "west", nodata=0)
        half("in/2.tif", heights, "east", nodata=-9999)
        assert_reads(Source("in", mosaic=True), heights)

    def test_the_ringing_in_a_jpeg_collar_hides_no_neighbour(self, here):
        picture, inside = (VALUES[:3] // 30 + 90).astype("uint8"), X > 150 - Y / 9
        half("in/1.tif", picture, "west")
        half("in/2.tif", picture * inside, "east", nodata=0, compress="jpeg", photometric="ycbcr", tiled=True)
        collar = ndimage.binary_dilation(inside, iterations=12) & ~inside & (X < 150)
        error = Source("in", mosaic=True).read().values[:, collar].astype(int) - picture[:, collar]
        assert abs(error).mean() < 1

    @pytest.mark.parametrize("nodata_when", ["any", "all"])
    def test_a_lone_zero_in_8_bit_colour_is_the_later_files_shadow(self, here, nodata_when):
        old, new = np.full((3, 256, 256), 200, "uint8"), np.zeros((3, 256, 256), "uint8")
        new[:2] = 50
        files = half("a.tif", old, "west", nodata=0), half("b.tif", new, "east", nodata=0)
        assert_reads(Source(files, mosaic=True, nodata_when=nodata_when), np.where(X < 110, old, new))

    def test_a_pixel_that_lacks_a_band_is_taken_whole_from_another_file(self, here):
        later = VALUES + 1
        later[2, :, :130] = 0
        files = half("a.tif", VALUES, "west", nodata=0), half("b.tif", later, "east", nodata=0)
        assert_reads(Source(files, mosaic=True), np.where(X < 130, VALUES, later))

    def test_data_types_may_differ_where_the_units_do_not(self, here):
        files = half("a.tif", VALUES, "west"), half("b.tif", VALUES.astype("float32"), "east")
        assert_reads(Source(files, mosaic=True), VALUES)

    def test_bands_are_matched_by_their_names(self, here):
        for side, order in ("east", [0, 1, 2]), ("west", [2, 0, 1]):
            with rasterio.open(half(f"in/{side}.tif", VALUES[order], side), "r+") as file:
                file.descriptions = [("green", "red", "nir")[k] for k in order]
        assert_reads(Source("in", mosaic=True), VALUES[:3])


class TestDeliveries:
    @pytest.mark.parametrize(
        ("pattern", "bands"),
        [("in/{side}_{band}.tif", "B02 B03 B04"), ("in/{band}-{side}.tif", "blue green red"),
         ("{side}/{band}.tif", "B2 B3 B4"), ("{band}/{side}.tif", "b1 b2 b3"), ("in/{side}_{band}.tif", "1 2 3"),
         ("in/{side}_{band}.tif", "albedo depth wetness")],
    )  # fmt: skip
    def test_a_file_for_each_band_of_each_tile(self, here, pattern, bands):
        for side in HALVES:
            for band, plane in zip(bands.split(), VALUES):
                half(pattern.format(side=side, band=band), plane, side)
        source = Source(sorted(os.listdir()), mosaic=True)
        assert [band.name for band in source.bands] == bands.split()
        assert_reads(source, VALUES[:3])

    def test_a_gap_in_one_band_file_gives_the_whole_pixel_to_the_other_tile(self, here):
        for band, plane in zip(("B02", "B03"), VALUES):
            half(f"in/1_{band}.tif", plane, "west", nodata=0)
            half(f"in/2_{band}.tif", (plane + 1) * ((X >= 130) | (band == "B02")), "east", nodata=0)
        assert_reads(Source("in", mosaic=True), VALUES[:2] + (X >= 130))

    def test_a_band_that_one_tile_lacks_keeps_its_place(self, here):
        for side, band in ("east", 2), ("east", 4), ("west", 2), ("west", 3), ("west", 4):
            half(f"in/{side}_B0{band}.tif", VALUES[band - 2], side)
        with pytest.warns(gpuseg.GpusegWarning, match="band 2 lacks"):
            assert_reads(Source("in", mosaic=True), VALUES[:3], X < 150)

    def test_sheets_that_are_named_like_bands_lie_side_by_side(self, here):
        assert_reads(
            Source([half("B3.tif", VALUES[0], "west"), half("B4.tif", VALUES[0], "east")], mosaic=True), VALUES[:1]
        )

    @pytest.mark.parametrize("bands", [1, 4])
    def test_a_tile_in_two_halves(self, here, bands):
        parts = X + Y < 250, X + Y >= 240
        files = [write(f"{k}.tif", VALUES[:bands] * part, nodata=0) for k, part in enumerate(parts)]
        assert_reads(Source(files, mosaic=True), VALUES[:bands])

    def test_halves_of_band_files(self, here):
        files = [
            write(f"T31_20230501T10{k}000_{band}.tif", plane * part, nodata=0)
            for k, part in enumerate((X < 100, X >= 90))
            for band, plane in zip(("B02", "B03"), VALUES)
        ]
        assert_reads(Source(files, mosaic=True), VALUES[:2])

    def test_an_older_survey_is_hidden_aloud_unless_it_is_a_series(self, here):
        for side in HALVES:
            for year in 2020, 2022:
                half(f"in/{side}_{year}.tif", VALUES + year, side)
        with pytest.warns(gpuseg.GpusegWarning, match="2020.tif is hidden by"):
            assert_reads(Source("in", mosaic=True), VALUES + 2022)
        assert_reads(Source("in", mosaic=True, nodata_when="all"), np.concatenate([VALUES + 2020, VALUES + 2022]))


class TestMasksOfTiles:
    CLOUDS = {"west": np.hypot(Y - 60, X - 120) < 40, "east": np.hypot(Y - 90, X - 140) < 45}  # noqa: RUF012

    @pytest.fixture
    def masks(self, here):
        for side, cloud in self.CLOUDS.items():
            half(f"in/{side}.tif", np.where(cloud, 9000, VALUES), side)
        return [half(f"scl/{side}.tif", (4 + 5 * cloud).astype("uint8"), side) for side, cloud in self.CLOUDS.items()]

    @property
    def clear(self):
        return (~self.CLOUDS["west"] & (X < 150)) | (~self.CLOUDS["east"] & (X >= 110))

    def test_a_cloud_in_one_tile_lets_the_other_show(self, masks):
        for mask in masks, masks[::-1], "scl":
            assert_reads(Source("in", mosaic=True, mask=mask, mask_values=4), VALUES, self.clear)

    def test_the_command_takes_them_all(self, masks):
        flags = "--mosaic", "--mask", masks[0], "--mask", masks[1], "--mask-values", 4, "--tile-size", 128
        assert command("segment", "in", "o.tif", *flags).exit_code == 0
        assert ((read("o.tif")[0] > 0) == self.clear).all()

    def test_they_may_lie_among_the_tiles(self, masks):
        inside = [f"in/{side}_SCL.tif" for side in HALVES]
        for old, new in zip(masks, inside):
            os.rename(old, new)
        assert_reads(Source("in", mosaic=True, mask=inside, mask_values=4), VALUES, self.clear)
        with pytest.warns(gpuseg.GpusegWarning, match="named as masks"):
            assert len(Source("in", mosaic=True).bands) == 4

    def test_those_of_one_image_are_mosaicked(self, masks):
        clear = ~np.where(X < 110, self.CLOUDS["west"], self.CLOUDS["east"])
        assert_reads(Source(write("a.tif", VALUES), mask=masks, mask_values=4), VALUES, clear)

    def test_one_that_is_left_out_is_missed_aloud(self, masks):
        with pytest.warns(gpuseg.GpusegWarning, match="covers only 5"):
            Source("in", mosaic=True, mask=masks[0], mask_values=4)
        put("in/south.tif", VALUES[:, :50], 256, 0)
        with pytest.warns(gpuseg.GpusegWarning, match="no mask belongs to in/south.tif"):
            Source("in", mosaic=True, mask=masks, mask_values=4)


def test_a_window_opens_only_the_files_under_it(sheets, monkeypatch):
    source, opened = Source("sheets", mosaic=True, window=(0, 0, 80, 120)), []
    monkeypatch.setattr(
        rasterio, "open", lambda name, real=rasterio.open, **more: opened.append(name) or real(name, **more)
    )
    with warnings.catch_warnings(action="ignore"):
        source.read()
    assert sorted(map(os.path.basename, opened)) == ["0-0.tif", "90-0.tif"]
