"""Cloud, sea, fill and hot pixels do not change the objects on the other ground."""

import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg import methods
from gpuseg.imaging import lines
from gpuseg.imaging.scene import make_scene
from gpuseg.io.inputs.source import Source
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.runners import runner
from gpuseg.running.tiling.survey import survey
from tests.helpers import CPU, read, real, synthetic, write

DENMARK = "reference/denmark_fields_s2/image.tif"
KINDS = ["cloud", "puffs", "snow", "sea", "fill", "hot pixels"]


def spoiled(values, kind, share, seed=0):
    """The scene with something beside it on the left, and the columns that hold the scene."""
    random, (low, high) = np.random.default_rng(seed), np.percentile(values, (1, 99), axis=(1, 2))[..., None, None]
    strip = np.pad(values, ((0, 0), (0, 0), (round(values.shape[2] * share / (1 - share)), 0)), "symmetric").astype(
        float
    )
    width, span = strip.shape[2] - values.shape[2], high - low
    part, waves = strip[..., :width], ndimage.gaussian_filter(random.normal(size=(values.shape[1], width)), 7)
    waves /= waves.std()
    if kind == "hot pixels":
        part[:, random.random(waves.shape) < 0.002] = 1e6
    else:
        cover = (waves + 0.5).clip(0, 1) if kind == "puffs" else 1
        bright, water = high + span * (3 + 0.4 * waves), low + span * random.normal(-0.1, 0.003, part.shape)
        part += cover * ({"snow": high + 2 * span, "sea": water, "fill": -9999}.get(kind, bright) - part)
    return strip, np.s_[:, width:]


def stretch_of(values, valid=None):
    return make_scene(CPU, values, np.ones(values.shape[1:], bool) if valid is None else valid).overview.stretch


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_the_stretch_is_that_of_the_land(kind, share):
    values = read(real("reference/fields_s2_friesland_pasture/image.tif"))
    clean, found = stretch_of(values), stretch_of(spoiled(values, kind, share)[0])
    np.testing.assert_allclose(found.gain, clean.gain, rtol=0.15)
    assert (abs(found.low - clean.low) * clean.gain).max() < 15


@pytest.mark.parametrize("kind", ["cloud", "snow", "fill"])
def test_the_stretch_of_a_made_scene_is_that_of_the_land(kind):
    values = synthetic(384).values
    np.testing.assert_allclose(stretch_of(spoiled(values, kind, 0.25)[0]).gain, stretch_of(values).gain, rtol=0.15)


def test_a_little_land_in_a_wide_sea_is_not_taken_for_cloud():
    land = read(real("scenes/landsat7_olinda_6band.tif"))
    sea = np.pad(land[:, 260:, 300:], ((0, 0), (0, 260), (0, 2000)), "symmetric")
    assert (stretch_of(np.concatenate([sea, land], axis=2)).gain[1:] < 1.4 * stretch_of(land).gain[1:]).all()


@pytest.mark.parametrize("background", [0.0, 2.0])
def test_a_bright_object_on_plain_ground_is_not_taken_for_cloud(background):
    random = np.random.default_rng(0)
    image = np.pad(random.normal(200, 2, (60, 60)), 70) + random.normal(0, background, (200, 200))
    assert 1.1 < stretch_of(image[None]).gain.item() < 1.3 and gpuseg.segment(image).n_segments == 2


@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@pytest.mark.parametrize("method", ["auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided"])
@pytest.mark.parametrize("kind", ["cloud", "sea", "hot pixels"])
def test_the_objects_on_the_land_stay(method, kind):
    values = read(real(DENMARK))
    image, land = spoiled(values, kind, 0.25)
    found = len(np.unique(gpuseg.segment(image, method).labels[land]))
    assert found == pytest.approx(gpuseg.segment(values, method).n_segments, rel=0.15)


def with_hot_pixel(values):
    hot = values.astype(np.float32)
    hot[:, 6, 240] = 1e5 * values.max() / 4096 + 0.5
    return hot


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
@pytest.mark.parametrize("normalize", ["robust", "none"])
@pytest.mark.parametrize(
    ("method", "options"), [*((name, {}) for name in methods.MODULES), ("edge-guided", {"pca": 1, "denoise": True})]
)
def test_one_hot_pixel_changes_no_methods_count(method, options, normalize):
    """It is judged over eight scenes, since any changed pixel reorders ties, which can move one count by a fifth.

    Each scene has a constant band too, which the pixel must not bring into use.
    """
    options = options | {"normalize": normalize}
    if method in ("multiresolution", "edge-guided"):
        options["scale"] = 10  # for enough objects
    counts = []
    for seed in range(8):
        scene = synthetic(256, seed)
        values = np.concatenate([scene.values // 16, np.full((1, 256, 256), 255, np.uint16)])
        if method == "self-adaptive":
            lattice = (np.indices((256, 256)) % 16 == 8).all(axis=0)
            options |= {"samples": (scene.classes[scene.objects - 1] + 1) * lattice, "seed": seed}
        counts.append([gpuseg.segment(x, method, **options).n_segments for x in (values, with_hot_pixel(values))])
    before, after = np.transpose(counts)
    assert after.mean() == pytest.approx(before.mean(), rel=0.05)
    assert np.median(abs(after / before - 1)) <= 0.05


@pytest.mark.parametrize("normalize", ["robust", "none"])
def test_one_hot_pixel_moves_no_statistic(normalize):
    def measured(values):
        scene = make_scene(CPU, values, np.ones((256, 256), bool), normalize)
        options = methods.configure("edge-guided", {"pca": 2, "denoise": True})
        known = methods.get("edge-guided").scene_statistics(scene, options)
        grey = lines.grey_image(scene)
        found = scene.bands, scene.layers, scene.span, grey.mean(), grey.std(), known["noise"], known["edge thresholds"]
        return np.hstack([*found, np.abs(known["axes"]).ravel() + 1])

    values = np.concatenate([synthetic().values, np.ones((1, 256, 256), np.uint16)])
    hot = with_hot_pixel(values)
    hot[1:, 6, 240], hot[0, 6, 240] = 3e8, 2e8
    hot[1, 0, 0] += 0.5
    np.testing.assert_allclose(measured(hot), measured(values), rtol=0.02)


def test_one_fraction_does_not_make_a_band_a_layer():
    values = np.random.default_rng(0).integers(0, 4000, (4, 60, 60)).astype(np.float32)
    values[1, 9, 9] += 0.5
    assert stretch_of(values).layers == () and stretch_of(values + np.eye(4)[1, :, None, None] / 4).layers == (1,)


def test_a_rare_object_on_a_flat_band_sets_its_stretch_and_a_hot_pixel_does_not():
    values = np.zeros((1, 100, 100))
    values[0, 50, 50] = 1e4
    assert stretch_of(values).gain == pytest.approx([255 / 1e4])
    values[0, 10:13, 10:13] = 51
    assert stretch_of(values).gain == pytest.approx([5])
    with runner(1, None, None, None) as tasks:
        source = Source(values)
        assert survey(source, Layout(source.grid, 12), "robust", tasks).overview.stretch.gain == pytest.approx([5])


@pytest.mark.parametrize("size", [16, 50, 127])
@pytest.mark.parametrize("nodata", [0, 0.9])
def test_the_stretch_is_the_same_whole_and_in_tiles(size, nodata):
    values = spoiled(synthetic(384).values[:, : 100 if size == 16 else None], "cloud", 0.2)[0]
    valid = np.add(*np.indices(values.shape[1:])) >= nodata * sum(values.shape[1:]) * 0.8
    source = Source(values, mask=valid)
    with runner(1, None, None, None) as run:
        found = survey(source, Layout(source.grid, size), "robust", run).overview
    expected = make_scene(CPU, values, valid).overview
    np.testing.assert_equal(tuple(found), tuple(expected))


@pytest.mark.parametrize("fill", [0, 255])
@pytest.mark.parametrize("quality", [50, 85])
def test_the_ringing_of_a_jpeg_collar_is_nodata(fill, quality, here):
    inside = np.hypot(*(np.indices((384, 384)) - 190)) < 170
    photo = np.where(inside, (50 + synthetic(384).values[:3] / 20).clip(0, 205), fill).astype(np.uint8)
    jpeg = {"compress": "jpeg", "photometric": "ycbcr", "tiled": True, "jpeg_quality": quality}
    path = write(here / "a.tif", photo, nodata=fill, **jpeg)
    assert (read(path) != fill).any(axis=0)[~inside].sum() > 2000
    labels = gpuseg.segment(path).labels
    assert len(np.setdiff1d(labels[~inside], [0, *labels[inside]])) <= 2
    assert (labels[~inside] > 0).sum() < 400 and (labels[inside] == 0).sum() < 100
    assert ((gpuseg.segment(path, tile_size=100).labels > 0) == (labels > 0)).all()


def test_dark_ground_beside_a_lossless_collar_is_kept(here):
    photo = np.pad(np.full((3, 40, 40), 3, np.uint8), ((0, 0), (20, 20), (20, 20)))
    assert (gpuseg.segment(write(here / "a.tif", photo, nodata=0, compress="deflate")).labels > 0).sum() == 1600


@pytest.mark.parametrize("kind", ["cloud", "hot pixels"])
def test_swa_scores_its_levels_on_the_land(kind):
    def variances(image):
        return gpuseg.hierarchy(image, "swa")._merged.cuts.pyramid.levels[3].homogeneity.image_variance

    values = read(real(DENMARK))
    np.testing.assert_allclose(variances(spoiled(values, kind, 0.1)[0]), variances(values), rtol=0.3)
