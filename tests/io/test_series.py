"""Time series with gaps, scene classification layers, lazy cubes, and what an array does not say of itself."""

import dask.array
import numpy as np
import pytest
import xarray
from affine import Affine

import gpuseg
from tests.helpers import UTM, assert_one_line_error, assert_partition, command, read, synthetic, write

TRUTH = synthetic()
Y, X = np.indices((256, 256))
CLOUDS = np.stack([np.hypot(Y - y, X - x) < r for y, x, r in ((80, 70, 55), (150, 170, 70), (200, 60, 40))])


def dates(seed=0):
    """Three dates of two bands, in which each field is brighter or darker in its own way."""
    random = np.random.default_rng(seed)
    change = random.uniform(0.7, 1.4, (3, 1, TRUTH.objects.max() + 1))[..., TRUTH.objects]
    return (TRUTH.values[[0, 3]] * change + random.normal(0, 15, (3, 2, 256, 256))).astype(np.float32)


def clouded(series):
    return np.where(CLOUDS[:, None], np.nan, series).reshape(6, 256, 256)


def cut_along_the_clouds(labels):
    """The share of the clouds' rims, inside true objects, on which a boundary lies."""
    rim = (CLOUDS[..., 1:] != CLOUDS[..., :-1]).any(axis=0) & (TRUTH.objects[:, 1:] == TRUTH.objects[:, :-1])
    return (labels[:, 1:] != labels[:, :-1])[rim].mean()


@pytest.mark.parametrize(
    ("method", "tiles"), [("auto", {}), ("auto", {"tile_size": 128}), ("multiresolution", {}), ("watershed-lambda", {})]
)
def test_the_edge_of_a_gap_makes_no_boundary(method, tiles):
    series = dates()
    clear = gpuseg.segment(series.reshape(6, 256, 256), method, **tiles)
    found = gpuseg.segment(clouded(series), method, nodata_when="all", **tiles)
    assert_partition(found.labels)
    assert cut_along_the_clouds(found.labels) < cut_along_the_clouds(clear.labels) + 0.05
    assert cut_along_the_clouds(gpuseg.segment(np.nan_to_num(clouded(series)), method, **tiles).labels) > 0.5
    scores = [gpuseg.evaluate(one, reference=TRUTH.objects)["best_iou"] for one in (clear, found)]
    assert scores[1] > scores[0] - 0.08


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 100}], ids=["whole", "tiles"])
def test_attributes_come_from_what_was_seen_alone(tiles):
    image = clouded(dates())
    image[:, :5] = np.nan
    result = gpuseg.segment(image, nodata_when="all", **tiles)
    assert_partition(result.labels, Y >= 5)
    table, seen = result.to_geodataframe(), ~np.isnan(image[2])
    counts, sums = (np.bincount(result.labels[seen], w, len(table) + 1)[1:] for w in (None, image[2][seen]))
    assert (counts == 0).any() and table["pixels"].sum() == 251 * 256
    np.testing.assert_allclose(table["mean_b3"], sums / np.where(counts, counts, np.nan), rtol=1e-6)
    with pytest.warns(gpuseg.GpusegWarning, match="--nodata-when all"):
        assert_partition(gpuseg.segment(image).labels, ~CLOUDS.any(axis=0) & (Y >= 5))


def test_objects_under_a_cloud_are_classified_from_the_other_dates():
    kinds = TRUTH.classes[TRUTH.objects - 1] + 1
    image = clouded(np.stack([TRUTH.values[[0, 3]]] * 3))
    found = gpuseg.classify(TRUTH.objects, image, samples=kinds * (X % 9 + Y % 9 == 0), nodata_when="all", trees=30)
    table = found.to_geodataframe()
    assert table["pixels"].sum() == kinds.size and table["mean_b3"].isna().any()
    assert (
        np.average(table["class"].astype(int) == TRUTH.classes[table["source_id"] - 1] + 1, weights=table.area) > 0.97
    )


class TestMaskValues:
    def test_a_coarser_classification_layer_keeps_the_classes_named(self, here):
        scl = np.where(CLOUDS[0, ::2, ::2], 9, 4 + X[::2, ::2] % 2).astype(np.uint8)
        write("scl.tif", scl, transform=UTM["transform"] * Affine.scale(2))
        write("a.tif", TRUTH.values)
        assert command("segment", "a.tif", "o.tif", "--mask", "scl.tif", "--mask-values", "4,5").exit_code == 0
        assert_partition(read("o.tif")[0], (scl != 9).repeat(2, 0).repeat(2, 1))
        assert_one_line_error(command("segment", "a.tif", "p.tif", "--mask-values", "4"), "give the mask")

    def test_zero_may_be_the_clear_class(self):
        assert_partition(gpuseg.segment(TRUTH.values, mask=CLOUDS[0] * 3, mask_values=0).labels, ~CLOUDS[0])

    def test_each_date_has_its_own(self):
        series = dates()
        bright = np.where(CLOUDS[:, None], 9000, series).reshape(6, 256, 256)
        found = gpuseg.segment(bright, mask=4 + 5 * CLOUDS, mask_values=[4], nodata_when="all")
        assert (found.labels == gpuseg.segment(clouded(series), nodata_when="all").labels).all()


class TestCubes:
    @pytest.fixture
    def cube(self):
        """As stackstac gives it. `sizes` gains an entry for each chunk that is computed."""
        self.sizes = []
        data = dask.array.from_array(clouded(dates()).reshape(3, 2, 256, 256), (1, 1, 64, 64))
        data = data.map_blocks(lambda block: self.sizes.append(block.size) or block, meta=np.empty((0,) * 4, "f4"))
        days = np.array(["2024-04-01", "2024-05-01", "2024-06-01"], "datetime64[ns]")
        coords = {"time": days, "band": ["red", "nir"], "y": 5_400_000.0 - 2 * Y[:, 0], "x": 500_000.0 + 2 * X[0]}
        attrs = {"spec": "RasterSpec(...)", "crs": "epsg:32631", "transform": UTM["transform"]}
        return xarray.DataArray(data, coords | {"epsg": 32631}, ("time", "band", "y", "x"), attrs=attrs)

    def test_one_of_stackstac_keeps_its_place_and_names(self, cube):
        result = gpuseg.segment(cube, nodata_when="all")
        assert (result.labels == gpuseg.segment(clouded(dates()), nodata_when="all").labels).all()
        assert result.transform == UTM["transform"] and result.crs == UTM["crs"]
        assert "mean_20240501_nir" in result.to_geodataframe()

    def test_only_the_window_is_computed(self, cube):
        gpuseg.segment(cube, window=(192, 0, 64, 64))
        assert sum(self.sizes) == 6 * 64 * 64

    def test_a_dataset_of_odc_stac_with_its_classification_layer(self, cube):
        centred = cube.assign_coords(x=cube.x + 1, y=cube.y - 1).drop_attrs().fillna(9000)
        dataset = centred.to_dataset("band").assign(scl=(("time", "y", "x"), 4 + 5 * CLOUDS))
        found = gpuseg.segment(dataset[["red", "nir"]], mask=dataset.scl, mask_values=4, nodata_when="all")
        table = found.to_geodataframe()
        assert found.transform == UTM["transform"] and cut_along_the_clouds(found.labels) < 0.1
        assert table["max_red_20240401"].max() < 9000 and table["mean_nir_20240501"].isna().any()


class TestWhatAnArrayLacks:
    def test_place_and_names(self):
        names = ["red", "green", "blue", "nir"]
        table = gpuseg.segment(TRUTH.values, band_names=names, **UTM).to_geodataframe(ndvi=True)
        assert table.crs == UTM["crs"] and table.total_bounds.tolist() == [500_000, 5_399_488, 500_512, 5_400_000]
        assert {"mean_nir", "ndvi"} <= set(table)

    @pytest.mark.parametrize(
        "options",
        [{"band_names": ["a"]}, {"band_names": "aaab"}, {"transform": (2, 0, 0, 0, -2, 0)}, {"crs": "EPSG:0"},
         {"nodata_when": "some"}, {"min_area": 40}, {"min_area": 40, "min_size": 3, **UTM}],
    )  # fmt: skip
    def test_a_mistake_is_named(self, options):
        with pytest.raises(gpuseg.OptionError, match=next(iter(options))):
            gpuseg.segment(TRUTH.values, **options)

    def test_a_files_own_place_is_not_overruled_in_silence(self, here):
        with pytest.raises(gpuseg.OptionError, match="CRS of its own"):
            gpuseg.segment(write("a.tif", TRUTH.values), crs="EPSG:3857")

    @pytest.mark.parametrize(("crs", "pixel", "pixels"), [(32631, 2, 51), (2263, 10, 22), (4326, 1e-5, 164)])
    def test_min_area_is_in_square_metres_in_any_crs(self, crs, pixel, pixels):
        """201 square metres over 4; over 3.048 squared; and over 1.1132 x 1.1057, as at the equator."""
        place = {"crs": crs, "transform": Affine(pixel, 0, 0, 0, -pixel, 0)}
        found = gpuseg.segment(TRUTH.values, scale=30, min_area=201, **place)
        assert found.options["min_size"] == pixels <= np.bincount(found.labels.ravel())[1:].min()
