"""Whether the claims of four papers hold here, each against its own baseline. Suite `adaptive` has the fifth."""

from functools import partial

import numpy as np
from scipy import ndimage
from skimage import measure, morphology, segmentation

import gpuseg
from benchmarks.common import ahead, mean_best_iou, median_seconds, reference_scenes, spread, table, timing_scenes
from gpuseg.imaging import lines
from gpuseg.imaging.watershed import watershed
from gpuseg.methods.watershed_lambda import WatershedLambdaOptions, relief

SVD = {"size_cap": 10**9, "edge_penalty": 0}
PAPERS_CSVD = {"size_cap": 100, "edge_penalty": 0.1}


def compare(title, scenes, measure_one, signs):
    """Print a method's figures beside its rivals', over the scenes.

    `measure_one` gives a scene's figures by rival, ours first. `signs` has 1 where higher is better, -1 where lower is,
    and 0 for neither.
    """
    found = [figures for figures in map(measure_one, scenes) if figures]
    columns = {name: np.array([figures[name] for figures in found], float).T for name in found[0]}
    rows = []
    for name, column in columns.items():
        rows.append([name])
        for sign, values, ours in zip(signs.values(), column, next(iter(columns.values()))):
            beaten = f"; beaten on {ahead(sign * ours, sign * values)}" if sign and len(rows) > 1 else ""
            rows[-1].append(spread(values, 3 if np.mean(values) < 3 else 1) + beaten)
    table(f"{title}, on {len(found)} scenes", ["", *signs], rows)


def _csvd(scene):
    """Return, at each rival's best cut, the well-segmented rates summed over three size classes, and the best IoU."""
    if scene.reference.max() < 15:
        return None
    classes = np.quantile(np.bincount(scene.reference.ravel())[1:], (1 / 3, 2 / 3)).astype(int)
    found = {}
    for name, method, options in (
        ("`csvd`", "csvd", {}),
        ("with the paper's ε and T", "csvd", PAPERS_CSVD),
        ("`multiresolution`, shape 0", "multiresolution", {"shape": 0}),
    ):
        tree = scene.hierarchy(method, **options)
        rows = []
        for size in np.geomspace(32, 16_384, 13):
            cut = tree.cut(n_segments=max(1, int(scene.reference.size / size))).labels
            measured = gpuseg.evaluate(cut, reference=scene.reference, size_classes=classes)
            rows.append([sum(row["well"] or 0.0 for row in measured["rates"].values()), measured["best_iou"]])
        found[name] = np.max(rows, axis=0)
    return found


def _basins_removed(sample):
    """Return the per cent of watershed basins that gradient reconstruction removes."""
    scene = sample.scene
    settings = WatershedLambdaOptions(), WatershedLambdaOptions(gradient_quantile=0, gradient_gain=1)
    flattened, plain = (watershed(scene.backend, relief(scene, options), scene.valid).total for options in settings)
    return 100 * (1 - flattened / plain)


def _watershed_lambda(scene):
    """Return F(v, I) and the best IoU of the lambda-schedule and its rivals, at one count."""
    ours = scene.segment("watershed-lambda", merge_quantile=0.5)
    same = partial(scene.segment, n_segments=ours.n_segments)
    results = {
        "`watershed-lambda`": ours,
        "`length_penalty=0`": same("watershed-lambda", length_penalty=0),
        '`cost="fast"`': same("watershed-lambda", cost="fast"),
        "`multiresolution`, shape 0.9": same("multiresolution", shape=0.9),
    }
    return {
        name: [gpuseg.evaluate(result)["f_vi"], mean_best_iou(result.labels, scene.reference)]
        for name, result in results.items()
    }


def _edge_guided(scene):
    """Return each rival's best IoU, share of edge points inside objects, and spread of sizes."""
    edges = gpuseg.canny(scene.values, mask=scene.valid, channel_axis=0) > 0
    ours = scene.segment("edge-guided")
    results = {"`edge-guided`": ours, "`low_ratio=0.55`": scene.segment("edge-guided", low_ratio=0.55)}
    results["`multiresolution`, same count"] = scene.segment("multiresolution", n_segments=ours.n_segments)
    results |= {f"at scale {scale}": scene.segment("multiresolution", scale=scale) for scale in (20, 50, 100)}

    def figures(labels):
        inside = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
        low, high = np.percentile(np.bincount(labels.ravel())[labels[labels > 0]], (10, 90))
        return mean_best_iou(labels, scene.reference), inside[edges].mean(), np.log2(high / low)

    return {name: figures(result.labels) for name, result in results.items()}


def _tolerant_watershed(grey, tolerance=10):
    """Return the paper's baseline: the basins of the morphological gradient that are at least this deep."""
    gradient = ndimage.morphological_gradient(grey, 3).astype(np.int16)
    return segmentation.watershed(gradient, measure.label(morphology.h_minima(gradient, tolerance), connectivity=1))


def _line_based(scene):
    """Return each rival's measures along the line, or None if that crosses too few drawn objects."""
    ours = scene.segment("line-based")
    line = ours.chosen["line"]
    if len(np.unique(scene.reference[lines.Line(*line).pixels()])) < 4:
        return None
    results = {
        "`line-based`": ours.labels,
        "`min_size=1`": scene.segment("line-based", min_size=1).labels,
        "watershed": _tolerant_watershed(lines.grey_image(scene.scene)),
        "`multiresolution`": scene.segment("multiresolution", scale="auto", shape=0.5).labels,
    }
    found = {name: gpuseg.evaluate(labels, reference=scene.reference, line=line) for name, labels in results.items()}
    along = "overall_accuracy", "rand", "position_discrepancy"
    return {name: [*(measured["line"][key] for key in along), measured["best_iou"]] for name, measured in found.items()}


def run(settings):
    """Print the comparison of each paper."""
    scenes = reference_scenes(settings)
    timed = timing_scenes(settings)[0]
    compare("CSVD, at each method's best cut", scenes, _csvd, {"well-segmented": 1, "best IoU": 1})
    calls = {f"gpuseg {k}": partial(timed.segment, "csvd", n_segments=4000, **o) for k, o in enumerate(({}, SVD))}
    capped, plain = median_seconds(calls, settings.repeats)
    print(f"\nCSVD takes {capped / plain:.2f} times as long as SVD, to the same count on {timed.name}.")
    compare("The lambda-schedule, at one count", scenes, _watershed_lambda, {"F(v, I)": -1, "best IoU": 1})
    print(
        f"\nGradient reconstruction removes {spread([_basins_removed(scene) for scene in scenes], 0)}% of the basins."
    )
    signs = {"best IoU": 1, "edge points inside objects": -1, "octaves of object size": 0}
    compare("Edge-guided merging", scenes, _edge_guided, signs)
    signs = {"overall accuracy": 1, "Rand index": 1, "position discrepancy": -1, "best IoU": 1}
    compare("Along the line of highest entropy", scenes, _line_based, signs)
    counts = np.array([[scene.segment("line-based", seed=seed).n_segments for seed in range(5)] for scene in scenes])
    print(f"\nOver five seeds the count of line-based varies by {spread(100 * counts.std(1) / counts.mean(1), 1)}%.")
