"""Choose the classifier's constants on a folder of scenes, and score its maps with each source left out of that choice.

The constants are varied together, as in a screening experiment, and each moves from its start in proportion to its
fitted effect. A group of features counts as a constant, by its importance.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.map_scenes import CPU, KINDS, confusion, draw_samples, iou, load_all, painted, placed, true_pixels
from benchmarks.refit import source_of
from cpu_fallback import available_threads
from gpuseg.classifier import features, training
from gpuseg.classifier.examples import Examples
from gpuseg.classifier.learner import CONSTANTS, Constants
from gpuseg.classifier.training import Trainer

COVER_WEIGHT = 4  # in the choice; the scores of cover move about this many times less than those of one class
START = Constants(
    importance=dict.fromkeys(features.group_widths(1), 1.0),
    mean_square=0.05,
    ridge=0.15,
    forest_share=0.15,
    agreement=4.0,
    contrast_decay=2.5,
    size_power=0.3,
)
# The factor by which each constant is varied up and down, and the most that it moves.
IMPORTANCE_FACTOR = 2.0
FACTORS = {
    "mean_square": 2,
    "ridge": 2,
    "forest_share": 1.5,
    "agreement": 1.5,
    "contrast_decay": 1.25,
    "size_power": 1.5,
}
FULL_EFFECT = 0.006  # on the weighted score, at which a constant moves by its whole factor
TRIALS = 64
# The seeds of the samples on which constants are chosen, which are never those that are scored. Cover has few scenes.
SEARCH_SEEDS = {"one class": range(100, 104), "cover": range(100, 120)}


def varied(steps):
    """Return the START with each constant moved by so many of its factors."""
    names = list(START.importance)
    importance = {name: round(IMPORTANCE_FACTOR**step, 2) for name, step in zip(names, steps.tolist())}
    moved = zip(FACTORS.items(), steps[len(names) :].tolist())
    return Constants(
        importance, **{name: round(getattr(START, name) * factor**step, 3) for (name, factor), step in moved}
    )


def screen(scene, design):
    """Return the scene's mean IoU for each trial of the design, with full agreement."""
    scores = np.zeros(len(design))
    for seed in SEARCH_SEEDS[scene.kind]:
        samples = draw_samples(scene, seed)
        kinds = np.unique(samples)[1:]
        examples = Examples.of(placed(scene, samples).overlaps, scene.described.graph.area)
        counted = (samples != 1) | (scene.kind == "cover")
        by_class = true_pixels(scene, kinds, counted)
        trees = Trainer(CPU, scene.described, 100, 0).fit(examples, len(kinds)).trees
        for trial, steps in enumerate(design):
            trainer = Trainer(CPU, scene.described, 1, 0, varied(steps))
            learners = trainer.fit(examples, len(kinds))._replace(trees=trees)
            best = training.rank(CPU, learners, trainer.blend, scene.described).best
            scores[trial] += iou(scene.kind, np.array([np.bincount(best, own, len(kinds)) for own in by_class]))
    return scores / len(SEARCH_SEEDS[scene.kind])


def chosen(design, scenes, scores):
    """Return the constants that these scenes' scores in the trials call for."""
    means = [np.mean([scores[scene.name] for scene in scenes if scene.kind == kind], axis=0) for kind in KINDS]
    with_constant = np.column_stack([design, np.ones(len(design))])
    effects = np.linalg.lstsq(with_constant, means[0] + COVER_WEIGHT * means[1])[0][:-1]
    return varied((effects / FULL_EFFECT).clip(-1, 1))


def pixel_forest(scene, samples, seed):
    """Return the map of a random forest on scikit-image's pixel features, with the classes weighted alike."""
    from skimage.feature import multiscale_basic_features
    from sklearn.ensemble import RandomForestClassifier

    planes = scene.sample.planes
    table = multiscale_basic_features(planes[:: 1 + len(planes) // 16], channel_axis=0, texture=False, sigma_min=1)
    table = table.reshape(samples.size, -1)
    random = np.random.default_rng(seed)
    rows = np.concatenate([random.permutation(np.flatnonzero(samples == k))[:60] for k in np.unique(samples)[1:]])
    model = RandomForestClassifier(50, class_weight="balanced", random_state=0, n_jobs=-1)
    return model.fit(table[rows], samples.flat[rows]).predict(table).reshape(samples.shape)


def majority_map(scene, samples):
    """Return the map that gives each object the sampled class that most of it truly has."""
    votes = true_pixels(scene, np.unique(samples)[1:])
    return painted(scene, samples, np.argmax(votes, axis=0))


def scores_of(scene, left_out, seed, with_peer):
    """Return the IoU of each way to make the map, by name."""
    samples = draw_samples(scene, seed)
    maps = {}
    for name, constants in ("as shipped", CONSTANTS), ("each source left out", left_out):
        learned = Trainer(CPU, scene.described, 100, 0, constants).learn(placed(scene, samples))
        maps[name] = painted(scene, samples, learned.ranking.best)
    if with_peer:
        maps["a forest on pixels"] = pixel_forest(scene, samples, seed)
    maps["each object with its true class"] = majority_map(scene, samples)
    return {name: iou(scene.kind, confusion(scene, samples, mapped)) for name, mapped in maps.items()}


def main():
    """Choose the constants, and print them and the scores."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.refit_classifier", description=__doc__)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--seeds", type=int, default=3, help="draws of the samples that are scored")
    parser.add_argument("--peer", action="store_true", help="also score a forest on pixels, which is slow")
    settings = parser.parse_args()
    warnings.simplefilter("ignore")
    scenes = load_all(settings.scenes)
    design = np.random.default_rng(0).choice([-1, 1], (TRIALS // 2, len(START.importance) + len(FACTORS)))
    design = np.vstack([design, -design])  # so that no interaction of two constants passes for the effect of one
    with ProcessPoolExecutor(available_threads(), multiprocessing.get_context("spawn")) as pool:
        scores = dict(zip((scene.name for scene in scenes), pool.map(partial(screen, design=design), scenes)))
    print(f"CONSTANTS = {chosen(design, scenes, scores)}", flush=True)

    results = {kind: [] for kind in KINDS}
    for scene in scenes:
        others = [other for other in scenes if source_of(Path(other.name)) != source_of(Path(scene.name))]
        left_out = chosen(design, others, scores)
        results[scene.kind].append([scores_of(scene, left_out, seed, settings.peer) for seed in range(settings.seeds)])
    rows = []
    for name in results["cover"][0][0]:
        by_seed = [np.mean([[run[name] for run in runs] for runs in results[kind]], axis=0) for kind in KINDS]
        rows.append([name, *(f"{means.mean():.3f} ± {means.std():.3f}" for means in by_seed)])
    heads = ["", *(f"{kind}, {len(results[kind])} scenes" for kind in KINDS)]
    common.table(f"IoU, as the mean and deviation over {settings.seeds} seeds", heads, rows)


if __name__ == "__main__":
    main()
