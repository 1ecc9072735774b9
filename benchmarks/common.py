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
SLOW = 8  # seconds; anything slower is run once


class Sample(NamedTuple):
    name: str
    values: np.ndarray
    reference: np.ndarray | None
    valid: np.ndarray | None = None

    @property
    def scene(self):
        return make_scene(
            CpuBackend(), self.values, np.ones(self.values.shape[1:], bool) if self.valid is None else self.valid
        )

    @property
    def planes(self):
        """Stretched as gpuseg does it."""
        return self.scene.planes

    def segment(self, method, **options):
        return gpuseg.segment(self.values, method, mask=self.valid, channel_axis=0, **options)

    def hierarchy(self, method, **options):
        return gpuseg.hierarchy(self.values, method, mask=self.valid, channel_axis=0, **options)

    @property
    def picture(self):
        """What the peers get: (rows, cols, bands) uint8, stretched from the 1st to the 99th percentile."""
        return np.ascontiguousarray(np.moveaxis(self.planes.clip(0, 255).astype(np.uint8), 0, -1))


def load(path):
    ids = path.with_name("reference_ids.tif")
    name = path.parent.name if path.name == "image.tif" else path.stem
    raster = Source(path).read()
    return Sample(name, raster.values, Source(ids).read().values[0] if ids.exists() else None, raster.valid)


def synthetic(size=1024, seed=0):
    scene = demo_scene.generate(size, seed)
    return Sample(f"demo landscape {size}/{seed}", scene.values, scene.objects)


def timing_scenes(settings):
    """A small and a large one."""
    known = "reference/austin_buildings_inria/image.tif", "scenes/brazil_aerial_3band.tif"
    paths = settings.scene or (settings.data and [settings.data / name for name in known])
    return [load(path) for path in paths] if paths else [synthetic(1024), synthetic(2048)]


def four_band_scene(settings):
    return load(settings.data / "scenes/naip_dakota_4band.tif") if settings.data else synthetic()


def reference_scenes(settings):
    """With the drawn objects that are `counted`."""
    paths = sorted(settings.data.glob("reference/*/image.tif")) if settings.data else []
    scenes = [load(path) for path in paths] or [synthetic(512, seed) for seed in range(3)]
    return [scene._replace(reference=counted(scene.reference)) for scene in scenes]


def mirrored(values, side):
    """Grown or cut to a square, by reflection."""
    growth = [(0, 0), *((0, max(side - size, 0)) for size in values.shape[1:])]
    return np.ascontiguousarray(np.pad(values, growth, "symmetric")[:, :side, :side])


def write(path, values, **options):
    shape = dict(zip(("count", "height", "width"), values.shape))
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(1, 0, 500_000, 0, -1, 5_400_000), **options}
    with rasterio.open(path, "w", dtype=values.dtype, tiled=True, photometric="minisblack", **shape, **place) as out:
        out.write(values)
    return path


def race(calls, repeats):
    """Interleaved runs after one to warm up. Returns each call's median seconds and its result."""
    results = {}
    times = {name: [] for name in calls}
    first = {}
    for turn in range(repeats + 1):
        for name, call in calls.items():
            if turn > 0 and first[name] > SLOW and not name.startswith("gpuseg"):
                continue
            began = time.perf_counter()
            results[name] = call()
            times[name].append(time.perf_counter() - began)
            first.setdefault(name, times[name][0])
    return {name: float(np.median(runs[1:] or runs)) for name, runs in times.items()}, results


def peak_bytes(call):
    """Of numpy arrays and Python objects, which is all that gpuseg's kernels use."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process(*command, **options):
    subprocess.run([str(part) for part in command], check=True, capture_output=True, **options)


def cpu_seconds(*command, env=None):
    """The CPU time of a whole process and its children, and what it printed."""
    before = os.times()
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system, done.stdout


def watched(*command, **how):
    """The seconds of a command, and the most resident memory of it and its children together."""
    began = time.perf_counter()
    peak = 0
    with psutil.Popen([str(part) for part in command], **how) as running:
        while running.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in (running, *running.children(recursive=True))))
            except psutil.Error:
                continue
            time.sleep(0.02)
    if running.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - began, peak


def best_iou(labels, reference):
    return None if reference is None else gpuseg.evaluate(labels, reference=reference, device="cpu")["best_iou"]


def mean_best_iou(labels, drawn):
    """Quicker, where the drawn objects are already `counted`."""
    return float(next(best_ious(iter([labels]), drawn)).mean())


def counted(drawn):
    """The drawn objects that count in the best IoU, which are those of 25 pixels or more, numbered from 1."""
    drawn = compacted(drawn).image
    return compacted(drawn * (np.bincount(drawn.ravel()) >= 25)[drawn]).image


def spread(values, digits=3):
    """The mean and the standard deviation."""
    return f"{np.mean(values):,.{digits}f} ± {np.std(values):,.{digits}f}"


def ahead(ours, theirs):
    """Where higher is better."""
    return f"{np.greater(ours, theirs).sum()} of {np.not_equal(ours, theirs).sum()}"


def table(title, heads, rows):
    def cell(value):
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float | np.floating):
            return f"{value:.3f}" if abs(value) < 3 else f"{value:,.1f}"
        return "-" if value is None else f"{value:,}" if isinstance(value, int | np.integer) else str(value)

    lines = [heads, ["---"] * len(heads), *([cell(value) for value in row] for row in rows)]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
