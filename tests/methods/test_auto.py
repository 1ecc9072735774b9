import itertools

import geopandas
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import gpuseg
from gpuseg import methods
from gpuseg.fitted.colours import colour_planes
from gpuseg.imaging.scene import make_scene
from tests.helpers import (
    CPU,
    DATA,
    assert_one_line_error,
    assert_partition,
    command,
    images,
    read,
    real,
    synthetic,
    write,
)

MERGING = [name for name in methods.MODULES if methods.get(name).stops_at_count]


def is_nested(fine, coarse):
    return np.unique([fine.ravel(), coarse.ravel()], axis=1).shape[1] == len(np.unique(fine))


@pytest.mark.parametrize("noise", [0, 2, 20])
def test_plain_blocks_come_out_as_they_are(noise):
    random = np.random.default_rng(0)
    image = random.uniform(0, 255, (3, 3, 3)).repeat(100, 1).repeat(100, 2) + random.normal(0, noise, (3, 300, 300))
    assert gpuseg.segment(image).n_segments == 9


@pytest.mark.parametrize("shade", [0.75, 0.7, 0.6])
@pytest.mark.parametrize("grey", [100, 200])
def test_a_shadow_parts_a_surface_less_than_a_change_of_hue(grey, shade):
    """In stored values, the shadow's step is 1 to 1.6 times the hue's."""
    image = np.full((3, 20, 90), float(grey))
    image[:, :, :30] *= shade
    image[:, :, 60:] *= np.reshape([1.25, 0.75, 0.75], (3, 1, 1))
    labels = gpuseg.segment(image, n_segments=2, normalize="none").labels
    assert labels[0, 0] == labels[0, 45] != labels[0, 80]


@pytest.mark.parametrize("units", [np.abs, np.sqrt, np.log10], ids=["power", "amplitude", "decibels"])
@pytest.mark.parametrize("seed", range(2))
def test_single_look_radar_gives_objects_not_grains(units, seed):
    y, x = np.indices((300, 300))
    truth = 1 + (x > 130) + 2 * (np.hypot(y - 150, x - 230) < 50)
    power = np.array([0, 1, 5, 0, 30])[truth] * np.random.default_rng(seed).exponential(size=truth.shape)
    labels = gpuseg.segment(units(power)).labels
    assert np.bincount(labels[:, :120].ravel()).max() > 0.97 * 300 * 120
    assert gpuseg.evaluate(labels, reference=truth)["best_iou"] > 0.8


def test_even_ground_in_real_single_look_radar_is_a_few_objects():
    labels = gpuseg.segment(real("scenes/sar_umbra_2000.tif"), window=(700, 700, 500, 500)).labels
    assert len(np.unique(labels[:150, 250:])) <= 20 < labels.max()


@pytest.mark.long
@pytest.mark.parametrize("bands", [1, 2, 13, 220])
def test_any_number_of_bands(bands):
    truth, random = synthetic(256), np.random.default_rng(0)
    image = np.tensordot(random.dirichlet(np.full(4, 0.3), bands), truth.values, 1)
    labels = gpuseg.segment(image + random.normal(0, 5, image.shape), channel_axis=0).labels
    assert gpuseg.evaluate(labels, reference=truth.objects)["best_iou"] > (0.7 if bands > 2 else 0.5)


def test_many_bands_are_grouped_alike_in_tiles_and_never_held_as_planes():
    truth, random = synthetic(128), np.random.default_rng(0)
    image = np.tensordot(random.dirichlet(np.full(4, 0.3), 120), truth.values, 1).astype(np.uint16)
    scene = make_scene(CPU, image, np.ones((128, 128), bool), make_planes=False)
    assert scene.planes.size == 0 and len(set(scene.groups.numbers)) == 12
    scenes = scene, make_scene(CPU, image, np.ones((128, 128), bool))
    direct, from_planes = (colour_planes(each, None)[0].planes[3:] for each in scenes)
    assert len(direct) == 12 and (direct == from_planes).all()
    whole = gpuseg.segment(image).labels
    assert gpuseg.evaluate(gpuseg.segment(image, tile_size=64), reference=whole)["best_iou"] > 0.85
    # A weight of 0 takes a band out of its group.
    weights, spoilt = np.arange(120) != 5, image.copy()
    spoilt[5, :, 64:] = spoilt[5, :, 64:] // 2
    found = [gpuseg.segment(x, band_weights=weights * 1.0).labels for x in (image, spoilt)]
    assert gpuseg.evaluate(found[1], reference=found[0])["best_iou"] > 0.85


def test_many_layers_beside_the_colours():
    truth, random = synthetic(128), np.random.default_rng(0)
    indices = truth.values[3] / truth.values.sum(axis=0) + random.normal(0, 0.002, (30, 128, 128))
    names = ["red", "green", "blue", "nir", *(f"ndvi {k}" for k in range(30))]
    labels = gpuseg.segment(np.concatenate([truth.values, indices]), band_names=names).labels
    assert gpuseg.evaluate(labels, reference=truth.objects)["best_iou"] > 0.5


def test_a_dark_noisy_lake_below_the_first_percentile_is_whole():
    image, (y, x) = synthetic(384).values.astype(float), np.indices((384, 384))
    lake = np.hypot(y - 60, x - 320) < 19
    image[:, lake] = np.random.default_rng(0).normal(20, 15, (4, lake.sum()))
    labels = gpuseg.segment(image).labels
    assert np.bincount(labels[lake]).max() > 0.97 * lake.sum()


@pytest.mark.parametrize("factor", [1e-4, 0.05, 1])
def test_stored_values_of_any_size_get_a_scale_that_suits_them(factor):
    truth = synthetic(256)
    result = gpuseg.segment(truth.values * factor, normalize="none")
    assert gpuseg.evaluate(result, reference=truth.objects)["best_iou"] > 0.65
    assert (gpuseg.segment(truth.values * factor, normalize="none", **result.chosen).labels == result.labels).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_it_finds_the_objects_of_a_landscape(seed):
    truth = synthetic(512, seed)
    assert gpuseg.evaluate(gpuseg.segment(truth.values), reference=truth.objects)["best_iou"] > 0.75


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
def test_its_score_on_the_real_scenes():
    """The shipped weights were fitted on these, so this guards against regressions and measures nothing."""
    real("reference")
    scores, counts = [], []
    for folder in sorted(DATA.glob("reference/*")):
        labels = gpuseg.segment(folder / "image.tif").labels
        scores.append(gpuseg.evaluate(labels, reference=read(folder / "reference_ids.tif")[0])["best_iou"])
        counts.append(labels.max())
    assert np.mean(scores) >= 0.53 and np.exp(np.log(counts).mean()) <= 1300


def test_units_do_not_matter():
    eight = (synthetic().values // 24).astype(np.uint8)
    expected = gpuseg.segment(eight).labels
    for image in eight.astype(np.uint16) * 257, eight * np.float32(0.0031) + np.float32(0.02):
        assert gpuseg.evaluate(gpuseg.segment(image).labels, reference=expected)["best_iou"] > 0.95


def test_the_reported_scale_reproduces_the_result():
    result, tree = gpuseg.segment(synthetic().values), gpuseg.hierarchy(synthetic().values)
    assert (gpuseg.segment(synthetic().values, **result.chosen).labels == result.labels).all()
    assert (tree.cut().labels == result.labels).all()
    assert tree.cut(scale=result.chosen["scale"] * 2).n_segments < result.n_segments


@pytest.mark.parametrize("scale", [0, 100, 320, 500, 999, 1000, 1001, 2345, 1e9])
def test_stopping_at_a_scale_gives_the_cut_of_the_whole_tree(scale):
    values = synthetic().values
    assert (gpuseg.segment(values, scale=scale).labels == gpuseg.hierarchy(values).cut(scale=scale).labels).all()


@pytest.mark.parametrize("method", MERGING)
@given(image=images(most=32), scales=st.lists(st.floats(0, 2000), min_size=2, max_size=3))
def test_cuts_are_nested_and_connected(method, image, scales):
    values, valid = image
    tree = gpuseg.hierarchy(values, method, mask=valid)
    for fine, coarse in itertools.pairwise(tree.cut(scale=scale).labels for scale in sorted(scales)):
        assert_partition(fine, valid)
        assert is_nested(fine, coarse)


@pytest.mark.parametrize("method", MERGING)
@pytest.mark.parametrize("min_size", [None, 30])
def test_several_counts_are_exact_and_nested(method, min_size):
    cuts = gpuseg.hierarchy(synthetic().values, method).cuts(n_segments=[20, 300, 90], min_size=min_size)
    assert [cut.n_segments for cut in cuts] == [300, 90, 20]
    assert all(is_nested(fine.labels, coarse.labels) for fine, coarse in itertools.pairwise(cuts))


def test_a_count_beyond_the_basins_is_reached_but_never_breaks_a_hierarchy():
    values = synthetic(128).values
    assert gpuseg.segment(values, n_segments=9000).n_segments == 9000
    tree = gpuseg.hierarchy(values)
    with pytest.warns(gpuseg.GpusegWarning, match="not 9000"):
        assert is_nested(tree.cut(n_segments=9000).labels, tree.cut(n_segments=50).labels)


def test_several_scales_on_the_command_line(here):
    image = write(here / "a.tif", synthetic().values)
    assert command("segment", image, "o.gpkg", "-o", "o.parquet", "--scale", "2000,500").exit_code == 0
    fine, coarse = (geopandas.read_file("o.gpkg", layer=f"level_{n}") for n in (1, 2))
    assert fine.groupby("parent").pixels.sum().tolist() == coarse.pixels.tolist()
    assert geopandas.read_parquet("o.parquet").groupby("level").size().tolist() == [len(fine), len(coarse)]
    assert_one_line_error(
        command("segment", image, "x.tif", "--method", "line-based", "--scale", "1,2"), "not a hierarchy"
    )
    assert command("segment", image, "t.gpkg", "--scale", "2000,500", "--tile-size", 128).exit_code == 0
    fine, coarse = (geopandas.read_file("t.gpkg", layer=f"level_{n}").sort_values("label") for n in (1, 2))
    assert fine.groupby("parent").pixels.sum().tolist() == coarse.pixels.tolist()


def test_compare_writes_one_table_and_one_picture(here):
    truth = synthetic(128)
    done = command(
        "compare", write(here / "a.tif", truth.values), "--reference", write(here / "ids.tif", truth.objects)
    )
    table = pandas.read_csv("comparison.csv", index_col="method")
    assert list(table.index) == [name for name in methods.MODULES if name != "self-adaptive"] and "auto" in done.stdout
    expected = gpuseg.evaluate(gpuseg.segment("a.tif", "csvd"), reference="ids.tif")
    assert table.best_iou["csvd"] == pytest.approx(expected["best_iou"]) and (table.seconds > 0).all()
    assert Image.open("comparison.png").width > 2000
