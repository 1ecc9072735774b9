"""Run kernels through numba's public `njit`: the safety net under our own compiler.

A launch runs on one thread, so an atomic operation is a plain one. It leaves the GIL free for other tiles.
"""

import contextlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np

from cpu_fallback.kinds import Kind, kinds_of
from gpuseg import progress
from gpuseg.backend.cache import key_of, write_whole
from gpuseg.backend.kernels import Function, Kernel
from gpuseg.backend.translate import Translator, digest, source_of

_LOOPS = {
    1: "for x in range(shape[0]): body(x, *args)",
    2: "for y in range(shape[0]):\n        for x in range(shape[1]): body(y, x, *args)",
    3: "for z in range(shape[0]):\n        for y in range(shape[1]):\n"
    "            for x in range(shape[2]): body(z, y, x, *args)",
}
_translating = threading.Lock()


@cache
def _translator() -> Translator:
    """Return the translator that gives kernels plain atomics and bit casts."""
    import numba

    helper = numba.njit(error_model="numpy", forceinline=True)

    def swap(array: np.ndarray, index: int, value: int) -> object:
        old = array[index]
        array[index] = value
        return old

    exchange = helper(swap)
    intrinsics = {
        "atomic_add": lambda array, index, value: exchange(array, index, array[index] + value),
        "atomic_min": lambda array, index, value: exchange(array, index, min(array[index], value)),
        "atomic_max": lambda array, index, value: exchange(array, index, max(array[index], value)),
        "atomic_cas": lambda array, index, old, new: exchange(
            array, index, new if array[index] == old else array[index]
        ),
        "float_to_bits": lambda value: np.float32(value).view(np.int32),
        "bits_to_float": lambda bits: np.int32(bits).view(np.float32),
    }
    return Translator(helper, {name: helper(body) for name, body in intrinsics.items()} | {"atomic_exchange": exchange})


@cache
def _loop(kernel: Kernel, dimensions: int, kinds: tuple[Kind, ...], folder: Path) -> Function:
    """Return a kernel inside its loops.

    numba caches only functions that have a file, and does not see changes to what they call. So each loop is written to
    a file of its own, whose name is a hash of all that its code depends on.
    """
    import numba

    code = digest(kernel.function, kernel.substitutions), source_of(__name__)
    name = f"loop_{key_of(code, dimensions, repr(kinds))}"
    path = folder / f"{name}.py"
    text = f"def {name}(shape, args):\n    {_LOOPS[dimensions]}\n"
    if not path.exists():
        progress.compiling()
        write_whole(path, text.encode())
    with _translating:
        scope = {"__name__": __name__, "body": _translator()(kernel.function, kernel.substitutions)}
    exec(compile(text, path, "exec"), scope)
    with contextlib.suppress(RuntimeError):  # numba finds no folder that it can write
        return cast(Function, numba.njit(error_model="numpy", nogil=True, cache=path.exists())(scope[name]))
    return cast(Function, numba.njit(error_model="numpy", nogil=True)(scope[name]))


def _as_launched(value: object) -> object:
    """Return an argument with its Python floats as float32, and its arrays as plain ones."""
    if isinstance(value, tuple):
        make: Callable[..., object] = getattr(value, "_make", tuple)
        return make(map(_as_launched, value))
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    return np.float32(value) if type(value) is float else value


def launch(kernel: Kernel, shape: tuple[int, ...], args: tuple[object, ...], folder: Path) -> None:
    """Run a kernel for every index. Its compiled code is kept in `folder`."""
    if all(shape):
        _loop(kernel, len(shape), kinds_of(args), folder)(tuple(map(int, shape)), _as_launched(args))
