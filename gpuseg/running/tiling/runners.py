"""Running a pass over tiles on Dask: on threads here, on a cluster that we start, or on the user's."""

from __future__ import annotations

import contextlib
import logging
import signal
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import psutil

from gpuseg import interrupts, progress
from gpuseg.errors import DeviceError, first_line

if TYPE_CHECKING:
    import distributed
    from distributed import Client


T = TypeVar("T")
Arguments = Sequence[tuple[object, ...]]  # of each task of a pass
Prerequisites = Sequence[Sequence[int]]  # for each task, the numbers of those that must end before it


Tasks: TypeAlias = "dict[str, tuple[_Call, *tuple[str, ...]]]"  # by key: the call, and its prerequisites' keys


class _Stopper(progress.CompilingOnly):
    """Ends a task at its next merge round once the run is over, since a thread cannot be interrupted."""

    def __init__(self) -> None:
        super().__init__()
        self.stopped = threading.Event()

    def stage(self, name: str, fraction: float) -> None:
        """Raise CancelledError if the run is over."""
        if self.stopped.is_set():
            raise CancelledError


@dataclass(frozen=True)
class _Opaque:
    """A value that Dask passes on as it is. It would look into a tuple or a list for tasks and keys."""

    value: object


@dataclass(frozen=True)
class _Call:
    """One task's function and arguments, which Dask also passes on as they are."""

    function: Callable[..., object]
    arguments: tuple[object, ...]


def _call(shared: _Opaque, call: _Call, *_: object) -> object:
    """Run one task. The further arguments are the results of its prerequisites, which only set the order."""
    return call.function(shared.value, *call.arguments)


def _tasks(function: Callable[..., object], arguments: Arguments, after: Prerequisites = ()) -> Tasks:
    """Return by its key what `_call` takes for each task, besides the shared value."""
    name = function.__name__.strip("_")
    token = uuid.uuid4().hex
    after = after or [()] * len(arguments)
    # Dask groups tasks by the first word, and deals out a group without prerequisites as workers come free.
    keys = [f"{'join' if earlier else name}-{token}-{number:07}" for number, earlier in enumerate(after)]
    return {
        key: (_Call(function, own), *(keys[number] for number in earlier))
        for key, own, earlier in zip(keys, arguments, after)
    }


def _graph(shared: object, tasks: Tasks) -> dict[str, object]:
    """Return Dask's graph. `shared` is the key or the future of the shared value."""
    return {key: (_call, shared, *own) for key, own in tasks.items()}


def _in_order(futures: Iterator[Future[T]], count: int, ahead: int, stage: str) -> Iterator[T]:
    """Yield the futures' results.

    A future is made only when it is at most `ahead` of the one that is awaited.
    """
    progress.stage(stage)
    pending = deque(islice(futures, ahead))
    try:
        for done in range(1, count + 1):
            result = pending.popleft().result()
            pending.extend(islice(futures, 1))
            progress.stage(stage, done / count)
            yield result
    finally:
        for future in pending:
            future.cancel()


class Runner:
    """Runs passes on threads. Each task of a pass is `function(shared, *arguments)`, and may be run twice."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    @contextlib.contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        """Yield a pool of threads, whose tasks are stopped when the block ends."""
        stopper = _Stopper()
        with ThreadPoolExecutor(self._threads, initializer=progress.install, initargs=(stopper,)) as pool:
            try:
                yield pool
            finally:
                stopper.stopped.set()

    def each(
        self, function: Callable[..., T], shared: object, arguments: Arguments, stage: str, after: Prerequisites = ()
    ) -> list[T]:
        """Return each task's result, and report the progress under the name `stage`."""
        import dask.threaded

        tasks = _tasks(function, arguments, after)
        keys = list(tasks)
        graph = {"shared": _Opaque(shared), **_graph("shared", tasks)}
        done = []

        def finished(key: str, *_: object) -> None:
            done.append(key)
            progress.stage(stage, len(done) / len(keys))

        progress.stage(stage)
        with self._pool() as pool:
            return list(dask.threaded.get(graph, keys, pool=pool, callbacks=[(None, None, None, finished, None)]))

    def stream(self, function: Callable[..., T], shared: object, arguments: Arguments, stage: str) -> Iterator[T]:
        """Yield the results of independent tasks in their order, while a few later ones are at work.

        With one thread, none is at work while the caller is.
        """
        with self._pool() as pool:
            calls = (_Call(function, own) for own in arguments)
            futures = (cast("Future[T]", pool.submit(_call, _Opaque(shared), call)) for call in calls)
            if self._threads > 1:
                yield from _in_order(futures, len(arguments), 2 * self._threads, stage)
                return
            for done, future in enumerate(futures):
                progress.stage(stage, done / len(arguments))
                yield future.result()


class _Cluster(Runner):
    """Runs passes on a Dask cluster."""

    def __init__(self, client: Client) -> None:
        self._client = client

    @contextlib.contextmanager
    def _holding(self, shared: object) -> Iterator[list[distributed.Future]]:
        """Send the shared value to the workers.

        Yield a list of the futures to cancel in the end, with its own first.
        """
        from distributed import KilledWorker

        client = self._client
        name = f"shared-{uuid.uuid4().hex}"
        futures = client.get({name: _Opaque(shared)}, [name], sync=False)
        try:
            with contextlib.suppress(Exception):  # Dask sends a task where its inputs are, so one worker would get all
                client.replicate(futures[0])
            futures = list(futures)
            yield futures
        except (KilledWorker, CancelledError) as error:
            raise DeviceError(
                f"the cluster lost a task ({first_line(error)}); run again to resume, with a smaller --tile-size "
                "if workers ran out of memory"
            ) from None
        finally:
            if client.status == "running":
                client.cancel(futures)

    def each(
        self, function: Callable[..., T], shared: object, arguments: Arguments, stage: str, after: Prerequisites = ()
    ) -> list[T]:
        """Submit all tasks as one graph, and gather their results."""
        from distributed import as_completed

        tasks = _tasks(function, arguments, after)
        progress.stage(stage)
        with self._holding(shared) as held:
            futures = self._client.get(_graph(held[0], tasks), list(tasks), sync=False)
            held += futures
            for done, future in enumerate(as_completed(futures, loop=self._client.loop), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                progress.stage(stage, done / len(tasks))
            return list(self._client.gather(futures))

    def stream(self, function: Callable[..., T], shared: object, arguments: Arguments, stage: str) -> Iterator[T]:
        """Submit tasks a few ahead of the one that is awaited."""
        tasks = _tasks(function, arguments)
        with self._holding(shared) as (held,):
            futures = (self._client.submit(_call, held, *own, key=key) for key, own in tasks.items())
            yield from _in_order(futures, len(tasks), 2 * sum(self._client.nthreads().values()) + 2, stage)


@contextlib.contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C in the processes that start within the block.

    It reaches all of a terminal's, but we stop these.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting this helper lifts the block, so it comes first. It tidies up after a stop, and need not say so.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def local_cluster(workers: int, threads: int = 1) -> distributed.LocalCluster:
    """Start worker processes that listen on loopback alone, with no dashboard."""
    from distributed import LocalCluster

    with _children_ignore_ctrl_c():
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            memory_limit=None,
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False},
        )


def _kill_workers() -> None:
    """Kill this process's children, but for the helper that tidies up after them."""
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if "resource_tracker import" not in " ".join(child.cmdline()):
                child.kill()


@contextlib.contextmanager
def runner(threads: int, workers: int | None, scheduler: str | None, client: Client | None) -> Iterator[Runner]:
    """Yield the runner for these options.

    `threads` are the tasks at once in this process, or in each of the `workers`.
    """
    with contextlib.ExitStack() as stack:
        if client is None and (workers or scheduler):
            from distributed import Client

            stack.callback(interrupts.undo_if_stopped(_kill_workers))
            try:
                target = scheduler or stack.enter_context(local_cluster(workers or 1, threads))
                client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
            except (OSError, ValueError, RuntimeError) as error:
                remedy = "check the address" if scheduler else "in a script, call it under `if __name__ == '__main__':`"
                raise DeviceError(f"cannot reach the Dask cluster ({first_line(error)}); {remedy}") from None
        yield Runner(threads) if client is None else _Cluster(client)
