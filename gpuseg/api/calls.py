"""The arguments of a call, and the shell command or the Python line that repeats it."""

from __future__ import annotations

import dataclasses
import os
import re
import shlex
import subprocess
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gpuseg import methods
from gpuseg.api import shared_options
from gpuseg.io.paths import is_name, is_remote
from gpuseg.options import Keywords
from gpuseg.running.tiling import Tiling

if TYPE_CHECKING:
    from gpuseg.input_types import ImageLike


Plain: TypeAlias = "str | int | float | list[Plain]"  # a value that can be written out

_DEFAULTS = {"normalize": "robust"} | shared_options.DEFAULTS
_EXECUTION = "device", "threads", *(field.name for field in dataclasses.fields(Tiling))
_ONLY_IN_PYTHON = "channel_axis", "transform", "crs"
_DATA = "image", "mask", "examples", "boundaries"  # arguments that may be whole arrays
_CREDENTIALS = re.compile(r"(?<=://)[^/@]*@")
_QUERY = re.compile(r"(?<=\?).*")


def _without_secrets(name: str) -> str:
    """Return a path or URL without credentials and query, since a page is passed around."""
    if not is_remote(name):
        return name
    return _CREDENTIALS.sub("...@", _QUERY.sub("...", name))


def _plain(name: str, value: object) -> Plain | None:
    """Return an argument as a text, a number or a list of them, or None if it cannot be written out."""
    if is_name(value):
        return _without_secrets(os.fspath(value))
    if hasattr(value, "read_masks") and hasattr(value, "name"):  # a rasterio dataset
        return _plain(name, value.name)
    if name == "transform":
        return None
    if hasattr(value, "col_off") and hasattr(value, "flatten"):  # a rasterio window
        return list(value.flatten())
    if isinstance(value, np.ndarray) and name not in _DATA:
        value = list(np.atleast_1d(value))
    if isinstance(value, list | tuple | set | range):
        parts = [_plain(name, part) for part in value]
        return None if None in parts else [part for part in parts if part is not None]
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, int | float) and name not in _DATA else None


def _python_literal(value: Plain) -> str:
    """Return a value as Python source."""
    if isinstance(value, list):
        return f"[{', '.join(map(_python_literal, value))}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def _shell_word(value: Plain) -> str:
    """Return a value as the command line takes it."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def flag(name: str, value: Plain) -> list[str]:
    """Return the words of the command line that stand for a keyword argument."""
    word = "segments" if name == "n_segments" else name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{word}" if value else f"--no-{word}"]
    parts = value if isinstance(value, list) else [value]
    if name == "mask":
        return [text for part in parts for text in ("--mask", str(part))]
    return [f"--{word}", ",".join(map(_shell_word, parts))]


def in_shell(words: list[str]) -> str:
    """Join words into a command, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@dataclass(frozen=True)
class Call:
    """The arguments of a call of `segment` or `hierarchy`."""

    image: ImageLike
    method: str
    keywords: Keywords

    def changed(self, *without: str, **keywords: object) -> Call:
        """Return the call without some keywords, and with others."""
        kept = {name: value for name, value in self.keywords.items() if name not in without}
        return Call(self.image, self.method, kept | keywords)

    def _stated(self) -> dict[str, Plain | None]:
        """Return the arguments on which the objects depend, with None for those that cannot be written out."""
        stated: dict[str, Plain | None] = {}
        if self.method != methods.DEFAULT:
            stated["method"] = self.method
        for name, value in ({"image": self.image} | self.keywords).items():
            if value is None or name in _EXECUTION:
                continue
            plain = _plain(name, value)
            if plain is None or plain != _DEFAULTS.get(name):
                stated[name] = plain
        return stated

    @property
    def files(self) -> list[str]:
        """The names of the image's files; none if any part of it is an array."""
        image = _plain("image", self.image)
        if image is None:
            return []
        return [str(file) for file in image] if isinstance(image, list) else [str(image)]

    def shell(self) -> tuple[str, str] | None:
        """Return the command's text before and after one more flag, or None if the command line cannot say it."""
        flags = []
        for name, value in self._stated().items():
            if value is None or name in _ONLY_IN_PYTHON:
                return None
            if name != "image":
                flags += flag(name, value)
        inputs = [os.path.join(".", file) if file.startswith("-") else file for file in self.files]
        return in_shell(["gpuseg", "segment", *inputs, "objects.gpkg", *flags]) + " ", ""

    def python(self) -> tuple[str, str]:
        """Return the Python call's text before and after one more keyword. A variable stands for an array."""
        source = {name: name if value is None else _python_literal(value) for name, value in self._stated().items()}
        image = repr(self.files[0]) if len(self.files) == 1 else source["image"]
        keywords = "".join(f"{name}={value}, " for name, value in source.items() if name != "image")
        return f"gpuseg.segment({image}, {keywords}", ")"
