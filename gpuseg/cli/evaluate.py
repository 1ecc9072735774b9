"""gpuseg evaluate"""

import json
from typing import Any

import click

from gpuseg.api.evaluate import evaluate
from gpuseg.cli import shared
from gpuseg.cli.shared import Numbers, show


@click.command("evaluate")
@click.argument("labels")
@click.option("--image", metavar="FILE", help="The image, for the measures that need no reference.")
@click.option("--reference", metavar="FILE", help="Drawn objects: polygons in any CRS, or a raster of ids.")
@click.option("--line", type=Numbers(int), metavar="COL,ROW,COL,ROW", help="[default: the line of highest entropy]")
@click.option(
    "--size-classes", type=Numbers(int), default="1000,5000", show_default=True, help="Medium and large, in pixels."
)
@click.option("--tolerance", type=int, default=2, show_default=True, help="Pixels within which boundaries match.")
@shared.reading_options
@shared.device_options
@shared.tiling_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(labels: str, as_json: bool, **given: Any) -> None:
    """Measure the quality of LABELS: a label raster or polygons, from any tool."""
    with shared.console(quiet=as_json):
        result = evaluate(labels, **given)
    if as_json:
        click.echo(json.dumps(result, indent=2, allow_nan=False))
        return
    rates, line = result.pop("rates", None), result.pop("line", None)
    click.echo(shared.table([[name, show(value)] for name, value in result.items()]))
    if rates:
        click.echo("\n" + shared.keyed_table("rates", rates))
    if line:
        click.echo(f"\nAlong the line {','.join(map(str, line.pop('ends')))}")
        click.echo(shared.table([[name, show(value)] for name, value in line.items()]))
