"""`extract`, on made towns whose every roof is known."""

import functools
import json
import os

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import gpuseg
from gpuseg.running import sampling
from gpuseg.running.tiling.runners import local_cluster
from tests.helpers import UTM, assert_one_line_error, assert_partition, command, images, read, real, write


@functools.cache
def town(seed=0, plots=7):
    """An image and the ids of its roofs and ponds. Roofs are turned, of many sizes, and have a shaded half."""
    random, (y, x) = np.random.default_rng(seed), np.indices((40 * plots,) * 2)
    plot = y // 40 * plots + x // 40
    angle, length, width = (random.uniform(*span, plots**2)[plot] for span in ((0, np.pi), (6, 14), (5, 9)))
    turned = (x % 40 - 20 + 1j * (y % 40 - 20)) * np.exp(1j * angle)
    along, across = turned.real, turned.imag
    is_pond = plot % 4 == 3
    roofs = (plot + 1) * ((abs(along) < length) & (abs(across) < width) & ~is_pond)
    ponds = (plot + 1) * ((np.hypot(along, across) < length) & is_pond)
    image = np.reshape([70, 110, 60], (3, 1, 1)) + 60 * ndimage.gaussian_filter(random.normal(size=x.shape), 2.5)
    image = np.where(roofs > 0, np.reshape([210, 110, 90], (3, 1, 1)) * np.where(across > 0, 1, 0.7), image)
    image = np.where(ponds > 0, np.reshape([20, 40, 120], (3, 1, 1)), image)
    return (image + random.normal(0, 3, image.shape)).astype(np.float32), roofs, ponds


def first(ids, count=8):
    return ids * np.isin(ids, np.unique(ids)[1 : count + 1])


def matches(labels, ids):
    """The number of the objects with these ids that one find matches with an IoU over 0.8."""
    (found, drawn), shared = np.unique([labels[ids > 0], ids[ids > 0]], axis=1, return_counts=True)
    union = np.bincount(labels.ravel())[found] + np.bincount(ids.ravel())[drawn] - shared
    return np.count_nonzero((found > 0) & (shared > 0.8 * union))


def count(ids):
    return len(np.unique(ids)) - 1


def assert_finds(result, ids, least=0.9):
    assert_partition(result.labels, result.labels > 0)
    assert matches(result.labels, ids) >= least * max(count(ids), result.n_segments)


IMAGE, ROOFS, PONDS = town()


@pytest.fixture(scope="module")
def roofs():
    return gpuseg.extract(IMAGE, examples=first(ROOFS), **UTM)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_kind_that_was_drawn_and_not_the_other(seed):
    image, *kinds = town(seed)
    for ids, drawn in zip(kinds, (8, 3)):
        result = gpuseg.extract(image, examples=first(ids, drawn))
        assert_finds(result, ids)
        assert result.report["examples"] == result.report["tested"] == drawn
        assert result.report["found_when_left_out"] >= drawn - 1


def test_the_examples_are_among_the_objects_as_they_were_drawn():
    drawn = ndimage.grey_dilation(first(ROOFS), 3)
    result = gpuseg.extract(IMAGE, examples=drawn)
    table = result.to_geodataframe()
    assert (table["example"].to_numpy()[result.labels[drawn > 0] - 1] == 1).all()
    assert sorted(table.query("example == 1")["pixels"]) == sorted(np.bincount(drawn.ravel())[np.unique(drawn)[1:]])
    assert (table.query("example == 1")["confidence"] == 1).all() and table["confidence"].between(0.3, 1).all()
    np.testing.assert_allclose(table["mean_b1"], ndimage.mean(IMAGE[0], result.labels, table["label"]), rtol=1e-6)


def test_a_higher_threshold_keeps_the_surer_finds(roofs):
    confidence = roofs.to_geodataframe()["confidence"]
    threshold = confidence[confidence < 1].median()
    surer = gpuseg.extract(IMAGE, examples=first(ROOFS), threshold=threshold)
    assert ((surer.labels > 0) == np.append(False, confidence > threshold)[roofs.labels]).all()


class TestCounterExamples:
    @pytest.mark.parametrize("kind", ["points", "polygons", "array"])
    @pytest.mark.parametrize("tile_size", [None, 100])
    def test_the_finds_under_them_go(self, roofs, kind, tile_size):
        wrong = roofs.to_geodataframe().query("example == 0").iloc[[3, 9]]
        given = {
            "points": wrong.set_geometry(wrong.centroid).to_crs(4326),
            "polygons": wrong.set_geometry(wrong.buffer(3)),
            "array": np.isin(roofs.labels, wrong["label"]),
        }
        found = gpuseg.extract(IMAGE, examples=first(ROOFS), counter_examples=given[kind], tile_size=tile_size, **UTM)
        assert not found.labels[given["array"]].any() and found.n_segments == roofs.n_segments - 2

    def test_one_of_another_kind_takes_its_like_with_it(self, here):
        is_orange = (ROOFS > 20) & (ROOFS % 2 == 0)
        image = IMAGE + np.reshape([10, 45, -20], (3, 1, 1)) * is_orange
        before = gpuseg.extract(image, examples=first(ROOFS))
        after = gpuseg.extract(image, examples=first(ROOFS), counter_examples=first(ROOFS * is_orange, 3))
        assert matches(before.labels, ROOFS * is_orange) > 0.8 * count(ROOFS * is_orange)
        assert_finds(after, ROOFS * ~is_orange)
        after.save_model("m.npz")
        assert_finds(gpuseg.extract(image, model="m.npz"), ROOFS * ~is_orange)


class TestTiles:
    @pytest.mark.parametrize("side", [60, 100])
    def test_objects_on_their_borders_are_whole_and_found_once(self, roofs, side, here):
        """Every border runs through the middle of a row of plots, or between two."""
        tiled = gpuseg.extract(IMAGE, examples=first(ROOFS), tile_size=side, work_dir="work", **UTM)
        assert_finds(tiled, roofs.labels, 0.95)
        assert tiled.report == roofs.report and len(os.listdir("work")) == 1
        table = tiled.to_geodataframe(outline="square")
        assert table["example"].sum() == 8 and np.median(shapely.get_num_coordinates(table.geometry)) == 5

    def test_a_large_scene_is_learned_on_windows(self, monkeypatch):
        monkeypatch.setattr(sampling, "SAMPLE_PIXELS", 100**2)
        monkeypatch.setattr("gpuseg.running.extracting._PATCH_SIDE", 40)
        image, ids, _ = town(1, 12)
        drawn = ids * np.isin(ids, np.unique(ids)[1::18])
        wrong = ids == np.unique(ids)[5]
        for tile_size in None, 200:
            result = gpuseg.extract(image, examples=drawn, counter_examples=wrong, tile_size=tile_size)
            assert_finds(result, ids * ~wrong)
            assert result.report["examples"] == count(drawn) and not result.labels[wrong].any()

    @pytest.mark.long
    def test_a_cluster_gives_the_same(self, here):
        write("a.tif", IMAGE)
        with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
            found, expected = (
                gpuseg.extract("a.tif", examples=first(ROOFS), tile_size=128, client=own) for own in (client, None)
            )
            assert (found.labels == expected.labels).all() and len(found.to_geodataframe()) == expected.n_segments


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@settings(max_examples=20)
@given(image=images(most=60), tile_size=st.sampled_from([None, 16]), outline=st.sampled_from(["smooth", "square"]))
def test_any_image_gives_valid_objects_at_any_thread_count_or_a_clear_error(image, tile_size, outline):
    values, valid = image
    y, x = np.indices(valid.shape)
    examples = (1 + x // 6) * (y < 6) * (x % 6 < 5) * (x < 24)
    options = {"examples": examples, "mask": valid, "channel_axis": 0, "tile_size": tile_size, "threshold": 0.02}
    try:
        one, two = (gpuseg.extract(values, threads=n, **options) for n in (1, 2))
    except gpuseg.InputError as error:
        assert "example" in str(error)
        return
    assert (one.labels == two.labels).all() and not one.labels[~valid].any()
    assert_partition(one.labels, one.labels > 0)
    shapes = one.to_geodataframe(outline=outline).geometry
    assert shapes.is_valid.all() and (shapes.geom_type == "Polygon").all() and not shapes.is_empty.any()
    assert shapes.union_all().area == pytest.approx(shapes.area.sum())


class TestKindsOfInput:
    def test_a_mask_and_a_window(self):
        valid = np.indices(ROOFS.shape)[1] >= 40
        with pytest.warns(gpuseg.GpusegWarning, match="1 of the 8 examples are on nodata"):
            result = gpuseg.extract(IMAGE, examples=first(ROOFS), mask=valid, window=(0, 0, 280, 200))
        assert_finds(result, (ROOFS * valid)[:200])

    def test_a_mosaic(self, here, roofs):
        write("west.tif", IMAGE[..., :150])
        write("east.tif", IMAGE[..., 130:], transform=UTM["transform"] * Affine.translation(130, 0))
        assert (
            gpuseg.extract(["west.tif", "east.tif"], examples=first(ROOFS), mosaic=True).labels == roofs.labels
        ).all()

    @pytest.mark.parametrize("tile_size", [None, 150])
    def test_a_series_with_gaps(self, tile_size):
        series = np.concatenate([IMAGE, IMAGE * 0.8])
        series[:3, 100:180] = series[3:, :, 200:] = np.nan
        seen = ROOFS * ~np.isnan(series).all(axis=0)
        assert_finds(gpuseg.extract(series, examples=first(ROOFS), nodata_when="all", tile_size=tile_size), seen, 0.8)

    def test_a_height_layer_tells_roofs_from_like_yards(self):
        is_yard = (ROOFS > 12) & (ROOFS % 3 == 0)
        height = 6.0 * ((ROOFS > 0) & ~is_yard) + np.random.default_rng(0).normal(0, 0.2, ROOFS.shape)
        assert_finds(
            gpuseg.extract(np.concatenate([IMAGE, height[None]]), examples=first(ROOFS)), ROOFS * ~is_yard, 0.85
        )


class TestSavedModels:
    def test_one_searches_another_scene_and_a_scene_with_nothing(self, roofs, here):
        roofs.save_model("m.npz")
        image, ids, _ = town(5)
        found = gpuseg.extract(image, model="m.npz")
        assert_finds(found, ids)
        assert found.report == roofs.report and not found.to_geodataframe()["example"].any()
        with np.load("m.npz", allow_pickle=False) as arrays:
            assert {arrays[name].dtype.kind for name in arrays} <= set("uf")
            assert json.loads(arrays["about"].tobytes())["format"] == 1
        for tile_size in None, 100:
            nothing = gpuseg.extract(image, model=roofs, threshold=1, tile_size=tile_size, **UTM)
            nothing.save("o.gpkg", "o.tif", "o.parts", "o.png", outline="square", overwrite=True)
            assert nothing.n_segments == 0 == len(geopandas.read_file("o.gpkg")) and not read("o.tif").any()

    def test_every_array_is_checked(self, roofs, here):
        roofs.save_model("m.npz")
        arrays = dict(np.load("m.npz"))
        for name in set(arrays) - {"about"}:
            for value in arrays[name][None], arrays[name].astype(np.float16), np.append(arrays[name], np.nan):
                np.savez("bad.npz", **arrays | {name: value})
                with pytest.raises(gpuseg.InputError, match="damaged"):
                    gpuseg.extract(IMAGE, model="bad.npz")

    @pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
    def test_other_bands_and_the_other_commands_model_are_refused(self, roofs, here):
        with pytest.raises(gpuseg.InputError, match="trained on the bands"):
            gpuseg.extract(IMAGE[:2], model=roofs)
        roofs.save_model("finder.npz")
        gpuseg.classify(ROOFS, IMAGE, samples=(1 + ROOFS % 2) * (ROOFS > 0), trees=2).save_model("classifier.npz")
        with pytest.raises(gpuseg.InputError, match="not a model for classify"):
            gpuseg.classify(ROOFS, IMAGE, model="finder.npz")
        with pytest.raises(gpuseg.InputError, match="not a model for extract"):
            gpuseg.extract(IMAGE, model="classifier.npz")


class TestTheCommand:
    @pytest.fixture(autouse=True)
    def files(self, here, roofs):
        write("a.tif", IMAGE)
        roofs.to_geodataframe().query("example == 1")[["geometry"]].to_crs(4326).to_file("drawn.gpkg")

    def test_it_writes_every_output_and_then_searches_a_folder(self, roofs):
        flags = "-o", "o.tif", "--preview", "o.png", "--save-model", "m.npz", "--outline", "square"
        done = command("extract", "a.tif", "o.gpkg", "--examples", "drawn.gpkg", *flags)
        assert "the others find 8 of 8" in done.stdout and (read("o.tif")[0] == roofs.labels).all()
        assert {"confidence", "example", "mean_b3"} <= set(geopandas.read_file("o.gpkg"))
        picture = np.asarray(Image.open("o.png").convert("RGB")).astype(int)
        assert (picture.min(axis=2) == 255).mean() < 0.01 and (picture[..., 2] - picture[..., 0] > 150).any()
        os.mkdir("scenes")
        for seed in 1, 2:
            write(f"scenes/{seed}.tif", town(seed)[0])
        assert command("extract", "scenes", "out/{name}.tif", "--model", "m.npz", "--each").exit_code == 0
        assert all(matches(read(f"out/{seed}.tif")[0], town(seed)[1]) > 30 for seed in (1, 2))

    def test_mistakes_are_one_line_each_and_write_nothing(self):
        drawn = geopandas.read_file("drawn.gpkg")
        drawn[:2].to_file("two.gpkg")
        drawn.translate(1).to_file("far.gpkg")
        drawn.to_crs(UTM["crs"]).centroid.to_file("points.gpkg")
        for flags, *words in [
            ([], "--examples or --model"),
            (["--examples", "two.gpkg"], "2 examples", "at least 3"),
            (["--examples", "far.gpkg"], "overlaps the image"),
            (["--examples", "points.gpkg"], "no polygons"),
            (["--examples", "drawn.gpkg", "--counter-examples", "far.gpkg"], "counter-examples"),
            (["--examples", "drawn.gpkg", "--threshold", 2], "threshold"),
            (["--examples", "drawn.gpkg", "--outline", "round"], "smooth"),
            (["--examples", "drawn.gpkg", "--each"], "--save-model"),
        ]:
            assert_one_line_error(command("extract", "a.tif", "o.gpkg", *flags), *words)
        assert_one_line_error(
            command("extract", "a.tif", "drawn.gpkg", "--examples", "drawn.gpkg", "--overwrite"), "input"
        )
        assert not os.path.exists("o.gpkg")


def test_examples_that_are_nothing_alike_get_a_warning():
    drawn = first(ROOFS, 1) + first(PONDS, 1)
    drawn[38:43, 100:260] = 90
    drawn[116:124, 36:44] = 91
    with pytest.warns(gpuseg.GpusegWarning, match="little alike.*find 0 of 4"):
        gpuseg.extract(IMAGE, examples=drawn)


@pytest.mark.long
def test_it_finds_most_solar_panels_of_a_real_scene():
    folder = real("reference/solar_rooftop")
    drawn = read(folder / "reference_ids.tif")[0]
    for seed in range(3):
        given = np.random.default_rng(seed).choice(np.unique(drawn)[1:], 10, replace=False)
        result = gpuseg.extract(folder / "image.tif", examples=drawn * np.isin(drawn, given))
        assert gpuseg.evaluate(result.labels, reference=drawn)["best_iou"] > 0.75
