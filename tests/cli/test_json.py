import json
from pathlib import Path

import numpy as np
import pytest

import gpuseg
from gpuseg.cli import COMMANDS
from tests.helpers import assert_one_line_error, command, read, synthetic, write

RUNS = {
    "segment": "scene.tif out.tif -o out.gpkg --scale 500,2000",
    "extract": "scene.tif out.gpkg --examples ids.tif",
    "explore": "scene.tif out.html",
    "attributes": "ids.tif scene.tif out.csv",
    "edges": "scene.tif out.tif",
    "compare": "scene.tif --methods auto",
    "demo": "--size 128",
    "qgis-plugin": "out.zip",
    "evaluate": "ids.tif --image scene.tif",
    "classify": "scene.tif out.gpkg --samples classes.tif --trees 5",
}


@pytest.fixture(autouse=True)
def files(here):
    write(here / "scene.tif", synthetic(128).values)
    write(here / "ids.tif", synthetic(128).objects.astype(np.uint16))
    write(here / "classes.tif", (synthetic(128).objects % 2 + 1).astype(np.uint8))


def events_of(result):
    return [json.loads(line) for line in result.stderr.splitlines() if not line.startswith(("Warning: ", "Error: "))]


@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in ("doctor", "warm-up")])
def test_each_command_prints_only_json(name):
    result = command(name, *RUNS[name].split(), "--json", "--progress", "json")
    *events, done = events_of(result)
    assert done.pop("event") == "done" and (done["format"], done["command"]) == (1, name)
    assert all(Path(output).exists() for output in done["outputs"]) and (done["outputs"] or name == "evaluate")
    assert json.loads(result.stdout) == {"evaluate": done.get("measures"), "classify": done.get("report")}.get(
        name, done
    )
    overall = [event["overall"] for event in events if event["event"] == "progress"]
    assert overall == sorted(overall) and all(0 <= share <= 1 for share in overall)


def test_a_summary_has_the_results_and_the_warnings():
    found = json.loads(command("segment", *RUNS["segment"].split(), "--json").stdout)
    assert [level["objects"] for level in found["levels"]] == read("out.tif").max(axis=(1, 2)).tolist()
    assert found["layers"] == ["level_1", "level_2"] and found["levels"][1]["chosen"] == {"scale": 2000}
    write("parted.tif", np.array([[1, 0, 2]], np.uint8), nodata=0)
    found = json.loads(command("segment", "parted.tif", "parted.csv", "--segments", 1, "--json").stdout)
    assert found["objects"] == 2 and any("2 objects, not 1" in warning for warning in found["warnings"])
    assert (
        json.loads(command("evaluate", "ids.tif", "--json", "--image", "scene.tif").stdout)["n_segments"]
        == (gpuseg.evaluate("ids.tif", "scene.tif")["n_segments"])
    )


def test_tiles_report_their_progress_even_when_quiet():
    result = command("segment", "scene.tif", "out.tif", "--tile-size", 48, "--progress", "json", "--quiet")
    shares = [event["fraction"] for event in events_of(result) if event.get("stage") == "tiles"]
    assert result.stdout == "" and len(shares) > 5 and shares == sorted(shares)


def test_a_failure_prints_no_json():
    result = command("segment", "absent.tif", "out.tif", "--json", "--progress", "json")
    assert_one_line_error(result, "absent.tif")
    assert result.stdout == ""
