"""Outputs appear whole or not at all: they are checked before the work, written beside their places, then moved."""

import contextlib
import errno
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpuseg import interrupts
from gpuseg.errors import GpusegError, OutputError, first_line
from gpuseg.io.paths import PARTS_SUFFIX, files_behind, plain_name
from gpuseg.io.writing import companions, geopackage, journal, replacing
from gpuseg.io.writing.companions import target
from gpuseg.io.writing.replacing import Move

_LONGEST_NAME = 240  # bytes; most file systems allow 255, and a sidecar's ending must fit too
_IN_USE = "it is in use or protected, so close it in other programs or check its permissions"
_REMEDIES = {
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY), _IN_USE),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "free space on that disk"),
    errno.EFBIG: "choose a disk that allows larger files",
    errno.EROFS: "choose a disk that can be written",
}


class _Database(NamedTuple):
    """A GeoPackage whose layers are being replaced."""

    path: Path
    draft: Path
    state: list[object]  # from `_state`, before it was copied
    other_tables: set[str]  # which the draft must keep


def _new_scratch(path: Path) -> Path:
    """Make a scratch folder beside an output, or raise OutputError."""
    try:
        return replacing.new_scratch(target(path).parent)
    except OSError as error:
        folder = target(path).parent
        raise OutputError(f"cannot write in {folder} ({error.strerror}); choose a folder that allows it") from error


def _exists(file: object) -> OutputError:
    """Return the error for an output that exists."""
    what = "gpuseg's layers in it" if str(file).lower().endswith(".gpkg") else "it"
    return OutputError(f"{file} exists; pass --overwrite (overwrite=True) to replace {what}, or choose another name")


def require_free(path: Path) -> None:
    """Raise OutputError if an output, or any part of it, exists."""
    for file in path, *companions.parts(path), *companions.parts(target(path)):
        if os.path.exists(file):
            raise _exists(file)


def _require_only_parts(path: Path, sources: Sequence[str] = ()) -> None:
    """Refuse a .parts folder that holds anything but gpuseg's parts, since it is replaced whole."""
    foreign: Path | None = path
    if path.is_dir():
        foreign = next((file for file in path.iterdir() if not companions.is_our_part(file)), None)
    if foreign is not None:
        raise OutputError(
            f"{path} is not a folder of gpuseg's parts alone, and is never replaced; "
            f"move {foreign.name} away, or choose another name"
        )
    if any(Path(source).parent == target(path) for source in sources):
        raise OutputError(f"{path} holds an input of this run, and is never replaced; choose another name")


def check_outputs(
    paths: Sequence[Path],
    suffixes: Collection[str],
    overwrite: bool,
    inputs: Iterable[object] = (),
    layers: str = geopackage.ONE_LAYER,
) -> None:
    """Refuse, before any work, an output that could not or must not be written. `layers` matches the layers' names."""
    for path in paths:
        if path.suffix.lower() not in suffixes:
            raise OutputError(f"no format is known for {path}; end its name in one of {', '.join(suffixes)}")
        if len(os.fsencode(path.name)) > _LONGEST_NAME or "\0" in str(path):
            raise OutputError(f"the name {path.name[:30]}... is too long for a file, or not allowed; shorten it")
        if not os.path.isdir(path.parent):
            raise OutputError(f"the folder {path.parent} does not exist; create it, or choose another")
    if len({target(path) for path in paths}) < len(paths):
        raise OutputError("one file is named as an output twice; give each output its own name")
    sources = files_behind(*inputs)
    for path in paths:
        replacing.sweep(target(path).parent)
        if path.suffix.lower() == PARTS_SUFFIX and os.path.exists(path):
            _require_only_parts(path, sources)
        elif os.path.exists(path) and not os.path.isfile(path):
            raise OutputError(f"{path} is a {'folder' if os.path.isdir(path) else 'device'}; give the name of a file")
        for file in filter(os.path.exists, (path, *companions.companions(path))):
            if any(os.path.samefile(file, source) for source in sources):
                raise OutputError(f"{file} is an input of this run, and is never replaced; choose another name")
        if foreign := companions.foreign_part(target(path)):
            raise OutputError(f"{foreign[0]} belongs to {foreign[1].name}, and is not replaced; choose another name")
        if not overwrite:
            require_free(path)
        with _as_output_errors([path], []):
            if path.suffix.lower() == ".gpkg":
                geopackage.check(target(path), layers)
            with interrupts.uninterrupted():
                replacing.discard(_new_scratch(path))


@contextlib.contextmanager
def _as_output_errors(paths: Sequence[Path], scratches: Sequence[Path]) -> Iterator[None]:
    """Turn a failure of the disk or of GDAL into an OutputError with its true cause."""
    try:
        yield
    except (GpusegError, MemoryError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and type(error).__module__.partition(".")[0] not in ("rasterio", "pyogrio"):
            raise
        if isinstance(error, FileExistsError) and error.filename2:  # another run took the name first
            raise _exists(error.filename2) from error
        named = [str(name) for name in (getattr(error, key, None) for key in ("filename", "filename2")) if name]
        culprits = [name for name in named if not name.startswith(tuple(map(str, scratches)))] or map(str, paths)
        cause = getattr(error, "strerror", None) or first_line(error)
        remedy = _REMEDIES.get(getattr(error, "errno", 0), "check the disk and the room left on it")
        raise OutputError(
            f"cannot write {', '.join(culprits)} ({cause}); {remedy}. {_what_changed(scratches)}"
        ) from error


def _what_changed(scratches: Sequence[Path]) -> str:
    """Say what a failed save could not undo."""
    steps = []
    with contextlib.suppress(OSError, ValueError):
        steps = journal.pending(scratches[0]) if scratches else []
    if old := next((step.old for step in steps if step.old), None):
        return f"The old files are in {old.parent}, and the next save here puts them back"
    return f"{steps[0].place} could not be taken back, and the next save here does that" if steps else "No file changed"


def _moves(path: Path, draft: Path, overwrite: bool) -> list[Move]:
    """Return an output's moves: stale companions away, and each file of the draft to its place, the main one last."""
    main = target(path)
    new = {}
    for file in sorted(draft.parent.iterdir()):
        if file != draft and not draft.is_dir():
            ending = file.name.removeprefix(draft.name)
            if ending == file.name:  # a part of a Shapefile, which GDAL finds only if all have one case
                ending = file.suffix.upper() if main.suffix.isupper() else file.suffix
                new[target(main.with_suffix(ending))] = file
            else:
                new[target(main.with_name(main.name + ending))] = file
    places = [place for place in (main, *new) if place.exists()]
    stale = [
        file
        for file in companions.companions(path)
        if not any(file.samefile(place) and _is_same_entry(file, place) for place in places)
    ]
    sidecars = set(companions.companions(path))  # without `overwrite`, only those of a file that has gone
    arrivals = [Move(place, file, overwrite or place in sidecars) for place, file in (*new.items(), (main, draft))]
    return [*(Move(file, None) for file in stale), *arrivals]


def _is_same_entry(file: Path, place: Path) -> bool:
    """Return whether a name for the same file is a link to it, or differs only in a case that the disk ignores."""
    return target(file) == place or file.stat().st_nlink == 1


def _state(path: Path) -> list[object]:
    """Return what any change to a GeoPackage or its journals changes."""
    return [journal.identity(Path(f"{target(path)}{end}")) for end in ("", *geopackage.JOURNALS)]


@contextlib.contextmanager
def staged(paths: Sequence[Path], overwrite: bool, layers: str = geopackage.ONE_LAYER) -> Iterator[list[Path]]:
    """Yield a draft path for each output. If the block succeeds, the drafts take their places.

    The draft of a GeoPackage starts with the tables of the old one that are not gpuseg's.
    """
    scratches: list[Path] = []
    with contextlib.ExitStack() as stack, _as_output_errors(paths, scratches):
        for path in paths:
            with interrupts.uninterrupted():
                scratch = _new_scratch(path)
                scratches.append(scratch)
                stack.callback(interrupts.undo_if_stopped(partial(replacing.discard, scratch)))
                stack.callback(_discard_whole, scratch)
        drafts = [scratch / (plain_name(path.stem) + path.suffix.lower()) for scratch, path in zip(scratches, paths)]
        databases = []
        for path, draft in zip(paths, drafts):
            if draft.suffix == ".gpkg" and overwrite:
                state = _state(path)
                databases.append(_Database(path, draft, state, geopackage.begin_draft(target(path), draft, layers)))

        yield drafts

        for database in databases:
            geopackage.require_kept(database.draft, database.path, database.other_tables)
        for scratch in scratches:
            replacing.flush(scratch)
        with replacing.locked(scratch.parent for scratch in scratches):
            for database in databases:
                geopackage.require_unused(target(database.path))
                if _state(database.path) != database.state:
                    raise OutputError(f"{database.path} was changed by another program during the save; save again")
            for path in paths:
                if not overwrite:
                    require_free(path)
                elif path.suffix.lower() == PARTS_SUFFIX and os.path.exists(path):
                    _require_only_parts(path)
            replacing.replace_all({draft.parent: _moves(path, draft, overwrite) for path, draft in zip(paths, drafts)})


def _discard_whole(scratch: Path) -> None:
    """Delete a scratch folder without being interrupted."""
    with interrupts.uninterrupted():
        replacing.discard(scratch)
