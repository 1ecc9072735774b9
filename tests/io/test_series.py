"""Time series with gaps, scene classification layers, lazy cubes, and what an array does not say of itself."""

import collections
import gc
import itertools
import types

import dask.array
import distributed
import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from affine import Affine

import gpuseg
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters import lazy
from gpuseg.running.tiling.runners import local_cluster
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


@pytest.mark.long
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


def observed(image, **options):
    """What is read, with NaN wherever a band has no data."""
    raster = Source(image, nodata_when="all", **options).read()
    return np.where(raster.valid, raster.observed, np.nan)


@pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
class TestEachBandHasItsOwnMask:
    SERIES = dates()[..., :64, :64]
    CLOUDS = CLOUDS[:, ::4, ::4]
    SCL = (4 + 5 * CLOUDS).astype("uint8")
    CLEAR = np.where(CLOUDS[:, None], np.nan, SERIES)
    DAYS = np.array(["2024-04-01T10:30", "2024-05-01T10:30", "2024-06-01T10:30"], "datetime64[ns]")

    def cube(self, values, times=DAYS, **more):
        coords = {"time": times, "y": 999.0 - 2 * np.arange(64), "x": 1.0 + 2 * np.arange(64), **more}
        if values.ndim == 4:
            return xarray.DataArray(values, coords | {"band": ["red", "nir"]}, ("time", "band", "y", "x"))
        return xarray.DataArray(values, coords, ("time", "y", "x"))

    def assert_clear(self, found, order=(0, 1, 2)):
        np.testing.assert_array_equal(found, self.CLEAR[list(order)].reshape(-1, 64, 64))

    @pytest.mark.parametrize("order", [[2, 0, 1], [1], [2, 1]])
    def test_cubes_are_matched_by_time(self, order):
        image, scl = self.cube(self.SERIES).isel(time=order), self.cube(self.SCL)
        self.assert_clear(observed(image, mask=scl, mask_values=4), order)
        self.assert_clear(observed(image, mask=scl.isin([4, 5])), order)
        self.assert_clear(observed(image, mask=scl.assign_coords(time=scl.time.dt.floor("D")) == 4), order)

    def test_one_date_of_a_cube_finds_its_own(self):
        self.assert_clear(observed(self.cube(self.SERIES).isel(time=2), mask=self.cube(self.SCL) == 4), [2])

    def test_items_of_one_time_are_matched_by_id(self):
        alike = {"times": self.DAYS[[0, 0, 0]], "id": ("time", ["a", "b", "c"])}
        image, scl = self.cube(self.SERIES, **alike), self.cube(self.SCL, **alike)
        self.assert_clear(observed(image.isel(time=[1, 2, 0]), mask=scl == 4), [1, 2, 0])

    def test_months_and_a_mask_of_each_band(self):
        image, scl = (self.cube(values).groupby("time.month").first() for values in (self.SERIES, self.SCL))
        self.assert_clear(observed(image.isel(month=[2, 1, 0]), mask=scl == 4), [2, 1, 0])
        self.assert_clear(observed(self.cube(self.SERIES)[::-1], mask=self.cube(self.CLEAR).notnull()), [2, 1, 0])

    def test_a_height_among_the_dates_keeps_its_pixels(self):
        image = self.cube(self.SERIES[:, 0]).to_dataset(name="red").assign(dem=(("y", "x"), self.SERIES[0, 1]))
        found = observed(image, mask=self.cube(self.SCL) == 4)
        np.testing.assert_array_equal(found, [*self.CLEAR[:, 0], self.SERIES[0, 1]])

    def test_a_date_with_no_mask_and_a_composite_with_many_are_refused(self):
        with pytest.raises(gpuseg.InputError, match="no one mask has the date 2024-06-01"):
            observed(self.cube(self.SERIES), mask=self.cube(self.SCL)[:2] == 4)
        with pytest.raises(gpuseg.InputError, match="do not fall into as dates"):
            observed(self.cube(self.SERIES).median("time"), mask=self.cube(self.SCL)[:2] == 4)

    @pytest.mark.parametrize(
        ("image", "mask", "names"),
        [("S2_{}T103021.tif", "S2_{}T103021_SCL.tif", "20240401 20240501 20240601"),
         ("{}.tif", "scl_{}.tif", "april may june"), ("{}/image.tif", "{}/scl.tif", "t1 t2 t3")],
    )  # fmt: skip
    def test_files_are_matched_by_name(self, here, image, mask, names):
        for name in names.split():
            (here / name).mkdir()
        images = [write(image.format(name), values) for name, values in zip(names.split(), self.SERIES)]
        masks = [write(mask.format(name), values) for name, values in zip(names.split(), self.SCL)]
        self.assert_clear(observed(images, mask=masks[::-1], mask_values=4))
        self.assert_clear(observed(images[:0:-1], mask=masks, mask_values=4), [2, 1])

    def test_the_bands_of_a_mask_are_matched_by_description(self, here):
        images = [write(f"{name}.tif", values) for name, values in zip(("april", "may", "june"), self.SERIES)]
        with rasterio.open(write("scl.tif", self.SCL[::-1]), "r+") as file:
            file.descriptions = "June", "May", "April"
        self.assert_clear(observed(images, mask="scl.tif", mask_values=4))

    def test_files_with_unequal_numbers_of_bands_each_take_one(self, here):
        files = [write("a.tif", self.SERIES[[0, 0]].reshape(4, 64, 64)), write("b.tif", self.SERIES[1])]
        self.assert_clear(observed(files, mask=write("scl.tif", self.SCL[:2]), mask_values=4), [0, 0, 1])

    def test_band_files_may_be_listed_band_by_band(self, here):
        files = [write(f"{band}_{k}.tif", self.SERIES[k, n]) for n, band in enumerate(("B04", "B08")) for k in range(3)]
        found = observed(files, mask=write("scl.tif", self.SCL), mask_values=4)
        self.assert_clear(found[[0, 3, 1, 4, 2, 5]])

    def test_dated_masks_find_files_that_are_named_by_month(self, here):
        masks = [write(f"scl_20240{month}01.tif", self.SCL[month - 4]) for month in (6, 5, 4)]
        images = [write(f"{name}.tif", values) for name, values in zip(("april", "may", "jun"), self.SERIES)]
        self.assert_clear(observed(images, mask=masks, mask_values=4))
        with pytest.warns(gpuseg.GpusegWarning, match="paired in the order given"):
            self.assert_clear(observed(self.SERIES[::-1].reshape(6, 64, 64), mask=masks, mask_values=4), [2, 1, 0])

    def test_outside_a_series_several_masks_all_apply(self, here):
        masks = [write(name, values) for name, values in zip(("cloud.tif", "water.tif"), self.SCL)]
        found = Source(write("a.tif", self.SERIES[:, 0]), mask=masks, mask_values=4).read()
        assert (found.valid == ~self.CLOUDS[:2].any(axis=0)).all()

    def test_a_picture_as_a_mask_counts_by_its_first_band_aloud(self, here):
        with pytest.warns(gpuseg.GpusegWarning, match="only the first is used"):
            found = Source(write("a.tif", self.SERIES[:, 0]), mask=write("m.tif", 1 * (self.SCL == 4).astype("uint8")))
        assert (found.read().valid == ~self.CLOUDS[0]).all()


@pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
class TestSeriesOfFiles:
    @pytest.mark.parametrize("bands", [3, 6])
    def test_a_gap_in_an_8_bit_stack_is_a_gap(self, here, bands):
        stack = np.random.default_rng(0).integers(100, 110, (bands, 32, 32), "uint8")
        stack[: bands // 2, :16] = 0
        np.testing.assert_array_equal(observed(write("a.tif", stack, nodata=0)), np.where(stack, stack, np.nan))

    def test_the_extent_is_the_union_in_any_order(self, here):
        spans = {"a": (0, 100), "b": (160, 256), "c": (80, 200)}
        expected = {
            name: np.where((X >= low) & (X < high), TRUTH.values[0], np.nan) for name, (low, high) in spans.items()
        }
        for name, (low, high) in spans.items():
            write(f"{name}.tif", TRUTH.values[0, :, low:high], transform=UTM["transform"] * Affine.translation(low, 0))
        for order in itertools.permutations(spans):
            files = [f"{name}.tif" for name in order]
            np.testing.assert_array_equal(observed(files), [expected[name] for name in order])
            assert Source(files, nodata_when="all").grid.transform == UTM["transform"]

    def test_a_countrys_heights_do_not_widen_it(self, here):
        write("dem.tif", TRUTH.values[0], transform=UTM["transform"] * Affine(20, 0, -999, 0, 20, -999))
        with pytest.warns(gpuseg.GpusegWarning, match="dem.tif is coarser"):
            assert observed(["dem.tif", write("a.tif", TRUTH.values)]).shape == (5, 256, 256)

    @pytest.mark.parametrize("tiles", [{}, {"tile_size": 128}])
    def test_gaps_are_not_taken_for_undeclared_fill(self, here, tiles):
        files = [write("a.tif", TRUTH.values[1] / 1e4), write("b.tif", np.where(X < 100, np.nan, TRUTH.values[0]))]
        assert gpuseg.attributes(1 + X // 128, files, nodata_when="all", **tiles)["mean_b"].min() > 100
        write("b.tif", np.where(X < 100, np.nan, np.where(X > 200, -9999.0, TRUTH.values[0])))
        with pytest.warns(gpuseg.GpusegWarning, match="--nodata -9999"):
            gpuseg.attributes(1 + X // 128, files, nodata_when="all", **tiles)


class TestLazyCubes:
    VALUES = clouded(dates())

    def counted(self, chunks):
        """A cube, and how often each of its chunks has been computed."""
        counts = collections.Counter()

        def load(block, block_id=None):
            counts[block_id] += 1
            return block

        data = dask.array.from_array(self.VALUES, chunks).map_blocks(load, meta=self.VALUES[:0, :0, :0])
        return xarray.DataArray(data, {"band": list("abcdef")}, ("band", "y", "x")), counts

    @pytest.mark.long
    @pytest.mark.parametrize("tiles", [{}, {"tile_size": 64}])
    @pytest.mark.parametrize("chunks", [(1, -1, -1), (4, 100, 70)])
    @pytest.mark.parametrize("memory", [lazy._MEMORY_BYTES, 0])
    def test_each_chunk_is_computed_once(self, here, monkeypatch, chunks, tiles, memory):
        monkeypatch.setattr(lazy, "_MEMORY_BYTES", memory)
        monkeypatch.setattr(lazy, "_LEAST_SIDE", 128)
        cube, counts = self.counted(chunks)
        found = gpuseg.segment(cube, nodata_when="all", work_dir="work", **tiles)
        found.save("o.gpkg", "o.png")
        assert (found.labels == gpuseg.segment(self.VALUES, nodata_when="all", **tiles).labels).all()
        assert len(counts) == cube.data.npartitions and max(counts.values()) <= (1 if memory else 2)
        del found
        gc.collect()
        assert not list(here.glob("work/*"))

    def test_variables_and_a_mask_that_share_a_chunk_share_its_computing(self):
        cube, counts = self.counted((-1, -1, -1))
        np.testing.assert_array_equal(observed(cube.to_dataset("band"), bands=[5, 2]), self.VALUES[[4, 1]])
        assert list(counts.values()) == [1]

    @pytest.mark.long
    def test_workers_compute_chunks_without_waiting_for_each_other(self):
        cube, options = self.counted((2, 128, -1))[0], {"nodata_when": "all", "tile_size": 128}
        expected = gpuseg.segment(self.VALUES, **options).labels
        with local_cluster(1) as cluster, distributed.Client(cluster) as client:
            for image in cube, cube.persist():
                assert (gpuseg.segment(image, client=client, **options).labels == expected).all()

    def test_a_full_disk_only_costs_time(self, monkeypatch):
        monkeypatch.setattr(lazy, "_MEMORY_BYTES", 0)
        monkeypatch.setattr(lazy.shutil, "disk_usage", lambda _: types.SimpleNamespace(free=0))
        np.testing.assert_array_equal(observed(self.counted((2, 99, 99))[0].to_dataset("band")), self.VALUES)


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

    @pytest.mark.parametrize(("crs", "lon", "lat"), [(3857, 10, 56), (3857, 10, -70), (3413, -40, 85), (32631, 20, 5)])
    def test_min_area_is_on_the_ground_where_a_projection_distorts(self, crs, lon, lat):
        x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
        found = gpuseg.segment(TRUTH.values, scale=30, min_area=20_000, crs=crs, transform=Affine(18, 0, x, 0, -18, y))
        areas = found.to_geodataframe().to_crs(f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84").area
        assert 20_000 <= areas.min() < 21_500
