"""How much a scene's objects change when cloud or sea lies beside it, or one pixel of it is hot."""

import numpy as np
from scipy import ndimage

from benchmarks.adaptive import sparse, split, with_lattice
from benchmarks.common import mean_best_iou, reference_scenes, table
from gpuseg import methods

KINDS = "cloud", "sea", "hot pixel"


def spoiled(scene, kind):
    """Return a scene with a hot pixel, or with a strip of cloud or sea that takes a fifth of the whole."""
    values = scene.values.astype(np.float32)
    random = np.random.default_rng(0)
    valid = scene.scene.valid != 0
    low, high = np.percentile(values[:, valid], (1, 99), axis=1)[..., None, None]
    if kind == "hot pixel":
        y, x = random.choice(np.argwhere(valid))
        values[:, y, x] = np.ceil(high + 200 * (high - low))[:, 0, 0]
        return scene._replace(values=values)
    noise = random.normal(size=(len(values), len(valid), valid.shape[1] // 4))
    waves = ndimage.gaussian_filter(noise[0], 6)
    strip = low + (high - low) * (4 + 0.5 * waves / waves.std() if kind == "cloud" else 0.003 * noise - 0.05)
    wider = np.pad(valid, ((0, 0), (0, strip.shape[2])), constant_values=True)
    return scene._replace(values=np.concatenate([values, strip.astype(np.float32)], axis=2), valid=wider)


def _changes(scene, method):
    """Return the change in best IoU and in the count, for each way of spoiling a scene."""

    def measure(one):
        options = {}
        cols = scene.values.shape[2]
        if method == "self-adaptive":
            samples = with_lattice(split(scene.reference, 0)[0] > 0, scene.reference)
            options["samples"] = np.pad(samples, ((0, 0), (0, one.values.shape[2] - cols)))
        labels = one.segment(method, **options).labels[:, :cols]
        return mean_best_iou(labels, scene.reference), len(np.unique(labels))

    (iou, count), *after = map(measure, (scene, *(spoiled(scene, kind) for kind in KINDS)))
    return [(abs(other_iou - iou), abs(other_count / count - 1)) for other_iou, other_count in after]


def run(settings):
    """Print each method's mean changes."""
    scenes = reference_scenes(settings)
    rows = []
    for method in (name for name in methods.MODULES if name != "self-adaptive" or sparse(scenes)):
        changes = np.array(
            [_changes(scene, method) for scene in (sparse(scenes) if method == "self-adaptive" else scenes)]
        )
        means = changes.mean(axis=0)
        hot = changes[:, -1, 1]
        rows.append(
            [method, *(f"{iou:.3f}, {count:.1%}" for iou, count in means), int((hot > 0.05).sum()), f"{hot.max():.0%}"]
        )
    heads = ["", *KINDS, "scenes where that is over 5%", "the most"]
    table(f"Mean absolute change in best IoU and in the number of objects, on {len(scenes)} scenes", heads, rows)
