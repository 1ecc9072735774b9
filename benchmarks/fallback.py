"""What each part of `cpu_fallback` gains over the plainest thing that could take its place.

Each rival is patched in, and must give the same labels. docs/cpu-backend.md has the figures.
"""

import os
import struct
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numba
import numpy as np

from benchmarks.common import four_band_scene, mirrored, race, table
from benchmarks.speed import labels_of
from cpu_fallback import available_threads, loops, packing
from cpu_fallback.kinds import kinds_of
from gpuseg.backend import cpu, cpu_compiler

SIDES = 128, 256, 1024  # a small chip, a usual one, and about a tile


def _through_numba():
    """Return a context in which numba's own front end compiles the kernels."""
    return mock.patch.dict(os.environ, {cpu_compiler.VARIABLE: "numba"})


def _words(value):
    """Return one argument as the packer stores it."""
    if isinstance(value, np.ndarray):
        return struct.pack("q", id(value))
    if isinstance(value, tuple):
        return b"".join(map(_words, value))
    if isinstance(value, np.generic):
        return value.tobytes().ljust(8, b"\0")
    return struct.pack("fxxxx", np.float32(value)) if type(value) is float else struct.pack("q", value)


def _pack_in_python(indices, args):
    """Do what the packer does."""
    return struct.pack(f"{len(indices)}q", *indices) + _words(args), (len(indices), kinds_of(args))


@contextmanager
def _packing_in_python():
    """Have Python pack the arguments of every launch."""
    with (
        mock.patch.object(packing, "packer", lambda code_cache: _pack_in_python),
        mock.patch.object(cpu, "_loop", _loops_of_python_packer),
    ):
        yield


_loops_of_python_packer = cache(cpu._loop.__wrapped__)


@cache
def _executor():
    """Return the standard library's pool."""
    return ThreadPoolExecutor(available_threads())


def _on_an_executor():
    """Return a context in which the standard library's pool runs the loops."""

    def run_on_threads(entry_point, block, threads):
        helpers = [_executor().submit(entry_point, block) for _ in range(threads - 1)]
        entry_point(block)
        for helper in helpers:
            if not helper.cancel():  # one that has not begun would find no task left
                helper.result()

    return mock.patch.object(loops, "run_on_threads", run_on_threads)


def _labels_within(context, values, threads):
    """Return `auto`'s labels, with a rival in place."""
    with context():
        return labels_of(values, "auto", threads=threads)


def _first_run_seconds(context, values):
    """Return the seconds of a run that has to compile all its kernels."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(cpu, "cache_dir", lambda: Path(folder)):
        began = time.perf_counter()
        _labels_within(context, values, 1)
        return time.perf_counter() - began


def _warm_row(name, rival, values, threads, repeats):
    """Return the row that compares warm runs with and without a rival."""
    calls = {
        "gpuseg": partial(_labels_within, nullcontext, values, threads),
        "gpuseg with the rival": partial(_labels_within, rival, values, threads),
    }
    seconds, labels = race(calls, repeats)
    np.testing.assert_array_equal(*labels.values())
    ours, theirs = seconds.values()
    return [name, len(values[0]), threads, 1000 * ours, 1000 * theirs, theirs / ours]


def run(settings):
    """Print the time of `auto` with each part, and with its rival."""
    scene = four_band_scene(settings).values
    images = [mirrored(scene, side) for side in SIDES]
    numba.njit(lambda x: x + 1)(1)  # so that neither side pays for numba's start
    ours, theirs = (_first_run_seconds(context, images[-1]) for context in (nullcontext, _through_numba))
    rows = [["`numba.njit`, first run", SIDES[-1], 1, 1000 * ours, 1000 * theirs, theirs / ours]]
    rows.append(_warm_row("`numba.njit`", _through_numba, images[-1], 1, settings.repeats))
    repeats = 8 * settings.repeats  # since these runs are short, and the differences small
    threads = available_threads()
    rows += [_warm_row("packing in Python", _packing_in_python, image, threads, repeats) for image in images]
    rows += [_warm_row("`ThreadPoolExecutor`", _on_an_executor, image, threads, repeats) for image in images]
    heads = ["rival", "side", "threads", "gpuseg, ms", "with the rival, ms", "ratio"]
    table("`auto` on 4 bands, array to labels", heads, rows)
