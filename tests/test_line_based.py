import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpuseg
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging import growth, lines
from gpuseg.methods.line_based import knee, starts_on_line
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
def test_growth_matches_it_when_threads_collide(threshold):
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
    np.testing.assert_allclose(lines.entropies(raw_scene(grey, valid), grey, ends), expected, atol=1e-5)


def test_regions_along_a_line_are_measured_from_their_first_pixel():
    grey = np.array([[0, 1, 2, 3, 4, 4, 9, 9]], np.uint8)
    starts = starts_on_line(CPU, grey, np.array([[1, 1, 1, 1, 1, 1, 0, 1]], np.uint8), lines.Line(0, 0, 7, 0))
    assert [np.flatnonzero(starts[t]).tolist() for t in (1, 3, 200)] == [[0, 2, 4, 7], [0, 4, 7], [0, 7]]


@pytest.mark.parametrize("bend", [5, 12, 40, 90])
def test_the_l_method_finds_a_known_knee(bend):
    x = np.arange(128)
    y = np.where(x < bend, 30.0 * (bend - x), -0.2 * (x - bend)) + np.random.default_rng(0).normal(0, 0.3, 128)
    assert abs(knee(x, y) - bend) <= 1


def test_the_result_reports_its_choices_and_follows_the_seed():
    image = np.zeros((40, 50))
    image[17] = np.arange(50) // 2
    chosen = gpuseg.segment(image, "line-based", threshold=0, normalize="none").chosen
    assert chosen == {"line": [0, 17, 49, 17], "entropy": pytest.approx(np.log2(25)), "threshold": 0, "scale": 2}
    first, again, other = (gpuseg.segment(synthetic().values, "line-based", seed=seed).labels for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    with pytest.raises(gpuseg.OptionError, match="scale does not apply"):
        gpuseg.segment(image, "line-based", scale=3)
