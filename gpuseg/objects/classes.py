"""Class names: kept as typed, in the order that people expect."""

import re
import unicodedata
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from gpuseg.errors import GpusegWarning

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def as_text(column: Any) -> Any:
    """A pandas column as names, with "" for none. A field of whole numbers that has gaps arrives as floats."""
    given = column.notna().to_numpy()
    values = column[given]
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        values = values.astype(np.int64)
    names = np.full(len(column), "", object)
    # An accent can be stored with its letter or after it. Both look the same, and are.
    names[given] = values.astype(str).str.strip().str.normalize("NFC").to_numpy()
    return names


def _rank(name: str) -> tuple[int, float, str]:
    return (0, float(name), name) if _NUMBER.fullmatch(name) else (1, 0.0, name)


def _likeness(name: str) -> object:
    plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return float(plain) if _NUMBER.fullmatch(plain) else plain.rstrip(".\u3002 ")


def numbered(names: Any) -> tuple[Any, Any]:
    """The distinct names, numbers first and by value, and each name's index among them."""
    distinct, kinds = np.unique(np.asarray(names, str), return_inverse=True)
    order = sorted(range(len(distinct)), key=lambda k: _rank(str(distinct[k])))
    alike = defaultdict(list)
    for name in distinct[order].tolist():
        alike[_likeness(name)].append(name)
    if twins := [" / ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warnings.warn(
            f"these look like spellings of one class, but count as separate classes: {'; '.join(twins)}; "
            "spell them alike in the samples to join them",
            GpusegWarning,
            stacklevel=2,
        )
    return distinct[order], np.argsort(order)[kinds]
