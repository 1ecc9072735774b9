"""Class names: kept as typed, in the order that people expect."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning

if TYPE_CHECKING:
    import pandas as pd


_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def as_text(column: pd.Series) -> HostArray:
    """Return a pandas column as names, with "" for none.

    A field of whole numbers that has gaps arrives as floats.
    """
    given = column.notna().to_numpy()
    values = column[given]
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        values = values.astype(np.int64)
    names = np.full(len(column), "", object)
    # An accent can be stored with its letter or after it. Both look the same, and are.
    names[given] = values.astype(str).str.strip().str.normalize("NFC").to_numpy()
    return names


def _sort_key(name: str) -> tuple[int, float, str]:
    """Return a sort key that puts numbers first, in order of value."""
    return (0, float(name), name) if _NUMBER.fullmatch(name) else (1, 0.0, name)


def _spelling_key(name: str) -> object:
    """Return a key that spellings of one name share, whatever their case, spaces and final full stop."""
    plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return float(plain) if _NUMBER.fullmatch(plain) else plain.rstrip(".\u3002 ")


def numbered(names: HostArray) -> tuple[HostArray, HostArray]:
    """Return the distinct names in order, and each name's index among them.

    Warn of similar spellings.
    """
    distinct, kinds = np.unique(np.asarray(names, str), return_inverse=True)
    order = sorted(range(len(distinct)), key=lambda k: _sort_key(str(distinct[k])))
    alike = defaultdict(list)
    for name in distinct[order].tolist():
        alike[_spelling_key(name)].append(name)
    if twins := [" / ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warnings.warn(
            f"these look like spellings of one class, but count as separate classes: {'; '.join(twins)}; "
            "spell them alike in the samples to join them",
            GpusegWarning,
            stacklevel=2,
        )
    return distinct[order], np.argsort(order)[kinds]
