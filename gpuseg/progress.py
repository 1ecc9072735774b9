"""Progress events. The library is silent unless a listener is installed, as the command line does."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """Ignores every event. Subclass it to show or time them."""

    def stage(self, name: str, fraction: float) -> None:
        """The named stage is under way, and this share of it is done."""

    def compiling(self) -> None:
        """A kernel was not in the cache and is being compiled."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send this thread's events to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def install(listener: Listener) -> None:
    """The same for the rest of this thread's life."""
    _listener.set(listener)


def current() -> Listener:
    return _listener.get() or Listener()


class Compiles(Listener):
    """Passes on only the news of compiling, to the listener that was current when it was made."""

    def __init__(self) -> None:
        self._outer = current()

    def compiling(self) -> None:
        self._outer.compiling()


def stage(name: str, fraction: float = 0.0) -> None:
    if listener := _listener.get():
        listener.stage(name, fraction)


def compiling() -> None:
    if listener := _listener.get():
        listener.compiling()
