"""Pixels, bands, memory, and images that are hard for merge rounds."""

from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.common import four_band_scene, median_seconds, mirrored, peak_bytes, table, timing_scenes
from benchmarks.speed import labels_of
from gpuseg import methods
from tests.helpers import hard_images


def run(settings):
    """Print how time and memory grow with pixels and bands, and the time on hard images."""
    small = timing_scenes(settings)[0].values
    four = four_band_scene(settings).values
    rows = []
    for method in methods.MODULES:
        times = _seconds(method, [mirrored(small, side) for side in (1000, 3162)], 1)
        memory = peak_bytes(partial(labels_of, four, method)) / four[0].size
        rows.append([method, times[1] / times[0], round(memory)])
    table("Pixels and memory", ["", "time, 10 Mpx / 1", "bytes/px at 4 bands"], rows)

    random = np.random.default_rng(0)
    rows = []
    cubes = [
        (four[np.arange(b) % 4, :500, :500] + random.normal(0, 1, (b, 500, 500))).astype(np.float32)
        for b in (1, 4, 20, 200)
    ]
    images = [mirrored(small, side) for side in (1000, 2000, 6325)] + cubes
    for method in "auto", "multiresolution":
        rows.append([method, *(1e6 * time / image[0].size for time, image in zip(_seconds(method, images, 1), images))])
    pictures = [np.ascontiguousarray(np.moveaxis(image, 0, -1)) for image in images[:2] + cubes]
    times = median_seconds({str(k): partial(peers.felzenszwalb, picture) for k, picture in enumerate(pictures)}, 0)
    per_pixel = [1e6 * time / picture[..., 0].size for time, picture in zip(times, pictures)]
    rows.append(["felzenszwalb", *per_pixel[:2], None, *per_pixel[2:]])
    table("Seconds a megapixel", ["", "1 Mpx", "4 Mpx", "40 Mpx", "1 band", "4 bands", "20 bands", "200 bands"], rows)

    hard = hard_images(1000)
    rows = []
    for method in "auto", "multiresolution":
        real, *times = _seconds(method, [mirrored(small, 1000), *hard.values()], 3)
        rows.append([method, *(time / real for time in times)])
    table("Time on hard images, over that on a real scene of their size", ["", *hard], rows)


def _seconds(method, images, repeats):
    """Return a method's median seconds on each image."""
    calls = {f"gpuseg {k}": partial(labels_of, image, method) for k, image in enumerate(images)}
    return median_seconds(calls, repeats)
