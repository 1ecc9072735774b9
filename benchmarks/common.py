"""Scenes, timing and tables."""

import os
import subprocess
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import rasterio

import gpuseg
from gpuseg.backend.cpu import CpuBackend
from gpuseg.imaging.scene import make_scene
from gpuseg.io.inputs.label_images import compacted
from gpuseg.io.inputs.source import Source
from gpuseg.running import demo_scene
from gpuseg.running.scales import best_ious

ROOT = Path(__file__).absolute().parents[1]
SLOW = 8  # seconds; a peer that is slower is run once
LEAST_DRAWN = 25  # pixels, from which a drawn object counts in the best IoU


class Sample(NamedTuple):
    """A test image, with its drawn objects if it has any."""

    name: str
    values: np.ndarray
    reference: np.ndarray | None
    valid: np.ndarray | None = None

    @property
    def scene(self):
        """The scene as the methods get it."""
        valid = np.ones(self.values.shape[1:], bool) if self.valid is None else self.valid
        return make_scene(CpuBackend(), self.values, valid)

    @property
    def planes(self):
        """The bands, stretched as gpuseg does it."""
        return self.scene.planes

    def segment(self, method, **options):
        """Segment the image."""
        return gpuseg.segment(self.values, method, mask=self.valid, channel_axis=0, **options)

    def hierarchy(self, method, **options):
        """Return the image's hierarchy."""
        return gpuseg.hierarchy(self.values, method, mask=self.valid, channel_axis=0, **options)

    @property
    def picture(self):
        """What the peers get: (rows, cols, bands) uint8, stretched from the 1st to the 99th percentile."""
        return np.ascontiguousarray(np.moveaxis(self.planes.clip(0, 255).astype(np.uint8), 0, -1))


def load(path):
    """Read an image, and the reference_ids.tif beside it."""
    ids = path.with_name("reference_ids.tif")
    name = path.parent.name if path.name == "image.tif" else path.stem
    raster = Source(path).read()
    return Sample(name, raster.values, Source(ids).read().values[0] if ids.exists() else None, raster.valid)


def synthetic(size=1024, seed=0):
    """Return the demo landscape, with its true objects."""
    scene = demo_scene.generate(size, seed)
    return Sample(f"demo landscape {size}/{seed}", scene.values, scene.objects)


def timing_scenes(settings):
    """Return the scenes that are timed: by default a small and a large one."""
    known = "reference/austin_buildings_inria/image.tif", "scenes/brazil_aerial_3band.tif"
    paths = settings.scene or (settings.data and [settings.data / name for name in known])
    return [load(path) for path in paths] if paths else [synthetic(1024), synthetic(2048)]


def four_band_scene(settings):
    """Return a NAIP scene, or else the demo landscape."""
    return load(settings.data / "scenes/naip_dakota_4band.tif") if settings.data else synthetic()


def reference_scenes(settings):
    """Return the scenes that have drawn objects, with only those that are `counted`."""
    paths = sorted(settings.data.glob("reference/*/image.tif")) if settings.data else []
    scenes = [load(path) for path in paths] or [synthetic(512, seed) for seed in range(3)]
    return [scene._replace(reference=counted(scene.reference)) for scene in scenes]


def mirrored(values, side):
    """Grow an image to a square by reflection, or cut it to one."""
    growth = [(0, 0), *((0, max(side - size, 0)) for size in values.shape[1:])]
    return np.ascontiguousarray(np.pad(values, growth, "symmetric")[:, :side, :side])


def write(path, values, **options):
    """Write an array as a tiled GeoTIFF, and return its path."""
    shape = dict(zip(("count", "height", "width"), values.shape))
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(1, 0, 500_000, 0, -1, 5_400_000), **options}
    with rasterio.open(path, "w", dtype=values.dtype, tiled=True, photometric="minisblack", **shape, **place) as out:
        out.write(values)
    return path


def four_bands_as_uint16(settings):
    """Return the values of the four-band scene in 12 bits, as Sentinel-2 has them."""
    values = four_band_scene(settings).values
    return values.astype(np.uint16) * (16 if values.dtype == np.uint8 else 1)


def race(calls, repeats):
    """Time calls in turns, after one turn to warm up. Return each one's median seconds, and its result, by name."""
    results = {}
    times = {name: [] for name in calls}
    for turn in range(repeats + 1):
        for name, call in calls.items():
            if turn > 0 and times[name][0] > SLOW and not name.startswith("gpuseg"):
                continue
            began = time.perf_counter()
            results[name] = call()
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(runs[1:] or runs)) for name, runs in times.items()}, results


def peak_bytes(call):
    """Return a call's peak bytes of numpy arrays and Python objects, which is all that gpuseg's kernels use."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process(*command, **options):
    """Run a command, which must succeed."""
    subprocess.run([str(part) for part in command], check=True, capture_output=True, **options)


def cpu_seconds(*command, env=None):
    """Run a command. Return the CPU time of its process and children, and what it printed."""
    before = os.times()
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system, done.stdout


def median_seconds(calls, repeats):
    """Return the median seconds of a `race`, in the order of the calls."""
    seconds, _ = race(calls, repeats)
    return list(seconds.values())


class Usage(NamedTuple):
    """What a process took."""

    seconds: float
    peak_bytes: int  # resident, of it and its children together


def usage_of(*command, **how):
    """Run a command, and return its `Usage`."""
    began = time.perf_counter()
    peak = 0
    with psutil.Popen([str(part) for part in command], **how) as running:
        while running.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in (running, *running.children(recursive=True))))
            except psutil.Error:  # a child has just ended
                continue
            time.sleep(0.02)
    if running.returncode:
        raise RuntimeError(f"{command} failed")
    return Usage(time.perf_counter() - began, peak)


def best_iou(labels, reference):
    """Return the mean best IoU of the drawn objects, or None if there are none."""
    return None if reference is None else gpuseg.evaluate(labels, reference=reference, device="cpu")["best_iou"]


def mean_best_iou(labels, drawn):
    """Return the same as `best_iou` but quicker, for drawn objects that are already `counted`."""
    return float(next(best_ious(iter([labels]), drawn)).mean())


def counted(drawn):
    """Return the drawn objects that count in the best IoU, numbered from 1."""
    drawn = compacted(drawn).image
    return compacted(drawn * (np.bincount(drawn.ravel()) >= LEAST_DRAWN)[drawn]).image


def split_examples(drawn):
    """Return where up to ten of the drawn objects lie, and at most half of them, chosen at random."""
    count = int(drawn.max())
    return np.isin(drawn, 1 + np.random.default_rng(0).choice(count, min(10, count // 2), replace=False))


def spread(values, digits=3):
    """Return the mean and the standard deviation as text."""
    return f"{np.mean(values):,.{digits}f} ± {np.std(values):,.{digits}f}"


def ahead(ours, theirs):
    """Return on how many scenes ours is higher, of those where the two differ."""
    return f"{np.greater(ours, theirs).sum()} of {np.not_equal(ours, theirs).sum()}"


def table(title, heads, rows):
    """Print a Markdown table."""

    def cell(value):
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float | np.floating):
            return f"{value:.3f}" if abs(value) < 3 else f"{value:,.1f}"
        if isinstance(value, int | np.integer):
            return f"{value:,}"
        return "-" if value is None else str(value)

    lines = [heads, ["---"] * len(heads), *([cell(value) for value in row] for row in rows)]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def write_samples(values, path):
    """Write a CSV of 600 points, in four classes by the rank of their last band, and return its path."""
    y, x = np.random.default_rng(0).integers(0, min(values.shape[1:]), (2, 600))
    kinds = np.argsort(np.argsort(values[-1, y, x], kind="stable")) * 4 // len(y)
    points = np.column_stack([500_000.5 + x, 5_399_999.5 - y, kinds])
    np.savetxt(path, points, ("%.1f", "%.1f", "%d"), ",", header="x,y,class", comments="")
    return path
