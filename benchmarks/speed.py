"""Every method on the CPU beside the peers: call with call, array to labels, warm."""

from functools import partial

import numpy as np

import gpuseg
from benchmarks import peers
from benchmarks.common import best_iou, peak_bytes, race, table, timing_scenes
from gpuseg import methods, progress
from gpuseg.running.timing import StageTimer
from tests.reference import heap


def by_stage(call, wait=lambda: None):
    """Return, as text, the share of a call's time that each of its longer stages takes."""
    with progress.listening(stages := StageTimer(wait)):
        call()
    stages.stage("", 0)
    shares = {name: seconds / sum(stages.seconds.values()) for name, seconds in stages.seconds.items()}
    return ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.05)


def labels_of(values, method, device="cpu", **options):
    """Return the labels of an array. A method that needs samples gets made ones."""
    if "samples" in methods.option_fields(method):  # 300 points, in three classes of brightness
        y, x = (np.random.default_rng(k).integers(0, size, 300) for k, size in enumerate(values.shape[1:]))
        options["samples"] = np.zeros(values.shape[1:], np.uint8)
        options["samples"][y, x] = 1 + np.searchsorted(np.quantile(values[0, y, x], (0.33, 0.67)), values[0, y, x])
    return gpuseg.segment(values, method, device=device, channel_axis=0, **options).labels


def run(settings):
    """Print each method's and peer's speed, count, best IoU and memory, and plot them."""
    points = []
    for scene in timing_scenes(settings):
        picture = scene.picture
        planes = scene.planes
        count = int(labels_of(scene.values, "multiresolution").max())
        heap.heap_merge(planes[:, :8, :8].copy(), heap.BAATZ)  # compile it
        ours = {f"gpuseg {method}": partial(labels_of, scene.values, method) for method in methods.MODULES}
        in_numpy = {
            "scikit-image felzenszwalb": partial(peers.felzenszwalb, picture),
            "scikit-image SLIC": partial(peers.slic, picture, count),
            "scikit-image watershed": partial(peers.watershed, picture),
        }
        others = {"compiled heap, Baatz-Schaepe": partial(heap.heap_merge, planes, heap.BAATZ, 0.1, 0.5, threshold=900)}
        if peers.HAS_HIGRA:
            others["Higra Ward tree"] = partial(peers.higra_ward, picture, count)
        seconds, labels = race(ours | in_numpy | others, settings.repeats)
        rows = []
        for name, call in (ours | in_numpy | others).items():
            memory = round(peak_bytes(call) / labels[name].size) if name in ours | in_numpy else None
            ratios = [seconds[peer] / seconds[name] for peer in ("scikit-image felzenszwalb", next(iter(others)))]
            accuracy = best_iou(labels[name], scene.reference)
            objects = len(np.unique(labels[name]))
            rows.append(
                [name, seconds[name], *ratios, objects, accuracy, memory, by_stage(call) if name in ours else None]
            )
        heads = ["", "seconds", "x felzenszwalb", "x heap", "objects", "best IoU", "bytes/px", "time by stage"]
        table(f"{scene.name}: {' x '.join(map(str, scene.values.shape[::-1]))}", heads, rows)
        points = points or [(row[0], row[2], row[5]) for row in rows if row[5] is not None]
    if points:
        plot(points, settings.plot)


def plot(points, path):
    """Draw accuracy against speed."""
    from matplotlib.figure import Figure

    figure = Figure((9, 5.5), layout="tight")
    axes = figure.subplots()
    for name, speed, accuracy in points:
        axes.scatter(speed, accuracy, color="C0" if name.startswith("gpuseg") else "C1")
        axes.annotate(name.removeprefix("gpuseg "), (speed, accuracy), (4, 3), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xlabel="speed, times felzenszwalb's", ylabel="best IoU", title="One scene, default settings")
    axes.margins(0.15)
    figure.savefig(path, dpi=100)
