"""Fit auto's network to a folder of scenes, and report how it does on sources left out of the fit.

Each scene is a folder with image.tif and reference_ids.tif (drawn objects, with 0 where nothing is drawn).
"""

import argparse
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import gpuseg
from benchmarks import common
from benchmarks.common import counted, mean_best_iou, split_examples, table
from cpu_fallback import available_threads
from gpuseg import methods
from gpuseg.backend.cpu import CpuBackend
from gpuseg.fitted import network, training
from gpuseg.fitted.network import DEFAULT_SCALE, FIRST_SCALE, UNITS, Network
from gpuseg.imaging.scene import make_scene
from gpuseg.io.inputs.label_images import compacted

# Adam's steps, the pairs in each, its peak learning rate and its weight decay.
STEPS = 2000
BATCH = 512
RATE = 0.012
DECAY = 3e-3
PAIRS = 6000  # drawn from each scene
BALANCE = 0.8  # how far a scene's two kinds of pair are evened out, lest the network learn to tell scenes apart
BACKGROUND = 0.05  # the weight of "one object" for pairs outside all drawn objects
SLOPE = 0.65  # of the cost's exponent, at which the number of objects falls with the scale as under the plain cost
PLAIN_STEPS = FIRST_SCALE, FIRST_SCALE, *np.geomspace(FIRST_SCALE, 10_000, 11)  # early mistakes cost most
SHIFTS = np.arange(-3, 3.01, 0.25)  # of the log-odds, at which the threshold is tried
HEADS = "no option", "best cut", "with examples", "objects", "under 10 pixels"
# Scenes whose names hold the same of these words come from one source. Any other scene is a source of its own.
SOURCES = {word: word for word in ("brazil", "dubai", "naip", "friesland", "flood", "solar")}
SOURCES |= dict.fromkeys(("kampala", "nepal", "philippines"), "openaerialmap")


def source_of(folder):
    """Return the source that a scene comes from."""
    return next((source for word, source in SOURCES.items() if word in folder.name), folder.name)


def load(folder):
    """Return a scene's values, its valid pixels and its drawn objects."""
    scene = common.load(folder / "image.tif")
    return scene.values, scene.valid, counted(scene.reference)


def as_radar(power, random):
    """Return power in one of radar's usual forms: amplitude, power, decibels, or decibels cut off at a floor."""
    decibels = 10 * np.log10(power)
    return (np.sqrt(power), power, decibels, decibels.clip(np.quantile(decibels, 0.1)))[random.integers(4)]


def variants(values, valid, drawn, random):
    """Yield the scene, and what a panchromatic sensor and a radar would make of it, with their shares of pairs."""
    yield 1.0, values, valid, drawn
    low, high = np.percentile(values[:, valid], (1, 99), axis=1)[..., None, None]
    shares = np.where(valid, (values - low) / np.where(high > low, high - low, 1), 0)[(high > low).ravel()]
    yield 0.06, shares.mean(axis=0, keepdims=True), valid, drawn
    power = np.exp(3 * shares[random.permutation(len(shares))[: random.integers(1, 3)]].clip(-0.2, 1.5))
    looks = random.choice([1, 2, 4])
    yield 0.06, as_radar(power * random.gamma(looks, 1 / looks, power.shape), random), valid, drawn


def noisy_patches(random, side=320):
    """Return a made scene of even patches under noise or speckle, as `variants` yields one.

    Drawn scenes seldom show that an even area is one object however noisy it is.
    """
    from scipy import ndimage, spatial

    is_radar = random.random() < 0.65
    count = random.choice([3, 10, 40])
    bands = random.choice([1, 1, 1, 1, 2] if is_radar else [1, 1, 3, 4])
    drawn = spatial.KDTree(random.uniform(0, side, (count, 2))).query(np.indices((side, side)).transpose(1, 2, 0))[1]
    levels = random.uniform(0, 1, (bands, count))[:, drawn]
    noise = random.normal(size=(2, bands, side, side))
    noise = ndimage.gaussian_filter(noise, random.choice([0, 0.6, 1.0]), axes=(2, 3))
    noise /= noise.std()
    if is_radar:
        values = as_radar(np.exp(4 * levels) * (noise**2).sum(axis=0), random)
    else:
        values = levels + noise[0] * 10 ** random.uniform(-2, -0.8)
    return 0.07 if bands == 1 else 0.02, values, np.ones((side, side), bool), counted(drawn + 1)


def pairs_of(share, values, valid, drawn, random):
    """Draw pairs that the plain cost meets, by their weights.

    Return their features, and whether each differs.
    """
    graph = methods.get("auto").start(make_scene(CpuBackend(1), values, valid), methods.configure("auto", {})).graph()
    graph.use(replace(graph.criterion, refinement=None))
    features, differ, weight, background = map(np.concatenate, zip(*training.gather(graph, drawn, PLAIN_STEPS)))
    chances = weight / (weight.sum() or 1) + BACKGROUND * (background > 0).mean() * background / (background.sum() or 1)
    if share == 1:  # a copy or a made scene is there to show that most of its pairs are one object
        differing = np.clip(chances[differ].sum() / (chances.sum() or 1), 0.02, 0.98)
        chances *= (2 * np.where(differ, differing, 1 - differing)) ** -BALANCE
    chosen = np.repeat(np.arange(len(chances)), random.poisson(share * PAIRS * chances))
    return features[chosen], differ[chosen]


def train(parts, seed):
    """Fit a network by Adam on the cross-entropy, with weight decay and a rate that falls to 0."""
    features, differ = map(np.concatenate, zip(*parts))
    random = np.random.default_rng(seed)
    centre, spread = (part.astype(np.float16).astype(float) for part in (features.mean(0), features.std(0) + 1e-3))
    model = Network(centre, spread, None, None, None)
    inputs = np.ascontiguousarray(model.standardised(features), np.float32)
    weights = random.normal(0, 0.15, (inputs.shape[1] + 1) * UNITS + 1).astype(np.float32)
    hidden = weights[: -UNITS - 1].reshape(-1, UNITS)
    output = weights[-UNITS - 1 :]
    decays = np.full_like(weights, DECAY)
    decays[hidden.size - UNITS : hidden.size] = decays[-1] = 0  # the biases
    momentum, mean_square = np.zeros((2, len(weights)), np.float32)
    for step in range(STEPS):
        batch = random.integers(len(inputs), size=BATCH)
        x = inputs[batch]
        units = np.maximum(x @ hidden, 0)
        error = (0.5 + 0.5 * np.tanh((units @ output[:-1] + output[-1]) / 2) - differ[batch]) / BATCH
        hidden_gradient = x.T @ (np.outer(error, output[:-1]) * (units > 0))
        gradient = np.concatenate([hidden_gradient.ravel(), error @ units, [error.sum()]]) + decays * weights
        momentum += 0.1 * (gradient - momentum)
        mean_square += 0.01 * (gradient * gradient + 1e-16 - mean_square)
        rate = RATE * min(1, (step + 1) / 30) * (1 - step / STEPS)
        weights -= rate * momentum / (np.sqrt(mean_square / (1 - 0.99 ** (step + 1))) + 1e-6)
        weights[abs(weights) < 1e-10] = momentum[abs(momentum) < 1e-20] = 0  # denormals are slow
    rounded = (part.astype(np.float16).astype(float) for part in (hidden, output))
    return shifted(Network(centre, spread, *rounded, None), 0.0)


def shifted(model, shift):
    """Calibrate a network so that the default scale cuts where the log-odds of a usual pair reach `shift`."""
    usual = sum(weight * model.centre[feature] for feature, weight in network.BLEND.items())
    offset = math.log(DEFAULT_SCALE - FIRST_SCALE) - SLOPE * (usual + shift)
    return model._replace(calibration=np.array([SLOPE, offset], np.float16).astype(float))


def using(model):
    """Return a context in which this network takes the shipped one's place."""
    return mock.patch.object(network, "shipped", lambda: model)


def curve(model, values, valid, drawn):
    """Return a scene's best IoU at each of SHIFTS."""
    with using(model):
        tree = gpuseg.hierarchy(values, mask=valid, channel_axis=0, device="cpu")
    scales = FIRST_SCALE + (DEFAULT_SCALE - FIRST_SCALE) * np.exp(SLOPE * SHIFTS)
    return [mean_best_iou(tree.cut(scale=scale).labels, drawn) for scale in scales]


def best_shift(curves):
    """Return the top of a parabola through the mean curve near its peak, which is steadier than the peak."""
    mean = np.mean(curves, axis=0)
    near = abs(SHIFTS - SHIFTS[mean.argmax()]) <= 1.5
    return SHIFTS[near][np.polyval(np.polyfit(SHIFTS[near], mean[near], 2), SHIFTS[near]).argmax()]


def score(model, values, valid, drawn):
    """Return a scene's columns of HEADS. With examples, the other drawn objects are scored."""
    reading = {"mask": valid, "channel_axis": 0, "device": "cpu"}
    given = split_examples(drawn)
    with using(model):
        tree = gpuseg.hierarchy(values, **reading)
        adapted = gpuseg.segment(values, examples=drawn * given, **reading).labels if given.any() else None
    labels = tree.cut().labels
    sizes = np.bincount(labels.ravel())[1:]
    cuts = (tree.cut(n_segments=max(2, int(drawn.size / size))).labels for size in np.geomspace(20, 50_000, 28))
    rest = np.nan if adapted is None else mean_best_iou(adapted, compacted(drawn * ~given).image)
    best = max(mean_best_iou(cut, drawn) for cut in cuts)
    return mean_best_iou(labels, drawn), best, rest, len(sizes), (sizes < 10).mean()


def refit(folders, seed):
    """Return the network of all scenes, and each scene's score by one that is fitted to the other sources alone."""
    scenes = {folder: load(folder) for folder in folders}

    def of_scene(k):
        random = np.random.default_rng([seed, k])
        real = [pairs_of(*variant, random) for variant in variants(*scenes[folders[k]], random)]
        return real, [pairs_of(*noisy_patches(random), random) for _ in range(2)]

    with ThreadPoolExecutor(min(available_threads(), 8)) as pool:
        real, made = zip(*pool.map(of_scene, range(len(folders))))
    pairs = dict(zip(folders, real))
    made = [part for parts in made for part in parts]

    def others(source):
        return [folder for folder in folders if source_of(folder) != source] or folders

    sources = None, *dict.fromkeys(map(source_of, folders))
    models = {source: train([part for f in others(source) for part in pairs[f]] + made, seed) for source in sources}
    curves = {folder: curve(models[source_of(folder)], *scenes[folder]) for folder in folders}
    models = {source: shifted(models[source], best_shift([curves[f] for f in others(source)])) for source in sources}
    return models[None], {folder: score(models[source_of(folder)], *scenes[folder]) for folder in folders}


def main():
    """Fit the network, print its scores, and write it if asked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.refit", description=__doc__)
    parser.add_argument("scenes", type=Path, help="the folder of scenes")
    parser.add_argument("--write", action="store_true", help="replace the package's weights")
    parser.add_argument("--seed", type=int, default=0)
    settings = parser.parse_args()
    folders = [path.parent for path in sorted(settings.scenes.glob("*/reference_ids.tif"))]
    if not folders:
        parser.error(f"{settings.scenes} holds no folder with an image.tif and a reference_ids.tif")
    warnings.simplefilter("ignore")
    model, scores = refit(folders, settings.seed)
    *ious, objects, tiny_share = np.array(list(scores.values())).T
    rows = [[folder.name, *row] for folder, row in scores.items()]
    rows.append(["mean", *np.nanmean(ious, axis=1), round(np.exp(np.log(objects).mean())), tiny_share.mean()])
    heading = (
        f"Best IoU with each of {len(set(map(source_of, folders)))} sources left out of the fit, seed {settings.seed}"
    )
    table(heading, ["scene", *HEADS], rows)
    if settings.write:
        model.save(network.WEIGHTS)


if __name__ == "__main__":
    main()
