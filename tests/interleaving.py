"""A backend on which kernels that share cells run as Python, with all threads alive and a switch at every access.

A plain load may give any value that the cell has held since that thread last saw it, as a card's L1 cache may. Which
kernels share cells is found from their atomics, or else by watching their first launches, so none needs listing.
"""

import collections
import functools
import random
from types import SimpleNamespace

import numpy as np
from greenlet import getcurrent, greenlet

from gpuseg.backend import kernels
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.translate import Translator, globals_used

_WATCHED_LAUNCHES, _WATCHED_THREADS = 4, 600


class Cells:
    """An array, or a row of one, whose every access goes through `memory`."""

    def __init__(self, array, memory):
        self.array, self.memory, self.shape = array, memory, array.shape
        self.start = array.ctypes.data

    def address(self, index):
        index = index if isinstance(index, tuple) else (index,)
        return self.start + sum(k * stride for k, stride in zip(index, self.array.strides))

    def peek(self, index):
        value = self.array[index]
        return value if self.array.dtype.kind == "f" else int(value)

    def poke(self, index, value):
        self.array[index] = np.array(value).astype(self.array.dtype)

    def __getitem__(self, index):
        is_row = self.array.ndim > (len(index) if isinstance(index, tuple) else 1)
        return Cells(self.array[index], self.memory) if is_row else self.memory.load(self, index)

    def __setitem__(self, index, value):
        self.memory.update(self, index, lambda _: value)


class Watched:
    """Notes whether a thread touches a cell that another writes."""

    def __init__(self):
        self.thread, self.users, self.written = None, collections.defaultdict(set), set()

    def load(self, cells, index):
        self.users[cells.address(index)].add(self.thread)
        return cells.peek(index)

    def update(self, cells, index, change):
        self.written.add(cells.address(index))
        cells.poke(index, change(old := self.load(cells, index)))
        return old

    def is_shared(self):
        return any(len(self.users[address]) > 1 for address in self.written)


class Racing:
    def __init__(self, chance):
        self.chance, self.scheduler, self.past = chance, getcurrent(), {}

    def load(self, cells, index):
        self.scheduler.switch()
        address, seen = cells.address(index), getcurrent().seen
        if address not in self.past:
            return cells.peek(index)
        seen[address] = self.chance.randrange(seen.get(address, 0), len(self.past[address]))
        return self.past[address][seen[address]]

    def update(self, cells, index, change):
        self.scheduler.switch()
        address, old = cells.address(index), cells.peek(index)
        cells.poke(index, change(old))
        self.past.setdefault(address, [old]).append(cells.peek(index))
        getcurrent().seen[address] = len(self.past[address]) - 1
        return old

    def run(self, calls):
        alive = [greenlet(call) for call in calls]
        for thread in alive:
            thread.seen = {}
        while alive:
            k = self.chance.randrange(len(alive))
            alive[k].switch()
            if alive[k].dead:
                alive[k] = alive[-1]
                alive.pop()


def _atomic(combine):
    return lambda cells, index, *values: cells.memory.update(cells, int(index), lambda old: combine(old, *values))


def _with_python_integers(function):
    function.__globals__.update(_unsigned=int, int32=int, int64=int, math=SimpleNamespace(sqrt=np.sqrt))
    return function


@functools.cache
def has_atomics(function, substitutions):
    names = globals_used(function, substitutions)
    helpers = (helper for helper in names.values() if getattr(helper, "on_device", False))
    return any(name.startswith("atomic_") for name in names) or any(has_atomics(h, substitutions) for h in helpers)


_translate = Translator(
    _with_python_integers,
    {
        "atomic_add": _atomic(lambda old, value: old + value),
        "atomic_min": _atomic(min),
        "atomic_max": _atomic(max),
        "atomic_exchange": _atomic(lambda old, value: value),
        "atomic_cas": _atomic(lambda old, expected, value: value if old == expected else old),
        "float_to_bits": kernels.float_to_bits,
        "bits_to_float": lambda bits: np.int32(bits).view(np.float32),
    },
)


def _wrapped(value, wrap):
    if isinstance(value, np.ndarray):
        return wrap(value)
    if hasattr(value, "_make"):
        return value._make(_wrapped(part, wrap) for part in value)
    if isinstance(value, tuple):
        return tuple(_wrapped(part, wrap) for part in value)
    return int(value) if isinstance(value, np.integer) else np.float32(value) if type(value) is float else value


class Interleaved(CpuBackend):
    lanes = 1
    max_thread_steps = 12
    allows_long_threads = False
    sharing, _watched = set(), collections.Counter()  # what any instance has found

    def __init__(self, seed):
        super().__init__(1)
        self.chance, self.raced = random.Random(seed), set()

    def _watch(self, kernel, body, shape, args):
        memory = Watched()
        copies = [_wrapped(arg, lambda array: Cells(array.copy(), memory)) for arg in args]
        for memory.thread, index in zip(range(_WATCHED_THREADS), np.ndindex(shape)):
            body(*index, *copies)
        self._watched[kernel.function] += 1
        if memory.is_shared():
            self.sharing.add(kernel.function)

    @np.errstate(all="ignore")
    def _launch(self, kernel, shape, args):
        body, function = _translate(kernel.function, kernel.substitutions), kernel.function
        if has_atomics(function, kernel.substitutions):
            self.sharing.add(function)
        if function not in self.sharing and self._watched[function] < _WATCHED_LAUNCHES and np.prod(shape) > 1:
            self._watch(kernel, body, shape, args)
        if function not in self.sharing:
            return super()._launch(kernel, shape, args)
        memory = Racing(self.chance)
        own_floats = function.__name__ == "_cost_and_offer"  # a thread's thousands of sums in its own lane
        args = _wrapped(args, lambda array: array if own_floats and array.dtype.kind == "f" else Cells(array, memory))
        memory.run([lambda index=index: body(*index, *args) for index in np.ndindex(shape)])
        self.raced |= set() if 0 in shape else {function.__name__}
