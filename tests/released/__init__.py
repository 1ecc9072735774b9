"""What each release promised. `python -m tests.released` records the installed version in a folder of its own.

Run it once, when a version is released. The folders of earlier releases are never changed.
"""

import contextlib
import inspect
import json
import tempfile
import warnings
from pathlib import Path

import click
import numpy as np
import rasterio
from affine import Affine

import gpuseg
from gpuseg import methods
from gpuseg.cli import cli
from tests.helpers import command, synthetic, write

FOLDER = Path(__file__).parent
FORMATS = "tif", "gpkg", "parquet", "fgb", "geojson", "shp", "csv"


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return {p.name: [p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found}


def _flags(command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    plain = {p: p.default if isinstance(p.default, int | float | str) else None for p in options}
    return {name: [p.is_flag, p.multiple, plain[p]] for p in options for name in p.opts + p.secondary_opts}


def interface():
    """Each name, argument, option and flag, with its kind and default."""
    found = {"names": dict.fromkeys(gpuseg.__all__)}
    for name in gpuseg.__all__:
        thing = getattr(gpuseg, name)
        if inspect.isfunction(thing):
            found[name] = _parameters(thing)
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = dict.fromkeys(kind.__name__ for kind in thing.__mro__)
        elif inspect.isclass(thing):
            members = {key: value for key, value in vars(thing).items() if not key.startswith("_")}
            found[name] = dict.fromkeys(members)
            found |= {f"{name}.{key}": _parameters(value) for key, value in members.items() if callable(value)}
    for name in methods.MODULES:
        found[f"method {name}"] = {key: repr(field.default) for key, field in methods.option_fields(name).items()}
    for name in cli.list_commands(None):
        found[f"gpuseg {name}"] = _flags(cli.get_command(None, name))
    return found


def write_scene(path):
    """Four squares, which any method tells apart, and their ids."""
    ids = np.array([[1, 2], [3, 4]]).repeat(12, 0).repeat(12, 1)
    colours = np.array([[0, 200, 900, 300, 1500], [0, 1200, 100, 700, 1400]], np.uint16)
    place = {"crs": "EPSG:32631", "transform": Affine(2, 0, 500_000, 0, -2, 5_400_000)}
    with rasterio.open(path, "w", "GTiff", 24, 24, 2, dtype="uint16", **place) as dataset:
        dataset.write(colours[:, ids])
        dataset.descriptions = "red", "nir"
    return ids


def _keys(value):
    return {key: _keys(part) for key, part in value.items()} if isinstance(value, dict) else None


def write_outputs(folder):
    """Every kind of output. Returns the fields and keys of the results."""
    ids, image = write_scene(folder / "scene.tif"), folder / "scene.tif"
    result = gpuseg.segment(image, "multiresolution", n_segments=4)
    result.save(*(folder / f"objects.{end}" for end in FORMATS), texture=True, ndvi=True)
    tree = gpuseg.hierarchy(image, "multiresolution")
    tree.save(folder / "levels.gpkg", folder / "levels.tif", n_segments=[4, 1])
    classified = gpuseg.classify(result, samples=1 + ids % 2, trees=3)
    classified.save(folder / "map.tif", folder / "map.fgb")
    made = {
        name: gpuseg.segment(image, name, **({"samples": 1 + ids % 2} if name == "self-adaptive" else {}))
        for name in methods.MODULES
    }
    tables = {name: found.to_geodataframe() for name, found in made.items()} | {
        "objects": result.to_geodataframe(texture=True, ndvi=True),
        "levels": tree.cuts(n_segments=[4, 1])[0].to_geodataframe(),
        "map": classified.to_geodataframe(),
        "attributes": gpuseg.attributes(ids, image),
    }
    kinds = {f"fields of {name}": {key: table[key].dtype.kind for key in table} for name, table in tables.items()}
    return kinds | {
        "chosen": {name: dict.fromkeys(found.chosen) for name, found in made.items()},
        "options": {name: dict.fromkeys(found.options) for name, found in made.items()},
        "measures": _keys(gpuseg.evaluate(result, reference=ids)),
        "report": _keys(classified.report),
        "members": {
            type(x).__name__: {key: None for key in vars(x) if key[0] != "_"} for x in (result, tree, classified)
        },
    }


def write_stored_work(folder):
    """What users keep for later runs: a model with its map, an adaptation with its objects, and a folder of parts."""
    truth = synthetic(96)
    image = write(folder / "landscape.tif", truth.values, compress="deflate")
    objects = gpuseg.segment(image, examples=np.where(truth.objects % 2, truth.objects, 0))
    objects.save(folder / "adapted.tif")
    (folder / "adaptation.json").write_text(json.dumps({key: objects.chosen[key] for key in ("scale", "adaptation")}))
    classified = gpuseg.classify(objects, samples=1 + truth.classes[truth.objects - 1], trees=5)
    classified.save(folder / "model-map.tif")
    classified.save_model(folder / "model.npz")
    gpuseg.segment(folder / "scene.tif", "multiresolution", n_segments=4, tile_size=16).save(folder / "objects.parts")


def summaries(image, ids):
    """The JSON summary of each command that takes an image. The outputs go to the working directory."""
    runs = {
        "segment": ["segment", image, "summary.gpkg"],
        "levels": ["segment", image, "summary.tif", "--segments", "4,1"],
        "explore": ["explore", image, "summary.html"],
        "attributes": ["attributes", ids, image, "summary.csv"],
        "classify": ["classify", image, "summary.fgb", "--samples", ids, "--trees", 3],
        "evaluate": ["evaluate", ids, "--image", image, "--reference", ids],
        "edges": ["edges", image, "summary-edges.tif"],
    }
    last_lines = {name: command(*words, "--progress", "json").stderr.splitlines()[-1] for name, words in runs.items()}
    return {name: json.loads(line) for name, line in last_lines.items()}


def record():
    warnings.simplefilter("ignore")
    folder = FOLDER / gpuseg.__version__
    folder.mkdir(exist_ok=True)
    promises = {"interface": interface(), "results": write_outputs(folder)}
    lines = (",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in promises.values())
    (folder / "promises.json").write_text('{{"interface": {{\n{}\n}}, "results": {{\n{}\n}}}}\n'.format(*lines))
    write_stored_work(folder)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = summaries(folder / "scene.tif", folder / "objects.tif")
    (folder / "summaries.json").write_text(json.dumps(found, indent=1) + "\n")
