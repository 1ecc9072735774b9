"""`gpuseg warm-up`: compile the kernels, by running every method on small made scenes."""

import itertools
import tempfile
import warnings
from pathlib import Path

import click
import numpy as np

import gpuseg
from gpuseg import methods, progress
from gpuseg.arrays import HostArray
from gpuseg.backend.cache import cache_dir
from gpuseg.cli import console, shared
from gpuseg.errors import OptionError, OutputError
from gpuseg.io.inputs.source import Source
from gpuseg.io.limits import require_bands
from gpuseg.io.writing.write_raster import write_geotiff
from gpuseg.options import Keywords
from gpuseg.running import demo_scene
from gpuseg.running.self_check import backend_for, workload_of

_TYPES = "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"
_SIDE = 128  # of most scenes
_LARGE = 512  # some kernels run only on long arrays


def _write_scene(path: Path, side: int, bands: int, dtype: str) -> HostArray:
    """Write a made scene with a corner of nodata, and return its true objects."""
    scene = demo_scene.generate(side)
    # Further bands are shifted copies of the landscape's four.
    values = np.stack([np.roll(scene.values[k % 4], k // 4) for k in range(bands)])
    values = 1 + values % 4000 // 32  # from 1 to 125, which every type holds
    values[:, :9, :9] = 0
    write_geotiff(path, scene.grid, [("", [(scene.grid.whole, band.astype(dtype))]) for band in values], dtype, 0, {})
    return scene.objects


def _segment_every_way(image: Path, objects: HostArray, name: str, execution: Keywords) -> None:
    """Run one method in each way that has kernels of its own."""
    method = methods.get(name)
    own: Keywords = {"samples": objects % 3, "trees": 2} if "samples" in methods.option_fields(name) else {}
    ways: list[Keywords] = [{}, {"min_size": 9}, {"tile_size": len(objects) // 2}]
    if method.stops_at_count:
        ways.append({"n_segments": 9})
    for way in ways:
        gpuseg.segment(image, name, **own, **way, **execution).save(image.parent / "objects.gpkg", overwrite=True)


def _measure_every_way(image: Path, objects: HostArray, execution: Keywords) -> None:
    """Run the calls that adapt to, measure, extract and classify objects."""
    found = gpuseg.segment(image, examples=np.where(objects % 4 == 0, objects, 0), **execution)
    found.to_geodataframe(texture=True)
    gpuseg.evaluate(found, reference=objects, **execution)
    gpuseg.attributes(objects, image, stats=["median"], **execution)
    gpuseg.extract(image, examples=np.where(objects % 2 == 0, objects, 0), **execution)
    gpuseg.classify(found, samples=objects % 3, trees=2, **execution)


def _require_cache() -> None:
    """Raise OutputError if the cache folder cannot be written."""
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
def command(
    names: str | None, bands: tuple[int, ...], types: str, like: str | None, device: str, threads: int | None
) -> None:
    """Compile the kernels now, as when you build a container or before a cluster's workers start.

    They are kept in the cache folder. Whatever this leaves out is compiled when it is first needed.
    """
    chosen = names.split(",") if names else list(methods.MODULES)
    kinds = types.split(",")
    if like:
        source = Source(like)
        bands = (len(source.bands),)
        kinds = [source.dtype.name]
    odd = [kind for kind in kinds if kind not in _TYPES] + [count for count in bands if count < 1]
    if odd:
        raise OptionError(f"{odd[0]} is not a type or a number of bands; the types are {', '.join(_TYPES)}")
    require_bands(max(bands), "--bands")
    for name in chosen:
        methods.get(name)  # refuses an unknown one
    _require_cache()
    # Kernels depend on the number of bands or on the type, and not on both.
    scenes = [(_LARGE, bands[0], kinds[0]), *((_SIDE, n, kinds[0]) for n in bands[1:])]
    scenes += [(_SIDE, bands[0], kind) for kind in kinds[1:]]
    execution: Keywords = {"device": device, "threads": threads}
    with console.working(), tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for done, (scene, name) in enumerate(itertools.product(scenes, chosen)):
            progress.stage("compiling", done / (len(scenes) * len(chosen)))
            with progress.listening(progress.Listener()):  # hides the stages of each run
                if name == chosen[0]:
                    image = Path(folder, f"{done}.tif")
                    objects = _write_scene(image, *scene)
                    _measure_every_way(image, objects, execution)
                _segment_every_way(image, objects, name, execution)
        for name in chosen:  # a method's self-check reaches its rare paths
            backend = backend_for(device, threads, name)
            with backend.active():
                workload_of(name).trial(backend)
    console.tell(f"The kernels are in {cache_dir()}")
    console.conclude([], methods=chosen, bands=bands, types=kinds, cache=str(cache_dir()))
