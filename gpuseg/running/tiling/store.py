"""The folder in which tasks leave their results, and from which a killed run resumes."""

import contextlib
import itertools
import os
import re
import shutil
import time
import uuid
import weakref
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import interrupts
from gpuseg.arrays import HostArray
from gpuseg.errors import OutputError, first_line
from gpuseg.running.tiling.layout import Layout, Node

_HEADER = re.compile(rb"'descr': '(.+?)', 'fortran_order': (\w+), 'shape': \((.*?)\), } *\n")
FORMAT = 4  # part of a run's identity, so tiles in another format are never read
_LAST_ARRAY = {"map": "kept.npy", "graph": "points.weight.npy"}
_ABANDONED_AFTER = 7 * 24 * 3600


def packed(value: Any, prefix: str = "") -> dict[str, HostArray]:
    """A named tuple of arrays, or of such tuples, as arrays by name."""
    parts = (
        packed(part, f"{prefix}{name}.") if isinstance(part, tuple) else {prefix + name: part}
        for name, part in value._asdict().items()
    )
    return {name: array for part in parts for name, array in part.items()}


def unpacked(kind: Any, arrays: dict[str, HostArray], prefix: str = "") -> Any:
    fields = kind.__annotations__.items()
    return kind(
        *(
            unpacked(own, arrays, f"{prefix}{name}.") if hasattr(own, "_fields") else arrays[prefix + name]
            for name, own in fields
        )
    )


def _array(data: bytes) -> HostArray:
    """From an .npy. numpy parses the header with `ast`, which in Python 3.11 can fail when two threads use it."""
    header = _HEADER.search(data)
    if header is None:
        raise ValueError("an array has no header")
    shape = tuple(map(int, re.findall(rb"\d+", header[3])))
    flat = np.frombuffer(data, header[1].decode(), offset=header.end()).copy()
    return flat.reshape(shape, order="F" if header[2] == b"True" else "C")


@dataclass(frozen=True)
class Store:
    folder: Path

    def _path(self, kind: str, node: Node) -> Path:
        return self.folder / f"{kind}-{node.name}.npz"

    def has(self, kind: str, node: Node) -> bool:
        return self._path(kind, node).exists()

    def save(self, kind: str, node: Node, **arrays: Any) -> None:
        """The file appears whole, even if two workers write it. If a power cut damages it, `load` will notice."""
        if not self.folder.is_dir():
            raise OutputError(f"a worker cannot see {self.folder}; pass a --work-dir that all workers share")
        draft = self.folder / f"draft-{uuid.uuid4().hex}"
        try:
            with draft.open("wb") as stream:
                np.savez(stream, **arrays)
            draft.replace(self._path(kind, node))
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OutputError(
                f"cannot write in {self.folder} ({error.strerror}); free space, or pass --work-dir"
            ) from error

    def load(self, kind: str, node: Node, *names: str) -> dict[str, HostArray]:
        """An .npz holds a checksum of each array, so damage shows."""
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
        path = self._path(kind, node)
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def drop_all(self, prefix: str) -> None:
        for path in self.folder.glob(f"{prefix}-*.npz"):
            path.unlink(missing_ok=True)

    def _is_whole(self, kind: str, node: Node) -> bool:
        try:
            with zipfile.ZipFile(self._path(kind, node)) as archive:
                return _LAST_ARRAY[kind] in archive.namelist() and archive.testzip() is None
        except Exception:  # damage raises many types
            return False

    def repair(self, layout: Layout, node: Node, needs_graph: bool = False) -> None:
        """Mark as not done each node below this one whose files are needed, but missing or damaged."""
        is_done = self._is_whole("map", node) and (not needs_graph or self._is_whole("graph", node))
        if not is_done:
            self.drop("map", node)
            self.drop("graph", node)
        for child in layout.children(node):
            self.repair(layout, child, not is_done)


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
    """It is renamed first, so that tasks stop adding to it and no run resumes from half of it."""
    if os.getpid() == owner:  # a forked child must not take its parent's files with it
        with contextlib.suppress(OSError):
            folder = folder.rename(folder.with_name(f"{folder.name}-deleted-{uuid.uuid4().hex}"))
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
        self.store = Store(folder)
        self._lock = lock
        self.discard = weakref.finalize(self, _remove, folder, lock, os.getpid())
        weakref.finalize(self, interrupts.undo_if_stopped(self.discard, on_terminate=False))
        for other in parent.iterdir():
            with contextlib.suppress(OSError):
                if re.fullmatch(r"gpuseg-[0-9a-f]{32}-\d+-deleted-[0-9a-f]{32}", other.name):
                    shutil.rmtree(other)
                is_ours = re.fullmatch(r"gpuseg-[0-9a-f]{32}-\d+", other.name)
                if is_ours and time.time() - other.stat().st_mtime > _ABANDONED_AFTER and (lock := _lock(other)):
                    _remove(other, lock, os.getpid())

    def leave_for_resuming(self) -> None:
        self.discard.detach()
        self._lock.release()
