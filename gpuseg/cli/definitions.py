"""The commands' options as plain data, from which the QGIS plug-in builds its dialogs."""

import importlib
import math
import re
from typing import NamedTuple

import click

from gpuseg import methods
from gpuseg.cli.shared import DataFile
from gpuseg.options import Json, spec_of


class _Algorithm(NamedTuple):
    """What the plug-in says of a command, besides its options."""

    help: str
    basic: str  # the options that are not under "Advanced"
    numbers: str  # the keys of the summary that become numeric outputs
    report: str | None  # the key of the summary that becomes a report


_ALGORITHMS = {
    "segment": _Algorithm(
        "Cuts an image into objects such as fields, roofs and ponds, each with its shape and band statistics.\n"
        "It needs no option. For other objects, give a scale (the default method's is 1000, and larger gives larger "
        "objects), or draw five to ten examples in any polygon layer.",
        "method scale examples boundaries mask bounds min_area outline",
        "objects scale",
        None,
    ),
    "extract": _Algorithm(
        "Finds all the objects that are like a few drawn ones, such as the buildings or the ponds, with one polygon "
        "each.\nDraw about ten whole objects in any polygon layer. To correct the result, put points on wrong finds in "
        "another layer, give that as the counter-examples, and run again.",
        "examples counter_examples model_file threshold outline mask bounds",
        "objects found_when_left_out",
        "report",
    ),
    "attributes": _Algorithm(
        "Measures any polygons, or a label raster, on images of any grid. Each object keeps its own fields, and gets "
        "its shape and each band's mean, deviation, minimum and maximum.",
        "stats coverage texture ndvi",
        "objects",
        None,
    ),
    "classify": _Algorithm(
        "Classifies the objects of an image from samples (polygons or points with a class field), or with a saved "
        "model, and reports the accuracy. Without a layer of objects it first segments the image.",
        "samples class_column model_file objects scale mask dissolve",
        "overall_accuracy kappa",
        "report",
    ),
    "evaluate": _Algorithm(
        "Measures the quality of any tool's objects: on the image alone, against drawn reference objects, or both.",
        "image reference",
        "n_segments global_score best_iou rms boundary_recall boundary_precision",
        "measures",
    ),
}
# The options that get no widget, because QGIS has its own way: a prompt, a log, a map, a layer's CRS, a batch mode.
SET_BY_QGIS = {"overwrite", "quiet", "as_json", "progress", "preview", "samples_encoding", "samples_crs", "each"}
# The options whose widget differs from what their flag suggests.
_SPECIAL: dict[str, dict[str, Json]] = {
    "inputs": {"name": "INPUT", "title": "Image", "kind": "images"},
    "output": {"title": "Result", "kind": "new vector"},
    "more": {"name": "OUTPUT_RASTER", "title": "Result as a raster", "kind": "new raster", "help": ""},
    "labels": {"name": "OBJECTS", "title": "Objects"},
    "bounds": {"title": "Extent", "kind": "extent"},
    "class_column": {"title": "Field of the classes", "kind": "field"},
    "model_file": {"name": "MODEL", "title": "Saved model", "kind": "model"},
    "save_model": {"title": "Model", "kind": "new model"},
    "method": {"kind": "choice", "choices": list(methods.MODULES)},
    "n_segments": {"title": "Number of objects"},
    "to_crs": {"title": "Warp to this CRS", "kind": "crs"},
    "work_dir": {"title": "Folder for tiles"},
    "min_size": {"title": "Smallest object (pixels)"},
    "min_area": {"title": "Smallest object (square metres)"},
    "simplify": {"title": "Simplify the outlines (pixels)"},
    "counter_examples": {"title": "Counter-examples"},
    "stats": {"title": "Further statistics (such as median,p90,shares)"},
    "ndvi": {"title": "NDVI from these bands (red,near-infrared)"},
}


def _method_option(name: str) -> dict[str, Json]:
    """Describe a method's own option. Left unset, it has the default of whichever method runs."""
    owners = {method: field for method in methods.MODULES if (field := methods.option_fields(method).get(name))}
    field = next(iter(owners.values()))
    spec = spec_of(field)
    texts = {
        "title": f"{name.replace('_', ' ').capitalize()} ({', '.join(owners)})",
        "help": spec.help if field.default is None else f"{spec.help} By default {field.default}.",
    }
    if spec.kind is bool:
        word = name.replace("_", "-")
        return texts | {"default": field.default, "flag": f"--no-{word}" if field.default else f"--{word}"}
    if spec.kind is object:
        return texts | {"kind": "features"}
    if spec.choices:
        return texts | {"kind": "choice", "choices": spec.choices}
    specs = [spec_of(field) for field in owners.values()]
    high = max(spec.high for spec in specs)
    return texts | {"low": min(spec.low for spec in specs), "high": high if high < math.inf else None}


def _widget_kind(parameter: click.Parameter) -> str:
    """Return the kind of widget that a parameter's type calls for."""
    if isinstance(parameter.type, DataFile):
        return parameter.type.kind
    return {"integer": "integer", "float": "number"}.get(parameter.type.name, "text")


def _option(parameter: click.Parameter, basic: list[str]) -> dict[str, Json]:
    """Describe one option or argument of a command."""
    name = str(parameter.name)
    flag = parameter if isinstance(parameter, click.Option) else None
    option: dict[str, Json] = {
        "name": name.upper(),
        "title": name.replace("_", " ").capitalize(),
        "help": (flag.help or "") if flag else "",
        "flag": flag.opts[0] if flag else None,
        "kind": _widget_kind(parameter),
        "default": parameter.default if isinstance(parameter.default, int | float | str) else None,
        "advanced": flag is not None and name not in (*basic, "more", "save_model"),
    }
    if flag and flag.is_flag:
        option |= {"kind": "boolean", "default": False}
    metavar = parameter.metavar or ""
    if re.fullmatch(r"[a-z]+(\|[a-z]+)+", metavar):
        option |= {"kind": "choice", "choices": metavar.split("|")}
    if flag and flag.hidden:
        option |= _method_option(name)
    return option | _SPECIAL.get(name, {})


def algorithms() -> list[dict[str, Json]]:
    """Describe each command that the plug-in offers."""
    described = []
    for name, algorithm in _ALGORITHMS.items():
        parameters = importlib.import_module(f"gpuseg.cli.{name}").command.params
        left_out = SET_BY_QGIS | {"more"} if name == "attributes" else SET_BY_QGIS  # that command writes no raster
        offered = [parameter for parameter in parameters if parameter.name not in left_out]
        always = ["--progress=json"]
        if any(parameter.name == "overwrite" for parameter in parameters):
            always.append("--overwrite")  # QGIS has asked the user already
        described.append(
            {
                "name": name,
                "help": algorithm.help,
                "numbers": algorithm.numbers.split(),
                "report": algorithm.report,
                "options": [_option(parameter, algorithm.basic.split()) for parameter in offered],
                "always": always,
            }
        )
    return described
