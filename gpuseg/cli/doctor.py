"""`gpuseg doctor`: report versions and devices, and test and time each GPU."""

import platform
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from affine import Affine

from gpuseg import methods
from gpuseg.api.segment import segment
from gpuseg.backend import devices, installed, speeds
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.cpu_compiler import VARIABLE
from gpuseg.backend.maths import ceil_div
from gpuseg.cli import console, shared
from gpuseg.errors import DeviceError, GpusegError, first_line
from gpuseg.imaging.labels import components
from gpuseg.io.grid import Grid
from gpuseg.io.writing.write_raster import write_geotiff
from gpuseg.options import Json
from gpuseg.running import demo_scene, timing
from gpuseg.running.demo_scene import Landscape
from gpuseg.running.self_check import workload_of
from gpuseg.running.timing import TimedSeries

_LIBRARIES = "rasterio", "pyogrio", "shapely", "geopandas", "scikit-learn", "dask", "distributed"
_SMALLEST = 128  # the least side of a test scene
KEPT_FROM = 1024  # the side from which times are stored; smaller scenes say too little of large ones


def _check_cpu() -> bool:
    """Compile and run some kernels afresh. Return whether our own compiler did, or raise DeviceError if none can."""
    with tempfile.TemporaryDirectory() as folder:
        backend = CpuBackend(code_folder=Path(folder))
        labels = components(backend, np.array([[1, 0, 1], [1, 0, 2]], np.int32))
    if backend.to_host(labels.image).tolist() != [[1, 0, 2], [1, 0, 3]]:
        raise DeviceError(f"the CPU's kernels give a wrong answer; report the output above, and try {VARIABLE}=numba")
    return backend.compiler.is_own


def _open_and_describe(gpu: int) -> float | None:
    """Open and describe a GPU. Return the seconds that this took, or None if it refuses."""
    began = time.perf_counter()
    try:
        about = devices.describe_gpu(gpu) | {"free": f"{devices.open_gpu(gpu).free_bytes() / 1e9:.1f} GB"}
    except Exception as error:  # the report matters most when something is broken
        console.tell(f"cuda:{gpu} cannot be opened, so it may be busy or exclusive: {first_line(error)}")
        return None
    console.tell(f"cuda:{gpu}: " + ", ".join(f"{key} {value}" for key, value in about.items()))
    return time.perf_counter() - began


def _check_and_time(gpu: int, name: str, scenes: list[Landscape], cpu: TimedSeries) -> TimedSeries | None:
    """Check a method on a GPU against the CPU, and print the verdict. Return its times if it passes."""
    began = time.perf_counter()
    failure = devices.gpu_failure(gpu, workload_of(name, tiles=1), remember=False)
    checking = time.perf_counter() - began
    try:
        if failure is None:
            found = timing.series(name, devices.open_gpu(gpu), scenes)
            if all((ours.labels == theirs.labels).all() for ours, theirs in zip(found.warm, cpu.warm)):
                console.tell(f"{name} on cuda:{gpu}: labels equal; the check took {checking:.1f} s, with any compiling")
                return found
            failure = "its labels differ from the CPU's"
    except Exception as error:
        failure = f"{type(error).__name__}: {first_line(error)}"
    console.tell(f"{name} on cuda:{gpu} FAILED: {failure}")
    return None


def _time_rows(device: str, found: TimedSeries, start: float, cpu: TimedSeries) -> list[list[str]]:
    """Return a device's rows of the table of times. `start` is the seconds that it takes to start."""
    rows = []
    for run, on_cpu in zip(found.warm, cpu.warm):
        times = f"{start + run.seconds:.3f}", f"{run.seconds:.3f}", f"{on_cpu.seconds / run.seconds:.2f}x"
        stages = ", ".join(f"{stage} {seconds:.3f}" for stage, seconds in run.stages.items())
        rows.append([device, str(len(run.labels)), *times, stages])
    return rows


def _compare(name: str, opening: dict[int, float], scenes: list[Landscape], keep: bool) -> list[str]:
    """Test and time a method on each GPU, and return the GPUs that pass.

    `opening` has the seconds that each took to open. With `keep`, the times are stored for `device="auto"`.
    """
    backend = CpuBackend()
    gpus = {}
    cpu = timing.series(name, backend, scenes)
    rows = [
        ["device", "side", "cold s", "warm s", "speed-up", "warm s by stage"],
        *_time_rows("cpu", cpu, cpu.loading, cpu),
    ]
    for gpu, seconds in opening.items():
        if found := _check_and_time(gpu, name, scenes, cpu):
            gpus[gpu] = speeds.Timing(seconds + found.loading, [run.seconds for run in found.warm])
            rows += _time_rows(f"cuda:{gpu}", found, gpus[gpu].start, cpu)
    console.tell(console.table(rows))
    if keep and gpus:
        sizes = [speeds.size_of(scene.objects.size, len(scene.values)) for scene in scenes]
        on_cpu = speeds.Timing(cpu.loading, [run.seconds for run in cpu.warm])
        speeds.save(name, speeds.Measured(sizes, backend.threads, on_cpu, gpus))
    return [f"cuda:{gpu}" for gpu in gpus]


def _file_to_file(image: Path, tile_size: int, device: str) -> tuple[float, bytes]:
    """Return the seconds of a second tiled run to a GeoPackage, and its labels."""
    for _ in range(2):
        began = time.perf_counter()
        result = segment(image, tile_size=tile_size, device=device)
        result.save(image.with_suffix(".gpkg"), overwrite=True)
        seconds = time.perf_counter() - began
    return seconds, result.labels.tobytes()


def _compare_in_tiles(names: list[str], scene: Landscape) -> list[str]:
    """Time the default method in 2 x 2 tiles, from a GeoTIFF to a GeoPackage. Return the GPUs that match the CPU."""
    from rasterio import CRS

    rows, cols = scene.objects.shape
    grid = Grid(rows, cols, Affine(1, 0, 500_000, 0, -1, 0), CRS.from_epsg(32631))
    good = []
    bands = [(f"b{number}", [(grid.whole, plane)]) for number, plane in enumerate(scene.values, 1)]
    with tempfile.TemporaryDirectory() as folder:
        image = Path(folder, "scene.tif")
        write_geotiff(image, grid, bands, scene.values.dtype.name, 0, {})
        on_cpu, expected = _file_to_file(image, ceil_div(grid.cols, 2), "cpu")
        console.tell(f"In 2 x 2 tiles, from file to file, the CPU takes {on_cpu:.2f} s")
        for device in names:
            try:
                seconds, labels = _file_to_file(image, ceil_div(grid.cols, 2), device)
                verdict = "FAILED: labels differ"
                if labels == expected:
                    verdict = f"{seconds:.2f} s, {on_cpu / seconds:.2f}x"
                    good.append(device)
            except GpusegError as error:
                verdict = f"FAILED: {error}"
            console.tell(f"  {device}: {verdict}")
    return good


@click.command("doctor")
@click.option(
    "--size", type=click.IntRange(_SMALLEST, 16_000), default=1024, show_default=True, help="Largest test scene's side."
)
@shared.json_option
def command(size: int) -> None:
    """Report versions and devices, run a kernel on the CPU, and test and time every method on each GPU.

    --device auto goes by these times from then on. Paste the output into a bug report. The exit status is 1 if the CPU
    or a GPU fails; having no GPU is not a failure.
    """
    import rasterio

    cpu = CpuBackend()
    found = installed.versions(installed.PACKAGES + _LIBRARIES)
    console.tell(f"Python {platform.python_version()} on {platform.platform()}, GDAL {rasterio.__gdal_version__}")
    console.tell("\n".join(f"  {name} {version}" for name, version in found.items()))
    compiler = "own" if _check_cpu() else "numba"
    console.tell(f"CPU: usable, {cpu.threads} threads, {cpu.free_bytes() / 1e9:.1f} GB free, compiler: {compiler}")
    about: dict[str, Json] = {"packages": found, "threads": cpu.threads, "free_bytes": cpu.free_bytes()}
    about["cpu_compiler"] = compiler
    began = time.perf_counter()
    try:
        gpus = devices.count_gpus()
    except DeviceError as error:
        console.tell(f"GPU: none usable. {error}.")
        console.conclude([], **about, cards=0, passed={}, reason=str(error))
        return
    importing = time.perf_counter() - began
    opening = {gpu: importing + seconds for gpu in range(gpus) if (seconds := _open_and_describe(gpu)) is not None}
    passed = {}
    if opening:
        console.tell("Cold is a new process with its kernels on disk, and warm is any later call.")
        scenes = [demo_scene.generate(side) for side in sorted({max(size // k, _SMALLEST) for k in (4, 2, 1)})]
        passed = {name: _compare(name, opening, scenes, keep=size >= KEPT_FROM) for name in methods.MODULES}
        if passed[methods.DEFAULT]:
            passed[methods.DEFAULT] = _compare_in_tiles(passed[methods.DEFAULT], scenes[-1])
    console.conclude([], **about, cards=gpus, passed=passed)
    if any(len(good) < gpus for good in (opening, *passed.values())):
        raise DeviceError(
            "a GPU could not be used or did not match the CPU; use --device cpu, and report the output above"
        )
