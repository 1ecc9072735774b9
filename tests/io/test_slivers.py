"""Parcels that do not quite meet, as `boundaries`."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.features import rasterize

import gpuseg
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.boundaries import Boundaries
from tests.helpers import real

SIDE = 60
FRAME = shapely.box(-5, -5, SIDE + 5, SIDE + 5)


def objects(parcels, **options):
    plain = np.ones((SIDE, SIDE))
    return gpuseg.segment(
        plain, "multiresolution", boundaries=geopandas.GeoSeries(parcels), scale=1e6, **options
    ).labels


def halves(gap, degrees):
    """Two parcels with a straight gap of this width between them, or an overlap if it is negative."""
    boxes = shapely.box(-99, -99, 30.3 - gap / 2, 199), shapely.box(30.3 + gap / 2, -99, 199, 199)
    return [shapely.affinity.rotate(box, degrees, (30, 30)) for box in boxes]


@pytest.mark.parametrize("degrees", [0, 3, 20, 45, 90, 117])
@pytest.mark.parametrize("sign", [1, -1], ids=["gap", "overlap"])
def test_a_thin_strip_makes_no_object_and_a_road_makes_one(sign, degrees):
    assert [objects(halves(sign * width, degrees)).max() for width in (0, 0.2, 0.9, 1.3, 1.6, 4)] == [2] * 4 + [3] * 2


def test_real_parcels_stay_apart_however_small():
    left, right = halves(0.8, 0)
    tiny, nested = shapely.box(10.2, 10.2, 10.9, 10.9), shapely.box(45.1, 20.1, 45.9, 22.9)
    ditch = shapely.box(-9, 40.1, 29, 40.3)  # which holds no pixel's centre
    labels = objects([nested, left.difference(tiny).difference(ditch), right, tiny, ditch])
    sizes = np.bincount(labels.ravel())
    assert (sizes[labels[10, 10]], sizes[labels[21, 45]]) == (1, 3) and labels[39, 5] != labels[40, 5]


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_a_register_with_gaps_and_overlaps(seed):
    random = np.random.default_rng(seed)
    seeds = (np.indices((4, 4)).reshape(2, -1).T + random.uniform(0.2, 0.8, (16, 2))) * 15
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds))), FRAME)
    parcels = shapely.buffer(cells, random.uniform(-0.4, 0.4, 16), join_style="mitre")
    labels = objects(parcels, tile_size=random.choice([None, 16]))
    centres = shapely.points(*np.indices((SIDE, SIDE))[::-1] + 0.5)
    covers = np.array([shapely.contains(parcel, centres) for parcel in parcels])
    is_in_one = covers.sum(axis=0) == 1
    pairs = np.unique([labels[is_in_one], covers.argmax(axis=0)[is_in_one]], axis=1)
    assert pairs[0].tolist() == list(range(1, labels.max() + 1))  # each object has the inside of exactly one

    grid, window = Grid(SIDE, SIDE), Window(*random.integers(0, 40, 2).tolist(), 17, 13)
    boundaries = Boundaries(geopandas.GeoSeries(parcels), grid, grid.whole)
    whole = boundaries.read(grid.whole)[(..., *window.slices)]
    assert (boundaries.read(window)[:, :-1, :-1] == whole[:, :-1, :-1]).all()


@pytest.mark.parametrize("tile_size", [None, 128])
def test_denmarks_register(tile_size):
    folder = real("reference/denmark_fields_s2")
    labels = gpuseg.segment(folder / "image.tif", boundaries=folder / "reference.gpkg", tile_size=tile_size).labels
    with rasterio.open(folder / "image.tif") as image:
        parcels = geopandas.read_file(folder / "reference.gpkg").to_crs(image.crs).geometry
        ids = rasterize(zip(parcels, parcels.index + 1), labels.shape, transform=image.transform)
    pairs = np.unique([labels[ids > 0], ids[ids > 0]], axis=1)
    assert (np.bincount(labels.ravel())[1:] < 5).mean() <= 0.05 and np.bincount(pairs[0]).max() == 1
