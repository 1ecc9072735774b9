"""Typed, validated options. A method lists its own as a frozen dataclass of `option` fields."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from gpuseg.errors import OptionError

AUTOMATIC = "auto"


@dataclass(frozen=True)
class Spec:
    """What an option accepts: a number in a range, one of some words, a flag, or a list of numbers."""

    help: str
    kind: type = float
    low: float = 0.0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    many: bool = False
    word: str | None = None  # that may stand for the number

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, str) and value == self.word:
            return value
        if self.many:
            if isinstance(value, str) or np.ndim(value) != 1 or len(value) == 0:
                raise OptionError(f"{name} is {value!r}; give a list of numbers")
            return tuple(dataclasses.replace(self, many=False).check(name, item) for item in value)
        if self.choices:
            if not isinstance(value, str) or value not in self.choices:
                raise OptionError(f"{name} is {value!r}; choose one of {', '.join(self.choices)}")
        elif self.kind is bool:
            if not isinstance(value, bool | np.bool_):
                raise OptionError(f"{name} is {value!r}; give True or False")
        elif self.kind in (int, float):
            is_number = isinstance(value, Integral if self.kind is int else Real) and not isinstance(value, bool)
            if not is_number or not self.low <= value <= min(self.high, 1e18):
                noun = "a whole number" if self.kind is int else "a number"
                span = f"of at least {self.low:g}" if self.high == math.inf else f"from {self.low:g} to {self.high:g}"
                raise OptionError(f"{name} is {value!r}; give {noun} {span}" + f", or {self.word!r}" * bool(self.word))
        return self.kind(value) if self.kind in (int, float, bool) else value


def option(default: Any, help: str, kind: type | None = None, **limits: Any) -> Any:
    """A dataclass field. Its kind is its default's, unless given."""
    return dataclasses.field(default=default, metadata={"spec": Spec(help, kind or type(default), **limits)})


def take(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Remove a dataclass's fields from some keywords, and return them."""
    return {field.name: given.pop(field.name) for field in dataclasses.fields(kind) if field.name in given}


@dataclass(frozen=True)
class Options:
    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None:
                object.__setattr__(self, field.name, field.metadata["spec"].check(field.name, value))

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> Self:
        return cls(**take(cls, given))


@dataclass(frozen=True)
class Stop(Options):
    """How far to merge. None leaves it to the method."""

    scale: Any = option(None, "", float, word=AUTOMATIC)  # a number by the time that a method sees it
    n_segments: int | None = option(None, "", int, low=1)
    min_size: int | None = option(None, "", int)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None and self.n_segments is not None:
            raise OptionError("scale and n_segments (--segments) both say when to stop; give one of them")

    def refuse(self, method: str, names: Sequence[str], remedy: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise OptionError(f"{name} does not apply to method '{method}'; {remedy}")
