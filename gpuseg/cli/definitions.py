"""The commands' options as plain data, from which the QGIS plug-in builds its dialogs."""

import importlib
import math
import re
from typing import Any

import click

from gpuseg import methods
from gpuseg.cli.shared import Data
from gpuseg.options import spec_of

# For each algorithm: its help, the options that are not under "Advanced", its numeric outputs, and its report's key.
_ALGORITHMS = {
    "segment": (
        "Cuts an image into objects such as fields, roofs and ponds, each with its shape and band statistics.\n"
        "It needs no option. For other objects, give a scale (the default method's is 1000, and larger gives larger "
        "objects), or draw five to ten examples in any polygon layer.",
        "method scale examples boundaries mask bounds min_area simplify",
        "objects scale",
        None,
    ),
    "attributes": (
        "Measures any polygons, or a label raster, on images of any grid. Each object keeps its own fields, and gets "
        "its shape and each band's mean, deviation, minimum and maximum.",
        "stats texture ndvi",
        "objects",
        None,
    ),
    "classify": (
        "Classifies the objects of an image from samples (polygons or points with a class field), or with a saved "
        "model, and reports the accuracy. Without a layer of objects it first segments the image.",
        "samples class_column model_file objects scale mask dissolve",
        "overall_accuracy kappa",
        "report",
    ),
    "evaluate": (
        "Measures the quality of any tool's objects: on the image alone, against drawn reference objects, or both.",
        "image reference",
        "n_segments global_score best_iou rms boundary_recall boundary_precision",
        "measures",
    ),
}
SET_BY_QGIS = {"overwrite", "quiet", "as_json", "progress", "preview", "samples_encoding", "samples_crs"}
SET_BY_QGIS |= {"each"}  # it has a batch mode of its own
_SPECIAL: dict[str, dict[str, Any]] = {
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
    "work_dir": {"title": "Folder for tiles"},
    "min_size": {"title": "Smallest object (pixels)"},
    "min_area": {"title": "Smallest object (square metres)"},
    "simplify": {"title": "Smooth the outlines (pixels)"},
    "stats": {"title": "Further statistics (such as median,p90)"},
    "ndvi": {"title": "NDVI from these bands (red,near-infrared)"},
}


def _of_methods(name: str) -> dict[str, Any]:
    """A method's own option. Left unset, it has the default of whichever method runs."""
    owners = {method: field for method in methods.MODULES if (field := methods.option_fields(method).get(name))}
    field = next(iter(owners.values()))
    spec = spec_of(field)
    title = f"{name.replace('_', ' ').capitalize()} ({', '.join(owners)})"
    about = {"title": title, "help": spec.help + ("" if field.default is None else f" By default {field.default}.")}
    if spec.kind is bool:
        return about | {"default": field.default, "flag": f"--{'no-' * bool(field.default)}{name.replace('_', '-')}"}
    if spec.kind is object:
        return about | {"kind": "features"}
    if spec.choices:
        return about | {"kind": "choice", "choices": spec.choices}
    specs = [spec_of(field) for field in owners.values()]
    high = max(spec.high for spec in specs)
    return about | {"low": min(spec.low for spec in specs), "high": high if high < math.inf else None}


def _option(parameter: Any, basic: list[str]) -> dict[str, Any]:
    name = parameter.name
    kind = parameter.type
    is_option = isinstance(parameter, click.Option)
    kinds = {"integer": "integer", "float": "number"}
    found = {
        "name": name.upper(),
        "title": name.replace("_", " ").capitalize(),
        "help": getattr(parameter, "help", None) or "",
        "flag": parameter.opts[0] if is_option else None,
        "kind": kind.kind if isinstance(kind, Data) else kinds.get(kind.name, "text"),
        "default": parameter.default if isinstance(parameter.default, int | float | str) else None,
        "advanced": is_option and name not in (*basic, "more", "save_model"),
    }
    if is_option and parameter.is_flag:
        found |= {"kind": "boolean", "default": False}
    if re.fullmatch(r"[a-z]+(\|[a-z]+)+", parameter.metavar or ""):
        found |= {"kind": "choice", "choices": parameter.metavar.split("|")}
    return found | (_of_methods(name) if getattr(parameter, "hidden", False) else {}) | _SPECIAL.get(name, {})


def algorithms() -> list[dict[str, Any]]:
    found = []
    for name, (text, basic, numbers, report) in _ALGORITHMS.items():
        parameters = importlib.import_module(f"gpuseg.cli.{name}").command.params
        left_out = SET_BY_QGIS | ({"more"} if name == "attributes" else set())  # it writes no raster
        options = [_option(parameter, basic.split()) for parameter in parameters if parameter.name not in left_out]
        always = ["--progress=json", *(p.opts[0] for p in parameters if p.name == "overwrite")]  # QGIS asks first
        about = {"name": name, "help": text, "numbers": numbers.split(), "report": report}
        found.append(about | {"options": options, "always": always})
    return found
