"""Progress events. The library is silent unless a listener is installed, as the command line does."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """A receiver of progress events, which ignores them all. Subclass it to show or time them."""

    def stage(self, name: str, fraction: float) -> None:
        """Receive the name of the stage that is under way, and the fraction of it that is done."""

    def compiling(self) -> None:
        """Receive the news that a kernel was not in the cache, and is being compiled."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send this thread's events to `listener` within the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def install(listener: Listener) -> None:
    """Send this thread's events to `listener` for the rest of the thread's life."""
    _listener.set(listener)


def current() -> Listener:
    """Return this thread's listener, or one that ignores everything."""
    return _listener.get() or Listener()


class CompilingOnly(Listener):
    """A listener that forwards only `compiling`, to the listener that was current when it was made."""

    def __init__(self) -> None:
        self._outer = current()

    def compiling(self) -> None:
        """Forward the event."""
        self._outer.compiling()


def stage(name: str, fraction: float = 0.0) -> None:
    """Report that this fraction of the named stage is done."""
    if listener := _listener.get():
        listener.stage(name, fraction)


def compiling() -> None:
    """Report that a kernel is being compiled."""
    if listener := _listener.get():
        listener.compiling()
