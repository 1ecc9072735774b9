"""gpuseg compare"""

import csv
import time
from pathlib import Path
from typing import Any

import click

from gpuseg import methods
from gpuseg.api.evaluate import evaluate
from gpuseg.api.results import Segmentation
from gpuseg.api.segment import segment
from gpuseg.cli import console, shared
from gpuseg.errors import InputError, OptionError
from gpuseg.io.inputs.label_images import read_id_image
from gpuseg.io.inputs.source import Source
from gpuseg.io.limits import require_room
from gpuseg.io.writing import preview
from gpuseg.io.writing.staging import check_outputs, staged

_MEASURES = "relative_variance", "morans_i", "global_score", "best_iou", "rms", "boundary_recall", "boundary_precision"
_BYTES_PER_PIXEL = 100
_PANEL = 900


def _timed(inputs: list[str], name: str, settings: dict[str, Any]) -> tuple[Segmentation, float]:
    """The second of two runs, so that compiling is not counted."""
    segment(inputs, name, **settings)
    began = time.perf_counter()
    return segment(inputs, name, **settings), time.perf_counter() - began


@click.command("compare")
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
    **reading: Any,
) -> None:
    """Run the methods with their defaults. Write a table of measures and times, and the results side by side."""
    learners = {
        name for name in (names.split(",") if names else methods.MODULES) if "samples" in methods.option_fields(name)
    }
    if names and learners and not samples:
        raise OptionError(f"{learners.pop()} needs class samples; pass --samples")
    chosen = names.split(",") if names else [name for name in methods.MODULES if samples or name not in learners]
    source = Source(list(inputs), **reading)
    for path, suffix in (table, ".csv"), (picture, ".png"):
        check_outputs([path], [suffix], overwrite, (source, reference, samples))
    require_room(source.grid, _BYTES_PER_PIXEL + 8 * len(source.bands))
    drawn = None if reference is None else read_id_image(reference, source.grid, "reference").image
    rows = {}
    panels = {}
    with console.working():
        for name in chosen:
            own = {"samples": samples, "class_column": class_column, "samples_encoding": samples_encoding}
            own = own if name in learners else {}
            result, seconds = _timed(list(inputs), name, {"device": device, "threads": threads, **reading, **own})
            if result.n_segments == 0:
                raise InputError(f"every pixel of {inputs[0]} is nodata or masked; check the file, --nodata and --mask")
            measured = evaluate(result, reference=drawn, device=device)
            rows[name] = {"objects": result.n_segments, "seconds": seconds} | {
                k: measured[k] for k in _MEASURES if k in measured
            }
            panels[f"{name}: {result.n_segments:,} objects"] = preview.draw(
                source.grid, result._objects.pictures(), _PANEL
            )
        with staged([table, picture], overwrite) as drafts:
            with drafts[0].open("w", newline="") as stream:
                csv.writer(stream).writerows(
                    [["method", *rows[chosen[0]]], *([name, *row.values()] for name, row in rows.items())]
                )
            preview.write_png(drafts[1], preview.side_by_side(panels), {})
    console.tell(console.keyed_table("method", rows), console.wrote([table, picture]))
    console.conclude([table, picture], methods=rows)
