"""Many separate images: `segment_many` and `--each`."""

import itertools
import json
import os

import geopandas
import numpy as np
import pytest
import rasterio

import gpuseg
from gpuseg.running import chips as module
from tests.helpers import assert_one_line_error, command, read, synthetic, write

CHIPS = [synthetic().values[:, k : k + side, :side] for k, side in ((0, 64), (60, 40), (100, 90), (150, 64), (9, 33))]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("options", [{}, {"method": "csvd", "min_size": 9}, {"n_segments": 5}, {"tile_size": 48}])
def test_each_has_what_segment_gives_it_in_order(monkeypatch, options, threads):
    monkeypatch.setattr(module, "_CHIP_VALUES", 4 * 64 * 64)  # so that one is run by itself, among the others
    found = list(gpuseg.segment_many(CHIPS, threads=threads, **options))
    for result, chip in zip(found, CHIPS, strict=True):
        expected = gpuseg.segment(chip, **options)
        assert (result.options, result.chosen) == (expected.options, expected.chosen)
        assert (result.labels == expected.labels).all() and result.to_geodataframe().equals(expected.to_geodataframe())


def test_it_is_lazy_and_a_loader_may_reuse_its_buffer(monkeypatch):
    monkeypatch.setattr(module, "_LARGEST_BATCH", 4)
    buffer, loaded = np.empty_like(CHIPS[0]), []

    def loader():
        for k in itertools.count():
            loaded.append(k)
            buffer[:] = CHIPS[3 * (k % 2)]
            yield buffer

    results = gpuseg.segment_many(loader(), threads=2)
    assert not loaded
    expected, ahead = [gpuseg.segment(CHIPS[k]).labels for k in (0, 3)], []
    for k, result in enumerate(itertools.islice(results, 40)):
        assert (result.labels == expected[k % 2]).all()
        ahead.append(len(loaded) - k)
    assert ahead[0] == 3 and max(ahead) == 3 * 4  # a batch for each thread, and one more


def test_a_loader_may_close_each_dataset_that_it_gives(here):
    def loader():
        for _ in range(8):
            with rasterio.open("a.tif") as dataset:
                yield dataset

    expected = gpuseg.segment(write("a.tif", CHIPS[4])).labels
    assert [(result.labels == expected).all() for result in gpuseg.segment_many(loader(), threads=2)] == [True] * 8


def test_an_error_comes_in_its_turn(here):
    results = gpuseg.segment_many([*CHIPS[:2], "absent.tif", CHIPS[2]], threads=4)
    assert [result.labels.shape for result in itertools.islice(results, 2)] == [(64, 64), (40, 40)]
    with pytest.raises(gpuseg.InputError, match=r"absent\.tif"):
        next(results)
    with pytest.raises(gpuseg.OptionError, match="give a list"):
        gpuseg.segment_many("chips")


def test_so_does_one_from_within_a_batch():
    chips = [CHIPS[4].astype(float)] * 6 + [CHIPS[4] * 1e12, CHIPS[4]]
    results = gpuseg.segment_many(chips, threads=1, normalize="none")
    assert len(list(itertools.islice(results, 6))) == 6
    with pytest.raises(gpuseg.OptionError, match="too large for normalize"):
        next(results)


class TestEach:
    @pytest.fixture
    def chips(self, here):
        (here / "chips").mkdir()
        return [write(f"chips/{name}.tif", chip, nodata=0) for name, chip in zip("abc", CHIPS)]

    def test_a_folder_gives_a_folder(self, chips):
        flags = "-o", "labels/{name}.tif", "--preview", "out", "--segments", 6, "--json"
        summary = json.loads(command("segment", "chips", "out", "--each", *flags).stdout)
        assert sorted(os.listdir("out")) == [f"{name}.{end}" for name in "abc" for end in ("gpkg", "png")]
        for name, chip in zip("abc", CHIPS):
            assert (read(f"labels/{name}.tif")[0] == gpuseg.segment(chip, n_segments=6).labels).all()
            assert len(geopandas.read_file(f"out/{name}.gpkg")) == 6
        assert summary["objects"] == 18 and len(summary["outputs"]) == 9 and len(summary["images"]) == 3

    def test_an_empty_image_is_named_and_stops_nothing(self, chips):
        write(chips[1], 0 * CHIPS[1], nodata=0)
        done = command("segment", "chips", "out", "--each")
        assert done.exit_code == 0 and "b.tif is nodata" in done.stderr
        assert [len(geopandas.read_file(f"out/{name}.gpkg")) > 0 for name in "abc"] == [True, False, True]

    def test_a_failure_keeps_what_was_written(self, chips):
        assert_one_line_error(command("segment", *chips[:2], "absent.tif", "out", "--each"), "absent.tif, after 2")
        assert sorted(os.listdir("out")) == ["a.gpkg", "b.gpkg"]

    @pytest.mark.parametrize(
        ("words", "cause"),
        [(["chips", "o.gpkg"], "{name}.gpkg"), (["chips", "chips/{name}.tif", "--overwrite"], "belongs to"),
         (["chips", "a.tif", "out"], "belongs to"), (["chips", "out", "--scale", "5,9"], "one level"),
         (["chips", "out", "--mosaic"], "--mosaic"), (["chips", "taken"], "c.gpkg exists")],
    )  # fmt: skip
    def test_a_mistake_is_refused_before_anything_is_written(self, chips, here, words, cause):
        (here / "taken").mkdir()
        (here / "taken/c.gpkg").write_text("mine")
        before = {path: path.read_bytes() for path in here.rglob("*.*")}
        assert_one_line_error(command("segment", *words, "--each"), cause)
        assert {path: path.read_bytes() for path in here.rglob("*.*")} == before
