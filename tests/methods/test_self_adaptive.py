"""How each unit comes by its level. test_learning.py has the forest and the samples."""

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg.methods.self_adaptive import LevelRange, level_masks, selfhood
from gpuseg.objects import forest
from gpuseg.running.demo_scene import CLASSES
from tests.helpers import synthetic

# Eight units of equal area, which pair off at each level. The forest has learned on the first three.
LADDER = LevelRange(1, 1, 3, np.arange(8) >> np.arange(4)[:, None], np.ones(8))
EVERYWHERE, NOWHERE = np.ones((8, 4), bool), np.zeros((8, 4), bool)


def test_a_unit_takes_the_level_that_is_most_important_to_its_neighbourhood():
    importance = np.array([[9, 1, 1], [1, 9, 1], [1, 1, 9], [4, 0, 3]]).repeat(2, 0).astype(float)
    importance[1] = 0, 2, 0
    assert selfhood(LADDER, importance, EVERYWHERE, NOWHERE).tolist() == [0, 0, 1, 1, 2, 2, 2, 2]


def test_it_passes_over_a_closed_level_and_climbs_on_even_ground():
    is_open, is_even = EVERYWHERE.copy(), NOWHERE.copy()
    is_open[0, 2] = is_open[1] = False
    is_even[2, 3] = is_even[3, 0] = True
    assert selfhood(LADDER, np.tile([1.0, 2, 9], (8, 1)), is_open, is_even).tolist() == [1, 0, 3, 2, 2, 2, 2, 2]


@pytest.mark.parametrize(
    ("shares", "deviation", "open_levels", "even_levels"),
    [
        ([1] * 8, 5, [0, 1, 2, 3], [0, 1, 2, 3]),
        ([1] * 8, 30, [0, 1, 2, 3], []),
        ([0.8] * 8, 5, [0, 1, 2, 3], []),
        ([0.6] * 8, 5, [0, 1], []),  # unsure
        ([1, 1, 0.7, 0.7, 0.7, 0.7, 1, 1], 5, [0, 1], [0, 1]),  # mixed
        ([0.68, 1, 1, 1, 1, 1, 1, 1], 5, [0], []),  # mixed in a pair or a four, and a stray among eight
    ],
)
def test_which_levels_are_open_to_the_first_unit(shares, deviation, open_levels, even_levels):
    found = level_masks(LADDER, np.column_stack([shares, 1 - np.array(shares)]), lambda _: np.full(8, deviation), 255)
    assert [np.flatnonzero(flags[0]).tolist() for flags in found] == [open_levels, even_levels]


def lake_and_huts(seed):
    """The image, its objects, and a few small samples of water (1), ground (2) and huts (3)."""
    random, (y, x) = np.random.default_rng(seed), np.indices((192, 192))
    lake, huts = np.hypot(y - 96, x) < 90, (y % 24 < 7) & (x % 24 < 7) & (x > 110)
    ground = 120 + 150 * ndimage.gaussian_filter(random.normal(size=(3, 192, 192)), (0, 2, 2))
    image = np.select([lake, huts], [20, np.reshape([230, 150, 110], (3, 1, 1))], ground)
    classes = np.select([lake, huts], [1, 3], 2)
    samples = classes * (((y % 48 - 3) ** 2 + (x % 24 - 3) ** 2) < 5)
    return image + random.normal(0, 2, image.shape), lake, ndimage.label(huts)[0], samples


@pytest.mark.parametrize("seed", range(3))
def test_open_water_takes_a_coarse_level_and_huts_a_fine_one(seed):
    image, lake, huts, samples = lake_and_huts(seed)
    result = gpuseg.segment(image, "self-adaptive", samples=samples, trees=30, seed=seed)
    levels = result.to_geodataframe()["level"].to_numpy()[result.labels - 1]
    assert np.median(levels[lake]) >= np.median(levels[huts > 0]) + 3
    assert all(gpuseg.evaluate(result, reference=drawn)["best_iou"] > 0.9 for drawn in (lake, huts))
    assert result.chosen["levels"][1] >= levels.max()


def test_the_forest_sees_each_units_ancestors_at_every_level(monkeypatch):
    (image, _, _, samples), seen, importances = lake_and_huts(0), [], forest.importances
    image = image.clip(30, 160)  # within the range that features are taken from
    monkeypatch.setattr(forest, "importances", lambda *given: seen.extend(given[2:]) or importances(*given))
    gpuseg.segment(image, "self-adaptive", samples=samples, levels=(4, 6), trees=3, normalize="none")
    tree = gpuseg.hierarchy(image, "swa", normalize="none")
    table, level_of = seen
    for level, features in ((4 + k, table[:, level_of == k]) for k in range(3)):
        labels = tree.cut(level=level).labels.astype(int)
        means = ndimage.mean(image[0], labels, np.arange(labels.max()) + 1)[labels - 1]
        np.testing.assert_allclose(features[tree.cut(level=4).labels - 1, 0], means, rtol=1e-4)


def test_true_classes_beat_shuffled_ones_and_any_one_level():
    scores = []
    for seed in range(3):
        truth, random = synthetic(256, seed), np.random.default_rng(seed)
        trains = (truth.objects % 2 == 1) & (
            ndimage.minimum_filter(truth.objects, 3) == ndimage.maximum_filter(truth.objects, 3)
        )
        results = gpuseg.hierarchy(truth.values, "swa").cuts(levels=range(5, 10))
        for classes in truth.classes, random.integers(0, len(CLASSES), len(truth.classes)):
            samples = (classes[truth.objects - 1] + 1) * trains
            results.append(gpuseg.segment(truth.values, "self-adaptive", samples=samples, trees=30, seed=seed))
        rest = truth.objects * (truth.objects % 2 == 0)
        scores.append([gpuseg.evaluate(result, reference=rest)["best_iou"] for result in results])
    *levels, true, shuffled = np.mean(scores, axis=0)
    assert true > max(*levels, shuffled) + 0.03
