import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import gpuseg
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging import growth, lines
from gpuseg.methods.line_based import knee, regions_on_lines, starts_on_line
from tests.helpers import CPU, images, raw_scene, same_partition, synthetic, write
from tests.reference.lines_and_edges import grow


def grown_both_ways(grey, valid, threshold, seed, backend=CPU):
    leading = np.arange(grey.size)[:: max(1, grey.size // 7)]
    order = growth.seed_order(backend, grey.shape, leading, seed)
    seeds = np.argsort(order.rank, axis=None)
    assert (seeds[: len(leading)] == leading).all() and len(np.unique(order.rank)) == grey.size
    found = growth.grow(backend, grey, valid.view(np.uint8), order, threshold, len(leading))
    return found.image, grow(grey, valid, seeds, threshold)


@given(images(most=32), st.integers(0, 60), st.integers(0, 2**32 - 1))
def test_growth_matches_the_sequential_version(image, threshold, seed):
    values, valid = image
    assert same_partition(*grown_both_ways(lines.grey_image(raw_scene(values, valid)), valid, threshold, seed))


@pytest.mark.parametrize("threshold", [3, 20])
def test_growth_matches_it_when_threads_collide(threshold, monkeypatch):
    monkeypatch.setattr(growth, "_flood", replace(growth._flood, grain=1))  # or so few seeds would get one thread
    grey = (synthetic().values[3] // 24).astype(np.uint8)
    assert same_partition(*grown_both_ways(grey, np.ones(grey.shape, bool), threshold, 1, CpuBackend(4)))


def test_grey_is_luma_where_colours_are_known_and_the_mean_elsewhere():
    values = np.random.default_rng(0).uniform(0, 255, (4, 20, 20))
    for rgb, mixed in ((2, 1, 0), np.tensordot([0.0721, 0.7154, 0.2125, 0], values, 1)), ((), values.mean(axis=0)):
        expected = (mixed - mixed.min()) / np.ptp(mixed) * 255
        assert np.abs(lines.grey_image(raw_scene(values), rgb) - expected).max() < 0.51


def test_colours_come_from_the_file_or_the_user(tmp_path):
    values = (synthetic().values[:3] // 16).astype(np.uint8)
    tagged = gpuseg.segment(write(tmp_path / "rgb.tif", values, photometric="RGB"), "line-based").labels
    assert (tagged == gpuseg.segment(values, "line-based", rgb=(1, 2, 3)).labels).all()
    assert (tagged != gpuseg.segment(values, "line-based").labels).any()


def test_entropies_match_scipy_on_every_line():
    random = np.random.default_rng(0)
    grey, valid = random.integers(0, 9, (23, 31), np.uint8), random.random((23, 31)) > 0.1
    ends = lines.all_lines(23, 31)
    on_lines = [lines.Line(*row).pixels() for row in ends.tolist()]
    expected = [stats.entropy(np.bincount(grey[pixels][valid[pixels]]), base=2) for pixels in on_lines]
    assert len(ends) == 23 + 31 + 31 + 21
    np.testing.assert_allclose(
        lines.entropies(lines.GreyWindow.of(raw_scene(grey, valid), grey), ends), expected, atol=1e-5
    )


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 16))
def test_the_windows_of_a_scene_share_out_the_pixels_of_every_line(rows, cols, side):
    random = np.random.default_rng(rows)
    grey = random.integers(0, 256, (rows, cols), np.uint8)
    ends = lines.all_lines(rows, cols)
    counts = np.zeros((len(ends), 256), int)
    profiles = np.full((len(ends), max(rows, cols)), lines.GAP)
    for top, left in itertools.product(range(0, rows, side), range(0, cols, side)):
        part = grey[top : top + side, left : left + side].copy()
        window = lines.GreyWindow(CPU, part, np.ones_like(part), (top, left), grey.shape)
        near = window.near(ends)
        counts[near] += window.counts(ends[near])
        profiles[near] = np.maximum(profiles[near], window.profiles(ends[near]))
    for line, own_counts, profile in zip(ends.tolist(), counts, profiles):
        values = grey[lines.Line(*line).pixels()]
        assert (own_counts == np.bincount(values, minlength=256)).all() and (profile[: len(values)] == values).all()


@given(st.integers(0, 2**32 - 1), st.integers(0, 30), st.integers(0, 40))
def test_a_windows_pixels_keep_the_order_that_they_have_in_the_scene(seed, top, left):
    shape = 37, 50
    leading = np.random.default_rng(seed).permutation(37 * 50)[:60]
    rows, cols = range(top, min(top + 20, 37)), range(left, min(left + 25, 50))
    in_scene = growth.seed_order(CPU, shape, leading, seed).rank[np.ix_(rows, cols)]
    found = growth.seed_order_within(CPU, rows, cols, shape, leading, seed)
    assert (found.pixel == np.argsort(in_scene, axis=None)).all()
    assert (found.rank.ravel()[found.pixel] == np.arange(in_scene.size)).all()


def test_regions_along_a_line_are_measured_from_their_first_pixel():
    grey = np.array([[0, 1, 2, 3, 4, 4, 9, 9]], np.uint8)
    window = lines.GreyWindow.of(raw_scene(grey, np.arange(8)[None] != 6), grey)
    profile = window.profiles(np.array([[0, 0, 7, 0]], np.int32))
    assert [starts_on_line(CPU, profile, t).tolist() for t in (1, 3, 200)] == [[0, 2, 4, 7], [0, 4, 7], [0, 7]]
    assert regions_on_lines(CPU, profile.repeat(2, 0))[[0, 1, 2, 3, 127]].tolist() == [8, 6, 6, 4, 4]


@pytest.mark.parametrize("bend", [5, 12, 40, 90])
def test_the_l_method_finds_a_known_knee(bend):
    x = np.arange(128)
    y = np.where(x < bend, 30.0 * (bend - x), -0.2 * (x - bend)) + np.random.default_rng(0).normal(0, 0.3, 128)
    assert abs(knee(y) - bend) <= 1


def test_the_knee_of_a_smooth_curve_is_that_of_two_plain_passes():
    def split(y):
        def error(part):
            x = np.arange(len(part))
            return len(part) * np.sqrt(np.mean((np.polyval(np.polyfit(x, part, 1), x) - part) ** 2))

        return min(range(2, len(y) - 1), key=lambda k: error(y[:k]) + error(y[k:]))

    for step in 2, 6, 20:
        y = 1000 / (1 + np.arange(128) / step)
        assert knee(y) == split(y[: 2 * split(y)]) - 1 < split(y) - 1


def test_the_threshold_follows_the_noise_of_the_scene():
    random = np.random.default_rng(0)
    blocks, noise = random.uniform(0, 255, (6, 6)).repeat(20, 0).repeat(20, 1), random.uniform(-1, 1, (120, 120))
    found = [gpuseg.segment(blocks + size * noise, "line-based").chosen["threshold"] for size in (3, 8, 20)]
    assert found[0] < found[1] < found[2] and found == pytest.approx([6, 14, 32], rel=0.35)


def test_the_whole_method_matches_the_sequential_version():
    random = np.random.default_rng(0)
    grey = (ndimage.gaussian_filter(random.normal(size=(25, 31)), 1.5) * 200 + 128).clip(0, 255).astype(np.uint8)
    grey[0, :2] = 0, 255
    result = gpuseg.segment(grey, "line-based", normalize="none", min_size=1, seed=5)
    on_lines = [lines.Line(*ends).pixels() for ends in lines.all_lines(25, 31).tolist()]
    entropies = [stats.entropy(np.bincount(grey[pixels]), base=2) for pixels in on_lines]
    ys, xs = lines.Line(*result.chosen["line"]).pixels()
    assert stats.entropy(np.bincount(grey[ys, xs]), base=2) == pytest.approx(max(entropies))
    seeds, threshold = [], result.chosen["threshold"]
    for pixel in ys * 31 + xs:
        if not seeds or abs(int(grey.flat[pixel]) - int(grey.flat[seeds[-1]])) > threshold:
            seeds.append(pixel)
    rest = np.argsort(growth.seed_order(CPU, grey.shape, np.array(seeds), 5).rank, axis=None)
    assert same_partition(result.labels, grow(grey, grey >= 0, [*seeds, *rest], threshold))
    assert result.chosen["scale"] == len(ys) / len(seeds)


def test_a_slanted_line_is_found():
    y, x = np.indices((41, 41))
    assert gpuseg.segment((y == x) * (1 + x), "line-based").chosen["line"] == [0, 0, 40, 40]


def test_the_result_reports_its_choices_and_follows_the_seed():
    image = np.zeros((40, 50))
    image[17] = np.arange(50) // 2
    chosen = gpuseg.segment(image, "line-based", threshold=0, normalize="none").chosen
    assert chosen == {"line": [0, 17, 49, 17], "entropy": pytest.approx(np.log2(25)), "threshold": 0, "scale": 2}
    first, again, other = (gpuseg.segment(synthetic().values, "line-based", seed=seed).labels for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    with pytest.raises(gpuseg.OptionError, match="scale does not apply"):
        gpuseg.segment(image, "line-based", scale=3)
