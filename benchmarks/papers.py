"""How close rounds come to a heap, and whether the papers' claims hold here."""

from functools import partial

import numpy as np
from scipy import ndimage

import gpuseg
from benchmarks import peers
from benchmarks.common import race, reference_scenes, synthetic, table, timing_scenes
from gpuseg import landscape, methods
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.watershed import watershed
from gpuseg.methods.watershed_lambda import WatershedLambdaOptions, relief
from tests.reference import heap

SVD = {"size_cap": 10**9, "edge_penalty": 0}


def _scene(sample):
    return make_scene(CpuBackend(), sample.values, np.ones(sample.values.shape[1:], bool))


def against_a_heap(scenes):
    rows = []
    for method, kind in (
        ("multiresolution", heap.BAATZ),
        ("csvd", heap.CSVD),
        ("watershed-lambda", heap.PENALISED_LAMBDA),
    ):
        rows.append([method])
        for sample in scenes:
            scene = _scene(sample)
            start = methods.get(method).start(scene, methods.configure(method, {}))
            result = gpuseg.segment(sample.values, method, min_size=1)
            parameters = (0.1, 0.5) if kind == heap.BAATZ else start.criterion.parameters
            first = start.labels and start.labels.image
            expected = heap.heap_merge(
                scene.planes, kind, *parameters, n_segments=result.n_segments, start=first, sides=start.sides
            )
            rows[-1].append(
                heap.squared_error(scene.planes, result.labels) / heap.squared_error(scene.planes, expected)
            )
    table("Squared error over a heap's, at the same count", ["", *(s.name.partition("_")[0] for s in scenes)], rows)


def _well_segmented(sample, options):
    """At the best single cut, the well-segmented rates summed over the reference's three size terciles."""
    sizes = np.bincount(sample.reference.ravel())[1:]
    classes, tree = (
        np.quantile(sizes[sizes > 0], (1 / 3, 2 / 3)).astype(int),
        gpuseg.hierarchy(sample.values, "csvd", **options),
    )
    cuts = (tree.cut(n_segments=max(1, int(sample.reference.size / size))).labels for size in 16 * 2 ** np.arange(11))
    rates = (gpuseg.evaluate(labels, reference=sample.reference, size_classes=classes)["rates"] for labels in cuts)
    return max(sum(row["well"] or 0.0 for row in found.values()) for found in rates)


def csvd_and_lambda(scenes, timed, repeats):
    rows = []
    for sample in scenes:
        scene, row = _scene(sample), [sample.name, _well_segmented(sample, {}), _well_segmented(sample, SVD)]
        settings = WatershedLambdaOptions(), WatershedLambdaOptions(gradient_quantile=0, gradient_gain=1)
        flattened, plain = (watershed(scene.backend, relief(_scene(sample), o), scene.valid).total for o in settings)
        penalised = gpuseg.segment(sample.values, "watershed-lambda", merge_quantile=0.5)
        fast = gpuseg.segment(sample.values, "watershed-lambda", cost="fast", n_segments=penalised.n_segments)
        rows.append([*row, f"{1 - flattened / plain:.0%}", *(gpuseg.evaluate(r)["f_vi"] for r in (penalised, fast))])
    heads = ["", "well-segmented, CSVD", "SVD", "basins removed", "F(v, I), penalised", "fast lambda"]
    table("The claims of the CSVD and watershed-lambda papers", heads, rows)
    calls = {
        f"gpuseg {k}": partial(gpuseg.segment, timed.values, "csvd", n_segments=4000, **o)
        for k, o in enumerate(({}, SVD))
    }
    capped, plain = race(calls, repeats)[0].values()
    print(f"\nCSVD takes {capped / plain:.2f} times as long as SVD, to the same count on {timed.name}.")


def _split(sample, classes):
    """Every other drawn object trains, and the rest are scored."""
    trains = (sample.reference % 2 == 1) & (sample.reference > 0)
    samples = np.where(ndimage.binary_erosion(trains), classes, 0)
    if len(np.unique(samples)) == 2:  # one drawn class, so points well away from it stand for the rest
        lattice = np.zeros(samples.shape, bool)
        lattice[:: len(samples) // 15, :: len(samples) // 15] = True
        samples[lattice & ~ndimage.binary_dilation(sample.reference > 0, iterations=3)] = 2
    return samples, sample.reference * ~trains


def self_adaptive(scenes):
    truth, rows = landscape.generate(768), []
    for sample, classes in [(synthetic(768), truth.classes[truth.objects - 1] + 1), *((s, 1) for s in scenes)]:
        samples, scored = _split(sample, classes)
        tree = gpuseg.hierarchy(sample.values, "swa")
        found = [gpuseg.segment(sample.values, "self-adaptive", samples=samples).labels]
        found += [tree.cut(level=level).labels for level in range(1, tree.n_levels + 1)]
        found += [peers.through_files(peers.otb, sample.picture)] * peers.HAS_OTB
        measured = [gpuseg.evaluate(labels, sample.values, scored) for labels in found]
        rows.append([sample.name])
        for name in "rms", "global_score":
            scores = [1.0 if result[name] is None else result[name] for result in measured]
            levels = scores[1 : 1 + tree.n_levels]
            beaten = f"{sum(scores[0] < score for score in levels)} of {len(levels)}"
            rows[-1] += [scores[0], min(levels), beaten, scores[-1] if peers.HAS_OTB else None]
    heads = ["self-adaptive", "best SWA level", "levels beaten", "OTB"]
    table(
        "Self-adaptive: lower is better",
        ["", f"RMS: {heads[0]}", *heads[1:], f"Global Score: {heads[0]}", *heads[1:]],
        rows,
    )


def run(settings):
    scenes = reference_scenes(settings)
    against_a_heap(scenes)
    csvd_and_lambda(scenes, timing_scenes(settings)[0], settings.repeats)
    self_adaptive(scenes)
