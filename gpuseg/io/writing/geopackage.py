"""A GeoPackage is a database that may hold a whole project. Only the layers that gpuseg wrote are replaced."""

import contextlib
import os
import re
import shutil
import sqlite3
import sys
from collections.abc import Iterator
from pathlib import Path, PurePath
from urllib.parse import quote

from gpuseg.errors import OutputError

ONE_LAYER = "objects"
LEVELS = r"level_\d+"
JOURNALS = "-wal", "-journal"  # these hold changes that are not in the main file yet
_SHARING_VIOLATION = 32  # Windows' error
_REGISTRIES = (
    "gpkg_metadata_reference",
    "gpkg_data_columns",
    "gpkg_extensions",
    "gpkg_ogr_contents",
    "gpkg_geometry_columns",
    "gpkg_contents",
)
# What a GeoPackage has even with no data. Any other table is somebody's, whatever its name.
_SYSTEM_TABLES = {*_REGISTRIES, "gpkg_spatial_ref_sys", "gpkg_metadata", "gpkg_tile_matrix", "gpkg_tile_matrix_set"}


def _is_database(path: Path) -> bool:
    """Return whether a file begins as an SQLite database does."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(16) == b"SQLite format 3\0"


def sqlite_uri(path: PurePath) -> str:
    """Return an absolute path as SQLite's URI. That has no host, so a network share is file:////server/share."""
    text = path.as_posix()
    if path.drive:  # Windows' long form, of a share or of a drive
        text = re.sub(r"^//\?/(UNC/)?", lambda found: "//" if found[1] else "", text)
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


@contextlib.contextmanager
def _opened(path: Path, name: Path, writable: bool = False) -> Iterator[sqlite3.Connection]:
    """Open a database.

    Errors call it `name`. Read-only, it takes no lock, leaves no file and ignores any journal.
    """
    try:
        uri = sqlite_uri(path.absolute()) + ("" if writable else "?immutable=1")
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
            yield database
    except sqlite3.OperationalError as error:
        raise OutputError(f"cannot update {name} ({error}); check the disk, or choose another name") from error
    except sqlite3.Error as error:
        raise OutputError(
            f"{name} is damaged ({error}), so its other layers could not be kept; delete it, or choose another name"
        ) from error


def _tables(database: sqlite3.Connection) -> set[str]:
    """Return the names of all tables and views."""
    return {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")}


def _own_layers(database: sqlite3.Connection) -> set[str]:
    """Return the layers that gpuseg wrote.

    A copy under another name has our metadata too, but is the user's.
    """
    if not {"gpkg_metadata", "gpkg_metadata_reference"} <= _tables(database):
        return set()
    marked = database.execute(
        "SELECT table_name FROM gpkg_metadata_reference JOIN gpkg_metadata ON md_file_id = gpkg_metadata.id "
        "WHERE table_name NOT NULL AND metadata LIKE '%GPUSEG_FORMAT%'"
    )
    return {name for (name,) in marked if re.fullmatch(f"{ONE_LAYER}|{LEVELS}", name)} & _tables(database)


def _spatial_indexes(database: sqlite3.Connection) -> set[str]:
    """Return the tables of the R-trees on the layers' geometries."""
    if "gpkg_geometry_columns" not in _tables(database):
        return set()
    columns = database.execute("SELECT table_name, column_name FROM gpkg_geometry_columns").fetchall()
    virtual = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE VIRTUAL %'")}
    indexes = {f"rtree_{layer}_{column}" for layer, column in columns} & virtual
    return {index + end for index in indexes for end in ("", "_node", "_parent", "_rowid")}


def _other_tables(database: sqlite3.Connection, path: Path, layers: str) -> set[str]:
    """Return the tables that are not gpuseg's. Refuse the file if one has a name that matches `layers`."""
    tables = _tables(database)
    others = tables - _own_layers(database) - _SYSTEM_TABLES - _spatial_indexes(database)
    others = {name for name in others if not name.startswith("sqlite_")}  # SQLite allows nobody else that name
    if others and "gpkg_contents" not in tables:
        raise OutputError(f"{path} is a database but not a GeoPackage, and is not replaced; choose another name")
    for name in others:
        if re.fullmatch(layers, name, re.IGNORECASE):
            raise OutputError(
                f"{path} has a layer '{name}' that gpuseg did not write, and it is not replaced; "
                "rename that layer, or choose another file"
            )
    return others


def _holder(path: Path) -> str | None:
    """Name a process that has a file open, among those that this user may inspect."""
    import psutil

    real = os.path.realpath(path)
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if any(file.path == real for file in process.open_files()):
                is_this = process.pid == os.getpid()
                return "this program" if is_this else f"another program ({process.name()}, process {process.pid})"
    return None


def _is_locked(path: Path) -> bool:
    """Return whether the system says that a file is in use.

    This also sees other users and other machines.
    """
    try:
        if sys.platform == "win32":
            os.rename(path, path)  # which Windows refuses for a file that is open
        else:
            import fcntl

            with path.open("rb+") as stream:
                fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other is of a protected file, or of a file system without locks
        return isinstance(error, BlockingIOError) or getattr(error, "winerror", None) == _SHARING_VIOLATION
    return False


def require_unused(path: Path) -> None:
    """Refuse a database that is open. Its program would go on writing to the old file, and its edits would be lost.

    An idle connection holds no lock, so open files are looked for too. That comes first: to open and close the file
    here would drop the locks of a connection in this process.
    """
    if not path.is_file():
        return
    holder = None if sys.platform == "win32" else _holder(path)
    if holder or _is_locked(path):
        raise OutputError(f"{path} is in use by {holder or 'another program'}; close it there, or choose another name")


def _has_journal(path: Path) -> bool:
    """Return whether a database has changes beside its main file."""
    return any(os.path.exists(f"{path}{end}") for end in JOURNALS)


def check(path: Path, layers: str) -> None:
    """Refuse a file to which the layers that match this pattern cannot be written without loss."""
    require_unused(path)
    if _is_database(path) and not _has_journal(path):  # with a journal, the main file alone may look damaged
        with _opened(path, path) as database:
            _other_tables(database, path, layers)


def begin_draft(path: Path, draft: Path, layers: str) -> set[str]:
    """Start the draft as the old file less gpuseg's layers, if it holds anything else. Returns those tables."""
    if not _is_database(path):
        return set()
    if not _has_journal(path):
        with _opened(path, path) as database:
            if not _other_tables(database, path, layers):
                return set()
    for end in "", *JOURNALS:
        if os.path.exists(f"{path}{end}"):
            shutil.copyfile(f"{path}{end}", f"{draft}{end}")
    with _opened(draft, path, writable=True) as database:
        database.execute("PRAGMA journal_mode = DELETE")
        others = _other_tables(database, path, layers)
        for layer in _own_layers(database):
            _drop(database, layer)
        database.commit()
    if not others:
        draft.unlink()
    return others


def _drop(database: sqlite3.Connection, layer: str) -> None:
    """Remove one of our layers: its table, its spatial index, and its rows in the GeoPackage's registries."""
    tables = _tables(database)
    columns = database.execute("SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?", [layer]).fetchall()
    for table in layer, *({f"rtree_{layer}_{column}" for (column,) in columns} & _spatial_indexes(database)):
        quoted = table.replace('"', '""')
        database.execute(f'DROP TABLE IF EXISTS "{quoted}"')
    database.execute(
        "DELETE FROM gpkg_metadata"
        " WHERE id IN (SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name = :layer)"
        " AND id NOT IN (SELECT md_file_id FROM gpkg_metadata_reference WHERE table_name IS NOT :layer)",
        {"layer": layer},
    )
    for registry in _REGISTRIES:
        if registry in tables:
            database.execute(f"DELETE FROM {registry} WHERE table_name = ?", [layer])


def holds_indexed(path: Path, layer: str, count: int) -> bool:
    """Return whether a layer that we have just written has this many features, all in its spatial index."""
    try:
        with _opened(path, path) as database:
            query = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
            indexes = [f"rtree_{layer}_{column}_rowid" for (column,) in database.execute(query, [layer])]
            counts = [database.execute(f'SELECT count(*) FROM "{table}"').fetchone()[0] for table in (layer, *indexes)]
    except OutputError:
        return False
    return counts == [count, count] and not _has_journal(path)


def require_kept(draft: Path, path: Path, others: set[str]) -> None:
    """Raise OutputError if the draft has lost other tables. pyogrio starts afresh if GDAL cannot open a file."""
    with _opened(draft, path) as database:
        if lost := others - _tables(database):
            raise OutputError(f"GDAL cannot add to {path} and keep its table '{min(lost)}'; choose another name")
