"""gpuseg warm-up"""

import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

import gpuseg
from gpuseg import methods, progress
from gpuseg.backend.cache import cache_dir
from gpuseg.cli import console, shared
from gpuseg.errors import OptionError, OutputError
from gpuseg.io.inputs.source import Source
from gpuseg.io.limits import require_bands
from gpuseg.io.writing.write_raster import write_geotiff
from gpuseg.running import demo_scene
from gpuseg.running.self_check import backend_for, work_of

_TYPES = "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"
_SIDE = 128
_LARGE = 512  # some kernels run only on long arrays


def _scene(path: Path, side: int, bands: int, dtype: str) -> tuple[Path, Any]:
    """The file, with a corner of nodata, and its objects."""
    scene = demo_scene.generate(side)
    values = 1 + np.stack([np.roll(scene.values[k % 4], k // 4) for k in range(bands)]) % 4000 // 32
    values[:, :9, :9] = 0
    write_geotiff(path, scene.grid, [("", [(scene.grid.whole, band.astype(dtype))]) for band in values], dtype, 0, {})
    return path, scene.objects


def _segment(image: Path, objects: Any, name: str, running: dict[str, Any]) -> None:
    method = methods.get(name)
    folder = image.parent
    own = {"samples": objects % 3, "trees": 2} if "samples" in methods.option_fields(name) else {}
    ways: list[dict[str, Any]] = [{}, {"min_size": 9}]
    ways += [{"tile_size": len(objects) // 2}] * method.works_in_tiles + [{"n_segments": 9}] * method.stops_at_count
    for way in ways:
        gpuseg.segment(image, name, **own, **way, **running).save(folder / "objects.gpkg", overwrite=True)


def _measure(image: Path, objects: Any, running: dict[str, Any]) -> None:
    found = gpuseg.segment(image, examples=objects * (objects % 4 == 0), **running)
    found.to_geodataframe(texture=True)
    gpuseg.evaluate(found, reference=objects, **running)
    gpuseg.attributes(objects, image, stats=["median"], **running)
    gpuseg.classify(found, samples=objects % 3, trees=2, **running)


def _require_cache() -> None:
    try:
        cache_dir().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_dir()).close()
    except OSError as error:
        raise OutputError(
            f"cannot keep kernels in {cache_dir()} ({error.strerror}); set GPUSEG_CACHE_DIR to a writable folder"
        ) from error


@click.command("warm-up")
@click.option("--methods", "names", metavar="M,M", help="[default: all]")
@click.option("--bands", type=shared.Numbers(int), default="1,3,4", show_default=True, help="Numbers of bands.")
@click.option("--types", default="uint8,uint16,int16,float32", show_default=True, metavar="T,T", help="Of the pixels.")
@click.option("--like", metavar="FILE", help="Take the bands and the type of this raster instead.")
@shared.device_options
@shared.quiet
@shared.printing_options
def command(names: str | None, bands: tuple[int, ...], types: str, like: str | None, **running: Any) -> None:
    """Compile the kernels now, as when you build a container or before a cluster's workers start.

    They are kept in the cache folder. Whatever this leaves out is compiled when it is first needed.
    """
    chosen = names.split(",") if names else list(methods.MODULES)
    kinds = types.split(",")
    if like:
        source = Source(like)
        bands = (len(source.bands),)
        kinds = [source.dtype.name]
    if odd := [kind for kind in kinds if kind not in _TYPES] + [count for count in bands if count < 1]:
        raise OptionError(f"{odd[0]} is not a type or a number of bands; the types are {', '.join(_TYPES)}")
    require_bands(max(bands), "--bands")
    works = [work_of(name) for name in chosen if methods.get(name)]
    _require_cache()
    # Kernels depend on the number of bands or on the type, and not on both.
    scenes = [(_LARGE, bands[0], kinds[0]), *((_SIDE, n, kinds[0]) for n in bands[1:])]
    scenes += [(_SIDE, bands[0], kind) for kind in kinds[1:]]
    with console.working(), tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for done, (scene, name) in enumerate(itertools.product(scenes, chosen)):
            progress.stage("compiling", done / (len(scenes) * len(chosen)))
            with progress.listening(progress.Listener()):
                if name == chosen[0]:
                    made = _scene(Path(folder, f"{done}.tif"), *scene)
                    _measure(*made, running)
                _segment(*made, name, running)
        for work in works:  # the rare paths
            with (backend := backend_for(running["device"], running["threads"], work.method)).active():
                work.trial(backend)
    console.tell(f"The kernels are in {cache_dir()}")
    console.conclude([], methods=chosen, bands=bands, types=kinds, cache=str(cache_dir()))
