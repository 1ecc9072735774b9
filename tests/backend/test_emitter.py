"""The CPU's code for a kernel, against what numba's own front end makes of it, which is what a card runs."""

import functools
import math
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpu_fallback.emitter import KernelError
from gpuseg.backend.kernels import device, float32, int32, kernel, simd_range
from gpuseg.backend.translate import Translator
from tests.helpers import CPU

THIRD, STEPS, PLACES = 1 / 3, (3, 1, 4), (0, 1, 2)


@kernel()
def arithmetic(i, a, b, out):
    x, y = a[i], b[i]
    out[0, i], out[1, i], out[2, i], out[3, i] = x * y + THIRD, x / y - 2, x // y, x % y
    out[4, i], out[5, i], out[6, i] = min(x, y, 0.7), max(x, 5) * 0.1, math.sqrt(abs(x))
    out[7, i] = (0 < x <= y) + 2 * (not y) + 4 * (x or y) + (x and 0.1)
    out[8, i] = (int32(y > 3) << 33 | 5) ^ ~i >> 1


@device
def first_large(values, limit):
    for k in range(len(values) - 1, -1, -2):
        if values[k] > limit:
            return k, values[k] * 0.1
    return -1, 0.0


@kernel()
def paths(i, a, b, out):
    total, other, last = 0.0, 0.0, 0.0  # each widens a pass after the one before it
    for k, step in enumerate(STEPS):
        if b[i] < step:
            continue
        last, other = other * 0.3, total + 0.1
        total += a[i] * k
        while True:
            step -= 1
            if step < 2 or total > 50:
                break
            total = total * 1.1
    share = float32(a[i]) * 0.1 if i & 1 else a[i] * 0.1
    out[0, i], out[1, i], out[2, i], out[3, i] = total, last * 0.7, share * 0.3, STEPS[i % 3]
    out[4, i], out[5, i] = first_large(b, a[i])
    for value in a:
        out[6, i] += value


@kernel()
def vectors(i, a, b, out):
    sums = tuple(int32(0) for k in STEPS)
    for j in simd_range(0, i):
        scaled = tuple(a[j] * float32(k) for k in STEPS)
        sums = tuple(int32(sums[k] + int32(scaled[k] if b[j] > 2 else 0.0)) for k in PLACES)
        out[3 + i % 6, j] = scaled[2] + b[j]
    for k in PLACES:
        if sums[k] < 0:
            continue
        out[k, i] = sums[k]
        if sums[k] > 40:
            break


@functools.cache
def by_numba(source):
    return Translator(numba.njit(error_model="numpy"), {})(source.function, ())


@pytest.mark.long
@pytest.mark.parametrize("source", [arithmetic, paths, vectors], ids=["arithmetic", "paths", "vectors"])
@pytest.mark.parametrize("types", ["ff", "Bf", "ih", "dH"])
@given(seed=st.integers(0, 9999))
def test_types_and_bits_are_numbas(source, types, seed):
    random = np.random.default_rng(seed)
    a, b = (random.normal(3, 9, 12).clip(0 if kind in "BH" else None).astype(kind) for kind in types)
    found, expected = np.zeros((2, 9, 12))
    CPU.launch(source, 12, a, b, found)
    for i in range(12):
        by_numba(source)(i, a, b, expected)
    np.testing.assert_array_equal(found, expected)


class Given(NamedTuple):
    values: np.ndarray
    numbers: tuple


@kernel()
def copy(y, x, given, out):
    row = given.values[y]
    out[y, x] = row[x]
    for k in range(len(given.numbers)):
        out[y, x] += given.numbers[k]


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "f4"])
def test_arrays_with_gaps_and_numbers_of_any_type_arrive_whole(dtype):
    values = np.random.default_rng(0).integers(0, 3, (6, 9)).astype(dtype)
    unaligned = np.frombuffer(b"." + values.tobytes(), dtype, offset=1).reshape(6, 9)
    numbers = True, np.True_, np.int8(-3), np.uint16(60_000), -(2**40), np.float32(0.25), np.float64(2**-10)
    for array in values, values[::-2, 1::3], values.T, unaligned:
        CPU.launch(copy, array.shape, Given(array, numbers), out := np.zeros(array.shape))
        assert (out == array + np.float64(2 - 3 + 60_000 - 2**40 + 0.25 + 2**-10)).all()


@kernel()
def has_a_list(i, out):
    out[i] = [1, 2][i]


@kernel()
def may_lack_a_value(i, out):
    if i:
        value = 1
    out[i] = value


@kernel()
def has_a_float_index(i, out):
    out[i / 2] = 1


@pytest.mark.parametrize(
    ("source", "line", "said"),
    [(has_a_list, 2, "List"), (may_lack_a_value, 4, "every"), (has_a_float_index, 2, "whole")],
)
def test_a_mistake_is_named_with_its_line(source, line, said):
    with pytest.raises(KernelError, match=f"emitter.py:{source.function.__code__.co_firstlineno + line}: .*{said}"):
        CPU.launch(source, 2, np.zeros(2))


@pytest.mark.parametrize("dtype", [">f4", "f2", "c8", "O"])
def test_values_that_a_kernel_would_misread_are_refused(dtype):
    with pytest.raises(TypeError, match="cannot take"):
        CPU.launch(copy, (1, 1), Given(np.zeros((1, 1), dtype), (1,)), np.zeros((1, 1)))
