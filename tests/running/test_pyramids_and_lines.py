"""`line-based`, `swa` and `self-adaptive` in tiles, against the same in one piece."""

import itertools
import os
import warnings

import geopandas
import numpy as np
import pytest
from affine import Affine
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg import progress
from gpuseg.running.tiling import aggregates, first_graphs, passes
from gpuseg.running.tiling.runners import local_cluster
from tests.helpers import (
    UTM,
    assert_one_line_error,
    assert_partition,
    command,
    images,
    read,
    real,
    run,
    same_partition,
    synthetic,
    write,
)
from tests.io.test_series import clouded, dates

METHODS = ["line-based", "swa", "self-adaptive"]
every_method = pytest.mark.parametrize("method", METHODS)
VALUES = synthetic().values


@pytest.fixture
def hand_up(monkeypatch):
    """Gives a function that leaves so little memory for a scene's pyramid that its tiles must hand up a level."""

    def set_level(level, values):
        bands, *shape = values.shape
        monkeypatch.setattr(aggregates, "_WHOLE_BYTES", aggregates._whole_bytes(np.prod(shape), bands, level))

    return set_level


def without_tile_size(result):
    return {name: value for name, value in result.chosen.items() if name != "tile size"}


def on_borders(labels, side):
    return sum((turned[side - 1 : -1 : side] != turned[side::side]).sum() for turned in (labels, labels.T))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("swa", {}),
        ("swa", {"level": 4, "min_size": 30}),
        ("swa", {"salient": True}),
        ("line-based", {"min_size": 1, "seed": 3}),
    ],
)
def test_the_objects_and_the_choices_are_those_of_one_piece(method, options, seed):
    values = synthetic(192, seed).values
    valid = np.hypot(*(np.indices((192, 192)) - 70)) > 25
    whole, tiled = (run(values, method, mask=valid, **options | tiles) for tiles in ({}, {"tile_size": 80}))
    assert same_partition(tiled.labels, whole.labels) and without_tile_size(tiled) == whole.chosen


def test_self_adaptive_learns_one_forest_for_the_scene():
    truth = synthetic()
    samples = (truth.classes[truth.objects - 1] + 1) * (np.indices((256, 256)) % 16 == 8).all(axis=0)
    whole, tiled = (run(VALUES, "self-adaptive", samples=samples, **tiles) for tiles in ({}, {"tile_size": 100}))
    assert same_partition(tiled.labels, whole.labels) and without_tile_size(tiled) == whole.chosen
    for column in "class", "level":
        maps = [
            result.to_geodataframe().sort_values("label")[column].to_numpy()[result.labels - 1]
            for result in (whole, tiled)
        ]
        assert (maps[0] == maps[1]).all()


@pytest.mark.long
@every_method
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@settings(max_examples=12)
@given(image=images(most=50), size=st.sampled_from([16, 32]), min_size=st.sampled_from([1, 7]), level=st.integers(1, 4))
def test_any_image_gives_a_partition_at_any_thread_count(method, image, size, min_size, level):
    values, valid = image
    if method == "self-adaptive" and valid.sum() < 64:  # too few for two classes of samples
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(aggregates, "level_to_hand_up", lambda *_: level)
        one, two = (
            run(values, method, mask=valid, tile_size=size, min_size=min_size, threads=n).labels for n in (1, 2)
        )
    assert_partition(one, valid)
    assert (one == two).all()
    small = (np.bincount(one.ravel())[one] < min_size) & valid
    for labels, flags in (one, small), (one.T, small.T):
        differ = (labels[1:] != labels[:-1]) & (labels[1:] > 0) & (labels[:-1] > 0)
        assert not (differ & (flags[1:] | flags[:-1])).any()


@pytest.mark.parametrize("level", [2, 3])
def test_a_level_that_tiles_hand_up_is_that_of_one_piece(hand_up, level):
    hand_up(level, VALUES)
    whole, tiled = (gpuseg.hierarchy(VALUES, "swa", **tiles) for tiles in ({}, {"tile_size": 100}))
    assert tiled.n_levels == whole.n_levels
    assert same_partition(tiled.cut(level=level).labels, whole.cut(level=level).labels)


@pytest.mark.long
@pytest.mark.parametrize("method", ["line-based", "swa"])
def test_tile_borders_leave_no_trace_in_a_real_scene(hand_up, method):
    values = read(real("reference/austin_buildings_inria/image.tif"))
    drawn = read(real("reference/austin_buildings_inria/reference_ids.tif"))[0]
    hand_up(5, values)
    whole, tiled = (run(values, method, **tiles) for tiles in ({}, {"tile_size": 256}))
    assert tiled.n_segments == pytest.approx(whole.n_segments, rel=0.05)
    assert on_borders(tiled.labels, 256) == pytest.approx(on_borders(whole.labels, 256), rel=0.1)
    scores = [gpuseg.evaluate(result.labels, reference=drawn)["best_iou"] for result in (whole, tiled)]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


@pytest.mark.parametrize("method", ["line-based", "swa"])
def test_a_lake_across_many_tiles_is_one_object(hand_up, method):
    y, x = np.indices((200, 400))
    lake = np.hypot(y - 100, (x - 200) / 2.5) < 70
    image = (np.where(lake, 10, 200) + np.random.default_rng(0).normal(0, 1, lake.shape))[None]
    hand_up(3, image)
    options = {"threshold": 20} if method == "line-based" else {"salient": True, "saliency": 1e-5}
    labels = run(image, method, tile_size=64, **options).labels
    assert ((labels == labels[100, 200]) == lake).all()


@every_method
def test_empty_tiles_a_sliver_of_a_tile_and_a_scene_of_nodata(method):
    valid = np.ones((129, 193), bool)
    valid[:64, :128] = False
    assert_partition(run(VALUES[:, :129, :193], method, mask=valid, tile_size=64).labels, valid)
    options = {"samples": np.eye(100, dtype=np.uint8) + np.eye(100, k=9, dtype=np.uint8) * 2}
    with pytest.warns(gpuseg.GpusegWarning, match="every pixel"):
        nothing = run(np.full((100, 100), np.nan), method, tile_size=64, **options if method == "self-adaptive" else {})
    assert nothing.n_segments == 0 and len(nothing.to_geodataframe()) == 0


@every_method
def test_a_large_scene_is_tiled_unasked(method, monkeypatch):
    monkeypatch.setattr(passes, "ONE_PIECE", 1 << 20)
    monkeypatch.setattr(passes, "TILE_SIZE", 128)
    assert run(VALUES, method).chosen["tile size"] == 128


@every_method
def test_a_mosaic_has_the_labels_of_the_whole_scene(here, method):
    write("west.tif", VALUES[..., :150])
    write("east.tif", VALUES[..., 110:], transform=UTM["transform"] * Affine.translation(110, 0))
    options = {"samples": synthetic().objects % 3, "trees": 10} if method == "self-adaptive" else {}
    found = gpuseg.segment(["west.tif", "east.tif"], method, mosaic=True, tile_size=100, **options)
    assert (found.labels == gpuseg.segment(VALUES, method, tile_size=100, **options).labels).all()


@pytest.mark.long
@every_method
def test_a_series_with_gaps_has_about_the_objects_of_one_piece(method):
    """Tiles fill the gaps from less ground, so the labels may differ."""
    series = clouded(dates())
    whole, tiled = (run(series, method, nodata_when="all", **tiles) for tiles in ({}, {"tile_size": 128}))
    assert_partition(tiled.labels)
    scores = [gpuseg.evaluate(result, reference=synthetic().objects)["best_iou"] for result in (whole, tiled)]
    assert scores[1] > scores[0] - 0.05


class TestLevels:
    def test_those_from_the_one_handed_up_are_written_with_their_parents(self, here, hand_up):
        hand_up(4, VALUES)
        flags = "--method", "swa", "--all-levels", "--tile-size", 100
        assert command("segment", write("a.tif", VALUES), "o.tif", "-o", "o.gpkg", *flags).exit_code == 0
        levels = read("o.tif")
        assert levels[-1].max() == 1
        for number, (fine, coarse) in enumerate(itertools.pairwise(levels), 4):
            assert_partition(fine)
            table = geopandas.read_file("o.gpkg", layer=f"level_{number}").sort_values("label")
            assert (table["parent"].to_numpy()[fine - 1] == coarse).all() and (table["level"] == number).all()

    def test_all_means_all_unless_tiles_are_asked_for(self, here, hand_up, monkeypatch):
        hand_up(4, VALUES)
        monkeypatch.setattr(passes, "ONE_PIECE", 1 << 20)
        assert command("segment", write("a.tif", VALUES), "o.tif", "--method", "swa", "--all-levels").exit_code == 0
        assert len(read("o.tif")) == gpuseg.hierarchy(VALUES, "swa").n_levels

    def test_a_lower_one_is_made_when_it_is_asked_for(self, hand_up):
        hand_up(4, VALUES)
        with pytest.raises(gpuseg.OptionError, match=r"holds levels 4 to .*pass it to segment"):
            gpuseg.hierarchy(VALUES, "swa", tile_size=100).cut(level=2)
        assert same_partition(*(run(VALUES, "swa", level=2, **tiles).labels for tiles in ({}, {"tile_size": 100})))

    def test_one_that_cannot_fit_is_refused_with_the_lowest_that_does(self, monkeypatch):
        monkeypatch.setattr("gpuseg.backend.memory.free_host_bytes", lambda: 8 << 30)
        assert aggregates.level_to_hand_up(10_980**2, 4, None) == aggregates.level_to_hand_up(10_980**2, 4, 9) == 5
        assert aggregates.level_to_hand_up(10_980**2, 4, 4) == 4
        with pytest.raises(gpuseg.TooLargeError, match="level 5 or higher"):
            aggregates.level_to_hand_up(10_980**2, 4, 1)

    def test_one_above_the_top_is_refused_and_leaves_nothing(self, here):
        flags = "--method", "swa", "--level", 99, "--tile-size", 100, "--work-dir", "work"
        assert_one_line_error(command("segment", write("a.tif", VALUES), "o.tif", *flags), "no level 99")
        assert not os.listdir("work")


@every_method
def test_a_failed_run_goes_on_from_its_whole_tiles(here, hand_up, monkeypatch, method):
    class Crash(progress.Listener):
        def stage(self, name, fraction):
            if name == "tiles" and fraction > 0.6:
                raise RuntimeError

    def labels():
        return run("a.tif", method, tile_size=64, work_dir="work", threads=1).labels

    hand_up(2, VALUES)
    write("a.tif", VALUES)
    expected = labels()
    with pytest.raises(RuntimeError), progress.listening(Crash()):
        labels()
    os.truncate(min(here.glob("work/*/map*.npz" if method == "line-based" else "work/*/aggregates*.npz")), 100)
    module, name = (first_graphs, "of_tile") if method == "line-based" else (aggregates, "_hand_up")
    redone, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: redone.append(1) or original(*args))
    assert (labels() == expected).all() and 0 < len(redone) < 10


@pytest.mark.long
def test_the_workers_of_a_cluster_give_the_same_labels(here):
    write("a.tif", VALUES)
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client, warnings.catch_warnings():
        warnings.simplefilter("error", gpuseg.GpusegWarning)
        for method in METHODS:
            found = run("a.tif", method, tile_size=100, client=client)
            expected = run("a.tif", method, tile_size=100)
            assert (found.labels == expected.labels).all()
            assert len(found.to_geodataframe()) == expected.n_segments
