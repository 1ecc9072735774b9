"""Best IoU against drawn objects, for every method and peer."""

from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.common import counted, reference_scenes, split_examples, table
from benchmarks.common import mean_best_iou as best_iou
from gpuseg import methods

OBJECT_SIZES = np.geomspace(20, 50_000, 28)
SUPERPIXELS = 40, 150, 600, 2400, 20_000


def _cuts(scene, method):
    """Return a method's label images over a range of settings, from which the best is taken."""
    if method == "mean-shift":
        reaches = np.array([7, 10, 15, 20, 28, 40]) * (len(scene.planes) / 3) ** 0.5
        return [scene.segment(method, range_radius=reach).labels for reach in reaches]
    if method == "slic":
        return [scene.segment(method, size=min(size, scene.reference.size)).labels for size in SUPERPIXELS]
    if not methods.get(method).has_hierarchy:
        return []
    tree = scene.hierarchy(method)
    if tree.n_levels:
        return [tree.cut(level=min(level, tree.n_levels)).labels for level in range(3, 12)]
    return [tree.cut(n_segments=max(1, int(scene.reference.size / size))).labels for size in OBJECT_SIZES]


def _peers(picture):
    """Yield each peer's name, and a call for each of its settings."""
    pixels = picture[..., 0].size
    yield (
        "scikit-image felzenszwalb",
        [partial(peers.felzenszwalb, picture, scale) for scale in (25, 50, 100, 200, 400, 1600)],
    )
    yield (
        "scikit-image SLIC",
        [partial(peers.slic, picture, max(2, pixels // size)) for size in SUPERPIXELS],
    )
    if peers.HAS_OTB:
        yield "OTB mean shift", [partial(peers.through_files, peers.otb, picture, reach) for reach in (10, 20, 35)]


def _with_examples(scene, method):
    """Return the best IoU of the other drawn objects, when up to ten are given as examples."""
    given = split_examples(scene.reference)
    labels = scene.segment(method, examples=scene.reference * given).labels
    return best_iou(labels, counted(scene.reference * ~given))


def _row(scene, method):
    """Return a method's best IoU with no option, at the automatic scale, with examples, and at its best setting."""
    merges = methods.get(method).stops_at_count
    return [
        best_iou(scene.segment(method).labels, scene.reference),
        best_iou(scene.segment(method, scale="auto").labels, scene.reference) if merges else np.nan,
        _with_examples(scene, method) if merges else np.nan,
        max((best_iou(cut, scene.reference) for cut in _cuts(scene, method)), default=np.nan),
    ]


def run(settings):
    """Print the best IoU of every method and peer."""
    scenes = reference_scenes(settings)
    rows = []
    by_peer = {}
    for method in (name for name in methods.MODULES if name != "self-adaptive"):
        means = np.mean([_row(scene, method) for scene in scenes], axis=0)
        rows.append([method, *(None if np.isnan(mean) else mean for mean in means)])
    for scene in scenes:
        for name, calls in _peers(scene.picture):
            by_peer.setdefault(name, []).append([best_iou(call(), scene.reference) for call in calls])
    for name, scores in by_peer.items():
        single = np.array(scores)[:, np.mean(scores, axis=0).argmax()]
        rows.append([name, single.mean(), None, None, np.max(scores, axis=1).mean()])
    heads = ["", "no option (peers: best single setting)", 'scale="auto"', "examples", "best setting for each scene"]
    table(f"Best IoU on {len(scenes)} scenes", heads, rows)
