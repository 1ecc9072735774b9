"""A checksum of pixels, on whichever device holds them, to notice that a user's array has changed."""

import numpy as np

from gpuseg.arrays import DeviceArray, is_on_gpu
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import (
    MAX_THREAD_STEPS,
    atomic_add,
    device,
    float32,
    float64,
    float_to_bits,
    int32,
    int64,
    kernel,
    simd_range,
)
from gpuseg.backend.maths import LOW_32, ceil_div, scramble


@device
def _bits(value: float) -> int:
    """Return a value's float32 bits."""
    return int64(float_to_bits(float32(value)))


@device
def _bits_of_wide(value: float) -> int:
    """Return 32 bits that also depend on what a float32 drops of a value, for the wider types."""
    return int64(float_to_bits(float32(value))) ^ int64(float_to_bits(float32(float64(value) - float32(value))))


@kernel(uses_float64=True, grain=16)
def _sum_parts(band: int, part: int, values: DeviceArray, valid: DeviceArray, total: DeviceArray) -> None:
    """Add the hashes of one stretch of one band's valid pixels to `total[0]`.

    A pixel's position salts its hash.
    """
    part_sum = int32(0)
    salt = scramble(scramble(band, 0) ^ part, 0)
    for i in simd_range(part * MAX_THREAD_STEPS, min((part + 1) * MAX_THREAD_STEPS, valid.shape[0])):
        mixed = scramble(_bits(values[band, i]) & LOW_32, (salt + i * 0x61C88647) & LOW_32)
        part_sum = int32(part_sum + (mixed if valid[i] else 0))
    atomic_add(total, 0, part_sum & LOW_32)


def checksum(backend: Backend, values: DeviceArray, valid: DeviceArray) -> int:
    """Return a checksum of the valid pixels of (bands, rows, cols) values."""
    backend = backend if is_on_gpu(values) else backend.host
    total = backend.zeros(1, np.int64)
    valid = backend.to_device(valid).view(np.uint8).reshape(-1)
    values = backend.to_device(values).reshape(len(values), len(valid))
    summing = _sum_parts if np.can_cast(values.dtype, np.float32) else _sum_parts.using((_bits, _bits_of_wide))
    backend.launch(summing, (len(values), ceil_div(len(valid), MAX_THREAD_STEPS)), values, valid, total)
    return backend.item(total, 0)
