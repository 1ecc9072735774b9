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

_exit_lock = threading.RLock()  # held during steps in which the command must not end
# What to do if the command is stopped, each with whether SIGTERM calls for it too.
_undo_actions: dict[object, tuple[Callable[[], object], bool]] = {}
_stopping = threading.Event()
outputs_changed = threading.Event()  # set once any output has been put in place
saves_one_by_one = threading.Event()  # set by a command that saves many results in turn


@contextlib.contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C back until the block ends. Yields a function that says whether one is waiting."""
    caught: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT) if in_main_thread else None
    if callable(previous):
        signal.signal(signal.SIGINT, lambda signal_number, _: caught.append(signal_number))
    try:
        yield lambda: bool(caught) or _stopping.is_set()
    finally:
        if callable(previous):
            signal.signal(signal.SIGINT, previous)
            if caught:
                previous(signal.SIGINT, None)


@contextlib.contextmanager
def uninterrupted() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C back as `deferred` does, and also keep the command from ending.

    So keep the block short.
    """
    with deferred() as is_waiting, _exit_lock:
        yield is_waiting


def undo_if_stopped(action: Callable[[], object], on_terminate: bool = True) -> Callable[[], object]:
    """Register what the command must do if it is stopped. Returns the function that cancels it."""
    key = object()
    _undo_actions[key] = action, on_terminate
    return lambda: _undo_actions.pop(key, None)


def _stop(signal_number: int) -> None:
    """Run the registered undo actions for this signal, and print the command's last line."""
    _stopping.set()
    _exit_lock.acquire()
    terminal = os.dup(2)
    null_device = os.open(os.devnull, os.O_WRONLY)
    for stream in 1, 2:  # the work goes on for a moment, and may complain that its files have gone
        os.dup2(null_device, stream)
    for action, on_terminate in reversed(list(_undo_actions.values())):
        if signal_number == signal.SIGINT or on_terminate:
            with contextlib.suppress(Exception):
                action()
    if not outputs_changed.is_set():
        state = "no output was changed"
    elif saves_one_by_one.is_set():
        state = "the outputs so far are whole"
    else:
        state = "the outputs had been written whole"
    word = "interrupted" if signal_number == signal.SIGINT else "terminated"
    clear_line = "\r\033[K" if os.isatty(terminal) else ""
    os.write(terminal, f"{clear_line}Error: {word}; {state}\n".encode())


@contextlib.contextmanager
def exit_on_signal() -> Iterator[None]:
    """Within the block, have SIGINT and SIGTERM end the process at once, with status 130 or 143."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    handled_signals = [
        signal_number
        for signal_number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(signal_number) != signal.SIG_IGN
    ]

    def watch() -> None:
        while (signal_number := receiver.recv(1)[0]) not in handled_signals:
            pass
        try:
            _stop(signal_number)
        finally:
            os._exit(128 + signal_number)

    watcher = threading.Thread(target=watch, name="gpuseg-signals", daemon=True)
    signal.set_wakeup_fd(sender.detach())
    for signal_number in handled_signals:
        signal.signal(signal_number, lambda *_: _stopping.set())
    watcher.start()  # last, since it takes a while; a signal waits in the socket
    try:
        yield
    finally:
        for (
            signal_number
        ) in handled_signals:  # the work is over, and Python's own exit must not be reported as a failure
            signal.signal(signal_number, signal.SIG_IGN)
        if _stopping.is_set():
            watcher.join()
