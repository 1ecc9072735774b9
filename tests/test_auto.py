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
from gpuseg.merging.criterion import Criterion
from gpuseg.methods.auto import Rung, boundary_cost, choose_scale
from tests.helpers import assert_one_line_error, assert_partition, command, images, real, synthetic, write
from tests.test_csvd_and_lambda import two_objects
from tests.test_merging import costs_of

MERGING = [name for name in methods.MODULES if methods.get(name).stops_at_count]
REFERENCES = "atlanta_buildings_4band austin_buildings_inria denmark_fields_s2 massachusetts_buildings_1"
REFERENCES += " mozambique_fields_s2 zanzibar_buildings_drone"


def is_nested(fine, coarse):
    return np.unique([fine.ravel(), coarse.ravel()], axis=1).shape[1] == len(np.unique(fine))


def test_the_cost_matches_a_hand_worked_value():
    sides = np.full((2, 4, 8), 6, np.float32)
    assert costs_of(*two_objects(4, 3), Criterion(boundary_cost), sides) == pytest.approx([(8 * 3 * 6 * 16 / 4) ** 0.5])


@pytest.mark.parametrize(
    ("variance", "morans_i", "expected"),
    [
        ([0.1, 0.2, 0.3, 0.4, 0.5], [0.9, 0.7, 0.4, 0.2, 0.0], (100 * 4 ** (2 + 1 / 3) * 600) ** 0.5),  # they meet
        ([0.1, 0.1, 0.1, 0.1, 0.5], [0.5, 0.1, 0.0, 0.0, 0.0], 6400),  # merging costs nothing
        ([0.3, 0.35, 0.5, 0.6, 0.61], [0.2, 0.1, 0.3, 0.5, 0.2], 25_600),  # speckle
        ([0.3, 0.35, 0.5, 0.9, 0.91], [0.2, 0.1, 0.1, 0.0, 0.0], (100 * 600) ** 0.5),  # fine detail is not speckle
    ],
)
def test_the_choice_of_scale(variance, morans_i, expected):
    rungs = [Rung(100 * 4**k, v, i, 10_000) for k, (v, i) in enumerate(zip(variance, morans_i))]
    assert choose_scale(rungs, 600) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("noise", [0, 2, 20])
def test_plain_blocks_come_out_as_they_are(noise):
    random = np.random.default_rng(0)
    image = random.uniform(0, 255, (3, 3, 3)).repeat(100, 1).repeat(100, 2) + random.normal(0, noise, (3, 300, 300))
    assert gpuseg.segment(image).n_segments == 9


def test_a_shadow_parts_a_surface_less_than_a_change_of_hue():
    image = np.zeros((3, 20, 90))
    image[:, :, :30], image[:, :, 30:60] = (
        np.reshape([100, 100, 100], (3, 1, 1)),
        np.reshape([200, 200, 200], (3, 1, 1)),
    )
    image[:, :, 60:] = np.reshape([250, 150, 150], (3, 1, 1))
    labels = gpuseg.segment(image, n_segments=2, normalize="none").labels
    assert labels[0, 0] == labels[0, 45] != labels[0, 80]


def test_speckle_gives_objects_not_grains():
    truth = synthetic(512)
    result = gpuseg.segment(truth.values[3] * np.random.default_rng(0).gamma(2, 0.5, (512, 512)))
    assert 100 < result.labels.size / result.n_segments < 10_000


@pytest.mark.parametrize("seed", [0, 1])
def test_it_finds_the_objects_of_a_landscape(seed):
    truth = synthetic(512, seed)
    assert gpuseg.evaluate(gpuseg.segment(truth.values), reference=truth.objects)["best_iou"] > 0.75


def test_it_beats_the_best_tuned_peer_on_real_scenes():
    folders = [real(f"reference/{name}") for name in REFERENCES.split()]
    scores = [
        gpuseg.evaluate(gpuseg.segment(f / "image.tif").labels, reference=f / "reference_ids.tif")["best_iou"]
        for f in folders
    ]
    assert np.mean(scores) >= 0.48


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
    assert_one_line_error(command("segment", image, "x.tif", "--scale", "1,2", "--tile-size", 64), "in one piece")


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
