"""The cache folder, and small records in it."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path

from gpuseg import progress

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_dir() -> Path:
    """Return the folder that holds compiled kernels and the results of GPU checks.

    It is safe to delete.
    """
    from platformdirs import user_cache_path

    return Path(os.environ.get("GPUSEG_CACHE_DIR") or user_cache_path("gpuseg")).absolute()


def key_of(*parts: object) -> str:
    """Return a hash of these JSON values, fit for a file name."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def cached_code(path: Path, build: Callable[[], bytes]) -> bytes:
    """Return the machine code in a cache file, or else build it and store it there.

    The file's name must be a hash of all that the code depends on. It appears whole and begins with a checksum, so runs
    that race write equal ones, and a damaged one is built again.
    """
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
            return content[_CHECKSUM_BYTES:]
    progress.compiling()
    code = build()
    write_whole(path, hashlib.sha256(code).digest() + code)
    return code


def write_whole(path: Path, content: bytes) -> None:
    """Write a cache file atomically.

    A failure is ignored: a full or read-only cache costs time, not the run.
    """
    draft = path.with_name(f"draft-{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
