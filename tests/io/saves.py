"""What the tests of saving share."""

import os

import geopandas
import pyogrio
import pytest
import shapely

from tests.helpers import UTM, synthetic

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX files and signals")
VALUES = synthetic(128).values[:, :48, :48]
OUTPUTS = "out.tif", "out.gpkg", "out.shp", "sub/out.csv"


def users_layer(path, **more):
    boxes = [shapely.box(500_000 + 20 * k, 5_399_950, 500_015 + 20 * k, 5_399_990) for k in range(4)]
    geopandas.GeoDataFrame({"class": list("abab")}, geometry=boxes, crs=UTM["crs"]).to_file(path, **more)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def layers(path):
    return sorted(pyogrio.list_layers(path)[:, 0])
