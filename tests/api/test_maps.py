"""Saved models, and what a classified map looks like in a GIS."""

import contextlib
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
import xarray
from PIL import Image
from skimage.measure import label
from sklearn.ensemble import RandomForestClassifier

import gpuseg
from gpuseg.classifier import models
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
            assert json.loads(arrays["about"].tobytes())["format"] == 2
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
        has_examples = np.bincount(TRUTH.classes)[true] >= 5  # the first scene has only one or two of some classes
        assert np.average(table["class"].astype(int) == 10 * true + 10, weights=table["pixels"] * has_examples) > 0.9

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
            "later": {"about": np.frombuffer(json.dumps(said | {"format": 3}).encode(), np.uint8)},
        }
        if damage in changes:
            np.savez("m.npz", **arrays | changes[damage])
        else:
            (here / "m.npz").write_bytes({"cut": data[:-99], "flip": data, "pickle": pickle.dumps({})}[damage])
        done = command("classify", write("a.tif", TRUTH.values), "o.tif", "--model", "m.npz")
        assert_one_line_error(done, "m.npz", "upgrade" if damage == "later" else "damaged")


class TestEveryFieldOfAModel:
    def altered(self, learned, **changes):
        learned.save_model("m.npz", overwrite=True)
        arrays = dict(np.load("m.npz"))
        about = json.loads(arrays["about"].tobytes()) | changes.pop("about", {})
        np.savez("m.npz", **arrays | changes | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)})

    @pytest.mark.parametrize("field", ["format", *models.ModelHeader._fields])
    def test_is_checked(self, learned, here, field):
        for value in "x", [[]], {"a": {}}, ["\ud800"] * 4, -1, [float("nan")] * 4, *[None] * (field != "pixel_area"):
            self.altered(learned, about={field: value})
            with pytest.raises(gpuseg.InputError, match="damaged"):
                models.load("m.npz")

    @pytest.mark.parametrize(
        "recipe", [{"method": [1]}, {"method": "slic", "size": -1}, {"method": "auto", "scale": "x"}]
    )
    def test_so_is_its_way_to_segment(self, learned, here, recipe):
        self.altered(learned, about={"segmentation": recipe})
        assert_one_line_error(command("classify", write("a.tif", TRUTH.values), "o.tif", "--model", "m.npz"), "damaged")

    @pytest.mark.parametrize(
        ("trees", "depth", "is_sound"), [(3, 50, True), (10_001, 1, False), (1, 5000, False), (600, 4000, False)]
    )
    def test_its_work_is_bounded(self, learned, here, trees, depth, is_sound):
        """Each split has a leaf on one side, and the next split on the other."""
        size = 2 * depth + 1
        nodes = np.arange(trees * size, dtype=np.int32)
        splits = (nodes % size % 2 == 0) & (nodes % size < size - 1)
        children = np.where(splits[:, None], nodes[:, None] + np.int32([1, 2]), np.int32([-1, 0]))
        rest = {name: np.zeros(len(nodes), kind) for name, kind in zip(forest.Trees._fields[2:], forest.TYPES[2:])}
        self.altered(learned, roots=nodes[::size], children=children, **rest)
        with contextlib.nullcontext() if is_sound else pytest.raises(gpuseg.InputError, match=r"trees"):
            assert len(models.load("m.npz").trees.roots) == trees

    def test_so_is_every_array_of_format_2(self, learned, here):
        learned.save_model("m.npz")
        arrays = {
            name: array for name, array in np.load("m.npz").items() if name not in ("about", *forest.Trees._fields)
        }
        assert len(arrays) == 15
        for name, array in arrays.items():
            shapes = array[None], array[1:] if array.ndim else array[None, None]
            for value in *shapes, array.astype(np.float16), array * np.nan, array + np.float32(1e12):
                self.altered(learned, **{name: value})
                with pytest.raises(gpuseg.InputError, match="damaged"):
                    models.load("m.npz")

    @pytest.mark.parametrize("changes", [{"forest_share": 1.5}, {"agreement": -1.0}, {"size_power": 99.0}])
    def test_so_is_its_blend(self, learned, here, changes):
        self.altered(learned, **changes)
        with pytest.raises(gpuseg.InputError, match=f"its {next(iter(changes))} cannot"):
            models.load("m.npz")

    def test_its_supports_are_bounded(self, learned, here):
        machine = learned._objects.model.context.machine
        self.altered(
            learned, supports=np.tile(machine.supports, 99), coefficients=np.tile(machine.coefficients, (99, 1))
        )
        with pytest.raises(gpuseg.InputError, match="supports, which is more"):
            models.load("m.npz")

    def test_trees_may_not_share_their_nodes(self, learned, here):
        self.altered(learned, roots=np.zeros(9999, np.int32))
        with pytest.raises(gpuseg.InputError, match="do not fit together"):
            models.load("m.npz")


@pytest.mark.filterwarnings("error::gpuseg.GpusegWarning", "ignore:.*too few objects")
class TestAModelOnAnotherScene:
    def classify(self, names, order=range(4), **learning):
        files = [write(f"{names[k]}.tif", TRUTH.values[k]) for k in order]
        return gpuseg.classify(TRUTH.objects, files, **learning or {"samples": SAMPLES, "trees": 5})

    @pytest.mark.parametrize("offset", [1000, 400, -1000])
    def test_shifted_values_are_noticed(self, learned, offset):
        with pytest.warns(gpuseg.GpusegWarning, match=f"about {abs(offset)} {'above' if offset > 0 else 'below'}"):
            gpuseg.classify(TRUTH.objects, TRUTH.values.astype(int) + offset, model=learned)

    def test_so_is_one_band_in_other_units(self, learned):
        with pytest.warns(gpuseg.GpusegWarning, match="values of nir lie far"):
            gpuseg.classify(TRUTH.objects, TRUTH.values / np.array([1, 1, 1, 1e4])[:, None, None], model=learned)

    @pytest.mark.parametrize("seed", [1, 2, 3])
    def test_another_landscape_in_the_same_units_is_not(self, learned, seed):
        assert gpuseg.classify(synthetic(256, seed).objects, synthetic(256, seed).values, model=learned).classes

    @pytest.mark.parametrize(
        "names",
        ["T30_{}_B02 T30_{}_B03 T30_{}_B04 T30_{}_B08", "{}-albedo {}-depth {}-rain {}-wetness",
         "{}0501_red {}0501_nir {}0801_red {}0801_nir", "{}0301 {}0501 {}0701 {}0901"],
    )  # fmt: skip
    def test_next_years_files_must_come_in_the_same_order(self, here, names):
        model, later = self.classify(names.replace("{}", "2021").split()), names.replace("{}", "2022").split()
        assert classes_of(self.classify(later, model=model)).equals(classes_of(model))
        for order in [3, 2, 1, 0], [2, 3, 0, 1], [1, 0, 2, 3]:
            with pytest.raises(gpuseg.InputError, match="same order"):
                self.classify(later, order, model=model)

    def test_another_band_or_season_is_noticed(self, here):
        model = self.classify(["20210501_B04", "20210501_B08", "20210801_B04", "20210801_B08"])
        with pytest.warns(gpuseg.GpusegWarning, match="same band"):
            self.classify(["20220501_B04", "20220501_B11", "20220801_B04", "20220801_B11"], model=model)
        with pytest.warns(gpuseg.GpusegWarning, match="same time of the year"):
            self.classify(["20220501_B04", "20220501_B08", "20221101_B04", "20221101_B08"], model=model)

    def test_a_cube_of_the_next_year_has_the_same_bands(self):
        def cube(*days):
            coords = {"time": np.array(days, "datetime64[ns]"), "band": ["red", "nir"]}
            return xarray.DataArray(TRUTH.values.reshape(2, 2, 256, 256), coords, ("time", "band", "y", "x"))

        model = gpuseg.classify(TRUTH.objects, cube("2023-05-02", "2023-08-11"), samples=SAMPLES, trees=5)
        found = gpuseg.classify(TRUTH.objects, later := cube("2024-05-09", "2024-07-30"), model=model)
        assert classes_of(found).equals(classes_of(model))
        with pytest.raises(gpuseg.InputError, match="same order"):
            gpuseg.classify(TRUTH.objects, later[::-1], model=model)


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
