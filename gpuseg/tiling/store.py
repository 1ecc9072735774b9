"""The folder in which tasks leave their results, and from which a killed run resumes."""

import contextlib
import itertools
import os
import re
import shutil
import time
import uuid
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.errors import OutputError
from gpuseg.tiling.layout import Node

FORMAT = 1  # part of a run's identity, so tiles in another format are never read
_ABANDONED_AFTER = 7 * 24 * 3600


@dataclass(frozen=True)
class Store:
    folder: Path

    def _path(self, kind: str, node: Node) -> Path:
        return self.folder / f"{kind}-{node.name}.npz"

    def has(self, kind: str, node: Node) -> bool:
        return self._path(kind, node).exists()

    def save(self, kind: str, node: Node, **arrays: Any) -> None:
        """The file appears whole, even if two workers write it."""
        if not self.folder.is_dir():
            raise OutputError(f"a worker cannot see {self.folder}; pass a --work-dir that all workers share")
        draft = self.folder / f"draft-{uuid.uuid4().hex}"
        try:
            with draft.open("wb") as stream:
                np.savez(stream, **arrays)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(self._path(kind, node))
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OutputError(
                f"cannot write in {self.folder} ({error.strerror}); free space, or pass --work-dir"
            ) from error

    def load(self, kind: str, node: Node, *names: str) -> dict[str, Any]:
        with np.load(self._path(kind, node)) as arrays:
            return {name: arrays[name] for name in names or arrays.files}

    def drop(self, kind: str, node: Node) -> None:
        self._path(kind, node).unlink(missing_ok=True)


def _lock(folder: Path) -> Any:
    """The folder's lock, or None if a live run holds it. The system frees it when that run dies."""
    import filelock

    lock = filelock.FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        return None
    return lock


def _remove(folder: Path, lock: Any, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must not take its parent's files with it
        shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)  # Windows cannot delete the lock while it is held


class Claim:
    """Sole use of the folder for one identity of input and options. It is deleted when the claim is."""

    def __init__(self, parent: Path, identity: str) -> None:
        try:
            for attempt in itertools.count():
                folder = parent.absolute() / f"gpuseg-{identity}-{attempt}"
                folder.mkdir(parents=True, exist_ok=True)
                if lock := _lock(folder):
                    break
        except OSError as error:
            raise OutputError(f"cannot keep tiles in {parent} ({error.strerror}); pass another --work-dir") from error
        self.store, self._lock = Store(folder), lock
        self.discard = weakref.finalize(self, _remove, folder, lock, os.getpid())
        for other in parent.iterdir():
            with contextlib.suppress(OSError):
                is_ours = re.fullmatch(r"gpuseg-[0-9a-f]{32}-\d+", other.name)
                if is_ours and time.time() - other.stat().st_mtime > _ABANDONED_AFTER and (lock := _lock(other)):
                    _remove(other, lock, os.getpid())

    def leave_for_resuming(self) -> None:
        self.discard.detach()
        self._lock.release()
