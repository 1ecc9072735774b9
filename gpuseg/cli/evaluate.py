"""`gpuseg evaluate`: measure the quality of any tool's objects."""

import click

from gpuseg.api.evaluate import evaluate
from gpuseg.cli import console, shared
from gpuseg.cli.console import show
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.shared import Numbers
from gpuseg.options import Keywords


@click.command("evaluate", cls=GroupedHelp)
@click.argument("labels", type=shared.POLYGONS)
@click.option("--image", type=shared.RASTER, help="The image, for the measures that need no reference.")
@click.option("--reference", type=shared.POLYGONS, help="Drawn objects: polygons in any CRS, or a raster of ids.")
@click.option("--line", type=Numbers(int), metavar="COL,ROW,COL,ROW", help="[default: the line of highest entropy]")
@click.option(
    "--size-classes", type=Numbers(int), default="1000,5000", show_default=True, help="Medium and large, in pixels."
)
@click.option("--tolerance", type=int, default=2, show_default=True, help="Pixels within which boundaries match.")
@shared.reading_options
@shared.device_options
@shared.tiling_options
@shared.printing_options
def command(labels: str, **flags: object) -> None:
    """Measure the quality of LABELS: a label raster or polygons, from any tool."""
    keywords: Keywords = flags
    with console.working():
        result = evaluate(labels, **keywords)
    console.conclude([], result, measures=result)
    rates = result.pop("rates", None)
    line = result.pop("line", None)
    console.tell(console.table([[name, show(value)] for name, value in result.items()]))
    if rates:
        console.tell("\n" + console.keyed_table("rates", rates))
    if line:
        console.tell(f"\nAlong the line {','.join(map(str, line.pop('ends')))}")
        console.tell(console.table([[name, show(value)] for name, value in line.items()]))
