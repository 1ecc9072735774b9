"""Partial pixels, class shares and sums, against exactextract, GEOS and values worked by hand."""

import geopandas
import numpy as np
import pandas
import pyproj
import pytest
import shapely
from affine import Affine
from exactextract import exact_extract
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely.affinity import affine_transform

import gpuseg
from gpuseg.io.inputs.source import Source
from tests.helpers import UTM, assert_one_line_error, command, real, write

pytestmark = pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning", "error::RuntimeWarning")
ROWS, COLS = 37, 45
TURNED = Affine.translation(500_000, 5_400_000) * Affine.rotation(27) * Affine.shear(5) * Affine.scale(2, -3)


def random_polygons(seed, count=12):
    """In pixels: stars of any size, with holes or in several parts, which overlap each other and the image's edge."""
    random = np.random.default_rng(seed)

    def star(centre, radius):
        angles = (np.arange(7) + random.random(7) * 0.8) * 2 * np.pi / 7
        points = centre + radius * random.uniform(0.5, 1, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        return shapely.Polygon(points[:: random.choice([-1, 1])])

    shapes = []
    for radius in np.exp(random.uniform(-3, 3, count)):
        centre = random.random(2) * (COLS, ROWS)
        shape = star(centre, radius)
        hole, other = star(centre, radius / 4), star(centre + 2.5 * radius, radius)
        shapes.append([shape, shape.difference(hole), shape.union(other)][random.integers(3)])
    return [*shapes, shapely.box(3, 4, 20, 9), shapely.box(-5, -5, 99, 99), shapely.box(15.5, 0, 16, 30.25)]


def on_map(shapes, transform=UTM["transform"], crs=UTM["crs"]):
    return geopandas.GeoDataFrame(geometry=[affine_transform(s, transform.to_shapely()) for s in shapes], crs=crs)


def shares_by_geos(shapes):
    y, x = np.indices((ROWS, COLS))
    return np.array([shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), shape)) for shape in shapes])


@pytest.mark.parametrize("tile_size", [None, 16])
@pytest.mark.parametrize("transform", [UTM["transform"], TURNED], ids=["north up", "turned"])
@pytest.mark.parametrize("seed", range(3))
def test_exact_coverage_equals_exactextract(tmp_path, seed, transform, tile_size):
    classes = np.random.default_rng(seed).choice([0, 10, 20, 35], (ROWS, COLS)).astype(np.int16)
    shapes = random_polygons(seed, 40)
    image = write(tmp_path / "a.tif", classes, nodata=0, transform=transform)
    stats = ["sum", "shares", "variety", "majority"]
    found = gpuseg.attributes(on_map(shapes, transform), image, stats=stats, coverage="exact", tile_size=tile_size)
    # exactextract takes no turned grid, so it gets the same polygons on the same pixels, north up.
    operations = ["mean", "sum", "count", "stdev", "min", "max", "variety", "unique", "frac"]
    plain = str(write(tmp_path / "b.tif", classes, nodata=0))
    expected = exact_extract(plain, on_map(shapes), operations, output="pandas")
    has_data = expected["count"] > 0
    np.testing.assert_allclose(found["pixels"], expected["count"], rtol=1e-5)
    for ours, theirs in [("std", "stdev"), *((name, name) for name in ("mean", "sum", "min", "max", "variety"))]:
        np.testing.assert_allclose(found[f"{ours}_b1"], expected[theirs].where(has_data), rtol=1e-5, atol=1e-5)
    for value in 10, 20, 35:
        shares = [own[values == value].sum() for values, own in zip(expected["unique"], expected["frac"])]
        np.testing.assert_allclose(found[f"share_{value}_b1"], np.where(has_data, shares, np.nan), atol=1e-6)
    commonest = found.filter(like="share_").fillna(0).to_numpy().argmax(axis=1)
    assert (found["majority_b1"] == np.array([10, 20, 35])[commonest])[has_data].all()


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(["touched", "exact"]), st.sampled_from([None, 16]), st.booleans())
def test_each_band_of_a_series_counts_its_own_pixels(seed, coverage, tile_size, has_mask):
    random, shapes = np.random.default_rng(seed), random_polygons(seed, 5)
    values = np.where(random.random((2, ROWS, COLS)) < 0.2, np.nan, random.normal(1e4, 3, (2, ROWS, COLS)))
    mask = random.random((ROWS, COLS)) > 0.1 * has_mask
    options = {"coverage": coverage, "tile_size": tile_size, "mask": mask, "nodata_when": "all"}
    found = gpuseg.attributes(geopandas.GeoSeries(shapes), values, stats=["sum", "median"], **options)
    shares = shares_by_geos(shapes) * mask
    kept = np.flatnonzero(shares.any(axis=(1, 2)))
    assert found["label"].tolist() == (kept + 1).tolist()
    for (_, row), k in zip(found.iterrows(), kept):
        has_data = ~np.isnan(values).all(axis=0)
        assert row["valid_share"] == pytest.approx(shares[k][has_data].sum() / shapes[k].area, abs=2e-6)
        for band, key in zip(values, ("b1", "b2")):
            is_used = (shares[k] > 0) & ~np.isnan(band)
            weights = shares[k][is_used] if coverage == "exact" else np.ones(is_used.sum())
            if not is_used.any():
                assert np.isnan(row[[f"mean_{key}", f"sum_{key}", f"median_{key}"]].astype(float)).all()
                continue
            assert row[f"sum_{key}"] == pytest.approx(band[is_used] @ weights, rel=1e-6)
            assert row[f"min_{key}"] == band[is_used].min()
            median = row[f"median_{key}"]
            assert coverage == "exact" or median == pytest.approx(np.median(band[is_used]), rel=1e-12)
            for side in band[is_used] < median, band[is_used] > median:
                assert weights[side].sum() <= (weights.sum() + min(weights.max(), 1)) / 2 + 1e-9


@pytest.mark.parametrize("coverage", ["touched", "exact"])
def test_polygons_on_pixel_edges_have_the_attributes_of_their_pixels(tmp_path, coverage):
    values = np.random.default_rng(0).integers(0, 9, (2, ROWS, COLS)).astype(np.uint8)
    image = write(tmp_path / "a.tif", values, transform=Affine(0.3, 0, 500_000.1, 0, -0.3, 5_400_000.7))
    parcels = gpuseg.segment(image, n_segments=30).to_geodataframe()
    options = {"stats": ["p10", "median", "majority", "sum", "variety", "shares"], "texture": True, "ndvi": (1, 2)}
    found, expected = (gpuseg.attributes(parcels, image, coverage=kind, **options) for kind in (coverage, "centre"))
    pandas.testing.assert_frame_equal(found, expected, check_dtype=False, check_like=True)


def test_the_shape_is_the_polygons_own_however_small(tmp_path):
    image = write(tmp_path / "a.tif", np.arange(4.0).reshape(2, 2), transform=Affine(3e4, 0, 5e5, 0, -3e4, 5.4e6))
    house = shapely.affinity.rotate(shapely.box(540_000, 5_350_000, 540_012, 5_350_004), 30)
    beside = shapely.affinity.translate(house, 3, 0)
    row = gpuseg.attributes(geopandas.GeoSeries([house, beside], crs=32631), image, coverage="exact").iloc[0]
    expected = {"area": 48, "perimeter": 32, "elongation": 3, "mean_b1": 3, "pixels": 48 / 9e8, "neighbours": 1}
    assert dict(row[list(expected)]) == pytest.approx(expected, rel=1e-6)


def test_in_degrees_the_shape_is_that_on_the_ellipsoid(tmp_path):
    image = write(tmp_path / "a.tif", np.ones((9, 9)), transform=Affine(0.1, 0, 9, 0, -0.1, 57), crs="EPSG:4326")
    parcel = shapely.Polygon([(9.41, 56.5), (9.43, 56.51), (9.42, 56.53)])
    row = gpuseg.attributes(geopandas.GeoSeries([parcel], crs=4326), image, coverage="touched").iloc[0]
    area, perimeter = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(parcel.segmentize(1e-4))
    assert (row["area"], row["perimeter"], row["pixels"]) == pytest.approx((area, perimeter, 1), rel=1e-4)


def test_invalid_and_flat_polygons():
    bow_tie, flat = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), shapely.Polygon([(0, 0), (1, 1), (2, 2)])
    doubled = shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)])
    found = gpuseg.attributes(geopandas.GeoSeries([bow_tie, flat, doubled]), np.ones((3, 3)), coverage="exact")
    assert found["area"].tolist() == [2, 0, 3] == found["pixels"].tolist() and np.isnan(found["mean_b1"][1])


def test_a_label_raster_on_another_grid_is_weighed_by_area(tmp_path):
    ids = np.repeat([[7, 7, 7, 9, 9, 9]], 6, axis=0).astype(np.uint8)
    labels = write(tmp_path / "ids.tif", ids)
    image = write(tmp_path / "a.tif", np.tile([10.0, 40, 100], (3, 1)), transform=UTM["transform"] * Affine.scale(2))
    for coverage in "centre", "exact":
        found = gpuseg.attributes(labels, image, stats=["sum"], coverage=coverage)
        assert found[["label", "area", "mean_b1", "sum_b1"]].to_numpy().tolist() == [[7, 72, 20, 90], [9, 72, 80, 360]]
    assert gpuseg.attributes(labels, image, coverage="touched")["mean_b1"].tolist() == [25, 70]


def test_a_sum_counts_each_pixel_of_a_coarser_layer_once(tmp_path):
    fine = write(tmp_path / "fine.tif", np.ones((4, 4)))
    people = write(tmp_path / "people.tif", np.full((2, 2), 50.0), transform=UTM["transform"] * Affine.scale(2))
    row = gpuseg.attributes(on_map([shapely.box(0, 0, 4, 2)]), [fine, people], stats=["sum"]).iloc[0]
    assert (row["sum_fine"], row["sum_people"]) == (8, 100)


@pytest.mark.parametrize("coverage", ["centre", "exact"])
def test_sums_where_an_input_has_no_place(tmp_path, coverage):
    ones, options = np.ones((4, 4), np.uint8), {"stats": ["sum"], "coverage": coverage}
    placed = write(tmp_path / "a.tif", ones)
    for labels, image in (placed, ones), (ones, placed), (ones, [placed, np.ma.array(ones)]):
        assert (gpuseg.attributes(labels, image, **options).filter(like="sum") == 16).all(axis=None)
    everything = geopandas.GeoSeries([shapely.box(0, 0, 4, 4)])
    assert gpuseg.attributes(everything, ones, window=(1, 1, 2, 3), **options)["sum_b1"].tolist() == [6]


@pytest.mark.parametrize("tile_size", [None, 16])
def test_shares_variety_and_sums_of_a_label_image(tile_size):
    y, x = np.indices((ROWS, COLS))
    ids, classes = 1 + y // 10 * 5 + x // 10, np.random.default_rng(0).choice([-1, 2.5, 7], (ROWS, COLS))
    classes[ids == 1] = 7
    found = gpuseg.attributes(ids, classes, stats="shares,variety,sum", prefix="cover_", tile_size=tile_size)
    shares = found[["cover_share_m1_b1", "cover_share_2_5_b1", "cover_share_7_b1"]]
    np.testing.assert_allclose(shares, pandas.crosstab(ids.ravel(), classes.ravel(), normalize="index"))
    np.testing.assert_allclose(found["cover_sum_b1"], np.bincount(ids.ravel(), classes.ravel())[1:])
    assert found["cover_variety_b1"].tolist() == [1] + [3] * 19
    assert [name for name in found if not name.startswith("cover_")] == list(gpuseg.attributes(ids))


@pytest.mark.parametrize("coverage", ["centre", "exact"])
def test_shares_of_too_many_values_are_refused_before_the_work(monkeypatch, coverage):
    everything, values = geopandas.GeoSeries([shapely.box(0, 0, 900, 900)]), np.zeros((900, 900))
    values[:40, -40:] = np.arange(1600).reshape(40, 40)  # where no patch looks, and in four tiles
    with pytest.raises(gpuseg.InputError, match="raster of classes"):
        gpuseg.attributes(everything, values, stats=["shares"], coverage=coverage, tile_size=880)
    read, pixels = Source.read, []
    monkeypatch.setattr(Source, "read", lambda own, area: pixels.append(area.rows * area.cols) or read(own, area))
    with pytest.raises(gpuseg.InputError, match="raster of classes"):
        gpuseg.attributes(everything, np.random.default_rng(0).random((900, 900)), stats=["shares"], coverage=coverage)
    assert sum(pixels) < values.size / 10


def test_the_default_names_the_remedy_for_small_polygons():
    small, large = shapely.box(0.1, 0.1, 0.3, 0.3), shapely.box(1, 1, 3, 3)
    with pytest.warns(gpuseg.GpusegWarning, match="1 hold no valid pixel.*coverage='exact'"):
        gpuseg.attributes(geopandas.GeoSeries([small, large]), np.ones((3, 3)))
    with pytest.raises(gpuseg.InputError, match="--coverage exact"):
        gpuseg.attributes(geopandas.GeoSeries([small]), np.ones((3, 3)))


def test_the_command(here):
    write(here / "cover.tif", np.array([[10, 20]], np.uint8))
    on_map([shapely.box(0.75, 0, 1.75, 0.4)]).assign(owner="a").to_file("parcels.gpkg")
    words = "attributes", "parcels.gpkg", "cover.tif", "out.gpkg", "--stats", "shares"
    assert_one_line_error(command(*words, "--coverage", "most"), "centre, touched, exact")
    assert_one_line_error(command(*words, "--prefix", "a b"), "prefix")
    assert command(*words, "--coverage", "exact", "--prefix", "lc_").exit_code == 0
    row = geopandas.read_file("out.gpkg").iloc[0]
    assert row["owner"] == "a" and (row["lc_share_20_b1"], row["area"]) == pytest.approx((0.75, 1.6))


def test_denmarks_parcels_on_pixels_of_250_m(tmp_path):
    parcels = geopandas.read_file(real("reference/denmark_fields_s2/reference.gpkg"))
    left, _, _, top = parcels.total_bounds
    place = {"transform": Affine(250, 0, left - 99, 0, -250, top + 99), "crs": parcels.crs}
    image = write(tmp_path / "a.tif", np.random.default_rng(0).random((30, 30)), **place)
    found = gpuseg.attributes(parcels, image, coverage="exact")
    np.testing.assert_allclose(found["area"], parcels.area, rtol=1e-6)
    np.testing.assert_allclose(
        found["mean_b1"], exact_extract(str(image), parcels, "mean", output="pandas")["mean"], 1e-5
    )
