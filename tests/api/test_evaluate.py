import json

import esda
import libpysal
import numpy as np
import pytest
from hypothesis import assume, given
from scipy import ndimage
from sklearn import metrics

import gpuseg
from tests.helpers import assert_one_line_error, command, label_images, read, real, synthetic, write
from tests.reference import heap

# One drawn object of 40 pixels. Segment 1 holds 28 of them and 4 more; segment 2 holds 12 and 36 more.
REFERENCE = np.repeat([[0] + [5] * 10 + [0] * 9], 4, 0)
LABELS = np.repeat([[1] * 8 + [2] * 12], 4, 0)


def test_hand_worked_measures():
    found = gpuseg.evaluate(LABELS, reference=REFERENCE, tolerance=1, line=(0, 1, 19, 1))
    expected = {
        "oseg": 1 - 28 / 40,  # only segment 1 is relevant
        "useg": 1 - 28 / 32,
        "rms": ((0.3**2 + 0.125**2) / 2) ** 0.5,
        "best_iou": 28 / 44,
        "afi": 12 / 40,
        "afi_signed": 8 / 40,
        "epr": 4 / 40,
        "position_discrepancy": 2,
        "hamming": 12 / (44 + 30),
        "overall_accuracy": 1 - 12 / 74,
        "boundary_precision": 0,
        "boundary_recall": 0,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["rates"]["small"] == {"objects": 1, "over": 1, "under": 0, "well": 0}
    assert found["rates"]["large"] == {"objects": 0, "over": None, "under": None, "well": None}
    assert found["line"]["hamming"] == pytest.approx(3 / 11) and found["line"]["position_discrepancy"] == 2
    wider = gpuseg.evaluate(LABELS, reference=REFERENCE, tolerance=3)
    assert (wider["boundary_precision"], wider["boundary_recall"]) == (1, 0.5)


def test_an_object_lost_in_a_large_segment_is_under_segmented():
    found = gpuseg.evaluate(LABELS * 0 + 1, reference=REFERENCE, size_classes=(10, 40))
    assert found["epr"] == 1 and found["rates"]["large"] == {"objects": 1, "over": 0, "under": 1, "well": 0}


def test_the_truth_scores_perfectly():
    found = gpuseg.evaluate(synthetic().objects.astype(int) * 10**12, reference=synthetic().objects)
    assert all(found[name] == 1 for name in ("best_iou", "rand", "jaccard", "boundary_recall", "boundary_precision"))
    assert all(found[name] == 0 for name in ("afi", "epr", "hamming", "position_discrepancy"))


@given(label_images())
def test_pair_counts_match_scikit_learn(reference):
    assume((reference > 0).sum() > 1)
    labels = np.random.default_rng(0).integers(1, 4, reference.shape)
    found, pair = gpuseg.evaluate(labels, reference=reference), (reference[reference > 0], labels[reference > 0])
    (_, only_found), (only_drawn, both) = metrics.cluster.pair_confusion_matrix(*pair)
    assert found["rand"] == pytest.approx(metrics.rand_score(*pair))
    assert found["fowlkes_mallows"] == pytest.approx(metrics.fowlkes_mallows_score(*pair))
    assert found["jaccard"] * (both + only_found + only_drawn) == pytest.approx(both)


def test_variance_and_morans_i_match_scipy_and_esda():
    band, labels = synthetic().values[3].astype(float), synthetic().objects
    ids, neighbours = np.arange(1, labels.max() + 1), {}
    for a, b in heap.describe(band[None], labels)[1][0].tolist():
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    weights = libpysal.weights.W(neighbours, id_order=ids.tolist())
    morans_i = esda.Moran(ndimage.mean(band, labels, ids), weights, transformation="B", permutations=0).I
    variance = heap.squared_error(band[None], labels) / band.size
    expected = {
        "n_segments": len(ids),
        "variance": variance,
        "relative_variance": variance / band.var(),
        "morans_i": morans_i,
        "f_vi": (variance / band.var() + morans_i) / 2,
        "global_score": variance / band.var() + (morans_i + 1) / 2,
    }
    assert gpuseg.evaluate(labels, band) == pytest.approx(expected)


def test_files_polygons_and_any_crs_agree(here):
    image = write(here / "image.tif", synthetic().values)
    result, truth = gpuseg.segment(image), gpuseg.segment(image, "csvd")
    result.save("labels.tif", "labels.gpkg")
    truth.to_geodataframe().to_crs(4326).to_file("drawn.gpkg")
    expected = json.loads(json.dumps(gpuseg.evaluate(result, reference=truth.labels)))
    for labels in "labels.tif", "labels.gpkg":
        assert (
            json.loads(command("evaluate", labels, "--image", image, "--reference", "drawn.gpkg", "--json").stdout)
            == expected
        )
    assert "best_iou" in command("evaluate", "labels.tif", "--reference", "drawn.gpkg").stdout
    truth.to_geodataframe().translate(9e4).to_file("far.gpkg")
    assert_one_line_error(command("evaluate", "labels.tif", "--reference", "far.gpkg"), "overlaps the image")
    assert_one_line_error(command("evaluate", "labels.gpkg", "--reference", "drawn.gpkg"), "give the image")
    assert_one_line_error(command("evaluate", "labels.tif"), "nothing to measure")


def test_real_reference_polygons_and_ids_agree():
    folder = real("reference/denmark_fields_s2")
    result = gpuseg.segment(folder / "image.tif")
    scores = [
        gpuseg.evaluate(result, reference=r)["best_iou"]
        for r in (folder / "reference.gpkg", read(folder / "reference_ids.tif")[0])
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.002)
