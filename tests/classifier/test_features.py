"""What the classifier sees of objects, against numpy and scipy."""

import collections
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse

from gpuseg.classifier import colours, features, slopes
from gpuseg.classifier.diffusion import Mixing, Neighbours, diffused
from gpuseg.classifier.parents import parents_after
from gpuseg.classifier.training import DescribedObjects
from gpuseg.imaging.runs import find_runs
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Grid
from gpuseg.merging.edges import WEIGHT_UNIT, Edges
from gpuseg.objects import moments
from tests.helpers import CPU, label_images
from tests.step_counter import StepCounter


def unstretched(bands):
    return Stretch(np.arange(bands, dtype=np.int32), np.zeros(bands), np.ones(bands))


def slopes_of(labels, values, side=None):
    grid = Grid(*labels.shape)
    parts = []
    for window in grid.tiles(side or max(labels.shape)):
        wide = grid.around(window, slopes.MARGIN)
        pixels = values[(..., *wide.slices)]
        parts.append(slopes.measure(CPU, labels[wide.slices], pixels, wide, window, unstretched(len(values))))
    return slopes.pooled(CPU, parts, labels.max())


def groups_of(labels, values):
    """The groups of features, by name."""
    labels = labels.astype(np.int32)
    measured = moments.measure(CPU, labels, find_runs(CPU, labels, labels.max()), values)
    table = DescribedObjects.of(CPU, measured, slopes_of(labels, values), unstretched(len(values)), None).table
    widths = features.group_widths(len(values))
    return dict(zip(widths, np.split(table, np.cumsum(list(widths.values())), axis=1)))


def log_scale(values):
    return np.log((values + 76.5) / 51)


class TestSlopes:
    def test_the_sums_of_inner_objects_match_scipy(self):
        random = np.random.default_rng(0)
        labels = 1 + np.arange(36).reshape(6, 6).repeat(7, 0).repeat(9, 1)
        values = random.uniform(0, 255, (2, *labels.shape))
        light = log_scale(values.mean(axis=0))
        gradient = (ndimage.sobel(light, 1) + 1j * ndimage.sobel(light, 0)) / 8
        direction = gradient / abs(gradient)
        rim = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
        expected = {
            slopes.BRIGHTNESS: light,
            slopes.BRIGHTNESS_SQUARED: light**2,
            slopes.RIM_PIXELS: rim,
            slopes.RIM_BRIGHTNESS: rim * light,
            slopes.LOG_SLOPE: np.log(abs(gradient) + 0.003),
            slopes.RIM_LOG_SLOPE: rim * np.log(abs(gradient) + 0.003),
            slopes.LOG_CURVATURE: np.log(abs(ndimage.uniform_filter(light, 3) - light) + 0.003),
            slopes.SLOPE: abs(gradient),
            slopes.COS_2: abs(gradient) * (direction**2).real,
            slopes.SIN_2: abs(gradient) * (direction**2).imag,
            slopes.COS_4: abs(gradient) * (direction**4).real,
            slopes.SIN_4: abs(gradient) * (direction**4).imag,
            slopes.RIM_SLOPE: rim * abs(gradient),
            slopes.RIM_COS_4: rim * abs(gradient) * (direction**4).real,
            slopes.RIM_SIN_4: rim * abs(gradient) * (direction**4).imag,
        }
        inner = np.unique(labels[7:-7, 9:-9])
        sums = slopes_of(labels, values).sums[inner - 1] / WEIGHT_UNIT
        for column, plane in expected.items():
            np.testing.assert_allclose(sums[:, column], ndimage.sum(plane, labels, inner), atol=5e-3)

    def test_the_steps_of_a_roof_with_a_shadow_on_its_right(self):
        labels = np.ones((12, 14), np.int32)
        labels[3:8, 3:7] = 2
        labels[3:8, 7:10] = 3
        found = slopes_of(labels, np.array([0.0, 100, 200, 10])[labels][None])
        ground, roof, shadow = log_scale(np.array([100, 200, 10]))
        steps = found.sums[1, [slopes.STEP_OUT, slopes.STEP_RIGHT, slopes.STEP_DOWN]] / WEIGHT_UNIT
        expected = 13 * (ground - roof) + 5 * (shadow - roof), 5 * (shadow - ground), 0
        np.testing.assert_allclose(steps, expected, atol=1e-3)
        first, second, length, weight, _ = found.borders
        assert (first.tolist(), second.tolist(), length.tolist()) == ([0, 0, 1], [1, 2, 2], [13, 11, 5])
        np.testing.assert_allclose(weight / WEIGHT_UNIT / length, [roof - ground, ground - shadow, roof - shadow], 1e-4)

    @given(label_images(20), st.integers(1, 9))
    def test_tiles_of_any_size_add_up_to_the_same_bits(self, labels, side):
        random = np.random.default_rng(side)
        values = np.where(random.random((2, *labels.shape)) < 0.2, np.nan, random.uniform(-99, 999, (2, *labels.shape)))
        np.testing.assert_equal(tuple(slopes_of(labels, values, side)), tuple(slopes_of(labels, values)))

    @given(label_images())
    def test_pixels_outside_every_object_count_for_nothing(self, labels):
        values = np.random.default_rng(0).uniform(0, 255, (1, *labels.shape))
        np.testing.assert_equal(tuple(slopes_of(labels, values)), tuple(slopes_of(labels, values + 99 * (labels == 0))))


def random_graph(seed, count=60):
    """Neighbours among which the first object touches all others, and the dense matrix of the entries' weights."""
    random = np.random.default_rng(seed)
    touch = np.triu(random.random((count, count)) < 0.08, 1)
    touch[0, 1:] = True
    neighbours = Neighbours.of(*np.int32(np.nonzero(touch)))
    weights = random.uniform(0, 2, len(neighbours.owner))
    assert (np.diff(neighbours.owner * count + neighbours.neighbour) > 0).all()
    return neighbours, weights, sparse.coo_array((weights, neighbours[:2]), (count, count)).toarray()


@pytest.mark.parametrize("is_anchored", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_diffusion_matches_the_matrix_and_is_the_same_in_chunks(seed, is_anchored):
    neighbours, weights, matrix = random_graph(seed)
    random = np.random.default_rng(seed)
    own, values = random.uniform(0.1, 2, (60, 1)), random.normal(size=(60, 21))
    expected = values
    for _ in range(3):
        expected = (own * (values if is_anchored else expected) + matrix @ expected) / (own + matrix.sum(1)[:, None])
    mixing = Mixing.of(neighbours, weights, own[:, 0])
    found = diffused(CPU, mixing, values, 3, is_anchored)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    counter = StepCounter()
    counter.max_thread_steps = 16
    assert (diffused(counter, mixing, values, 3, is_anchored) == found).all() and counter.longest["_mix"] < 100


@pytest.mark.parametrize("seed", range(3))
def test_parents_are_those_of_plain_rounds_of_mutual_picks(seed):
    random = np.random.default_rng(seed)
    first, second = np.int32(np.nonzero(np.triu(random.random((40, 40)) < 0.1, 1)))
    length = random.integers(1, 30, len(first), np.int32)
    weight = (random.uniform(0, 1, len(first)) * length * WEIGHT_UNIT).astype(np.int64)
    area = random.integers(100, 190, 40)  # so that none is large enough to take in several neighbours in one round
    colour = random.normal(size=(40, 2))
    borders = Edges(first, second, length, weight, np.empty((len(first), 0), np.int64))
    parent = np.arange(40)
    for found in parents_after(CPU, (1, 2, 3), area, colour, borders):
        shared = collections.defaultdict(lambda: np.zeros(2))
        for a, b, *sums in zip(parent[first], parent[second], length, weight / WEIGHT_UNIT):
            for pair in itertools.permutations({a, b}, 2):
                shared[pair] += sums
        size = np.bincount(parent, area)
        picks = {}
        for (a, b), (edges, steps) in shared.items():
            means = [np.average(colour[parent == k], 0, area[parent == k]) for k in (a, b)]
            shortness = size[a] * size[b] / (size[a] + size[b]) / edges**2
            cost = (steps / edges + np.linalg.norm(means[0] - means[1])) * shortness**0.125
            picks[a] = min(picks.get(a, (np.inf, 0)), (cost, b))
        for a, (_, b) in picks.items():
            if a < b and picks[b][1] == a:
                parent[parent == b] = a
        assert ((found.image[:, None] == found.image) == (parent[:, None] == parent)).all()


def test_shade_changes_the_brightness_and_not_the_chroma():
    lit = np.array([[160.0, 100, 60], [60, 180, 90]])
    spectra = np.vstack([lit, (lit + 76.5) * 0.5 - 76.5])
    labels = 1 + np.indices((6, 24))[1] // 6
    found = groups_of(labels, spectra.T[:, labels - 1])
    np.testing.assert_allclose(found["chroma"][:2], found["chroma"][2:], atol=1e-5)
    np.testing.assert_allclose(found["brightness"][:2] - found["brightness"][2:], np.log(2), atol=0.02)


def test_what_is_darker_than_the_stretch_keeps_its_order():
    labels = 1 + np.indices((6, 30))[1] // 6
    brightness = groups_of(labels, np.array([-900.0, -200, -30, 0, 9000])[None, labels - 1])["brightness"][:, 0]
    assert (np.diff(brightness) > 0.1).all()


def test_a_turned_square_is_straight_and_a_disc_is_not():
    y, x = np.indices((60, 120)) - 30
    square = (abs(0.8 * x + 0.6 * y) < 15) & (abs(0.6 * x - 0.8 * y) < 15)
    labels = 1 + square + 2 * (np.hypot(y, x - 60) < 17)
    found = groups_of(labels, ndimage.gaussian_filter(100.0 * (labels > 1), 1)[None])
    assert found["straightness"][1, 1] > 0.7 and found["straightness"][2, 1] < 0.1
    np.testing.assert_allclose(found["shape"][1:, 2], [1, np.pi / 3], atol=0.02)


def test_like_objects_on_unlike_ground_differ_only_in_what_they_see_of_it():
    labels = 1 + np.indices((40, 80))[1] // 40
    labels[17:23, 17:23] = 3
    labels[17:23, 57:63] = 4
    found = groups_of(labels, np.array([0.0, 20, 220, 120, 120])[labels][None])
    for name in "chroma", "size", "shape":
        assert (found[name][2] == found[name][3]).all()
    for name in "near", "far":
        assert found[name][2, 0] < found["brightness"][2, 0] == found["brightness"][3, 0] < found[name][3, 0]
    expected = log_scale(120) - log_scale(np.array([20, 220]))
    np.testing.assert_allclose(found["contrast"][2:, 0], expected, atol=1e-3)


def test_gaps_are_filled_from_the_bands_that_go_with_them():
    random = np.random.default_rng(0)
    true = random.normal(size=(500, 2)) @ random.normal(size=(2, 8)) + random.normal(0, 0.02, (500, 8))
    seen = np.where(random.random(true.shape) < 0.25, np.nan, true)
    found = colours.described(colours.Spectra(seen, np.zeros(500)), colours.fit(seen))
    errors = found.chroma + found.brightness[:, None] - true
    assert abs(errors[~np.isnan(seen)]).max() < 1e-9 and errors[np.isnan(seen)].std() < 0.25 * true.std()
