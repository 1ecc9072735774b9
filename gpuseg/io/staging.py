"""Outputs appear whole or not at all: they are checked before the work, written beside their places, then moved."""

import contextlib
import errno
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from gpuseg import interrupts
from gpuseg.errors import GpusegError, OutputError, first_line
from gpuseg.io import geopackage, replacing
from gpuseg.io.paths import files_behind, plain_name
from gpuseg.io.replacing import Move
from gpuseg.io.write_vector import FOLDER

# Files that describe an output and would misdescribe its replacement. These endings follow its whole name...
_SIDECARS = ".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg", "-shm"
# ...and these take the place of its extension. They may be files in their own right, so they need --overwrite.
_WORLD_FILES = ".tfw", ".tifw", ".tiffw"
_PARTS = {
    ".shp": (
        ".shp", ".shx", ".dbf", ".prj", ".cpg", ".shp.xml", ".qpj", ".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain",
        ".aih", ".ixs", ".mxs", ".idm", ".ind",
    ),
    ".tif": _WORLD_FILES,
    ".tiff": _WORLD_FILES,
    ".png": (".pgw", ".pngw"),
    ".csv": (".csvt",),
}  # fmt: skip
_IN_USE = "it is in use or protected, so close it in other programs or check its permissions"
_REMEDIES = {
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY), _IN_USE),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "free space on that disk"),
    errno.EFBIG: "choose a disk that allows larger files",
    errno.EROFS: "choose a disk that can be written",
}


def _target(path: Path) -> Path:
    """An output that is a link is written where the link leads."""
    return Path(os.path.realpath(path))


def _beside(path: Path, start: str, endings: Iterable[str]) -> list[Path]:
    """The files with one of these endings, in any case."""
    endings = set(endings)
    try:
        names = os.listdir(path.parent)
    except OSError:  # a folder that takes files but does not list them
        names = [start + form for end in endings for form in (end, end.upper())]
    found = (name for name in names if name.startswith(start) and name[len(start) :].lower() in endings)
    return [path.with_name(name) for name in found if os.path.isfile(path.with_name(name))]


def _parts(path: Path) -> list[Path]:
    return _beside(path, path.stem, _PARTS.get(path.suffix.lower(), ()))


def _companions(path: Path) -> list[Path]:
    """Both beside a link and beside its target."""
    names = dict.fromkeys([_target(path), _target(path.parent) / path.name])
    endings = *_SIDECARS, *geopackage.JOURNALS
    return [file for name in names for file in (*_beside(name, name.name, endings), *_parts(name))]


def _new_scratch(path: Path) -> Path:
    try:
        return replacing.new_scratch(_target(path).parent)
    except OSError as error:
        folder = _target(path).parent
        raise OutputError(f"cannot write in {folder} ({error.strerror}); choose a folder that allows it") from error


def require_free(path: Path) -> None:
    if taken := [file for file in (path, *_parts(path), *_parts(_target(path))) if os.path.exists(file)]:
        what = "gpuseg's layers in it" if path.suffix.lower() == ".gpkg" else "it"
        raise OutputError(
            f"{taken[0]} exists; pass --overwrite (overwrite=True) to replace {what}, or choose another name"
        )


def _require_only_parts(path: Path, sources: Sequence[str]) -> None:
    """Such a folder is replaced whole, so nothing else may be in it."""
    if not path.is_dir() or not all(part.is_file() and part.match("part-*.parquet") for part in path.iterdir()):
        raise OutputError(f"{path} is not a folder of parts alone, and is never replaced; choose another name")
    if any(Path(source).parent == _target(path) for source in sources):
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
        if len(os.fsencode(path.name)) > 240 or "\0" in str(path):
            raise OutputError(f"the name {path.name[:30]}... is too long for a file, or not allowed; shorten it")
        if not os.path.isdir(path.parent):
            raise OutputError(f"the folder {path.parent} does not exist; create it, or choose another")
    if len({_target(path) for path in paths}) < len(paths):
        raise OutputError("one file is named as an output twice; give each output its own name")
    sources = files_behind(*inputs)
    for path in paths:
        replacing.sweep(_target(path).parent)
        if path.suffix.lower() == FOLDER and os.path.exists(path):
            _require_only_parts(path, sources)
        elif os.path.exists(path) and not os.path.isfile(path):
            raise OutputError(f"{path} is a {'folder' if os.path.isdir(path) else 'device'}; give the name of a file")
        for file in filter(os.path.exists, (path, *_companions(path))):
            if any(os.path.samefile(file, source) for source in sources):
                raise OutputError(f"{file} is an input of this run, and is never replaced; choose another name")
        if not overwrite:
            require_free(path)
        with _explained([path], []):
            if path.suffix.lower() == ".gpkg":
                geopackage.check(_target(path), layers)
            with interrupts.uninterrupted():
                replacing.discard(_new_scratch(path))


@contextlib.contextmanager
def _explained(paths: Sequence[Path], scratches: Sequence[Path]) -> Iterator[None]:
    """Turn a failure of the disk or of GDAL into an OutputError with its true cause."""
    try:
        yield
    except (GpusegError, MemoryError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and type(error).__module__.partition(".")[0] not in ("rasterio", "pyogrio"):
            raise
        named = [str(name) for name in (getattr(error, key, None) for key in ("filename", "filename2")) if name]
        culprits = [name for name in named if not name.startswith(tuple(map(str, scratches)))] or map(str, paths)
        cause = getattr(error, "strerror", None) or first_line(error)
        remedy = _REMEDIES.get(getattr(error, "errno", 0), "check the disk and the room left on it")
        left = [str(scratch) for scratch in scratches if replacing.stranded(scratch)]
        state = f"The old files are in {left[0]}, and the next save here puts them back" if left else "No file changed"
        raise OutputError(f"cannot write {', '.join(culprits)} ({cause}); {remedy}. {state}") from error


def _moves(path: Path, draft: Path) -> list[Move]:
    """Each file of the draft to its place, with the main one last, and away with the companions that are left."""
    target, new = _target(path), {}
    for file in sorted(draft.parent.iterdir()):
        if file != draft and not draft.is_dir():
            ending = file.name.removeprefix(draft.name)
            if ending == file.name:  # a part of a Shapefile, which GDAL finds only if all have one case
                ending = file.suffix.upper() if target.suffix.isupper() else file.suffix
                new[_target(target.with_suffix(ending))] = file
            else:
                new[_target(target.with_name(target.name + ending))] = file
    places = [place for place in (target, *new) if place.exists()]
    stale = [
        file
        for file in _companions(path)
        if not any(file.samefile(place) and _is_same_entry(file, place) for place in places)
    ]
    return [*(Move(file, None) for file in stale), *map(Move._make, new.items()), Move(target, draft)]


def _is_same_entry(file: Path, place: Path) -> bool:
    """Whether a name for the same file is a link to it, or differs only in a case that the disk ignores."""
    return _target(file) == place or file.stat().st_nlink == 1


def _state(path: Path) -> list[object]:
    return [replacing.identity(Path(f"{_target(path)}{end}")) for end in ("", *geopackage.JOURNALS)]


@contextlib.contextmanager
def staged(paths: Sequence[Path], overwrite: bool, layers: str = geopackage.ONE_LAYER) -> Iterator[list[Path]]:
    """Yield a draft path for each output. If the block succeeds, the drafts take their places.

    The draft of a GeoPackage starts with the tables of the old one that are not gpuseg's.
    """
    scratches: list[Path] = []
    with contextlib.ExitStack() as stack, _explained(paths, scratches):
        for path in paths:
            with interrupts.uninterrupted():
                scratches.append(scratch := _new_scratch(path))
                stack.callback(interrupts.undo_if_stopped(partial(replacing.discard, scratch)))
                stack.callback(_discard_whole, scratch)
        drafts = [scratch / (plain_name(path.stem) + path.suffix.lower()) for scratch, path in zip(scratches, paths)]
        databases = [
            (path, draft, _state(path), geopackage.begin_draft(_target(path), draft, layers))
            for path, draft in zip(paths, drafts)
            if draft.suffix == ".gpkg" and overwrite
        ]
        yield drafts
        for path, draft, before, others in databases:
            geopackage.require_kept(draft, path, others)
            geopackage.require_unused(path)
            if _state(path) != before:
                raise OutputError(f"{path} was changed by another program during the save; save again")
        for path in paths if not overwrite else ():
            require_free(path)
        replacing.replace_all({draft.parent: _moves(path, draft) for path, draft in zip(paths, drafts)})


def _discard_whole(scratch: Path) -> None:
    with interrupts.uninterrupted():
        replacing.discard(scratch)
