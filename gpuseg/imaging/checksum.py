"""A checksum of pixels, on whichever device holds them, to notice that a user's array has changed."""

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend, is_device_array
from gpuseg.backend.kernels import Array, atomic_add, float32, float64, float_to_bits, int64, kernel
from gpuseg.backend.maths import LOW_32, scramble


@kernel(uses_float64=True, grain=16)
def _sum_rows(band: int, y: int, values: Array, valid: Array, total: Array) -> None:
    found, salt = 0, scramble((band * values.shape[1] + y) & LOW_32, 0)
    for x in range(values.shape[2]):
        value = float64(values[band, y, x])
        bits = int64(float_to_bits(float32(value))) ^ int64(float_to_bits(float32(value - float32(value))))
        found += scramble(bits & LOW_32, (salt + x * 0x61C88647) & LOW_32) * valid[y, x]
    atomic_add(total, 0, found & LOW_32)


def checksum(backend: Backend, values: Array, valid: Array) -> int:
    backend = backend if is_device_array(values) else CpuBackend(getattr(backend, "threads", None))
    total, valid = backend.zeros(1, np.int64), backend.to_device(valid).view(np.uint8)
    backend.launch(_sum_rows, values.shape[:2], backend.to_device(values), valid, total)
    return backend.item(total, 0)
