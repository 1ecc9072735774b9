"""The weights, the learners, the report and the confidence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression

import gpuseg
from gpuseg.classifier import confidence, kernel_machine
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.kernel_machine import Scaling
from gpuseg.classifier.learner import CONSTANTS
from gpuseg.objects.forest import Overlaps
from tests.helpers import CPU, assert_partition, images, read, real, synthetic

pytestmark = pytest.mark.filterwarnings("ignore:.*too few objects")


def by_object(result, column="class_id"):
    return result.to_geodataframe().sort_values("source_id")[column].to_numpy()


def points(truth, count, seed):
    """So many random points of each class."""
    random, samples = np.random.default_rng(seed), np.zeros(truth.shape, np.uint8)
    for kind in np.unique(truth[truth > 0]):
        samples.flat[random.choice(np.flatnonzero(truth == kind), count)] = kind
    return samples


def cells(count, side):
    return 1 + np.arange(count * count).reshape(count, count).repeat(side, 0).repeat(side, 1)


class TestExamples:
    def test_a_polygon_weighs_as_a_point_which_its_objects_share(self):
        """The polygon holds objects 0 to 3 and grazes object 4. Two points of another class lie in 5, and one in 6."""
        pixels = np.r_[10, 10, 10, 50, 4, 1, 1, 1]
        overlaps = Overlaps(np.r_[[0] * 5, 1:4], np.r_[0:5, 5, 5, 6], np.r_[[0] * 5, [1] * 3], pixels)
        found = Examples.of(overlaps, np.r_[10, 10, 20, 60, 9, 30, 30])
        assert found.objects.tolist() == [0, 1, 2, 3, 5, 6]
        np.testing.assert_allclose(found.weights, np.array([1 / 8, 1 / 8, 1 / 8, 5 / 8, 2, 1]) * 6 / 4)

    @pytest.mark.parametrize(
        ("polygons", "objects_each", "ratio"),
        [(10, 8, 10 / 30), (10, 16, 20 / 30), (10, 500, 1), (1, 2, 15.5 / 2 / 30), (60, 1, 2)],
    )
    def test_the_weight_of_polygons_against_thirty_points(self, polygons, objects_each, ratio):
        sample = np.r_[np.arange(polygons).repeat(objects_each), polygons + np.arange(30)]
        ones = np.ones(len(sample), int)
        found = Examples.of(Overlaps(sample, np.arange(len(sample)), ones * (sample >= polygons), ones), ones)
        assert np.divide(*np.bincount(found.kinds, found.weights)) == pytest.approx(ratio)

    @given(st.lists(st.integers(1, 300), min_size=1, max_size=5), st.integers(5, 400))
    def test_thinning_keeps_each_classs_weight_and_its_heavy_examples(self, counts, total):
        kinds = np.repeat(np.arange(len(counts)), counts)
        weights = np.random.default_rng(total).uniform(0.1, 1, len(kinds))
        weights[0] = 1000
        examples = Examples(np.arange(len(kinds)), kinds, weights)
        most = examples.most_of_a_class(total)
        assert np.minimum(counts, most).sum() <= total
        assert most >= max(counts) or np.minimum(counts, most + 1).sum() > total
        found = examples.thinned(most)
        assert found.objects[0] == 0 and np.bincount(found.kinds).max() <= most
        np.testing.assert_allclose(np.bincount(found.kinds, found.weights), np.bincount(kinds, weights))


def test_the_kernel_machine_solves_the_weighted_ridge_regression():
    random = np.random.default_rng(0)
    table = (random.normal(size=(300, 4)) * [1, 50, 0, 3]).astype(np.float32)
    kinds = np.sort(random.integers(0, 3, 70))
    weights = random.uniform(0.2, 3, 70)
    scaling = Scaling.of(table, np.array([1, 1, 9, 2]), 0.5)
    machine = kernel_machine.fit(CPU, table, scaling, Examples(np.arange(70), kinds, weights), 4, 0.1)
    varying = table[:, [0, 1, 3]]
    rows = (varying - varying.mean(0)) / varying.std(0) * np.sqrt(0.5 * np.array([1, 1, 2]) / 4)
    similar, indicators = np.exp(-cdist(rows, rows[:70])), np.eye(4)[kinds]
    shares = np.average(indicators, 0, weights)
    expected = shares + similar @ np.linalg.solve(similar[:70] + np.diag(0.1 / weights), indicators - shares)
    np.testing.assert_allclose(kernel_machine.scores(CPU, machine, scaling, table), expected, atol=2e-4)


def test_a_feature_counts_by_how_well_the_classes_explain_it():
    kinds = np.arange(8) // 4
    table = np.column_stack([kinds, np.arange(8) % 2, kinds + np.arange(8) % 2]).astype(np.float32)
    scaling = Scaling.of(table, np.ones(3), 3.0).for_classes(table, Examples(np.arange(8), kinds, np.ones(8)))
    expected = 1 / (np.array([0, 1, 0.5]) + 0.1)
    np.testing.assert_allclose(scaling.feature_weights**2, 3 * expected / expected.sum(), rtol=1e-4)


@pytest.mark.parametrize("across", [3, 6])
def test_ten_large_polygons_and_thirty_points_do_not_flood_the_map(across):
    """The class has a fifth of the ground, and its colours overlap the rest's.

    A forest that weighs all objects alike maps three to four times its area, with an IoU of about 0.25.
    """
    blocks, objects = cells(15, 4 * across), cells(15 * across, 4)
    excess, ious = [], []
    for seed in range(3):
        random = np.random.default_rng(seed)
        is_class = (random.random(226) < 0.2)[blocks]
        image = 1.5 * is_class + random.normal(size=objects.max() + 1)[objects]
        polygons = np.isin(blocks, random.choice(np.unique(blocks[is_class]), 10, replace=False))
        result = gpuseg.classify(objects, image, samples=polygons + 2 * points(~is_class, 30, seed), trees=20)
        mapped = by_object(result)[objects - 1] == 1
        excess.append(mapped.mean() / is_class.mean())
        ious.append((mapped & is_class).sum() / (mapped | is_class).sum())
    assert np.mean(excess) < 2.2 and np.mean(ious) > 0.45


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_only_its_surroundings_show_is_learned(seed):
    """Sheds on dark ground and on bright ground are alike in themselves."""
    random = np.random.default_rng(seed)
    plots = cells(12, 14)
    is_shed = (abs(np.indices(plots.shape) % 14 - 6.5) < 3).all(axis=0)
    is_dark = (random.random(145) < 0.5)[plots]
    image = np.where(is_shed, 120, np.where(is_dark, 40, 200)) + random.normal(0, 3, plots.shape)
    truth, objects = np.where(is_shed, 1 + is_dark, 3), 2 * plots - is_shed
    mapped = by_object(gpuseg.classify(objects, image, samples=points(truth, 8, seed), trees=20))[objects - 1]
    assert (mapped == truth)[is_shed].mean() > 0.95


class TestAgreement:
    @pytest.mark.parametrize("seed", range(3))
    def test_it_is_kept_where_neighbours_share_their_class(self, seed):
        random, objects = np.random.default_rng(seed), cells(30, 4)
        truth = 1 + (np.indices(objects.shape)[1] // 40 == 1)
        image = truth + random.normal(0, 0.7, (1, 901))[:, objects]
        result = gpuseg.classify(objects, image, samples=points(truth, 20, seed), trees=20)
        assert result._objects.model.context.blend.agreement > 0
        assert (by_object(result)[objects - 1] == truth).mean() > 0.88  # the best threshold on colour gets 0.78

    def test_it_is_weakened_where_it_would_wipe_out_small_objects(self):
        agreements, is_right = [], []
        for seed in range(4):
            scene = synthetic(384, seed)
            samples = points(scene.classes[scene.objects - 1] + 1, 20, seed)
            result = gpuseg.classify(scene.objects, scene.values, samples=samples, keep_codes=True, trees=20)
            small = result.to_geodataframe().query("20 <= pixels <= 400")
            agreements.append(result._objects.model.context.blend.agreement)
            is_right += list(small["class_id"] == scene.classes[small["source_id"] - 1] + 1)
        assert np.mean(agreements) < CONSTANTS.agreement / 2 and len(is_right) > 80 and np.mean(is_right) > 0.9


class TestTheReport:
    def test_clusters_of_samples_do_not_vouch_for_each_other(self):
        """The ground varies smoothly and the classes are dealt at random, so only nearness could beat chance."""
        accuracies = []
        for seed in range(4):
            random, objects = np.random.default_rng(seed), cells(80, 3)
            image = ndimage.gaussian_filter(random.normal(size=(3, 240, 240)), (0, 5, 5))
            samples = np.zeros(objects.shape, np.uint8)
            for k, place in enumerate(random.choice(100, 24, replace=False)):
                y, x = np.array(divmod(place, 10)) * 24 + 10
                samples[y : y + 5 : 2, x : x + 5 : 2] = 1 + k % 2
            accuracies.append(gpuseg.classify(objects, image, samples=samples, trees=10).report["overall_accuracy"])
        assert np.mean(accuracies) < 0.68

    def test_random_points_give_the_maps_own_accuracy(self):
        errors = []
        for seed in range(4):
            random, objects = np.random.default_rng(seed), cells(30, 5)
            truth = 1 + np.arange(901)[objects] * 7 % 900 // 300
            image = truth + random.normal(0, 0.45, (1, 901))[:, objects]
            result = gpuseg.classify(objects, image, samples=points(truth, 50, seed), trees=20)
            reported = np.mean([row["producers"] for row in result.report["classes"].values()])
            errors.append(reported - (by_object(result)[objects - 1] == truth).mean())
        assert abs(np.mean(errors)) < 0.05

    @pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
    def test_a_class_in_one_object_is_named_and_one_with_one_sample_is_not_scored(self):
        objects = cells(8, 8)
        truth = np.where(objects == 28, 3, 1 + objects % 2)
        samples = points(truth, 12, 0)
        with pytest.warns(gpuseg.GpusegWarning, match="samples of 3 lie in too few objects"):
            gpuseg.classify(objects, truth, samples=samples, trees=10)
        with pytest.warns(gpuseg.GpusegWarning, match="samples of 3 lie in too few objects"):
            report = gpuseg.classify(objects, truth, samples=np.where(truth == 3, 3, samples), trees=10).report
        assert report["classes"]["3"] == {"samples": 1, "producers": None, "users": None}
        assert report["overall_accuracy"] == 1
        assert gpuseg.classify(objects, truth, samples=samples * (truth < 3), trees=10).report["kappa"] == 1


class TestConfidence:
    def test_many_samples_decide_the_line_and_none_leave_the_usual_one(self):
        random = np.random.default_rng(0)
        margins = random.random(200_000)
        is_right = random.random(200_000) < special.expit(2 * margins - 0.5)
        plain = LogisticRegression(C=1e9).fit(margins[:, None], is_right)
        found = confidence.fit_line(margins, is_right, np.ones(200_000))
        assert found == pytest.approx([plain.coef_.item(), plain.intercept_.item()], abs=0.02)
        assert confidence.fit_line(margins, is_right, np.zeros(200_000)) == pytest.approx([4.5, 0])

    def test_about_four_in_five_at_80_are_right_in_made_scenes(self):
        rows = []
        for seed in range(5):
            random, objects = np.random.default_rng(seed), cells(40, 4)
            kinds = random.choice([1, 2, 3], 1601, p=(0.6, 0.3, 0.1))
            image = (kinds + random.normal(0, 0.5, (2, 1601)))[:, objects]
            result = gpuseg.classify(objects, image, samples=points(kinds[objects], 40, seed), trees=30)
            rows.append([by_object(result, "confidence"), by_object(result) == kinds[1:]])
        stated, is_right = np.hstack(rows)
        assert is_right[abs(stated - 0.8) < 0.05].mean() == pytest.approx(0.8, abs=0.08)
        assert is_right[stated > 0.95].mean() > 0.92 and is_right[stated < 0.6].mean() < 0.65


@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@settings(max_examples=15)
@given(image=images(most=30), side=st.sampled_from([16, 20]), seed=st.integers(0, 9))
def test_any_image_gets_the_same_map_in_tiles_and_at_any_thread_count(image, side, seed):
    values, valid = image
    order = np.cumsum(valid).reshape(valid.shape) * valid
    if order.max() < 2:
        return
    samples = np.select([order == 1, order == order.max(), order % 9 == 5], [1, 2, 1 + order % 2])
    objects = gpuseg.segment(values, "multiresolution", scale=10, mask=valid, channel_axis=0).labels
    assert_partition(objects, valid)
    whole, tiled = (
        gpuseg.classify(objects, values, samples=samples, trees=5, seed=seed, mask=valid, channel_axis=0, **own)
        for own in ({"threads": 1}, {"threads": 2, "tile_size": side})
    )
    assert (by_object(whole) == by_object(tiled)).all() and whole.report == tiled.report
    np.testing.assert_allclose(by_object(whole, "confidence"), by_object(tiled, "confidence"), atol=1e-4)
    assert (abs(by_object(whole, "confidence") - 0.5) <= 0.5).all()


@pytest.mark.parametrize("kind", ["one band", "210 bands", "radar", "decibels", "series with gaps"])
def test_every_kind_of_data_is_mapped_alike_whole_and_in_tiles(kind):
    random, objects = np.random.default_rng(0), cells(12, 8)
    truth = random.integers(1, 4, 145)[objects]
    spectra = {"one band": np.array([[0, 40, 90, 160]]), "210 bands": random.uniform(20, 200, (210, 4))}
    image = spectra.get(kind, np.array([[0, 20, 60, 180], [0, 90, 15, 50]] * 3))[:, truth]
    image = image * random.gamma(*((3, 1 / 3) if kind in ("radar", "decibels") else (99, 1 / 99)), image.shape)
    if kind == "series with gaps":
        image[:2, :50] = image[2:4, :, 30:70] = np.nan
    image = 10 * np.log10(image) - 30 if kind == "decibels" else image
    options = {"samples": points(truth, 10, 0), "trees": 20, "nodata_when": "all", "channel_axis": 0}
    whole, tiled = (gpuseg.classify(objects, image, tile_size=side, **options) for side in (None, 40))
    assert (by_object(whole)[objects - 1] == truth).mean() > 0.97
    np.testing.assert_allclose(by_object(whole, "confidence"), by_object(tiled, "confidence"), atol=1e-4)


@pytest.mark.parametrize("tile_size", [None, 32])
def test_objects_that_touch_no_other_are_classified(tile_size):
    objects = cells(8, 8) * (np.indices((64, 64)) % 8 > 1).all(axis=0)
    truth = (1 + objects % 2) * (objects > 0)
    result = gpuseg.classify(objects, 50 * truth, samples=points(truth, 5, 0), trees=5, tile_size=tile_size)
    assert (by_object(result) == 1 + np.arange(1, 65) % 2).all()


def test_trees_and_seed_count_and_repeat():
    scene = synthetic()
    samples = points(scene.classes[scene.objects - 1] + 1, 6, 0)
    first, again, other, more = (
        by_object(gpuseg.classify(scene.objects, scene.values, samples=samples, trees=trees, seed=seed), "confidence")
        for trees, seed in ((9, 1), (9, 1), (9, 2), (30, 1))
    )
    assert (first == again).all() and (first != other).any() and (first != more).any()


@pytest.mark.long
def test_a_model_carries_from_one_real_scene_to_the_next():
    """The forest of 0.2.0, on each object's own features, has an IoU of about 0.35 here."""
    folders = [real(f"reference/buildings_brazil_{k}") for k in (1, 2)]
    objects = [gpuseg.segment(folder / "image.tif") for folder in folders]
    drawn = [read(folder / "reference_ids.tif")[0] for folder in folders]
    ious = []
    for seed in range(3):
        roofs = np.isin(drawn[0], np.random.default_rng(seed).choice(np.unique(drawn[0])[1:], 10, replace=False))
        model = gpuseg.classify(objects[0], samples=roofs + 2 * points(drawn[0] == 0, 30, seed))
        mapped = by_object(gpuseg.classify(objects[1], model=model))[objects[1].labels - 1] == 1
        ious.append((mapped & (drawn[1] > 0)).sum() / (mapped | (drawn[1] > 0)).sum())
    assert np.mean(ious) > 0.45
