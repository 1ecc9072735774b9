"""Options that several public calls share stand once, in a type of their own."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def taking(*kinds: Any) -> Callable[[F], F]:
    """Show these dataclasses' fields, which the function gets among its `**options`, in its signature and its help."""

    def show(function: F) -> F:
        signature = inspect.signature(function)
        keyword = inspect.Parameter.KEYWORD_ONLY
        *own, rest = signature.parameters.values()
        shared = [
            inspect.Parameter(f.name, keyword, default=f.default) for kind in kinds for f in dataclasses.fields(kind)
        ]
        function.__signature__ = signature.replace(parameters=[*own, *shared, rest])  # type: ignore[attr-defined]
        described = "\n".join(["Other Parameters", "-" * 16, *(inspect.cleandoc(kind.__doc__ or "") for kind in kinds)])
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{described}"
        return function

    return show
