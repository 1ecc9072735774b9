"""gpuseg segment"""

import time
import warnings
from pathlib import Path
from typing import Any

import click

from gpuseg import api, methods
from gpuseg.cli import shared
from gpuseg.cli.method_options import WithMethodOptions
from gpuseg.cli.shared import Numbers
from gpuseg.errors import InputError, OutputError
from gpuseg.io.source import Source
from gpuseg.io.staging import check_outputs
from gpuseg.objects.collection import Detail
from gpuseg.objects.columns import ndvi_bands
from gpuseg.results import FORMATS, Segmentation, save_layers


def report(result: Segmentation, seconds: float, paths: list[Path]) -> None:
    chosen = ", ".join(
        f"{key} {shared.show(value)}" for key, value in result.chosen.items() if not isinstance(value, dict)
    )
    how = f"{result.method} ({chosen})" if chosen else result.method
    click.echo(f"{result.n_segments:,} objects by {how} on {result.device} in {seconds:.1f} s")
    for key, rows in result.chosen.items():
        if isinstance(rows, dict):
            click.echo(shared.keyed_table(key, rows))
    click.echo(f"Wrote {', '.join(map(str, paths))}")


@click.command("segment", cls=WithMethodOptions)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@click.option("--method", default=methods.DEFAULT, show_default=True, help=f"One of {', '.join(methods.MODULES)}.")
@click.option("--scale", type=float, help="How far to merge: larger gives larger objects.")
@click.option("--segments", "n_segments", type=int, help="Stop at exactly this many objects instead.")
@click.option("--min-size", type=int, metavar="PX", help="Merge smaller objects into a neighbour.")
@shared.reading_options
@click.option("--normalize", default="robust", metavar="robust|none", help="none keeps raw values.  [default: robust]")
@click.option("--output", "-o", "more", multiple=True, metavar="OUT", help="A further output. May be repeated.")
@click.option("--preview", metavar="OUT.png", help="Also draw the outlines over the image.")
@click.option(
    "--simplify", type=float, default=0.0, is_flag=False, flag_value=1.5, metavar="[PX]", help="Smooth polygons."
)
@click.option("--texture", is_flag=True, help="Add GLCM texture attributes.")
@click.option(
    "--ndvi", type=Numbers(int), metavar="RED,NIR", help="Add NDVI from these bands, counted among those in use."
)
@shared.device_options
@shared.writing_options
def command(
    inputs: tuple[str, ...], output: str, more: tuple[str, ...], preview: str | None, simplify: float, texture: bool,
    ndvi: Any, overwrite: bool, quiet: bool, **given: Any,
) -> None:  # fmt: skip
    """Cut a raster into objects. Several IN files are stacked as bands.

    OUT's extension gives its format: .gpkg, .parquet, .fgb, .geojson or .shp for polygons with attributes, .csv for
    the attributes alone, .tif for labels, .png for a preview.
    """
    began, detail = time.perf_counter(), Detail(simplify, texture, ndvi)
    given = {name: value for name, value in given.items() if value is not None}
    if preview and not preview.lower().endswith(".png"):
        raise OutputError(f"the preview {preview} is not named as a PNG; end its name in .png")
    paths = [Path(name) for name in (output, *more, *([preview] if preview else []))]
    source = Source(list(inputs), bands=given.get("bands"), mask=given.get("mask"))
    check_outputs(paths, FORMATS, overwrite, (*source.files, given.get("samples", "")))
    if ndvi:
        ndvi_bands(ndvi, source.bands)
    warnings.filterwarnings("ignore", "every pixel is nodata")
    with shared.console(quiet):
        result = api.segment(list(inputs), **given)
        if result.n_segments == 0:
            raise InputError(f"every pixel of {inputs[0]} is nodata or masked; check the file, --nodata and --mask")
        save_layers({"objects": result}, paths, overwrite, detail)
    if not quiet:
        report(result, time.perf_counter() - began, paths)
