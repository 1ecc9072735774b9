"""Every method with narrower vectors than this processor has, as laptops have them. It needs x86-64 with AVX-512."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import table, timing_scenes
from benchmarks.speed import labels_of

TARGETS = {"AVX-512": "x86-64-v4", "AVX2": "x86-64-v3", "SSE4": "x86-64-v2"}
METHODS = "auto multiresolution csvd watershed-lambda edge-guided line-based swa mean-shift slic".split()


def _serve(path):
    """For each method that standard input names, print the seconds of one run and a hash of its labels."""
    import time
    import zlib

    values = np.load(path)
    for line in sys.stdin:
        began = time.perf_counter()
        labels = labels_of(values, line.strip())
        print(json.dumps([time.perf_counter() - began, zlib.crc32(labels)]), flush=True)


def _ask(process, method):
    """Have a process run a method once."""
    print(method, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def run(settings):
    """Print each method's least time for each target, from interleaved runs, over that for the first."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scene.npy"), timing_scenes(settings)[0].values)
        start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        command = sys.executable, "-m", __name__, path
        processes = [start(command, env=os.environ | {"NUMBA_CPU_NAME": name}) for name in TARGETS.values()]
        rows = []
        for method in METHODS:
            runs = np.array([[_ask(own, method) for own in processes] for _ in range(1 + 2 * settings.repeats)])
            assert len(np.unique(runs[..., 1])) == 1, f"the labels of {method} differ"
            seconds = runs[..., 0].min(axis=0)
            rows.append([f"`{method}`", seconds[0], *(seconds[1:] / seconds[0])])
        for own in processes:
            own.communicate()
    first, *others = TARGETS
    table("Narrower vectors", ["method", f"seconds with {first}", *(f"times as long with {x}" for x in others)], rows)


if __name__ == "__main__":
    _serve(sys.argv[1])
