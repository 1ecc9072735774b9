import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label

import gpuseg
from cpu_fallback import cgroups, machine, threads
from gpuseg.backend import maths
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import atomic_add, atomic_min, kernel
from gpuseg.backend.maths import exp_negative, logarithm
from gpuseg.imaging.labels import components
from tests.helpers import CPU, synthetic


@kernel()
def zonal(i, bins, counts, lowest):
    atomic_add(counts, bins[i], 1)
    atomic_min(lowest, bins[i], i)


@kernel()
def number_cells(z, y, x, out):
    out[z, y, x] += (z * out.shape[1] + y) * out.shape[2] + x


@kernel()
def functions(i, x, out):
    out[0, i], out[1, i] = exp_negative(x[i]), logarithm(x[i])


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_atomics_lose_no_update(threads):
    bins = np.random.default_rng(0).integers(0, 4, 500_000)
    counts, lowest = np.zeros(4, np.int32), np.full(4, 2**40)
    CpuBackend(threads).launch(zonal, len(bins), bins, counts, lowest)
    assert (counts == np.bincount(bins)).all()
    assert (lowest == np.unique(bins, return_index=True)[1]).all()


@pytest.mark.parametrize("shape", [(3, 301, 77), (1, 1, 40_000), (40_000, 1, 1), (2, 0, 3)])
def test_every_index_runs_once(shape):
    out = np.zeros(shape, np.int64)
    CpuBackend(3).launch(number_cells, shape, out)
    assert (out.ravel() == np.arange(out.size)).all()


@pytest.mark.parametrize("size", [1, 32_768, 32_769, 400_001])
def test_scan_and_group_match_numpy(size):
    keys = np.random.default_rng(size).integers(0, 9, size, np.int32)
    sums, total = CPU.prefix_sums(keys)
    assert (sums == np.cumsum(keys)).all() and total == keys.sum()
    order, offsets = CPU.group(keys, 10)
    assert (order == np.argsort(keys, kind="stable")).all()
    assert (np.diff(offsets) == np.bincount(keys, minlength=10)).all()


def test_exp_and_log_match_numpy():
    x = np.geomspace(1e-6, 79, 5000, dtype=np.float32)
    out = np.empty((2, len(x)), np.float32)
    CPU.launch(functions, len(x), x, out)
    np.testing.assert_allclose(out[0], np.exp(-x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(out[1], np.log(x.astype(float)), rtol=1e-6, atol=1e-7)


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_the_pair_hash_is_reversible(value, salt):
    assert maths.unscramble(maths.scramble(value, salt), salt) == value


@given(st.floats(width=32, allow_nan=False), st.floats(width=32, allow_nan=False))
def test_ordered_bits_sort_as_floats_do(a, b):
    assert a == b or (maths.ordered_bits(a) < maths.ordered_bits(b)) == (a < b)
    assert maths.from_ordered_bits(maths.ordered_bits(a)) == a


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("shares", [(0.4, 0.6, 0), (0.1, 0.45, 0.45), (0.01, 0.99, 0)])
def test_components_match_scikit_image(diagonal, shares):
    values = np.random.default_rng(1).choice(3, (300, 211), p=shares).astype(np.int32)
    assert (components(CPU, values, diagonal).image == label(values, connectivity=1 + diagonal)).all()


def test_calls_from_several_threads_agree():
    values = synthetic().values
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: gpuseg.segment(values, threads=n, device="cpu").labels, [1, 2, 3, 2] * 2))
    assert all((labels == results[0]).all() for labels in results)


def test_helpers_that_sleep_end_or_are_lost_to_a_fork_come_back(monkeypatch):
    def helpers_after_a_launch():
        CpuBackend(3).launch(number_cells, (1, 900, 900), out := np.zeros((1, 900, 900), np.int64))
        assert (out.ravel() == np.arange(out.size)).all()
        return len(threads._thread_local.pool._wake_events)

    def in_a_thread_of_its_own():
        counts = [helpers_after_a_launch()]
        while threads._thread_local.pool._wake_events:
            time.sleep(0.01)
        counts.append(helpers_after_a_launch())
        if (child := os.fork()) == 0:
            try:
                os._exit(int(hasattr(threads._thread_local, "pool")) or 10 + helpers_after_a_launch())
            finally:
                os._exit(1)
        return *counts, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) - 10

    monkeypatch.setattr(threads, "_IDLE_SECONDS", 1.0)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(in_a_thread_of_its_own).result() == (2, 2, 2)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({"own": "0::/job/step", "job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ({"own": "0::/job", "cpu.max": "800000 100000", "job/cpu.max": "4 1", "other/cpu.max": "1 1"}, 4),
        ({"own": "3:cpu,cpuacct:/a\n2:memory:/b", "cpu/a/cpu.cfs_quota_us": "5", "cpu/a/cpu.cfs_period_us": "1"}, 5),
    ],
)
def test_a_containers_quota_counts_as_its_cores(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "own")
    for name, text in ({"own": "1:cpu:/docker/a\n0::/"} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroups.cores_allowed() == cores


@pytest.mark.long
class TestDiskCache:
    PROGRAM = """
        import numpy as np
        from gpuseg import progress
        from gpuseg.backend.cpu import CpuBackend
        from gpuseg.backend.kernels import device, kernel
        STEP = {constant}
        @device
        def helper(i): return i {operator} STEP
        @kernel()
        def fill(i, out): out[i] = helper(i)
        class Listener(progress.Listener):
            def compiling(self): print("compiled", end=" ")
        out = CpuBackend().zeros(1 << 17, float)[:4]  # which loads what all kernels need
        with progress.listening(Listener()): CpuBackend().launch(fill, 4, out)
        print(out[3])
    """

    def start(self, folder, cache, constant=2, operator="+"):
        script = folder / f"program_{constant}_{ord(operator)}.py"
        if not script.exists():
            script.write_text(textwrap.dedent(self.PROGRAM).format(constant=constant, operator=operator))
        env = os.environ | {"GPUSEG_CACHE_DIR": str(cache)}
        return subprocess.Popen([sys.executable, script], env=env, stdout=subprocess.PIPE, text=True)

    def output(self, *args, **kwargs):
        return self.start(*args, **kwargs).communicate()[0].strip()

    def test_hits_when_nothing_changed_and_misses_when_a_helper_or_constant_did(self, tmp_path):
        assert self.output(tmp_path, tmp_path) == "compiled 5.0"
        assert self.output(tmp_path, tmp_path) == "5.0"
        assert self.output(tmp_path, tmp_path, constant=4) == "compiled 7.0"
        assert self.output(tmp_path, tmp_path, operator="*") == "compiled 6.0"

    def test_concurrent_first_runs_leave_a_good_cache(self, tmp_path):
        runs = [self.start(tmp_path, tmp_path) for _ in range(3)]
        assert all(run.communicate()[0].endswith("5.0\n") for run in runs)
        assert self.output(tmp_path, tmp_path) == "5.0"

    def test_a_damaged_or_unwritable_cache_only_costs_time(self, tmp_path):
        self.output(tmp_path, tmp_path)
        for entry in (tmp_path / "kernels").iterdir():
            entry.write_bytes(entry.read_bytes()[:-9])
        assert self.output(tmp_path, tmp_path) == "compiled 5.0"
        (tmp_path / "file").touch()
        assert self.output(tmp_path, tmp_path / "file" / "cache") == "compiled 5.0"


@pytest.mark.parametrize("method", ["auto", "multiresolution", "csvd"])
def test_the_labels_do_not_depend_on_how_many_columns_a_thread_takes(method, monkeypatch):
    values, valid = np.tile(synthetic().values[:, :41, :211], 5), np.random.default_rng(0).random((41, 1055)) < 0.98
    expected = gpuseg.segment(values, method, mask=valid, device="cpu").labels
    for lanes in 1, 16:
        monkeypatch.setattr(CpuBackend, "lanes", lanes)
        monkeypatch.setattr(CpuBackend, "allows_long_threads", lanes > 1)
        assert (gpuseg.segment(values, method, mask=valid, device="cpu").labels == expected).all()


def test_stored_code_is_filed_under_numbas_version():
    import numba

    assert numba.__version__ in machine.identity()[-1].split()


def test_a_fork_waits_for_a_thread_that_is_loading_code():
    def load_slowly():
        with machine._loading:
            is_loading.set()
            time.sleep(0.3)

    is_loading = threading.Event()
    threading.Thread(target=load_slowly).start()
    is_loading.wait()
    if (child := os.fork()) == 0:
        os._exit(int(machine._loading.locked()))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
