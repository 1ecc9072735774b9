"""Typed, validated options. A method lists its own as a frozen dataclass of `option` fields."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Final, Literal, Self, TypeAlias, TypeVar, cast

import numpy as np

from gpuseg.errors import OptionError

T = TypeVar("T")
# Two kinds of value arrive untyped, from click, from `json` or from a caller's `**options`, and are checked at run
# time.
Keywords: TypeAlias = dict[str, Any]
Json: TypeAlias = Any

AUTOMATIC: Final = "auto"
_LARGEST_NUMBER = 1e18  # so that infinity is refused, and a whole number fits in an int64


@dataclass(frozen=True)
class Spec:
    """What an option accepts: a number in a range, one of some words, a flag, or a list of numbers."""

    help: str = ""
    kind: type = float
    low: float = 0.0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    many: bool = False  # whether it takes a list
    word: str | None = None  # that may stand in place of the number

    def check(self, name: str, value: object) -> object:
        """Return the value as a plain Python value of this kind, or raise OptionError."""
        if isinstance(value, str) and value == self.word:
            return value
        if self.many:
            return self._check_list(name, value)
        if self.choices:
            if not isinstance(value, str) or value not in self.choices:
                raise OptionError(f"{name} is {value!r}; choose one of {', '.join(self.choices)}")
            return value
        if self.kind is bool:
            if not isinstance(value, bool | np.bool_):
                raise OptionError(f"{name} is {value!r}; give True or False")
            return bool(value)
        if self.kind in (int, float):
            return self._check_number(name, value)
        return value

    def _check_list(self, name: str, value: object) -> tuple[object, ...]:
        """Return a list's checked items."""
        items = cast(Sequence[float], value)
        if isinstance(value, str) or np.ndim(items) != 1 or len(items) == 0:
            raise OptionError(f"{name} is {value!r}; give a list of numbers")
        item_spec = dataclasses.replace(self, many=False)
        return tuple(item_spec.check(name, item) for item in items)

    def _check_number(self, name: str, value: object) -> object:
        """Return a number that lies in the range, as an int or a float."""
        is_number = isinstance(value, Integral if self.kind is int else Real) and not isinstance(value, bool)
        if is_number and self.low <= cast(float, value) <= min(self.high, _LARGEST_NUMBER):
            return self.kind(value)
        noun = "a whole number" if self.kind is int else "a number"
        bounds = f"of at least {self.low:g}" if self.high == math.inf else f"from {self.low:g} to {self.high:g}"
        alternative = f", or {self.word!r}" if self.word else ""
        raise OptionError(f"{name} is {value!r}; give {noun} {bounds}{alternative}")


def check_value(name: str, value: object, kind: type[T], low: float = 0.0, high: float = math.inf) -> T:
    """Return an argument as an int, a float or a bool, or raise OptionError."""
    return cast(T, Spec(kind=kind, low=low, high=high).check(name, value))


def check_list(name: str, values: object, kind: type[T], low: float = 0.0) -> tuple[T, ...]:
    """Return an argument as a tuple of ints or floats, or raise OptionError."""
    return cast(tuple[T, ...], Spec(kind=kind, low=low, many=True).check(name, values))


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    """Return an argument that is one of these words, or raise OptionError."""
    return cast(str, Spec(kind=str, choices=choices).check(name, value))


def option(
    default: T,
    help: str,
    kind: type | None = None,
    *,
    low: float = 0.0,
    high: float = math.inf,
    choices: tuple[str, ...] = (),
    many: bool = False,
    word: str | None = None,
) -> T:
    """Return a dataclass field that carries its `Spec`. Its kind is its default's, unless given."""
    spec = Spec(help, kind or type(default), low, high, choices, many, word)
    return dataclasses.field(default=default, metadata={"spec": spec})


def spec_of(field: dataclasses.Field[object]) -> Spec:
    """Return the `Spec` of a field that `option` made."""
    spec: Spec = field.metadata["spec"]
    return spec


def pop_fields(dataclass_type: type, keywords: Keywords) -> Keywords:
    """Remove the keywords that name a dataclass's fields, and return them."""
    names = [field.name for field in dataclasses.fields(dataclass_type)]
    return {name: keywords.pop(name) for name in names if name in keywords}


@dataclass(frozen=True)
class Options:
    """Base of the dataclasses whose fields are made by `option`. Each value is checked when one is made."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None:
                object.__setattr__(self, field.name, spec_of(field).check(field.name, value))

    @classmethod
    def pop_from(cls, keywords: Keywords) -> Self:
        """Remove this class's keywords from a dict, and make the options from them."""
        return cls(**pop_fields(cls, keywords))


@dataclass(frozen=True)
class Stop(Options):
    """How far to merge. None leaves it to the method."""

    scale: float | Literal["auto"] | None = option(None, "", float, word=AUTOMATIC)
    n_segments: int | None = option(None, "", int, low=1)
    min_size: int | None = option(None, "", int)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None and self.n_segments is not None:
            raise OptionError("scale and n_segments (--segments) both say when to stop; give one of them")

    @property
    def numeric_scale(self) -> float | None:
        """The scale, for code that runs after "auto" has been replaced by a number."""
        assert not isinstance(self.scale, str)
        return self.scale

    def refuse(self, method: str, names: Sequence[str], remedy: str) -> None:
        """Raise OptionError if any of these fields is set, since the method cannot honour it."""
        for name in names:
            if getattr(self, name) is not None:
                raise OptionError(f"{name} does not apply to method '{method}'; {remedy}")
