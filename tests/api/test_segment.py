import numpy as np
import pytest

import gpuseg
from gpuseg.imaging.scene import make_scene
from tests.helpers import CPU, assert_partition, synthetic

SQUARE = np.pad(np.ones((20, 20)), 10)


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">u2", "i2", "u4", "i8", "u8", "f2", ">f4", "f8", "g", "c8"])
def test_any_numeric_type_gives_the_same_objects(dtype):
    assert (gpuseg.segment(SQUARE.astype(dtype)).labels == gpuseg.segment(SQUARE).labels).all()


def test_the_stretch_maps_percentiles_to_0_and_255_without_clipping():
    values = np.random.default_rng(0).normal(1e9, 3, (2, 100, 100))
    planes = make_scene(CPU, values, np.ones((100, 100), bool)).planes
    np.testing.assert_allclose(np.percentile(planes, (1, 99), axis=(1, 2)), [[0, 0], [255, 255]], atol=0.5)
    assert planes.min() < -20 and planes.max() > 275


def test_a_constant_band_changes_nothing():
    values = synthetic().values
    assert (gpuseg.segment(np.concatenate([values, values[:1] * 0 + 9])).labels == gpuseg.segment(values).labels).all()


def test_an_enormous_outlier_stays_apart():
    values = synthetic().values.astype(np.float32)
    values[:, 5, 5] = 3e38
    labels = gpuseg.segment(values, "multiresolution").labels
    assert_partition(labels)
    assert (labels == labels[5, 5]).sum() == 1


def test_every_count_up_to_the_pixel_count_is_reached():
    values = np.random.default_rng(0).integers(0, 3, (4, 5))
    assert [gpuseg.segment(values, "multiresolution", n_segments=n).n_segments for n in range(1, 21)] == [*range(1, 21)]


def test_a_count_below_the_number_of_islands_warns():
    with pytest.warns(gpuseg.GpusegWarning, match="3 objects, not 1"):
        gpuseg.segment(np.array([[1, np.nan, 2, np.nan, 3]]), n_segments=1)


def test_all_nodata_gives_no_objects(tmp_path):
    with pytest.warns(gpuseg.GpusegWarning, match="every pixel is nodata"):
        result = gpuseg.segment(np.full((2, 5, 5), np.nan))
    assert result.n_segments == 0 and not result.labels.any() and len(result.to_geodataframe()) == 0
    result.save(*(tmp_path / f"empty.{end}" for end in ("tif", "gpkg", "csv", "png", "parquet", "shp", "geojson")))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "magic"}, "no method 'magic'.*multiresolution"),
        ({"scale": -1}, "scale is -1"),
        ({"scale": float("nan")}, "scale is nan"),
        ({"scale": "big"}, "scale is 'big'"),
        ({"n_segments": 0}, "at least 1"),
        ({"n_segments": 2.5}, "whole number"),
        ({"n_segments": 1601}, "do not fit in 1600 pixels"),
        ({"scale": 1, "n_segments": 1}, "give one"),
        ({"method": "multiresolution", "shape": 2}, "from 0 to 1"),
        ({"method": "multiresolution", "band_weights": [1, 2]}, "give 1, one for each band"),
        ({"colour": 1}, "colour is not an option"),
        ({"bands": [2]}, "from 1 to 1"),
        ({"mask": np.ones((3, 3), bool)}, r"shape \(40, 40\)"),
        ({"normalize": "yes"}, "robust, none"),
        ({"device": "tpu"}, "auto, cpu, cuda"),
        ({"threads": 0}, "at least 1"),
        ({"nodata": "x"}, "one number"),
        ({"window": (50, 0, 5, 5)}, "holds no pixel"),
    ],
)
def test_an_impossible_option_is_named(options, words):
    with pytest.raises(gpuseg.GpusegError, match=words):
        gpuseg.segment(SQUARE, **options)


@pytest.mark.parametrize(
    "image", [np.zeros(5), np.zeros((0, 4)), np.zeros((1,) * 4), np.array([["a"]]), None, [[1], [1, 2]]]
)
def test_what_is_not_an_image_is_refused(image):
    with pytest.raises(gpuseg.InputError):
        gpuseg.segment(image)
