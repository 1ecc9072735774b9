"""Saved models, and what a classified map looks like in a GIS."""

import json
import os
import pickle
from xml.etree import ElementTree

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.features
import shapely
from PIL import Image
from skimage.measure import label
from sklearn.ensemble import RandomForestClassifier

import gpuseg
from gpuseg.objects import forest
from tests.helpers import CPU, assert_one_line_error, command, read, same_partition, synthetic, write

TRUTH, NAMES = synthetic(), ["red", "green", "blue", "nir"]
KINDS = TRUTH.classes[TRUTH.objects - 1]
SAMPLES = np.where(np.add(*np.indices((256, 256)) % 7) == 0, 10 * KINDS + 10, 0).astype(np.uint8)


def classes_of(result):
    return result.to_geodataframe()[["class", "confidence"]]


@pytest.fixture(scope="module")
def learned():
    return gpuseg.classify(TRUTH.objects, TRUTH.values, samples=SAMPLES, trees=30, band_names=NAMES)


@pytest.fixture
def files(here):
    return write("a.tif", TRUTH.values), "--samples", write("s.tif", SAMPLES), "--trees", 20


def test_the_stored_forest_votes_as_scikit_learns_also_with_gaps():
    random = np.random.default_rng(0)
    table = random.normal(size=(400, 5)).astype(np.float32)
    kinds = (table[:, :3] + random.normal(size=(400, 3))).argmax(axis=1)
    table[random.random(table.shape) < 0.1] = np.nan
    model = RandomForestClassifier(15, random_state=0).fit(table[:200], kinds[:200])
    said, confidence = forest.predict(CPU, forest.flattened(model), table)
    assert (said == model.predict(table)).all() and confidence == pytest.approx(model.predict_proba(table).max(axis=1))


class TestSavedModels:
    @pytest.mark.parametrize("flags", [[], ["--method", "csvd", "--scale", 30, "--min-area", 80]])
    def test_one_reproduces_its_own_map(self, files, flags):
        assert command("classify", files[0], "o.tif", *files[1:], "--save-model", "m.npz", *flags).exit_code == 0
        assert command("classify", "a.tif", "again.tif", "--model", "m.npz").exit_code == 0
        assert (read("o.tif") == read("again.tif")).all()
        tested = command("classify", "a.tif", "t.csv", "--model", "m.npz", "--samples", "s.tif", "--json")
        mapped = (read("o.tif")[0] == 1 + np.searchsorted(np.unique(SAMPLES)[1:], SAMPLES))[SAMPLES > 0]
        assert json.loads(tested.stdout)["overall_accuracy"] == pytest.approx(mapped.mean())

    def test_it_is_plain_arrays(self, learned, here):
        learned.save_model("m.npz")
        with np.load("m.npz", allow_pickle=False) as arrays:
            assert {arrays[name].dtype.kind for name in arrays} <= set("iuf")
            assert json.loads(arrays["about"].tobytes())["format"] == 1
        with pytest.raises(gpuseg.OutputError, match="exists"):
            learned.save_model("m.npz")

    def test_an_object_gets_its_class_whatever_else_the_scene_holds(self, learned):
        """Beside it lies ground that takes the scene's own stretch far away."""
        beside = np.concatenate([TRUTH.values, TRUTH.values * 3], axis=2)
        found = gpuseg.classify(np.pad(TRUTH.objects, ((0, 0), (0, 256))), beside, model=learned)
        assert classes_of(found).equals(classes_of(learned))

    def test_stored_units_do_not_matter(self, learned, here):
        with rasterio.open(write("a.tif", TRUTH.values * 2 + 1000), "r+") as file:
            file.scales, file.offsets = [0.5] * 4, [-500] * 4
        assert classes_of(gpuseg.classify(TRUTH.objects, "a.tif", model=learned)).equals(classes_of(learned))
        with pytest.warns(gpuseg.GpusegWarning, match="same units"):
            gpuseg.classify(TRUTH.objects, TRUTH.values / 10_000, model=learned)

    def test_it_maps_another_scene(self, learned):
        other = synthetic(256, 1)
        table = gpuseg.classify(other.objects, other.values, model=learned).to_geodataframe()
        true = other.classes[table["source_id"] - 1]
        is_taught = np.bincount(TRUTH.classes)[true] >= 5  # the first scene has only one or two of some classes
        assert np.average(table["class"].astype(int) == 10 * true + 10, weights=table["pixels"] * is_taught) > 0.9

    @pytest.mark.parametrize(
        "reading", [{"bands": [1, 2, 3]}, {"band_names": NAMES[::-1]}, {"band_names": [*NAMES[:3], "swir"]}]
    )
    def test_other_bands_are_refused(self, learned, reading):
        with pytest.raises(gpuseg.InputError, match="trained on the bands red, green, blue, nir"):
            gpuseg.classify(TRUTH.objects, TRUTH.values, model=learned, **reading)

    @pytest.mark.parametrize(
        "damage", ["cut", "flip", "pickle", "objects", "loop", "feature", "class", "lost", "later"]
    )
    def test_a_damaged_file_is_one_line(self, learned, here, damage):
        learned.save_model("m.npz")
        data, arrays = bytearray((here / "m.npz").read_bytes()), dict(np.load("m.npz"))
        data[len(data) // 2] ^= 1
        is_leaf, said = arrays["children"][:, :1] < 0, json.loads(arrays["about"].tobytes())
        changes = {
            "objects": {"roots": np.array([os.getcwd], object)},
            "loop": {"children": np.where(is_leaf, arrays["children"], 0).astype(np.int32)},
            "feature": {"feature": arrays["feature"] + 99},
            "class": {"children": np.where(is_leaf, [-1, 99], arrays["children"]).astype(np.int32)},
            "lost": {"threshold": arrays["threshold"][:-1]},
            "later": {"about": np.frombuffer(json.dumps(said | {"format": 2}).encode(), np.uint8)},
        }
        if damage in changes:
            np.savez("m.npz", **arrays | changes[damage])
        else:
            (here / "m.npz").write_bytes({"cut": data[:-99], "flip": data, "pickle": pickle.dumps({})}[damage])
        done = command("classify", write("a.tif", TRUTH.values), "o.tif", "--model", "m.npz")
        assert_one_line_error(done, "m.npz", "upgrade" if damage == "later" else "damaged")


class TestMaps:
    def test_the_raster_has_the_users_codes_with_colours_and_names(self, files):
        assert command("classify", files[0], "o.tif", *files[1:], "--keep-codes", "--preview", "o.png").exit_code == 0
        with rasterio.open("o.tif") as file:
            mapped, colours = file.read(1), file.colormap(1)
            assert file.colorinterp[0].name == "palette"
        codes = np.unique(mapped)
        assert (mapped == 10 * KINDS + 10).mean() > 0.9 and len({colours[code] for code in codes}) == len(codes)
        names = [entry.text for entry in ElementTree.parse("o.tif.aux.xml").iter("Category")]
        assert [names[code] for code in codes] == list(map(str, codes))
        assert {colours[code][:3] for code in codes} <= {
            c for _, c in Image.open("o.png").convert("RGB").getcolors(1 << 20)
        }

    def test_zero_may_be_a_code_and_a_word_may_not(self, files, here):
        rows = [f"{500_001 + 2 * x},{5_399_999 - 2 * y},{KINDS[y, x]}" for y, x in np.argwhere(SAMPLES)[::5]]
        (here / "s.csv").write_text("\n".join(["x,y,class", *rows]))
        assert command("classify", "a.tif", "o.tif", "--samples", "s.csv", "--keep-codes", "--trees", 20).exit_code == 0
        with rasterio.open("o.tif") as file:
            assert file.read_masks(1).all() and (file.read(1)[KINDS == 0] == 0).mean() > 0.9
        (here / "s.csv").write_text("\n".join(["x,y,class", *rows, "500009,5399991,wheat"]))
        assert_one_line_error(command("classify", "a.tif", "p.tif", "--samples", "s.csv", "--keep-codes"), "wheat")

    def test_names_do_not_outlive_their_map(self, files):
        command("classify", files[0], "o.tif", *files[1:])
        assert command("segment", "a.tif", "o.tif", "--overwrite").exit_code == 0
        assert not os.path.exists("o.tif.aux.xml")

    @pytest.mark.parametrize("flags", [[], ["--tile-size", 100]])
    def test_dissolving_gives_the_connected_parts_of_the_map(self, files, flags):
        command("classify", files[0], "o.tif", *files[1:], *flags)
        command("classify", files[0], "d.gpkg", *files[1:], *flags, "--dissolve", "-o", "d.tif")
        mapped, found = read("o.tif")[0], geopandas.read_file("d.gpkg")
        assert (read("d.tif")[0] == mapped).all() and shapely.coverage_is_valid(np.asarray(found.geometry))
        with rasterio.open("o.tif") as file:
            burnt = rasterio.features.rasterize(
                zip(found.geometry, found["label"]), file.shape, transform=file.transform
            )
        assert same_partition(burnt, label(mapped, connectivity=1))
        np.testing.assert_allclose(found["mean_b1"], [TRUTH.values[0][burnt == k].mean() for k in found["label"]])
