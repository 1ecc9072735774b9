"""`gpuseg classify`: from an image and class samples, or a saved model, to a map."""

from dataclasses import fields

import click

from gpuseg import methods
from gpuseg.api.classification import FORMATS, legend_of, require_model_name
from gpuseg.api.classify import FIELDS, classify, load_model
from gpuseg.api.segment import segment
from gpuseg.classifier import model_fit, models
from gpuseg.cli import console, shared
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.outputs import check_before_work, output_paths
from gpuseg.errors import InputError, OptionError
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import geopackage
from gpuseg.io.writing.formats import check_formats
from gpuseg.objects.collection import Detail
from gpuseg.objects.samples import Samples, read_samples
from gpuseg.options import Json, Keywords, Stop, pop_fields
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.passes import measuring_bytes, measuring_layout

_SEGMENTING_FLAGS = "method", "scale", "min_size", "min_area"


def _stored_method_options(stored: Keywords) -> set[str]:
    """Return the names of the method's options that a model holds, or raise InputError if their values are wrong."""
    try:
        names = stored.keys() & (methods.option_fields(stored["method"]).keys() - {"samples"})
        methods.configure(stored["method"], {name: stored[name] for name in names})
        Stop.pop_from(dict(stored))
    except OptionError as error:
        cause = str(error).partition(";")[0]
        raise InputError(
            f"the model is damaged ({cause}); make it again with --save-model, or pass --objects"
        ) from None
    return names


def _segmentation_options(model: models.Classifier | None, given: Keywords) -> Keywords:
    """Return how to segment: as the user says, or else as the model's scene was.

    A model file may come from anyone, so it can set only a method's options, and no path or cluster.
    """
    stored = model.about.segmentation if model else {}
    if "method" not in stored or given.get("method", stored["method"]) != stored["method"]:
        return {"method": methods.DEFAULT} | given
    allowed = {"method", "normalize", *(field.name for field in fields(Stop)), *_stored_method_options(stored)}
    if "scale" in given:
        allowed.remove("n_segments")
    if "min_area" in given:
        allowed.remove("min_size")
    return {name: value for name, value in stored.items() if name in allowed} | given


def _with_samples(options: Keywords, samples: Samples | None) -> Keywords:
    """Add the samples to the options of a method that segments by them."""
    if "samples" not in methods.option_fields(options["method"]):
        return options
    if samples is None:
        raise OptionError(
            f"'{options['method']}' needs samples to segment; pass --samples, --objects or another --method"
        )
    return options | {"samples": samples}


def _print_report(report: dict[str, Json], title: str) -> None:
    """Print an accuracy report for people."""
    overall = f"overall {console.show(report['overall_accuracy'])}, kappa {console.show(report['kappa'])}"
    by_class = console.keyed_table("class", report["classes"])
    confusion = console.keyed_table("true \\ mapped", report["confusion"])
    console.tell(title, "\n\n".join([overall, by_class, confusion]))


@click.command("classify", cls=GroupedHelp)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT")
@click.option(
    "--samples", type=shared.FEATURES, help="Polygons, points, a class raster or a CSV. Required without --model."
)
@click.option("--class-column", default="class", show_default=True, metavar="NAME", help="The column of classes.")
@click.option("--samples-crs", metavar="CRS", help="The CRS of samples that state none.  [default: the image's]")
@shared.samples_encoding
@click.option("--model", "model_file", metavar="FILE.npz", help="Map with this saved model. Any samples only test it.")
@click.option("--save-model", metavar="OUT.npz", help="Also save what was learned, for other scenes.")
@click.option(
    "--objects", type=shared.POLYGONS, help="A label raster or polygons, from any tool.  [default: segment IN]"
)
@click.option("--method", help=f"The method that segments IN.  [default: the model's, or {methods.DEFAULT}]")
@click.option("--scale", type=shared.Scale(click.FLOAT), metavar="S|auto", help="Its scale.")
@shared.size_options
@click.option("--trees", default=100, show_default=True, help="Trees in the forest.")
@click.option("--seed", default=0, show_default=True, help="Seed of the forest and the folds.")
@shared.reading_options
@shared.more_outputs
@click.option("--preview", metavar="OUT.png", help="Also draw the map with its legend.")
@click.option("--keep-codes", is_flag=True, help="The classes are whole numbers, and are the map's values.")
@click.option("--dissolve", is_flag=True, help="Join neighbours of one class.")
@shared.outline_options
@shared.device_options
@shared.tiling_options
@shared.writing_options
def command(
    inputs: tuple[str, ...],
    output: str,
    more: tuple[str, ...],
    preview: str | None,
    save_model: str | None,
    model_file: str | None,
    samples: str | None,
    class_column: str,
    samples_crs: str | None,
    samples_encoding: str | None,
    objects: str | None,
    simplify: float,
    outline: str,
    overwrite: bool,
    **flags: object,
) -> None:
    """Classify the objects of the image IN from class samples or a saved model, and report the accuracy.

    OUT is a vector format with class and confidence fields, or a .tif with those as two bands.
    """
    keywords: Keywords = dict(flags)
    segmenting = shared.without_unset({name: keywords.pop(name) for name in _SEGMENTING_FLAGS})
    reading = pop_fields(Reading, keywords)
    execution = pop_fields(Tiling, keywords) | {name: keywords.pop(name) for name in ("device", "threads")}
    if objects and segmenting:
        raise OptionError(
            "--objects gives the objects, and --method, --scale and the least size make them; give one or the other"
        )
    if save_model:
        require_model_name(save_model)
        more = (*more, save_model)

    # Whatever can be refused is refused before the work.
    paths = output_paths(output, more, preview)
    source = Source(list(inputs), **reading)
    detail = Detail(simplify, outline=outline)
    measuring_layout(source.grid, measuring_bytes(len(source.bands), 4), Tiling.pop_from(dict(execution)))
    check_before_work(paths, FORMATS, overwrite, source, samples, objects, model_file)
    check_formats(paths, source.grid, detail.count_fields(len(source.bands)) + len(FIELDS))
    model = load_model(model_file) if model_file else None
    if model:
        model_fit.require_bands(model.about, source.bands)
    class_names = model.about.classes if model else []
    known = None
    if samples or not model:
        known = read_samples(samples, source.grid, class_column, samples_crs, samples_encoding)
        class_names = class_names or known.names.tolist()
    legend = legend_of(class_names, keywords["keep_codes"])

    keywords |= execution | {"samples": known, "model": model}
    with console.working():
        if objects:
            result = classify(objects, list(inputs), **keywords, **reading)
        else:
            options = _with_samples(_segmentation_options(model, segmenting), known)
            result = classify(segment(list(inputs), **options, **execution, **reading), **keywords)
        result.save(*paths, overwrite=overwrite, simplify=simplify, outline=detail.outline)

    if result.report and known is not None:
        how = "of the model on these samples" if model else "over the sample pixels, cross-validated by sample"
        _print_report(result.report, f"Accuracy {how}:")
    console.tell(console.wrote(paths))
    classes = [
        {"name": name, "id": code, "colour": colour}
        for name, code, colour in zip(legend.names, legend.codes, legend.colours)
    ]
    console.conclude(paths, result.report, layers=[geopackage.ONE_LAYER], classes=classes, report=result.report)
