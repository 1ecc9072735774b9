"""The one exception family. Every message names the cause and the remedy, on one line."""


class GpusegError(Exception):
    """Base of every error that gpuseg raises on purpose."""


class InputError(GpusegError, ValueError):
    """An image, mask, reference or sample file cannot be used."""


class OptionError(GpusegError, ValueError):
    """An option is unknown, out of range, or in conflict with another."""


class OutputError(GpusegError, OSError):
    """An output cannot be written."""


class DeviceError(GpusegError, RuntimeError):
    """The device that was asked for cannot be used."""


class TooLargeError(GpusegError, MemoryError):
    """The work does not fit in memory."""


class GpusegWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


def first_line(error: BaseException) -> str:
    """Return the first line of an error's root cause, fit to quote in one of our messages."""
    while error.__cause__ is not None:
        error = error.__cause__
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
