import json
import os
import subprocess
import sys

import click
import geopandas
import numpy as np
import pytest
import rasterio
from PIL import Image

import gpuseg
from gpuseg.cli import COMMANDS, cli
from tests.helpers import UTM, assert_one_line_error, command, read, synthetic, write


@pytest.fixture
def scene(here):
    return write(here / "scene.tif", synthetic().values)


def test_segment_writes_the_library_result_in_place(scene):
    flags = "--method", "multiresolution", "--scale", 20, "--shape", 0.3, "--min-size", 9, "--bands", "1,4"
    result = command("segment", scene, "labels.tif", "-o", "objects.gpkg", "--preview", "objects.png", *flags)
    expected = gpuseg.segment(scene, "multiresolution", scale=20, shape=0.3, min_size=9, bands=[1, 4])
    assert result.exit_code == 0 and f"{expected.n_segments:,} objects" in result.stdout
    with rasterio.open("labels.tif") as dataset:
        assert (dataset.read(1) == expected.labels).all()
        assert (dataset.crs, dataset.transform, dataset.nodata) == (UTM["crs"], UTM["transform"], 0)
    assert len(geopandas.read_file("objects.gpkg")) == expected.n_segments
    picture = np.asarray(Image.open("objects.png")).astype(int)
    assert 0.005 < ((picture[..., :2].min(axis=2) > 170) & (picture[..., 2] < 65)).mean() < 0.3  # yellow outlines


def test_quiet_prints_nothing(scene):
    assert command("segment", scene, "labels.tif", "--quiet").output == ""


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["absent.tif", "out.tif"], ["absent.tif", "does not exist"]),
        (["cut.tif", "out.tif"], ["cut.tif", "whole raster"]),
        (["cut.jpg", "out.tif"], ["cut.jpg", "whole raster"]),
        (["text.tif", "out.tif"], ["text.tif", "cannot read"]),
        (["blank.tif", "out.tif"], ["every pixel", "nodata"]),
        (["scene.tif", "out.xyz"], [".gpkg"]),
        (["scene.tif", "absent/out.tif"], ["absent", "does not exist"]),
        (["scene.tif", "text.tif"], ["--overwrite"]),
        (["scene.tif", "./scene.tif", "--overwrite"], ["is an input"]),
        (["scene.tif", "out.tif", "--scale", "-3"], ["scale is -3"]),
        (["scene.tif", "out.tif", "--scale", "big"], ["--scale", "big"]),
        (["scene.tif", "out.tif", "--bands", "9"], ["1 to 4"]),
        (["scene.tif", "out.tif", "--preview", "out.jpg"], [".png"]),
        (["scene.tif", "out.tif", "--wat"], ["--wat", "--help"]),
        (["scene.tif"], ["--help"]),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(scene, here, args, words):
    (here / "cut.tif").write_bytes(scene.read_bytes()[:200_000])
    whole = write(here / "cut.jpg", (synthetic().values[:3] // 16).astype(np.uint8), driver="JPEG").read_bytes()
    (here / "cut.jpg").write_bytes(whole[: len(whole) // 2])
    (here / "text.tif").write_text("not a raster")
    write(here / "blank.tif", np.zeros((4, 4), np.uint8), nodata=0)
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert_one_line_error(command("segment", *args), *words)
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_help_lists_each_methods_options_under_its_name():
    text = command("segment", "--help").output
    assert "--band-weights" in text.split("--method multiresolution:")[1].split("--method")[0]
    assert "Weight of shape against colour" in command("segment", "--help-methods").output


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_every_flag_and_the_example_first(name):
    text, found = command(name, "--help").output, cli.get_command(None, name)
    assert not [own.name for own in found.params if isinstance(own, click.Option) and own.opts[0] not in text]
    if name == "segment":
        first_screen = "\n".join(text.splitlines()[:24])
        assert all(words in first_screen for words in ("gpuseg segment scene.tif", "--scale", "--min-area", "--mask"))


def test_the_main_help_imports_nothing_heavy():
    code = "import sys; from gpuseg.cli import cli; cli(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in loaded and not {"numpy", "numba", "rasterio"} & set(loaded)


def test_a_terminal_shows_a_progress_bar(scene):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with subprocess.Popen([sys.executable, "-m", "gpuseg", "segment", scene, "out.tif"], stderr=theirs):
        os.close(theirs)
        shown = b""
        with pytest.raises((OSError, EOFError)):
            while chunk := os.read(ours, 4096):
                shown += chunk
            raise EOFError
    assert b"merging" in shown and b"%" in shown


def test_the_demo_finds_its_own_objects(here):
    assert "synthetic" in command("demo", "--size", 256).output
    truth = read("gpuseg-demo/reference.tif")[0]
    labels = gpuseg.segment("gpuseg-demo/synthetic.tif").labels
    assert len(geopandas.read_file("gpuseg-demo/objects.gpkg")) == labels.max()
    others = (synthetic(256, seed) for seed in (1, 2))
    pairs, pure = [(labels, truth), *((gpuseg.segment(other.values).labels, other.objects) for other in others)], 0
    for found, drawn in pairs:
        overlap = np.zeros((found.max() + 1, drawn.max() + 1))
        np.add.at(overlap, (found, drawn), 1)
        pure += overlap.max(axis=1).sum()
    assert pure > 0.9 * truth.size * len(pairs)
    assert_one_line_error(command("demo"), "--overwrite")


def test_without_a_gpu_cuda_is_an_error_and_doctor_says_why(scene):
    env = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    start = [sys.executable, "-m", "gpuseg"]
    refused = subprocess.run(
        [*start, "segment", scene, "o.tif", "--device", "cuda"], env=env, capture_output=True, text=True
    )
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1 and "gpuseg[cuda12]" in refused.stderr
    report = subprocess.run([*start, "doctor"], env=env, capture_output=True, text=True, check=True).stdout
    assert "GPU: none usable" in report and "numba" in report
    found = json.loads(subprocess.run([*start, "doctor", "--json"], env=env, capture_output=True, check=True).stdout)
    assert found["cards"] == 0 and "numba" in found["packages"] and found["reason"] in report


@pytest.mark.long
def test_after_warm_up_no_run_compiles(here):
    """In a cache of its own, with code for any processor of this family."""
    env = os.environ | {"GPUSEG_CACHE_DIR": str(here / "cache"), "NUMBA_CPU_NAME": "generic"}
    values = synthetic(384, seed=3).values[:3]
    write("scene.tif", values)

    def events(*words):
        start = [sys.executable, "-m", "gpuseg", *words, "--progress", "json"]
        return subprocess.run(start, env=env, capture_output=True, text=True, check=True).stderr

    assert '"methods": ["auto"]' in events("warm-up", "--methods", "auto", "--like", "scene.tif")
    for k, flags in enumerate([(), ("--tile-size", "200"), ("--segments", "30", "--texture")]):
        assert '"compiling"' not in events("segment", "scene.tif", f"{k}.gpkg", "-o", f"{k}.tif", *flags)
    assert '"compiling"' in events("segment", "scene.tif", "other.tif", "--method", "slic")
    assert (read("0.tif")[0] == gpuseg.segment(values).labels).all()


@pytest.mark.parametrize(("flags", "word"), [("--types uint3", "uint3"), ("--bands 0", "0 is"), ("--methods x", "'x'")])
def test_warm_up_refuses_a_mistake(flags, word):
    assert_one_line_error(command("warm-up", *flags.split()), word)


def test_the_program_writes_every_vector_format_without_importing_pandas(scene):
    names = [f"own.{suffix}" for suffix in ("gpkg", "shp", "fgb", "geojson", "parquet", "parts", "csv")]
    code = "import atexit, sys, gpuseg.cli; atexit.register(lambda: print('pandas' in sys.modules)); gpuseg.cli.main()"
    words = "segment", scene, names[0], *(f"-o{name}" for name in names[1:]), "--quiet"
    assert subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True).stdout == "False\n"
    expected = gpuseg.segment(scene).to_geodataframe()
    for name in names[:-1]:
        found = (geopandas.read_parquet if "par" in name else geopandas.read_file)(name).sort_values("label")
        assert found.geom_equals(expected.geometry, align=False).all() and found.crs == expected.crs
