"""`gpuseg attributes`: measure any objects on any rasters."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from gpuseg.api.attribute_options import Wanted
from gpuseg.api.attribute_table import attribute_table, outlines
from gpuseg.api.pairing import MeasuringRequest
from gpuseg.api.results import describe_run
from gpuseg.cli import console, shared
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.outputs import check_before_work, output_paths
from gpuseg.io.grid import Grid
from gpuseg.io.vectors import fields, vector_input
from gpuseg.io.writing import geopackage, write_vector
from gpuseg.io.writing.formats import check_formats, warn_of_place
from gpuseg.io.writing.staging import staged

if TYPE_CHECKING:
    import pyarrow as pa
    from geopandas import GeoDataFrame
    from pandas import DataFrame


def _own_fields(objects: str, features: GeoDataFrame, table: DataFrame) -> pa.Table:
    """Return the polygons' own fields for the rows of the table, under names that the table does not have."""
    own = fields.read_fields(objects)
    if own.num_columns == 0:
        return own
    own = own.take(features.index.to_numpy())
    if "label" in own.column_names and own["label"].to_pylist() == table["label"].tolist():  # it gave the labels
        own = own.drop_columns("label")
    return fields.apart_from(own, table.columns)


@click.command("attributes", cls=GroupedHelp)
@click.argument("objects", type=shared.POLYGONS)
@click.argument("inputs", nargs=-1, required=True, metavar="IMAGE...")
@click.argument("output", metavar="OUT")
@click.option(
    "--stats",
    metavar="S,S",
    help="Further statistics of each band: median, p0 to p100, sum, majority, variety, shares.",
)
@click.option(
    "--coverage",
    default="centre",
    metavar="centre|touched|exact",
    help="Which pixels count. exact weighs each by the share of it that is covered.  [default: centre]",
)
@click.option("--prefix", default="", help="Put this before the names of the statistics.")
@shared.measuring_options
@shared.reading_options
@shared.more_outputs
@shared.device_options
@shared.tiling_options
@shared.writing_options
def command(
    objects: str,
    inputs: tuple[str, ...],
    output: str,
    more: tuple[str, ...],
    stats: str | None,
    coverage: str,
    prefix: str,
    texture: bool,
    ndvi: tuple[int, ...] | None,
    device: str,
    threads: int | None,
    overwrite: bool,
    **options: object,
) -> None:
    """Measure OBJECTS, which are polygons or a label raster from any tool, on rasters of any grid.

    OUT is a .csv, or a vector format, which keeps the polygons' own fields. Each object gets its shape, each band's
    mean, deviation, minimum and maximum, and the share of it that has data.
    """
    paths = output_paths(output, more)
    wanted = Wanted.of(stats or (), texture, ndvi, coverage, prefix)
    request = MeasuringRequest.of(objects, list(inputs), device, threads, options, as_stored=True)
    source = request.source
    assert source is not None
    check_before_work(paths, write_vector.SUFFIXES, overwrite, source, objects)
    extra_fields = len(wanted.stats) * len(source.bands) + 1  # the 1 is `valid_share`
    check_formats(paths, source.grid, wanted.detail.count_fields(len(source.bands)) + extra_fields)
    with console.working():
        table, features = attribute_table(request, wanted)
        grid = source.grid
        shapes = None if features is None else features.geometry.to_numpy()
        if shapes is None and any(path.suffix.lower() != ".csv" for path in paths):
            grid, ids, shapes = outlines(request)
            shapes = shapes[np.searchsorted(ids, table["label"])]
        warn_of_place(paths, grid)
        own = None if features is None else _own_fields(objects, features, table)
        batch = write_vector.FeatureBatch({name: table[name].to_numpy() for name in table}, shapes, own)
        check_formats(paths, grid, len(batch.columns) + (0 if own is None else own.num_columns))
        recorded = {"stats": wanted.stats} | ({} if coverage == "centre" else {"coverage": wanted.coverage})
        with staged(paths, overwrite) as drafts:
            for draft in drafts:
                _write(draft, batch, grid, describe_run("attributes", recorded))
    console.tell(f"{len(table):,} objects", console.wrote(paths))
    console.conclude(paths, objects=len(table), layers=[geopackage.ONE_LAYER])


def _write(draft: Path, batch: write_vector.FeatureBatch, grid: Grid, tags: dict[str, str]) -> None:
    """Write the objects to one file. If any is not a plain polygon, all become multipolygons."""
    import shapely

    shapes = None if draft.suffix == ".csv" else shapely.force_2d(batch.polygons)
    kind = "Polygon"
    if shapes is not None and (shapely.get_type_id(shapes) != shapely.GeometryType.POLYGON).any():
        parts, owner = vector_input.single_parts(shapes)
        areas = shapely.get_dimensions(parts) == 2
        kind = "MultiPolygon"
        shapes = shapely.multipolygons(parts[areas], indices=owner[areas])
    write_vector.write_features(draft, geopackage.ONE_LAYER, [batch._replace(polygons=shapes)], grid, tags, kind)
