"""GDAL's vector writing in a process of its own, for the command.

pyogrio holds Python's lock while it writes, which stalls the tasks that describe the next tiles, and it takes a second
to import. A process that starts with the command does that import while the scene is being segmented.

The parent sends a pickled `VectorLayer` and then an Arrow stream, and gets a pickled `_Reply`, for each layer.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

from gpuseg import interrupts
from gpuseg.errors import first_line
from gpuseg.io.writing.write_gdal import GdalWriter, VectorLayer, write_with_gdal

if TYPE_CHECKING:
    import pyarrow as pa

_PIPE_BYTES = 1 << 20  # the most that Linux grants by default; a smaller pipe costs many more switches
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"  # in Arrow's IPC format, a message of no length


class _Reply(NamedTuple):
    """What the child says after each layer."""

    failure: OSError | MemoryError | None
    warnings: list[str]


def _write_next(requests: IO[bytes]) -> _Reply:
    """Read one layer from the parent, and write it."""
    import pyarrow as pa

    layer = pickle.load(requests)
    failure: OSError | MemoryError | None = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            stream = pa.ipc.open_stream(requests)
            write_with_gdal(layer, stream.schema, iter(stream))
        except MemoryError as error:
            failure = MemoryError(first_line(error))
        except Exception as error:  # pyogrio has many types, and the parent would have to import it to know them
            failure = OSError(getattr(error, "errno", None), getattr(error, "strerror", None) or first_line(error))
    return _Reply(failure, [str(warning.message) for warning in caught])


def serve() -> None:
    """Write layers until one fails, or the parent has no more."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops this process
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints is taken for a reply
    gc.disable()  # imports make many objects and no garbage
    import pyogrio  # noqa: F401

    gc.freeze()
    gc.enable()

    with contextlib.suppress(EOFError):
        while True:
            reply = _write_next(sys.stdin.buffer)
            pickle.dump(reply, replies)
            replies.flush()
            if reply.failure is not None:
                return


class _Child:
    """The parent's handle on the process."""

    def __init__(self) -> None:
        # It must import the same gpuseg as this process did, and nothing from the working directory otherwise.
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": paths},
            start_new_session=True,
            pipesize=_PIPE_BYTES,
        )

    def stop(self) -> None:
        """Kill the process, and wait for it."""
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """Kill the process, and close the pipes."""
        self.stop()
        with contextlib.suppress(OSError), self._process:  # which closes the pipes
            pass

    def _send(self, layer: VectorLayer, schema: pa.Schema, records: Iterator[pa.RecordBatch]) -> None:
        """Send a layer and its features, for as long as the child listens."""
        requests = self._process.stdin
        assert requests is not None

        def send(data: bytes | pa.Buffer) -> bool:
            """Return whether the child still listens. If not, its reply says why."""
            try:
                requests.write(data)
                requests.flush()
            except OSError:
                return False
            return True

        if send(pickle.dumps(layer)) and send(schema.serialize()):
            if all(send(record.serialize()) for record in records):
                send(_END_OF_STREAM)

    def write(self, layer: VectorLayer, schema: pa.Schema, records: Iterator[pa.RecordBatch]) -> None:
        """Do what `write_with_gdal` does."""
        assert self._process.stdout is not None
        cancel_undo = interrupts.undo_if_stopped(self.stop)  # registered now, it comes before the removal of the draft
        try:
            self._send(layer, schema, records)
            reply: _Reply = pickle.load(self._process.stdout)
        except EOFError:
            raise OSError(None, f"the process that writes it ended with status {self._process.wait()}") from None
        except BaseException:
            self.stop()
            raise
        finally:
            cancel_undo()
        for message in reply.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if reply.failure is not None:
            raise reply.failure


@contextlib.contextmanager
def started() -> Iterator[GdalWriter]:
    """Start the process, and yield the function that writes through it. If none can start, this process writes."""
    try:
        child = _Child()
    except OSError:
        yield write_with_gdal
        return
    cancel_undo = interrupts.undo_if_stopped(child.stop)
    try:
        yield child.write
    finally:
        cancel_undo()
        child.close()
