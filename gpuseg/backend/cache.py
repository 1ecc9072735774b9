"""The cache folder, and small records in it."""

import contextlib
import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any


def cache_dir() -> Path:
    """Where compiled kernels and the results of GPU checks are kept. It is safe to delete."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("GPUSEG_CACHE_DIR") or user_cache_path("gpuseg")).absolute()


def key_of(*parts: Any) -> str:
    """A name for whatever depends on these JSON values."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def write_whole(path: Path, content: bytes) -> None:
    """A full or read-only cache costs time, not the run."""
    draft = path.with_name(f"draft-{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
