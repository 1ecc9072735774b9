"""A checksum of pixels, on whichever device holds them, to notice that a user's array has changed."""

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import is_device_array
from gpuseg.backend.kernels import (
    WALK,
    Array,
    abreast,
    atomic_add,
    device,
    float32,
    float64,
    float_to_bits,
    int32,
    int64,
    kernel,
)
from gpuseg.backend.maths import LOW_32, scramble


@device
def _bits(value: float) -> int:
    return int64(float_to_bits(float32(value)))


@device
def _bits_of_wide(value: float) -> int:
    """For types that a float32 does not hold."""
    return int64(float_to_bits(float32(value))) ^ int64(float_to_bits(float32(float64(value) - float32(value))))


@kernel(uses_float64=True, grain=16)
def _sum_parts(band: int, part: int, values: Array, valid: Array, total: Array) -> None:
    found = int32(0)
    salt = scramble(scramble(band, 0) ^ part, 0)
    for i in abreast(part * WALK, min((part + 1) * WALK, valid.shape[0])):
        mixed = scramble(_bits(values[band, i]) & LOW_32, (salt + i * 0x61C88647) & LOW_32)
        found = int32(found + (mixed if valid[i] else 0))
    atomic_add(total, 0, found & LOW_32)


def checksum(backend: Backend, values: Array, valid: Array) -> int:
    backend = backend if is_device_array(values) else backend.host
    total = backend.zeros(1, np.int64)
    valid = backend.to_device(valid).view(np.uint8).reshape(-1)
    values = backend.to_device(values).reshape(len(values), len(valid))
    summing = _sum_parts if np.can_cast(values.dtype, np.float32) else _sum_parts.using((_bits, _bits_of_wide))
    backend.launch(summing, (len(values), -(-len(valid) // WALK)), values, valid, total)
    return backend.item(total, 0)
