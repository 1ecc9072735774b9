"""What is too large, judged from a header. docs/large-scenes.md states these limits."""

from gpuseg.backend import memory
from gpuseg.errors import TooLargeError
from gpuseg.io.grid import Grid

MOST_BANDS = 8192
LONGEST_SIDE = 1 << 24  # boxes are float32
MOST_PIXELS = 1 << 28  # in one piece, so that every edge and table slot has a 32-bit index
_SMALL = 8 << 20  # bytes; asking how much memory is free takes longer than reading this much


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def require_bands(count: int, name: str) -> None:
    if count > MOST_BANDS:
        raise TooLargeError(
            f"{name} is too large: it has {count:,} bands, and the limit is {MOST_BANDS:,}; "
            "check that it is an image, and copy the bands that you need to another file"
        )


def require_sides(grid: Grid) -> None:
    if max(grid.shape) > LONGEST_SIDE:
        raise TooLargeError(
            f"the scene is too large: it has {grid.cols:,} x {grid.rows:,} pixels, and the limit is {LONGEST_SIDE:,} "
            "pixels a side; use a part of it, with --window"
        )


def has_room(grid: Grid, bytes_per_pixel: int, indexed: bool = True) -> bool:
    pixels = grid.rows * grid.cols
    need = pixels * bytes_per_pixel
    return (need <= _SMALL or need <= memory.free_host_bytes()) and not (indexed and pixels > MOST_PIXELS)


def require_room(grid: Grid, bytes_per_pixel: int, indexed: bool = True, name: str = "the scene") -> None:
    """For work that is only done in one piece. Kernels index pixels with 32 bits."""
    if not has_room(grid, bytes_per_pixel, indexed):
        need = gigabytes(grid.rows * grid.cols * bytes_per_pixel)
        free = gigabytes(memory.free_host_bytes())
        raise TooLargeError(
            f"{name} is too large to hold at once: it needs about {need} with {free} free, "
            f"and may have {MOST_PIXELS:,} pixels at most; use a part of it"
        )
