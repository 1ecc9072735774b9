"""The cache folder, and small records in it."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpuseg import progress

_CHECKSUM = hashlib.sha256().digest_size


def cache_dir() -> Path:
    """Where compiled kernels and the results of GPU checks are kept. It is safe to delete."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("GPUSEG_CACHE_DIR") or user_cache_path("gpuseg")).absolute()


def key_of(*parts: Any) -> str:
    """A name for whatever depends on these JSON values."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def compiled(path: Path, build: Callable[[], bytes]) -> bytes:
    """Code from this file, which is named by a hash of all that it depends on, or else from `build`.

    The file appears whole and begins with a checksum, so runs that race write equal ones, and a damaged one is built
    again.
    """
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
            return content[_CHECKSUM:]
    progress.compiling()
    code = build()
    write_whole(path, hashlib.sha256(code).digest() + code)
    return code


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
