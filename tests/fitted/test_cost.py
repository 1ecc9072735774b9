"""The criterion of auto against plain numpy, and its band weights and layers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg import methods
from gpuseg.fitted import colours, cues, network, training
from gpuseg.fitted.features import FEATURES, plain_cost
from gpuseg.imaging.scene import make_scene
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.edges import STALE
from gpuseg.merging.rounds import merge
from tests.helpers import CPU, command, raw_scene, read, synthetic, write
from tests.merging.test_rounds import costs_of


def started(values, **options):
    scene = make_scene(CPU, values, np.ones(values.shape[1:], bool))
    return methods.get("auto").start(scene, methods.configure("auto", options))


def iou(image, truth, **options):
    return gpuseg.evaluate(gpuseg.segment(image, **options).labels, reference=truth)["best_iou"]


def test_the_plain_cost_matches_a_hand_worked_value():
    labels = np.repeat([[1, 2]], 4, axis=0).repeat(4, axis=1)
    planes = np.stack([labels * 99] * colours.LIGHT + [labels * 3])  # texture does not count
    criterion, sides = Criterion(plain_cost, colours.Colours(1.0, 1.0)), np.full((2, 4, 8), 6, np.float32)
    assert costs_of(planes, labels, criterion, sides) == pytest.approx([(8 * 3 * 6 * 16 / 4) ** 0.5])


def test_the_planes_keep_the_distances_of_logarithms_with_tripled_hue():
    values = np.random.default_rng(0).uniform(0, 255, (5, 1, 50))
    scene, how, _ = colours.colour_planes(raw_scene(values), None)
    tones = 280 * np.log1p(values / 70)
    expected = tones.mean(axis=0) + 3 * (tones - tones.mean(axis=0))
    found = (np.diff(scene.planes[colours.LIGHT :]) ** 2).sum(axis=0) * how.share
    np.testing.assert_allclose(found, (np.diff(expected) ** 2).mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(scene.planes[colours.LIGHT] * how.gain, tones.mean(axis=0), rtol=1e-5)


def test_the_cues_of_a_ramp_are_its_slope_at_each_width_even_beside_nodata():
    y, x = np.indices((160, 160))
    valid = np.hypot(y - 30, x - 30) > 9
    scene = raw_scene(np.stack([0 * x] * colours.LIGHT + [6 * x + 8 * y]), valid)
    cues.add_cues(scene)
    middle, expected = np.s_[76:84, 76:84], np.log([12, 27, 12, 12, 27, 82])
    found = [*scene.planes[: colours.LIGHT, *middle], *scene.cues[:, *middle] / cues.CUE_UNIT]
    np.testing.assert_allclose(np.mean(found, axis=(1, 2)), expected, atol=0.03)
    assert scene.cues[cues.BROAD][valid].max() < cues.CUE_UNIT * np.log(
        95
    )  # a mean of part of a square lies off its centre
    assert scene.planes[colours.FINE][valid].max() < np.log(13)


def test_the_features_of_merged_regions_are_those_of_their_pixels():
    start = started(synthetic(128).values)
    graph = merge(start.graph(), 700)
    labels, planes, cue, weights = graph.labels().image - 1, start.scene.planes, start.scene.cues, start.edge_weights
    found, plain = training.features_of(graph), replace(graph.criterion, refinement=None)
    graph.use(plain)
    assert len(found) > 50

    def interior(mask):
        outline = sum(np.diff(np.pad(mask, 1).astype(int), axis=k).astype(bool).sum() for k in (0, 1))
        variances = planes[3:, mask].astype(float).var(axis=1) / 4
        return outline, [mask.sum(), outline**2 / 16 / mask.sum(), variances[0] + 16, variances[1:].sum() + 16]

    for e in range(0, len(found), 5):
        a, b = sorted((labels == end[e] for end in graph.edges[:2]), key=np.sum)
        shifts = (np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1, :], np.s_[1:, :])
        sides = [(a[one] & b[two]) | (b[one] & a[two]) for one, two in shifts]
        length = sum(side.sum() for side in sides)
        contrast = sum(weights[k][shifts[k][0]][sides[k]].sum() for k in (0, 1)) / length
        along = [
            sum(plane[part][side].sum(dtype=float) for pair, side in zip(shifts, sides) for part in pair)
            for plane in cue
        ]
        fine, coarse, broad = np.array(along) / 2 / length / cues.CUE_UNIT
        (outline_a, inner_a), (outline_b, inner_b) = interior(a), interior(b)
        m, n = (planes[:, mask].astype(float).mean(axis=1) for mask in (a, b))
        light, hue = (m[3] - n[3]) ** 2 / 4, ((m[4:] - n[4:]) ** 2).sum() / 4
        logged = [graph.costs()[e], min(a.sum(), 55), length, length / outline_a, length / outline_b]
        logged += [light + 9, hue + 9, light + hue + 9, contrast + 2]
        logged += [*inner_a, *inner_b, *interior(a | b)[1]]
        rest = [*m[:3], np.clip(m[3] / 400, -0.3, 2.6), *n[:3], np.clip(n[3] / 400, -0.3, 2.6), fine, coarse]
        rest += [fine - (m[2] + n[2]) / 2, coarse - max(m[1], n[1]), broad]
        np.testing.assert_allclose(found[e], [*np.log(logged), *rest, *abs(m - n)[:2]], atol=2e-3)


@pytest.mark.parametrize("at_once", [1 << 20, 300])
def test_the_kernels_give_the_cost_of_the_formula(at_once, monkeypatch):
    monkeypatch.setattr(network, "_EDGES_PER_LAUNCH", at_once)
    terms = np.random.default_rng(0).normal(0, 0.03, FEATURES + 1)
    graph, model = merge(started(synthetic().values, adaptation=[1, *terms]).graph(), 250), network.shipped()
    features, found = training.features_of(graph).astype(float), graph.costs()
    hidden = np.maximum((features - model.centre) / model.spread @ model.hidden[:-1] + model.hidden[-1], 0)
    z = hidden @ model.output[:-1] + model.output[-1] + features[:, :3] @ [0.6, 0.35, -0.4]
    fitted = 320 + np.exp(model.calibration[0] * (z + features @ terms[:-1] + terms[-1]) + model.calibration[1])
    plain = graph.costs(threshold=320)
    assert (plain < 320).any() and (plain > 320).sum() > 300
    np.testing.assert_allclose(found, np.where(plain < 320, plain, fitted), rtol=2e-4)


def test_costs_that_are_kept_between_rounds_are_those_computed_afresh():
    graph = merge(started(synthetic().values).graph(), 700, min_merge_fraction=0.5)
    for threshold in 700, 1000, 3000:
        merge(graph, threshold, min_merge_fraction=0.05)
        assert 0 < (graph._refined == STALE).mean() < 0.9
        kept = graph.costs()
        graph.use(graph.criterion)
        assert (kept == graph.costs()).all()


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 4), (7, 2051)])
def test_halving_and_enlarging_match_scipy(shape):
    planes = np.random.default_rng(0).uniform(0, 9, (4, *shape))
    half = cues._halved(scene := raw_scene(planes))
    even = np.pad(planes[3], [(0, side % 2) for side in shape], "edge")
    np.testing.assert_allclose(half.planes[3], even.reshape(len(even) // 2, 2, -1, 2).mean(axis=(1, 3)), rtol=1e-5)
    expected = ndimage.zoom(half.planes[3], 2, order=1, mode="nearest", grid_mode=True)[: shape[0], : shape[1]]
    found = np.full(shape, np.nan, np.float32)
    cues._upsample(half, half.planes[3], scene, found)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_weights_are_small():
    assert network.WEIGHTS.stat().st_size < 5000


@pytest.mark.long
def test_a_refit_from_a_folder_of_scenes_finds_their_objects(here, monkeypatch):
    from benchmarks import refit

    for seed in range(3):
        (folder := here / f"scene_{seed}").mkdir()
        write(folder / "image.tif", synthetic(192, seed).values)
        write(folder / "reference_ids.tif", synthetic(192, seed).objects)
    monkeypatch.setattr(refit, "STEPS", 400)
    monkeypatch.setattr(network, "WEIGHTS", here / "weights.npz")
    monkeypatch.setattr("sys.argv", ["refit", str(here), "--write"])
    refit.main()
    with refit.using(network.load(here / "weights.npz")):
        assert iou(synthetic(256, 7).values, synthetic(256, 7).objects) > 0.75


class TestWeightsAndLayers:
    VALUES = synthetic().values

    @pytest.fixture
    def town(self):
        """Mottled colour that says nothing of the roofs, and a height that does."""
        random, roofs = np.random.default_rng(0), np.zeros((240, 240), int)
        for k, (y, x) in enumerate(np.ndindex(5, 5), 1):
            roofs[10 + 46 * y : 36 + 46 * y, 10 + 46 * x : 40 + 46 * x] = k
        colour = ndimage.gaussian_filter(random.normal(size=(3, 240, 240)), (0.8, 3, 3))
        height = np.where(roofs, random.uniform(4, 9, 26)[roofs], 0) + random.normal(0, 0.1, roofs.shape)
        return (120 + 30 * colour / colour.std()).clip(0, 255).astype(np.uint8), height.astype(np.float32), roofs

    def test_only_ratios_matter_and_0_leaves_a_band_out(self):
        assert (gpuseg.segment(self.VALUES, band_weights=[3] * 4).labels == gpuseg.segment(self.VALUES).labels).all()
        without = gpuseg.segment(self.VALUES, band_weights=[1, 0, 1, 1]).labels
        assert iou(self.VALUES[[0, 2, 3]], without) > 0.9

    def test_a_wrong_number_of_weights_is_refused(self):
        with pytest.raises(gpuseg.OptionError, match="give 4, one for each band"):
            gpuseg.segment(self.VALUES, band_weights=[1, 1])

    def test_a_height_counts_and_can_be_favoured(self, town, here):
        colour, height, roofs = town
        stack = np.stack([*colour, height])
        assert iou(stack, roofs) > iou(colour, roofs) + 0.3 and iou(stack, roofs, band_weights=[1, 1, 1, 10]) > 0.95
        files = write(here / "rgb.tif", colour), write(here / "b.tif", height)
        assert command("segment", *files, "o.tif", "--band-weights", "1,1,1,10", "--tile-size", 128).exit_code == 0
        assert gpuseg.evaluate(read("o.tif")[0], reference=roofs)["best_iou"] > 0.95

    def test_a_layer_is_linear_and_leaves_brightness_and_hue_alone(self, town):
        colour, height, _ = town
        alone, both = started(colour), started(np.stack([*colour, height]))
        for start in alone, both:
            start.scene.planes *= start.criterion.parameters.gain
        np.testing.assert_allclose(both.scene.planes[3:6], alone.scene.planes[3:6], atol=0.01)
        assert np.corrcoef(both.scene.planes[6].ravel(), height.ravel())[0, 1] > 0.999999

    def test_what_is_taken_for_a_layer(self):
        def layers(*bands):
            return make_scene(CPU, np.stack(bands).astype(float), np.ones((256, 256), bool)).layers

        blue, green, red, near = self.VALUES.astype(float)
        terrain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=red.shape), 9)
        assert layers(*self.VALUES) == layers(*self.VALUES / 1e4) == layers(blue, green / 777, red) == ()
        assert layers(*self.VALUES, (near - red) / (near + red)) == (4,)
        assert layers(red, terrain) == (1,) and layers(terrain + 300, *self.VALUES / 1e4) == (0,)

    def test_a_name_or_a_file_of_another_type_marks_a_layer(self, here):
        from gpuseg.io.inputs.source import Source

        one = {name: write(here / f"{name}.tif", self.VALUES[0]) for name in ("B04", "site_nDSM", "academy")}
        assert Source(list(one.values())).named_layers == [1]
        assert Source(
            [write(here / "a.tif", self.VALUES), write(here / "b.tif", self.VALUES[0] // 2.0)]
        ).named_layers == [4]
