"""What is too large, judged from a header. docs/large-scenes.md states these limits."""

from gpuseg.backend import memory
from gpuseg.errors import TooLargeError
from gpuseg.io.grid import Grid

MAX_BANDS = 8192  # several times any sensor's; more means a file that is not an image
LONGEST_SIDE = 1 << 24  # boxes are float32
MAX_PIXELS = 1 << 28  # in one piece, so that every edge and table slot has a 32-bit index
_SMALL = 8 << 20  # bytes; asking how much memory is free takes longer than reading this much


def gigabytes(size: float) -> str:
    """Format a number of bytes for a message."""
    return f"{size / 1e9:,.2f} GB"


def require_bands(count: int, name: str) -> None:
    """Raise TooLargeError for too many bands."""
    if count > MAX_BANDS:
        raise TooLargeError(
            f"{name} is too large: it has {count:,} bands, and the limit is {MAX_BANDS:,}; "
            "check that it is an image, and copy the bands that you need to another file"
        )


def require_sides(grid: Grid) -> None:
    """Raise TooLargeError for a grid whose side is too long."""
    if max(grid.shape) > LONGEST_SIDE:
        raise TooLargeError(
            f"the scene is too large: it has {grid.cols:,} x {grid.rows:,} pixels, and the limit is {LONGEST_SIDE:,} "
            "pixels a side; use a part of it, with --window"
        )


def has_room(grid: Grid, bytes_per_pixel: int, indexed: bool = True) -> bool:
    """Return whether work of this size fits in memory, and, if it is `indexed` by kernels, in 32-bit indices."""
    pixels = grid.rows * grid.cols
    need = pixels * bytes_per_pixel
    return (need <= _SMALL or need <= memory.free_host_bytes()) and not (indexed and pixels > MAX_PIXELS)


def require_room(grid: Grid, bytes_per_pixel: int, indexed: bool = True, name: str = "the scene") -> None:
    """Raise TooLargeError unless `has_room`, for work that is only done in one piece."""
    if not has_room(grid, bytes_per_pixel, indexed):
        need = gigabytes(grid.rows * grid.cols * bytes_per_pixel)
        free = gigabytes(memory.free_host_bytes())
        raise TooLargeError(
            f"{name} is too large to hold at once: it needs about {need} with {free} free, "
            f"and may have {MAX_PIXELS:,} pixels at most; use a part of it"
        )
