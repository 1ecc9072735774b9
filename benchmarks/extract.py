"""`extract` through its public interface: counter-examples, its time, its squared outlines, and a large scene."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import rasterio.features
import shapely

import gpuseg
from benchmarks.common import LEAST_DRAWN, four_bands_as_uint16, load, mirrored, race, table, usage_of, write
from benchmarks.map_scenes import has_one_class
from benchmarks.processes import COMMAND
from benchmarks.tiles import SIDE

SEEDS = range(3)
COUNTER_EXAMPLES = 10


def _examples(reference, seed):
    """Return an image of up to ten of the drawn objects, and at most half of them."""
    ids = np.flatnonzero(np.bincount(reference.ravel())[1:] >= LEAST_DRAWN) + 1
    return reference * np.isin(reference, np.random.default_rng(seed).choice(ids, min(10, len(ids) // 2), False))


def _extract(scene, examples, **options):
    """Run `extract` on a scene."""
    return gpuseg.extract(scene.values, examples=examples, mask=scene.valid, channel_axis=0, **options)


def _judged(labels, reference, examples):
    """Return the F1, and each find's verdict: the drawn object that it matches, 0 if none, or -1 if it is aside."""
    drawn_area, found_area = np.bincount(reference.ravel()), np.bincount(labels.ravel())
    is_aside = (examples > 0) | ((reference > 0) & (drawn_area < LEAST_DRAWN)[reference])
    both = (labels > 0) & (reference > 0) & ~is_aside
    (found, drawn), shared = np.unique([labels[both], reference[both]], axis=1, return_counts=True)
    matches = 2 * shared > found_area[found] + drawn_area[drawn] - shared
    verdict = np.where(2 * np.bincount(labels.ravel(), is_aside.ravel()) < found_area, 0, -1)
    verdict[found[matches]] = drawn[matches]
    wanted = len(np.unique(reference[(reference > 0) & ~is_aside]))
    return 2 * matches.sum() / (wanted + (verdict[1:] >= 0).sum()), verdict[1:]


def _with_counter_examples(scene, seed):
    """Return the F1 without and with points on the surest wrong finds, and the recall as reported and as it is."""
    examples = _examples(scene.reference, seed)
    first = _extract(scene, examples)
    before, verdict = _judged(first.labels, scene.reference, examples)
    finds = first.to_geodataframe()
    wrong = finds[verdict == 0].nlargest(COUNTER_EXAMPLES, "confidence").representative_point()
    points = np.zeros(examples.shape, np.uint8)
    points[wrong.y.astype(int), wrong.x.astype(int)] = 1
    after = _judged(_extract(scene, examples, counter_examples=points).labels, scene.reference, examples)[0]
    wanted = (np.bincount((scene.reference * (examples == 0)).ravel())[1:] >= LEAST_DRAWN).sum()
    return before, after, first.report["found_when_left_out"] / first.report["tested"], (verdict > 0).sum() / wanted


def _outlines(scene):
    """Return for each kind of outline the IoU and the corners of the finds that match a drawn building."""
    examples = _examples(scene.reference, 0)
    result = _extract(scene, examples)
    verdict = _judged(result.labels, scene.reference, examples)[1]
    traced = rasterio.features.shapes(scene.reference.astype(np.int32), scene.reference > 0)
    pieces = [(value, shapely.geometry.shape(shape)) for shape, value in traced]
    drawn = [shapely.union_all([shape for value, shape in pieces if value == k]) for k in verdict[verdict > 0]]
    tables = {kind: result.to_geodataframe(outline=kind)[verdict > 0] for kind in ("pixels", "smooth", "square")}
    if find_spec("buildingregulariser"):
        from buildingregulariser import regularize_geodataframe

        for tolerance in 1, 2, 3:  # pixels; the library asks for two or three
            given = tables["pixels"].set_crs(3857)
            found = regularize_geodataframe(
                given, simplify_tolerance=tolerance, parallel_threshold=2 * tolerance, num_cores=1
            )
            found = found.dissolve("label").reindex(given["label"])
            tables[f"buildingregulariser, at {tolerance}"] = found
    rows = {}
    for name, found in tables.items():
        shapes = shapely.make_valid(found.geometry.to_numpy())
        ious = shapely.area(shapely.intersection(shapes, drawn)) / shapely.area(shapely.union(shapes, drawn))
        rows[name] = np.nan_to_num(ious), shapely.get_num_coordinates(shapes) - 1
    return rows


def _large_scene(settings):
    """Print the time and the memory of `extract` and of `segment` on a large scene."""
    values = four_bands_as_uint16(settings)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, large = (write(folder / f"{side}.tif", mirrored(values, side)) for side in (1000, SIDE))
        objects = gpuseg.segment(small).to_geodataframe().query("300 < pixels < 3000")
        objects.nlargest(10, "mean_b1").to_file(folder / "examples.gpkg")
        flags = folder / "out.gpkg", "--overwrite", "--quiet"
        rows = []
        for command, own in ("segment", ()), ("extract", ("--examples", folder / "examples.gpkg")):
            usage_of(*COMMAND, command, small, *flags, *own, "--tile-size", 512)  # which compiles the kernels
            usage = usage_of(*COMMAND, command, large, *flags, *own)
            rows.append([f"`{command}`", usage.seconds, usage.peak_bytes / 1e9])
    table(f"{SIDE:,} x {SIDE:,} x 4 uint16 to a GeoPackage", ["", "seconds", "peak GB"], rows)


def on_test_scenes(settings):
    """Print the tables that need drawn objects."""
    folders = [folder for folder in sorted((settings.data / "reference").iterdir()) if has_one_class(folder)]
    scenes = [load(folder / "image.tif") for folder in folders]
    runs = np.array([[_with_counter_examples(scene, seed) for seed in SEEDS] for scene in scenes])
    heads = ["F1", f"with {COUNTER_EXAMPLES} counter-examples", "examples found when left out", "true recall"]
    table(f"Means over {len(scenes)} scenes and {len(SEEDS)} seeds", heads, [runs.mean(axis=(0, 1)).tolist()])

    seconds = []
    for scene in scenes:
        examples = _examples(scene.reference, 0)
        calls = {"segment": partial(scene.segment, "auto"), "extract": partial(_extract, scene, examples)}
        seconds.append(list(race(calls, settings.repeats)[0].values()))
    ratios = np.divide(*np.transpose(seconds)[::-1])
    rows = [[np.divide(*np.sum(seconds, axis=0)[::-1]), ratios.min(), ratios.max()]]
    table("Time from an array to labels, over that of segment", ["all scenes", "least", "most"], rows)

    by_scene = [_outlines(scene) for scene in scenes if "buildings" in scene.name]
    rows = [
        [
            name,
            np.mean([own[name][0].mean() for own in by_scene]),
            np.median(np.hstack([own[name][1] for own in by_scene])),
        ]
        for name in by_scene[0]
    ]
    table(
        f"Outlines of the buildings found in {len(by_scene)} scenes", ["", "IoU with the drawn", "median corners"], rows
    )


def run(settings):
    """Print all tables."""
    if settings.data:
        on_test_scenes(settings)
    _large_scene(settings)
