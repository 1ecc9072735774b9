"""Long rows of a sparse matrix, taken in chunks.

A lake's row may have many thousands of entries. A GPU's thread takes one chunk of it in each launch, and goes on in the
next, so that its sums keep their order.
"""

from typing import NamedTuple

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device

_SHORTEST_CHUNK = 4  # entries, which is all of a pixel's row


class Chunk(NamedTuple):
    """The part of every row that one launch takes, counted from the row's first entry."""

    start: int
    stop: int


def chunks(backend: Backend, longest: int, steps_per_entry: int = 4) -> list[Chunk]:
    """Cut rows of up to `longest` entries into chunks that are short enough for a thread. A CPU needs only one."""
    size = min(max(4 * backend.max_thread_steps // steps_per_entry, _SHORTEST_CHUNK), max(longest, 1))
    return [Chunk(start, start + size) for start in range(0, max(longest, 1), size)]


@device
def within_chunk(start: int, length: int, chunk: Chunk) -> tuple[int, int]:
    """Return the range of a chunk of the row that has `length` entries from `start`."""
    return start + chunk.start, start + min(length, chunk.stop)


@device
def is_last_chunk(length: int, chunk: Chunk) -> bool:
    """Return whether a row of this length ends in this chunk. An empty one ends in the first."""
    return chunk.start < max(length, 1) <= chunk.stop
