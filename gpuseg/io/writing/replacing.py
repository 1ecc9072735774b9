"""Putting finished files in the places of old ones, so that a failure at any step can be undone.

An output's scratch folder holds its drafts, and then the old files and the journal. After a kill, the next run that
writes beside it finds the journal and undoes the moves.
"""

import contextlib
import errno
import os
import re
import shutil
import socket
import stat
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gpuseg import interrupts
from gpuseg.io.writing import journal

_SCRATCH = re.compile(r"\.gpuseg-(?P<host>.*)-(?P<pid>\d+)-[a-z0-9_]{8}")
_LONGEST_SAVE = 3600  # seconds. The renames take moments, so an older journal's run is dead, wherever it ran.
_LONGEST_WAIT = 20  # seconds for another run's renames. A lock that is held longer is some other program's.


class Move(NamedTuple):
    """One rename of a save: a draft to its place."""

    place: Path
    draft: Path | None  # None if the old file only goes
    may_replace: bool = True  # if not, a file that has appeared in the place makes the save fail


def new_scratch(folder: Path) -> Path:
    """Make a hidden folder for drafts.

    Not by `mkdtemp`: on Windows that gives it an access list for the owner alone, which the outputs would inherit.
    """
    scratch = folder / f".gpuseg-{socket.gethostname()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    scratch.mkdir()
    with contextlib.suppress(OSError):  # this changes no access list on Windows, and keeps a set-group-id bit
        scratch.chmod(stat.S_IMODE(scratch.stat().st_mode) & ~(stat.S_IRWXG | stat.S_IRWXO))
    return scratch


def discard(scratch: Path) -> None:
    """Delete a scratch folder, unless it holds old files that could not be put back."""
    for _ in range(3):  # a writer on another thread may still be adding files
        if os.path.exists(scratch) and not journal.is_open(scratch):
            shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def locked(folders: Iterable[Path]) -> Iterator[None]:
    """Keep other runs from renaming outputs in these folders, where the system can lock a folder."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            deadline = time.monotonic() + _LONGEST_WAIT
            for folder in sorted(set(folders)):
                with contextlib.suppress(OSError):
                    handle = os.open(folder, os.O_RDONLY)
                    stack.callback(os.close, handle)
                    while time.monotonic() < deadline:
                        with contextlib.suppress(BlockingIOError):
                            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # a forked child may have the handle too
                            break
                        time.sleep(0.005)
        yield


def _is_abandoned(scratch: Path) -> bool:
    """Return whether a folder is the scratch of this user's run that was killed, or could not undo its save."""
    import psutil

    name = _SCRATCH.fullmatch(scratch.name)
    if name is None or (os.name != "nt" and scratch.lstat().st_uid != os.getuid()):
        return False
    has_journal = (scratch / journal.NAME).exists()
    if has_journal and time.time() - (scratch / journal.NAME).stat().st_mtime > _LONGEST_SAVE:
        return True
    if name["host"] != socket.gethostname():
        return False
    return has_journal if int(name["pid"]) == os.getpid() else not psutil.pid_exists(int(name["pid"]))


def sweep(folder: Path) -> None:
    """Undo and remove what abandoned saves have left in a folder."""
    for scratch in folder.glob(".gpuseg-*"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, OverflowError):
            with locked([folder]), interrupts.uninterrupted():
                if _is_abandoned(scratch):
                    journal.undo(scratch)
                    discard(scratch)


def _inherit(draft: Path, place: Path) -> None:
    """Give a draft the old file's owner, group, access list and mode, as far as this user may set them."""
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


def flush(folder: Path) -> None:
    """Have the drafts in a scratch folder written to the disk."""
    for file in folder.rglob("*"):
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _linked(file: Path, name: Path) -> bool:
    """Give a file a second name, which must be free. Returns False where the disk has no hard links."""
    try:
        os.link(file, name)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def _place_if_free(draft: Path, place: Path) -> None:
    """Move a draft to a name that must not exist. A hard link, and Windows' rename, check that in the same step."""
    if draft.is_dir() or not _linked(draft, place):
        if os.path.lexists(place):
            raise FileExistsError(errno.EEXIST, "File exists", str(draft), None, str(place))
        os.rename(draft, place)


def _move(scratch: Path, moves: Sequence[Move], arrived: set[Path]) -> None:
    """Make one output's moves. The main file leaves first and arrives last, so that a mix of parts never opens."""
    for number, (place, _, may_replace) in reversed(list(enumerate(moves))):
        old = journal.old_file(scratch, number)
        # Where there are hard links, a lone file can stay in its place until one rename replaces it.
        if may_replace and os.path.lexists(place) and not (len(moves) == 1 and _linked(place, old)):
            os.replace(place, old)
    for place, draft, may_replace in moves:
        if draft is not None:
            if may_replace:
                os.replace(draft, place)
            else:
                _place_if_free(draft, place)
            arrived.add(place)


def _entry(move: Move) -> journal.Entry:
    """Return the journal's entry for a move that is about to happen."""
    new = None if move.draft is None else journal.identity(move.draft)
    return journal.Entry(move.place, os.path.lexists(move.place), new)


def replace_all(outputs: dict[Path, list[Move]]) -> None:
    """Make the moves of every scratch folder, of which the last is its main file's.

    All happen, or none.
    """
    for moves in outputs.values():
        for place, draft, _ in moves:
            if draft is not None and (model := next(filter(Path.exists, (place, moves[-1].place)), None)):
                _inherit(draft, model)
    first, *others = outputs
    arrived: set[Path] = set()
    with interrupts.uninterrupted() as is_interrupted:
        try:
            journal.write({scratch: [_entry(move) for move in moves] for scratch, moves in outputs.items()})
            for scratch, moves in outputs.items():
                _move(scratch, moves, arrived)
            if is_interrupted():
                raise KeyboardInterrupt
            os.unlink(first / journal.NAME)
        except BaseException:
            for _ in range(2):  # whatever held a file for a moment may have let go
                with contextlib.suppress(OSError):
                    journal.undo(first, arrived)
            raise
        interrupts.outputs_changed.set()
        for scratch in others:
            with contextlib.suppress(OSError):
                os.unlink(scratch / journal.NAME)
