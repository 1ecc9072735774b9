"""`gpuseg edges`: write the edge strength of an image."""

from pathlib import Path

import click
import numpy as np

from gpuseg.api.canny import detect_edges
from gpuseg.api.results import describe_run
from gpuseg.arrays import to_numpy
from gpuseg.cli import console, shared
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.outputs import check_before_work
from gpuseg.io.inputs.source import Source
from gpuseg.io.writing import write_raster
from gpuseg.io.writing.staging import staged
from gpuseg.methods.edge_guided import EdgeGuidedOptions
from gpuseg.options import Keywords

_NODATA = -1


@click.command("edges", cls=GroupedHelp)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT.tif", type=click.Path(path_type=Path))
@click.option("--sigma", default=1.0, show_default=True, help="Gaussian smoothing, in pixels.")
@click.option("--high-quantile", default=0.7, show_default=True, help="The high threshold, as a quantile.")
@click.option("--low-ratio", default=0.3, show_default=True, help="The low threshold, as a share of the high one.")
@shared.reading_options
@shared.device_options
@shared.writing_options
def command(
    inputs: tuple[str, ...],
    output: Path,
    sigma: float,
    high_quantile: float,
    low_ratio: float,
    device: str,
    threads: int | None,
    overwrite: bool,
    **reading: object,
) -> None:
    """Find edges in all bands at once, and write their strength (0 to 1, with -1 for nodata)."""
    settings: Keywords = {"sigma": sigma, "high_quantile": high_quantile, "low_ratio": low_ratio}
    options = EdgeGuidedOptions(**settings)
    source = Source(list(inputs), **reading)
    check_before_work([output], write_raster.SUFFIXES, overwrite, source)
    with console.working(), staged([output], overwrite) as (draft,):
        strength, raster = detect_edges(source, options, None, "robust", device, threads)
        band = "edge strength", [(raster.grid.whole, np.where(to_numpy(raster.valid), strength, _NODATA))]
        write_raster.write_geotiff(draft, raster.grid, [band], "float32", _NODATA, describe_run("canny", settings))
    console.tell(f"{np.count_nonzero(strength):,} edge points", console.wrote([output]))
    console.conclude([output], edge_points=int(np.count_nonzero(strength)))
