import math

import numpy as np
import pytest

import gpuseg
from gpuseg import methods
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import make_scene
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.rounds import build_tree
from gpuseg.methods import csvd
from gpuseg.methods import watershed_lambda as wl
from tests.helpers import CPU, raw_scene, read, real, synthetic
from tests.reference import heap
from tests.test_merging import costs_of


def two_objects(side, difference):
    labels = np.repeat([[1, 2]], side, 0).repeat(side, 1)
    return (labels - 1) * difference, labels


def test_svd_and_csvd_match_the_papers_worked_values():
    small, large, capped = (
        two_objects(10, 100),
        two_objects(1000, 1.01),
        Criterion(csvd.csvd, csvd.Parameters(100.0, 0.0)),
    )
    assert costs_of(*small, Criterion(csvd.svd)) == pytest.approx([500_000])
    assert costs_of(*large, Criterion(csvd.svd)) == pytest.approx([510_050], rel=1e-5)
    assert costs_of(*small, capped) ** 2 == pytest.approx([500_000], rel=1e-5)
    assert costs_of(*large, capped) ** 2 == pytest.approx([50 * 1.01**2], rel=1e-5)


@pytest.mark.parametrize(("strength", "penalty"), [(20, math.exp(-10 / 20)), (0, 0)])
def test_the_edge_penalty(strength, penalty):
    criterion, sides = Criterion(csvd.csvd, csvd.Parameters(100.0, 10.0)), np.full((2, 10, 20), strength, np.float32)
    assert costs_of(*two_objects(10, 100), criterion, sides) == pytest.approx([math.sqrt(500_000 * penalty)], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "expected"), [("full", 8 * 9 / 4), ("fast", 8 * 3 / 4), ("penalised", 8 * 3 - 30 * 4 / 4)]
)
def test_lambda_costs_match_hand_worked_values(name, expected):
    assert costs_of(*two_objects(4, 3), Criterion(wl.COSTS[name], wl.Parameters(30.0))) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        ([[1, 1, 2, 3], [4, 4, 2, 3], [5, 6, 2, 3]], {2, 3}),
        ([[1, 1, 2, 2, 3, 3, 4]], {3, 4}),
        ([[1, 2, 2, 3, 3, 4, 4]], {1, 2}),
    ],
)
def test_ties_go_to_the_longer_boundary_then_the_smaller_region(labels, first):
    labels = np.array(labels, np.int32)
    criterion = Criterion(wl.fast_lambda, wl.Parameters(0.0), tie_rule=wl.longer_then_smaller)
    graph = RegionGraph.from_labels(raw_scene(labels * 0), Labels(labels, labels.max()), criterion)
    cut = build_tree(graph).cut_count(labels.max() - 1).image
    assert len(np.unique(cut[np.isin(labels, list(first))])) == 1


@pytest.mark.parametrize("name", ["synthetic", "scenes/naip_dakota_4band.tif", "reference/denmark_fields_s2/image.tif"])
@pytest.mark.parametrize("method", ["csvd", "watershed-lambda"])
def test_squared_error_is_within_five_percent_of_a_heap(method, name):
    values = synthetic(384).values if name == "synthetic" else read(real(name))[:, :400, :400]
    scene = make_scene(CPU, values, np.ones(values.shape[1:], bool))
    start = methods.get(method).start(scene, methods.configure(method, {}))
    kind = heap.CSVD if method == "csvd" else heap.PENALISED_LAMBDA
    result = gpuseg.segment(values, method, min_size=1)
    expected = heap.heap_merge(
        scene.planes,
        kind,
        *start.criterion.parameters,
        n_segments=result.n_segments,
        start=start.labels.image,
        sides=start.sides,
    )
    assert heap.squared_error(scene.planes, result.labels) <= 1.05 * heap.squared_error(scene.planes, expected)


def test_one_csvd_scale_keeps_a_lake_whole_and_a_pond_apart_where_svd_cannot():
    image = np.zeros((200, 200))
    image[:, 100:], image[20:26, 20:26] = 3, 30  # a faint step through the lake, and a small clear pond
    options = {"n_segments": 2, "normalize": "none", "edge_penalty": 0}
    capped, plain = (gpuseg.segment(image, "csvd", size_cap=cap, **options).labels for cap in (100, 10**9))
    assert capped[0, 0] == capped[0, -1] != capped[22, 22]
    assert plain[22, 22] == plain[0, 0] != plain[0, -1]


def test_flattening_low_gradients_gives_fewer_basins():
    counts = [
        gpuseg.segment(
            synthetic().values, "watershed-lambda", gradient_quantile=alpha, length_penalty=0, scale=0
        ).n_segments
        for alpha in (0, 0.25, 0.5)
    ]
    assert counts[0] > counts[1] > counts[2] > 1


def test_another_methods_option_is_refused_by_name():
    with pytest.raises(gpuseg.OptionError, match="size_cap belongs to csvd, not to 'watershed-lambda'"):
        gpuseg.segment(np.eye(3), "watershed-lambda", size_cap=5)


def test_one_glint_does_not_collapse_csvd():
    values = synthetic().values.copy()
    before = gpuseg.segment(values, "csvd").n_segments
    values[:, 5, 200] = 65535
    assert gpuseg.segment(values, "csvd").n_segments == pytest.approx(before, rel=0.1)
