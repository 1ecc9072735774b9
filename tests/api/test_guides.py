"""The user's examples and boundaries."""

import json
import shlex

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs import examples
from gpuseg.io.inputs.boundaries import Boundaries
from tests.helpers import UTM, assert_one_line_error, assert_partition, command, images, read, real, synthetic, write
from tests.methods.test_auto import MERGING

every_method = pytest.mark.parametrize("method", MERGING)


def on_map(*shapes):
    """From pixel coordinates."""
    return geopandas.GeoSeries(shapes, crs=UTM["crs"]).affine_transform(UTM["transform"].to_shapely())


def crossed(shapes, shape):
    """By Shapely: whether a line runs between each pixel's centre and the next on the right, and the next below."""
    y, x = np.indices(shape) + 0.5
    lines = shapely.union_all([s.boundary if s.area else s for s in shapes])
    steps = (shapely.linestrings(np.stack([x, y, x + 1 - down, y + down], -1).reshape(-1, 2, 2)) for down in (0, 1))
    boundaries = np.array([shapely.intersects(step, lines).reshape(shape) for step in steps])
    boundaries[0, :, -1] = boundaries[1, -1] = False
    return boundaries


def assert_parted(labels, boundaries):
    assert not ((labels[:, :-1] == labels[:, 1:]) & (labels[:, 1:] > 0) & boundaries[0, :, :-1]).any()
    assert not ((labels[:-1] == labels[1:]) & (labels[1:] > 0) & boundaries[1, :-1]).any()


def random_lines(seed, shape, count=3):
    random = np.random.default_rng(seed)
    return [shapely.LineString(random.uniform(-0.2, 1.2, (3, 2)) * shape[::-1]) for _ in range(count)]


def through_the_middle(shape):
    return shapely.LineString([(-1.1, shape[0] * 0.23), (shape[1] * 0.71, shape[0] * 0.63)])


class TestBoundaries:
    @given(st.integers(0, 2**32))
    def test_walls_are_the_sides_that_lines_cross_in_any_window(self, seed):
        lines, grid = [*random_lines(seed, (20, 30)), through_the_middle((20, 30))], Grid(20, 30)
        boundaries = Boundaries(geopandas.GeoSeries(lines), grid, grid.whole).read(grid.whole)
        assert (boundaries != crossed(lines, (20, 30))).sum() <= 1  # a line within the nudge of a centre
        part = Boundaries(geopandas.GeoSeries(lines), grid, Window(4, 3, 20, 15)).read(Window(1, 2, 10, 9))
        assert (part[:, :-1, :-1] == boundaries[:, 5:13, 5:14]).all()

    @pytest.mark.long
    @every_method
    @settings(max_examples=15)
    @given(image=images(most=40), seed=st.integers(0, 2**32), size=st.sampled_from([None, 16]), data=st.data())
    @pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
    def test_no_object_crosses_a_line_or_closes_around_its_end(self, method, image, seed, size, data):
        values, valid = image
        lines = geopandas.GeoSeries([*random_lines(seed, valid.shape, 2), through_the_middle(valid.shape)])
        stop = data.draw(st.sampled_from([{}, {"scale": 1e8}, {"n_segments": 1}, {"min_size": 30}]))
        labels = gpuseg.segment(values, method, mask=valid, boundaries=lines, tile_size=size, **stop).labels
        assert_partition(labels, valid)
        grid = Grid(*valid.shape)
        assert_parted(labels, Boundaries(lines, grid, grid.whole).read(grid.whole) != 0)

    @every_method
    @pytest.mark.parametrize("size", [None, 32])
    def test_on_plain_ground_parcels_in_another_crs_are_the_objects(self, method, size, here):
        ring = shapely.Point(50.2, 44.1).buffer(30).difference(shapely.box(40.2, 40.2, 55.2, 50.2))
        diagonal = shapely.LineString([(75, 0), (100, 25)])  # through the centres of pixels
        on_map(ring, diagonal, shapely.box(0, 80, 32, 96)).to_crs(4326).to_file("parcels.gpkg")
        image = write(here / "a.tif", np.full((96, 100), 7, np.uint8))
        result = gpuseg.segment(image, method, boundaries="parcels.gpkg", tile_size=size, scale=900)
        assert result.n_segments == 5
        assert_parted(result.labels, crossed([ring], (96, 100)))

    @every_method
    def test_they_change_little_else(self, method):
        values, zones = synthetic().values, np.indices((256, 256))[1] > 200
        free, bound = gpuseg.segment(values, method), gpuseg.segment(values, method, boundaries=zones)
        assert not set(bound.labels[zones]) & set(bound.labels[~zones]) and bound.chosen == free.chosen
        assert bound.n_segments < 1.1 * free.n_segments + 1.5 * len(np.unique(free.labels[:, 200]))

    def test_every_cut_of_a_hierarchy_keeps_them(self):
        zones = np.indices((256, 256))[0] // 100
        tree = gpuseg.hierarchy(synthetic().values, boundaries=zones)
        with pytest.warns(gpuseg.GpusegWarning, match="3 objects, not 1.*boundaries"):
            cuts = tree.cuts(n_segments=[1, 50], min_size=20)
        assert all(len(np.unique([cut.labels.ravel(), zones.ravel()], axis=1).T) == cut.n_segments for cut in cuts)

    def test_the_command_takes_a_raster_and_a_window(self, here):
        write(here / "a.tif", np.ones((40, 60), np.uint8))
        write(here / "zones.tif", (np.indices((40, 60))[1] // 25).astype(np.uint8))
        assert command("segment", "a.tif", "o.tif", "--boundaries", "zones.tif", "--window", "20,0,40,9").exit_code == 0
        assert np.flatnonzero(np.diff(read("o.tif")[0, 0])).tolist() == [4, 29]
        assert_one_line_error(
            command("segment", "a.tif", "zones.tif", "--boundaries", "zones.tif", "--overwrite"), "input"
        )

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ({"boundaries": on_map(shapely.LineString([(500, 500), (600, 600)]))}, "no feature of the boundaries"),
            ({"boundaries": on_map(shapely.Point(5, 5))}, "holds no lines or polygons"),
            ({"boundaries": np.ones((3, 3))}, r"shape \(20, 20\)"),
            ({"boundaries": "absent.gpkg"}, "does not exist"),
            ({"boundaries": np.ones((20, 20)), "method": "swa"}, "takes no boundaries.*csvd"),
        ],
    )
    def test_what_is_unusable_is_refused(self, options, words, here):
        with pytest.raises(gpuseg.GpusegError, match=words):
            gpuseg.segment(write(here / "a.tif", np.eye(20)), **options)


def blocks(seed=0):
    """An image of estates with sixteen unlike plots each, and both of these fair answers."""
    random, (y, x) = np.random.default_rng(seed), np.indices((384, 384))
    estates, plots = 1 + y // 64 * 6 + x // 64, 1 + y // 16 * 24 + x // 16
    image = random.uniform(60, 200, (3, 37))[:, estates] + random.uniform(-14, 14, (3, 577))[:, plots]
    return image + random.normal(0, 2, image.shape), estates, plots


def some(ids, count=8, seed=0):
    chosen = np.random.default_rng(seed).choice(np.unique(ids[ids > 0]), count, replace=False)
    return ids * np.isin(ids, chosen)


def iou(result, truth):
    return gpuseg.evaluate(result.labels, reference=truth)["best_iou"]


class TestExamples:
    @pytest.mark.parametrize("method", ["auto", "multiresolution", "csvd", "watershed-lambda"])
    def test_they_choose_between_small_and_large_objects(self, method):
        image, *answers = blocks()
        for truth in answers:
            assert iou(gpuseg.segment(image, method, examples=some(truth)), truth) > 0.75

    def test_they_cap_the_scale_of_edge_guided(self):
        image, _, plots = blocks()
        assert iou(gpuseg.segment(image, "edge-guided", examples=some(plots)), plots) > 0.75

    def test_what_was_learned_gives_the_same_objects_and_carries_to_another_scene(self):
        (image, estates, _), (other, other_estates, _) = blocks(), blocks(1)
        result = gpuseg.segment(image, examples=some(estates))
        learned = json.loads(json.dumps(result.chosen))
        assert set(learned) == {"scale", "adaptation"}
        assert (gpuseg.segment(image, **learned).labels == result.labels).all()
        assert (gpuseg.hierarchy(image, examples=some(estates)).cut().labels == result.labels).all()
        assert iou(gpuseg.segment(other, **learned), other_estates) > 0.85

    @pytest.mark.parametrize("method", ["auto", "watershed-lambda"])
    def test_the_same_is_learned_in_tiles_and_at_any_thread_count(self, method):
        image, _, plots = blocks()
        whole = gpuseg.segment(image, method, examples=some(plots), threads=1).chosen
        assert gpuseg.segment(image, method, examples=some(plots), tile_size=100).chosen == whole | {"tile size": 100}

    @pytest.mark.slow
    def test_the_adaptation_does_more_than_a_scale_on_real_scenes(self):
        gains = []
        for name in "buildings_brazil_1", "cover_vegas_8band", "solar_ponds", "trees_deadwood_finland":
            image, drawn = real(f"reference/{name}/image.tif"), read(real(f"reference/{name}/reference_ids.tif"))[0]
            for seed in range(2):
                given = some(drawn * (np.bincount(drawn.ravel()) >= 25)[drawn], 10, seed)
                rest, tree = drawn * (given == 0), gpuseg.hierarchy(image)
                by_scale = max(
                    (tree.cut(scale=s) for s in np.geomspace(500, 4000, 10)), key=lambda cut: iou(cut, given)
                )
                gains.append(iou(gpuseg.segment(image, examples=given), rest) - iou(by_scale, rest))
        assert np.mean(gains) > 0.01

    def test_the_command_takes_polygons_in_any_crs_and_prints_flags_for_the_next_scene(self, here):
        image, estates, _ = blocks()
        write(here / "a.tif", image)
        corners = (0, 0), (64, 192), (256, 64), (320, 320), (128, 128)
        on_map(*(shapely.box(x, y, x + 64, y + 64) for x, y in corners)).to_crs(4326).to_file("drawn.geojson")
        done = command("segment", "a.tif", "o.tif", "--examples", "drawn.geojson")
        assert gpuseg.evaluate("o.tif", reference=estates)["best_iou"] > 0.85
        flags = next(line for line in done.stdout.splitlines() if "another scene" in line).partition(": ")[2]
        assert command("segment", "a.tif", "again.tif", *shlex.split(flags)).exit_code == 0
        assert (read("again.tif") == read("o.tif")).all()
        with rasterio.open("o.tif") as written:
            assert "adaptation" in json.loads(written.tags()["GPUSEG_CHOSEN"])

    def test_a_count_or_a_scale_keeps_the_adaptation(self):
        image, estates, _ = blocks()
        result = gpuseg.segment(image, examples=some(estates), n_segments=36)
        assert result.n_segments == 36 and set(result.chosen) == {"adaptation"}
        assert gpuseg.segment(image, examples=some(estates), scale=777).chosen["scale"] == 777

    def test_those_left_out_are_counted(self, monkeypatch):
        image, _, plots = blocks()
        given = some(plots)
        with pytest.warns(gpuseg.GpusegWarning, match="1 of the 8 examples are on nodata"):
            gpuseg.segment(image, examples=given, mask=given != given.max())
        monkeypatch.setattr(examples, "MAX_PIXELS", 30_000)
        with pytest.warns(gpuseg.GpusegWarning, match="only . of the 8 examples"):
            gpuseg.segment(image, examples=given)

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ({"examples": on_map(shapely.box(500, 500, 600, 600))}, "no feature of the examples overlaps"),
            ({"examples": on_map(shapely.Point(5, 5))}, "holds no polygons"),
            ({"examples": on_map(shapely.box(1, 1, 3, 3))}, "under 9 pixels"),
            ({"examples": on_map(shapely.box(0, 0, 20, 20))}, "covers the whole image"),
            ({"examples": on_map(shapely.box(0, 0, 5, 5)), "mask": np.indices((20, 20))[0] > 9}, "on nodata"),
            ({"examples": np.zeros((20, 20))}, "hold no object"),
            ({"examples": np.ones((5, 5))}, "shape"),
            ({"examples": np.eye(20), "method": "line-based"}, "takes no examples"),
            ({"examples": np.eye(20), "method": "csvd", "scale": 5}, "leave out scale"),
            ({"examples": np.eye(20), "adaptation": [1] * 38}, "one of the two"),
            ({"adaptation": [1, 2, 3]}, "give all 38"),
            ({"adaptation": [2] * 38}, "the first is 1"),
        ],
    )
    def test_what_is_unusable_is_refused(self, options, words, here):
        with pytest.raises(gpuseg.GpusegError, match=words):
            gpuseg.segment(write(here / "a.tif", np.eye(20)), **options)
