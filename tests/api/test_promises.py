"""Programs written against a release keep working, and what it wrote keeps opening."""

import json
import shutil

import geopandas
import numpy as np
import pandas
import pyogrio
import pytest
import rasterio

import gpuseg
from tests import released
from tests.helpers import read

every_release = pytest.mark.parametrize("release", sorted(released.FOLDER.glob("[0-9]*")), ids=lambda path: path.name)
with_stored_work = pytest.mark.parametrize(
    "release", sorted(path.parent for path in released.FOLDER.glob("*/model.npz")), ids=lambda path: path.name
)
# Defaults that gave a wrong result. docs/upgrading.md says how to get the old one.
CORRECTED = {"/method watershed-lambda/length_penalty: 1.0 became None"}


def promises(release, part):
    return json.loads((release / "promises.json").read_text())[part]


def broken(promised, found, place=""):
    """What has gone or changed. Additions are allowed."""
    if not isinstance(promised, dict):
        return [] if promised is None or promised == found else [f"{place}: {promised} became {found}"]
    gone = [f"{place}/{key} is gone" for key in promised if key not in found]
    return gone + [
        line for key in promised if key in found for line in broken(promised[key], found[key], f"{place}/{key}")
    ]


def test_the_comparison_notices_a_loss_and_a_change():
    assert broken({"f": {"a": 1, "b": 2}}, {"f": {"a": 3, "c": 4}}) == ["/f/b is gone", "/f/a: 1 became 3"]


@every_release
def test_names_arguments_and_flags_are_kept(release):
    promised, found = promises(release, "interface"), released.interface()
    for parameters in *promised.values(), *found.values():  # no caller sees the name of a **keywords
        for name in [name for name, about in parameters.items() if about == ["VAR_KEYWORD", None]]:
            parameters["**"] = parameters.pop(name)
    for command, flags in promised.items():  # a flag may become one that can be repeated
        for flag in flags.keys() & found.get(command, {}).keys() if command.startswith("gpuseg ") else ():
            flags[flag][1] |= found[command][flag][1]
    assert set(broken(promised, found)) <= CORRECTED

    def by_position(parameters):
        return [
            name
            for name, about in parameters.items()
            if isinstance(about, list) and about[0] == "POSITIONAL_OR_KEYWORD"
        ]

    for name, parameters in promised.items():
        assert by_position(found[name])[: len(by_position(parameters))] == by_position(parameters)
        new = [found[name][key] for key in found[name].keys() - parameters.keys()]
        assert not [about for about in new if about in (["KEYWORD_ONLY", None], ["POSITIONAL_OR_KEYWORD", None])]


@every_release
@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")
def test_results_and_files_keep_their_fields_and_metadata(release, tmp_path):
    assert not broken(promises(release, "results"), released.write_outputs(tmp_path))
    for name in (
        "objects.gpkg",
        "objects.fgb",
        "objects.geojson",
        "objects.shp",
        "objects.csv",
        "levels.gpkg",
        "map.fgb",
    ):
        assert (pyogrio.list_layers(release / name) == pyogrio.list_layers(tmp_path / name)).all()
        old, new = (pyogrio.read_info(folder / name, layer=0) for folder in (release, tmp_path))
        assert set(zip(old["fields"], old["dtypes"])) <= set(zip(new["fields"], new["dtypes"]))
        assert old["crs"] == new["crs"] and set(old["layer_metadata"] or ()) <= set(new["layer_metadata"] or ())
    old, new = (pandas.read_csv(folder / "objects.csv") for folder in (release, tmp_path))
    pandas.testing.assert_frame_equal(new[list(old)], old)
    for name in "objects.tif", "levels.tif", "map.tif":
        with rasterio.open(release / name) as old, rasterio.open(tmp_path / name) as new:
            assert (old.profile, old.descriptions) == (new.profile, new.descriptions)
            assert set(old.tags()) <= set(new.tags()) and new.tags()["GPUSEG_FORMAT"] == "1"


@every_release
@pytest.mark.parametrize("end", [end for end in released.FORMATS if end != "csv"])
def test_stored_objects_open_whole(release, end):
    stored, found = (
        pandas.read_csv(release / "objects.csv"),
        gpuseg.attributes(release / f"objects.{end}", release / "scene.tif", texture=True, ndvi=True),
    )
    np.testing.assert_allclose(found.sort_values("label")[list(stored)].to_numpy(float), stored.to_numpy(float))


@every_release
def test_stored_levels_and_maps_open_and_can_be_replaced(release, tmp_path):
    image, levels = release / "scene.tif", shutil.copy(release / "levels.gpkg", tmp_path)
    assert [gpuseg.evaluate(f"{levels}|layername=level_{n}", image)["n_segments"] for n in (1, 2)] == [4, 1]
    assert gpuseg.evaluate(release / "levels.tif", image)["n_segments"] == 4
    for samples in release / "map.tif", release / "map.fgb":
        assert gpuseg.classify(release / "objects.tif", image, samples=samples, trees=3).classes == ["1", "2"]
    geopandas.read_file(release / "objects.fgb").to_file(levels, layer="mine")
    gpuseg.segment(image).save(levels, overwrite=True)
    assert sorted(pyogrio.list_layers(levels)[:, 0]) == ["mine", "objects"]


@with_stored_work
@pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
def test_a_stored_model_gives_the_same_map(release, tmp_path):
    found = gpuseg.classify(release / "adapted.tif", release / "landscape.tif", model=release / "model.npz")
    found.save(tmp_path / "map.tif")
    stored = read(release / "model-map.tif")
    assert len(np.unique(stored[0])) > 2 and (read(tmp_path / "map.tif") == stored).all()
    found.save_model(tmp_path / "again.npz")
    objects, image = release / "adapted.tif", release / "landscape.tif"
    gpuseg.classify(objects, image, model=tmp_path / "again.npz", tile_size=40).save(tmp_path / "again.tif")
    assert (read(tmp_path / "again.tif") == stored).all()


@with_stored_work
def test_a_stored_adaptation_gives_the_same_objects(release):
    found = gpuseg.segment(release / "landscape.tif", **json.loads((release / "adaptation.json").read_text()))
    assert gpuseg.evaluate(found, reference=release / "adapted.tif")["best_iou"] > 0.95


@with_stored_work
def test_stored_parts_open_whole_and_can_be_replaced(release, tmp_path):
    parts = shutil.copytree(release / "objects.parts", tmp_path / "objects.parts")
    assert gpuseg.attributes(parts, release / "scene.tif")["pixels"].tolist() == [144] * 4
    gpuseg.segment(release / "scene.tif", n_segments=2).save(parts, overwrite=True)
    assert len(geopandas.read_parquet(parts)) == 2


@with_stored_work
def test_the_json_summaries_keep_their_keys_and_types(release, here):
    def types(value):
        if isinstance(value, dict):
            return {key: types(part) for key, part in value.items()}
        return None if value is None else type(value).__name__

    promised = json.loads((release / "summaries.json").read_text())
    found = released.summaries(release / "scene.tif", release / "objects.tif")
    assert not broken(types(promised), types(found))
    assert {summary["format"] for summary in found.values()} == {1}
