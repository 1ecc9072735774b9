"""The files beside an output that belong to it, and so go when it is replaced."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from gpuseg.io.paths import PART_NAME

_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PAM = (b"<PAMDataset", b"<?xml")
# Sidecars describe a file, and would misdescribe its replacement. Their endings follow its whole name, and each has
# the bytes with which such a file begins.
_OF_RASTERS: dict[str, tuple[bytes, ...]] = {
    ".aux.xml": _PAM,
    ".ovr.aux.xml": _PAM,
    ".aux": (b"EHFA_HEADER_TAG",),
    ".ovr": _TIFF,
    ".msk": _TIFF,
    ".msk.ovr": _TIFF,
    ".vat.dbf": (b"\x03",),
    ".vat.cpg": (),
}
_OF_DATABASES: dict[str, tuple[bytes, ...]] = {
    "-wal": (b"\x37\x7f\x06",),
    "-journal": (b"\xd9\xd5\x05\xf9",),
    "-shm": (b"\x18\xe2\x2d\x00",),
}
_SIDECARS = {".tif": _OF_RASTERS, ".tiff": _OF_RASTERS, ".png": _OF_RASTERS, ".gpkg": _OF_DATABASES}

# Parts have endings in place of the extension. They may be files in their own right, so they need --overwrite.
_WORLD_FILES = ".tfw", ".tifw", ".tiffw"
_SHAPEFILE = ".shp", ".shx", ".dbf", ".prj", ".cpg", ".shp.xml", ".qpj"
_SHAPEFILE_INDEXES = ".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".ixs", ".mxs", ".idm", ".ind"
_PARTS = {
    ".shp": (*_SHAPEFILE, *_SHAPEFILE_INDEXES),
    ".tif": _WORLD_FILES,
    ".tiff": _WORLD_FILES,
    ".png": (".pgw", ".pngw"),
    ".csv": (".csvt",),
}
# The other data sets that a part may belong to, if one has the same stem.
_OTHER_OWNERS = {
    ".prj": (".asc", ".bil", ".bip", ".bsq", ".flt", ".sdat", ".csv"),
    ".dbf": (".tab",),
    ".ind": (".tab",),
    **dict.fromkeys(_WORLD_FILES, (".tif", ".tiff")),
}


def target(path: Path) -> Path:
    """Return where an output is written: where it leads, if it is a link."""
    return Path(os.path.realpath(path))


def _beside(path: Path, start: str, endings: Iterable[str]) -> list[Path]:
    """Return the files with one of these endings, in any letter case."""
    endings = set(endings)
    if not endings:
        return []
    try:
        names = os.listdir(path.parent)
    except OSError:  # a folder that takes files but does not list them
        names = [start + form for end in endings for form in (end, end.upper())]
    found = (name for name in names if name.startswith(start) and name[len(start) :].lower() in endings)
    return [path.with_name(name) for name in found if os.path.isfile(path.with_name(name))]


def _other_owner(part: Path, path: Path) -> Path | None:
    """Return another data set of the same stem to which a part may belong, if there is one."""
    owners = _beside(path, path.stem, set(_OTHER_OWNERS.get(part.suffix.lower(), ())) - {path.suffix.lower()})
    return owners[0] if owners else None


def parts(path: Path) -> list[Path]:
    """Return the existing parts of an output, less those that another data set may need and it does not write."""
    found = _beside(path, path.stem, _PARTS.get(path.suffix.lower(), ()))
    return [part for part in found if part.suffix.lower() in _SHAPEFILE or not _other_owner(part, path)]


def foreign_part(path: Path) -> tuple[Path, Path] | None:
    """Return a file of another data set that a new Shapefile would write over, and that data set."""
    if path.suffix.lower() != ".shp" or os.path.exists(path):
        return None
    return next(((part, owner) for part in parts(path) if (owner := _other_owner(part, path))), None)


def _begins_with(file: Path, signatures: tuple[bytes, ...]) -> bool:
    """Return whether a file begins with one of these signatures."""
    try:
        with file.open("rb") as stream:
            return stream.read(64).lstrip().startswith(signatures)
    except OSError:
        return False


def _sidecars(path: Path) -> list[Path]:
    """Return an output's sidecars. Where it does not exist yet, a name is not enough to make a file one."""
    kinds = _SIDECARS.get(path.suffix.lower(), {})
    found = _beside(path, path.name, kinds)
    if os.path.exists(path):
        return found
    return [file for file in found if _begins_with(file, kinds[file.name[len(path.name) :].lower()])]


def companions(path: Path) -> list[Path]:
    """Return the sidecars and parts of an output, both beside a link and beside its target."""
    names = dict.fromkeys([target(path), target(path.parent) / path.name])
    return [file for name in names for file in (*_sidecars(name), *parts(name))]


def is_our_part(file: Path) -> bool:
    """Return whether a file in a .parts folder is named as gpuseg names them, and carries its metadata."""
    from pyarrow import ArrowException, parquet

    if not re.fullmatch(PART_NAME, file.name) or not file.is_file():
        return False
    try:
        with file.open("rb") as stream:
            return b"GPUSEG_FORMAT" in (parquet.read_metadata(stream).metadata or {})
    except (OSError, ArrowException):
        return False
