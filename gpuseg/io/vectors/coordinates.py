"""Samples from a table of coordinates, such as a CSV file as spreadsheets save it."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.vectors.text import decode
from gpuseg.options import Keywords

if TYPE_CHECKING:
    import pandas as pd


SUFFIXES = ".csv", ".tsv", ".txt"
# The headings that name coordinates.
_COORDINATE_HEADINGS = (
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
_QUOTINGS: tuple[tuple[Keywords, str], ...] = (
    ({}, ""),
    ({"escapechar": "\\"}, r"\\"),
    ({"quotechar": "'"}, r"(^|[,;\t| :])'.*'"),
)
_LONGEST_CELL = 1 << 30  # characters; the csv module's own limit is too low for a polygon in WKT


class Row(NamedTuple):
    """One record, with the number of the line on which it starts."""

    line: int
    cells: list[str]
    text: str = ""  # as the file has it


class Table(NamedTuple):
    """A header that names coordinates, and the rows below it."""

    header: list[str]
    place: tuple[str, ...]  # the names of the columns that say where
    rows: list[Row]

    @property
    def place_columns(self) -> list[int]:
        """The indices of the columns that hold the coordinates."""
        return [list(map(_key, self.header)).index(name) for name in self.place]


class SamplePoints(NamedTuple):
    """The geometries and the classes of a table's rows."""

    readings: list[HostArray]  # geometries: two versions if "1,234" could be read either way
    in_degrees: bool
    classes: list[str]


def _key(heading: str) -> str:
    """Return a heading in lower case, without a unit in brackets."""
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", heading).strip().casefold()


def _records(lines: list[str], dialect: Keywords) -> Iterator[Row]:
    """Yield the records of a file's lines in a dialect of the csv module."""
    reader = csv.reader(lines, skipinitialspace=dialect["delimiter"] != " ", **dialect)
    start = 0
    for cells in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
        yield Row(start + 1, cells, "".join(lines[start : reader.line_num]))
        start = reader.line_num


def headed(rows: Iterator[Row]) -> Table | None:
    """Return the table below the first row that names coordinates, or None if no row does."""
    for _, header, _ in rows:
        keys = set(map(_key, header))
        if place := next((place for place in _COORDINATE_HEADINGS if set(place) <= keys), None):
            return Table(header, place, [row for row in rows if any(row.cells) and row.cells != header])
    return None


def _flaw(table: Table, dialect: Keywords, path: Path) -> tuple[str, str] | None:
    """Return the first bad line and the message for it, if any.

    The csv module lets a stray quote swallow rows.
    """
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
    """Warn of a cell that holds what look like rows. Two stray quotes make a well-formed cell."""
    columns = table.place_columns
    for line, cells, text in table.rows:
        inner = [part.split(delimiter) for part in text.splitlines()[1:]]
        swallowed = [
            parts
            for parts in inner
            if len(parts) >= len(table.header) and all(re.fullmatch(r"\s*-?[\d.,]+\s*", parts[k]) for k in columns)
        ]
        # The line on which a true cell of several lines ends holds the row's own coordinates, if they follow it.
        ends_before_coordinates = min(columns) > 0 and not re.search(r"[\r\n]", "".join(cells[min(columns) :]))
        if len(swallowed) > (1 if ends_before_coordinates else 0):
            warnings.warn(
                f"a quoted cell on line {line} of {path} holds {len(swallowed)} lines that look like samples, and they "
                "are not used; if they are samples, remove the quotes around them",
                GpusegWarning,
                stacklevel=2,
            )


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Read a text file in whichever encoding, delimiter and quoting gives a sound table, or raise InputError."""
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
    """Return the error for a table in which no row names coordinates."""
    return InputError(
        f"{source} has no header that names coordinates (it starts {first[:80]!r}); name them x and y, or lon and lat"
    )


def table_of(frame: pd.DataFrame, source: object) -> Table:
    """Return the table in a sheet that GDAL has read."""
    cells = frame.astype(object).where(frame.notna(), "").map(str).to_numpy().tolist()
    rows = itertools.starmap(Row, enumerate([list(map(str, frame.columns)), *cells], 1))
    if (table := headed(rows)) is None:
        raise no_header(source, ",".join(map(str, frame.columns)))
    return table


def _number(text: str, point: str, grouping: str) -> float | None:
    """Parse a number with this decimal point and this mark between groups of digits, or return None."""
    text = text.replace("\u2212", "-").lstrip("'")
    marks = f"[{grouping} '\u2019\u00a0\u202f]"
    whole_part = rf"(\d{{1,3}}({marks}\d{{2,3}})*{marks}\d{{3}}|\d+)"
    if re.fullmatch(rf"[+-]?({whole_part}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?", text):
        return float(re.sub(marks, "", text).replace(point, "."))
    return None


def column_named(names: list[str], wanted: str) -> int | None:
    """Return the index of the wanted name: an exact match, or else one that ignores case, or else None."""
    for candidates, name in (names, wanted), ([name.casefold() for name in names], wanted.casefold()):
        if name in candidates:
            return candidates.index(name)
    return None


def no_column(names: list[str], wanted: str, source: object) -> InputError:
    """Return the error for a missing class column."""
    found = " ".join(", ".join(name for name in names if name).split())[:300] or "none"
    return InputError(f"{source} has no column '{wanted}'; pass --class-column with one of its columns: {found}")


def points_of(table: Table, class_column: str, source: object) -> SamplePoints:
    """Parse a table's coordinates and classes, or raise InputError for the first bad cell."""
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
    in_degrees = table.place[0] in ("lon", "long", "lng", "longitude")
    return SamplePoints(readings, in_degrees, [row[-1] for row in cells])
