"""One side of the suite `replay`: `python -m benchmarks.playback record|play FOLDER ARGUMENTS...`.

`record` runs a GPU's code path on the CPU, and keeps every array that comes back to the host. `play` runs the same path
through real CuPy over the mock driver, whose launches do nothing, and hands back those arrays. So `play` costs what the
host would pay beside a GPU that takes no time. Its last line is JSON.
"""

import contextlib
import functools
import itertools
import json
import os
import pickle
import sys
import threading
import time
from collections import Counter
from pathlib import Path

STUBBED = (
    "the driver, all kernels, and fills and copies within the GPU; CuPy's scans and sorts, which need the real runtime "
    "and cost one call each; and the check on first use. Copies to and from the GPU count as the host's time"
)
counts = Counter()
_task = threading.local()


@contextlib.contextmanager
def _not_counted():
    """Leave the time within the block out of the host's."""
    began = time.thread_time()
    yield
    counts["harness seconds"] += time.thread_time() - began


class Tape:
    """The arrays that each task reads back, in a file for each, since tasks run in any order."""

    def __init__(self, folder, is_recording):
        self.folder = folder
        self.is_recording = is_recording

    @contextlib.contextmanager
    def opened(self, name):
        """Record this thread's arrays in the named file, or play them from it."""
        with (self.folder / name).open("wb" if self.is_recording else "rb") as _task.stream:
            yield
            assert self.is_recording or not _task.stream.read(1), f"{name} read back less than was recorded"

    def read_back(self, array):
        """Copy an array from the GPU, and record it, or return the recorded one in its place."""
        values = array.get()
        counts["waits"] += values.size > 0
        counts["bytes down"] += values.nbytes
        with _not_counted():
            if self.is_recording:
                pickle.dump(values, _task.stream, pickle.HIGHEST_PROTOCOL)
                return values
            recorded = pickle.load(_task.stream)
        assert (recorded.shape, recorded.dtype) == (values.shape, values.dtype), "the playback has left the recording"
        return recorded


def _give_each_task_a_file(tape):
    """Have each task of a tiled run use a file of its own."""
    from gpuseg.running.tiling import runners

    passes = itertools.count()
    tasks_of = runners._tasks

    def taped_tasks(function, arguments, after=()):
        number = next(passes)

        @functools.wraps(function)
        def task(shared, place, *own):
            with tape.opened(f"{number}-{place}"):
                return function(shared, *own)

        return tasks_of(task, [(place, *own) for place, own in enumerate(arguments)], after)

    runners._tasks = taped_tasks


def _launch_on_the_cpu(backend):
    """Have the CPU's compiler run a GPU's launches, on the emulator's arrays."""
    from gpuseg.backend.cpu import CpuBackend
    from tests.emulator.strict_cupy import DeviceArray

    def unwrapped(value):
        if isinstance(value, tuple):
            parts = map(unwrapped, value)
            return value._make(parts) if hasattr(value, "_make") else tuple(parts)
        return value.hidden if isinstance(value, DeviceArray) else value

    cpu = CpuBackend()
    backend._launch = lambda self, kernel, shape, args: cpu._launch(kernel, shape, unwrapped(args))


def _stub_scans_and_sorts(backend):
    """Replace CuPy's scans and sorts, which the mock driver cannot run."""
    import cupy

    backend.scan = lambda self, values: cupy.ones(values.shape, "int32")
    backend.sort = lambda self, values: values.copy()
    cupy.argsort = lambda keys: cupy.ones(keys.shape, "int64")


def _count(backend):
    """Count a backend class's launches and waits."""
    launch = backend._launch
    wait = backend.wait

    def counted_launch(self, kernel, shape, args):
        counts["launches"] += 0 not in shape
        launch(self, kernel, shape, args)

    def counted_wait(self):
        counts["waits"] += 1
        wait(self)

    backend._launch = counted_launch
    backend.wait = counted_wait


def _segment_an_array(path, method):
    """Segment a CuPy array. Only a second call is counted, as in a program that is running already."""
    import numpy as np

    import gpuseg

    image = sys.modules["cupy"].asarray(np.load(path))
    for _ in range(2):
        counts.clear()
        counts["harness seconds"] = time.process_time()
        assert gpuseg.segment(image, method, threads=1).device_labels.shape == image.shape[1:]


def main(mode, folder, *arguments):
    """Record or play one run, and print its counts."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    tape = Tape(Path(folder), mode == "record")
    with contextlib.ExitStack() as stack:
        if not tape.is_recording:
            from tests.mock_driver import MockGpu

            gpu = MockGpu()
            gpu.variable("only_transfers").value = 1
        from gpuseg import arrays

        # Before any module imports it by name.
        arrays.to_numpy = lambda array: tape.read_back(array) if arrays.is_on_gpu(array) else array
        from gpuseg.backend import devices
        from gpuseg.backend.cuda import CudaBackend

        if tape.is_recording:
            from tests.emulator import emulated_gpu

            stack.enter_context(emulated_gpu(cucim=False))
            _launch_on_the_cpu(CudaBackend)
        else:
            _stub_scans_and_sorts(CudaBackend)
        _count(CudaBackend)
        CudaBackend.to_host = lambda self, array: tape.read_back(array)
        devices.gpu_failure = lambda *_: None
        _give_each_task_a_file(tape)
        stack.enter_context(tape.opened("main"))
        if arguments[0].endswith(".npy"):
            _segment_an_array(*arguments)
        else:
            from gpuseg.cli import main as command

            sys.argv[1:] = arguments
            try:
                command()
            except SystemExit as ending:
                assert not ending.code
    seconds = time.process_time() - counts["harness seconds"]
    print(json.dumps({**counts, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
