"""The parts of `extract`, against plain counting on the pixels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse, special

import gpuseg
from gpuseg.classifier import kernel_machine
from gpuseg.classifier.examples import Examples
from gpuseg.finder import candidates, leaves, likeness, ranker
from gpuseg.finder.candidates import TRAITS
from gpuseg.finder.likeness import Drawn
from gpuseg.imaging.scene import make_scene
from tests.helpers import CPU, same_partition, synthetic

TRUTH = synthetic(128)


@pytest.fixture(scope="module")
def own_leaves():
    scene = make_scene(CPU, TRUTH.values, np.ones((128, 128), bool))
    return leaves.of_scene(scene, TRUTH.values, scene.overview.stretch, None)


def all_candidates(graph, likenesses):
    return candidates.of_graph(graph, likenesses, 0.3, np.array([50.0, 2000]), np.zeros(len(likenesses), bool))


def test_the_leaves_regions_are_the_cuts_of_autos_tree(own_leaves):
    tree = gpuseg.hierarchy(TRUTH.values)
    for scale, regions in zip(leaves.SCALES, own_leaves.graph.regions.T):
        assert same_partition(1 + regions[own_leaves.labels - 1], tree.cut(scale=scale).labels)


def test_candidates_are_distinct_and_connected_and_have_the_traits_of_their_pixels(own_leaves):
    likenesses = np.random.default_rng(0).random(len(own_leaves.graph.area))
    found = all_candidates(own_leaves.graph, likenesses)
    members = found.members.toarray() > 0
    by_name = dict(zip(TRAITS, found.traits.T))
    assert len(np.unique(members, axis=0)) == len(members) > 100 and (by_name["life"] == 0).sum() > 10
    image = likenesses[own_leaves.labels - 1]
    for k in range(0, len(members), 7):
        inside = members[k][own_leaves.labels - 1]
        padded = np.pad(inside, 1)
        perimeter = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
        beyond = np.concatenate(
            [b[a & ~c] for m, v in ((inside, image), (inside.T, image.T))
             for a, c, b in ((m[:-1], m[1:], v[1:]), (m[1:], m[:-1], v[:-1]))]
        )  # fmt: skip
        axes = np.linalg.eigvalsh(np.cov(np.nonzero(inside), bias=True) + np.eye(2) / 12)
        expected = {
            "size": np.log(inside.sum()),
            "shape index": np.log(perimeter / 4 / inside.sum() ** 0.5),
            "elongation": np.log(axes[1] / axes[0]) / 2,
            "fill": np.log(inside.sum() / 12 / axes.prod() ** 0.5),
            "likeness": image[inside].mean(),
            "likeness deviation": image[inside].std(),
            "outer likeness": beyond.mean(),
            "like outline": (beyond > 0.5).mean(),
            "cut outline": 1 - len(beyond) / perimeter,
        }
        assert ndimage.label(inside)[1] == 1
        assert {name: by_name[name][k] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_copies_of_a_graph_have_its_candidates_each(own_leaves):
    graph = own_leaves.graph
    likenesses = np.random.default_rng(0).random(len(graph.area))
    once = all_candidates(graph, likenesses).traits
    twice = all_candidates(graph.copies([np.arange(len(graph.area))] * 2), np.tile(likenesses, 2)).traits
    np.testing.assert_allclose(np.sort(twice, axis=0), np.sort(once.repeat(2, 0), axis=0), atol=1e-6)


@given(st.integers(0, 10_000), st.sampled_from([0.02, 0.1, 0.4]))
def test_selection_in_rounds_is_that_of_a_plain_greedy_pass(seed, density):
    random = np.random.default_rng(seed)
    members, scores = random.random((40, 30)) < density, random.integers(0, 9, 40).astype(float)
    used, expected = np.zeros(30, bool), []
    for row in np.argsort(-scores, kind="stable"):
        if not (used & members[row]).any():
            used |= members[row]
            expected.append(row)
    assert candidates.without_overlap(sparse.csr_array(members), scores).tolist() == sorted(expected)


def test_leaving_leaves_out_gives_the_regression_without_them(own_leaves):
    drawn = Drawn.of(np.where(TRUTH.objects <= 4, TRUTH.objects, 0), own_leaves.labels)
    table = own_leaves.described.table
    fitted, examples = likeness.fit(CPU, own_leaves.described, drawn)
    gone = np.arange(len(examples.objects)) % 5 == 0
    (found,) = likeness.without(CPU, fitted, examples, [gone])
    rest = Examples(*(column[~gone] for column in examples))
    gram = kernel_machine.gram_matrix(CPU, fitted.machine.supports)[np.ix_(~gone, ~gone)]
    expected = np.linalg.solve(gram + np.diag(0.1 / rest.weights), rest.kinds - fitted.machine.intercepts[1])
    np.testing.assert_allclose(found.machine.coefficients[~gone, 1], expected, atol=1e-4)
    assert abs(found.machine.coefficients[gone]).max() < 1e-5 < abs(found.of(CPU, table) - fitted.of(CPU, table)).max()


def test_the_rankers_kernel_matches_numpy_and_its_file_is_small():
    model = ranker.shipped()
    inputs = np.random.default_rng(0).normal(model.centres, 1 / model.gains, (200, len(model.gains)))
    hidden = (model.standardised(inputs) @ model.hidden_weights.T + model.hidden_biases).clip(0)
    expected = special.expit(hidden @ model.output_weights + model.output_bias)
    np.testing.assert_allclose(ranker.chances(CPU, model, inputs), expected, atol=1e-5)
    assert ranker.WEIGHTS.stat().st_size < 100_000
