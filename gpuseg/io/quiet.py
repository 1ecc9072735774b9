"""Hiding another library's warning for a moment, and leaving the program's warning filters as they were."""

import contextlib
import re
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore the warnings of a category that begin with `message`, within the block.

    `warnings.catch_warnings` puts back the whole list of filters, so when two threads use it, one can restore the
    other's temporary filter for good. This adds one entry, and removes that entry.
    """
    entry = ("ignore", re.compile(re.escape(message)), category, None, 0)
    filters = warnings.filters
    assert isinstance(filters, list)
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread's `catch_warnings` may have put a copy of the list in its place.
        for held in [filters] if filters is warnings.filters else [filters, warnings.filters]:
            if isinstance(held, list):
                with contextlib.suppress(ValueError):
                    held.remove(entry)
