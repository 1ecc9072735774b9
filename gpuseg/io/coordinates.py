"""Samples from a table of coordinates, such as a CSV file as spreadsheets save it."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.text import decode

SUFFIXES = ".csv", ".tsv", ".txt"
_PLACES = (
    ("x", "y"),
    ("easting", "northing"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("longitude", "latitude"),
    ("wkt",),
    ("geometry",),
)
_DELIMITERS = ",;\t| :"
# The usual quoting comes first. Another is tried if that fails on a line that shows this sign of the other.
_QUOTINGS: tuple[tuple[dict[str, Any], str], ...] = (
    ({}, ""),
    ({"escapechar": "\\"}, r"\\"),
    ({"quotechar": "'"}, r"(^|[,;\t| :])'.*'"),
)
_LONGEST_CELL = 1 << 30


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str = ""  # as the file has it


class Table(NamedTuple):
    header: list[str]
    place: tuple[str, ...]  # the names of the columns that say where
    rows: list[Row]

    @property
    def place_columns(self) -> list[int]:
        return [list(map(_key, self.header)).index(name) for name in self.place]


class Points(NamedTuple):
    readings: list[Any]  # geometries: two versions if "1,234" could be read either way
    in_degrees: bool
    classes: list[str]


def _key(heading: str) -> str:
    """Lower case, without a unit in brackets."""
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", heading).strip().casefold()


def _records(lines: list[str], dialect: dict[str, Any]) -> Iterator[Row]:
    reader = csv.reader(lines, skipinitialspace=dialect["delimiter"] != " ", **dialect)
    start = 0
    for cells in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
        yield Row(start + 1, cells, "".join(lines[start : reader.line_num]))
        start = reader.line_num


def headed(rows: Iterator[Row]) -> Table | None:
    """The header is the first row that names coordinates."""
    for _, header, _ in rows:
        keys = set(map(_key, header))
        if place := next((place for place in _PLACES if set(place) <= keys), None):
            return Table(header, place, [row for row in rows if any(row.cells) and row.cells != header])
    return None


def _flaw(table: Table, dialect: dict[str, Any], path: Path) -> tuple[str, str] | None:
    """The first bad line, and the message. The csv module lets a stray quote swallow the rows that follow."""
    for line, cells, text in table.rows:
        lines = io.StringIO(text, newline="").readlines()
        if len(lines) > 1:
            try:
                list(csv.reader(lines, skipinitialspace=dialect["delimiter"] != " ", strict=True, **dialect))
            except csv.Error:
                return lines[0], (
                    f"line {line} of {path} opens a quote that is not closed, and would swallow {len(lines) - 1} more "
                    "lines; close it, or remove it"
                )
        if any(cells[len(table.header) :]):
            return text, f"line {line} of {path} has more cells than its header; quote cells that hold the delimiter"
    return None


def _warn_of_rows_in_cells(table: Table, delimiter: str, path: Path) -> None:
    """Two stray quotes can also make a well-formed cell."""
    columns = table.place_columns
    for line, cells, text in table.rows:
        inner = [part.split(delimiter) for part in text.splitlines()[1:]]
        swallowed = [
            parts
            for parts in inner
            if len(parts) >= len(table.header) and all(re.fullmatch(r"\s*-?[\d.,]+\s*", parts[k]) for k in columns)
        ]
        # The line on which a true cell of several lines ends holds the row's own coordinates, if they follow it.
        if len(swallowed) > (min(columns) > 0 and not re.search(r"[\r\n]", "".join(cells[min(columns) :]))):
            warnings.warn(
                f"a quoted cell on line {line} of {path} holds {len(swallowed)} lines that look like samples, and they "
                "are not used; if they are samples, remove the quotes around them",
                GpusegWarning,
                stacklevel=2,
            )


def read_table(path: Path, encoding: str | None = None) -> Table:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from error
    text = decode(data, path, encoding).replace("\0", "").rstrip("\x1a")
    flaws: list[tuple[str, str]] = []
    lines = io.StringIO(text, newline="").readlines()
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        for delimiter in _DELIMITERS:
            for quoting, sign in _QUOTINGS:
                dialect = {"delimiter": delimiter, **quoting}
                if flaws and not re.search(sign, flaws[0][0]):
                    continue
                if (table := headed(_records(lines, dialect))) is None:
                    continue
                if (flaw := _flaw(table, dialect, path)) is None:
                    _warn_of_rows_in_cells(table, delimiter, path)
                    return table
                flaws.append(flaw)
            if flaws:
                raise InputError(flaws[0][1])
    finally:
        csv.field_size_limit(limit)
    raise no_header(path, text.strip().partition("\n")[0].strip())


def no_header(source: object, first: str) -> InputError:
    return InputError(
        f"{source} has no header that names coordinates (it starts {first[:80]!r}); name them x and y, or lon and lat"
    )


def table_of(frame: Any, source: object) -> Table:
    """From a sheet or table that GDAL read."""
    cells = frame.astype(object).where(frame.notna(), "").map(str).to_numpy().tolist()
    rows = itertools.starmap(Row, enumerate([list(map(str, frame.columns)), *cells], 1))
    if (table := headed(rows)) is None:
        raise no_header(source, ",".join(map(str, frame.columns)))
    return table


def _number(text: str, point: str, grouping: str) -> float | None:
    text = text.replace("\u2212", "-").lstrip("'")
    marks = f"[{grouping} '\u2019\u00a0\u202f]"
    if re.fullmatch(
        rf"[+-]?((\d{{1,3}}({marks}\d{{2,3}})*{marks}\d{{3}}|\d+)([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?", text
    ):
        return float(re.sub(marks, "", text).replace(point, "."))
    return None


def column_named(names: list[str], wanted: str) -> int | None:
    """An exact match, or else one that ignores case."""
    for candidates, name in (names, wanted), ([name.casefold() for name in names], wanted.casefold()):
        if name in candidates:
            return candidates.index(name)
    return None


def no_column(names: list[str], wanted: str, source: object) -> InputError:
    found = " ".join(", ".join(name for name in names if name).split())[:300] or "none"
    return InputError(f"{source} has no column '{wanted}'; pass --class-column with one of its columns: {found}")


def points_of(table: Table, class_column: str, source: object) -> Points:
    import shapely

    if (named := column_named(table.header, class_column)) is None:
        raise no_column(table.header, class_column, source)
    columns = [*table.place_columns, named]
    rows = [row for row in table.rows if not row.cells[0].startswith("#") or len(row.cells) > max(columns)]
    if not rows:
        raise InputError(f"{source} has a header but no samples; add a row for each point")
    cells = [[row.cells[k] if k < len(row.cells) else "" for k in columns] for row in rows]
    if len(table.place) == 1:
        shapes = shapely.from_wkt([row[0] for row in cells], on_invalid="ignore")
        readings = [shapes]
        wrong = [shapely.is_missing(shapes)[:, None]]
        kind = "a geometry in WKT"
    else:
        pairs = [
            np.array([[_number(cell, *marks) for cell in row[:2]] for row in cells], float) for marks in (".,", ",.")
        ]
        wrong = [~np.isfinite(xy) for xy in pairs]
        kind = "a number like the others"
        readings = [shapely.points(xy) for xy, flags in zip(pairs, wrong) if not flags.any()]
    if all(flags.any() for flags in wrong):
        row, axis = np.argwhere(min(wrong, key=np.sum))[0]
        raise InputError(
            f"line {rows[row].line} of {source} has {cells[row][axis][:40]!r} for {table.place[axis]}; give {kind}"
        )
    return Points(readings, table.place[0].startswith("l"), [row[-1] for row in cells])
