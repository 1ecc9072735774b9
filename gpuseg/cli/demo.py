"""`gpuseg demo`: make a synthetic landscape, and segment it."""

from pathlib import Path

import click

from gpuseg import methods
from gpuseg.api.results import write_layers
from gpuseg.api.segment import segment
from gpuseg.cli import console, shared
from gpuseg.cli.segment import report
from gpuseg.errors import OutputError
from gpuseg.io.grid import Grid
from gpuseg.io.limits import require_room
from gpuseg.io.writing.staging import check_outputs, staged
from gpuseg.io.writing.write_raster import write_geotiff
from gpuseg.objects.collection import Detail
from gpuseg.running import demo_scene

_BYTES_PER_PIXEL = 120  # at the peak of making the landscape


@click.command("demo")
@click.argument("folder", default="gpuseg-demo", type=click.Path(path_type=Path))
@click.option("--size", type=click.IntRange(128, 16_000), default=768, show_default=True, help="Pixels a side.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed gives another landscape.")
@shared.device_options
@shared.writing_options
def command(folder: Path, size: int, seed: int, device: str, threads: int | None, overwrite: bool) -> None:
    """Make a synthetic landscape in FOLDER (default gpuseg-demo) and segment it.

    It writes the image, its true objects, the objects found and a preview.
    """
    require_room(Grid(size, size), _BYTES_PER_PIXEL)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {folder} ({error.strerror}); name another") from error
    paths = [folder / name for name in ("synthetic.tif", "reference.tif", "objects.gpkg", "objects.png")]
    check_outputs(paths, (".tif", ".gpkg", ".png"), overwrite)
    with console.working(), staged(paths, overwrite) as (image, reference, objects, preview):
        scene = demo_scene.generate(size, seed)
        grid = scene.grid
        tags = {"DESCRIPTION": "Synthetic landscape made by gpuseg demo; not a real place"}
        bands = [(name, [(grid.whole, band)]) for name, band in zip(demo_scene.BANDS, scene.values)]
        write_geotiff(image, grid, bands, "uint16", 0, tags)
        write_geotiff(reference, grid, [("objects", [(grid.whole, scene.objects)])], "uint32", 0, tags)
        result = segment(image, methods.DEFAULT, device=device, threads=threads)
        for draft in objects, preview:
            write_layers(draft, {"objects": result}, Detail())
    console.tell(f"A synthetic landscape of {size} x {size} pixels with {len(scene.classes)} true objects.")
    report({"objects": result}, paths)
