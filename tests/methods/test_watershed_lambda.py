import numpy as np
import pytest
from scipy import ndimage, signal, stats

import gpuseg
from gpuseg.imaging.labels import Labels
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.rounds import build_tree
from gpuseg.methods import watershed_lambda as wl
from tests.helpers import raw_scene, synthetic
from tests.merging.test_rounds import costs_of
from tests.methods.test_csvd import two_objects
from tests.reference import heap


@pytest.mark.parametrize(
    ("name", "expected"), [("full", 8 * 9 / 4), ("fast", 8 * 3 / 4), ("penalised", 8 * 3 - 30 * 4 / 4)]
)
def test_lambda_costs_match_hand_worked_values(name, expected):
    assert costs_of(*two_objects(4, 3), Criterion(wl.COSTS[name], wl.LambdaParameters(30.0))) == pytest.approx(
        [expected]
    )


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
    criterion = Criterion(wl.fast_lambda, wl.LambdaParameters(0.0), tie_rule=wl.longer_then_smaller)
    graph = RegionGraph.from_labels(raw_scene(labels * 0), Labels(labels, labels.max()), criterion)
    cut = build_tree(graph).cut_count(labels.max() - 1).image
    assert len(np.unique(cut[np.isin(labels, list(first))])) == 1


def test_the_method_breaks_ties_by_that_rule():
    criterion = wl.METHOD.start(raw_scene(np.eye(4)), wl.WatershedLambdaOptions(cost="fast")).criterion
    assert criterion.tie_rule is wl.longer_then_smaller and criterion.cost is wl.fast_lambda


def test_the_relief_is_the_papers_table_1():
    values = ndimage.gaussian_filter(np.random.default_rng(0).gamma(2, 20, (2, 90, 90)), (0, 0.7, 0.7))
    scene, squares = raw_scene(values), 0
    found = wl.relief(scene, wl.WatershedLambdaOptions(gradient_quantile=0.4, gradient_gain=0.6))
    for band, noise in zip(values, scene.statistics["noise"]):
        smooth = signal.wiener(np.pad(band, 1, "edge"), 3, noise)[1:-1, 1:-1]
        even = 255 * stats.rankdata(smooth).reshape(band.shape) / band.size
        squares += (ndimage.sobel(even, 0) ** 2 + ndimage.sobel(even, 1) ** 2) / 2
    expected = np.maximum(0.6 * np.sqrt(squares), np.quantile(np.sqrt(squares), 0.4))
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], rtol=0.02)


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_merging_stops_at_a_quantile_of_the_first_costs(share):
    values = np.random.default_rng(0).uniform(0, 255, (3, 30, 30)).astype(np.float32)
    basins = wl.METHOD.start(raw_scene(values), wl.WatershedLambdaOptions()).labels.image
    options = {"merge_quantile": share, "length_penalty": 100, "normalize": "none"}
    result = gpuseg.segment(values, "watershed-lambda", **options)
    first, last = (
        heap.pair_costs(values, ids.astype(int), heap.PENALISED_LAMBDA, 100, 0) for ids in (basins, result.labels)
    )
    assert result.chosen["scale"] == pytest.approx(np.quantile(first, share, method="nearest"), rel=1e-4)
    assert result.n_segments < basins.max() and last.min() >= result.chosen["scale"] - 0.01


def test_lambda_is_by_default_the_range_of_the_values_and_changes_the_objects():
    values = synthetic().values
    default, full, none = (gpuseg.segment(values, "watershed-lambda", length_penalty=k) for k in (None, 255, 0))
    assert default.options["length_penalty"] == 255 and (default.labels == full.labels).all()
    assert gpuseg.evaluate(default, reference=none.labels)["best_iou"] < 0.9
    fractions = np.random.default_rng(0).random((2, 60, 60))
    raw, wide = (gpuseg.segment(fractions * gain, "watershed-lambda", normalize="none") for gain in (1, 1024))
    assert raw.options["length_penalty"] == pytest.approx(0.98, abs=0.01) and (raw.labels == wide.labels).all()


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
