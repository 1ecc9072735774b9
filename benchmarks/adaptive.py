"""The claims for `self-adaptive`: against SWA's levels, mean shift, and itself with shuffled classes."""

import geopandas
import numpy as np
import rasterio
from rasterio.features import rasterize
from scipy import ndimage

import gpuseg
from benchmarks import peers
from benchmarks.common import ahead, counted, load, reference_scenes, spread, synthetic, table
from gpuseg.running import demo_scene

SEEDS = range(5)
MEASURES = {"best_iou": 1, "rms": -1, "global_score": -1}  # and whether higher is better
WITH_CLASSES = "reference/denmark_fields_s2/reference.gpkg", "samples/newbrunswick_landcover_aerial/samples.gpkg"


def split(drawn, seed):
    """Split the drawn objects at random.

    Return one half, less their rims, to learn from, and the other to score.
    """
    trains = np.isin(drawn, np.random.default_rng(seed).permutation(np.unique(drawn[drawn > 0]))[::2])
    return drawn * (trains & (ndimage.minimum_filter(drawn, 3) == ndimage.maximum_filter(drawn, 3))), drawn * ~trains


def sparse(scenes):
    """Return the scenes whose drawn objects cover under half of them."""
    return [scene for scene in scenes if (scene.reference > 0).mean() < 0.5]


def with_lattice(inside, drawn):
    """Return samples of two classes for a scene with one drawn: points away from it stand for all else."""
    lattice = np.zeros(drawn.shape, bool)
    step = max(len(drawn) // 15, 2)
    lattice[::step, ::step] = True
    return np.where(lattice & ~ndimage.binary_dilation(drawn > 0), 2, inside.astype(int))


def _shuffled(samples, seed):
    """Return samples in which each patch has the class of another."""
    patches = sum(
        np.where(samples == k, ndimage.label(samples == k)[0] * (samples.max() + 1) + k, 0)
        for k in np.unique(samples)[1:]
    )
    names, place = np.unique(patches, return_inverse=True)
    return np.r_[0, np.random.default_rng(seed).permutation(names[1:] % (samples.max() + 1))][place]


def _with_classes(settings):
    """Yield the scenes that have classes, each with the class of each drawn object, from 1."""
    for name in WITH_CLASSES if settings.data else ():
        path = (settings.data / name).with_name("image.tif")
        with rasterio.open(path) as image:
            drawn = geopandas.read_file(settings.data / name).to_crs(image.crs).dropna(subset="class")
            ids = rasterize(zip(drawn.geometry, range(1, len(drawn) + 1)), image.shape, transform=image.transform)
        yield load(path)._replace(reference=ids), np.r_[0, np.unique(drawn["class"], return_inverse=True)[1] + 1]
    yield synthetic(512), np.r_[0, demo_scene.generate(512).classes + 1]


def _measured(scene, classes, seeds):
    """Return a scene's measures, as (seeds, rivals, measures).

    The rivals are self-adaptive, the same with shuffled classes, SWA, its best level, and mean shift.
    """
    tree = scene.hierarchy("swa")
    found = []
    level = tree.cut().chosen["level"]
    levels = [tree.cut(level=min(max(level + k, 1), tree.n_levels)).labels for k in (0, -2, -1, 1, 2)]
    shifted = [peers.through_files(peers.otb, scene.picture) if peers.HAS_OTB else None]
    for seed in seeds:
        trains, rest = split(scene.reference, seed)
        samples = with_lattice(trains > 0, scene.reference) if classes is None else classes[trains]
        ours = [
            scene.segment("self-adaptive", samples=s, seed=seed).labels for s in (samples, _shuffled(samples, seed))
        ]
        scores = np.full((8, len(MEASURES)), np.nan)
        for k, labels in enumerate(ours + levels + shifted):
            if labels is not None:
                measured = gpuseg.evaluate(labels * (levels[0] > 0), scene.values, counted(rest), channel_axis=0)
                scores[k] = [1.0 if measured[name] is None else measured[name] for name in MEASURES]
        signs = np.array(list(MEASURES.values()))
        adaptive, shuffled, swa, *_, mean_shift = scores
        best_level = (scores[2:7] * signs).max(axis=0) * signs
        found.append([adaptive, shuffled, swa, best_level, mean_shift])
    return np.array(found)


def run(settings):
    """Print how `self-adaptive` does against its rivals."""
    heads = ["", "", "self-adaptive", "shuffled classes", "`swa`", "its best level", "OTB mean shift"]
    rows = []
    for scene, classes in _with_classes(settings):
        found = _measured(scene, classes, SEEDS)
        rows += [[scene.name, name, *map(spread, found[..., k].T)] for k, name in enumerate(MEASURES)]
    table(f"Scenes with classes, over {len(SEEDS)} seeds", heads, rows)
    if scenes := sparse(reference_scenes(settings)):
        found = np.array([_measured(scene, None, [k % len(SEEDS)])[0] for k, scene in enumerate(scenes)])
        rows = []
        for k, (name, sign) in enumerate(MEASURES.items()):
            ours, *rivals = found[..., k].T
            others = [f"{spread(rival)}; beaten on {ahead(sign * ours, sign * rival)}" for rival in rivals]
            rows.append(["", name, spread(ours), *others])
        table(f"Over {len(scenes)} scenes whose drawn objects cover under half, as one class", heads, rows)
