"""The journal of a save, from which its renames are undone after a failure or a kill.

Each output has a scratch folder beside it. From before the first rename until after the last, each of those holds the
same journal (format 1): by scratch folder, a list of [place, whether it existed, the identity of its new file]. The old
file of entry k waits in the scratch folder as `old-k`. The save counts as done when the first folder's journal goes.
"""

import json
import os
import re
import uuid
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import NamedTuple

from gpuseg.errors import GpusegWarning

NAME = "undo-1.json"  # the number is the format's version


class Entry(NamedTuple):
    """One file that a save puts in place or removes."""

    place: Path
    existed: bool
    new: list[int] | None  # the `identity` of the new file; None if the old one only goes


class JournalOutput(NamedTuple):
    """One output of a save, as its journal has it."""

    scratch: Path | None  # None if it is no longer to be found
    entries: list[Entry]
    has_parent: bool  # whether the folder that held the scratch folder is still there


class UndoStep(NamedTuple):
    """What must be done to undo one entry."""

    place: Path
    old: Path | None  # the file to put back
    holds_new: bool  # whether the save's own file is in the place
    spare: Path  # where a new folder can go, which no rename replaces


def identity(path: Path) -> list[int] | None:
    """Return what a rename keeps and a change does not, or None if there is no such file."""
    try:
        found = os.lstat(path)
    except FileNotFoundError:
        return None
    return [found.st_size, found.st_mtime_ns]


def old_file(scratch: Path, number: int) -> Path:
    """Return where the old file of an entry waits."""
    return scratch / f"old-{number}"


def write(outputs: Mapping[Path, Sequence[Entry]]) -> None:
    """Write the journal in each scratch folder. The first gets it last, so all have it once it counts."""
    content = {str(scratch): [[str(place), *rest] for place, *rest in own] for scratch, own in outputs.items()}
    for scratch in reversed(list(outputs)):
        with (scratch / "journal").open("w") as stream:
            json.dump(content, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(scratch / "journal", scratch / NAME)


def _as_written(text: str) -> PurePath:
    """Parse a path in the journal. A shared disk may have been written from another system."""
    return PureWindowsPath(text) if re.match(r"[A-Za-z]:|\\\\", text) else PurePosixPath(text)


def _candidates(written: PurePath, then: PurePath, now: Path) -> list[Path]:
    """Return where a path may be, given that one folder has moved: moved along with that, or where it was."""
    shared = next((k for k, (a, b) in enumerate(zip(written.parts, then.parts)) if a != b), None)
    shared = min(len(written.parts), len(then.parts)) if shared is None else shared
    moved = Path(os.path.normpath(now.joinpath(*[".."] * (len(then.parts) - shared), *written.parts[shared:])))
    return [moved, Path(written)] if shared else [Path(written)]


def _read(scratch: Path) -> list[JournalOutput]:
    """Read a scratch folder's journal, with its paths as they are today."""
    content = {_as_written(name): own for name, own in json.loads((scratch / NAME).read_text()).items()}
    then = {folder.name: folder for folder in content}[scratch.name].parent
    outputs = []
    for written, own in content.items():
        candidates = _candidates(written, then, scratch.parent)
        found = next((path for path in candidates if path.is_dir()), None)
        entries = []
        for place, existed, new in own if found else ():
            places = _candidates(_as_written(place), written.parent, found.parent if found else scratch)
            entries.append(Entry(next((path for path in places if path.parent.is_dir()), places[0]), existed, new))
        outputs.append(JournalOutput(found, entries, any(path.parent.is_dir() for path in candidates)))
    return outputs


def _unfinished(scratch: Path) -> list[JournalOutput]:
    """Return the outputs of this folder's save, if that has begun and is not known to have ended."""
    if not os.path.lexists(scratch / NAME):
        return []
    outputs = _read(scratch)
    if outputs[0].scratch is not None:
        return outputs if (outputs[0].scratch / NAME).exists() else []
    # The first folder has been tidied away after the save, or else moved. In doubt, the old files go back.
    own = next(output for output in outputs if output.scratch and output.scratch.name == scratch.name)
    has_arrived = all(identity(entry.place) == entry.new for entry in own.entries)
    return [] if has_arrived and outputs[0].has_parent else [own]


def _steps(outputs: Sequence[JournalOutput], arrived: Collection[Path] | None) -> list[UndoStep]:
    """Return the steps that would undo a save.

    `arrived` has the places of its new files, if they are known.
    """
    steps = []
    for scratch, entries, _ in outputs:
        for number, (place, existed, new) in enumerate(entries):
            assert scratch is not None
            found = identity(place)
            old = old_file(scratch, number)
            holds_new = found is not None and (found == new if arrived is None else place in arrived)
            if os.path.lexists(old):
                if holds_new or found != identity(old):  # otherwise it is a hard link to a file that never left
                    steps.append(UndoStep(place, old, holds_new, scratch / f"new-{number}"))
            elif holds_new and not existed:
                steps.append(UndoStep(place, None, True, scratch / f"new-{number}"))
    return steps


def pending(scratch: Path) -> list[UndoStep]:
    """Return what is still to be undone of this folder's save."""
    return _steps(_unfinished(scratch), None)


def is_open(scratch: Path) -> bool:
    """Return whether a scratch folder must stay, since its save has been neither finished nor undone."""
    try:
        return bool(_unfinished(scratch))
    except (OSError, ValueError, KeyError, TypeError):  # a journal that cannot be read may still guard old files
        return True


def _apply_step(step: UndoStep) -> None:
    """Carry out one step of undoing."""
    if step.holds_new and os.path.isdir(step.place):
        os.replace(step.place, step.spare)
    elif step.holds_new and step.old is None:
        os.unlink(step.place)
    if step.old is None:
        return
    if step.holds_new or not os.path.lexists(step.place):
        os.replace(step.old, step.place)
        return
    kept = step.place.with_name(f"{step.place.name}.recovered-{uuid.uuid4().hex[:8]}")
    os.replace(step.old, kept)
    message = f"a save of {step.place} was cut short, and another file has that name now; the old one is kept as {kept}"
    warnings.warn(message, GpusegWarning, stacklevel=2)


def undo(scratch: Path, arrived: Collection[Path] | None = None) -> None:
    """Put back the old files of this folder's save. `arrived` has the places of its new files, if they are known."""
    outputs = _unfinished(scratch)
    for step in _steps(outputs, arrived):
        _apply_step(step)
    # If a folder is out of reach, the journal stays, so that a later run there does not take the save for done.
    if all(output.has_parent for output in outputs):
        for output in outputs:
            if output.scratch is not None:
                (output.scratch / NAME).unlink(missing_ok=True)
