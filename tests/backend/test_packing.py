import struct
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpu_fallback.kinds import kinds_of
from cpu_fallback.packing import packer
from gpuseg.backend.kernels import kernel, narrow
from tests.helpers import CPU


@narrow
class Table(NamedTuple):
    cells: np.ndarray


class Loose(NamedTuple):
    cells: np.ndarray


@kernel()
def copy_numbers(_, numbers, out):
    k = 0
    for number in numbers:
        out[k] = number
        k += 1


def pack(*args, head=()):
    return packer(CPU._cache)(head, args)


def test_a_block_has_a_word_for_each_number_and_array():
    array = np.zeros(3)
    block, _ = pack(-5, (0.1, Table(array), ()), True, np.int16(-3), np.float64(0.1), head=(7, np.int32(2**31 - 1)))
    assert struct.unpack("<qqqf4xQ?7xh6xd", block) == (7, 2**31 - 1, -5, np.float32(0.1), id(array), True, -3, 0.1)


def test_only_arguments_that_share_their_code_share_a_key():
    shapes = (0,), (1,), (9,), (2, 0), (2, 1), (2, 24), (2, 25), (2, 99), (2, 2, 2)
    arrays = [np.zeros(shape, kind) for shape in shapes for kind in ("i4", "u4", "f4", ">f4", "?", "u1")]
    arrays += [array[..., ::-1] for array in arrays] + [np.zeros(41, "u1")[1:].view("f4")]
    numbers = [1, 1.0, True, np.int64(1), np.int32(1), np.float32(1), np.float64(1)]
    nestings = [(), ((), 1), ((1,),), ((1, 1),), ((1,), 1), (1, (1,))]
    seen = {}
    for value in *arrays, *map(Table, arrays), *map(Loose, arrays), *numbers, *nestings:
        assert seen.setdefault(pack(value)[1], kinds_of((value,))) == kinds_of((value,))


@given(st.integers(25, 300), st.integers(1, 300), st.integers(-(2**63), 2**63 - 1), st.floats(width=32))
def test_sizes_and_values_do_not_change_the_key(cols, rows, whole, fraction):
    def key(cols, rows, *numbers):
        return pack(np.zeros((rows, cols)), np.zeros(rows), *numbers, head=(rows,))[1]

    assert key(cols, rows, whole, fraction) == key(25, 1, 0, 0.0)


def test_a_launch_takes_any_number_of_arguments():
    CPU.launch(copy_numbers, 1, tuple(range(300)), out := np.zeros(300, np.int64))
    assert out.tolist() == list(range(300))


@pytest.mark.parametrize(("value", "error"), [(None, TypeError), ([1], TypeError), (2**64, OverflowError)])
def test_what_no_kernel_can_take_is_refused(value, error):
    with pytest.raises(error):
        CPU.launch(copy_numbers, 1, (value,), np.zeros(1, np.int64))
