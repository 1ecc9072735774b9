import itertools

import geopandas
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import gpuseg
from gpuseg.aggregation import coarsen, properties, soft_levels
from gpuseg.backend.chunks import chunks
from gpuseg.backend.cpu import CpuBackend
from gpuseg.methods.pyramids import zero_of_trend
from tests.helpers import (
    CPU,
    assert_one_line_error,
    assert_partition,
    command,
    images,
    raw_scene,
    read,
    same_partition,
    synthetic,
    write,
)
from tests.step_counter import StepCounter

WEIGHTS = properties.DampingWeights(10.0, 3.0, 1.0)


def as_matrix(graph):
    degree = graph.degree.clip(0)
    entries = np.repeat(graph.start - np.cumsum(degree) + degree, degree) + np.arange(degree.sum())
    data = graph.weight[entries].astype(float), graph.neighbour[entries], np.concatenate([[0], np.cumsum(degree)])
    return sparse.csr_array(data, (len(degree),) * 2)


def p_matrix(p):
    rows, slots = np.nonzero(p.column >= 0)
    return sparse.csr_array(
        (p.weight[rows, slots].astype(float), (rows, p.column[rows, slots])), (len(p.column), p.column.max() + 1)
    )


def check_coarsening(scene):
    graph, nodes = properties.pixel_level(scene, 10.0)
    longest = 4
    for level in range(1, 6):
        w, present = as_matrix(graph), graph.degree >= 0
        is_seed = coarsen.choose_seeds(CPU, graph, longest, nodes.volume, nodes.tie_break)
        followers = present & (is_seed == 0)
        assert ((w @ is_seed)[followers] > 0.19999 * w.sum(axis=1)[followers]).all()
        p, members = coarsen.interpolation(CPU, graph, longest, is_seed)
        matrix = p_matrix(p)
        np.testing.assert_allclose(matrix.sum(axis=1), present, atol=1e-6)
        assert (p.weight[is_seed == 1, 0] == 1).all()

        expected = matrix.T @ (w + sparse.diags_array(graph.internal.astype(float))) @ matrix
        longest_below = longest
        graph, longest = coarsen.coarse_graph(CPU, graph, p, members)
        assert longest == graph.degree.max()
        found = as_matrix(graph) + sparse.diags_array(graph.internal.astype(float))
        assert (abs(found - expected) - 1e-4 * expected).max() < 1e-15

        spectra = matrix.T @ (nodes.traits[:, properties.SPECTRUM :] * nodes.volume[:, None])
        nodes = properties.aggregate(CPU, nodes, longest_below, is_seed, p, members, level)
        assert nodes.volume.sum() == pytest.approx(scene.n_valid, rel=1e-4)
        np.testing.assert_allclose(
            nodes.traits[:, properties.SPECTRUM :], spectra / nodes.volume[:, None], rtol=1e-3, atol=1e-2
        )
        saliency = properties.damp(CPU, graph, longest, nodes, WEIGHTS)
        np.testing.assert_allclose(saliency, as_matrix(graph).sum(axis=1) / graph.internal.clip(1e-20), rtol=1e-3)
    return p


@given(images(most=30))
def test_seeds_interpolation_and_coarse_graphs_match_scipy(image):
    check_coarsening(raw_scene(*image))


def test_on_a_landscape_they_match_and_membership_is_soft():
    assert (check_coarsening(raw_scene(synthetic().values / 16)).column[:, 1] >= 0).mean() > 0.1


def test_a_row_too_long_for_the_first_table_is_redone():
    count = 700  # a star whose points are all seeds
    neighbour = np.concatenate([np.arange(1, count), np.zeros(count - 1)]).astype(np.int32)
    start, degree = (
        np.r_[0, count - 1 : 2 * count - 2].astype(np.int32),
        np.r_[count - 1, [1] * (count - 1)].astype(np.int32),
    )
    graph = coarsen.Couplings(
        start, degree, neighbour, np.ones(len(neighbour), np.float32), np.zeros(count, np.float32)
    )
    p, members = coarsen.interpolation(CPU, graph, count - 1, np.ones(count, np.uint8))
    coarse, longest = coarsen.coarse_graph(CPU, graph, p, members)
    assert (as_matrix(coarse) != as_matrix(graph)).nnz == 0 and longest == count - 1


def test_top_down_memberships_follow_the_product_of_the_interpolations():
    level = soft_levels.SoftLevel.of_pixels(raw_scene(synthetic(128).values / 16), 10.0)
    steps = [level.coarsen(WEIGHTS) for _ in range(4)][1:]
    product = p_matrix(steps[0].p) @ p_matrix(steps[1].p) @ p_matrix(steps[2].p)
    assert (soft_levels.memberships(CPU, steps).column[:, 0] == product.argmax(axis=1)).mean() > 0.97


def test_pixels_are_coupled_by_their_rms_difference():
    graph, _ = properties.pixel_level(raw_scene([[[0, 30, 30]], [[0, 40, 40]]]), 7.0)
    weight = np.exp(-7 * np.sqrt(1250) / 255)
    np.testing.assert_allclose(as_matrix(graph).toarray(), [[0, weight, 0], [weight, 0, 1], [0, 1, 0]], rtol=1e-5)


def test_the_larger_of_two_nodes_is_the_seed():
    graph, nodes = properties.pixel_level(raw_scene([[0, 0]]), 10.0)
    for volumes in [1, 4], [4, 1]:
        assert coarsen.choose_seeds(CPU, graph, 1, np.float32(volumes), nodes.tie_break).tolist() == [
            v > 1 for v in volumes
        ]


def test_pixels_know_their_slopes_and_the_steepest_direction():
    y, x = np.indices((16, 16))
    for image, slopes in (3 * x, [3, 0, 4.5**0.5, 4.5**0.5]), (x + y, [1, 1, 2**0.5, 0]), (x - y, [1, 1, 0, 2**0.5]):
        traits = properties.pixel_level(raw_scene(image), 10.0)[1].traits[8 * 16 + 8]
        np.testing.assert_allclose(traits[:8], [*slopes, *np.eye(4)[np.argmax(slopes)]], atol=1e-2)


def test_aggregates_know_their_deviation_and_shape():
    values = np.random.default_rng(0).uniform(0, 60, (1, 20, 20))
    graph, nodes = properties.pixel_level(raw_scene(values), 10.0)
    shares, (y, x) = np.eye(400), np.indices((20, 20)).reshape(2, -1)
    longest = 4
    for level in 1, 2:
        is_seed = coarsen.choose_seeds(CPU, graph, longest, nodes.volume, nodes.tie_break)
        p, members = coarsen.interpolation(CPU, graph, longest, is_seed)
        below, nodes = nodes, properties.aggregate(CPU, nodes, longest, is_seed, p, members, level)
        graph, longest = coarsen.coarse_graph(CPU, graph, p, members)
        shares = shares @ p_matrix(p)
        parts = p_matrix(p).toarray() * below.volume[:, None] / nodes.volume
        means, (xx, yy, xy) = below.traits[:, -1:], below.moments[:, properties.XX :].T
        deviations = np.sqrt((parts * (means - nodes.traits[:, -1]) ** 2).sum(axis=0))
        np.testing.assert_allclose(nodes.traits[:, properties.DEVIATIONS + level - 1], deviations, atol=1e-3)
        elongation = parts.T @ (np.stack([xx - yy, 2 * xy]) / (xx + yy)).T
        np.testing.assert_allclose(nodes.traits[:, properties.ELONGATION :][:, :2], elongation, atol=1e-4)
        spreads = np.array([np.cov(x, y, aweights=column, bias=True) + np.eye(2) / 12 for column in shares.T])
        np.testing.assert_allclose(nodes.moments[:, properties.XX :], spreads.reshape(-1, 4)[:, [0, 3, 1]], atol=1e-3)


@pytest.mark.parametrize(
    ("column", "value", "exponent"),
    [
        (properties.SPECTRUM, 51, 10 * 51 / 255),
        (properties.FILTERS, 8, 3 * 8 / (8 + 8) / 2),  # texture and shape count half at 50 pixels
        (properties.DEVIATIONS, 24, 3 * 24 / (8 + 24) / 2),
        (properties.ORIENTATIONS, 1, 3 * 2 * 0.5 / 2),
        (properties.ELONGATION, 1, 0.5**0.5 / 2),
    ],
)
def test_each_difference_weakens_a_coupling(column, value, exponent):
    graph, nodes = properties.pixel_level(raw_scene([[0, 0]]), 10.0)
    nodes.traits[:], nodes.volume[:], nodes.traits[1, column] = 0, (50, 900), value
    properties.damp(CPU, graph, 1, nodes, WEIGHTS)
    assert as_matrix(graph)[0, 1] == as_matrix(graph)[1, 0] == pytest.approx(np.exp(-exponent), rel=1e-4)


class ShortThreads(CpuBackend):
    """Cuts rows into chunks as a GPU does, only far shorter ones, and has no host to fall back to."""

    allows_long_threads = False

    def __init__(self, steps):
        super().__init__()
        self.max_thread_steps = steps

    @property
    def host(self):
        raise AssertionError("the coarsening left its device")


def level_with_lakes(seed):
    """The pixels of a noisy image, three of which are also coupled to a third of the others, as lakes are."""
    random = np.random.default_rng(seed)
    level = soft_levels.SoftLevel.of_pixels(raw_scene(random.uniform(0, 60, (2, 40, 40))), 10.0)
    shores = np.zeros((1600, 1600))
    shores[:3, 3:] = random.uniform(0, 0.5, (3, 1597)) * (random.random((3, 1597)) < 1 / 3)
    w = as_matrix(level.graph) + sparse.csr_array(shores + shores.T)
    rows = w.indptr[:-1], np.diff(w.indptr), w.indices
    level.graph = coarsen.Couplings(*map(np.int32, rows), np.float32(w.data), level.graph.internal)
    level.longest = int(level.graph.degree.max())
    return level


@pytest.mark.parametrize("steps", [1, 7, 64])
def test_long_rows_in_chunks_give_the_same_bits_and_stay_on_the_device(steps):
    whole, chunked = level_with_lakes(steps), level_with_lakes(steps)
    chunked.backend = ShortThreads(steps)
    assert len(chunks(chunked.backend, chunked.longest)) > 5
    while whole.longest > 0:
        np.testing.assert_equal(tuple(chunked.coarsen(WEIGHTS)), tuple(whole.coarsen(WEIGHTS)))
        np.testing.assert_equal(tuple(chunked.nodes), tuple(whole.nodes))
        assert (as_matrix(chunked.graph) != as_matrix(whole.graph)).nnz == 0


def test_no_thread_grows_with_a_lakes_row():
    level = level_with_lakes(0)
    level.backend = counter = StepCounter()
    counter.max_thread_steps = 8
    level.coarsen_to_the_top(WEIGHTS)
    assert "_galerkin" in counter.longest and max(counter.longest.values()) < 300  # a lake has over 500 neighbours


def test_a_nearly_sure_membership_snaps_to_one():
    def step(columns, weights):
        return soft_levels.Coarsening(coarsen.Interpolation(np.int32(columns), np.float32(weights)), None, None)

    top = step([[0, -1, -1], [1, -1, -1]], [[1, 0, 0]] * 2)
    found = soft_levels.memberships(CPU, [step([[0, 1, -1]] * 2, [[0.9, 0.1, 0], [0.8, 0.2, 0]]), top])
    np.testing.assert_allclose(found.weight, [[1, 0], [0.8, 0.2]], rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_level_is_beside_where_the_variance_meets_morans_index(seed):
    image = synthetic(256, seed).values
    tree = gpuseg.hierarchy(image, "swa")
    level = tree.cut().chosen["level"]
    below, above = (gpuseg.evaluate(tree.cut(level=level + step).labels, image) for step in (-2, 2))
    assert below["relative_variance"] < below["morans_i"] and above["relative_variance"] > above["morans_i"]


class TestTheTrendOfTheLevels:
    LEVELS = np.arange(3.0, 12)
    MANY = np.full(9, 1e6)

    @pytest.mark.parametrize("near", [4, 7, 10])
    def test_a_straight_one_has_its_zero(self, near):
        assert zero_of_trend(self.LEVELS, 0.1 * (self.LEVELS - 6.3), self.MANY, near) == pytest.approx(6.3)

    def test_one_stray_level_moves_it_little_and_less_if_it_has_few_objects(self):
        gaps = 0.1 * (self.LEVELS - 6)
        gaps[5] = 0  # level 8, which now ties with level 6 as the nearest to 0
        few = np.where(self.LEVELS == 8, 5, self.MANY)
        assert (
            6 < zero_of_trend(self.LEVELS, gaps, few, 8) < 6.05 < zero_of_trend(self.LEVELS, gaps, self.MANY, 8) < 6.5
        )

    def test_it_stays_within_the_levels_and_a_falling_one_is_not_followed(self):
        assert zero_of_trend(self.LEVELS, 0.01 * (self.LEVELS - 40), self.MANY, 11) == 11
        assert zero_of_trend(self.LEVELS, 0.1 * (6 - self.LEVELS), self.MANY, 9) == 9


@pytest.mark.parametrize("seed", range(3))
def test_flat_ground_beside_a_scene_does_not_move_its_level(seed):
    """Its grey is the scene's own, so that it is no outlier."""
    image = synthetic(256, seed).values / 16
    wider = np.concatenate([image, np.zeros_like(image) + image.mean(axis=(1, 2), keepdims=True)], axis=2)
    plain, beside = (gpuseg.segment(one, "swa", normalize="none").chosen["level"] for one in (image, wider))
    assert plain == beside


def test_a_change_in_one_corner_leaves_the_far_one_alone():
    image = synthetic().values / 16
    wider = np.pad(image, ((0, 0), (0, 0), (0, 1)))
    before, after = (gpuseg.segment(one, "swa", level=4, normalize="none").labels[:, :100] for one in (image, wider))
    assert same_partition(before, after)


def best_match(tree, drawn):
    cuts = (tree.cut(level=level).labels for level in range(1, tree.n_levels + 1))
    return max(gpuseg.evaluate(labels, reference=drawn)["best_iou"] for labels in cuts)


@pytest.mark.parametrize("kind", ["direction", "roughness"])
def test_textures_of_equal_mean_are_parted_only_by_the_texture_terms(kind):
    """Over several seeds, since the match of one scatters by 0.02."""
    (y, x), on, off = np.indices((128, 128)), [], []
    for seed in range(6):
        disc, noise = np.hypot(y - 60, x - 70) < 38, np.random.default_rng(seed).normal(0, 1, (128, 128))
        image = 128 + 10 * np.where(disc, np.sin(y * np.pi / 2), np.sin(x * np.pi / 2)) + 2 * noise
        image = image if kind == "direction" else 128 + np.where(disc, 20, 4) * noise
        for scores, terms in (on, {}), (off, {"texture_weight": 0, "shape_weight": 0}):
            scores.append(best_match(gpuseg.hierarchy(image, "swa", normalize="none", **terms), disc))
    assert np.mean(on) > 0.85 and max(off) < 0.65


@pytest.mark.parametrize("seed", range(3))
def test_the_default_level_of_plain_squares_is_near_the_squares(seed):
    random, ids = np.random.default_rng(seed), np.arange(16).reshape(4, 4).repeat(32, 0).repeat(32, 1)
    image = random.uniform(0, 255, (3, 16))[:, ids] + random.normal(0, 5, (3, 128, 128))
    assert 12 <= gpuseg.segment(image, "swa").n_segments <= 32


def test_levels_are_nested_and_end_in_one_object(here):
    image = write(here / "a.tif", synthetic().values)
    assert (
        command("segment", image, "levels.tif", "-o", "levels.gpkg", "--method", "swa", "--all-levels").exit_code == 0
    )
    levels = read("levels.tif")
    assert 9 <= len(levels) == gpuseg.hierarchy(image, "swa").n_levels and levels[-1].max() == 1
    for number, (fine, coarse) in enumerate(itertools.pairwise(levels), 1):
        assert_partition(fine)
        parents = geopandas.read_file("levels.gpkg", layer=f"level_{number}")["parent"].to_numpy()
        assert (parents[fine - 1] == coarse).all()
    default = gpuseg.segment(image, "swa")
    assert (default.labels == levels[default.chosen["level"] - 1]).all()
    assert (gpuseg.segment(image, "swa", level=3).labels == levels[2]).all()
    assert_one_line_error(command("segment", image, "o.tif", "--method", "swa", "--level", 99), f"1 to {len(levels)}")


@pytest.mark.parametrize("seed", range(4))
def test_salient_segments_come_from_several_levels(seed):
    image = np.random.default_rng(seed).normal(100, 2, (128, 128))
    image[10:18, 10:18], image[50:120, 40:110] = 220, 20
    labels = gpuseg.segment(image, "swa", salient=True, saliency=1e-5, normalize="none").labels
    assert_partition(labels)
    assert ((labels == labels[12, 12]) == (image == 220)).all() and ((labels == labels[80, 80]) == (image == 20)).all()
