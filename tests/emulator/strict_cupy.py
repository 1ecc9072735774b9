"""CuPy on numpy: only names and signatures that real CuPy has, no mixing with host arrays, and every wait counted."""

import contextlib
import functools
import importlib.util
import inspect
import math
import operator
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import cupy as real
import numpy as np

from .recording import VERSION

# Their results have a size that depends on the data, so CuPy waits for the device.
WAITING = {"unique", "nonzero", "flatnonzero", "bincount", "argwhere"}


@dataclass
class Counters:
    memory: int
    order: int = 0  # seeds that of the threads
    launches: int = 0
    library_calls: int = 0
    synchronisations: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    live_bytes: int = 0
    peak_bytes: int = 0
    crash_at: float = math.inf  # the launch that crashes. As on a real GPU, that shows at the next wait, and for good.

    def require_alive(self):
        if self.launches >= self.crash_at:
            raise real.cuda.runtime.CUDARuntimeError(719)


counters = Counters(0)
_owned = weakref.WeakValueDictionary()


def reset(memory, order):
    global counters
    counters = Counters(memory, order)
    return counters


def _account(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    if id(array) in _owned:
        return
    owner, size = counters, array.nbytes
    if owner.live_bytes + size > owner.memory:
        raise real.cuda.memory.OutOfMemoryError(size, owner.live_bytes)
    _owned[id(array)] = array
    owner.live_bytes += size
    owner.peak_bytes = max(owner.peak_bytes, owner.live_bytes)
    weakref.finalize(array, lambda: setattr(owner, "live_bytes", owner.live_bytes - size))


def _unwrap(value):
    if isinstance(value, DeviceArray):
        return value.hidden
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(_unwrap, value)) if type(value) in (tuple, list) else value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):  # CuPy's reductions give 0-d device arrays
        return DeviceArray(np.asarray(value))
    return tuple(map(_wrap, value)) if isinstance(value, tuple) else value


_signature = functools.cache(inspect.signature)


def _checked(real_function, function, name):
    def call(*args, **kwargs):
        if inspect.isfunction(real_function):
            _signature(real_function).bind(*args, **kwargs)
        counters.library_calls += name not in ("reshape", "view", "empty", "__getitem__")
        counters.synchronisations += name in WAITING
        stable = {"kind": "stable"} if name == "argsort" else {}
        result = function(*_unwrap(args), **{key: _unwrap(value) for key, value in kwargs.items()} | stable)
        if name == "empty":
            result.reshape(-1).view(np.uint8)[:] = 0x5A  # so that reading it before writing it shows
        return _wrap(result)

    return call


class _Card(contextlib.nullcontext):
    def __init__(self, device=0):
        super().__init__()
        self.id = device


class DeviceArray:
    __array_ufunc__ = None
    device = _Card()

    def __init__(self, hidden):
        _account(hidden)
        self.hidden = hidden

    @property
    def __cuda_array_interface__(self):
        return self.hidden.__array_interface__

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def get(self):
        counters.require_alive()
        counters.synchronisations += 1
        counters.bytes_down += self.hidden.nbytes
        return self.hidden.copy()

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real_attribute, value = getattr(real.ndarray, name), getattr(self.hidden, name)
        if name in ("item", "tolist"):
            return getattr(self.get(), name)
        return _checked(real_attribute, value, name) if callable(value) else _wrap(value)

    def __len__(self):
        return len(self.hidden)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        counters.synchronisations += any(isinstance(part, DeviceArray) and part.dtype == bool for part in parts)
        return _wrap(self.hidden[_unwrap(index)])

    def __setitem__(self, index, value):
        self.hidden[_unwrap(index)] = _unwrap(value)


def _operator(name):
    return lambda self, *others: _checked(None, getattr(self.hidden, name), name)(*others)


for _name in ["add", "sub", "mul", "truediv", "floordiv", "and", "or"]:
    for _form in "", "r", "i":
        setattr(DeviceArray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))
for _type in bool, int, float:
    setattr(DeviceArray, f"__{_type.__name__}__", lambda self, _type=_type: _type(self.get()))


def _asarray(a, dtype=None, order=None):
    if isinstance(a, DeviceArray):
        return DeviceArray(np.asarray(a.hidden, dtype, order))
    counters.require_alive()
    counters.bytes_up += np.asarray(a).nbytes
    return DeviceArray(np.array(a, dtype, order=order or "K"))


class _Stream(contextlib.nullcontext):
    ptr = 0

    def synchronize(self):
        counters.require_alive()
        counters.synchronisations += 1


_Stream.null = _Stream()


class _Module:
    __spec__ = real.__spec__

    def __init__(self, **special):
        for path in special:
            operator.attrgetter(path.replace("__", "."))(real)  # each must exist in real CuPy
        self._special = special

    def __getattr__(self, name, prefix=""):
        path = prefix + name
        if path in self._special:
            return self._special[path]
        if any(key.startswith(path + "__") for key in self._special):
            return type("Part", (), {"__getattr__": lambda _, part: self.__getattr__(part, path + "__")})()
        if prefix:
            raise AttributeError(f"cupy.{path.replace('__', '.')} is not emulated")
        real_value, value = getattr(real, name), getattr(np, name)
        return value if isinstance(value, type) or not callable(value) else _checked(real_value, value, name)


def _memory():
    counters.require_alive()
    return counters.memory - counters.live_bytes, counters.memory


def module(gpus, kernels):
    gpu = {"name": b"Emulated GPU", "major": 7, "minor": 5, "totalGlobalMem": counters.memory}
    return _Module(
        asarray=_asarray,
        ndarray=DeviceArray,
        cuda__Module=kernels,
        cuda__Device=_Card,
        cuda__Stream=_Stream,
        cuda__get_current_stream=lambda: _Stream.null,
        cuda__runtime__getDeviceCount=lambda: gpus,
        cuda__runtime__getDeviceProperties=lambda index: gpu,
        cuda__runtime__driverGetVersion=lambda: VERSION,
        cuda__runtime__runtimeGetVersion=lambda: VERSION,
        cuda__runtime__memGetInfo=_memory,
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None),
    )


@functools.cache
def cucim_label():
    """scikit-image behind cuCIM's signature. It numbers backwards, since gpuseg must not rely on the order."""
    from skimage.measure import label

    signature = label
    if importlib.util.find_spec("cucim"):
        from cucim.skimage.measure import label as signature

    def backwards(*args, **kwargs):
        counters.synchronisations += 1
        found = label(*args, **kwargs)
        return np.where(found > 0, found.max() + 1 - found, 0).astype(np.int32)

    return _checked(signature, backwards, "label")
