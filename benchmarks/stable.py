"""mean-shift beside OTB, and slic beside scikit-image, on the same 8-bit pictures."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks import peers, processes
from benchmarks.common import mean_best_iou, median_seconds, reference_scenes, table, timing_scenes, write
from gpuseg.io.inputs.label_images import compacted

RANGES = 15, 30
SKIMAGE = {"its defaults": (10, None), "compactness 0.1, no Lab": (0.1, False), "0.2, no Lab": (0.2, False)}


def ours(picture, method, **options):
    """Return gpuseg's labels of a picture, with its values as they are."""
    return gpuseg.segment(picture, method, channel_axis=-1, normalize="none", **options).labels


def _against_otb(scenes, reach):
    """Return the row that compares mean-shift with OTB's at one range radius."""
    rows = []
    for scene in scenes:
        theirs = compacted(peers.through_files(peers.otb, scene.picture, reach).astype(np.int64) + 1).image
        found = ours(scene.picture, "mean-shift", range_radius=reach, min_size=30)
        rows.append([found.max() / theirs.max(), *(mean_best_iou(x, scene.reference) for x in (found, theirs))])
    counts, own, other = np.array(rows).T
    return [reach, counts.mean(), counts.min(), counts.max(), own.mean(), other.mean(), (own - other).min()]


def _against_skimage(scenes, name):
    """Return the row that compares slic with scikit-image's, at the count which that made."""
    rows = []
    for scene in scenes:
        theirs = peers.slic(scene.picture, scene.reference.size // 256, *SKIMAGE[name])
        found = ours(scene.picture, "slic", n_segments=int(theirs.max()))
        recalls = (gpuseg.evaluate(x, reference=scene.reference)["boundary_recall"] for x in (found, theirs))
        rows.append([found.max() / theirs.max(), *recalls])
    counts, own, other = np.array(rows).T
    return [name, counts.mean(), counts.min(), counts.max(), own.mean(), other.mean(), int((own < other).sum())]


def speeds(settings):
    """Print both methods' speed beside their peers'."""
    small = timing_scenes(settings)[0].picture
    large = timing_scenes(settings)[-1].picture
    rows = []
    count = small[..., 0].size // 256
    calls = {"gpuseg": partial(ours, small, "slic", n_segments=count), "peer": partial(peers.slic, small, count)}
    rows.append(["slic, array to labels", *median_seconds(calls, settings.repeats)])
    with tempfile.TemporaryDirectory() as folder:
        image = write(Path(folder, "in.tif"), np.moveaxis(large, -1, 0))
        out = Path(folder, "out.tif")
        flags = "--method", "mean-shift", "--normalize", "none", "--range-radius", 15, "--min-size", 30
        calls = {"gpuseg": partial(processes.segment, image, out, *flags), "peer": partial(peers.otb, image, out)}
        if peers.HAS_OTB:
            rows.append(["mean-shift, file to file", *median_seconds(calls, settings.repeats)])
    table("Speed", ["", "seconds", "the peer's", "ratio"], [[*row, row[2] / row[1]] for row in rows])


def run(settings):
    """Print the speeds, and how alike the results are."""
    speeds(settings)
    scenes = reference_scenes(settings)
    counts = ["objects over the peer's", "least", "most"]
    heads = ["scikit-image with", *counts, "boundary recall", "the peer's", "scenes behind"]
    table(f"slic on {len(scenes)} scenes", heads, [_against_skimage(scenes, name) for name in SKIMAGE])
    if peers.HAS_OTB:
        heads = ["range radius", *counts, "best IoU", "OTB's", "worst difference"]
        table(f"mean-shift on {len(scenes)} scenes", heads, [_against_otb(scenes, reach) for reach in RANGES])
