"""Best IoU against drawn objects, for every method and peer."""

from functools import partial

import numpy as np

import gpuseg
from benchmarks import peers
from benchmarks.common import counted, reference_scenes, table
from gpuseg.steering import mean_best_iou as best_iou

OBJECT_SIZES = np.geomspace(20, 50_000, 28)


def _cuts(scene, method):
    tree = gpuseg.hierarchy(scene.values, method, mask=scene.valid, channel_axis=0)
    if tree.n_levels:
        return [tree.cut(level=min(level, tree.n_levels)).labels for level in range(3, 12)]
    return [tree.cut(n_segments=max(1, int(scene.reference.size / size))).labels for size in OBJECT_SIZES]


def _peers(picture):
    pixels = picture[..., 0].size
    yield (
        "scikit-image felzenszwalb",
        [partial(peers.felzenszwalb, picture, scale) for scale in (25, 50, 100, 200, 400, 1600)],
    )
    yield (
        "scikit-image SLIC",
        [partial(peers.slic, picture, max(2, pixels // size)) for size in (40, 150, 600, 2400, 20_000)],
    )
    if peers.HAS_OTB:
        yield "OTB mean shift", [partial(peers.through_files, peers.otb, picture, reach) for reach in (10, 20, 35)]


def run(settings):
    scenes, rows, by_peer = [s._replace(reference=counted(s.reference)) for s in reference_scenes(settings)], [], {}
    for method in "auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided", "line-based", "swa":
        results = (gpuseg.segment(s.values, method, mask=s.valid, channel_axis=0) for s in scenes)
        default = [best_iou(result.labels, s.reference) for result, s in zip(results, scenes)]
        best = None
        if method != "line-based":
            best = np.mean([max(best_iou(labels, s.reference) for labels in _cuts(s, method)) for s in scenes])
        rows.append([method, np.mean(default), best])
    for scene in scenes:
        for name, calls in _peers(scene.picture):
            by_peer.setdefault(name, []).append([best_iou(call(), scene.reference) for call in calls])
    for name, scores in by_peer.items():
        single = np.array(scores)[:, np.mean(scores, axis=0).argmax()]
        rows.append([name, single.mean(), np.max(scores, axis=1).mean()])
    heads = ["", "no option (peers: best single setting)", "best setting for each scene"]
    table(f"Best IoU on {len(scenes)} scenes", heads, rows)
