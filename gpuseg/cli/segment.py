"""`gpuseg segment`: from an image to files of objects."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import click

from gpuseg.api.calls import Call
from gpuseg.api.hierarchy import Hierarchy, as_layers, cut_choices, hierarchy_request
from gpuseg.api.results import FORMATS, Segmentation, save_layers
from gpuseg.api.segment_many import segment_many
from gpuseg.cli import console, shared
from gpuseg.cli.each import output_patterns, save_each
from gpuseg.cli.method_options import WithMethodOptions
from gpuseg.cli.outputs import check_before_work, gdal_writer_for, output_paths
from gpuseg.cli.shared import Numbers
from gpuseg.errors import InputError, OptionError
from gpuseg.io.inputs.source import Source
from gpuseg.io.paths import PARTS_SUFFIX
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import geopackage, write_vector
from gpuseg.io.writing.formats import check_formats
from gpuseg.objects.collection import Detail
from gpuseg.objects.columns import ndvi_bands
from gpuseg.options import AUTOMATIC, Keywords, pop_fields
from gpuseg.running.arguments import default_side, is_large, request_for
from gpuseg.running.pipeline import run

_LEVEL_FIELDS = 2  # `level` and `parent`


class _Levels(NamedTuple):
    """The flags that say how far to merge. Each may ask for several nested levels."""

    scale: tuple[float, ...] | Literal["auto"] | None
    n_segments: tuple[int, ...] | None
    all_levels: bool

    @property
    def scales(self) -> tuple[float, ...] | None:
        """The scales that were given as numbers."""
        return None if self.scale == AUTOMATIC else self.scale

    @property
    def are_several(self) -> bool:
        """Whether nested levels are asked for."""
        return self.all_levels or (self.scale != AUTOMATIC and len(self.scales or self.n_segments or ()) > 1)

    def of_one(self) -> Keywords:
        """Return the keywords of `segment`, for a single level."""
        return {
            "scale": self.scales[0] if self.scales else self.scale,
            "n_segments": self.n_segments[0] if self.n_segments else None,
        }


def _tell_of(result: Segmentation) -> None:
    """Print the count of a result, and what its method chose."""
    tables = {key: value for key, value in result.chosen.items() if isinstance(value, dict)}
    brief = {key: value for key, value in result.chosen.items() if key not in (*tables, "adaptation")}
    chosen = ", ".join(f"{key} {console.show(value)}" for key, value in brief.items())
    method = f"{result.method} ({chosen})" if chosen else result.method
    console.tell(
        f"{result.n_segments:,} objects by {method} on {result.device}",
        *(console.keyed_table(key, rows) for key, rows in tables.items()),
    )


def report(layers: Mapping[str, Segmentation], paths: list[Path]) -> None:
    """Print what was made and written, for people and for programs."""
    for result in layers.values():
        _tell_of(result)
    last = list(layers.values())[-1]
    if adaptation := last.chosen.get("adaptation"):
        scale = f"--scale {last.chosen['scale']:g} " if "scale" in last.chosen else ""
        console.tell(f"To cut another scene alike: {scale}--adaptation {','.join(f'{x:g}' for x in adaptation)}")
    console.tell(f"{console.wrote(paths)} in {console.current().seconds:.1f} s")
    cuts = [{"objects": cut.n_segments, "options": cut.options, "chosen": cut.chosen} for cut in layers.values()]
    levels = {} if geopackage.ONE_LAYER in layers else {"levels": cuts}
    console.conclude(paths, method=last.method, device=last.device, **cuts[0], layers=list(layers), **levels)


def _check_outputs(
    paths: list[Path], source: Source, overwrite: bool, detail: Detail, levels: _Levels, keywords: Keywords
) -> None:
    """Refuse outputs that could not be written for this image, before the work."""
    layers = geopackage.LEVELS if levels.are_several else geopackage.ONE_LAYER
    other_inputs = [keywords.get(name) for name in ("samples", "examples", "boundaries")]
    check_before_work(paths, FORMATS, overwrite, source, *other_inputs, layers=layers)
    fields = detail.count_fields(len(source.bands))
    check_formats(paths, source.grid, fields + _LEVEL_FIELDS if levels.are_several else fields)
    if detail.ndvi:
        ndvi_bands(detail.ndvi, source.bands)


def _one_level(call: Call, source: Source, levels: _Levels, paths: list[Path]) -> dict[str, Segmentation]:
    """Segment the image, and return the result by its layer's name."""
    is_described = any(path.suffix.lower() in (*write_vector.SUFFIXES, PARTS_SUFFIX) for path in paths)
    request = request_for(source, call.method, call.keywords | levels.of_one(), is_described=is_described)
    return {geopackage.ONE_LAYER: Segmentation(run(request))}


def _nested_levels(call: Call, source: Source, levels: _Levels) -> dict[str, Segmentation]:
    """Cut the image's hierarchy at each level, and return the results by their layers' names."""
    if not levels.all_levels:
        cut_choices(levels.n_segments, levels.scales, None)  # refuses bad ones before the work
    elif call.method != "swa" or levels.scale or levels.n_segments:
        raise OptionError("--all-levels is for --method swa alone; other methods take several, as --scale 20,40,80")
    smallest = {name: call.keywords.get(name) for name in ("min_size", "min_area")}
    call = call.changed(*smallest)
    # Tiles would leave out the lowest levels of a large pyramid, so `--all-levels` uses them only when asked.
    if not levels.all_levels and is_large(call.method, source) and "tile_size" not in call.keywords:
        call = call.changed(tile_size=default_side(call.method, source))
    tree = Hierarchy(call, hierarchy_request(call, source))
    return as_layers(tree.cuts(n_segments=levels.n_segments, scales=levels.scales, **smallest))


@click.command("segment", cls=WithMethodOptions)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@shared.method
@click.option(
    "--scale",
    type=shared.Scale(Numbers(float)),
    metavar="S[,S]|auto",
    help="Larger gives larger objects. Several give nested levels.  [default: 1000 for auto]",
)
@click.option(
    "--segments",
    "n_segments",
    type=Numbers(int),
    metavar="N[,N]",
    help="Stop at this many objects, in place of a scale.",
)
@click.option("--all-levels", is_flag=True, help="With swa, write every level.")
@click.option(
    "--each", is_flag=True, help="Segment each file by itself. OUT is a folder, or a pattern such as out/{name}.tif."
)
@shared.size_options
@shared.guiding_options
@shared.reading_options
@shared.normalize
@shared.more_outputs
@click.option("--preview", metavar="OUT.png", help="Also draw the outlines over the image.")
@shared.outline_options
@shared.measuring_options
@shared.device_options
@shared.tiling_options
@shared.writing_options
def command(
    inputs: tuple[str, ...],
    output: str,
    more: tuple[str, ...],
    preview: str | None,
    method: str,
    scale: tuple[float, ...] | Literal["auto"] | None,
    n_segments: tuple[int, ...] | None,
    all_levels: bool,
    simplify: float,
    outline: str,
    texture: bool,
    ndvi: tuple[int, ...] | None,
    overwrite: bool,
    each: bool,
    **flags: object,
) -> None:
    """Cut a raster into objects. Several IN files are stacked as bands.

    OUT is .gpkg, .parquet, .fgb, .geojson or .shp for polygons with attributes, .tif for labels, .csv for the
    attributes alone, or .parts for a folder of GeoParquet files.
    """
    detail = Detail(simplify, texture, ndvi, outline)
    levels = _Levels(scale, n_segments, all_levels)
    keywords = shared.without_unset(flags)
    if each:
        if levels.are_several:
            raise OptionError("--each makes one level of each image; give one scale or count")
        patterns = output_patterns(output, more, preview)
        options = keywords | levels.of_one()
        save_each(inputs, patterns, overwrite, detail, options, lambda images: segment_many(images, method, **options))
        return

    paths = output_paths(output, more, preview)
    call = Call(list(inputs), method, keywords)
    warnings.filterwarnings("ignore", "every pixel is nodata")  # which is an error here
    with gdal_writer_for(paths) as gdal_writer:  # first, so that it is ready when a small scene is
        source = Source(call.image, **pop_fields(Reading, dict(keywords)))
        _check_outputs(paths, source, overwrite, detail, levels, keywords)
        with console.working():
            if levels.are_several:
                layers = _nested_levels(call, source, levels)
            else:
                layers = _one_level(call, source, levels, paths)
            if any(result.n_segments == 0 for result in layers.values()):
                raise InputError(f"every pixel of {inputs[0]} is nodata or masked; check the file, --nodata and --mask")
            save_layers(layers, paths, overwrite, detail, gdal_writer=gdal_writer)
    report(layers, paths)
