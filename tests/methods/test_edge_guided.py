import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import feature
from sklearn.decomposition import PCA

import gpuseg
from gpuseg.imaging import gradients
from gpuseg.imaging.canny import edge_strength
from gpuseg.imaging.half_partitions import significance
from gpuseg.imaging.principal import principal_components
from gpuseg.imaging.scene import make_scene
from gpuseg.methods.edge_guided import EdgeGuidedOptions, edge_weights, rising_scales
from gpuseg.running.demo_scene import CLASSES
from tests.helpers import CPU, command, images, raw_scene, read, real, synthetic, write
from tests.reference.lines_and_edges import half_partition_p

VALUES = synthetic().values / np.float32(16)


def test_canny_finds_a_boundary_between_colours_of_equal_brightness():
    image = np.full((3, 30, 30), 100)
    image[0, :, 15:], image[1, :, 15:] = 150, 50
    assert np.ptp(image.mean(axis=0)) == 0
    ys, xs = np.nonzero(gpuseg.canny(image))
    assert ys.tolist() == list(range(1, 29)) and set(xs) <= {14, 15}


def test_smoothing_matches_scipy_and_eigenvalues_match_numpy():
    scene, inner = raw_scene(VALUES), np.s_[..., 5:-5, 5:-5]
    smooth = ndimage.gaussian_filter(VALUES.astype(float), 1.0, truncate=3, axes=(1, 2))
    ours = np.vstack([planes[:, 1:-1, 1:-1].copy() for planes in gradients.smoothed(scene, scene.planes, 1.0)])
    np.testing.assert_allclose(ours[inner], smooth[inner], atol=1e-3)
    jacobian = np.array([[ndimage.sobel(band, axis) / 8 for axis in (1, 0)] for band in smooth])
    expected = np.linalg.eigvalsh(np.einsum("bi...,bj...->...ij", jacobian, jacobian) / len(smooth))[..., 1]
    found = gradients.magnitude(scene, gradients.structure_tensor(scene, 1.0)) ** 2
    np.testing.assert_allclose(found[inner], expected[inner], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["synthetic", "scenes/wv3_vegas_pan16_1300.tif"])
@pytest.mark.parametrize("sigma", [1.0, 2.0])
def test_on_one_band_canny_agrees_with_scikit_image(name, sigma):
    band = VALUES[3] if name == "synthetic" else read(real(name))[0, :500, :500] / 4
    ours = gpuseg.canny(band, sigma=sigma, thresholds=(2, 5), normalize="none") > 0
    theirs = feature.canny(band.astype(float), sigma, 16, 40)  # its Sobel stencil is 8 times the slope
    assert ours.sum() > 1000
    for one, other in (ours, theirs), (theirs, ours):
        assert ndimage.binary_dilation(other, np.ones((3, 3)))[one].mean() >= 0.95


def test_strength_is_graded_between_the_thresholds():
    y, x = np.indices((60, 20))
    strength = gpuseg.canny((x >= 10) * y * 1.0, sigma=0, thresholds=(5, 25), normalize="none")[:, 9:11].max(axis=1)
    assert not strength[:9].any() and (strength[51:-1] == 1).all()
    assert strength[30] == pytest.approx((15 - 5) / 20, abs=0.01)


def test_a_nodata_border_is_no_edge(here):
    y, x = np.indices((60, 60))
    image = np.where(np.hypot(y - 30, x - 30) < 25, np.where(x < 30, 200, 220), 0).astype(np.uint8)
    assert command("edges", write(here / "disc.tif", image, nodata=0), "edges.tif").exit_code == 0
    strength = read("edges.tif")[0]
    assert ((strength == -1) == (image == 0)).all() and set(x[strength > 0]) <= {29, 30} and (strength > 0).sum() > 40


def test_principal_components_match_scikit_learn():
    found = principal_components(raw_scene(VALUES), 2).planes.reshape(2, -1)
    expected = PCA(2).fit_transform(VALUES.reshape(4, -1).T).T
    assert all(abs(np.corrcoef(a, b)[0, 1]) > 0.999 for a, b in zip(found, expected))


def test_half_partitions_match_the_sequential_version():
    valid = np.ones((256, 256), bool)
    valid[60:90, 40:170] = False
    scene = raw_scene(VALUES, valid)
    strength = edge_strength(scene, 0.6, 0.5, 0.3)
    found, expected = significance(scene, strength), half_partition_p(scene.planes, strength > 0, valid)
    assert (found == expected)[strength > 0].all() and set(found[strength > 0]) == {0.5, 0.75, 1}


def test_an_edge_point_weighs_its_strength_times_its_significance():
    values, valid = VALUES[:, :90, :90], np.ones((90, 90), bool)
    strength = gpuseg.canny(values, sigma=0.6, high_quantile=0.5, low_ratio=0.2, normalize="none")
    scene, p = make_scene(CPU, values, valid, "none"), half_partition_p(values, strength > 0, valid)
    found = edge_weights(scene, EdgeGuidedOptions(sigma=0.6, high_quantile=0.5, low_ratio=0.2))
    assert (p[strength > 0] < 1).sum() > 20 and (found == strength * p.astype(np.float32)).all()


def test_the_thresholds_are_a_quantile_of_the_candidates_and_a_share_of_that():
    noise, options = np.random.default_rng(0).normal(100, 20, (80, 80)), {"normalize": "none"}
    slopes = gpuseg.canny(noise, thresholds=(0, 0), **options)
    scene = raw_scene(noise)
    high = np.quantile(gradients.magnitude(scene, gradients.structure_tensor(scene, 1.0))[slopes > 0], 0.8)
    found = gpuseg.canny(noise, high_quantile=0.8, low_ratio=0.6, **options)
    assert np.abs(found - gpuseg.canny(noise, thresholds=(0.6 * high, high), **options)).mean() < 1e-3


def test_a_weak_edge_is_kept_only_if_it_leads_to_a_strong_one():
    y, x = np.indices((60, 40))
    strength = gpuseg.canny((x >= 10) * y + (x >= 30) * 20.0, sigma=0, thresholds=(5, 25), normalize="none")
    assert strength[20, 9:11].any() and not strength[:, 20:].any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slanted_edge_is_thin_and_unbroken(sign):
    y, x = np.indices((60, 60)) - 30
    edges = gpuseg.canny(100 * np.tanh((x + sign * 0.8 * y) / 3), thresholds=(1, 2), normalize="none")[10:-10] > 0
    assert set(edges.sum(axis=1)) <= {1, 2}


def test_preprocessing_drops_a_minor_component_and_filters_noise():
    y, x = np.indices((60, 60))
    image, raw = np.stack([(x >= 30) * 200.0, (y >= 30) * 100.0]), {"normalize": "none", "scale": 10}
    assert [gpuseg.segment(image, "edge-guided", pca=count, **raw).n_segments for count in (None, 1)] == [4, 2]
    image += np.random.default_rng(0).normal(0, 12, image.shape)
    plain, smooth = (
        gpuseg.segment(image, "edge-guided", denoise=on, **raw | {"scale": 3}).n_segments for on in (False, True)
    )
    assert smooth < 0.8 * plain


def test_each_object_reports_the_step_of_the_rising_scale_at_which_it_formed():
    image = np.tile(np.r_[[0] * 10, [1] * 10, [200] * 20, [204] * 20], (30, 1))  # the pairs cost 300 and 2,400
    result = gpuseg.segment(image, "edge-guided", shape=0, high_quantile=1, normalize="none")
    assert rising_scales(5, 70) == [5, 10, 15, 20, 25, 30, 35, 40, 50, 60, 70]
    assert result.n_segments == 2 and result.to_geodataframe()["scale"].tolist() == [20, 50]


def test_unlike_areas_do_not_join_by_a_corner_that_is_too_short_to_hold_an_edge():
    y, x = np.indices((60, 60))
    valid = (x != 30) | (abs(y - 30) < 2)
    assert gpuseg.segment((x > 30) * 1.0, "edge-guided", mask=valid).n_segments == 2


def edge_inside_each_object(values, valid, labels, **options):
    weights = edge_weights(make_scene(CPU, values, valid), EdgeGuidedOptions(**options))
    interior = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    return np.bincount(labels.ravel(), (weights * interior).ravel())


@given(images(most=48), st.sampled_from([0, 0.6, 3, 10]))
def test_no_object_holds_more_than_epsilon_of_edge(image, epsilon):
    values, valid = image
    labels = gpuseg.segment(values, "edge-guided", mask=valid, epsilon=epsilon).labels
    assert edge_inside_each_object(values, valid, labels).max() <= epsilon + 1e-4


def test_objects_use_their_allowance_of_edge_and_no_more():
    values, valid = synthetic(384).values, np.ones((384, 384), bool)
    labels = gpuseg.segment(values, "edge-guided", epsilon=4).labels
    assert 3.8 < edge_inside_each_object(values, valid, labels).max() <= 4 + 1e-4


def test_one_run_gives_a_whole_lake_and_whole_roofs_at_different_scales():
    truth = synthetic(512)
    result = gpuseg.segment(truth.values, "edge-guided")
    table, sizes, scales = result.to_geodataframe(), np.bincount(truth.objects.ravel())[1:], {}

    def iou(k):
        drawn = truth.objects == k + 1
        best = np.bincount(result.labels[drawn]).argmax()
        scales[k] = table["scale"][best - 1]
        return (drawn & (result.labels == best)).sum() / (drawn | (result.labels == best)).sum()

    lake = np.argmax(sizes * (truth.classes == CLASSES.index("water")))
    roofs = np.flatnonzero((truth.classes == CLASSES.index("roof")) & (sizes > 100))
    assert sizes[lake] > 10_000 and iou(lake) > 0.85
    assert np.median([iou(roof) for roof in roofs]) > 0.75
    assert set(table["scale"]) <= set(rising_scales(5, 1000)) and table["scale"].nunique() > 5


def test_the_papers_two_settings_give_a_detailed_and_a_coarse_result():
    detailed, coarse = (
        gpuseg.segment(VALUES, "edge-guided", sigma=0.4, high_quantile=high, low_ratio=low).n_segments
        for high, low in ((0.7, 0.3), (0.8, 0.5))
    )
    assert detailed > 1.3 * coarse > 20
