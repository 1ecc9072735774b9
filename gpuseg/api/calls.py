"""The arguments of a call, and the command or the Python that repeats it."""

import dataclasses
import os
import re
import shlex
import subprocess
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg import methods
from gpuseg.io.paths import is_name, is_remote
from gpuseg.io.rasters.reading import Reading
from gpuseg.running.tiling import Tiling

_DEFAULTS = {"normalize": "robust"} | {field.name: field.default for field in dataclasses.fields(Reading)}
_RUNNING = "device", "threads", *(field.name for field in dataclasses.fields(Tiling))
_ONLY_IN_PYTHON = "channel_axis", "transform", "crs"
_DATA = "image", "mask", "examples", "boundaries"
_SECRETS = re.compile(r"(?<=://)[^/@]*@|(?<=\?).*")


def _plain(name: str, value: Any) -> Any:
    """A text, a number or a list of them, or else None. A page is passed around, so an address loses its secrets."""
    if is_name(value):
        text = os.fspath(value)
        return _SECRETS.sub(lambda found: "..." + "@" * found[0].endswith("@"), text) if is_remote(text) else text
    if hasattr(value, "read_masks"):
        return _plain(name, value.name)
    if name == "transform":
        return None
    if hasattr(value, "col_off"):
        return list(value.flatten())
    if isinstance(value, list | tuple | set | range) or (isinstance(value, np.ndarray) and name not in _DATA):
        parts = [_plain(name, part) for part in (np.atleast_1d(value) if isinstance(value, np.ndarray) else value)]
        return None if None in parts else parts
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float) and name not in _DATA else None


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return f"float('{value}')" if isinstance(value, float) and not np.isfinite(value) else repr(value)


def flag(name: str, value: Any) -> list[str]:
    word = "segments" if name == "n_segments" else name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{'no-' * (not value)}{word}"]
    parts = value if isinstance(value, list) else [value]
    if name == "mask":
        return [text for part in parts for text in ("--mask", part)]
    return [f"--{word}", ",".join(str(part).removesuffix(".0" * isinstance(part, float)) for part in parts)]


def in_shell(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@dataclass(frozen=True)
class Call:
    image: Any
    method: str
    keywords: dict[str, Any]

    def changed(self, *without: str, **keywords: Any) -> "Call":
        kept = {name: value for name, value in self.keywords.items() if name not in without}
        return Call(self.image, self.method, kept | keywords)

    def _stated(self) -> dict[str, Any]:
        """The arguments on which the objects depend."""
        given = {"image": self.image} | {name: value for name, value in self.keywords.items() if value is not None}
        plain = {name: _plain(name, value) for name, value in given.items() if name not in _RUNNING}
        stated = {name: value for name, value in plain.items() if value is None or value != _DEFAULTS.get(name)}
        return {"method": self.method} | stated if self.method != methods.DEFAULT else stated

    @property
    def files(self) -> list[str]:
        image = _plain("image", self.image)
        return [] if image is None else image if isinstance(image, list) else [image]

    def shell(self) -> tuple[str, str] | None:
        """The command, before and after one more flag, if the command line can say it."""
        stated = self._stated()
        if None in stated.values() or any(name in stated for name in _ONLY_IN_PYTHON):
            return None
        inputs = [os.path.join(".", file) if file.startswith("-") else file for file in self.files]
        flags = [word for name, value in stated.items() if name != "image" for word in flag(name, value)]
        return in_shell(["gpuseg", "segment", *inputs, "objects.gpkg", *flags]) + " ", ""

    def python(self) -> tuple[str, str]:
        """The same in Python, where a variable stands for what has no name."""
        said = {name: name if value is None else _literal(value) for name, value in self._stated().items()}
        image = repr(self.files[0]) if len(self.files) == 1 else said["image"]
        keywords = "".join(f"{name}={value}, " for name, value in said.items() if name != "image")
        return f"gpuseg.segment({image}, {keywords}", ")"
