"""gpuseg classify"""

import json
from pathlib import Path
from typing import Any

import click

from gpuseg import methods
from gpuseg.api import pairing
from gpuseg.api.classify import FIELDS, FORMATS, classify
from gpuseg.api.segment import segment
from gpuseg.cli import shared
from gpuseg.cli.outputs import check_before_work
from gpuseg.errors import OptionError
from gpuseg.io.formats import check_formats
from gpuseg.io.limits import require_room
from gpuseg.io.source import Source
from gpuseg.objects.collection import Detail
from gpuseg.objects.samples import read_samples


@click.command("classify")
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@click.option("--samples", metavar="FILE", help="Polygons, points, a class raster or a CSV. Required.")
@click.option("--class-column", default="class", show_default=True, metavar="NAME", help="The column of classes.")
@click.option("--samples-crs", metavar="CRS", help="The CRS of samples that state none.  [default: the image's]")
@shared.samples_encoding
@click.option("--objects", metavar="FILE", help="A label raster or polygons, from any tool.  [default: segment IN]")
@click.option("--method", help=f"The method that segments IN.  [default: {methods.DEFAULT}]")
@click.option("--scale", type=shared.Scale(click.FLOAT), metavar="S|auto", help="Its scale.")
@click.option("--trees", default=100, show_default=True, help="Trees in the random forest.")
@click.option("--seed", default=0, show_default=True, help="Seed of the forest and the folds.")
@shared.reading_options
@click.option("--output", "-o", "more", multiple=True, metavar="OUT", help="A further output. May be repeated.")
@click.option("--json", "as_json", is_flag=True, help="Print the accuracy report as JSON.")
@shared.device_options
@shared.writing_options
def command(
    inputs: tuple[str, ...], output: str, more: tuple[str, ...], samples: str | None, class_column: str,
    samples_crs: str | None, samples_encoding: str | None, objects: str | None, method: str | None, scale: Any,
    trees: int, seed: int, as_json: bool, device: str, threads: int | None, overwrite: bool, quiet: bool,
    **reading: Any,
) -> None:  # fmt: skip
    """Classify the objects of the image IN from class samples, and report the accuracy.

    OUT is a vector format with class and confidence fields, or a .tif with those as two bands.
    """
    if objects and (method or scale is not None):
        raise OptionError("--objects gives the objects, and --method and --scale make them; give one or the other")
    paths, source = [Path(name) for name in (output, *more)], Source(list(inputs), **reading)
    require_room(source.grid, pairing.bytes_per_pixel(source))
    check_before_work(paths, FORMATS, overwrite, source, samples, objects)
    check_formats(paths, source.grid, Detail().count_fields(len(source.bands)) + len(FIELDS))
    known, method = (
        read_samples(samples, source.grid, class_column, samples_crs, samples_encoding),
        method or methods.DEFAULT,
    )
    common: dict[str, Any] = {"device": device, "threads": threads}
    with shared.console(quiet or as_json):
        if objects:
            found, common = objects, common | reading | {"image": list(inputs)}
        else:
            own: dict[str, Any] = {"samples": known} if "samples" in methods.option_fields(method) else {}
            found = segment(list(inputs), method, scale=scale, **common, **reading, **own)  # type: ignore[assignment]
        result = classify(found, samples=known, trees=trees, seed=seed, **common)
        result.save(*paths, overwrite=overwrite)
    report = result.report
    if as_json:
        click.echo(json.dumps(report, indent=2))
    elif not quiet:
        click.echo("Accuracy over the sample pixels, cross-validated by sample:")
        click.echo(f"overall {shared.show(report['overall_accuracy'])}, kappa {shared.show(report['kappa'])}\n")
        click.echo(shared.keyed_table("class", report["classes"]) + "\n")
        click.echo(shared.keyed_table("true \\ mapped", report["confusion"]))
        click.echo(f"Wrote {', '.join(map(str, paths))}")
