"""Bytes to text, for files that do not say how they are encoded."""

import codecs
import re
import unicodedata
import warnings
from typing import cast

from gpuseg.errors import GpusegWarning, InputError, OptionError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What spreadsheets on Windows save. A few class names are too little text to choose among all known encodings.
_CODE_PAGES = [
    "cp1252",
    "cp1251",
    "gb18030",
    "cp932",
    "cp1250",
    "cp949",
    "big5",
    "cp1253",
    "cp1254",
    "cp1256",
    "cp1255",
    "cp874",
]
# The share of a word's letters that are not ASCII: at most so many in a Latin script, and at least so many in another.
_WESTERN_ACCENTS = 0.4
_OTHER_ACCENTS = 0.6
_OWN_SCRIPT = 0.8
_LATIN = "cp1252", "cp1250", "cp1254"
# The national standard within each East Asian page, and the characters of it that ordinary words use.
_EVERYDAY = {
    "gb18030": ("gb2312", "[\u3001-\u303f\u4e00-\u9fff\uff01-\uff5e]*"),
    "cp932": ("cp932", "[\u3001-\u30ff\u4e00-\u9fff\uff01-\uff5e]*"),
    "cp949": ("euc_kr", "[\uac00-\ud7a3]*"),
    "big5": ("big5", "[\u3001-\u303f\u4e00-\u9fff\uff01-\uff5e]*"),
}
_PUNCTUATION = "\u00a0\u00ab\u00b0\u00b2\u00bb\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac\u2116"


def check_encoding(name: object) -> None:
    """Raise OptionError unless Python knows a text encoding of this name."""
    try:
        "a".encode(cast(str, name))
    except (LookupError, TypeError, ValueError):
        raise OptionError(f"samples_encoding is {name!r}; give an encoding such as utf-8, cp1251 or gbk") from None


def _words(text: str) -> list[str]:
    """Return the distinct words that are not plain ASCII."""
    return [word for word in dict.fromkeys(re.split(r"[\x00-\x40|]+", text)) if not word.isascii()]


def _is_plausible(data: bytes, page: str) -> bool:
    """Return whether the words are such as this code page is used for.

    Most bytes can be read in most pages.
    """
    try:
        letters = "".join(_words(data.decode(page)))
    except UnicodeError:
        return False
    others = "".join(letter for letter in letters if not letter.isascii() and letter not in _PUNCTUATION)
    if page in _EVERYDAY:
        subset, pattern = _EVERYDAY[page]
        return len(others.encode(subset, "replace")) == 2 * len(others) and re.fullmatch(pattern, others) is not None
    if not all(unicodedata.category(letter) in ("Ll", "Lu", "Lo", "Mn") for letter in others):
        return False
    share = len(others) / max(len(letters), 1)
    if page in _LATIN:
        return share <= (_WESTERN_ACCENTS if page == "cp1252" else _OTHER_ACCENTS)
    endings = [word[1:] for word in _words(data.decode(page))]
    has_mixed_case = any(ending not in (ending.lower(), ending.upper()) for ending in endings)
    return share > _OWN_SCRIPT and not has_mixed_case


def _guess(data: bytes) -> str:
    """Return the likeliest code page of bytes that are not UTF-8."""
    pages = [page for page in _CODE_PAGES if _is_plausible(data, page)]
    if "cp1252" in pages:  # detectors take accents on Latin words for Central European as often as not
        return "cp1252"
    from charset_normalizer import from_bytes

    # In a long file, rows of plain ASCII would drown the little text there is.
    evidence = b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000])
    best = from_bytes(evidence, cp_isolation=pages or _CODE_PAGES).best()
    return best.encoding if best else (pages or _CODE_PAGES)[0]


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """Decode a file's bytes by their byte-order mark, or by `encoding`, or as UTF-8, or by a guess with a warning."""
    stated = next((marked for mark, marked in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding)
    if stated is None and 4 * data.count(0) > len(data):
        stated = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(stated or "utf-8")
    except UnicodeError as error:
        if stated is not None and stated != "utf-8-sig":
            raise InputError(
                f"{name} is not {stated} text (at byte {getattr(error, 'start', 0)}); "
                "pass its encoding as --samples-encoding, or save it as CSV UTF-8"
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    guess = encoding or _guess(data)
    text = data.decode(guess, "replace")
    warnings.warn(
        f"{name} is not UTF-8, so it is read as {guess}, which gives {', '.join(_words(text)[:4])[:80]!r}; "
        "if that is wrong, pass --samples-encoding, or save it as CSV UTF-8",
        GpusegWarning,
        stacklevel=2,
    )
    return text
