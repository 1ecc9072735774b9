"""Inputs are matched by where they lie, and no object or ground goes missing without a word."""

import warnings

import geopandas
import numpy as np
import pandas
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import geometry_mask
from scipy import ndimage

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import SCENES, UTM, assert_one_line_error, command, real, synthetic, write

TRUTH = synthetic(128)
VALUES, PLACE = TRUTH.values, UTM["transform"]
Y, X = np.indices((128, 128))
pytestmark = pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")


def warns(words):
    return pytest.warns(gpuseg.GpusegWarning, match=words)


def moved(cols, rows=0, scale=1):
    return PLACE * Affine.translation(cols, rows) * Affine.scale(scale)


def square(col, row, side):
    return shapely.box(*(PLACE * (col, row + side)), *(PLACE * (col + side, row)))


@pytest.fixture
def cube(here):
    with rasterio.open(write(here / "a.tif", VALUES), "r+") as dataset:
        dataset.descriptions = "red", "green", "blue", "nir"
        dataset.scales, dataset.offsets = (1e-4, 2e-4, 3e-4, 4e-4), (-0.1, 0, 0, 1)
    with rioxarray.open_rasterio("a.tif") as opened:
        yield opened


class TestXarray:
    @pytest.mark.parametrize(
        ("change", "transform"),
        [
            (lambda c: c.coarsen(x=2, y=2).mean(), moved(0, 0, 2)),
            (lambda c: c[:, 1::3, 1::3], moved(0, 0, 3)),
            (lambda c: c.sortby("y"), Affine(2, 0, 500_000, 0, 2, 5_399_744)),
            (lambda c: c.assign_coords(x=c.x + 70), moved(35)),
            (lambda c: c[:, 7:8], moved(0, 7)),
            (lambda c: c.drop_vars(["x", "y"]), PLACE),
            (lambda c: c.rename(x="Easting", y="Northing").transpose(), PLACE),
        ],
    )
    def test_coordinates_say_where_it_lies(self, cube, change, transform):
        result = gpuseg.segment(change(cube))
        assert (result.transform, result.crs) == (transform, UTM["crs"])

    def test_a_part_of_a_turned_grid(self, here):
        turned = PLACE * Affine.rotation(30)
        with rioxarray.open_rasterio(write(here / "a.tif", VALUES, transform=turned)) as cube:
            assert gpuseg.segment(cube[:, 10:, 20:]).transform.almost_equals(turned * Affine.translation(20, 10))

    def test_uneven_coordinates_are_refused(self, cube):
        with pytest.raises(gpuseg.InputError, match="not evenly spaced"):
            gpuseg.segment(cube.isel(x=[0, 1, 2, 9, 10]))

    def test_every_form_gives_the_objects_of_its_bands(self, cube):
        days = pandas.Index(pandas.to_datetime(["2020-05-01", "2020-06-01"]), name="time")
        dates = xarray.concat([cube[:2].drop_attrs(), cube[2:].drop_attrs().assign_coords(band=[1, 2])], days)
        dataset = cube.drop_attrs().assign_coords(band=list("rgbn")).to_dataset("band")
        forms = {
            "mean_n": dataset,
            "mean_20200601_b2": dates,
            "mean_nir": cube.expand_dims("time"),
            "mean_blue": list(cube),
        }
        for field, form in (forms | {"mean_red": cube.chunk(x=50)}).items():
            result = gpuseg.segment(
                form if field == "mean_n" or isinstance(form, list) else form.rio.write_crs(UTM["crs"])
            )
            assert (result.labels == gpuseg.segment(VALUES).labels).all() and result.transform == PLACE
            assert field in result.to_geodataframe()

    def test_lat_and_lon_in_single_precision_are_degrees(self):
        coords = {"lat": (56 - Y[:, 0] * 1e-3).astype("f4"), "lon": (109 + X[0] * 1e-3).astype("f4")}
        result = gpuseg.segment(xarray.DataArray(VALUES[0], coords, ("lat", "lon")))
        assert result.crs == "EPSG:4326"
        assert result.to_geodataframe().total_bounds == pytest.approx([108.9995, 55.8725, 109.1275, 56.0005], abs=2e-5)

    def test_names_and_scales_follow_their_bands(self, cube):
        found, expected = (
            gpuseg.attributes(TRUTH.objects, *a, **k)
            for a, k in (([cube.sel(band=[4, 1])], {}), (["a.tif"], {"bands": [4, 1]}))
        )
        pandas.testing.assert_frame_equal(found, expected)

    def test_masks_and_references_are_placed_too(self, cube):
        ids = cube[0].copy(data=TRUTH.objects).drop_attrs(deep=False)
        result = gpuseg.segment(cube, mask=(ids > 9).sortby("y"))
        assert ((result.labels > 0) == (TRUTH.objects > 9)).all()
        assert gpuseg.evaluate(ids, reference=ids.sortby("y"))["best_iou"] == 1


def test_a_list_of_masked_arrays_keeps_its_masks():
    bands = [np.ma.masked_array(band, X < 9) for band in VALUES]
    assert ((gpuseg.segment(bands).labels > 0) == (X >= 9)).all()


class TestAnotherRaster:
    @pytest.fixture
    def result(self, here):
        return gpuseg.segment(write(here / "a.tif", VALUES))

    def means(self, result, values, valid=True):
        with np.errstate(invalid="ignore"):
            return ndimage.mean(values, result.labels * valid, np.arange(1, result.n_segments + 1))

    def test_a_shifted_one_of_the_same_shape(self, result):
        write("east.tif", np.roll(VALUES, -50, 2), transform=moved(50))
        result.save("labels.tif")
        for labels in result, "labels.tif":
            with warns("hold no valid pixel.*partly"):
                table = gpuseg.attributes(labels, "east.tif")
            np.testing.assert_allclose(table.mean_b1, self.means(result, VALUES[0], X >= 50))
            assert (table.area == result.to_geodataframe()["area"]).all() and table.pixels.sum() == 78 * 128
        with warns("left out"):
            assert gpuseg.evaluate(result, "east.tif")["variance"] == pytest.approx(
                gpuseg.evaluate(result.labels[:, 50:], VALUES[:, :, 50:])["variance"]
            )

    def test_a_coarser_or_finer_one(self, result):
        coarse, fine = VALUES[0, ::4, ::4], np.random.default_rng(0).random((256, 256))
        table = gpuseg.attributes(result, write("coarse.tif", coarse, transform=moved(0, 0, 4)))
        np.testing.assert_allclose(table.mean_b1, self.means(result, coarse.repeat(4, 0).repeat(4, 1)))
        table = gpuseg.attributes(result, write("fine.tif", fine, transform=moved(0, 0, 0.5)))
        np.testing.assert_allclose(table.mean_b1, self.means(result, fine.reshape(128, 2, 128, 2).mean(axis=(1, 3))))

    def test_gaps_leave_rows_and_shapes_alone(self, result):
        gap, own = (X < 70) & (Y < 70), gpuseg.attributes(result)
        with warns("statistics are empty"):
            table = gpuseg.attributes(result, write("b.tif", np.where(gap, np.nan, VALUES[0])))
        shape = ["label", "area", "perimeter", "elongation", "neighbours"]
        pandas.testing.assert_frame_equal(table[shape], own[shape])
        np.testing.assert_allclose(table.mean_b1, self.means(result, VALUES[0], ~gap))

    def test_a_mask_still_narrows_the_objects(self, result):
        table = gpuseg.attributes(result, "a.tif", mask=X < 30)
        assert table.area.sum() == 4 * 30 * 128 and table.label.tolist() == np.unique(result.labels[:, :30]).tolist()

    def test_a_segmentation_is_a_reference_where_it_lies(self, result):
        part = gpuseg.segment("a.tif", window=(40, 30, 50, 60))
        expected = gpuseg.evaluate(result, reference=np.pad(part.labels, ((30, 38), (40, 38))))
        assert gpuseg.evaluate(result, reference=part) == expected


class TestPolygons:
    @given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40), st.integers(1, 30)), min_size=1, max_size=8))
    def test_those_that_overlap_each_have_all_their_pixels(self, tmp_path_factory, squares):
        plots = geopandas.GeoSeries([square(*given) for given in squares], crs=UTM["crs"])
        table = gpuseg.attributes(plots, write(tmp_path_factory.mktemp("a") / "a.tif", VALUES[0]))
        inside = [geometry_mask([plot], (128, 128), PLACE, invert=True) for plot in plots]
        assert table.pixels.tolist() == [side * side for *_, side in squares]
        assert table.mean_b1.tolist() == pytest.approx([VALUES[0][where].mean() for where in inside])

    def test_those_that_cannot_be_used_are_counted(self, here):
        image, shapes = write(here / "a.tif", VALUES), [square(0, 0, 9), square(5, 5, 9), square(30.1, 30.1, 0.2)]
        plots = geopandas.GeoDataFrame({"id": [7, 8, 9]}, geometry=shapes, crs=UTM["crs"])
        with warns("1 hold no valid pixel"):
            table = gpuseg.attributes(plots, image)
        assert table[["label", "pixels", "neighbours"]].to_numpy().tolist() == [[7, 81, 1], [8, 81, 1], [9, 0, 0]]
        with warns("1 lose pixels.*1 hold no pixel"):
            gpuseg.evaluate(plots, image)
        with warns("1 lie off the image.*1 are cut"):
            gpuseg.attributes(geopandas.GeoSeries([square(500, 0, 9), square(120, 0, 20)]), image)
        with warns("1 of the 2 features of the mask are not polygons"):
            gpuseg.segment(image, mask=geopandas.GeoSeries([shapes[0], shapes[1].boundary]))

    def test_a_file_of_several_layers_says_which_it_gives(self, here):
        for layer, side in ("small", 10), ("large", 20):
            geopandas.GeoSeries([square(0, 0, side)], crs=UTM["crs"]).to_file("m.gpkg", layer=layer)
        with warns(r"only 'small' is used, not large.*m.gpkg\|layername="):
            assert np.count_nonzero(gpuseg.segment(write(here / "a.tif", VALUES), mask="m.gpkg").labels) == 100
        assert np.count_nonzero(gpuseg.segment("a.tif", mask="m.gpkg|layername=large").labels) == 400


@pytest.mark.parametrize(
    ("west", "utm"), [(179.995, 32760), (-180.004, 32701), (359.995, 32730), (200, 32704), (-340, 32734)]
)
def test_longitudes_in_any_range(here, west, utm):
    place = Affine(1e-4, 0, west, 0, -1e-4, -16.8)
    result = gpuseg.segment(write(here / "a.tif", VALUES, crs="EPSG:4326", transform=place))
    drawn = result.to_geodataframe().to_crs(utm)
    for reference in drawn, drawn.to_crs(4326):
        assert gpuseg.evaluate(result, reference=reference)["best_iou"] == 1
    world = geopandas.GeoSeries([shapely.box(-180, -90, 180, 90)], crs=4326)
    left, _, _, top = drawn.total_bounds
    write("utm.tif", np.ones((60, 60), "u1"), crs=f"EPSG:{utm}", transform=Affine(30, 0, left - 99, 0, -30, top + 99))
    write("globe.tif", np.ones((180, 360), "u1"), crs="EPSG:4326", transform=Affine(1, 0, -180, 0, -1, 90))
    for mask in world, "utm.tif", "globe.tif":
        assert gpuseg.segment("a.tif", mask=mask).labels.all()
    with warns("partly"):
        assert gpuseg.attributes("utm.tif", "a.tif").mean_b1[0] == pytest.approx(VALUES[0].mean())
    box = (west + 0.001 + 180) % 360 - 180, -16.81, (west + 0.011 + 180) % 360 - 180, -16.8
    assert gpuseg.segment("a.tif", bounds=box).labels.shape == (100, 100)


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 48}], ids=["whole", "tiles"])
class TestGround:
    def test_files_that_lie_side_by_side(self, here, tiles):
        files = write(here / "w.tif", VALUES[:, :, :70]), write(here / "e.tif", VALUES[:, :, 60:], transform=moved(60))
        with warns(r"e.tif covers only 15.*--mosaic"):
            gpuseg.segment(files, **tiles)
        write("e.tif", VALUES[:, :, 70:], transform=moved(70))
        assert_one_line_error(command("segment", *files, "o.gpkg"), "does not overlap", "--mosaic")

    def test_a_wide_coarse_layer_is_no_loss(self, here, tiles):
        write("dem.tif", VALUES[0], transform=moved(-300, -300, 9))
        assert gpuseg.segment([write(here / "a.tif", VALUES), "dem.tif"], **tiles).labels.all()

    def test_a_layer_in_another_crs_is_read_where_pyproj_puts_it(self, here, tiles):
        noise, place = np.random.default_rng(0).random((200, 300)), Affine(3.1e-5, 0, 2.9999, 0, -2.3e-5, 48.7531)
        files = write(here / "a.tif", VALUES), write("noise.tif", noise, crs="EPSG:4326", transform=place)
        lon, lat = pyproj.Transformer.from_crs(UTM["crs"], 4326, always_xy=True).transform(
            *(PLACE * (X + 0.5, Y + 0.5))
        )
        cols, rows = np.floor(~place * (lon, lat)).astype(int)
        result = gpuseg.segment(files, **tiles)
        expected = ndimage.mean(noise[rows, cols], result.labels, np.arange(1, result.n_segments + 1))
        np.testing.assert_allclose(result.to_geodataframe().mean_noise, expected)

    def test_dates_with_different_gaps(self, tiles):
        dates = np.where([X < 32, X >= 112, X < 0, X < 0], np.nan, VALUES)
        with warns("37.5% of the ground.*band 1 lacks 25.0%, band 2 lacks 12.5%.*--bands"):
            gpuseg.segment(dates, **tiles)
        gpuseg.segment(dates, mask=(X >= 32) & (X < 112), **tiles)

    @pytest.mark.parametrize(
        ("where", "bands", "fill"),
        [(X + Y < 30, np.s_[:], 0), (X + Y > 230, np.s_[:], 65535), (np.hypot(X - 70, Y - 60) < 9, np.s_[:], 0),
         (X > 120, 2, 0), ((X == 77) & (Y == 91), 3, -9999), (Y > 100, 1, -3.4028234663852886e38)],
    )  # fmt: skip
    def test_undeclared_fill_anywhere_and_the_advice_works(self, here, tiles, where, bands, fill):
        values = VALUES.astype("f4")
        values[bands, where] = fill
        with warns("looks like a fill") as said:
            gpuseg.segment(write(here / "a.tif", values), **tiles)
        with warnings.catch_warnings(action="ignore"):
            advised = gpuseg.segment("a.tif", nodata=float(str(said[0].message).split()[-1]))
        assert ((advised.labels == 0) == where).all()

    def test_fill_in_a_second_file_beside_declared_nodata(self, here, tiles):
        files = (
            write(here / "a.tif", VALUES * (Y > 5), nodata=0),
            write(here / "h.tif", np.where(X < 9, -9999, 50.0 + Y)),
        )
        with warns("-9999 in .*h.tif.*--nodata -9999,0$"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ground is left out")
            gpuseg.segment(files, **tiles)
        assert command("segment", *files, "o.csv", "--nodata", "-9999,0").exit_code == 0
        assert pandas.read_csv("o.csv").pixels.sum() == 122 * 119

    def test_speckle_shadow_and_glare_are_not_fill(self, here, tiles):
        speckle = np.random.default_rng(0).exponential(np.where(Y < 60, 2, 40)).clip(0, 255).astype("u1")
        low, high = np.percentile(VALUES[0], (10, 90))
        clipped = ((ndimage.gaussian_filter(VALUES[0], 2) - low) / (high - low) * 255).clip(0, 255).astype("u1")
        for values in speckle, clipped:
            assert gpuseg.segment(write(here / "a.tif", values), **tiles).labels.all()


@pytest.mark.parametrize("name", SCENES)
def test_no_fill_is_suspected_in_clean_real_scenes(name):
    with warnings.catch_warnings(record=True, action="always") as said:
        Source(real(name)).read()
    assert not [warning for warning in said if "fill" in str(warning.message).replace("fill their gaps", "")]
