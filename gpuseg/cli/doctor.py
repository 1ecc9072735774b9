"""gpuseg doctor"""

import platform
import time
from typing import Any

import click
import numpy as np

from gpuseg import landscape, methods
from gpuseg.backend import devices
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.cli import shared
from gpuseg.errors import DeviceError, first_line
from gpuseg.trial import run_method, trial

_LIBRARIES = "rasterio", "pyogrio", "shapely", "geopandas", "scikit-learn", "dask", "distributed"


def _timed(name: str, backend: Backend, scene: landscape.Landscape) -> tuple[Any, float]:
    """The labels, and the seconds of a second run, from host array to host labels."""
    arguments = name, scene.values, np.ones(scene.objects.shape, bool), scene.classes[scene.objects - 1] + 1, backend
    with backend.active():
        run_method(*arguments)
        began = time.perf_counter()
        return run_method(*arguments), time.perf_counter() - began


def _compare(card: int, scene: landscape.Landscape) -> bool:
    rows = [["method", "labels", "cpu s", "gpu s", "speed-up"]]
    for name in methods.MODULES:
        failure = devices.gpu_failure(card, name, trial(name), remember=False)
        try:
            if failure is None:
                (wanted, cpu), (found, gpu) = (_timed(name, b, scene) for b in (CpuBackend(), devices.open_gpu(card)))
                verdict = "equal" if (wanted == found).all() else "DIFFERENT"
                rows.append([name, verdict, f"{cpu:.3f}", f"{gpu:.3f}", f"{cpu / gpu:.2f}x"])
        except Exception as error:  # the report matters most when something is broken
            failure = f"{type(error).__name__}: {first_line(error)}"
        if failure:
            click.echo(f"{name} failed: {failure}")
            rows.append([name, "FAILED", "-", "-", "-"])
    click.echo(shared.table(rows))
    return all(row[1] == "equal" for row in rows[1:])


@click.command("doctor")
@click.option("--size", type=click.IntRange(128, 16_000), default=1024, show_default=True, help="Test scene side.")
def command(size: int) -> None:
    """Report versions and devices, and test every method on each GPU against the CPU.

    Paste the output into a bug report. The exit status is 1 if a GPU fails; having none is not a failure.
    """
    import rasterio

    cpu = CpuBackend()
    found = devices.versions(devices.PACKAGES + devices.PACKAGES_BY_CUDA + _LIBRARIES)
    click.echo(f"Python {platform.python_version()} on {platform.platform()}, GDAL {rasterio.__gdal_version__}")
    click.echo("\n".join(f"  {name} {version}" for name, version in found.items()))
    click.echo(f"CPU: usable, {cpu.threads} threads, {cpu.free_bytes() / 1e9:.1f} GB free")
    try:
        cards = devices.count_gpus()
    except DeviceError as error:
        click.echo(f"GPU: none usable. {error}.")
        return
    scene, passed = landscape.generate(size), True
    for card in range(cards):
        click.echo(f"cuda:{card}: " + ", ".join(f"{key} {value}" for key, value in devices.describe_gpu(card).items()))
        passed &= _compare(card, scene)
    if not passed:
        raise DeviceError("a GPU did not match the CPU; use --device cpu, and report the output above")
