"""`gpuseg extract`: from an image and a few drawn objects, or a saved model, to all the objects like them."""

from collections.abc import Iterator

import click

from gpuseg.api import classification, results
from gpuseg.api.extract import FIELDS, extraction_of, load_model
from gpuseg.api.extraction import Extraction
from gpuseg.cli import console, shared
from gpuseg.cli.each import output_patterns, save_each
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.outputs import check_before_work, output_paths
from gpuseg.errors import OptionError
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import geopackage
from gpuseg.io.writing.formats import check_formats
from gpuseg.objects.collection import Detail
from gpuseg.objects.columns import ndvi_bands
from gpuseg.options import pop_fields
from gpuseg.running.extracting import DEFAULT_THRESHOLD


def _tell_of(result: Extraction, has_examples: bool) -> None:
    """Print the count, and how well the examples find each other."""
    count = f"{result.n_segments:,} objects on {result.device}"
    if not has_examples:
        return console.tell(count)
    report = result.report
    console.tell(
        f"{count}, of which {report['examples']:,} are the examples",
        f"When each example is left out, the others find {report['found_when_left_out']} of {report['tested']}",
    )


@click.command("extract", cls=GroupedHelp)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@click.option("--examples", type=shared.POLYGONS, help="About ten drawn objects. Required without --model.")
@click.option("--counter-examples", type=shared.FEATURES, help="Points or polygons on wrong finds of an earlier run.")
@click.option(
    "--threshold",
    default=DEFAULT_THRESHOLD,
    show_default=True,
    help="The least confidence. Lower finds more objects, and more false ones.",
)
@click.option("--model", "model_file", metavar="FILE.npz", help="Search with this saved model, in place of examples.")
@click.option("--save-model", metavar="OUT.npz", help="Also save what was learned, for other scenes.")
@click.option("--each", is_flag=True, help="With --model, search each file, or each in a folder. OUT is a folder.")
@shared.reading_options
@shared.more_outputs
@click.option("--preview", metavar="OUT.png", help="Also draw the finds and the examples over the image.")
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
    examples: str | None,
    counter_examples: str | None,
    threshold: float,
    model_file: str | None,
    save_model: str | None,
    each: bool,
    simplify: float,
    outline: str,
    texture: bool,
    ndvi: tuple[int, ...] | None,
    overwrite: bool,
    **flags: object,
) -> None:
    """Find all the objects in the image IN that are like a few drawn ones, such as its buildings or its ponds.

    OUT is a vector format, with each object's attributes and confidence, or a .tif of labels that is 0 elsewhere.
    With --each, OUT is a folder that gets a .gpkg for each image, or a pattern such as out/{name}.tif.
    """
    detail = Detail(simplify, texture, ndvi, outline)
    keywords = shared.without_unset(flags)
    model = load_model(model_file) if model_file else None
    if each:
        if model is None or examples or counter_examples or save_model:
            raise OptionError("--each takes only a --model; make that on one image first, with --save-model")

        def results_of(images: list[str]) -> Iterator[Extraction]:
            return (extraction_of(image, None, None, threshold, model, keywords) for image in images)

        return save_each(inputs, output_patterns(output, more, preview), overwrite, detail, keywords, results_of)
    if save_model:
        classification.require_model_name(save_model)
        more = (*more, save_model)

    # Whatever can be refused is refused before the work.
    paths = output_paths(output, more, preview)
    source = Source(list(inputs), **pop_fields(Reading, dict(keywords)))
    check_before_work(paths, classification.FORMATS, overwrite, source, examples, counter_examples, model_file)
    check_formats(paths, source.grid, detail.count_fields(len(source.bands)) + len(FIELDS))
    if ndvi:
        ndvi_bands(ndvi, source.bands)

    with console.working():
        result = extraction_of(source, examples, counter_examples, threshold, model, keywords)
        results.save_layers({geopackage.ONE_LAYER: result}, paths, overwrite, detail, classification.FORMATS)
    _tell_of(result, examples is not None)
    console.tell(f"{console.wrote(paths)} in {console.current().seconds:.1f} s")
    summary = {"objects": result.n_segments, "device": result.device, "report": result.report}
    console.conclude(paths, layers=[geopackage.ONE_LAYER], **summary)
