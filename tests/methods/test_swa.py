import itertools

import geopandas
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import gpuseg
from gpuseg.aggregation import coarsen, properties, pyramid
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
    for level in range(1, 6):
        w, present = as_matrix(graph), graph.degree >= 0
        is_seed = coarsen.choose_seeds(CPU, graph, nodes.volume, nodes.tie_break)
        followers = present & (is_seed == 0)
        assert ((w @ is_seed)[followers] > 0.19999 * w.sum(axis=1)[followers]).all()
        p, members = coarsen.interpolation(CPU, graph, is_seed)
        matrix = p_matrix(p)
        np.testing.assert_allclose(matrix.sum(axis=1), present, atol=1e-6)
        assert (p.weight[is_seed == 1, 0] == 1).all()

        expected = matrix.T @ (w + sparse.diags_array(graph.internal.astype(float))) @ matrix
        graph = coarsen.coarse_graph(CPU, graph, p, members)[0]
        found = as_matrix(graph) + sparse.diags_array(graph.internal.astype(float))
        assert (abs(found - expected) - 1e-4 * expected).max() < 1e-15

        spectra = matrix.T @ (nodes.traits[:, properties.SPECTRUM :] * nodes.volume[:, None])
        nodes = properties.aggregate(CPU, nodes, is_seed, p, members, level)
        assert nodes.volume.sum() == pytest.approx(scene.n_valid, rel=1e-4)
        np.testing.assert_allclose(
            nodes.traits[:, properties.SPECTRUM :], spectra / nodes.volume[:, None], rtol=1e-3, atol=1e-2
        )
        saliency = properties.damp(CPU, graph, nodes, WEIGHTS)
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
    coarse = coarsen.coarse_graph(CPU, graph, *coarsen.interpolation(CPU, graph, np.ones(count, np.uint8)))[0]
    assert (as_matrix(coarse) != as_matrix(graph)).nnz == 0


def test_top_down_memberships_follow_the_product_of_the_interpolations():
    steps = list(pyramid.coarsened(raw_scene(synthetic(128).values / 16), 10.0, WEIGHTS))[:4]
    product = p_matrix(steps[1].p) @ p_matrix(steps[2].p) @ p_matrix(steps[3].p)
    assert (pyramid.memberships(CPU, steps).column[:, 0] == product.argmax(axis=1)).mean() > 0.97


def test_pixels_are_coupled_by_their_rms_difference():
    graph, _ = properties.pixel_level(raw_scene([[[0, 30, 30]], [[0, 40, 40]]]), 7.0)
    weight = np.exp(-7 * np.sqrt(1250) / 255)
    np.testing.assert_allclose(as_matrix(graph).toarray(), [[0, weight, 0], [weight, 0, 1], [0, 1, 0]], rtol=1e-5)


def test_the_larger_of_two_nodes_is_the_seed():
    graph, nodes = properties.pixel_level(raw_scene([[0, 0]]), 10.0)
    for volumes in [1, 4], [4, 1]:
        assert coarsen.choose_seeds(CPU, graph, np.float32(volumes), nodes.tie_break).tolist() == [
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
    for level in 1, 2:
        is_seed = coarsen.choose_seeds(CPU, graph, nodes.volume, nodes.tie_break)
        p, members = coarsen.interpolation(CPU, graph, is_seed)
        below, nodes = nodes, properties.aggregate(CPU, nodes, is_seed, p, members, level)
        graph, shares = coarsen.coarse_graph(CPU, graph, p, members)[0], shares @ p_matrix(p)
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
    properties.damp(CPU, graph, nodes, WEIGHTS)
    assert as_matrix(graph)[0, 1] == as_matrix(graph)[1, 0] == pytest.approx(np.exp(-exponent), rel=1e-4)


def test_a_nearly_sure_membership_snaps_to_one():
    def step(columns, weights):
        return pyramid.Coarsening(coarsen.Interpolation(np.int32(columns), np.float32(weights)), None)

    top = step([[0, -1, -1], [1, -1, -1]], [[1, 0, 0]] * 2)
    found = pyramid.memberships(CPU, [None, step([[0, 1, -1]] * 2, [[0.9, 0.1, 0], [0.8, 0.2, 0]]), top])
    np.testing.assert_allclose(found.weight, [[1, 0], [0.8, 0.2]], rtol=1e-5)


def test_the_default_level_is_where_the_variance_meets_morans_index():
    image = synthetic().values
    tree = gpuseg.hierarchy(image, "swa")
    found = (gpuseg.evaluate(tree.cut(level=level).labels, image) for level in range(3, tree.n_levels + 1))
    assert tree.cut().chosen["level"] == 3 + np.argmin([abs(m["relative_variance"] - m["morans_i"]) for m in found])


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
