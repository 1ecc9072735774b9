"""Ctrl-C and SIGTERM.

In a program that imports gpuseg, Ctrl-C is the usual KeyboardInterrupt, which `deferred` keeps out of steps that
must not be cut. The command cannot rely on that exception: GDAL, Arrow and numba swallow or reword it, and a stalled
read never returns to Python. So there a thread watches for the signal, undoes what is registered and ends the process.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

_steady = threading.RLock()
_undo: dict[object, tuple[Callable[[], object], bool]] = {}
_stopping = threading.Event()
outputs_changed = threading.Event()
saves_one_by_one = threading.Event()  # set by a command that saves many results in turn


@contextlib.contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C back until the block ends. Yields a function that says whether one is waiting."""
    caught: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT) if in_main_thread else None
    if callable(previous):
        signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield lambda: bool(caught) or _stopping.is_set()
    finally:
        if callable(previous):
            signal.signal(signal.SIGINT, previous)
            if caught:
                previous(signal.SIGINT, None)


@contextlib.contextmanager
def uninterrupted() -> Iterator[Callable[[], bool]]:
    """As `deferred`, and the command does not end during the block either. So keep it short."""
    with deferred() as is_waiting, _steady:
        yield is_waiting


def undo_if_stopped(action: Callable[[], object], on_terminate: bool = True) -> Callable[[], object]:
    """Register what the command must do if it is stopped. Returns the function that cancels it."""
    key = object()
    _undo[key] = action, on_terminate
    return lambda: _undo.pop(key, None)


def _stop(number: int) -> None:
    _stopping.set()
    _steady.acquire()
    terminal = os.dup(2)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in 1, 2:  # the work goes on for a moment, and may complain that its files have gone
        os.dup2(nowhere, stream)
    for action, on_terminate in reversed(list(_undo.values())):
        if number == signal.SIGINT or on_terminate:
            with contextlib.suppress(Exception):
                action()
    state = "the outputs so far are whole" if saves_one_by_one.is_set() else "the outputs had been written whole"
    state = state if outputs_changed.is_set() else "no output was changed"
    word = "interrupted" if number == signal.SIGINT else "terminated"
    wipe = "\r\033[K" if os.isatty(terminal) else ""
    os.write(terminal, f"{wipe}Error: {word}; {state}\n".encode())


@contextlib.contextmanager
def ending_the_process() -> Iterator[None]:
    """Within the block, SIGINT and SIGTERM end the process with one line and status 130 or 143, wherever it is."""
    listening, ringing = socket.socketpair()
    ringing.setblocking(False)
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]

    def watch() -> None:
        while (number := listening.recv(1)[0]) not in numbers:
            pass
        try:
            _stop(number)
        finally:
            os._exit(128 + number)

    watcher = threading.Thread(target=watch, name="gpuseg-signals", daemon=True)
    signal.set_wakeup_fd(ringing.detach())
    for number in numbers:
        signal.signal(number, lambda *_: _stopping.set())
    watcher.start()  # last, since it takes a while; a signal waits in the socket
    try:
        yield
    finally:
        for number in numbers:  # the work is over, and Python's own exit must not be reported as a failure
            signal.signal(number, signal.SIG_IGN)
        if _stopping.is_set():
            watcher.join()
