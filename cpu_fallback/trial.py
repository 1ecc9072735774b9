"""A small loop with a stored answer, which shows whether the compiler, the packer and the pool work here."""

import ctypes
import math
from typing import NamedTuple

import numpy as np

from cpu_fallback.intrinsics import atomic_add, simd_range
from cpu_fallback.loops import CodeCache, Loop, package_digest

ANSWER = 112_087, 994_542  # the two totals, which Python gives too when it runs `weigh` itself
_ROWS = 6
_COLS = 75  # which no vector's width divides
_FACTORS = 3, -5, 7


class Table(NamedTuple):
    """The loop's input."""

    values: np.ndarray  # with gaps between its elements
    gain: float
    shift: np.int16


def weigh(y: int, table: Table, roots: np.ndarray, totals: np.ndarray) -> None:
    """Add two sums over one row to `totals`, by way of vectors, casts, branches and signed arithmetic."""
    for x in simd_range(0, roots.shape[1]):
        roots[y, x] = math.sqrt(np.float32(table.values[y, x])) * table.gain
    for x in range(roots.shape[1]):
        value = np.int64(table.values[y, x]) - table.shift
        for factor in _FACTORS:
            atomic_add(totals, 0, abs(value * factor) // 4 + (value >> 2) % 5 if value != 3 else 1)
        atomic_add(totals, 1, np.int64(min(roots[y, x], 20.0) * 128.0))


def arguments() -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the loop's arguments."""
    values = (np.arange(_ROWS * _COLS * 2) * 37 % 251).astype(np.uint8).reshape(_ROWS, -1)[:, ::2]
    return Table(values, 2.0, np.int16(100)), np.zeros(values.shape, np.float32), np.zeros(2, np.int64)


def _has_known_layout() -> bool:
    """Return whether numpy's objects have their fields where the packer and the loops read them."""
    from cpu_fallback.packing import WORD_OFFSETS

    def word(owner: object, name: str) -> int:
        return ctypes.c_int64.from_address(id(owner) + 8 * WORD_OFFSETS[name]).value

    array = np.zeros((2, 3))
    expected = {"type": id(np.ndarray), "data": array.ctypes.data, "dtype": id(array.dtype)}
    return all(word(array, name) == value for name, value in expected.items()) and word(np.int64(7), "scalar") == 7


def record_name(*about: object) -> str:
    """Return a name under which to record a trial, which changes with all that its outcome depends on."""
    from cpu_fallback import machine

    return machine.code_name("trial", package_digest(), machine.host_processor(), *about)


def run(code_cache: CodeCache, threads: int = 1) -> None:
    """Run the loop, and raise an error unless it gives the answer."""
    if not _has_known_layout():
        raise RuntimeError("numpy's arrays have an unknown layout")
    args = arguments()
    Loop(weigh, "trial", code_cache, grain=1)((_ROWS,), args, threads)
    if tuple(args[-1].tolist()) != ANSWER:
        raise RuntimeError("its trial run gave a wrong answer")
