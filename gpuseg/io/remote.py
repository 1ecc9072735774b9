"""Timeouts and retries for reading from servers.

GDAL by default never tries twice, and waits for ever.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from gpuseg.errors import InputError

T = TypeVar("T")
_DEFAULTS = {
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "GDAL_HTTP_CONNECTTIMEOUT": "15",
    "GDAL_HTTP_LOW_SPEED_TIME": "15",  # seconds below the limit, in bytes a second
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_PAUSES = 0.5, 2.0  # GDAL retries a busy server itself, but not a connection that stalls or breaks
# Signs of an error that another try would not mend.
_FINAL = "HTTP response code: 4", "No such file", "does not exist", "credentials"


def settings(is_set: Callable[[str], object] = lambda name: False) -> dict[str, str]:
    """Return our defaults for the GDAL options that the user has not set."""
    return {name: value for name, value in _DEFAULTS.items() if name not in os.environ and not is_set(name)}


@contextlib.contextmanager
def for_pyogrio() -> Iterator[None]:
    """Set those defaults within the block for pyogrio, which has its own GDAL with no scoped options."""
    import pyogrio

    ours = settings(lambda name: pyogrio.get_gdal_config_option(name) is not None)
    pyogrio.set_gdal_config_options(ours)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(dict.fromkeys(ours))


def retried(read: Callable[[], T]) -> T:
    """Call `read`, and again after a pause if it fails in a way that may pass."""
    for pause in _PAUSES:
        try:
            return read()
        except InputError as error:
            if error.__cause__ is None or any(sign in str(error) for sign in _FINAL):
                raise
        time.sleep(pause)
    return read()


def failure(name: str, cause: str) -> InputError:
    """Return the error for a remote file that cannot be read."""
    return InputError(f"cannot fetch {name} ({cause}); check the address, the network and the server, or download it")
