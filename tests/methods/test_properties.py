"""What every method promises. A method joins these tests by being in the registry."""

import warnings

import numpy as np
import pytest
import rasterio
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage

from gpuseg import methods
from tests.helpers import SCENES, assert_partition, hard_images, images, real, run, synthetic

every_method = pytest.mark.parametrize("method", methods.MODULES)
COUNTED = [name for name in methods.MODULES if methods.get(name).stops_at_count]


def usable(method, valid):
    return valid.sum() >= 2 or "samples" not in methods.option_fields(method)


@every_method
@given(image=images())
def test_labels_are_a_connected_partition_of_the_valid_pixels(method, image):
    values, valid = image
    assume(usable(method, valid))
    before = values.copy(), valid.copy()
    result = run(values, method, mask=valid)
    assert result.labels.dtype == np.uint32 and result.n_segments == result.labels.max()
    assert_partition(result.labels, valid)
    assert (values == before[0]).all() and (valid == before[1]).all()


@every_method
@given(image=images(), junk=st.sampled_from([0, -1e30, np.nan, np.inf]))
def test_values_under_the_mask_have_no_effect(method, image, junk):
    values, valid = image
    assume(usable(method, valid))
    other = np.where(valid, values, np.float32(junk))
    assert (run(values, method, mask=valid).labels == run(other, method, mask=valid).labels).all()


@every_method
@given(image=images(), min_size=st.integers(2, 30))
def test_only_islands_are_smaller_than_min_size(method, image, min_size):
    values, valid = image
    assume(usable(method, valid))
    labels = run(values, method, mask=valid, min_size=min_size).labels
    assert_partition(labels, valid)
    patches = ndimage.label(valid)[0]
    size, patch_size = np.bincount(labels.ravel())[labels], np.bincount(patches.ravel())[patches]
    assert (size >= np.minimum(min_size, patch_size))[valid].all()


@every_method
@pytest.mark.parametrize("name", ["landscape", "specks", "flat"])
def test_the_thread_count_does_not_change_the_labels(method, name):
    values = synthetic(384).values if name == "landscape" else hard_images(384)[name]
    valid = np.random.default_rng(0).random((384, 384)) > 0.01
    one, *others = (run(values, method, mask=valid, threads=threads).labels for threads in (1, 2, 4))
    assert all((one == other).all() for other in others)


@pytest.mark.parametrize("method", COUNTED)
@pytest.mark.parametrize(("count", "min_size"), [(1, None), (37, None), (400, None), (150, 60)])
def test_n_segments_is_exact(method, count, min_size):
    labels = run(synthetic().values, method, n_segments=count, min_size=min_size).labels
    assert_partition(labels)
    assert labels.max() == count and np.bincount(labels.ravel())[1:].min() >= (min_size or 1)


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (2, 2), (3, 40, 30)])
def test_a_constant_image_is_one_object(method, shape):
    if usable(method, np.ones(shape)):
        assert (run(np.full(shape, 7, np.uint8), method).labels == 1).all()
    else:
        with pytest.raises(ValueError, match="class"):
            run(np.full(shape, 7, np.uint8), method)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [name if name == "auto" else pytest.param(name, marks=pytest.mark.slow) for name in methods.MODULES]
)
@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.filterwarnings("ignore:leaving out bands", "ignore:.*ground is left out", "ignore:.*samples lie on nodata")
def test_defaults_give_sensible_objects_on_real_scenes(method, scene):
    result = run(real(scene), method)
    with warnings.catch_warnings(action="ignore"), rasterio.open(real(scene)) as dataset:
        masks = dataset.read_masks() > 0
    assert_partition(result.labels, masks[masks.any(axis=(1, 2))].all(axis=0))
    sizes = np.bincount(result.labels.ravel())[1:]
    assert 8 <= sizes.mean() <= result.labels.size / 8 and sizes.max() < 0.7 * result.labels.size
