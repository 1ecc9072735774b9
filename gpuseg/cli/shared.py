"""Options and console output that several commands share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from gpuseg import progress

Decorator = Callable[[Any], Any]


class Numbers(click.ParamType):
    """Numbers separated by commas."""

    def __init__(self, kind: type) -> None:
        self.kind, self.name = kind, "N,N" if kind is int else "X,X"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        try:
            return tuple(self.kind(part) for part in value.split(",")) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not {'whole ' * (self.kind is int)}numbers separated by commas", param, ctx)


class Scale(click.ParamType):
    """The word auto, or what another type takes."""

    name = "scale"

    def __init__(self, numbers: click.ParamType) -> None:
        self.numbers = numbers

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == "auto" else self.numbers.convert(value, param, ctx)


def combine(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


reading_options = combine(
    click.option("--bands", type=Numbers(int), help="The bands to use, from 1.  [default: all but alpha]"),
    click.option(
        "--band-names",
        type=lambda text: tuple(name.strip() for name in text.split(",")),
        metavar="A,B",
        help="A name for each band in use.",
    ),
    click.option(
        "--nodata", type=Numbers(float), metavar="X[,X]", help="What means no data, in place of the file's value."
    ),
    click.option(
        "--nodata-when",
        default="any",
        metavar="any|all",
        help="all keeps a pixel that any band has, as for a time series.  [default: any]",
    ),
    click.option("--mask", metavar="FILE", help="A raster (not 0) or polygons, in any CRS, marking the valid area."),
    click.option(
        "--mask-values", type=Numbers(float), metavar="X[,X]", help="The values of the mask raster that are valid."
    ),
    click.option("--window", type=Numbers(int), metavar="COL,ROW,WIDTH,HEIGHT", help="Use only these pixels."),
    click.option("--bounds", type=Numbers(float), metavar="LEFT,BOTTOM,RIGHT,TOP", help="Use only this box."),
    click.option(
        "--mosaic", is_flag=True, help="The files, or those of a folder, lie side by side, and are not bands."
    ),
)
tiling_options = combine(
    click.option("--tile-size", type=int, metavar="PX", help="Work in tiles.  [default: if one piece needs over 1 GB]"),
    click.option("--workers", type=int, metavar="N", help="Run the tiles on a local Dask cluster of N processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Run the tiles on this Dask cluster."),
    click.option(
        "--work-dir", metavar="DIR", help="Where tiles are kept; all workers must see it.  [default: the cache]"
    ),
)
size_options = combine(
    click.option("--min-size", type=int, metavar="PX", help="Merge smaller objects into a neighbour."),
    click.option("--min-area", type=float, metavar="M2", help="The same in square metres."),
)
more_outputs = click.option(
    "--output", "-o", "more", multiple=True, metavar="OUT", help="A further output. May be repeated."
)
simplify = click.option(
    "--simplify", type=float, default=0.0, is_flag=False, flag_value=1.5, metavar="[PX]", help="Smooth polygons."
)
measuring_options = combine(
    click.option("--texture", is_flag=True, help="Add GLCM texture attributes."),
    click.option(
        "--ndvi", type=Numbers(int), metavar="RED,NIR", help="Add NDVI from these bands, counted among those in use."
    ),
)
samples_encoding = click.option(
    "--samples-encoding", metavar="NAME", help="Of a CSV or Shapefile.  [default: detected]"
)
device_options = combine(
    click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda, or cuda:N for card N."),
    click.option("--threads", type=int, help="CPU threads.  [default: one a core]"),
)
writing_options = combine(
    click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors."),
)


class _Console(progress.Listener):
    def __init__(self) -> None:
        self.bar: Any = None
        self._explained = False

    def stage(self, name: str, fraction: float) -> None:
        if not sys.stderr.isatty():
            return
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(total=100, leave=False, bar_format="{desc:<12}{percentage:3.0f}% |{bar}| {elapsed}")
        if (name, int(100 * fraction)) != (self.bar.desc, self.bar.n):
            self.bar.n = int(100 * fraction)
            self.bar.set_description_str(name)

    def compiling(self) -> None:
        if not self._explained:
            self._explained = True
            if self.bar is not None:
                self.bar.clear()
            click.echo("Compiling kernels for this machine. CPU kernels are cached, so later runs skip this.", err=True)


@contextmanager
def console(quiet: bool) -> Iterator[None]:
    """Show progress on a terminal, and explain a first run's delay."""
    listener = _Console()
    try:
        with progress.listening(progress.Listener() if quiet else listener):
            yield
    finally:
        if listener.bar is not None:
            listener.bar.close()


def table(rows: list[list[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]).rstrip()
        for row in rows
    )


def show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return "-" if value is None else str(value)


def keyed_table(corner: str, rows: dict[str, dict[str, Any]]) -> str:
    heads = list(next(iter(rows.values())))
    return table([[corner, *heads], *([name, *(show(row[head]) for head in heads)] for name, row in rows.items())])
