"""python -m tests.mutations [WORD...]: break each step of the five papers in turn, and see whether a test notices.

It works on a copy with no real scenes beside it. A word selects the breaks whose names hold it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

# For each source file and the test files that must notice: (the step, the code, the broken code).
BREAKS = {
    ("merging/baatz", "merging/test_rounds"): [
        ("Chen 2012, Eq. 4", "(1 - shape) / bands", "1 / bands"),
        ("Chen 2012, Eq. 5", "b, band) + between)", "b, band))"),
        ("Chen 2012, Eq. 5, the parts", "merged - (own_cost", "merged - 0.0 * (own_cost"),
        ("Chen 2012, Eq. 6", "shape * (1 - compactness)", "shape * compactness"),
        ("Chen 2012, Eq. 7", "weights.compactness * math.sqrt(n)", "weights.compactness * n"),
        ("Chen 2012, Eq. 8", "n / box_outline", "n / outline"),
        ("Chen 2012, the merged perimeter", "- 2.0 * length", "- length"),
    ],
    ("methods/multiresolution", "merging/test_rounds"): [("Chen 2012, scale squared", "power = 2", "power = 1")],
    ("imaging/gradients", "methods/test_edge_guided"): [
        ("Chen 2012, Eq. 12", "share * dx * dy", "0.0"),
        ("Chen 2012, Eq. 13", "square(xx - yy)", "square(xx + yy)"),
        ("Chen 2012, smoothing", "max(sigma, 0.01)", "0.01"),
    ],
    ("imaging/canny", "methods/test_edge_guided"): [
        ("Chen 2012, Eq. 14", "1 if xy >= 0.0 else -1", "-1 if xy >= 0.0 else 1"),
        ("Chen 2012, thinning", " & (here >= ahead)", ""),
        ("Chen 2012, linking", "grade if strong[chains[y, x]] else", "grade if chains[y, x] else"),
        ("Chen 2012, grading", "(slope[y, x] - low) / (high - low)", "slope[y, x] / high"),
        ("Chen 2012, high threshold", "peaks & scene.clear", "scene.clear"),
        ("Chen 2012, low threshold", "low_ratio * high", "0.3 * high"),
    ],
    ("imaging/half_partitions", "methods/test_edge_guided"): [
        ("Chen 2012, Eq. 15", "terms[head, 0] + (mean_a", "(mean_a"),
        ("Chen 2012, p of 1", "distance >= high", "distance >= low"),
        ("Chen 2012, p of 0.5", "0.5 if distance < low", "0.75 if distance < low"),
        ("Chen 2012, half of a gap", "_NON_EDGE, place) + 1) >> 1", "_NON_EDGE, place))"),
        ("Chen 2012, both passes", "Scan(1, cols, cols), Scan(cols, 1, rows)", "[Scan(1, cols, cols)]"),
    ],
    ("merging/veto", "methods/test_edge_guided"): [
        ("Chen 2012, Eq. 1", "> limit.epsilon", "> 1e9"),
        ("Chen 2012, Eq. 3", "from_weight(limit.inside[a] + limit.inside[b]) + weight", "weight"),
        ("Chen 2012, the 3 x 3 window", "elif distinct == 2:", "elif False:"),
        ("Chen 2012, short boundaries", "length < _NECK", "length < 0.0"),
    ],
    ("methods/edge_guided", "methods/test_edge_guided"): [
        ("Chen 2012, Eq. 2", "strength *= significance(scene, strength)", "pass"),
        ("Chen 2012, principal components", "if options.pca else", "if False else"),
        ("Chen 2012, denoising", "if options.denoise else", "if False else"),
        ("Chen 2012, the rising scale", "veto_graph.criterion, thresholds,", "veto_graph.criterion, thresholds[-1:],"),
    ],
    ("merging/regions", "methods/test_csvd"): [
        ("Chen 2015, Eq. 6", "size_a * size_b / (size_a + size_b)", "min(size_a, size_b)"),
    ],
    ("methods/csvd", "methods/test_csvd"): [
        ("Chen 2015, Eq. 7", "return factor * squared_distance(regions, a, b) / float32(band_count(regions))",
         "return factor * squared_distance(regions, a, b)"),
        ("Chen 2015, Eq. 10", "= factor * squared_distance(regions, a, b) / float32(band_count(regions))",
         "= factor * squared_distance(regions, a, b)"),
        ("Chen 2015, Eq. 11", "min(size(regions, b), parameters.size_cap)", "size(regions, b)"),
        ("Chen 2015, T", "float(options.size_cap)", "300.0"),
        ("Chen 2015, Eq. 12", "options.edge_penalty * scene.span", "0.0"),
        ("Chen 2015, ES_max", "options.edge_penalty * scene.span", "options.edge_penalty * 255"),
        ("Chen 2015, Eq. 13", "parameters.penalty * length / weight", "parameters.penalty / weight"),
        ("Chen 2015, Eq. 15", "math.sqrt(difference * exp_negative(", "(difference * exp_negative("),
        ("Chen 2015, initial segments", "options.initial_scale,", "0.0,"),
        ("Chen 2015, minor objects", "min_size = 20", "min_size = 1"),
    ],
    ("imaging/filters", "imaging/test_filters"): [
        ("Chen 2015, strips of two pixels", "0.5 * (step + beyond - behind)", "step"),
        ("Wang 2019, Eq. 3", "noise[band] / variance if", "0.5 if"),
        ("Wang 2019, Eq. 4", " - mean * mean, 0.0)", ", 0.0)"),
        ("Wang 2019, Eq. 5", ".cumsum(axis=1)", ""),
        ("Wang 2019, Eq. 6", "2.0 * across", "across"),
    ],
    ("methods/watershed_lambda", "methods/test_watershed_lambda"): [
        ("Wang 2019, Eq. 1", "* squared_distance(regions, a, b) / length", "* squared_distance(regions, a, b)"),
        ("Wang 2019, Eq. 2", "math.sqrt(squared_distance(regions, a, b))", "squared_distance(regions, a, b)"),
        ("Wang 2019, filtering", "if options.wiener_window > 1", "if False"),
        ("Wang 2019, equalising", "filters.equalise(scene, planes)", "planes"),
        ("Wang 2019, Eq. 7", "gradient, options.gradient_quantile)", "gradient, 0.25)"),
        ("Wang 2019, Eq. 8", "options.gradient_gain, floor", "1.0, floor"),
        ("Wang 2019, Eq. 9", "weight, parameters) - reward", "weight, parameters) + reward"),
        ("Wang 2019, Eq. 9, the smaller", "math.sqrt(min(size", "math.sqrt(max(size"),
        ("Wang 2019, lambda", '"length_penalty": span if', '"length_penalty": 1.0 if'),
        ("Wang 2019, the stop", "graph, options.merge_quantile", "graph, 0.9"),
        ("Wang 2019, ties", ", tie_rule=longer_then_smaller", ""),
        ("Wang 2019, longer first", "(63 - _quarter_octaves(length))", "_quarter_octaves(length)"),
        ("Wang 2019, smaller first", "| _quarter_octaves(min", "| 63 - _quarter_octaves(min"),
    ],
    ("imaging/lines", "methods/test_line_based"): [
        ("Lopez 2019, Eq. 1", "0.2125, 0.7154, 0.0721", "0.299, 0.587, 0.114"),
        ("Lopez 2019, Eq. 2", "(brightness[0, y, x] - low)", "brightness[0, y, x]"),
        ("Lopez 2019, Eq. 3", "share * logarithm(share)", "share * share"),
        ("Lopez 2019, slanted lines", "(x, 0, right - x, bottom)", "(x, 0, x, bottom)"),
        ("Lopez 2019, the richest line", "line_entropies.argmax()", "line_entropies.argmin()"),
    ],
    ("methods/line_based", "methods/test_line_based"): [
        ("Lopez 2019, regions on a line", "value if is_far else seed", "value"),
        ("Lopez 2019, the L-method's weights", "k * left[k - 1] + (len(y) - k) * right", "left[k - 1] + right"),
        ("Lopez 2019, refining the knee", "_split(y[: 2 * _split(y)])", "_split(y)"),
        ("Lopez 2019, the threshold", "1 + knee(regions_on_lines(scene.backend, profiles))", "14"),
        ("Lopez 2019, the line's seeds first", "seeds, options.seed", "seeds[:1], options.seed"),
        ("Lopez 2019, the scale", "len(pixels) / len(seeds)", "len(seeds) / len(pixels)"),
    ],
    ("imaging/growth", "methods/test_line_based"): [
        ("Lopez 2019, growth", "(int64(grey[i]) << 8)", "(int64(grey[i] | 1) << 8)"),
        ("Lopez 2019, random seeds", "scramble(seed, 1)", "scramble(0, 1)"),
    ],
    ("aggregation/coarsen", "methods/test_swa"): [
        ("SWA, seeds", "to_seeds > SEED_SHARE * total[i]", "to_seeds > 0.0"),
        ("SWA, larger seeds first", "tie_break, j) > _priority", "tie_break, j) < _priority"),
        ("SWA, interpolation", "p.weight[i, slot] / max(total, WEAKEST)", "p.weight[i, slot]"),
        ("SWA, the coarse graph", "share * graph.weight[k]", "graph.weight[k]"),
    ],
    ("aggregation/properties", "methods/test_swa"): [
        ("SWA, coupling", "exp_negative(contrast * math.sqrt(", "exp_negative(10.0 * math.sqrt("),
        ("SWA, filter responses", "0.5 * (xx + yy) + xy, 0.5", "0.5 * (xx + yy), 0.5"),
        ("SWA, orientations", "1.0 if energies[k] == steepest else 0.0", "0.25"),
        ("SWA, means", "pull = share * nodes.volume[i] / volume", "pull = share / volume"),
        ("SWA, variances", "math.sqrt(variance)", "0.0"),
        ("SWA, shape moments", "own[i, XY] + dx * dy", "own[i, XY]"),
        ("SWA, damping by spectrum", "weights.spectrum *", "0.0 *"),
        ("SWA, damping by filters", "texture = _relative", "texture = 0.0 * _relative"),
        ("SWA, damping by variance", "texture += _relative", "texture += 0.0 * _relative"),
        ("SWA, damping by orientation", "texture += 2.0 *", "texture += 0.0 *"),
        ("SWA, damping by shape", "weights.shape * shape", "0.0"),
        ("SWA, saliency", "external / max(graph.internal[i], WEAKEST)", "external"),
    ],
    ("aggregation/soft_levels", "methods/test_swa"): [
        ("SWA, handing down", "share += p.weight[i, other] * held", "share += held"),
        ("SWA, sharpening", "_SURE = 0.85", "_SURE = 1.0"),
    ],
    ("aggregation/pyramid", "methods/test_swa"): [
        ("SWA, the largest share", "(int64(votes.length[e]) << 32) |", ""),
    ],
    ("methods/pyramids", "methods/test_swa"): [
        ("SWA, the default level", "= variance - morans_i", "= variance + morans_i"),
        ("SWA, the levels' trend", "levels - gaps / slope", "levels + gaps / slope"),
    ],
    ("methods/swa", "methods/test_swa"): [
        ("SWA, salient segments", "- 1] < limit", "- 1] > limit"),
    ],
    ("objects/forest", "api/test_classify"): [
        ("SAS, Eq. 3", "/ tree.weighted_n_node_samples", "/ tree.weighted_n_node_samples[0]"),
        ("SAS, only trees that voted so", "[np.arange(len(table)), host_votes.argmax(axis=1)]", ".sum(axis=1)"),
    ],
    ("methods/self_adaptive", "methods/test_self_adaptive api/test_classify"): [
        ("SAS, Eq. 4", "weighed.argmax(", "weighed.argmin("),
        ("SAS, pooled importances", "level_range.pooled(importance, level_range.middle)", "importance"),
        ("SAS, features by level", "table(level_range.first + k) for", "table(level_range.first) for"),
        ("SAS, the level of a feature", "np.arange(level_range.learned),", "np.arange(level_range.learned)[::-1],"),
        ("SAS, strays", "<= _STRAY", "<= 1"),
        ("SAS, mixed segments", "<= _MIXED", "<= 1"),
        ("SAS, sure segments", "> _SURE)", "> 0)"),
        ("SAS, uniform segments", "np.where(is_uniform, levels, 0).max(axis=1)", "0"),
        ("SAS, merging", "ancestors[unit_levels, np.arange(len(unit_levels))] * len(ancestors) + ", ""),
    ],
}  # fmt: skip


def passes(copy, tests):
    files = [f"tests/{name}.py" for name in tests.split()]
    command = [sys.executable, "-B", "-m", "pytest", "-qx", "-n0", "-m", "not slow", *files]
    without_data = {name: value for name, value in os.environ.items() if name != "GPUSEG_TEST_DATA"}
    done = subprocess.run(command, cwd=copy, env=without_data, capture_output=True, timeout=600)
    assert done.returncode in (0, 1), done.stdout.decode()
    return done.returncode == 0


def main(words):
    survivors = []
    sound = set()  # the tests that are known to pass with no break
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*", "__pycache__"))
        for (source, tests), breaks in BREAKS.items():
            path = copy / "gpuseg" / f"{source}.py"
            text = path.read_text(encoding="utf-8")
            for step, code, broken in (row for row in breaks if not words or any(word in row[0] for word in words)):
                assert tests in sound or passes(copy, tests), f"the tests of {tests} fail with no break"
                sound.add(tests)
                compile(text.replace(code, broken), path, "exec")
                path.write_text(text.replace(code, broken), encoding="utf-8")
                if passes(copy, tests):
                    survivors.append(step)
                path.write_text(text, encoding="utf-8")
                print(f"{step}: {'SURVIVED' if step in survivors else 'noticed'}", flush=True)
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
