"""A checksum of pixels, on whichever device holds them, to notice that a user's array has changed."""

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import is_device_array
from gpuseg.backend.kernels import WALK, Array, abreast, atomic_add, float32, float64, float_to_bits, int64, kernel
from gpuseg.backend.maths import LOW_32, scramble


@kernel(uses_float64=True, grain=16)
def _sum_parts(band: int, part: int, values: Array, valid: Array, total: Array) -> None:
    found, salt = 0, scramble(scramble(band, 0) ^ part, 0)
    for i in abreast(part * WALK, min((part + 1) * WALK, valid.shape[0])):
        value = float64(values[band, i])
        bits = int64(float_to_bits(float32(value))) ^ int64(float_to_bits(float32(value - float32(value))))
        found += scramble(bits & LOW_32, (salt + i * 0x61C88647) & LOW_32) * valid[i]
    atomic_add(total, 0, found & LOW_32)


def checksum(backend: Backend, values: Array, valid: Array) -> int:
    backend = backend if is_device_array(values) else backend.host
    total, valid = backend.zeros(1, np.int64), backend.to_device(valid).view(np.uint8).reshape(-1)
    values = backend.to_device(values).reshape(len(values), len(valid))
    backend.launch(_sum_parts, (len(values), -(-len(valid) // WALK)), values, valid, total)
    return backend.item(total, 0)
