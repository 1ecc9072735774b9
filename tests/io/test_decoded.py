"""A tiled run decodes each block of a compressed file once."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuseg
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import decoded
from gpuseg.io.rasters.files import FileLayer
from tests.helpers import UTM, synthetic, write

VALUES = synthetic().values[:, :150, :200]


@pytest.fixture
def pixels_decoded(monkeypatch):
    def noted(self, dataset, numbers, window, decode=FileLayer._decode):
        counts.append(window.rows * window.cols)
        return decode(self, dataset, numbers, window)

    counts = []
    monkeypatch.setattr(decoded, "_LEAST_PIXELS", 48 * 48)
    monkeypatch.setattr(FileLayer, "_decode", noted)
    return counts


def table(image, **options):
    return gpuseg.segment(image, tile_size=64, work_dir="work", **options).to_geodataframe().to_json()


@pytest.mark.long
@pytest.mark.parametrize("blocks", [{}, {"tiled": True, "blockxsize": 32, "blockysize": 16}], ids=["strips", "tiles"])
@pytest.mark.parametrize("mosaic", [False, True])
def test_each_pixel_is_decoded_once(here, pixels_decoded, blocks, mosaic):
    write("a.tif", VALUES, compress="deflate", **blocks)
    assert table(["a.tif"], mosaic=mosaic, threads=3) == table(VALUES, **UTM)
    assert sum(pixels_decoded) == VALUES[0].size and not os.listdir("work")


def test_without_room_it_is_decoded_again(here, pixels_decoded, monkeypatch):
    write("a.tif", VALUES, compress="deflate")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2 * VALUES.nbytes))
    assert table("a.tif") == table(VALUES, **UTM) and sum(pixels_decoded) > 2 * VALUES[0].size


def test_a_file_that_changes_is_still_noticed(here):
    result = gpuseg.segment(write("a.tif", VALUES, compress="deflate"), tile_size=64)
    write("a.tif", VALUES[::-1], compress="deflate")
    with pytest.raises(gpuseg.InputError, match=r"a\.tif has changed"):
        result.to_geodataframe()


@given(st.tuples(st.integers(1, 700), st.integers(1, 700)), st.lists(st.integers(0, 10**6), min_size=8, max_size=8))
def test_any_window_of_any_blocks(tmp_path_factory, block, numbers):
    grid, image = Grid(900, 1100), np.arange(900 * 1100, dtype=np.int32).reshape(1, 900, 1100)
    chunks = decoded.DecodedChunks(tmp_path_factory.getbasetemp())
    for col, row, cols, rows in numbers[:4], numbers[4:]:
        window = grid.around(Window(col % 1100, row % 900, 1 + cols % 1100, 1 + rows % 900), 0)
        found = chunks.read("a", grid, block, 4, window, lambda part: image[(..., *part.slices)])
        np.testing.assert_array_equal(found, image[(..., *window.slices)], strict=True)
