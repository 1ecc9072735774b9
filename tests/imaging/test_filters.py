import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage, signal
from skimage import exposure, measure, morphology, segmentation

from gpuseg.imaging import filters
from gpuseg.imaging.gradients import unsmoothed_gradient
from gpuseg.imaging.scene import extremes
from gpuseg.imaging.watershed import watershed
from tests.helpers import CPU, assert_partition, images, raw_scene, same_partition, synthetic

SCENE = raw_scene(synthetic().values[:2, :150, :170] / 16)


@pytest.mark.parametrize("window", [3, 5])
def test_wiener_matches_scipy_away_from_the_border(window):
    scene, inner = raw_scene(SCENE.planes), (slice(2, -2),) * 2
    found = filters.wiener(scene, scene.planes, window)
    for plane, result, noise in zip(scene.planes.astype(float), found, scene.statistics["noise"]):
        variance = ndimage.generic_filter(plane, np.nanvar, window, mode="constant", cval=np.nan)
        assert noise == pytest.approx(variance.mean(), rel=1e-4)
        np.testing.assert_allclose(result[inner], signal.wiener(plane, window, noise)[inner], atol=2e-3)


def test_equalise_matches_scikit_image():
    expected = [255 * exposure.equalize_hist(plane, 256) for plane in SCENE.planes]
    np.testing.assert_allclose(filters.equalise(SCENE, SCENE.planes, 256, tail=0), expected, atol=0.2)


def test_sobel_matches_scipy():
    squares = [ndimage.sobel(plane, 0) ** 2 + ndimage.sobel(plane, 1) ** 2 for plane in SCENE.planes]
    np.testing.assert_allclose(filters.sobel(SCENE, SCENE.planes), np.sqrt(np.mean(squares, axis=0)), atol=2e-3)


def test_strip_contrast_compares_two_pixels_on_each_side():
    row = np.array([[0, 2, 10, 20, 99]])
    assert filters.strip_contrast(raw_scene(row, row < 99))[0, 0, :3].tolist() == [6, 14, 14]
    assert filters.strip_contrast(raw_scene(row.T, row.T < 99))[1, :3, 0].tolist() == [6, 14, 14]


@given(images(most=40))
def test_the_watershed_has_one_basin_for_each_regional_minimum(image):
    relief, valid = image[0][0], image[1]
    basins = watershed(CPU, relief, valid.view(np.uint8))
    walled = np.pad(np.where(valid, relief, 1e9), 1, constant_values=1e9)
    minima = measure.label(morphology.local_minima(walled, connectivity=1)[1:-1, 1:-1], connectivity=1)
    assert_partition(basins.image, valid)
    assert basins.total == minima.max() and same_partition(basins.image * (minima > 0), minima)


def test_the_watershed_matches_scikit_image_where_no_heights_tie():
    relief = np.random.default_rng(0).permutation(90 * 80).reshape(90, 80).astype(np.float32)
    found = watershed(CPU, relief, np.ones(relief.shape, np.uint8)).image
    assert same_partition(found, segmentation.watershed(relief, connectivity=1))


def test_no_label_leaks_along_a_wide_flat_ridge():
    relief = np.full((60, 60), 5, np.float32)
    relief[:, :10], relief[:, 50:] = 1, 0
    for turned in relief, relief.T.copy():
        found = watershed(CPU, turned, np.ones(relief.shape, np.uint8)).image
        assert ((found if turned is relief else found.T) == 1 + (np.arange(60) >= 30)).all()


def test_the_sharp_slope_is_sobels_and_nodata_is_as_the_images_border():
    dy, dx = (np.array([ndimage.sobel(plane.astype(float), k) / 8 for plane in SCENE.planes]) for k in (0, 1))
    tensor = np.einsum("ibyx,jbyx->yxij", [dx, dy], [dx, dy]) / 2
    found = unsmoothed_gradient(SCENE)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(tensor)[..., 1] ** 0.5, atol=1e-3)
    collared = raw_scene(np.pad(SCENE.planes, ((0, 0), (3, 3), (3, 3)), constant_values=99), np.pad(found > -1, 3))
    assert (unsmoothed_gradient(collared) == np.pad(found, 3)).all()


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float32, np.float64])
def test_the_extremes_are_those_of_a_sort(dtype):
    random = np.random.default_rng(0)
    values, valid = random.uniform(0, 255, (3, 600, 500)).astype(dtype), random.random((600, 500)) < 0.7
    values[1], values[:, ~valid] = np.sort(values[1], axis=None).reshape(600, 500), 255
    ordered = np.sort(values[:, valid].astype(float))
    assert (extremes(CPU, values, valid.view(np.uint8)).ranked == [ordered[:, :4], -ordered[:, :-5:-1]]).all()
