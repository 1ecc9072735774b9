"""Samples, self-adaptive segmentation and classification."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from sklearn.ensemble import RandomForestClassifier

import gpuseg
from gpuseg.objects import forest
from gpuseg.objects.samples import read_samples
from gpuseg.running.demo_scene import CLASSES
from tests.helpers import CPU, UTM, assert_one_line_error, assert_partition, command, read, real, synthetic, write

TRUTH = synthetic(384)
TRUE_NAMES = np.array(CLASSES)[TRUTH.classes][TRUTH.objects - 1]


@pytest.fixture
def files(here):
    """An image, and small squares inside its true objects."""
    y, x = np.random.default_rng(0).integers(3, 380, (2, 700))
    pure = np.array([(TRUTH.objects[r - 2 : r + 3, c - 2 : c + 3] == TRUTH.objects[r, c]).all() for r, c in zip(y, x)])
    y, x = y[pure][:250], x[pure][:250]
    squares = shapely.box(500_000 + 2 * x - 2, 5_400_000 - 2 * y - 4, 500_000 + 2 * x + 4, 5_400_000 - 2 * y + 2)
    geopandas.GeoDataFrame({"cover": TRUE_NAMES[y, x]}, geometry=squares, crs=UTM["crs"]).to_crs(4326).to_file(
        "samples.gpkg"
    )
    return write(here / "image.tif", TRUTH.values), "samples.gpkg"


def test_importances_match_a_plain_walk_of_the_forest():
    random = np.random.default_rng(0)
    table, group_of = random.normal(size=(300, 6)).astype(np.float32), np.array([0, 0, 1, 1, 2, 2])
    model = RandomForestClassifier(15, random_state=0).fit(
        table[:150], (table[:150, [0, 3, 5]] + random.normal(size=(150, 3))).argmax(1)
    )
    votes, found = forest.importances(CPU, forest.flattened(model), table, group_of)
    kinds = model.predict(table)
    np.testing.assert_allclose(votes / 15, model.predict_proba(table))
    expected = np.zeros((300, 3))
    for estimator in model.estimators_:
        tree, paths = estimator.tree_, estimator.decision_path(table).toarray()
        reach = tree.weighted_n_node_samples
        for i in np.flatnonzero(estimator.predict(table) == kinds):
            for node in np.flatnonzero(paths[i])[:-1]:
                children = [tree.children_left[node], tree.children_right[node]]
                after = np.average(tree.impurity[children], weights=reach[children])
                expected[i, group_of[tree.feature[node]]] += tree.impurity[node] - after
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_self_adaptive_objects_lie_within_their_level_and_carry_their_class(files):
    image, samples = files
    result, again = (
        gpuseg.segment(image, "self-adaptive", samples=samples, class_column="cover", levels=(4, 8), seed=3)
        for _ in range(2)
    )
    assert (result.labels == again.labels).all()
    table, tree = result.to_geodataframe(), gpuseg.hierarchy(image, "swa")
    assert table["level"].nunique() > 1 and set(table["level"]) <= set(range(4, 9))
    for level, objects in table.groupby("level"):
        inside = np.isin(result.labels, objects["label"])
        assert np.unique([result.labels[inside], tree.cut(level=level).labels[inside]], axis=1).shape[1] == len(objects)
    assert (table["class"].to_numpy()[result.labels - 1] == TRUE_NAMES).mean() > 0.85
    assert all(sum(row.values()) == pytest.approx(1, abs=1e-3) for row in result.chosen["levels by class"].values())


@pytest.mark.long
@pytest.mark.parametrize("name", ["amazon_samples_landsat5", "newbrunswick_landcover_aerial", "wales_samples_s2"])
def test_real_samples(here, name):
    image, samples = real(f"samples/{name}/image.tif"), real(f"samples/{name}/samples.gpkg")
    done = command("segment", image, "objects.tif", "--method", "self-adaptive", "--samples", samples)
    assert "levels by class" in done.stdout
    assert_partition(read("objects.tif")[0])
    report = json.loads(command("classify", image, "map.gpkg", "--samples", samples, "--json").stdout)
    assert report["overall_accuracy"] > (0.3 if name.startswith("new") else 0.85)  # there, two classes have one polygon


def test_classify_maps_the_landscape(files):
    image, samples = files
    done = command("classify", image, "map.tif", "-o", "map.gpkg", "--samples", samples, "--class-column", "cover")
    assert "producers" in done.stdout
    with rasterio.open("map.tif") as dataset:
        (codes, confidence), legend = dataset.read(), json.loads(dataset.tags()["GPUSEG_CLASSES"])
    assert (
        np.array(list(legend.values()))[codes - 1] == TRUE_NAMES
    ).mean() > 0.85 and 1 <= confidence.min() < confidence.max() <= 100
    table = geopandas.read_file("map.gpkg")
    assert table.groupby("class_id").pixels.sum().tolist() == np.bincount(codes.ravel())[1:].tolist()


def test_classify_takes_another_tools_objects(files, here):
    flags = (
        "--objects",
        write(here / "theirs.tif", TRUTH.objects * 10),
        "--samples",
        files[1],
        "--class-column",
        "cover",
    )
    assert command("classify", files[0], "map.gpkg", *flags).exit_code == 0
    assert geopandas.read_file("map.gpkg").source_id.tolist() == list(range(10, 10 * TRUTH.objects.max() + 1, 10))


def test_accuracy_is_not_flattered_by_pixels_of_the_same_polygon():
    """Each block has its own colour and a random class, so only a leak between folds could beat chance."""
    random = np.random.default_rng(0)
    image = random.uniform(0, 255, (3, 10, 10)).repeat(12, 1).repeat(12, 2) + random.normal(0, 1, (3, 120, 120))
    y, x = np.indices((120, 120))
    samples = random.integers(1, 3, (10, 10)).repeat(12, 0).repeat(12, 1) * ((y % 12 < 9) & (x % 12 < 9))
    result = gpuseg.classify(1 + y // 3 * 40 + x // 3, image, samples=samples, trees=30)
    assert result.report["overall_accuracy"] < 0.7
    assert sum(sum(row.values()) for row in result.report["confusion"].values()) == (samples > 0).sum()


@pytest.mark.parametrize("start", [["segment", "--method", "self-adaptive"], ["classify"]])
def test_unusable_samples_are_explained(files, start):
    image, good = files[0], geopandas.read_file(files[1]).rename(columns={"cover": "class"})
    good[good["class"] == "crop"].to_file("one.gpkg")
    good.set_geometry(good.translate(5)).to_file("far.gpkg")
    for extra, words in [
        ([], ["--samples"]),
        (["--samples", "absent.gpkg"], ["does not exist"]),
        (["--samples", files[1]], ["no column 'class'", "cover"]),
        (["--samples", "one.gpkg"], ["only the class 'crop'"]),
        (["--samples", "far.gpkg"], ["overlaps the image", "250 lie in"]),
    ]:
        assert_one_line_error(command(*start, image, "out.gpkg", *extra), *words)
    assert_one_line_error(command(*start, image, files[1], "--samples", files[1], "--overwrite"), "is an input")


PLAIN = "x,y,class\n500011.5,5399979.25,prés\n500101,5399901,eau\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode("cp1252"),
        "sep=;\nField survey;;\n\n Easting (m) ;Northing (m);CLASS;\n"
        "500011,5;5399979,25; prés ;\n;;;\n500101;5399901;eau;\n".encode(),
        'Class,X,Y\nprés,"500,011.5","5,399,979.25"\neau,"500,101","5,399,901"\n'.encode(),
        "x;y;class\n500.011;5.399.979;prés\n500.101;5 399 901;eau\n".encode(),
        "lat,lon,class\n48.752826,3.000156,prés\n48.752122,3.001374,eau\n".encode(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_a_csv_as_spreadsheets_save_it(tmp_path, data):
    (tmp_path / "points.csv").write_bytes(data)
    samples = read_samples(tmp_path / "points.csv", TRUTH.grid)
    assert samples.pixel.tolist() == [10 * 384 + 5, 49 * 384 + 50] and samples.names[samples.kind].tolist() == [
        "prés",
        "eau",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [("a,b,class\n1,2,x\n", "name them x and y"), (PLAIN + "oops,5399901,eau\n", "line 4.*'oops'"),
     ("x,y,class\n", "no samples"),
     ("x,y,class\n500011,5,5399979,25,eau\n", "line 2.*more cells")],
)  # fmt: skip
def test_a_csv_that_cannot_be_read_names_the_place(tmp_path, text, words):
    (tmp_path / "points.csv").write_text(text, encoding="utf-8")
    with pytest.raises(gpuseg.InputError, match=words):
        read_samples(tmp_path / "points.csv", TRUTH.grid)


def test_a_class_name_is_never_a_spreadsheet_formula(here):
    (here / "points.csv").write_text(PLAIN.replace("eau", "=1+1"), encoding="utf-8")
    gpuseg.classify(TRUTH.objects, write(here / "a.tif", TRUTH.values), samples="points.csv").save("map.csv")
    assert '"\'=1+1"' in (here / "map.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("flag", ["keep_codes", "dissolve"])
def test_a_flag_that_is_no_boolean_is_refused(flag):
    labels = np.indices((8, 8))[1] // 4 + 1
    with pytest.raises(gpuseg.OptionError, match=flag):
        gpuseg.classify(labels, labels, samples=labels, **{flag: "yes"})
