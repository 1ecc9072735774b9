"""Any cut of a scene into files and dates is read as a plain numpy composite of them."""

import contextlib
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuseg.io.inputs.source import Source
from tests.helpers import UTM, write

SIDE, BANDS, DAYS = 24, ("B02", "B03", "B04"), ("20240401", "20240501", "20240601")
CONVENTIONS = {
    "uint8": (0, 255, "mask"),
    "uint16": (0, 65535, "mask"),
    "int16": (-9999, 0, "mask"),
    "float32": (-9999, "nan", "nan beside a tag", "mask"),
    "float64": ("nan", -3.4e38),
}


class Tile(NamedTuple):
    place: tuple  # rows and columns in the scene
    seen: np.ndarray  # (bands, rows, cols), with NaN where the files or their mask say that there is no data
    files: list
    mask: str


def write_with_gaps(random, name, values, gaps, place):
    """Write a file in a random data type, with its gaps marked in a random way. Returns the gaps that it can mark."""
    dtype = random.choice(list(CONVENTIONS))
    convention = CONVENTIONS[dtype][random.integers(len(CONVENTIONS[dtype]))]
    if convention == "mask" or dtype == "uint8":  # these have no way to mark one band alone
        gaps = np.broadcast_to(gaps.all(axis=0), gaps.shape)
    fill = {"mask": 77, "nan": np.nan, "nan beside a tag": np.nan}.get(convention, convention)
    tag = {"mask": None, "nan": None, "nan beside a tag": -1}.get(convention, convention)
    transform = UTM["transform"] * Affine.translation(place[1].start, place[0].start)
    write(name, np.where(gaps, fill, values).astype(dtype), nodata=tag, transform=transform)
    if convention == "mask":
        with rasterio.open(name, "r+") as file:
            file.write_mask(~gaps[0])
    return gaps


def write_tile(random, name, place, by_band, with_mask):
    shape = tuple(span.stop - span.start for span in place)
    values = random.integers(100, 200, (len(BANDS), *shape))
    gaps = (random.random(shape) < 0.2) | (random.random(values.shape) < 0.1)
    parts = (
        {f"{name}_{band}.tif": np.s_[k : k + 1] for k, band in enumerate(BANDS)} if by_band else {f"{name}.tif": ...}
    )
    gaps = np.concatenate([write_with_gaps(random, file, values[k], gaps[k], place) for file, k in parts.items()])
    cloud = random.random(shape) < 0.3 * with_mask
    transform = UTM["transform"] * Affine.translation(place[1].start, place[0].start)
    mask = write(
        f"{name}_SCL.tif", np.where(cloud, 9, random.integers(4, 6, shape)).astype("uint8"), transform=transform
    )
    return Tile(place, np.where(gaps | cloud, np.nan, values), list(parts), mask)


def random_places(random, count):
    """Different boxes that all hold the middle of the scene."""
    places = set()
    while len(places) < count:
        places.add(
            (*random.integers(0, SIDE // 2 - 1, 2).tolist(), *random.integers(SIDE // 2 + 2, SIDE + 1, 2).tolist())
        )
    return [np.s_[top:bottom, left:right] for top, left, bottom, right in sorted(places)]


def composite(tiles):
    """Each pixel from the last of the tiles that has most of its bands."""
    scene = np.full((len(BANDS), SIDE, SIDE), np.nan)
    for tile in tiles:
        for row, col in np.ndindex(tile.seen.shape[1:]):
            pixel = scene[:, tile.place[0].start + row, tile.place[1].start + col]
            if np.isfinite(tile.seen[:, row, col]).sum() >= np.isfinite(pixel).sum():
                pixel[:] = tile.seen[:, row, col]
    return scene


def assert_read_as(source, scene, places, keeps_gaps, tile_size):
    rows, cols = (slice(min(s.start for s in spans), max(s.stop for s in spans)) for spans in zip(*places))
    expected = scene[:, rows, cols]
    if not keeps_gaps:
        expected = np.where(np.isfinite(expected).all(axis=0), expected, np.nan)
    assert source.grid.transform == UTM["transform"] * Affine.translation(cols.start, rows.start)
    assert (len(source.bands), *source.grid.shape) == expected.shape
    source.fills = False
    for window in source.grid.tiles(tile_size):
        raster = source.read(window)
        np.testing.assert_array_equal(np.where(raster.valid, raster.observed, np.nan), expected[:, *window.slices])


@contextlib.contextmanager
def in_a_new_folder():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        yield


def shuffled(random, things):
    return [things[k] for k in random.permutation(len(things))]


@pytest.mark.long
@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(2, 4), st.integers(1, 3), st.booleans(), st.booleans(), st.booleans())
def test_a_mosaic(seed, count, dates, by_band, with_masks, keeps_gaps):
    random, keeps_gaps = np.random.default_rng(seed), keeps_gaps or dates > 1
    places = random_places(random, count)
    with in_a_new_folder():
        tiles = [
            (day, write_tile(random, f"T{k}_{day}", place, by_band, with_masks))
            for day in DAYS[:dates]
            for k, place in enumerate(places)
        ]
        tiles = shuffled(random, tiles)
        masks = (
            {"mask": shuffled(random, [tile.mask for _, tile in tiles]), "mask_values": [4, 5]} if with_masks else {}
        )
        files = [file for _, tile in tiles for file in tile.files]
        source = Source(files, mosaic=True, nodata_when="all" if keeps_gaps else "any", **masks)
        scene = np.concatenate([composite(tile for own, tile in tiles if own == day) for day in DAYS[:dates]])
        assert_read_as(source, scene, places, keeps_gaps, random.choice([7, SIDE]))


@pytest.mark.long
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(2, 3), st.booleans(), st.booleans())
def test_a_series_whose_dates_have_other_extents(seed, dates, by_band, with_masks):
    random = np.random.default_rng(seed)
    places = random_places(random, dates)
    with in_a_new_folder():
        tiles = shuffled(
            random, [write_tile(random, day, place, by_band, with_masks) for day, place in zip(DAYS, places)]
        )
        masks = {"mask": shuffled(random, [tile.mask for tile in tiles]), "mask_values": [4, 5]} if with_masks else {}
        source = Source([file for tile in tiles for file in tile.files], nodata_when="all", **masks)
        scene = np.concatenate([composite([tile]) for tile in tiles])
        assert_read_as(source, scene, places, True, random.choice([7, SIDE]))
