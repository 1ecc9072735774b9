"""Best IoU against drawn objects, for every method and peer, and how far auto's constants carry to an unseen scene."""

import itertools
from functools import partial
from unittest import mock

import numpy as np

import gpuseg
from benchmarks import peers
from benchmarks.common import best_iou, reference_scenes, table
from gpuseg.methods import auto

OBJECT_SIZES = 16 * 2 ** (np.arange(23) / 2)


def _cuts(scene, method):
    tree = gpuseg.hierarchy(scene.values, method, channel_axis=0)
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
    scenes, rows, by_peer = reference_scenes(settings), [], {}
    for method in "auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided", "line-based", "swa":
        default = [best_iou(gpuseg.segment(s.values, method, channel_axis=0).labels, s.reference) for s in scenes]
        best = None
        if method != "line-based":
            best = np.mean([max(best_iou(labels, s.reference) for labels in _cuts(s, method)) for s in scenes])
        rows.append([method, np.mean(default), best, *(f"{score:.2f}" for score in default)])
    for scene in scenes:
        for name, calls in _peers(scene.picture):
            by_peer.setdefault(name, []).append([best_iou(call(), scene.reference) for call in calls])
    for name, scores in by_peer.items():
        single = np.array(scores)[:, np.mean(scores, axis=0).argmax()]
        rows.append([name, single.mean(), np.max(scores, axis=1).mean(), *(f"{score:.2f}" for score in single)])
    heads = ["", "no option (peers: best single setting)", "best setting for each scene"]
    table("Best IoU", [*heads, *(scene.name.partition("_")[0] for scene in scenes)], rows)
    leave_one_out(scenes)


def leave_one_out(scenes):
    """Choose auto's three fitted constants on all scenes but one, and score on that one."""
    grid, scores = list(itertools.product((10.0, 30.0, 100.0), (1.0, 3.0, 5.0), (300.0, 600.0, 1200.0))), []
    for black, hue, typical in grid:
        with mock.patch.multiple(auto, BLACK_LEVEL=black, HUE_GAIN=hue, TYPICAL_SCALE=typical):
            scores.append([best_iou(gpuseg.segment(s.values, channel_axis=0).labels, s.reference) for s in scenes])
    scores = np.array(scores)
    held_out = [scores[np.delete(scores, k, axis=1).mean(axis=1).argmax(), k] for k in range(len(scenes))]
    rows = [["each scene with constants chosen on the others", np.mean(held_out)]]
    rows += [
        [f"the {word} of the {len(grid)} combinations", pick(scores.mean(axis=1))]
        for word, pick in (("worst", min), ("best", max))
    ]
    rows.append(["as shipped, but with a hue gain of 1", scores[grid.index((30.0, 1.0, 600.0))].mean()])
    table("Leaving one scene out", ["", "best IoU"], rows)
