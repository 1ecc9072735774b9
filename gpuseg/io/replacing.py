"""Putting finished files in the places of old ones, so that a failure at any step can be undone.

An output's scratch folder holds its drafts, then the old files, and from before the first rename until after the last
a journal of all outputs' moves. The save counts as done when the first folder's journal goes. After a kill, the next
run that writes beside any of them finds a journal and undoes the moves.
"""

import contextlib
import json
import os
import shutil
import socket
import stat
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpuseg import interrupts

_JOURNAL = "undo-1.json"  # the number is the format's version


class Move(NamedTuple):
    place: Path
    draft: Path | None  # None if the old file only goes


def _prefix() -> str:
    return f".gpuseg-{socket.gethostname()}-"


def new_scratch(folder: Path) -> Path:
    return Path(tempfile.mkdtemp(prefix=f"{_prefix()}{os.getpid()}-", dir=folder))


def discard(scratch: Path) -> None:
    """Delete a scratch folder, unless it holds old files that could not be put back."""
    for _ in range(3):  # a writer on another thread may still be adding files
        if os.path.exists(scratch) and not stranded(scratch):
            shutil.rmtree(scratch, ignore_errors=True)


def sweep(folder: Path) -> None:
    """Undo and remove what runs on this machine left when they were killed, or could not undo themselves."""
    for scratch in folder.glob(f"{_prefix()}*"):
        import psutil

        owner = scratch.name.removeprefix(_prefix()).partition("-")[0]
        with contextlib.suppress(OSError, ValueError), interrupts.uninterrupted():
            is_ours = os.name == "nt" or scratch.lstat().st_uid == os.getuid()
            gave_up = int(owner) == os.getpid() and (scratch / _JOURNAL).exists()
            if is_ours and (gave_up or not psutil.pid_exists(int(owner))):
                _undo(scratch, at_once=False)
                discard(scratch)


def identity(path: Path) -> list[int] | None:
    """What a rename keeps and a change does not. None if there is no such file."""
    try:
        found = os.lstat(path)
    except FileNotFoundError:
        return None
    return [found.st_size, found.st_mtime_ns]


def _inherit(draft: Path, place: Path) -> None:
    """The old file's owner, group, access list and mode, as far as this user may set them."""
    old = os.stat(place)
    if hasattr(os, "chown"):
        for owner in old.st_uid, -1:
            with contextlib.suppress(OSError):
                os.chown(draft, owner, old.st_gid)
                break
    if hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):
            os.setxattr(draft, "system.posix_acl_access", os.getxattr(place, "system.posix_acl_access"))
    if stat.S_IMODE(os.stat(draft).st_mode) != stat.S_IMODE(old.st_mode):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _prepare(moves: Sequence[Move]) -> None:
    main = moves[-1].place
    for place, draft in moves:
        if draft is not None:
            for file in draft.iterdir() if draft.is_dir() else [draft]:
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
            if model := next((path for path in (place, main) if path.exists()), None):
                _inherit(draft, model)


def _linked(place: Path, spare: Path) -> bool:
    """Where there are hard links, a lone file can stay in its place until one rename replaces it."""
    try:
        os.link(place, spare)
    except OSError:
        return False
    return True


def _write_journals(outputs: dict[Path, list[Move]]) -> None:
    entries = {
        str(scratch): [[str(place), os.path.lexists(place), draft and identity(draft)] for place, draft in moves]
        for scratch, moves in outputs.items()
    }
    for scratch in outputs:
        with (scratch / "journal").open("w") as stream:
            json.dump(entries, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(scratch / "journal", scratch / _JOURNAL)


def _unfinished(scratch: Path) -> dict[str, Any]:
    """By scratch folder, the moves of this one's save, if that has begun and not ended."""
    try:
        entries = json.loads((scratch / _JOURNAL).read_text())
    except FileNotFoundError:
        return {}
    return entries if Path(next(iter(entries)), _JOURNAL).exists() else {}


def stranded(scratch: Path) -> bool:
    """Whether this scratch folder may hold old files that have yet to be put back."""
    try:
        return bool(_unfinished(scratch))
    except (OSError, ValueError):
        return True


def _move(scratch: Path, moves: Sequence[Move]) -> None:
    """The main file leaves first and arrives last, so that a mix of old and new parts never opens."""
    for k, (place, _) in reversed(list(enumerate(moves))):
        if os.path.lexists(place) and not (len(moves) == 1 and _linked(place, scratch / f"old-{k}")):
            os.replace(place, scratch / f"old-{k}")
    for place, draft in moves:
        if draft is not None:
            os.replace(draft, place)


def _undo(scratch: Path, at_once: bool) -> None:
    """Unless it is done at once, a file that someone has put in a place since is left alone."""
    entries = _unfinished(scratch)
    for folder, moves in entries.items():
        for k, (place, existed, new) in enumerate(moves):
            found, old = identity(place), Path(folder, f"old-{k}")
            if at_once or found in (None, new):
                if found and os.path.isdir(place) and found == new:  # a folder of parts, which no rename replaces
                    os.replace(place, Path(folder, f"new-{k}"))
                    found = None
                if os.path.lexists(old):
                    os.replace(old, place)
                elif found and not existed:
                    os.unlink(place)
    if entries:
        os.unlink(Path(next(iter(entries)), _JOURNAL))


def replace_all(outputs: dict[Path, list[Move]]) -> None:
    """For each scratch folder, make its moves, of which the last is the main file's. All happen, or none."""
    for moves in outputs.values():
        _prepare(moves)
    with interrupts.uninterrupted() as is_interrupted:
        first = next(iter(outputs))
        try:
            _write_journals(outputs)
            for scratch, moves in outputs.items():
                _move(scratch, moves)
            if is_interrupted():
                raise KeyboardInterrupt
            os.unlink(first / _JOURNAL)
        except BaseException:
            for _ in range(2):  # whatever held a file for a moment may have let go
                with contextlib.suppress(OSError):
                    _undo(first, at_once=True)
            raise
        interrupts.outputs_changed.set()
