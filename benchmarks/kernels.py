"""Each hot kernel against the machine's bandwidth, and counts from the emulated GPU."""

import collections
import time
from unittest import mock

import numpy as np

from benchmarks.common import four_band_scene, median_seconds, table, timing_scenes
from benchmarks.speed import labels_of
from cpu_fallback import machine
from gpuseg import methods, progress
from gpuseg.backend import cpu
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import kernel
from tests import emulator


@kernel()
def _copy(i, source, out):
    """Copy one element, which measures the machine's bandwidth."""
    out[i] = source[i]


def _bytes(value):
    """Return the bytes of all arrays in a kernel's arguments."""
    return sum(map(_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


def _profile(values, method):
    """Return the seconds and the bytes of each kernel.

    Each array that is passed counts once, in full.
    """
    seconds = collections.Counter()
    traffic = collections.Counter()
    launch = CpuBackend._launch

    def timed(backend, launched, shape, args):
        began = time.perf_counter()
        launch(backend, launched, shape, args)
        seconds[launched] += time.perf_counter() - began
        traffic[launched] += _bytes(args)

    labels_of(values, method)
    with mock.patch.object(CpuBackend, "_launch", timed):
        labels_of(values, method)
    return seconds, traffic


def _is_vectorised(launched):
    """Return whether LLVM gives a kernel a vector loop."""
    loop = cpu._loop(launched, CpuBackend()._cache)
    texts = (loop.llvm_ir("loop", dimensions, kinds) for dimensions, kinds in loop._compiled)
    return any("vector.body" in str(machine.optimised(text, machine.target_machine())) for text in texts)


class _Waits(progress.Listener):
    """Notes the count of waits for the GPU at each merge round."""

    def __init__(self, counters):
        self.counters = counters
        self.seen = []

    def stage(self, name, fraction):
        if name == "merging":
            self.seen.append(self.counters.synchronisations)


def hot_kernels(settings):
    """Print the slowest kernels, and the share of the machine's bandwidth that each uses."""
    source = np.ones(1 << 26, np.float32)
    out = np.zeros(1 << 26, np.float32)
    (copying,) = median_seconds({"gpuseg": lambda: CpuBackend().launch(_copy, len(source), source, out)}, 5)
    bandwidth = 2 * source.nbytes / copying
    values = timing_scenes(settings)[-1].values
    rows = []
    for method in "auto", "multiresolution":
        seconds, traffic = _profile(values, method)
        for launched, spent in seconds.most_common(6):
            name = launched.function.__name__.strip("_")
            moved = traffic[launched]
            share = f"{spent / seconds.total():.0%}"
            busy = f"{moved / spent / bandwidth:.0%}"
            rows.append([method, name, share, round(moved / values[0].size), busy, _is_vectorised(launched)])
    heads = ["", "kernel", "of kernel time", "bytes/px", "of bandwidth", "has a vector loop"]
    table(f"Hot kernels; a copy moves {bandwidth / 1e9:.1f} GB/s", heads, rows)


def gpu_counts(settings):
    """Print each method's launches, waits and transfers on the emulated GPU."""
    values = np.ascontiguousarray(four_band_scene(settings).values[:, :512, :512])
    rows = []
    for method in methods.MODULES:
        traffic = _profile(values, method)[1].total() / values[0].size
        with emulator.emulated_gpu():
            labels_of(values[:, :64, :64], method, "cuda")  # passes the first-use check
        with emulator.emulated_gpu() as counters, progress.listening(waits := _Waits(counters)):
            labels_of(values, method, "cuda")
        per_pixel = (count / values[0].size for count in (counters.bytes_up, counters.bytes_down, counters.peak_bytes))
        a_round = int(np.median(np.diff(waits.seen))) if len(waits.seen) > 2 else None
        calls = counters.launches, counters.library_calls, counters.synchronisations
        rows.append([method, *calls, a_round, *per_pixel, round(traffic)])
    heads = ["", "launches", "calls into CuPy", "waits", "waits a round", "up, B/px", "down, B/px", "peak, B/px"]
    table("Counted on the emulated GPU, 512 x 512 x 4", [*heads, "traffic, B/px"], rows)


def run(settings):
    """Print the hot kernels, and the GPU's counts if the emulator is installed."""
    hot_kernels(settings)
    if emulator.INSTALLED:
        gpu_counts(settings)
