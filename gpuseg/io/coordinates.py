"""Points with a class, from a CSV file as spreadsheets save it."""

import codecs
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning, InputError

SUFFIXES = ".csv", ".tsv", ".txt"
_PAIRS = ("x", "y"), ("easting", "northing"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")
_MARKS = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")


class Points(NamedTuple):
    readings: list[Any]  # (points, 2) x and y: two versions if "1,234" could be read either way
    in_degrees: bool
    classes: list[str]


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from error
    unmarked = (
        "utf-8-sig"
        if 4 * data.count(0) <= len(data)
        else "utf-16-be"
        if data[::2].count(0) > data[1::2].count(0)
        else "utf-16-le"
    )
    try:
        return data.decode(next((name for mark, name in _MARKS if data.startswith(mark)), unmarked))
    except UnicodeDecodeError:
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252; if class names look wrong, save it as CSV UTF-8",
            GpusegWarning, stacklevel=2,
        )  # fmt: skip
        return data.decode("cp1252", "replace")


def _key(heading: str) -> str:
    """Lower case, without a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", heading).casefold()


def _table(path: Path) -> tuple[list[str], tuple[str, str], list[tuple[int, list[str]]]]:
    """The header is the first row, under any delimiter, that names a pair of coordinates."""
    text = _decode(path).replace("\0", "").rstrip("\x1a")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in row]) for row in reader]
        except csv.Error:
            continue
        for k, (_, header) in enumerate(rows):
            if pair := next((pair for pair in _PAIRS if set(pair) <= set(map(_key, header))), None):
                return header, pair, [(line, row) for line, row in rows[k + 1 :] if any(row) and row != header]
    first = text.strip().partition("\n")[0].strip()[:80]
    raise InputError(
        f"{path} has no header that names coordinates (it starts {first!r}); name them x and y, or lon and lat"
    )


def _number(text: str, point: str, grouping: str) -> float | None:
    text = text.replace("\u2212", "-").lstrip("'")
    marks = f"[{grouping} '\u2019\u00a0\u202f]"
    if re.fullmatch(
        rf"[+-]?((\d{{1,3}}({marks}\d{{2,3}})*{marks}\d{{3}}|\d+)([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?", text
    ):
        return float(re.sub(marks, "", text).replace(point, "."))
    return None


def find_column(names: list[str], wanted: str, source: object) -> int:
    """An exact match, or else one that ignores case."""
    for candidates, name in (names, wanted), ([name.casefold() for name in names], wanted.casefold()):
        if name in candidates:
            return candidates.index(name)
    found = ", ".join(name for name in names if name) or "none"
    raise InputError(f"{source} has no column '{wanted}'; pass --class-column with one of its columns: {found}")


def read_points(path: Path, class_column: str) -> Points:
    header, pair, rows = _table(path)
    columns = [*(list(map(_key, header)).index(name) for name in pair), find_column(header, class_column, path)]
    rows = [(line, row) for line, row in rows if not row[0].startswith("#") or len(row) > max(columns)]
    if not rows:
        raise InputError(f"{path} has a header but no samples; add a row for each point")
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"line {line} of {path} has more cells than its header; quote cells that hold the delimiter"
            )
    cells = [[row[k] if k < len(row) else "" for k in columns] for _, row in rows]
    readings = [
        np.array([[_number(cell, *marks) for cell in row[:2]] for row in cells], float) for marks in (".,", ",.")
    ]
    whole = [reading for reading in readings if not np.isnan(reading).any()]
    if not whole:
        row, axis = np.argwhere(np.isnan(min(readings, key=lambda reading: np.isnan(reading).sum())))[0]
        raise InputError(
            f"line {rows[row][0]} of {path} has {cells[row][axis]!r} for {pair[axis]}; give a number like the others"
        )
    return Points(whole, pair[0].startswith("l"), [row[2] for row in cells])
