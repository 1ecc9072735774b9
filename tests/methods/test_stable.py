"""mean-shift and slic."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label
from skimage.segmentation import slic

import gpuseg
from gpuseg.imaging import modes
from gpuseg.imaging.scene import make_scene
from gpuseg.running.tiling import stable
from tests.helpers import (
    CPU,
    assert_one_line_error,
    assert_partition,
    command,
    images,
    raw_scene,
    read,
    real,
    run,
    same_partition,
    synthetic,
    write,
)
from tests.reference import clustering

both = pytest.mark.parametrize("method", ["mean-shift", "slic"])
pytestmark = pytest.mark.filterwarnings("ignore:there are .* objects, not")


def blocks(seed, bands, shape=(24, 30)):
    random = np.random.default_rng(seed)
    values = random.uniform(0, 60, (bands, 4, 5)).repeat(7, 1).repeat(7, 2)[:, : shape[0], : shape[1]]
    return values + random.normal(0, 5, values.shape), random.random(shape) > 0.05 * (seed % 2)


class TestMeanShift:
    def modes(self, image, valid, radius, reach):
        ball, whole = modes.Ball(radius, (reach * 256.0 / radius) ** 2, (reach * 256.0) ** 2), (slice(0, None),) * 2
        return modes.find_modes(raw_scene(image, valid), whole, 256.0, ball) / 256

    def test_a_row_worked_by_hand(self):
        """The first three pixels see each other, and meet at their mean. 40 is alone."""
        found = self.modes(np.array([[0, 3, 6, 40]]), None, 5, 16)
        np.testing.assert_allclose(found[0, 0], [3, 3, 3, 40], atol=0.01)

    def test_the_kernel_is_one_ball_and_not_two(self):
        """Four pixels and 12 levels apart is within each radius, but 0.8² + 0.75² is over 1."""
        valid = np.array([[True, False, False, False, True]])
        assert self.modes(np.array([[0, 0, 0, 0, 12]]), valid, 5, 16)[0, 0, ::4].tolist() == [0, 12]
        assert self.modes(np.array([[0, 0, 0, 0, 9]]), valid, 5, 16)[0, 0, ::4].tolist() == [4.5, 4.5]

    @pytest.mark.parametrize(("seed", "bands", "radius"), [(0, 1, 5), (1, 3, 5), (2, 3, 2), (3, 13, 9)])
    def test_it_matches_the_sequential_version(self, seed, bands, radius):
        """Rounding can tip a pixel into the ball, and so a few paths another way. From equal modes, all is equal."""
        (image, valid), reach = blocks(seed, bands), 16 if bands < 9 else 30
        expected, found = clustering.modes(image, valid, radius, reach), self.modes(image, valid, radius, reach)
        assert (abs(found - expected).max(axis=0)[valid] < 0.01).mean() > 0.97
        for min_size in 1, 12:
            options = {"spatial_radius": radius, "range_radius": reach, "min_size": min_size, "normalize": "none"}
            labels = run(image, "mean-shift", mask=valid, **options).labels
            assert same_partition(labels, clustering.mean_shift(found, valid, reach, min_size)) and labels.max() > 3

    def test_a_point_stops_within_the_margin_of_a_tile(self, monkeypatch):
        """Points climb a ramp of ever denser colours. Few get as far as the true limit, so this one is shorter."""
        ramp = np.tile(4000 * 0.8 ** np.arange(40.0), (9, 1))
        free = self.modes(ramp, None, 4, 1500)
        monkeypatch.setattr(modes, "_seek_mode", modes._seek_mode.using(("DRIFT", 0)))
        monkeypatch.setattr(modes, "DRIFT", 0)
        whole, cut = (self.modes(part, None, 4, 1500) for part in (ramp, ramp[:, : 3 + modes.margin(4)]))
        assert (whole[..., :3] == cut[..., :3]).all() and (whole[..., :3] > free[..., :3] + 100).any()

    def test_the_units_do_not_matter_if_the_radius_is_in_them(self):
        image = synthetic(128).values
        found = [run(image * k, "mean-shift", normalize="none", range_radius=200 * k).labels for k in (1, 2.0**-14)]
        assert (found[0] == found[1]).all() and found[0].max() > 10
        assert run(image[:3], "mean-shift").chosen == {"range_radius": 15}

    def test_larger_radii_and_sizes_give_fewer_objects(self):
        counts = [run(synthetic().values, "mean-shift", range_radius=r, min_size=9).n_segments for r in (6, 15, 50)]
        assert counts[0] > 2 * counts[1] > 4 * counts[2]


class TestSlic:
    @pytest.mark.parametrize(("seed", "bands", "compactness"), [(0, 1, 10), (1, 3, 10), (2, 3, 60), (3, 13, 3)])
    def test_it_matches_the_sequential_version(self, seed, bands, compactness):
        image, valid = blocks(seed, bands)
        found = run(image, "slic", mask=valid, size=36, compactness=compactness, normalize="none").labels
        span = make_scene(CPU, image, valid, "none").span
        assert same_partition(found, clustering.slic(image, valid, (4, 5), compactness, span))

    def test_a_great_compactness_gives_the_grid(self):
        labels = run(blocks(0, 3)[0], "slic", n_segments=20, compactness=1e4).labels
        assert (labels == np.arange(1, 21).reshape(4, 5).repeat(6, 0).repeat(6, 1)).all()

    @pytest.mark.parametrize("count", [1, 2, 7, 100, 3000])
    @pytest.mark.parametrize("shape", ["square", "disc", "strip"])
    def test_the_count_is_near_what_was_asked_and_the_result_says_so(self, count, shape):
        values, valid = (
            synthetic().values,
            np.hypot(*(np.indices((256, 256)) - 128)) < (100 if shape == "disc" else 999),
        )
        if shape == "strip":
            values, valid = np.tile(values[:, :3], 20), None
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = run(values, "slic", n_segments=count, mask=valid)
        assert result.n_segments == pytest.approx(count, rel=0.2, abs=2) and result.chosen["count"] == "approximate"
        assert any("approximate" in str(one.message) for one in said) == (result.n_segments != count)

    @pytest.mark.parametrize("name", [None, "reference/denmark_fields_s2", "reference/buildings_brazil_1"])
    def test_its_boundaries_are_as_good_as_scikit_images(self, name):
        values = read(real(name) / "image.tif") if name else synthetic().values[:3]
        drawn = read(real(name) / "reference_ids.tif")[0] if name else synthetic().objects
        theirs = slic(values, drawn.size // 400, compactness=0.2, convert2lab=False, channel_axis=0)
        ours = run(values, "slic", n_segments=int(theirs.max())).labels
        recalls = [gpuseg.evaluate(labels, reference=drawn)["boundary_recall"] for labels in (ours, theirs)]
        assert recalls[0] >= recalls[1]


class TestTiles:
    @both
    @given(image=images(most=50), min_size=st.sampled_from([1, 5, 60]), size=st.sampled_from([4, 30, 900]))
    def test_the_labels_are_those_of_one_piece(self, method, image, min_size, size):
        options = {"size": max(min(size, image[1].size), 4)} if method == "slic" else {"spatial_radius": 2}
        options = ({} if image[1].size < 4 else options) | {"mask": image[1], "min_size": min_size, "channel_axis": 0}
        assert (run(image[0], method, tile_size=16, **options).labels == run(image[0], method, **options).labels).all()

    @pytest.mark.long
    @both
    def test_so_are_the_files_of_a_cluster(self, method, here):
        values = synthetic().values[:, :200].copy()
        values[:, 50:140, 60:130] = 0
        write("scene.tif", values, nodata=0)
        for name, flags in ("whole", ()), ("tiled", ("--tile-size", 64, "--workers", 1)):
            assert (
                command(
                    "segment", "scene.tif", f"{name}.tif", "-o", f"{name}.csv", "--method", method, *flags
                ).exit_code
                == 0
            )
        labels = read("tiled.tif")[0]
        assert_partition(labels, values[0] > 0)
        assert (labels == read("whole.tif")[0]).all() and (label(labels, connectivity=1) == labels).all()
        tables = (np.genfromtxt(f"{name}.csv", delimiter=",", skip_header=1) for name in ("whole", "tiled"))
        np.testing.assert_allclose(*(table[table[:, 0].argsort()] for table in tables), rtol=1e-6)

    def test_a_failed_run_resumes_without_filtering_again(self, tmp_path, monkeypatch):
        options, filtered, find = {"tile_size": 64, "work_dir": tmp_path}, [], modes.find_modes
        with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
            patched.setattr(stable, "_first_pixels", lambda *_: 1 / 0)
            run(synthetic(128).values, "mean-shift", **options)
        next(tmp_path.glob("*/round0-0-1-1.npz")).write_bytes(b"damaged")
        monkeypatch.setattr(modes, "find_modes", lambda *args: filtered.append(1) or find(*args))
        labels = run(synthetic(128).values, "mean-shift", **options).labels
        assert len(filtered) == 1 and (labels == run(synthetic(128).values, "mean-shift").labels).all()

    @both
    def test_a_scene_of_nodata_has_no_objects(self, method):
        with pytest.warns(gpuseg.GpusegWarning, match="no objects"):
            assert not run(np.zeros((40, 40)), method, nodata=0, tile_size=16).labels.any()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("mean-shift --spatial-radius 41", ["spatial_radius is 41", "40 x 30"]),
        ("mean-shift --spatial-radius 5000", ["from 1 to 64"]),
        ("mean-shift --range-radius 0", ["range_radius is 0"]),
        ("mean-shift --range-radius 1e9", ["range_radius", "about 17.3"]),
        ("mean-shift --range-radius 1e-5 --tile-size 16", ["range_radius", "normalize"]),
        ("mean-shift --scale 20", ["--range-radius"]),
        ("slic --segments 301", ["300 at most"]),
        ("slic --size 1201", ["1,200 pixels"]),
        ("slic --size 1", ["at least 4"]),
        ("slic --size 9 --segments 9", ["one of them"]),
        ("slic --scale 9", ["--size"]),
        ("slic --segments 9,20", ["not a hierarchy"]),
    ],
)
def test_what_is_absurd_is_refused(here, flags, words):
    write("scene.tif", synthetic().values[:, :30, :40])
    assert_one_line_error(command("segment", "scene.tif", "out.tif", "--method", *flags.split()), *words)
