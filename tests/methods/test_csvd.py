import math

import numpy as np
import pytest

import gpuseg
from gpuseg.merging.criterion import Criterion
from gpuseg.methods import csvd
from tests.merging.test_rounds import costs_of


def two_objects(side, difference):
    labels = np.repeat([[1, 2]], side, 0).repeat(side, 1)
    return (labels - 1) * difference, labels


def test_svd_and_csvd_match_the_papers_worked_values():
    small, large, capped = (
        two_objects(10, 100),
        two_objects(1000, 1.01),
        Criterion(csvd.csvd, csvd.CsvdParameters(100.0, 0.0)),
    )
    assert costs_of(*small, Criterion(csvd.svd)) == pytest.approx([500_000])
    assert costs_of(*large, Criterion(csvd.svd)) == pytest.approx([510_050], rel=1e-5)
    assert costs_of(*small, capped) ** 2 == pytest.approx([500_000], rel=1e-5)
    assert costs_of(*large, capped) ** 2 == pytest.approx([50 * 1.01**2], rel=1e-5)


@pytest.mark.parametrize(("strength", "penalty"), [(20, math.exp(-10 / 20)), (0, 0)])
def test_the_edge_penalty(strength, penalty):
    criterion, sides = (
        Criterion(csvd.csvd, csvd.CsvdParameters(100.0, 10.0)),
        np.full((2, 10, 20), strength, np.float32),
    )
    assert costs_of(*two_objects(10, 100), criterion, sides) == pytest.approx([math.sqrt(500_000 * penalty)], rel=1e-5)


def test_one_csvd_scale_keeps_a_lake_whole_and_a_pond_apart_where_svd_cannot():
    image = np.zeros((200, 200))
    image[:, 100:], image[20:26, 20:26] = 3, 30  # a faint step through the lake, and a small clear pond
    options = {"n_segments": 2, "normalize": "none", "edge_penalty": 0}
    capped, plain = (gpuseg.segment(image, "csvd", size_cap=cap, **options).labels for cap in (100, 10**9))
    assert capped[0, 0] == capped[0, -1] != capped[22, 22]
    assert plain[22, 22] == plain[0, 0] != plain[0, -1]


def merges_at(image, scale, **options):
    return gpuseg.segment(image, "csvd", scale=scale, **{"normalize": "none", "min_size": 1} | options).n_segments == 1


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({"edge_penalty": 0}, math.sqrt(50 * 5000)),  # the bands differ by 60 and 80, whose mean square is 5000
        ({"edge_penalty": 0, "size_cap": 40}, math.sqrt(20 * 5000)),
        ({"edge_penalty": 0.8}, math.sqrt(50 * 5000 * math.exp(-0.8))),  # the only edge spans the whole range
        ({"edge_penalty": 0.8, "normalize": "robust"}, math.sqrt(50 * 255**2 * math.exp(-0.8))),
    ],
)
def test_the_method_merges_two_squares_just_at_their_cost(options, cost):
    image = np.stack([two_objects(10, 60)[0], two_objects(10, 80)[0]])
    assert merges_at(image, cost * 1.001, **options) and not merges_at(image, cost * 0.999, **options)


def test_the_penalty_merges_across_a_soft_boundary_before_a_sharp_one_with_less_between_its_sides():
    row = np.concatenate([[0] * 40, [50] * 20, np.linspace(50, 130, 20), [130] * 20])
    image, options = np.tile(row, (30, 1)), {"n_segments": 2, "normalize": "none"}
    with_it, without = (gpuseg.segment(image, "csvd", edge_penalty=e, **options).labels[0] for e in (0.1, 0))
    assert with_it[0] != with_it[45] == with_it[-1] and without[0] == without[45] != without[-1]


def test_pixels_first_merge_by_svd_whatever_the_scale():
    assert merges_at(np.array([[0, 7.0]]), 0) and not merges_at(np.array([[0, 7.2]]), 0)  # 24.5 and 25.9
    assert merges_at(np.array([[[0, 7.2]]] * 2), 0, initial_scale=26)  # the mean over the bands, not the sum


def test_minor_objects_join_their_most_similar_neighbour():
    image = np.tile(np.r_[[0] * 30, 150, [200] * 30], (19, 1))
    labels = gpuseg.segment(image, "csvd", scale=1).labels[0]
    assert (
        labels[0] != labels[30] == labels[-1]
        and gpuseg.segment(image[[*range(19), 0]], "csvd", scale=1).n_segments == 3
    )
