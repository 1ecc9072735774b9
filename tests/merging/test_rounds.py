import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuseg
from gpuseg import methods, progress
from gpuseg.backend.kernels import device
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import make_scene
from gpuseg.merging import regions
from gpuseg.merging.baatz import baatz_schaepe
from gpuseg.merging.criterion import Criterion
from gpuseg.merging.graph import PixelGraph, RegionGraph
from gpuseg.merging.rounds import merge
from gpuseg.merging.rules import Rule
from tests.helpers import CPU, assert_partition, hard_images, images, label_images, raw_scene, read, real, synthetic
from tests.reference import heap


def costs_of(values, labels, criterion, sides=None):
    labels = np.array(labels, np.int32)
    graph = RegionGraph.from_labels(raw_scene(values), Labels(labels, labels.max()), criterion, sides)
    return graph.costs()[np.lexsort((graph.edges.second, graph.edges.first))]


@pytest.mark.parametrize(
    ("values", "labels", "shape", "compactness", "expected"),
    [
        ([[0, 10]], [[1, 2]], 0, 0.5, 2 * 5),  # two pixels with a deviation of 5
        ([[[0, 10]], [[0, 30]]], [[1, 2]], 0, 0.5, (2 * 5 + 2 * 15) / 2),  # the mean over bands
        ([[0, 2, 10]], [[1, 1, 2]], 0, 0.5, 3 * math.sqrt(56 / 3) - 2 * 1),
        ([[10000, 10001, 10002]], [[1, 1, 2]], 0, 0.5, 3 * math.sqrt(2 / 3) - 2 * 0.5),  # no cancellation
        ([[0, 10]], [[1, 2]], 1, 1, 2 * 6 / math.sqrt(2) - 4 - 4),
        ([[0] * 3] * 2, [[1, 2, 1], [1, 1, 1]], 1, 0, 6 * 10 / 10 - 5 * 12 / 10 - 1),  # filling a notch pays
        ([[0, 10]], [[1, 2]], 0.2, 0.5, 0.8 * 10 + 0.2 * 0.5 * (6 * math.sqrt(2) - 8)),
    ],
)
def test_baatz_schaepe_matches_hand_worked_values(values, labels, shape, compactness, expected):
    bands = len(values) if np.ndim(values) == 3 else 1
    assert costs_of(values, labels, baatz_schaepe(bands, shape, compactness)) == pytest.approx([expected], rel=1e-5)


@given(label_images())
def test_costs_from_any_label_image_match_the_plain_formula(labels):
    values = np.random.default_rng(0).uniform(0, 255, (3, *labels.shape)).astype(np.float32)
    expected = heap.pair_costs(values, labels, heap.BAATZ, 0.3, 0.6)
    np.testing.assert_allclose(costs_of(values, labels, baatz_schaepe(3, 0.3, 0.6)), expected, rtol=1e-4, atol=0.01)


@given(images(most=40), st.floats(0, 4))
def test_statistics_and_edges_stay_true_through_merges(image, scale):
    values, valid = image
    sides = np.random.default_rng(0).random((2, *valid.shape), np.float32)
    graph = merge(PixelGraph(raw_scene(values, valid), baatz_schaepe(len(values), 0.2, 0.5), sides), scale**4)
    rows, (pairs, lengths, weights) = heap.describe(values, graph.labels().image, sides)
    assert (graph.regions.geometry[:, : regions.OWN_COST] == rows[1:, :6]).all()
    sums, squares = np.split(rows[1:, 6:], 2, axis=1)
    np.testing.assert_allclose(graph.regions.means, sums / rows[1:, :1], rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(graph.regions.spreads, squares - sums**2 / rows[1:, :1], rtol=1e-3, atol=1e-2)
    order = np.lexsort((graph.edges.second, graph.edges.first))
    assert (np.stack(graph.edges[:2], axis=1)[order] + 1 == pairs).all() and (
        graph.edges.length[order] == lengths
    ).all()
    if len(pairs):
        np.testing.assert_allclose(graph.edges.weight[order] / 65536, weights, rtol=1e-3, atol=1e-3)


@given(images(most=40), st.floats(0.5, 40), st.floats(0, 0.9), st.sampled_from([1, 6]))
def test_no_pair_under_the_threshold_remains(image, scale, shape, min_size):
    values, valid = image
    labels = gpuseg.segment(values, "multiresolution", scale=scale, shape=shape, min_size=min_size, mask=valid).labels
    planes = make_scene(CPU, values, valid).planes
    assert (heap.pair_costs(planes, labels.astype(int), heap.BAATZ, shape, 0.5) >= scale**2 * 0.999 - 0.02).all()


def test_merging_stops_just_at_scale_squared():
    options = {"method": "multiresolution", "shape": 0, "normalize": "none"}
    assert gpuseg.segment(np.array([[0, 16]]), scale=4, **options).n_segments == 2
    assert gpuseg.segment(np.array([[0, 16]]), scale=4.01, **options).n_segments == 1


def test_band_weights_choose_the_boundary():
    y, x = np.indices((20, 20))
    image = np.stack([x >= 10, y >= 10])
    for weights, expected in ((1, 0), image[0]), ((0, 2), image[1]):
        labels = gpuseg.segment(image, "multiresolution", n_segments=2, band_weights=weights).labels
        assert ((labels != labels[0, 0]) == expected).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "synthetic",
        "scenes/naip_dakota_4band.tif",
        "reference/denmark_fields_s2/image.tif",
        "scenes/landsat7_olinda_6band.tif",
    ],
)
def test_squared_error_is_close_to_a_heaps(name):
    values = synthetic().values if name == "synthetic" else read(real(name))[:, :400, :400]
    low, high = np.percentile(values, (1, 99), axis=(1, 2))[..., None, None]
    planes = ((values - low) / (high - low) * 255).astype(np.float32)  # the rounds are on trial here, not the stretch
    for options in {"scale": 15}, {"n_segments": 1000}:
        result = gpuseg.segment(planes, "multiresolution", normalize="none", **options)
        expected = heap.heap_merge(planes, heap.BAATZ, 0.1, 0.5, n_segments=result.n_segments)
        limit = 1.05 if name == "synthetic" else 1.03  # its few, uniform objects make the ratio unsteady
        assert heap.squared_error(planes, result.labels) <= limit * heap.squared_error(planes, expected)


@pytest.mark.parametrize("name", ["synthetic", "scenes/naip_dakota_4band.tif", "reference/denmark_fields_s2/image.tif"])
@pytest.mark.parametrize("method", ["csvd", "watershed-lambda"])
def test_from_first_regions_it_is_within_five_percent(method, name):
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
        sides=start.edge_weights,
    )
    assert heap.squared_error(scene.planes, result.labels) <= 1.05 * heap.squared_error(scene.planes, expected)


class RoundCounter(progress.Listener):
    rounds = 0

    def stage(self, name, fraction):
        self.rounds += name == "merging"


@pytest.mark.parametrize("name", hard_images(8))
@pytest.mark.parametrize("stop", [{"scale": 30}, {"scale": 1000, "shape": 0}, {"n_segments": 1}])
def test_ties_hubs_and_chains_take_few_rounds(name, stop):
    with progress.listening(counter := RoundCounter()):
        labels = gpuseg.segment(hard_images(384)[name], "multiresolution", **stop).labels
    assert_partition(labels)
    assert 0 < counter.rounds < 200


@pytest.mark.parametrize(
    ("sizes", "eager", "targets"),
    [
        ([20, 20, 20, 20], 2.5, [0, 0, 1, 3]),
        ([20, 20, 35, 65], 9.0, [0, 0, 1, 2]),
        ([20, 20, 36, 68], 9.0, [0, 0, 2, 3]),  # each is over twice its pick, less a speck
        ([9, 4, 5, 4], 9.0, [0, 0, 2, 2]),  # a speck takes nothing larger with it
    ],
)
def test_an_eager_region_follows_its_pick(sizes, eager, targets):
    """Four in a row, whose three boundaries cost 1, 2 and 3."""
    labels = np.repeat(np.arange(1, 5, dtype=np.int32), sizes)[None]
    scene = raw_scene(np.array([0, 0, 1, 3, 6])[labels])
    graph = RegionGraph.from_labels(scene, Labels(labels, 4), Criterion(_step))
    assert graph.choose([Rule(10.0, long_chain_cost=eager)]).target.tolist() == targets


@device
def _step(nodes, a, b, length, weight, parameters):
    return abs(nodes.means[a, 0] - nodes.means[b, 0])
