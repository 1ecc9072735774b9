"""Smooth and squared outlines."""

import geopandas
import numpy as np
import pytest
import rasterio.features
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity

import gpuseg
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import IDENTITY, Window
from gpuseg.objects import outlines, polygons
from tests.helpers import CPU, command, label_images, synthetic, write

L_SHAPE = shapely.Polygon([(0, 0), (44, 0), (44, 16), (18, 16), (18, 36), (0, 36)])


def reshaped(labels, outline, may_part=False):
    labels = labels.astype(np.int32)
    shapes = polygons.trace(CPU, labels, find_runs(CPU, labels, labels.max())).shapes(IDENTITY)
    return outlines.reshaped(shapes, Window(0, 0, *labels.shape[::-1]), outline, 0, may_part)


def drawn(shape, angle):
    """A shape turned and moved to the middle of an image, and that image."""
    shape = affinity.rotate(shape, angle, "centroid")
    shape = affinity.translate(shape, 50.3 - shape.centroid.x, 50.6 - shape.centroid.y)
    return shape, rasterio.features.rasterize([shape], (100, 100), dtype="int32")


def iou(a, b):
    return a.intersection(b).area / a.union(b).area


def turns(shape):
    """The angles in degrees by which the outline turns at each corner."""
    sides = np.diff(np.array(shape.exterior.coords) @ [1, 1j])
    return abs(np.degrees(np.angle(sides / np.roll(sides, 1))))


@pytest.mark.parametrize("angle", [0, 3, 17, 45, 71, 118])
@pytest.mark.parametrize(("shape", "corners"), [(shapely.box(0, 0, 40, 21), 4), (L_SHAPE, 6)])
@pytest.mark.parametrize("may_part", [False, True])
def test_a_building_gets_its_true_walls(shape, corners, angle, may_part):
    true, labels = drawn(shape, angle)
    (found,) = reshaped(labels, "square", may_part)
    assert turns(found) == pytest.approx([90] * corners)
    assert (
        iou(found, true)
        > iou(shapely.geometry.shape(next(rasterio.features.shapes(labels, labels > 0))[0]), true) - 0.01
    )


@pytest.mark.parametrize("axes", [(6, 6), (25, 25), (30, 15), (36, 9)])
@pytest.mark.parametrize("angle", [0, 30])
def test_round_things_stay_round(axes, angle):
    true, labels = drawn(affinity.scale(shapely.Point(0, 0).buffer(1), *axes), angle)
    (found,) = reshaped(labels, "square")
    assert found.equals(reshaped(labels, "smooth")[0]) and iou(found, true) > 0.9
    assert found.length == pytest.approx(true.length, rel=0.04)


@pytest.mark.parametrize("slope", [0.07, 0.3, 1, 2.5])
def test_a_slanted_border_loses_its_stairs(slope):
    y, x = np.indices((210, 80)) + 0.5
    upper, lower = reshaped(1 + (y > 3.2 + slope * x), "smooth")
    assert upper.intersection(lower).length == pytest.approx(80 * np.hypot(1, slope), rel=0.03)


def test_an_island_is_squared_with_the_hole_that_it_fills_and_terraces_keep_their_edge():
    labels = np.pad(drawn(L_SHAPE, 20)[1], ((0, 0), (0, 60))) + 1
    y, x = np.indices(labels.shape)
    terrace = (abs(x - 125 + 0.3 * (y - 50)) < 12) & (abs(y - 50 - 0.3 * (x - 125)) < 25)
    labels[terrace] = 3 + (y > 50)[terrace]
    found = reshaped(labels, "square")
    assert shapely.coverage_is_valid(found) and shapely.area(found).sum() == pytest.approx(labels.size)
    assert turns(found[1]) == pytest.approx([90] * 6) and found[2].equals(reshaped(labels, "smooth")[2])


@settings(max_examples=60)
@given(label_images(), st.sampled_from([1, 2, 5]), st.sampled_from(["smooth", "square"]), st.booleans())
def test_any_objects_stay_valid_and_apart(labels, zoom, outline, may_part):
    labels = labels.repeat(zoom, 0).repeat(zoom, 1)
    found = reshaped(labels, outline, may_part)
    assert shapely.is_valid(found).all() and (shapely.area(found) > 0).all() and (shapely.get_type_id(found) == 3).all()
    union = shapely.union_all(found)
    assert union.area == pytest.approx(shapely.area(found).sum())
    if not may_part:
        assert shapely.coverage_is_valid(found) and (not labels.all() or union.area == pytest.approx(labels.size))


@pytest.mark.parametrize("outline", ["smooth", "square"])
@pytest.mark.parametrize("tiles", [[], ["--tile-size", 100]])
def test_the_commands_write_a_coverage_of_the_scene(here, outline, tiles):
    scene = synthetic()
    write("a.tif", scene.values)
    write("s.tif", (scene.classes[scene.objects - 1] + 1).astype(np.uint8))
    stairs = gpuseg.segment("a.tif").to_geodataframe().length.sum()
    for words in ["segment"], ["classify", "--samples", "s.tif", "--trees", 5, "--dissolve"]:
        assert command(*words, "a.tif", "o.gpkg", "--outline", outline, "--overwrite", *tiles).exit_code == 0
        table = geopandas.read_file("o.gpkg")
        assert table.is_valid.all() and shapely.coverage_is_valid(np.asarray(table.geometry))
        assert table.geometry.area.sum() == pytest.approx(4 * 256**2) and table.length.sum() < 0.9 * stairs
        assert abs(table.geometry.area / table["area"] - 1)[table["pixels"] > 200].max() < 0.1
