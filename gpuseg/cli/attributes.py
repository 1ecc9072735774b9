"""gpuseg attributes"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from gpuseg.api.attributes import described, outlines
from gpuseg.api.pairing import Request
from gpuseg.api.results import describe_run
from gpuseg.cli import console, shared
from gpuseg.cli.outputs import check_before_work, output_paths
from gpuseg.io import geopackage, vectors, write_vector
from gpuseg.io.formats import check_formats, warn_of_place
from gpuseg.io.staging import staged
from gpuseg.objects import histograms
from gpuseg.objects.collection import Detail


def _columns(table: Any, features: Any) -> dict[str, Any]:
    """The objects' own fields come first, but for those that the new ones replace."""
    columns = {name: table[name].to_numpy() for name in table}
    own = {} if features is None else features.drop(columns=features.geometry.name)
    kept = {str(name): own[name] for name in own if str(name).lower() not in (*columns, "fid", "geometry", "geom")}
    for name, field in kept.items():
        is_plain = isinstance(field.dtype, np.dtype) and field.dtype.kind in "biufM"
        kept[name] = field.to_numpy() if is_plain else np.where(field.isna(), None, field.astype(str).to_numpy(object))  # type: ignore[call-overload]
    return kept | columns


@click.command("attributes")
@click.argument("objects", type=shared.POLYGONS)
@click.argument("inputs", nargs=-1, required=True, metavar="IMAGE...")
@click.argument("output", metavar="OUT")
@click.option("--stats", metavar="S,S", help="Further statistics of each band: median, majority, p0 to p100.")
@shared.measuring_options
@shared.reading_options
@shared.more_outputs
@shared.device_options
@shared.tiling_options
@shared.writing_options
def command(
    objects: str, inputs: tuple[str, ...], output: str, more: tuple[str, ...], stats: str | None, texture: bool,
    ndvi: Any, device: str, threads: int | None, overwrite: bool, **options: Any,
) -> None:  # fmt: skip
    """Measure OBJECTS, which are polygons or a label raster from any tool, on rasters of any grid.

    OUT is a .csv, or a vector format, which keeps the polygons' own fields. Each object gets its shape, each band's
    mean, deviation, minimum and maximum, and the share of it that has data.
    """
    paths, names, detail = output_paths(output, more), histograms.checked(stats or ()), Detail(0.0, texture, ndvi)
    request = Request.of(objects, list(inputs), device, threads, options)
    source = request.source
    assert source is not None
    check_before_work(paths, write_vector.SUFFIXES, overwrite, source, objects)
    check_formats(paths, source.grid, detail.count_fields(len(source.bands)) + len(names) * len(source.bands) + 1)
    with console.working():
        table, features = described(request, detail, names)
        grid, shapes = source.grid, None if features is None else features.geometry.to_numpy()
        if shapes is None and any(path.suffix.lower() != ".csv" for path in paths):
            grid, shapes = outlines(request, table["label"].to_numpy())
        warn_of_place(paths, grid)
        with staged(paths, overwrite) as drafts:
            for draft in drafts:
                _write(draft, _columns(table, features), shapes, grid, describe_run("attributes", {"stats": names}))
    console.tell(f"{len(table):,} objects", console.wrote(paths))
    console.conclude(paths, objects=len(table), layers=[geopackage.ONE_LAYER])


def _write(draft: Path, columns: dict[str, Any], shapes: Any, grid: Any, tags: dict[str, str]) -> None:
    import shapely

    shapes, kind = None if draft.suffix == ".csv" else shapely.force_2d(shapes), "Polygon"
    if shapes is not None and (shapely.get_type_id(shapes) != shapely.GeometryType.POLYGON).any():
        parts, owner = vectors.single_parts(shapes)
        areas, kind = shapely.get_dimensions(parts) == 2, "MultiPolygon"
        shapes = shapely.multipolygons(parts[areas], indices=owner[areas])
    write_vector.write_features(draft, geopackage.ONE_LAYER, [write_vector.Batch(columns, shapes)], grid, tags, kind)
