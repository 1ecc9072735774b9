"""`attributes` of any objects on any rasters, against numpy and exactextract."""

import geopandas
import numpy as np
import pandas
import pytest
import shapely
from affine import Affine
from exactextract import exact_extract
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from tests.helpers import UTM, assert_one_line_error, command, synthetic, write

pytestmark = pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
TRUTH = synthetic()
STATS = ["median", "p90", "p2.5", "majority"]
in_tiles_too = pytest.mark.parametrize("tiles", [{}, {"tile_size": 50}], ids=["whole", "tiles"])


def boxes(*corners, **fields):
    """From (col, row, col, row)."""
    left, top, right, bottom = 2 * np.array(corners).T
    shapes = shapely.box(500_000 + left, 5_400_000 - bottom, 500_000 + right, 5_400_000 - top)
    return geopandas.GeoDataFrame(fields, geometry=shapes, crs=UTM["crs"])


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["uint8", "int16", "int64", "float32"]), st.sampled_from([None, 16]))
def test_statistics_are_numpys_for_scattered_objects(seed, dtype, tile_size):
    random = np.random.default_rng(seed)
    labels, values = (
        random.choice([0, 3, 4, 70, 2**33], (21, 37)),
        random.normal(5, 9, (21, 37)).astype(int).astype(dtype),
    )
    valid = random.random(labels.shape) < 0.7
    table = gpuseg.attributes(labels, np.ma.masked_array(values, ~valid), stats=STATS, tile_size=tile_size)
    assert table["label"].tolist() == [3, 4, 70, 2**33]
    for row in table.itertuples():
        own = values[valid & (labels == row.label)].astype(float)
        kinds, counts = np.unique(own, return_counts=True)
        expected = *np.percentile(own, [50, 90, 2.5]), kinds[counts.argmax()], len(own) / (labels == row.label).sum()
        assert (row.median_b1, row.p90_b1, row.p2_5_b1, row.majority_b1, row.valid_share) == pytest.approx(expected)


@in_tiles_too
@pytest.mark.parametrize("pixel", [1, 2, 8])
def test_they_are_exactextracts_on_finer_and_coarser_grids(here, pixel, tiles):
    """The objects' edges lie on the finer grid, so that weighting by cover is the same as counting its pixels."""
    result = gpuseg.segment(TRUTH.values[:, :96, :96], **UTM)
    random, side = np.random.default_rng(0), 192 // pixel
    values = np.where(random.random((side, side)) < 0.1, -1, random.poisson(3, (side, side))).astype(np.int16)
    write("b.tif", values, transform=Affine(pixel, 0, 500_000, 0, -pixel, 5_400_000), nodata=-1)
    table, polygons = gpuseg.attributes(result, "b.tif", stats=STATS, **tiles), result.to_geodataframe()
    theirs = exact_extract("b.tif", polygons, ["mean", "stdev", "max", "count", "values", "coverage"], output="pandas")
    np.testing.assert_allclose(
        table[["mean_b1", "std_b1", "max_b1"]], theirs[["mean", "stdev", "max"]].astype(float), 1e-6, 1e-6
    )
    np.testing.assert_allclose(table["valid_share"], theirs["count"] * pixel**2 / polygons.area, 1e-6)
    for k in np.flatnonzero(theirs["count"]):
        own = np.repeat(theirs["values"][k], np.rint(theirs["coverage"][k] * max(pixel / 2, 1) ** 2).astype(int))
        assert (table["median_b1"][k], table["majority_b1"][k]) == (np.median(own), np.bincount(own).argmax())


@in_tiles_too
def test_polygons_that_overlap_each_have_all_their_pixels_and_none_loses_its_row(tiles):
    drawn = boxes((10, 10, 90, 60), (40, 30, 120, 70), (5.6, 5.6, 5.9, 5.9), (250, 0, 262, 10), (300, 0, 310, 10))
    table = gpuseg.attributes(drawn.to_crs(4326), TRUTH.values, stats=["median"], **UTM, **tiles)
    assert table["pixels"].tolist() == [4000, 3200, 0, 60, 0]
    np.testing.assert_allclose(table["valid_share"], [1, 1, 0, 0.5, 0], atol=1e-6)
    own = TRUTH.values[0, 10:60, 10:90], TRUTH.values[0, 30:70, 40:120], np.nan, TRUTH.values[0, :10, 250:], np.nan
    np.testing.assert_array_equal(table["median_b1"], list(map(np.median, own)))


def test_tiles_give_the_table_of_one_piece():
    values = np.ma.masked_where(np.broadcast_to(np.eye(256, dtype=bool), TRUTH.values.shape), TRUTH.values)
    for labels in TRUTH.objects, TRUTH.objects % 5:
        whole, parts = (
            gpuseg.attributes(labels, values, stats=STATS, texture=True, ndvi=(1, 4), tile_size=size)
            for size in (None, 60)
        )
        pandas.testing.assert_frame_equal(whole, parts, rtol=1e-9)


class TestTheCommand:
    def test_polygons_keep_their_fields_and_shapes(self, here):
        drawn = boxes((10, 10, 90, 60), (100.3, 30, 120, 70), owner=["Åse", None], crop=[7, 9])
        drawn.to_file("parcels.gpkg")
        bands = [write(f"{name}.tif", TRUTH.values[k]) for name, k in (("red", 0), ("nir", 3))]
        done = command("attributes", "parcels.gpkg", *bands, "o.gpkg", "--stats", "median,p90", "-o", "o.csv")
        found = geopandas.read_file("o.gpkg")
        assert done.exit_code == 0 and found.geom_equals(drawn).all() and found["crop"].tolist() == [7, 9]
        assert found["owner"][0] == "Åse" and found["owner"].isna()[1]
        assert pandas.read_csv("o.csv")["p90_nir"][0] == pytest.approx(np.percentile(TRUTH.values[3, 10:60, 10:90], 90))

    @pytest.mark.parametrize("flags", [[], ["--tile-size", 100]])
    def test_a_label_raster_gets_polygons_with_all_their_parts(self, here, flags):
        write("labels.tif", (TRUTH.objects % 5).astype(np.uint16))
        assert command("attributes", "labels.tif", write("a.tif", TRUTH.values), "o.parquet", *flags).exit_code == 0
        found = geopandas.read_parquet("o.parquet")
        assert found["label"].tolist() == [1, 2, 3, 4]
        assert found.geometry.area.tolist() == (4 * np.bincount(TRUTH.objects.ravel() % 5)[1:]).tolist()

    def test_mistakes(self, here):
        write("labels.tif", TRUTH.objects)
        write("far.tif", TRUTH.values, transform=Affine(2, 0, 9e5, 0, -2, 5e6))
        assert_one_line_error(command("attributes", "labels.tif", "far.tif", "o.csv", "--stats", "p101"), "p0 to p100")
        assert_one_line_error(command("attributes", "labels.tif", "far.tif", "o.csv"), "far.tif")
        assert not (here / "o.csv").exists()
