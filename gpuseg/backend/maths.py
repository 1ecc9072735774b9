"""Arithmetic for kernels that gives the same bits on every device, as library exp and log need not."""

from gpuseg.backend.kernels import bits_to_float, device, float32, float_to_bits, int32, int64

INFINITY = float("inf")
LOW_32 = 0xFFFFFFFF


@device
def ceil_div(count: int, size: int) -> int:
    """Return how many parts of this size hold `count` things."""
    return (count + size - 1) // size


@device
def square(value: float) -> float:
    """Return value * value."""
    return value * value


# A mask is an int64 of all ones for true, or 0. It spares a branch that a CPU would mispredict half of the time.


@device
def if_less(a: int, b: int) -> int:
    """Return the mask of a < b, for numbers whose difference fits in 64 bits."""
    return (int64(a) - int64(b)) >> 63


@device
def if_equal(a: int, b: int) -> int:
    """Return the mask of a == b."""
    return ((a ^ b) - 1) >> 63 & ~((a ^ b) >> 63)


@device
def select(mask: int, chosen: int, otherwise: int) -> int:
    """Return `chosen` where the mask is all ones, and `otherwise` where it is 0."""
    return otherwise + ((chosen - otherwise) & mask)


@device
def ordered_bits(value: float) -> int:
    """Return a signed 32-bit integer that sorts as the float does, negative values included."""
    bits = int64(float_to_bits(value))
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@device
def from_ordered_bits(bits: int) -> float:
    """Undo `ordered_bits`."""
    return bits_to_float(int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)))


@device
def scramble(value: int, salt: int) -> int:
    """Hash a 32-bit value, one to one. `unscramble` undoes it."""
    mixed = ((value ^ salt) * 0x2C1B3C6D) & LOW_32
    return mixed ^ (mixed >> 16)


@device
def unscramble(mixed: int, salt: int) -> int:
    """Undo `scramble`, by the multiplier's inverse modulo 2**32."""
    return (((mixed ^ (mixed >> 16)) * 0x64EA2D65) & LOW_32) ^ salt


@device
def exp_negative(x: float) -> float:
    """Return exp(-x) for x >= 0, to a few parts in a million.

    It is a power of two times a Taylor series of the rest. It stops falling at x = 80, short of the denormals.
    """
    power = min(x, 80.0) * 1.442695041
    whole = int32(power + 0.5)
    rest = (float32(whole) - power) * 0.693147181
    series = 1.0 + rest * (1.0 + rest * (0.5 + rest * (0.166666667 + rest * (0.041666667 + rest * 0.008333333))))
    return series * bits_to_float(int32((127 - whole) << 23))


@device
def logarithm(x: float) -> float:
    """Return ln(x) for a normal x > 0, to float32 precision, by the series of artanh on the mantissa."""
    bits = int64(float_to_bits(x))
    exponent = (bits - 0x3F3504F3) >> 23  # leaves a mantissa between 1 / sqrt(2) and sqrt(2)
    mantissa = bits_to_float(int32(bits - (exponent << 23)))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    zz = z * z
    return float32(exponent) * 0.693147181 + z * (2.0 + zz * (0.666666667 + zz * (0.4 + zz * 0.285714286)))
