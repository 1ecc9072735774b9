"""`gpuseg compare`: run several methods on one image, and measure them."""

import csv
import time
from pathlib import Path

import click

from gpuseg import methods
from gpuseg.api.evaluate import evaluate
from gpuseg.api.results import Segmentation
from gpuseg.api.segment import segment
from gpuseg.cli import console, shared
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.errors import InputError, OptionError
from gpuseg.io.inputs.label_images import read_id_image
from gpuseg.io.inputs.source import Source
from gpuseg.io.limits import require_room
from gpuseg.io.writing import preview
from gpuseg.io.writing.staging import check_outputs, staged
from gpuseg.options import Json, Keywords

_MEASURES = "relative_variance", "morans_i", "global_score", "best_iou", "rms", "boundary_recall", "boundary_precision"
_BYTES_PER_PIXEL = 100  # that the reference and the measures need, besides 8 for each band
_PANEL = 900  # pixels along the longer side of each method's picture


def _needs_samples(method: str) -> bool:
    """Return whether a method segments by class samples."""
    return "samples" in methods.option_fields(method)


def _chosen_methods(names: str | None, has_samples: bool) -> list[str]:
    """Return the methods that --methods names, or else all that can run."""
    if not names:
        return [name for name in methods.MODULES if has_samples or not _needs_samples(name)]
    chosen = names.split(",")
    for name in chosen:
        if _needs_samples(name) and not has_samples:
            raise OptionError(f"{name} needs class samples; pass --samples")
    return chosen


def _write_table(path: Path, rows: dict[str, dict[str, Json]]) -> None:
    """Write the methods' measures as CSV."""
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["method", *next(iter(rows.values()))])
        writer.writerows([name, *row.values()] for name, row in rows.items())


def _timed(inputs: list[str], name: str, settings: Keywords) -> tuple[Segmentation, float]:
    """Segment twice, so that compiling is not counted, and return the second result and its seconds."""
    segment(inputs, name, **settings)
    began = time.perf_counter()
    result = segment(inputs, name, **settings)
    return result, time.perf_counter() - began


@click.command("compare", cls=GroupedHelp)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.option("--reference", metavar="FILE", help="Drawn objects: polygons in any CRS, or a raster of ids.")
@click.option("--methods", "names", metavar="M,M", help="[default: all; self-adaptive only with --samples]")
@click.option("--samples", metavar="FILE", help="Class samples, for self-adaptive.")
@click.option("--class-column", default="class", show_default=True, metavar="NAME", help="The column of classes.")
@shared.samples_encoding
@click.option(
    "--table", default="comparison.csv", show_default=True, type=click.Path(path_type=Path), metavar="OUT.csv"
)
@click.option(
    "--preview",
    "picture",
    default="comparison.png",
    show_default=True,
    type=click.Path(path_type=Path),
    metavar="OUT.png",
)
@shared.reading_options
@shared.device_options
@shared.writing_options
def command(
    inputs: tuple[str, ...],
    reference: str | None,
    names: str | None,
    samples: str | None,
    class_column: str,
    samples_encoding: str | None,
    table: Path,
    picture: Path,
    device: str,
    threads: int | None,
    overwrite: bool,
    **reading: object,
) -> None:
    """Run the methods with their defaults. Write a table of measures and times, and the results side by side."""
    chosen = _chosen_methods(names, bool(samples))
    source = Source(list(inputs), **reading)
    for path, suffix in (table, ".csv"), (picture, ".png"):
        check_outputs([path], [suffix], overwrite, (source, reference, samples))
    require_room(source.grid, _BYTES_PER_PIXEL + 8 * len(source.bands))
    drawn = None if reference is None else read_id_image(reference, source.grid, "reference").image
    rows = {}
    panels = {}
    with console.working():
        for name in chosen:
            settings: Keywords = {"device": device, "threads": threads, **reading}
            if _needs_samples(name):
                settings |= {"samples": samples, "class_column": class_column, "samples_encoding": samples_encoding}
            result, seconds = _timed(list(inputs), name, settings)
            if result.n_segments == 0:
                raise InputError(f"every pixel of {inputs[0]} is nodata or masked; check the file, --nodata and --mask")
            measured = evaluate(result, reference=drawn, device=device)
            rows[name] = {"objects": result.n_segments, "seconds": seconds}
            rows[name] |= {key: measured[key] for key in _MEASURES if key in measured}
            panels[f"{name}: {result.n_segments:,} objects"] = result._picture(_PANEL)
        with staged([table, picture], overwrite) as (table_draft, picture_draft):
            _write_table(table_draft, rows)
            preview.write_png(picture_draft, preview.side_by_side(panels), {})
    console.tell(console.keyed_table("method", rows), console.wrote([table, picture]))
    console.conclude([table, picture], methods=rows)
