"""Every method on a GPU, against the CPU, the heap and cuCIM.

With no GPU, what the host pays to drive one.
"""

import importlib.util
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

import gpuseg
from benchmarks import pool
from benchmarks.common import Sample, load, mirrored, race, synthetic, table, timing_scenes
from benchmarks.speed import by_stage, labels_of
from gpuseg import methods
from gpuseg.backend import devices
from tests import mock_driver
from tests.reference import heap

SIDES = (512, 1024, 2048, 4096)
HEAP_SIDE = 2048  # the heap takes minutes beyond


def against_cpu_and_heap(index, values, repeats):
    """Print every method's time on one GPU, beside the CPU's and the sequential heap's."""
    on = {"cpu": "cpu", "gpu": f"cuda:{index}"}
    calls = {
        f"gpuseg {name} {kind}": partial(labels_of, values, name, on[kind]) for name in methods.MODULES for kind in on
    }
    if values.shape[1] <= HEAP_SIDE:
        planes = Sample("", values, None).planes
        heap.heap_merge(planes[:, :8, :8].copy(), heap.BAATZ)  # compile it
        calls["heap"] = partial(heap.heap_merge, planes, heap.BAATZ, 0.1, 0.5, threshold=900)
    seconds, labels = race(calls, repeats)
    rows = []
    for name in methods.MODULES:
        cpu, gpu = (f"gpuseg {name} {kind}" for kind in on)
        ratios = [seconds[peer] / seconds[gpu] if peer in seconds else None for peer in (cpu, "heap")]
        is_equal = bool((labels[cpu] == labels[gpu]).all())
        stages = by_stage(calls[gpu], devices.open_gpu(index).wait)
        rows.append([name, seconds[cpu], seconds[gpu], *ratios, is_equal, stages])
    heads = ["", "CPU, s", "GPU, s", "x CPU", "x heap (Baatz-Schaepe)", "equal labels", "GPU time by stage"]
    table(f"cuda:{index}, {' x '.join(map(str, values.shape[::-1]))}, host array to host labels", heads, rows)


def against_cucim(gpu, values, repeats):
    """Print the times of the steps that cuCIM has too. It has no segmentation."""
    import cupy
    from cucim.skimage import feature, measure

    band = values[0].astype(np.float32)
    device = f"cuda:{gpu}"
    labels = labels_of(values, "auto", device)
    wanted = ("area", "centroid", "intensity_mean", "intensity_min")
    pairs = {
        "Canny on one band": (
            lambda: gpuseg.canny(band, device=device),
            lambda: feature.canny(cupy.asarray(band)).get(),
        ),
        "attributes on one band": (
            lambda: gpuseg.attributes(labels, band, device=device),
            lambda: measure.regionprops_table(cupy.asarray(labels), cupy.asarray(band), wanted)["area"].get(),
        ),
    }
    with cupy.cuda.Device(gpu):
        times = {name: race(dict(zip(("gpuseg", "cuCIM"), pair)), repeats)[0] for name, pair in pairs.items()}
    rows = [[name, found["gpuseg"], found["cuCIM"], found["cuCIM"] / found["gpuseg"]] for name, found in times.items()]
    table(f"cuda:{gpu} against cuCIM, {len(band)} x {len(band)}", ["", "gpuseg, s", "cuCIM, s", "x cuCIM"], rows)


@cache
def _dispatcher(kernel, dimensions):
    """Return a kernel as numba-cuda usually launches it: it finds the arrays' types and places each time."""
    from numba import cuda

    from gpuseg.backend.cuda_compiler import _translator

    names = ", ".join(f"a{k}" for k in range(kernel.function.__code__.co_argcount - dimensions))
    scope = {"__name__": __name__, "body": _translator()(kernel.function, kernel.substitutions)}
    exec(compile(f"def entry({names}): body({'0, ' * dimensions}{names})", __file__, "exec"), scope)
    return cuda.jit(scope["entry"], lto=False)


def host_costs(gpu, path, with_peer):
    """Time the launches of a default run to a table, over the mock driver.

    Return their number, and their seconds in a first call, in later ones, and through numba-cuda's dispatcher.
    """
    warnings.simplefilter("ignore")
    image = mirrored((load(Path(path)) if path else synthetic(1000)).values, 1000)
    found = []
    launchers = [None]  # gpuseg's own
    if with_peer:
        launchers.append(lambda kernel, shape, *args: _dispatcher(kernel, len(shape))[1, 32](*args))
    for launch in launchers:
        for _ in range(4):
            with mock_driver.mirrored(launch) as launches:
                gpuseg.segment(image, device="cpu").to_geodataframe()
            found.append(sum(seconds for _, seconds in launches))
    return len(launches), found[0], float(np.median(found[1:4])), float(np.median(found[5:])) if with_peer else None


def over_the_mock_driver(settings):
    """Print the host's time in launches, and the GPU memory that each method needs."""
    path = settings.scene[0] if settings.scene else settings.data and settings.data / "scenes/brazil_aerial_3band.tif"
    with tempfile.TemporaryDirectory() as folder:
        runs = [mock_driver.run(host_costs, path and str(path.resolve()), peer, cache=folder) for peer in (False, True)]
    (launches, first, _, _), (_, second, warm, peer) = runs
    rows = [
        ["launches", launches, None],
        ["first call of the first process, s", first, None],
        ["first call of a second process, s", second, f"{second / first:.4f} of the first's"],
        ["a later call, s", warm, None],
        ["a launch, µs", round(1e6 * warm / launches), f"{warm / peer:.3f} of numba-cuda's dispatcher's"],
    ]
    table("The host's time in launches, over the mock driver: auto, 1000 x 1000, to a table", ["", "", "ratio"], rows)
    names = ("scenes/brazil_aerial_3band.tif", "scenes/sar_umbra_2000.tif") if settings.data else ()
    rows = mock_driver.run(pool.needs, [str((settings.data / name).resolve()) for name in names])
    heads = ["", *([Path(name).stem for name in names] or ["demo landscape"]), "pure speckle"]
    table("The least GPU memory that a megapixel runs in, over the estimate before its margin", heads, rows)


def run(settings):
    """Time each GPU, or with none the mock driver."""
    try:
        gpus = range(devices.count_gpus())
    except gpuseg.DeviceError as error:
        print(f"\nNo GPU is timed: {error}.")
        if mock_driver.AVAILABLE:
            over_the_mock_driver(settings)
        return
    values = timing_scenes(settings)[0].values
    for gpu in gpus:
        print(f"\ncuda:{gpu}: {devices.describe_gpu(gpu)}")
        for side in SIDES:
            against_cpu_and_heap(gpu, mirrored(values, side), settings.repeats)
        if importlib.util.find_spec("cucim"):
            against_cucim(gpu, mirrored(values, SIDES[-1]), settings.repeats)
