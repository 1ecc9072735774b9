"""Options that several commands share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import click

from gpuseg import methods
from gpuseg.cli import console
from gpuseg.options import Keywords

Command = TypeVar("Command", bound=Callable[..., object])
Decorator: TypeAlias = Callable[[Command], Command]
_DEFAULT_SIMPLIFY = 1.5  # pixels, for a bare --simplify: just over a stair's diagonal

if TYPE_CHECKING:
    ParamType: TypeAlias = click.ParamType[object]
else:
    ParamType = click.ParamType  # which is generic only in the newest versions of click


class Numbers(ParamType):
    """Numbers separated by commas."""

    def __init__(self, kind: type[float]) -> None:
        self.kind = kind
        self.name = "N,N" if kind is int else "X,X"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        """Return the numbers as a tuple."""
        if not isinstance(value, str):  # click may convert a value twice
            return value
        try:
            return tuple(self.kind(part) for part in value.split(","))
        except ValueError:
            noun = "whole numbers" if self.kind is int else "numbers"
            self.fail(f"{value!r} is not {noun} separated by commas", param, ctx)


class Scale(ParamType):
    """The word auto, or what another type takes."""

    name = "scale"

    def __init__(self, numbers: Callable[..., object]) -> None:
        self.numbers = numbers

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        """Return the word, or the other type's value."""
        return value if value == "auto" else self.numbers(value, param, ctx)


class DataFile(click.types.StringParamType):
    """The name of a file, in whose place a GIS offers its layers of this kind. A raster will do for any kind."""

    name = "file"

    def __init__(self, kind: str) -> None:
        self.kind = kind


POLYGONS = DataFile("polygons")
FEATURES = DataFile("features")
RASTER = DataFile("raster")


def _names(text: str) -> tuple[str, ...]:
    """Return names that are separated by commas."""
    return tuple(name.strip() for name in text.split(","))


def _number_or_name(text: str) -> int | str:
    """Return a band's number, or else its name."""
    return int(text) if str(text).isdecimal() else text


def _masks(ctx: click.Context, param: click.Parameter, masks: tuple[str, ...]) -> str | list[str] | None:
    """Return the --mask flags as the `mask` option: none, one, or a list."""
    if len(masks) > 1:
        return list(masks)
    return masks[0] if masks else None


def without_unset(flags: Keywords) -> Keywords:
    """Return the flags that were given, or have a default."""
    return {name: value for name, value in flags.items() if value is not None}


def combine(*decorators: Decorator[Command]) -> Decorator[Command]:
    """Return one decorator that adds several options, in this order."""

    def apply(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


reading_options = combine(
    click.option("--bands", type=Numbers(int), help="The bands to use, from 1.  [default: all but alpha]"),
    click.option(
        "--band-names",
        type=_names,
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
    click.option(
        "--value-scale",
        type=Numbers(float),
        metavar="X[,X]",
        help="Multiply the stored numbers by this: one for all bands, or one for each.  [default: the file's]",
    ),
    click.option("--value-offset", type=Numbers(float), metavar="X[,X]", help="Then add this.  [default: the file's]"),
    click.option(
        "--mask",
        type=POLYGONS,
        multiple=True,
        callback=_masks,
        help="A raster (not 0) or polygons, in any CRS, marking the valid area. Repeat it for each date or tile.",
    ),
    click.option(
        "--mask-values", type=Numbers(float), metavar="X[,X]", help="The values of the mask raster that are valid."
    ),
    click.option(
        "--mask-bits", type=Numbers(int), metavar="N[,N]", help="Leave out pixels where the mask has any of these bits."
    ),
    click.option(
        "--mask-band", type=_number_or_name, metavar="BAND", help="The mask's band to use, by number or name."
    ),
    click.option("--window", type=Numbers(int), metavar="COL,ROW,W,H", help="Use only these pixels."),
    click.option("--bounds", type=Numbers(float), metavar="W,S,E,N", help="Use only this box, in the image's CRS."),
    click.option(
        "--mosaic", is_flag=True, help="The files, or those of a folder, lie side by side, and are not bands."
    ),
    click.option(
        "--overlap", default="last", metavar="last|first", help="Which file of a mosaic counts.  [default: last]"
    ),
    click.option("--to-crs", metavar="CRS", help="Warp the files to this CRS, such as EPSG:32632."),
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
    click.option("--min-size", type=int, metavar="PX", help="Merge objects of fewer pixels into a neighbour."),
    click.option("--min-area", type=float, metavar="M2", help="Merge objects of fewer square metres."),
)
more_outputs = click.option(
    "--output", "-o", "more", multiple=True, metavar="OUT", help="A further output. May be repeated."
)
outline_options = combine(
    click.option(
        "--outline",
        default="pixels",
        metavar="pixels|smooth|square",
        help="smooth takes the stairs out, and square gives buildings right angles.  [default: pixels]",
    ),
    click.option(
        "--simplify",
        type=float,
        default=0.0,
        is_flag=False,
        flag_value=_DEFAULT_SIMPLIFY,
        metavar="[PX]",
        help="Drop the corners that matter less than this.",
    ),
)
measuring_options = combine(
    click.option("--texture", is_flag=True, help="Add GLCM texture attributes."),
    click.option(
        "--ndvi", type=Numbers(int), metavar="RED,NIR", help="Add NDVI from these bands, counted among those in use."
    ),
)
method = click.option(
    "--method", default=methods.DEFAULT, show_default=True, help=f"One of {', '.join(methods.MODULES)}."
)
guiding_options = combine(
    click.option(
        "--examples", type=POLYGONS, help="Five to ten drawn objects, as polygons or ids: cut the scene like them."
    ),
    click.option("--boundaries", type=FEATURES, help="Lines or polygons, in any CRS, that no object crosses."),
)
normalize = click.option(
    "--normalize", default="robust", metavar="robust|none", help="none keeps raw values.  [default: robust]"
)
samples_encoding = click.option(
    "--samples-encoding", metavar="NAME", help="Of a CSV or Shapefile.  [default: detected]"
)
device_options = combine(
    click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda, or cuda:N for GPU N."),
    click.option("--threads", type=int, help="CPU threads.  [default: one a core]"),
)


def _set_on_console(ctx: click.Context, param: click.Parameter, value: bool | str) -> None:
    """Keep a flag's value in the run's `Console`."""
    setattr(console.current(), str(param.name), value)


def _console_flag(*names: str, help: str) -> Callable[[Command], Command]:
    """Return a flag that sets the `Console`, and is not passed to the command."""
    return click.option(*names, is_flag=True, expose_value=False, callback=_set_on_console, help=help)


json_option = _console_flag("--json", "as_json", help="Print the result as JSON.")
printing_options = combine(
    json_option,
    click.option(
        "--progress",
        type=click.Choice(["bar", "json"]),
        default="bar",
        expose_value=False,
        callback=_set_on_console,
        help="json is for other programs.",
    ),
)
quiet = _console_flag("--quiet", "-q", help="Print only warnings and errors.")
writing_options = combine(
    click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    quiet,
    printing_options,
)
