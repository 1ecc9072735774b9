import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize
from scipy import ndimage
from skimage import feature, measure

import gpuseg
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.scene import make_scene
from gpuseg.io.grid import Grid
from gpuseg.merging.edges import contacts
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.polygons import Traced, simplified, trace
from gpuseg.objects.ring_ranking import ranked_rings
from gpuseg.objects.stitching import stitched
from gpuseg.objects.texture import grey_levels
from gpuseg.running.tiling.layout import Layout, in_batches
from tests.helpers import CPU, UTM, label_images, synthetic, write
from tests.reference import heap

TRANSFORMS = (
    Affine.identity(),
    UTM["transform"],
    Affine(0.3, 0.1, 7e5, 0.11, -0.7, 9e6),
    Affine(1e-5, 0, 8.1, 0, 2e-5, 50.3),
)


def polygons_of(labels, transform):
    return trace(CPU, labels, find_runs(CPU, labels, labels.max())).shapes(transform)


@given(label_images(), st.sampled_from(TRANSFORMS))
def test_polygons_are_a_valid_cover_that_rasterises_back(labels, transform):
    polygons = polygons_of(labels, transform)
    assert shapely.is_valid(polygons).all() and shapely.coverage_is_valid(polygons)
    assert shapely.is_ccw(shapely.get_exterior_ring(polygons)).all()
    assert (rasterize(zip(polygons, range(1, len(polygons) + 1)), labels.shape, transform=transform) == labels).all()
    np.testing.assert_allclose(
        shapely.area(polygons) / abs(transform.determinant), np.bincount(labels.ravel())[1:], rtol=1e-6
    )


@given(label_images(), st.sampled_from(TRANSFORMS))
def test_our_wkb_is_shapelys(labels, transform):
    traced, chosen = trace(CPU, labels, find_runs(CPU, labels, labels.max())), np.arange(labels.max())[::-2].copy()
    data, ends = traced.wkb(CPU, transform, chosen)
    found = [part.tobytes() for part in np.split(data, ends[1:-1])]
    assert found == shapely.to_wkb(traced.shapes(transform)[chosen], byte_order=1).tolist()


def assert_ranked_as_walked(labels):
    walked = trace(CPU, labels, find_runs(CPU, labels, labels.max()))
    points, ends, offsets = ranked_rings(CPU, labels, labels.max())
    for found, expected in zip((points, np.append(0, ends), offsets), walked):
        np.testing.assert_array_equal(found, expected)


@given(label_images(), st.sampled_from([1, 1, 3, 70]))
def test_pointer_jumping_gives_the_rings_that_a_walk_does(labels, stretch):
    assert_ranked_as_walked(labels.repeat(stretch, 0).repeat(stretch, 1))


def test_so_it_does_for_a_ring_of_thousands_of_nodes_and_for_none():
    comb = np.ones((300, 301), np.int32)
    comb[1:, 1::2] = 2 + np.add(*np.indices((299, 150))) % 2  # each pixel between the teeth is another neighbour
    assert_ranked_as_walked(measure.label(comb, connectivity=1).astype(np.int32))
    assert_ranked_as_walked(np.zeros((3, 4), np.int32))


def test_holes_that_touch_at_a_corner_stay_holes():
    labels = np.ones((5, 5), np.int32)
    labels[[1, 2, 3, 4], [1, 2, 3, 4]] = 0
    (polygon,) = polygons_of(labels, Affine.identity())
    assert polygon.is_valid and len(polygon.interiors) == 3


@given(label_images(), st.sampled_from([1, 3]))
def test_simplified_polygons_stay_valid_and_share_their_edges(labels, tolerance):
    exact = polygons_of(labels, UTM["transform"])
    smooth = simplified(exact, tolerance, UTM["transform"])
    assert shapely.is_valid(smooth).all() and shapely.coverage_is_valid(smooth)
    assert shapely.area(smooth).sum() == pytest.approx(shapely.area(exact).sum())


def test_simplifying_removes_the_staircase():
    result = gpuseg.segment(synthetic().values)
    exact, smooth = (result.to_geodataframe(simplify=px).count_coordinates().sum() for px in (0, 1.5))
    assert smooth < 0.5 * exact


@given(label_images())
def test_attributes_match_scipy_and_scikit_image(labels):
    labels = np.where(labels > 0, labels % 5 * 1000 + 7, 0)  # sparse ids, of objects in several parts
    image = np.random.default_rng(0).normal(1e6, 3, (2, *labels.shape))
    table, ids = gpuseg.attributes(labels, image), np.unique(labels[labels > 0])
    assert (table.label == ids).all()
    for name, function in (
        ("mean", ndimage.mean),
        ("std", ndimage.standard_deviation),
        ("min", ndimage.minimum),
        ("max", ndimage.maximum),
    ):
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(table[f"{name}_b2"], function(image[1], labels, ids), rtol=1e-12, atol=1e-8)
    rows, (pairs, *_) = heap.describe(image, labels)
    assert (table.perimeter == rows[ids, 1]).all() and (
        table.neighbours == np.bincount(pairs.ravel(), minlength=len(rows))[ids]
    ).all()
    for found, region in zip(table.itertuples(), measure.regionprops(labels)):
        major, minor = region.inertia_tensor_eigvals
        assert found.pixels == found.area == region.area
        assert found.elongation == pytest.approx(np.sqrt((major + 1 / 12) / (minor + 1 / 12)))
        assert found.density == pytest.approx(np.sqrt(region.area) / (1 + np.sqrt(major + minor)))


def test_shape_in_metres_of_oblong_turned_pixels_in_feet(here):
    write(
        here / "a.tif",
        np.ones((2, 8), np.uint8),
        crs="EPSG:2263",
        transform=Affine.rotation(30) * Affine.scale(10, -20),
    )
    found, foot = gpuseg.attributes("a.tif").iloc[0], 1200 / 3937
    expected = 80 * 40 * foot**2, 240 * foot, 2, 240 / 4 / 3200**0.5, 4 * np.pi * 3200 / 240**2
    assert (found.area, found.perimeter, found.elongation, found.shape_index, found.compactness) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("pixel", [1e-4, 0.05])
def test_area_and_perimeter_in_a_geographic_crs_match_the_geodesic(here, pixel):
    path = write(here / "a.tif", synthetic(128).values, crs="EPSG:4326", transform=Affine(pixel, 0, 10, 0, -pixel, 62))
    table, earth = gpuseg.segment(path).to_geodataframe(), pyproj.Geod(ellps="WGS84")
    outlines = table.geometry.to_numpy()
    dense = shapely.segmentize(np.asarray(outlines), pixel)
    np.testing.assert_allclose(table["area"], [earth.geometry_area_perimeter(p)[0] for p in dense], rtol=1e-4)
    np.testing.assert_allclose(
        table.perimeter, [earth.geometry_length(p.boundary) for p in dense], rtol=2e-4 + pixel / 4
    )


def test_scale_offset_band_names_and_ndvi(here):
    import rasterio

    with rasterio.open(write(here / "a.tif", np.array([[[10, 30]], [[40, 80]]], np.int16)), "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.descriptions = (0.01, -0.01), (0, 1.2), ("Red", "NIR")
    found = gpuseg.attributes(np.ones((1, 2), int), "a.tif", ndvi=True).iloc[0]
    assert (found.mean_red, found.std_nir, found.min_nir, found.max_nir, found.ndvi) == pytest.approx(
        (0.2, 0.2, 0.4, 0.8, 0.5)
    )
    with pytest.raises(gpuseg.OptionError, match="not named red and nir"):
        gpuseg.attributes(np.ones((1, 2), int), np.ones((2, 1, 2)), ndvi=True)


def test_texture_matches_graycoprops():
    values, labels = synthetic(128).values, synthetic(128).objects
    grey = grey_levels(make_scene(CPU, values, labels > 0))
    table = gpuseg.attributes(labels, values, texture=True)
    for row in table[table.pixels > 30].itertuples():
        counts = feature.graycomatrix(
            np.where(labels == row.label, grey, 32), [1], np.arange(4) * np.pi / 4, 33, symmetric=True
        )
        matrix = counts[:32, :32].sum(axis=3, keepdims=True)
        for name in "contrast", "dissimilarity", "homogeneity", "ASM", "entropy", "correlation":
            assert getattr(row, f"glcm_{name.lower()}") == pytest.approx(
                feature.graycoprops(matrix, name).item(), abs=1e-5
            )


def test_editing_the_returned_labels_cannot_corrupt_the_result():
    result = gpuseg.segment(synthetic(128).values)
    before = result.to_geodataframe()
    result.labels[:] = 2**31
    assert result.to_geodataframe().equals(before)


@given(label_images(), st.sampled_from([1, 2, 3, 8]), st.sampled_from([1, 5]))
def test_rings_from_tiles_are_stitched_into_the_polygons_of_the_whole(labels, size, batch):
    layout, parts, owners = Layout(Grid(*labels.shape), size), [], []
    for tiles in in_batches(layout.tiles(), batch):
        windows_objects = [WindowObjects.of(CPU, labels, layout.grid.whole, layout.window(tile)) for tile in tiles]
        parts += Canvas(CPU, windows_objects).outlines()
        owners += [drawing.ids for drawing in windows_objects]
    order = np.argsort(owners := np.concatenate(owners), kind="stable")
    found = stitched(CPU, Traced.end_to_end(parts).only(order), owners[order], size).shapes(UTM["transform"])
    whole = polygons_of(labels, UTM["transform"])
    assert shapely.is_valid(found).all() and shapely.equals(found, whole).all() and shapely.coverage_is_valid(found)
    assert (shapely.get_num_interior_rings(found) == shapely.get_num_interior_rings(whole)).all()
    assert shapely.is_ccw(shapely.get_exterior_ring(found)).all()


@given(label_images(), st.sampled_from([1, 37]))
def test_contacts_are_the_pairs_that_touch(labels, stretch):
    labels = labels.repeat(stretch, axis=1)  # so that long runs are split
    found = contacts(CPU, labels, find_runs(CPU, labels, labels.max()))
    pairs = np.sort(np.hstack([[side[1:].ravel(), side[:-1].ravel()] for side in (labels, labels.T)]), axis=0)
    assert sorted(zip(*found)) == sorted({(a - 1, b - 1) for a, b in pairs.T if 0 < a < b})
