"""The folder in which tasks leave their results, and from which a killed run resumes."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shutil
import time
import uuid
import weakref
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast, get_type_hints

import numpy as np

from gpuseg import interrupts
from gpuseg.arrays import HostArray
from gpuseg.errors import OutputError, first_line
from gpuseg.running.tiling.layout import Layout, Node

_HEADER = re.compile(rb"'descr': '(.+?)', 'fortran_order': (\w+), 'shape': \((.*?)\), } *\n")
FORMAT = 5  # part of a run's identity, so tiles in another format are never read
# The last array of each kind of file that a run resumes from, which shows that the file is whole.
_LAST_ARRAY = {"map": "kept.npy", "graph": "points.weight.npy", "aggregates": "objects.aggregate.npy"}
_ABANDONED_AFTER = 7 * 24 * 3600  # seconds, after which a killed run is not expected to be resumed
Arrays = TypeVar("Arrays", bound=tuple[object, ...])

if TYPE_CHECKING:
    from filelock import BaseFileLock


@cache
def _field_types(named_tuple: type) -> dict[str, type]:
    """Return the type of each field of a named tuple."""
    return get_type_hints(named_tuple)


def packed(value: NamedTuple, prefix: str = "") -> dict[str, HostArray]:
    """Flatten a named tuple of host arrays, or of such tuples, to arrays by name, such as "edges.first"."""
    arrays = {}
    for name, part in value._asdict().items():
        if isinstance(part, tuple):
            arrays.update(packed(cast(NamedTuple, part), f"{prefix}{name}."))
        else:
            arrays[prefix + name] = part
    return arrays


def unpacked(named_tuple: type[Arrays], arrays: dict[str, HostArray], prefix: str = "") -> Arrays:
    """Undo `packed`."""
    fields = [
        unpacked(field_type, arrays, f"{prefix}{name}.") if hasattr(field_type, "_fields") else arrays[prefix + name]
        for name, field_type in _field_types(named_tuple).items()
    ]
    make: Callable[..., Arrays] = named_tuple
    return make(*fields)


def _array(data: bytes) -> HostArray:
    """Parse an .npy file. numpy's own parser uses `ast`, which in Python 3.11 can fail when two threads use it."""
    header = _HEADER.search(data)
    if header is None:
        raise ValueError("an array has no header")
    shape = tuple(map(int, re.findall(rb"\d+", header[3])))
    flat = np.frombuffer(data, header[1].decode(), offset=header.end()).copy()
    return flat.reshape(shape, order="F" if header[2] == b"True" else "C")


@dataclass(frozen=True)
class Store:
    """A work folder, which holds an .npz file for each kind of result and each node."""

    folder: Path

    def _path(self, kind: str, node: Node) -> Path:
        """Return the file of one kind and node."""
        return self.folder / f"{kind}-{node.name}.npz"

    def has(self, kind: str, node: Node) -> bool:
        """Return whether a file exists."""
        return self._path(kind, node).exists()

    def save(self, kind: str, node: Node, **arrays: HostArray) -> None:
        """Write a file atomically, even if two workers write it.

        If a power cut damages it, `load` will notice.
        """
        if not self.folder.is_dir():
            raise OutputError(f"a worker cannot see {self.folder}; pass a --work-dir that all workers share")
        draft = self.folder / f"draft-{uuid.uuid4().hex}"
        try:
            with draft.open("wb") as stream:
                np.savez(stream, **arrays)  # type: ignore[arg-type]  # no array is called allow_pickle
            draft.replace(self._path(kind, node))
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OutputError(
                f"cannot write in {self.folder} ({error.strerror}); free space, or pass --work-dir"
            ) from error

    def load(self, kind: str, node: Node, *names: str) -> dict[str, HostArray]:
        """Read the named arrays of a file, or all.

        An .npz holds a checksum of each, so damage raises OutputError.
        """
        try:
            with zipfile.ZipFile(self._path(kind, node)) as archive:
                entries = [f"{name}.npy" for name in names] or archive.namelist()
                return {entry.removesuffix(".npy"): _array(archive.read(entry)) for entry in entries}
        except MemoryError:
            raise
        except Exception as error:
            raise OutputError(
                f"{self._path(kind, node)} is damaged or has been deleted ({first_line(error)}); run again, and leave "
                "the work folder alone until the result is saved"
            ) from error

    def drop(self, kind: str, node: Node) -> None:
        """Remove a file, if it exists."""
        path = self._path(kind, node)
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def drop_all(self, prefix: str) -> None:
        """Remove the files of all kinds that begin with a prefix."""
        for path in self.folder.glob(f"{prefix}-*.npz"):
            path.unlink(missing_ok=True)

    def is_whole(self, kind: str, node: Node) -> bool:
        """Return whether a file exists, is complete and passes its checksums."""
        try:
            with zipfile.ZipFile(self._path(kind, node)) as archive:
                return _LAST_ARRAY[kind] in archive.namelist() and archive.testzip() is None
        except Exception:  # damage raises many types
            return False

    def repair(self, layout: Layout, node: Node, needs_graph: bool = False) -> None:
        """Mark as not done each node below this one whose files are needed, but missing or damaged."""
        is_done = self.is_whole("map", node) and (not needs_graph or self.is_whole("graph", node))
        if not is_done:
            self.drop("map", node)
            self.drop("graph", node)
        for child in layout.children(node):
            self.repair(layout, child, not is_done)


def _lock(folder: Path) -> BaseFileLock | None:
    """Take the folder's lock, or return None if a live run holds it.

    The system frees it when that run dies.
    """
    import filelock

    lock = filelock.FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        return None
    return lock


def _remove(folder: Path, lock: BaseFileLock, owner: int) -> None:
    """Remove a work folder.

    It is renamed first, so that tasks stop adding to it and no run resumes from half of it.
    """
    if os.getpid() == owner:  # a forked child must not take its parent's files with it
        with contextlib.suppress(OSError):
            folder = folder.rename(folder.with_name(f"{folder.name}-deleted-{uuid.uuid4().hex}"))
        shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)  # Windows cannot delete the lock while it is held


def _remove_abandoned(parent: Path) -> None:
    """Remove the work folders that were half deleted, or that no run has touched for long."""
    for other in parent.iterdir():
        with contextlib.suppress(OSError):
            if re.fullmatch(r"gpuseg-[0-9a-f]{32}-\d+-deleted-[0-9a-f]{32}", other.name):
                shutil.rmtree(other)
            is_ours = re.fullmatch(r"gpuseg-[0-9a-f]{32}-\d+", other.name)
            if is_ours and time.time() - other.stat().st_mtime > _ABANDONED_AFTER and (lock := _lock(other)):
                _remove(other, lock, os.getpid())


class Claim:
    """Sole use of the folder for one identity of input and options. It is deleted when the claim is."""

    def __init__(self, parent: Path, identity: str) -> None:
        try:
            for attempt in itertools.count():
                folder = parent.absolute() / f"gpuseg-{identity}-{attempt}"
                folder.mkdir(parents=True, exist_ok=True)
                lock = _lock(folder)
                if lock is not None:
                    break
        except OSError as error:
            raise OutputError(f"cannot keep tiles in {parent} ({error.strerror}); pass another --work-dir") from error
        assert lock is not None
        self.store = Store(folder)
        self._lock = lock
        self.discard = weakref.finalize(self, _remove, folder, lock, os.getpid())
        weakref.finalize(self, interrupts.undo_if_stopped(self.discard, on_terminate=False))
        _remove_abandoned(parent)

    def leave_for_resuming(self) -> None:
        """Give up the folder without deleting it."""
        self.discard.detach()
        self._lock.release()
