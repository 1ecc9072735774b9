"""gpuseg classify"""

from dataclasses import fields
from typing import Any

import click

from gpuseg import methods
from gpuseg.api.classify import FIELDS, FORMATS, classify, legend_of, load_model, require_model_name
from gpuseg.api.segment import segment
from gpuseg.cli import console, shared
from gpuseg.cli.outputs import check_before_work, output_paths
from gpuseg.errors import InputError, OptionError
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import geopackage
from gpuseg.io.writing.formats import check_formats
from gpuseg.objects import model_fit, models
from gpuseg.objects.collection import Detail
from gpuseg.objects.samples import read_samples
from gpuseg.options import Stop, pop_fields
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.work import measuring_bytes, measuring_layout


def _recipe(model: models.Classifier | None, given: dict[str, Any]) -> dict[str, Any]:
    """How to segment: as the user says, or else as the model's scene was. A file sets only a method's options."""
    stored = model.about.segmentation if model else {}
    if "method" not in stored or given.get("method", stored["method"]) != stored["method"]:
        return {"method": methods.DEFAULT} | given
    try:
        own = stored.keys() & methods.option_fields(stored["method"]).keys() - {"samples"}
        methods.configure(stored["method"], {name: stored[name] for name in own})
        Stop.pop_from(dict(stored))
    except OptionError as error:
        cause = str(error).partition(";")[0]
        raise InputError(
            f"the model is damaged ({cause}); make it again with --save-model, or pass --objects"
        ) from None
    allowed = {"method", "normalize", *(field.name for field in fields(Stop)), *own}
    allowed -= {name for key, name in (("scale", "n_segments"), ("min_area", "min_size")) if key in given}
    return {name: value for name, value in stored.items() if name in allowed} | given


def _print(report: dict[str, Any], title: str) -> None:
    overall = f"overall {console.show(report['overall_accuracy'])}, kappa {console.show(report['kappa'])}"
    tables = console.keyed_table("class", report["classes"]), console.keyed_table("true \\ mapped", report["confusion"])
    console.tell(title, "\n\n".join([overall, *tables]))


@click.command("classify")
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
@click.option("--trees", default=100, show_default=True, help="Trees in the random forest.")
@click.option("--seed", default=0, show_default=True, help="Seed of the forest and the folds.")
@shared.reading_options
@shared.more_outputs
@click.option("--preview", metavar="OUT.png", help="Also draw the map with its legend.")
@click.option("--keep-codes", is_flag=True, help="The classes are whole numbers, and are the map's values.")
@click.option("--dissolve", is_flag=True, help="Join neighbours of one class.")
@shared.simplify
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
    overwrite: bool,
    **given: Any,
) -> None:
    """Classify the objects of the image IN from class samples or a saved model, and report the accuracy.

    OUT is a vector format with class and confidence fields, or a .tif with those as two bands.
    """
    making = {
        name: value for name in ("method", "scale", "min_size", "min_area") if (value := given.pop(name)) is not None
    }
    if objects and making:
        raise OptionError(
            "--objects gives the objects, and --method, --scale and the least size make them; give one or the other"
        )
    if save_model:
        require_model_name(save_model)
    paths = output_paths(output, (*more, *[save_model] * bool(save_model)), preview)
    reading = pop_fields(Reading, given)  # type: ignore[arg-type]
    running = pop_fields(Tiling, given) | {name: given.pop(name) for name in ("device", "threads")}
    source = Source(list(inputs), **reading)
    detail = Detail(simplify)
    measuring_layout(source.grid, measuring_bytes(len(source.bands), 4), Tiling.pop_from(dict(running)))
    check_before_work(paths, FORMATS, overwrite, source, samples, objects, model_file)
    check_formats(paths, source.grid, detail.count_fields(len(source.bands)) + len(FIELDS))
    model = load_model(model_file) if model_file else None
    known = None
    if model:
        model_fit.require_bands(model.about, source.bands)
    if samples or not model:
        known = read_samples(samples, source.grid, class_column, samples_crs, samples_encoding)
    legend = legend_of(model.about.classes if model else known.names.tolist(), given["keep_codes"])  # type: ignore[union-attr]
    with console.working():
        if objects:
            result = classify(objects, list(inputs), samples=known, model=model, **given, **running, **reading)
        else:
            making = _recipe(model, making)
            if "samples" in methods.option_fields(making["method"]):
                if known is None:
                    raise OptionError(
                        f"'{making['method']}' needs samples to segment; pass --samples, --objects or another --method"
                    )
                making["samples"] = known
            found = segment(list(inputs), **making, **running, **reading)
            result = classify(found, samples=known, model=model, **given, **running)
        result.save(*paths, overwrite=overwrite, simplify=simplify)
    if result.report and known is not None:
        how = "of the model on these samples" if model else "over the sample pixels, cross-validated by sample"
        _print(result.report, f"Accuracy {how}:")
    console.tell(console.wrote(paths))
    classes = [dict(zip(("name", "id", "colour"), row)) for row in zip(legend.names, legend.codes, legend.colours)]
    console.conclude(paths, result.report, layers=[geopackage.ONE_LAYER], classes=classes, report=result.report)
