"""Fit the ranker of `extract` to a folder of scenes, and report how it does on sources left out of the fit.

Each scene is a folder with image.tif and reference_ids.tif. Those in which every object of one class is drawn are
scored. A few scenes of fields only teach.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.neural_network import MLPClassifier

from benchmarks import common
from benchmarks.map_scenes import has_one_class
from benchmarks.refit import source_of
from gpuseg.backend.cpu import CpuBackend
from gpuseg.finder import candidates, leaves, ranker, search
from gpuseg.finder.candidates import TRAITS, Candidates
from gpuseg.finder.likeness import Drawn
from gpuseg.finder.ranker import Ranker
from gpuseg.running.extracting import DEFAULT_THRESHOLD

CPU = CpuBackend()
ONLY_TEACH = "denmark", "friesland_arable", "mozambique", "vegas", "kansas", "sn7"
SEEDS = range(3)  # of the examples that are scored
TEACHING_SEEDS = {True: range(100, 105), False: range(100, 102)}  # by whether the scene is scored
THRESHOLDS = 0.1, 0.2, DEFAULT_THRESHOLD, 0.5, 0.7
ROWS = 900  # about as many candidates of a draw teach
IOU_NOISE = 0.1  # is added to a candidate's IoU before it is judged, so that near misses teach less sharply
UNITS = 32
PENALTY = 1.0
EPOCHS = 12


class Trial(NamedTuple):
    """The candidates of a scene for one draw of examples."""

    found: Candidates
    inputs: np.ndarray
    iou: np.ndarray  # of each with the drawn object that it matches best
    is_match: np.ndarray  # whether it matches one that is wanted
    is_claim: np.ndarray  # whether it lies mostly outside the examples and the objects that are too small to count
    wanted: int


def trial_of(own_leaves, reference, seed):
    """Learn from up to ten of the drawn objects, and describe the other candidates."""
    sizes = np.bincount(reference.ravel())
    ids = np.flatnonzero(sizes[1:] >= common.LEAST_DRAWN) + 1
    given = np.random.default_rng(seed).choice(ids, min(10, len(ids) // 2), replace=False)
    count = len(own_leaves.graph.area)
    drawn = Drawn.of(common.compacted(reference * np.isin(reference, given)).image, own_leaves.labels)
    lesson = search.learn(CPU, own_leaves, drawn)
    found = search.clear_of_examples(lesson.candidates, drawn.inside(count))

    everything = Drawn.of(reference, own_leaves.labels)
    by_leaf = sparse.csr_array((everything.pixels, (everything.leaf, everything.example + 1)), (count, len(sizes)))
    shared = (found.members @ by_leaf).tocoo()
    ious = shared.data / (found.area[shared.row] + sizes[shared.col] - shared.data)
    is_wanted = np.isin(np.arange(len(sizes)), np.setdiff1d(ids, given))
    best = np.zeros(len(found.area))
    np.maximum.at(best, shared.row, ious)
    is_match = np.bincount(shared.row, (ious > search.MATCH) & is_wanted[shared.col], len(best)) > 0
    is_claim = np.bincount(shared.row, shared.data * ~is_wanted[shared.col], len(best)) < found.area / 2
    inputs = ranker.inputs_of(found.traits, *lesson.finder.pattern[:2])
    return Trial(found, inputs, best, is_match, is_claim, int(is_wanted.sum()))


def teaching_rows(trial, random):
    """Return the inputs, the answers and the weights of a sample of candidates, in which the hard ones are many."""
    is_near = trial.iou > 0.45
    is_like = trial.found.traits[:, TRAITS.index("likeness")] > 0.35
    chance = np.where(is_near, ROWS / 2 / max(is_near.sum(), 1), ROWS / len(is_near) * np.where(is_like, 2, 0.4))
    chance = chance.clip(max=1)
    kept = random.random(len(chance)) < chance
    answers = trial.iou[kept] + random.normal(0, IOU_NOISE, kept.sum()) > search.MATCH
    return trial.inputs[kept], answers, 1 / chance[kept] / (is_near.sum() + 30)


def train(parts, seed):
    """Fit a ranker to some `teaching_rows`."""
    inputs, answers, weights = map(np.concatenate, zip(*parts))
    scaling = Ranker(inputs.mean(axis=0), 1 / (inputs.std(axis=0) + 1e-6), *[None] * 4)
    network = MLPClassifier(
        UNITS, alpha=PENALTY, batch_size=512, max_iter=EPOCHS, learning_rate_init=0.003, random_state=seed
    )
    network.fit(scaling.standardised(inputs), answers, sample_weight=weights / weights.mean())
    arrays = *scaling[:2], network.coefs_[0].T, network.intercepts_[0], network.coefs_[1][:, 0], network.intercepts_[1]
    return Ranker(*(np.ascontiguousarray(array, np.float32) for array in arrays))


def f1_by_threshold(model, trial):
    """Return the F1 of the objects that were not examples, at each of the THRESHOLDS."""
    chances = ranker.chances(CPU, model, trial.inputs)
    likely = np.flatnonzero(chances > THRESHOLDS[0])
    taken = likely[candidates.without_overlap(trial.found.members[likely], chances[likely])]
    kept = [taken[chances[taken] > threshold] for threshold in THRESHOLDS]
    return [2 * trial.is_match[own].sum() / (trial.wanted + trial.is_claim[own].sum()) for own in kept]


def main():
    """Fit the ranker, print its scores, and write it if asked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.refit_finder", description=__doc__)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of the fit")
    parser.add_argument("--write", action="store_true", help=f"replace {ranker.WEIGHTS.name} in the package")
    settings = parser.parse_args()
    warnings.simplefilter("ignore")
    random = np.random.default_rng(settings.seed)
    rows = {}
    trials = {}
    for folder in sorted(settings.scenes.iterdir()):
        is_scored = has_one_class(folder)
        if is_scored or any(word in folder.name for word in ONLY_TEACH):
            sample = common.load(folder / "image.tif")
            scene = sample.scene
            own = leaves.of_scene(scene, sample.values, scene.overview.stretch, None), sample.reference.astype(np.int64)
            rows[folder] = [teaching_rows(trial_of(*own, seed), random) for seed in TEACHING_SEEDS[is_scored]]
            trials[folder] = [trial_of(*own, seed) for seed in SEEDS if is_scored]

    def without(source):
        return train([part for folder in rows if source_of(folder) != source for part in rows[folder]], settings.seed)

    model = without(None)
    if settings.write:
        np.savez(str(ranker.WEIGHTS), **model._asdict())
    scored = [folder for folder in trials if trials[folder]]
    models = {source: without(source) for source in set(map(source_of, scored))}
    left_out = np.array([[f1_by_threshold(models[source_of(f)], trial) for trial in trials[f]] for f in scored])
    seen = np.array([[f1_by_threshold(model, trial) for trial in trials[f]] for f in scored])
    table = [[folder.name, *scores.mean(axis=0)] for folder, scores in zip(scored, left_out)]
    table += [["mean", *left_out.mean(axis=(0, 1))], ["deviation over the seeds", *left_out.mean(axis=0).std(axis=0)]]
    table += [["mean with no source left out", *seen.mean(axis=(0, 1))]]
    common.table("F1 by threshold, with each source left out of the fit", ["", *map(str, THRESHOLDS)], table)


if __name__ == "__main__":
    main()
