"""gpuseg segment"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from gpuseg.api.hierarchy import as_layers, hierarchy, ordered_requests
from gpuseg.api.results import FORMATS, Segmentation, save_layers
from gpuseg.cli import console, shared
from gpuseg.cli.each import output_patterns, segment_each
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
from gpuseg.options import AUTOMATIC, pop_fields
from gpuseg.running.arguments import default_side, is_large, request_for
from gpuseg.running.pipeline import run


def report(layers: Mapping[str, Segmentation], paths: list[Path]) -> None:
    for result in layers.values():
        tables = {key: value for key, value in result.chosen.items() if isinstance(value, dict)}
        brief = {key: value for key, value in result.chosen.items() if key not in (*tables, "adaptation")}
        chosen = ", ".join(f"{key} {console.show(value)}" for key, value in brief.items())
        console.tell(
            f"{result.n_segments:,} objects by {result.method}{f' ({chosen})' if chosen else ''} on {result.device}",
            *(console.keyed_table(key, rows) for key, rows in tables.items()),
        )
    if adaptation := result.chosen.get("adaptation"):
        scale = f"--scale {result.chosen['scale']:g} " if "scale" in result.chosen else ""
        console.tell(f"To cut another scene alike: {scale}--adaptation {','.join(f'{x:g}' for x in adaptation)}")
    console.tell(f"{console.wrote(paths)} in {console.current().seconds:.1f} s")
    cuts = [{"objects": cut.n_segments, "options": cut.options, "chosen": cut.chosen} for cut in layers.values()]
    levels = {"levels": cuts} if geopackage.ONE_LAYER not in layers else {}
    console.conclude(paths, method=result.method, device=result.device, **cuts[0], layers=list(layers), **levels)


def _is_nested(all_levels: bool, scale: Any = None, n_segments: Any = None, **_: Any) -> bool:
    return all_levels or (scale != AUTOMATIC and len(scale or n_segments or ()) > 1)


def _of_one_level(all_levels: bool, scale: Any = None, n_segments: Any = None, **given: Any) -> dict[str, Any]:
    """Return the keywords of `segment`, from flags that may hold several values."""
    return given | {
        "scale": scale[0] if isinstance(scale, tuple) else scale,
        "n_segments": n_segments and n_segments[0],
    }


def _layers(
    inputs: list[str],
    source: Source,
    is_described: bool,
    all_levels: bool,
    scale: Any = None,
    n_segments: Any = None,
    **given: Any,
) -> dict[str, Segmentation]:
    if not _is_nested(all_levels, scale, n_segments):
        keywords = _of_one_level(all_levels, scale, n_segments, **given)
        request = request_for(inputs, keywords.pop("method"), keywords, is_described=is_described)
        return {"objects": Segmentation(*run(request))}
    if all_levels and (given["method"] != "swa" or scale or n_segments):
        raise OptionError("--all-levels is for --method swa alone; other methods take several, as --scale 20,40,80")
    if not all_levels:
        ordered_requests(n_segments, scale, None)
    least = {name: given.pop(name, None) for name in ("min_size", "min_area")}
    if is_large(given["method"], source):
        given.setdefault("tile_size", default_side(given["method"], source))
    return as_layers(hierarchy(inputs, **given).cuts(n_segments=n_segments, scales=scale, **least))


def _checked_source(
    inputs: list[str], paths: list[Path], overwrite: bool, detail: Detail, given: dict[str, Any]
) -> Source:
    """Open the image, and refuse outputs that could not be written for it."""
    source = Source(inputs, **pop_fields(Reading, dict(given)))
    is_nested = _is_nested(**given)
    layers_named = geopackage.LEVELS if is_nested else geopackage.ONE_LAYER
    others = (given.get(name) for name in ("samples", "examples", "boundaries"))
    check_before_work(paths, FORMATS, overwrite, source, *others, layers=layers_named)
    check_formats(paths, source.grid, detail.count_fields(len(source.bands)) + 2 * is_nested)
    if detail.ndvi:
        ndvi_bands(detail.ndvi, source.bands)
    return source


@click.command("segment", cls=WithMethodOptions)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@shared.method
@click.option(
    "--scale",
    type=shared.Scale(Numbers(float)),
    metavar="S[,S]|auto",
    help="How far to merge: larger gives larger objects.",
)
@click.option("--segments", "n_segments", type=Numbers(int), metavar="N[,N]", help="Stop at this many instead.")
@click.option("--all-levels", is_flag=True, help="With swa, write every level.")
@click.option("--each", is_flag=True, help="Segment each file, or each in a folder, by itself. OUT is a folder.")
@shared.size_options
@shared.guiding_options
@shared.reading_options
@shared.normalize
@shared.more_outputs
@click.option("--preview", metavar="OUT.png", help="Also draw the outlines over the image.")
@shared.simplify
@shared.measuring_options
@shared.device_options
@shared.tiling_options
@shared.writing_options
def command(
    inputs: tuple[str, ...],
    output: str,
    more: tuple[str, ...],
    preview: str | None,
    simplify: float,
    texture: bool,
    ndvi: Any,
    overwrite: bool,
    each: bool,
    **given: Any,
) -> None:
    """Cut a raster into objects. Several IN files are stacked as bands.

    OUT's extension gives its format: .gpkg, .parquet, .fgb, .geojson or .shp for polygons with attributes, .parts for
    a folder of GeoParquet files, .csv for the attributes alone,
    .tif for labels, .png for a preview. Several scales or counts give nested levels, as bands
    or as layers with parent ids.

    With --each, OUT is a folder that gets a .gpkg for each image, or a pattern such as out/{name}.tif.
    """
    detail = Detail(simplify, texture, ndvi)
    given = {name: value for name, value in given.items() if value is not None}
    if each:
        if _is_nested(**given):
            raise OptionError("--each makes one level of each image; give one scale or count")
        return segment_each(inputs, output_patterns(output, more, preview), overwrite, detail, _of_one_level(**given))
    paths = output_paths(output, more, preview)
    warnings.filterwarnings("ignore", "every pixel is nodata")
    with gdal_writer_for(paths) as gdal_writer:  # first, so that it is ready when a small scene is
        source = _checked_source(list(inputs), paths, overwrite, detail, given)
        with console.working():
            is_described = any(path.suffix.lower() in (*write_vector.SUFFIXES, PARTS_SUFFIX) for path in paths)
            layers = _layers(list(inputs), source, is_described, **given)
            if any(result.n_segments == 0 for result in layers.values()):
                raise InputError(f"every pixel of {inputs[0]} is nodata or masked; check the file, --nodata and --mask")
            save_layers(layers, paths, overwrite, detail, gdal_writer=gdal_writer)
    report(layers, paths)
