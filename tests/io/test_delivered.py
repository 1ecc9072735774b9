"""Imagery as it is delivered: scales and offsets, quality bits, masks of several bands, and tiles in several CRSs."""

import numpy as np
import pytest
import rasterio
import xarray
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform as transform_points

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import UTM, assert_one_line_error, command, read, synthetic, write

pytestmark = pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
TRUTH = synthetic(96)
Y, X = np.indices((96, 96))
CLOUD = np.hypot(Y - 30, X - 30) < 15
REFLECTANCE = {"scale": 1e-4, "offset": -0.1}


def tagged(path, values, scale, offset, **profile):
    with rasterio.open(write(path, values, **profile), "r+") as file:
        file.scales, file.offsets = [scale] * file.count, [offset] * file.count
    return path


def described(path, values, names, **profile):
    with rasterio.open(write(path, values, **profile), "r+") as file:
        file.descriptions = names
    return path


def means(image, **options):
    return gpuseg.attributes(TRUTH.objects, image, **options).filter(like="mean_").to_numpy()


class TestUnits:
    @pytest.mark.parametrize("tile_size", [None, 48])
    def test_given_ones_replace_the_files(self, tmp_path, tile_size):
        image, plain = tagged(tmp_path / "a.tif", TRUTH.values, 2, 5), means(TRUTH.values)
        np.testing.assert_allclose(means(image, value_offset=-1, tile_size=tile_size), 2 * plain - 1)
        np.testing.assert_allclose(means(image, bands=[4, 1], value_scale=[3, -1]), plain[:, [3, 0]] * [3, -1] + 5)
        assert (gpuseg.segment(image, value_scale=1e-4).labels == gpuseg.segment(TRUTH.values).labels).all()

    def test_scenes_from_both_sides_of_the_baseline_share_a_model(self, here):
        write(here / "old.tif", TRUTH.values)
        write(here / "new.tif", TRUTH.values + 1000)
        write(here / "kinds.tif", (1 + TRUTH.classes[TRUTH.objects - 1] % 3).astype(np.uint8))
        learning = "--samples", "kinds.tif", "--trees", 10, "--save-model", "m.npz", "--value-scale", 1e-4
        assert command("classify", "old.tif", "old-map.tif", *learning).exit_code == 0
        units = "--value-scale", 1e-4, "--value-offset", -0.1
        done = command("classify", "new.tif", "new-map.tif", "--model", "m.npz", *units)
        assert "Warning" not in done.stderr and (read("new-map.tif")[0] == read("old-map.tif")[0]).all()

    def test_a_mosaics_tiles_are_brought_to_one_offset(self, tmp_path):
        east = {"transform": UTM["transform"] * Affine.translation(50, 0), "nodata": 0}
        old = tagged(tmp_path / "a.tif", TRUTH.values[..., :50], 1e-4, 0)
        new = tagged(tmp_path / "b.tif", TRUTH.values[..., 50:] + 1000, **REFLECTANCE, **east)
        for files in [old, new], [new, old]:
            np.testing.assert_allclose(means(files, mosaic=True), means(TRUTH.values) * 1e-4, atol=1e-7)
        bare = write(tmp_path / "c.tif", TRUTH.values[..., 50:], **east)
        with pytest.raises(gpuseg.InputError, match="--value-scale"):
            Source([old, bare], mosaic=True)
        np.testing.assert_allclose(means([old, bare], mosaic=True, value_scale=1), means(TRUTH.values))

    @pytest.mark.parametrize(
        "metadata",
        [
            lambda cube: cube.assign_coords({"raster:bands": np.array(REFLECTANCE)}),
            lambda cube: cube.assign_coords({"raster:bands": ("band", [REFLECTANCE] * 4)}).to_dataset("band"),
            lambda cube: cube.assign_coords({"raster:scale": ("band", [1e-4] * 4), "raster:offset": -0.1}),
            lambda cube: cube.assign_attrs(REFLECTANCE),
        ],
    )
    @pytest.mark.parametrize("form", [lambda n: n, lambda n: n * 1.0, lambda n: n + 1e-3, lambda n: n * 1e-4 - 0.1])
    def test_stac_metadata_is_applied_once(self, metadata, form):
        cube = xarray.DataArray(form(TRUTH.values + 1000), {"band": list("abcd")}, ("band", "y", "x"))
        np.testing.assert_allclose(means(metadata(cube)), means(TRUTH.values) * 1e-4, atol=1e-6)

    def test_an_index_keeps_its_values_though_the_metadata_stays(self):
        cube = xarray.DataArray(TRUTH.values, {"raster:bands": np.array(REFLECTANCE)}, ("band", "y", "x"))
        np.testing.assert_allclose(means(cube[3] / cube[0]), means(TRUTH.values[3] / TRUTH.values[0]))

    def test_a_series_across_the_baseline(self):
        dates = {"time": np.array(["2021-06-01", "2022-06-01"], "M8[ns]")}
        dates["s2:processing_baseline"] = "time", ["03.00", "04.00"]
        cube = xarray.DataArray(TRUTH.values[0] + [[[0.0]], [[1000]]], dates, ("time", "y", "x"))
        with pytest.warns(gpuseg.GpusegWarning, match="baseline 04.00.*value_offset"):
            Source(cube)
        np.testing.assert_allclose(*means(cube, value_offset=[0, -1000]).T)
        flags = {"earthsearch:boa_offset_applied": ("time", [True, False]), "raster:bands": np.array(REFLECTANCE)}
        np.testing.assert_allclose(*means(cube.assign_coords(flags)).T)


class TestQualityLayers:
    @given(st.sampled_from(["u1", "u2", "i2", "i8", "u8", "f8"]), st.sets(st.integers(0, 63), min_size=1), st.data())
    def test_a_pixel_with_any_of_the_bits_is_left_out(self, dtype, bits, data):
        width = 16 if dtype == "f8" else 8 * np.dtype(dtype).itemsize
        numbers = data.draw(st.lists(st.integers(0, 2**width - 1), min_size=6, max_size=6))
        bits = {bit % width for bit in bits}
        flags = np.array([numbers], np.uint64).astype(dtype)
        valid = Source(np.ones((1, 6)), mask=flags, mask_bits=bits).read().valid
        assert valid[0].tolist() == [not any(number >> bit & 1 for bit in bits) for number in numbers]

    def test_fill_is_left_out_and_a_nodata_of_0_is_clear(self, tmp_path):
        image = write(tmp_path / "a.tif", np.ones((1, 4)))
        for nodata, expected in (1, [True, False, False, True]), (0, [True, True, False, True]):
            mask = write(tmp_path / "qa.tif", np.array([[0, 1, 8, 64]], np.uint16), nodata=nodata)
            assert Source(image, mask=mask, mask_bits=3).read().valid[0].tolist() == expected
        with_gap = np.array([[0, np.nan, 8, 64]])
        assert Source(image, mask=with_gap, mask_bits=3).read().valid[0].tolist() == [True, False, False, True]

    @pytest.mark.parametrize(
        "flags", [("--mask-band", "Clear"), ("--mask-band", 3, "--mask-values", 0), ("--mask-band=4", "--mask-bits=1")]
    )
    @pytest.mark.parametrize("tiles", [(), ("--tile-size", 48)])
    def test_a_band_of_a_mask_by_name_or_number(self, here, flags, tiles):
        write(here / "a.tif", TRUTH.values)
        planes = np.array([X < 9, ~CLOUD, CLOUD, 2 * CLOUD + 4], np.uint16)
        described(here / "udm2.tif", planes, ["snow", "clear", "cloud", "udm1"])
        done = command("segment", "a.tif", "out.tif", "--mask", "udm2.tif", *flags, *tiles)
        assert "Warning" not in done.stderr and ((read("out.tif")[0] == 0) == CLOUD).all()

    def test_each_date_has_its_own_mask_of_several_bands(self, tmp_path):
        clouds, days = (CLOUD, CLOUD[::-1]), ("20230501", "20230601")
        images = [write(tmp_path / f"{day}.tif", TRUTH.values[0]) for day in days]
        planes = np.array([[cloud, ~cloud] for cloud in clouds], np.uint8)
        files = [described(tmp_path / f"{day}_udm2.tif", own, ["cloud", "clear"]) for day, own in zip(days, planes)]
        labels = {"time": np.array(["2023-05-01", "2023-06-01"], "M8[ns]"), "band": ["cloud", "clear"]}
        cube = xarray.DataArray(planes, labels, ("time", "band", "y", "x"))
        for mask in files[::-1], cube, cube.to_dataset("band"):
            for band in 2, "clear":
                assert (Source(images, mask=mask, mask_band=band, nodata_when="all").read().holes == clouds).all()

    @pytest.mark.parametrize(
        ("flags", "words"),
        [
            (("--mask-bits", 3), "give the mask"),
            (("--mask", "qa.tif", "--mask-bits", 8), "from 0 to 7"),
            (("--mask", "qa.tif", "--mask-bits", -1), "from 0 to 63"),
            (("--mask", "qa.tif", "--mask-bits", 1, "--mask-values", 1), "one of them"),
            (("--mask", "qa.tif", "--mask-band", "haze"), "one of clear, cloud"),
            (("--mask", "qa.tif", "--mask-band", 0), "at least 1"),
            (("--mask", "qa.tif", "--mask-bits", 1), "--mask-band"),
            (("--value-scale", 0), "no scale may be 0"),
            (("--value-offset", "1,2"), "one for each band"),
            (("--overlap", "first"), "--mosaic"),
            (("--to-crs", "UTM 32"), "to_crs is"),
            (("--to-crs", "+proj=ortho +lat_0=-50 +lon_0=180"), "beyond the reach"),
        ],
    )
    def test_mistakes(self, here, flags, words):
        write(here / "a.tif", TRUTH.values[:3])
        described(here / "qa.tif", np.array([~CLOUD, CLOUD], np.uint8), ["clear", "cloud"])
        assert_one_line_error(command("segment", "a.tif", "out.tif", *flags), words)


def ground(crs, transform, shape):
    """Squares of 250 m, each of its own value, at the pixels of any grid."""
    rows, cols = np.indices(shape) + 0.5
    x, y = np.array(transform_points(crs, "EPSG:32631", *(own.ravel() for own in transform * (cols, rows)))) // 250
    return (1000 + 900 * ((x + 2 * y) % 5)).reshape(shape).astype(np.uint16)


@pytest.fixture
def zones(tmp_path):
    """Two scenes that overlap across 6 degrees east, each in its own zone."""
    (x,), (y,) = np.round(transform_points("EPSG:32631", "EPSG:32632", [719_800], [5_400_000]), -1)
    places = {"EPSG:32631": Affine(10, 0, 719_000, 0, -10, 5_400_000), "EPSG:32632": Affine(10, 0, x, 0, -10, y)}
    return [
        write(tmp_path / f"{name}.tif", ground(crs, place, (100, 100)), crs=crs, transform=place, nodata=0)
        for name, (crs, place) in zip(("west", "east"), places.items())
    ]


class TestWarping:
    def test_mixed_zones_name_the_option(self, zones):
        with pytest.raises(gpuseg.InputError, match=r"--to-crs EPSG:32631 \(to_crs="):
            gpuseg.segment(zones, mosaic=True)

    @pytest.mark.parametrize("overlap", ["last", "first"])
    @pytest.mark.parametrize("crs", ["EPSG:32631", 32632, "EPSG:3035", "EPSG:4326"])
    def test_pixels_are_those_of_gdals_exact_warp(self, zones, crs, overlap):
        for k, path in enumerate(zones):
            with rasterio.open(path, "r+") as file:
                file.write(np.random.default_rng(k).integers(1, 60_000, (1, 100, 100), np.uint16))
        raster = Source(zones, mosaic=True, to_crs=crs, overlap=overlap).read()
        grid, expected = raster.grid, 0
        for path in zones if overlap == "last" else zones[::-1]:
            place = {"crs": grid.crs, "transform": grid.transform, "width": grid.cols, "height": grid.rows}
            with rasterio.open(path) as file, WarpedVRT(file, **place, tolerance=1e-9) as warped:
                expected = np.where(warped.read(1) > 0, warped.read(1), expected)
        assert grid.crs == rasterio.CRS.from_user_input(crs) and (crs == "EPSG:4326" or grid.transform.a == 10)
        assert (np.where(raster.valid, raster.values[0], 0) != expected).mean() < 1e-3
        assert 17_000 < raster.valid.sum() < 20_000

    @pytest.mark.parametrize("tiles", [{}, {"tile_size": 64}])
    def test_objects_are_whole_across_the_join(self, zones, tiles):
        result = gpuseg.segment(zones, "multiresolution", scale=20, mosaic=True, to_crs="EPSG:32631", **tiles)
        rows, cols = np.indices(result.labels.shape) + 0.5
        x, y = result.transform * (cols, rows)
        is_inner = (result.labels > 0) & (abs(x % 250 - 125) < 110) & (abs(y % 250 - 125) < 110)
        pairs = np.unique([result.labels[is_inner], (x // 250 * 1e5 + y // 250)[is_inner]], axis=1)
        assert pairs.shape[1] == len(set(pairs[0])) == len(set(pairs[1])) > 28

    def test_band_files_and_masks_go_with_their_tiles(self, zones, here):
        for path in zones:
            with rasterio.open(path) as file:
                place, values = {"crs": file.crs, "transform": file.transform}, file.read(1)
            coarse = place | {"transform": place["transform"] * Affine.scale(2)}
            write(here / f"{path.stem}_B04.tif", values, **place)
            write(here / f"{path.stem}_B11.tif", values[::2, ::2] * 0 + len(path.stem), **coarse)
            write(here / f"{path.stem}_SCL.tif", np.full((50, 50), 4 if path.stem == "east" else 9, np.uint8), **coarse)
        options = {"mask": sorted(here.glob("*SCL.tif")), "mask_values": 4, "mosaic": True, "to_crs": 32631}
        raster = Source(sorted(here.glob("*_B*.tif")), **options).read()
        assert [band.name for band in raster.bands] == ["B04", "B11"] and abs(raster.valid.sum() - 10_000) < 50

    def test_one_turned_file_needs_no_mosaic(self, here):
        write(here / "a.tif", TRUTH.values, transform=UTM["transform"] * Affine.rotation(30))
        assert command("segment", "a.tif", "out.tif", "--to-crs", UTM["crs"]).exit_code == 0
        with rasterio.open("out.tif") as file:
            assert file.transform[:2] == (2, 0) and (file.read(1) > 0).sum() == pytest.approx(96 * 96, rel=0.01)
        with pytest.raises(gpuseg.OptionError, match="warps files"):
            gpuseg.segment(TRUTH.values, to_crs=4326)
