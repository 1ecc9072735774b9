"""Installations and systems on which the CPU's compiler cannot work: each must run, or give one clear line."""

import compileall
import ctypes
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import gpuseg
from cpu_fallback import entry, machine, packing, trial, values
from gpuseg import methods
from gpuseg.backend import cpu_compiler, devices
from gpuseg.backend.cache import cache_dir
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import atomic_add, kernel
from tests.helpers import CPU, assert_one_line_error, command, read, run, synthetic, write

ROOT = Path(gpuseg.__file__).parents[1]
PACKAGES = "gpuseg", "cpu_fallback"


@kernel()
def count(i, keys, totals):
    atomic_add(totals, keys[i], 1)


def counted(backend):
    totals = backend.zeros(3, np.int64)
    backend.launch(count, 5, np.array([2, 0, 2, 2, 0]), totals)
    return totals.tolist()


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A backend as users have it, with an empty cache. No child process compiles its trial ahead of a planted fault."""
    monkeypatch.delenv(cpu_compiler.VARIABLE, raising=False)
    monkeypatch.setattr(cpu_compiler, "_trial_in_child", lambda folder: b"")
    return CpuBackend(code_folder=tmp_path)


def fail(*args, **kwargs):
    raise AttributeError("numba has changed")


def test_the_stored_answer_is_pythons():
    args = trial.arguments()
    for y in range(len(args[1])):
        trial.weigh(y, *args)
    assert tuple(args[-1]) == trial.ANSWER


FAULTS = {
    "an error": (lambda patch: patch.setattr(entry, "entry_point_ir", fail), "numba has changed"),
    "no import": (lambda patch: patch.setitem(sys.modules, "cpu_fallback.entry", None), "cpu_fallback.entry"),
    "a wrong answer": (lambda patch: patch.setattr(values.Builder, "_extreme", lambda *args: args[-1]), "wrong answer"),
    "another layout": (lambda patch: patch.setitem(packing.WORD_OFFSETS, "data", 0), "layout"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_numba_takes_over_with_one_warning(fresh, monkeypatch, fault):
    plant, cause = FAULTS[fault]
    plant(monkeypatch)
    with pytest.warns(gpuseg.GpusegWarning, match=f"{cause}.*numba's is used") as caught:
        assert counted(fresh) == counted(CpuBackend(code_folder=fresh.compiler.folder)) == [2, 0, 3]
    assert len(caught) == 1 and not fresh.compiler.is_own


def test_it_also_takes_over_in_the_middle_of_a_run(fresh, monkeypatch):
    def primitives(backend):
        keys = np.random.default_rng(0).integers(0, 9, 1 << 18, np.int32)
        return *backend.group(keys, 11), backend.scan(keys), backend.full(len(keys), 7, np.int8)

    expected = primitives(CPU)
    assert fresh.compiler.is_own
    monkeypatch.setattr(entry, "entry_point_ir", fail)
    with pytest.warns(gpuseg.GpusegWarning, match="numba has changed") as caught:
        assert counted(fresh) == [2, 0, 3]
        for ours, theirs in zip(primitives(fresh), expected):
            np.testing.assert_array_equal(ours, theirs, strict=True)
    assert len(caught) == 1


def test_when_both_compilers_fail_doctor_says_so(fresh, monkeypatch):
    monkeypatch.setattr(entry, "entry_point_ir", fail)
    monkeypatch.setattr("numba.njit", fail)
    done = command("doctor")
    assert_one_line_error(done, "numba has changed", "reinstall")
    assert "CPU: usable" not in done.output


def test_an_unknown_choice(monkeypatch):
    monkeypatch.setenv(cpu_compiler.VARIABLE, "gcc")
    with pytest.raises(gpuseg.OptionError, match="set it to numba"):
        gpuseg.segment(np.ones((3, 3)))


def test_an_old_gpu_under_cuda_13_is_told_the_remedy(monkeypatch):
    monkeypatch.setattr(devices, "open_gpu", fail)
    monkeypatch.setattr(devices, "_verdicts", {})
    for capability, runtime, is_told in ("6.1", 13_000, True), ("7.0", 12_090, False), ("12.0", 13_010, False):
        about = {"compute capability": capability, "runtime": runtime}
        monkeypatch.setattr(devices, "describe_gpu", lambda index, about=about: about)
        assert ("cuda12" in devices.gpu_failure(0, devices.Workload("auto", fail))) == is_told


def everything(method):
    image = synthetic(96).values
    with warnings.catch_warnings(action="ignore"):
        result = run(image, method, mask=synthetic(96).objects != 3)
    return result.labels.tobytes(), result.to_geodataframe().to_wkb().to_csv()


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=pytest.mark.long if name == "auto" else pytest.mark.slow) for name in methods.MODULES],
)
def test_both_compilers_give_the_same_objects(monkeypatch, method):
    expected = everything(method)
    monkeypatch.setenv(cpu_compiler.VARIABLE, "numba")
    monkeypatch.setattr(machine, "load", fail)
    assert everything(method) == expected and not CpuBackend().compiler.is_own


def program(*words, setup="", **env):
    """Run the command as a user does, in a process of its own."""
    own = {name: value for name, value in os.environ.items() if name != cpu_compiler.VARIABLE}
    own |= {"GPUSEG_CACHE_DIR": str(cache_dir()), "PYTHONPATH": str(ROOT)} | env
    code = f"{setup}\nfrom gpuseg.cli import main; main()"
    return subprocess.run([sys.executable, "-c", code, *words], env=own, capture_output=True, text=True, timeout=600)


def assert_refused(done, *words):
    lines = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert done.returncode == 1 and len(lines) == 1 and all(word in lines[0] for word in words), done.stderr
    assert "CPU: usable" not in done.stdout


@pytest.mark.long
@pytest.mark.skipif(not machine.identity()[0].startswith("x86"), reason="names processors of x86")
class TestProcessors:
    @pytest.mark.parametrize("compiler", ["auto", "numba"])
    def test_an_unknown_one(self, here, compiler):
        write(here / "a.tif", synthetic(96).values)
        done = program("segment", "a.tif", "b.tif", NUMBA_CPU_NAME="x86-64-v33", GPUSEG_CPU_COMPILER=compiler)
        assert_refused(done, "NUMBA_CPU_NAME=x86-64-v33", "unset it")

    @pytest.mark.parametrize(("name", "lanes"), [("x86-64-v4", 16), ("x86-64-v3", 8), ("x86-64", 4)])
    def test_the_width_of_the_vectors(self, monkeypatch, name, lanes):
        triple, *_, versions = machine.identity()
        monkeypatch.setattr(machine, "identity", lambda: (triple, name, "", versions))
        assert machine.vector_lanes.__wrapped__() == lanes

    @pytest.mark.skipif("+avx2" not in machine.host_processor()[1], reason="this processor has no AVX2")
    def test_avx2_gives_the_same_labels(self, here):
        write(here / "a.tif", synthetic(96).values[:, :, :91])  # rows that end in a partial vector
        done = program("segment", "a.tif", "b.tif", NUMBA_CPU_NAME="x86-64-v3", GPUSEG_CPU_COMPILER="own")
        assert done.returncode == 0, done.stderr
        np.testing.assert_array_equal(read(here / "b.tif")[0], gpuseg.segment(here / "a.tif").labels)


@pytest.mark.long
class TestInstallations:
    @pytest.fixture
    def copy(self, here):
        write(here / "a.tif", synthetic(96).values)
        for name in PACKAGES:
            shutil.copytree(ROOT / name, here / "copy" / name, ignore=shutil.ignore_patterns("__pycache__"))
        return here / "copy"

    def test_denied_executable_memory(self, copy):
        set_mdwe, get_mdwe = 65, 66  # of prctl, since Linux 6.3
        if sys.platform != "linux" or ctypes.CDLL(None).prctl(get_mdwe, 0, 0, 0, 0) != 0:
            pytest.skip("this system cannot deny it")
        setup = f"import ctypes; ctypes.CDLL(None).prctl({set_mdwe}, 1, 0, 0, 0)"
        for words in ["doctor"], ["segment", "a.tif", "b.tif"]:
            assert_refused(program(*words, setup=setup), "executable memory")

    def test_a_compiler_that_crashes(self, copy):
        with (copy / "cpu_fallback/entry.py").open("a") as file:
            file.write("import os; os.abort()")
        done = program("doctor", PYTHONPATH=str(copy))
        assert done.returncode == 0 and "compiler: numba" in done.stdout and done.stderr.count("crashed") == 1

    def test_a_zip_import(self, copy):
        archive = shutil.make_archive("code", "zip", copy)
        check = f"import gpuseg; assert gpuseg.__file__.startswith({archive!r})"
        tiled = [f"segment a.tif {output} --tile-size 64" for output in ("b.tif", "b.gpkg")]
        for words in *tiled, "explore a.tif page.html", "qgis-plugin plugin.zip":
            done = program(*words.split(), setup=check, PYTHONPATH=archive)
            assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        assert (read("b.tif")[0] == gpuseg.segment("a.tif", tile_size=64).labels).all()

    def test_no_sources(self, copy):
        compileall.compile_dir(copy, legacy=True, quiet=1)
        for path in copy.rglob("*.py"):
            path.unlink()
        for words in ["doctor"], ["segment", "a.tif", "b.tif"], ["qgis-plugin", "plugin.zip"]:
            assert_refused(program(*words, PYTHONPATH=str(copy)), "without its .py files")
