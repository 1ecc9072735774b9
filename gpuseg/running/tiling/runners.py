"""Running a Dask graph: on threads here, on a cluster that we start, or on the user's."""

import contextlib
import logging
import signal
import sys
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import islice
from typing import Any

import psutil

from gpuseg import interrupts, progress
from gpuseg.errors import DeviceError, first_line

TaskGraph = dict[str, Any]


class _Stopper(progress.Compiles):
    """Ends a task at its next merge round once the run is over, since a thread cannot be interrupted."""

    def __init__(self) -> None:
        super().__init__()
        self.stopped = threading.Event()

    def stage(self, name: str, fraction: float) -> None:
        if self.stopped.is_set():
            raise CancelledError


def _given(shared: Any, tasks: TaskGraph) -> TaskGraph:
    return {key: (function, shared, *args) for key, (function, *args) in tasks.items()}


def _in_order(futures: Iterator[Any], count: int, ahead: int, stage: str) -> Iterator[Any]:
    """The results. A future is made only when it is at most `ahead` of the one that is awaited."""
    progress.stage(stage)
    pending = deque(islice(futures, ahead))
    try:
        for done in range(1, count + 1):
            found = pending.popleft().result()
            pending.extend(islice(futures, 1))
            progress.stage(stage, done / count)
            yield found
    finally:
        for future in pending:
            future.cancel()


class Runner:
    """Runs tasks of (function, *args) on threads. Every function gets a shared value before its args."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    @contextlib.contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        stopper = _Stopper()
        with ThreadPoolExecutor(self._threads, initializer=progress.install, initargs=(stopper,)) as pool:
            try:
                yield pool
            finally:
                stopper.stopped.set()

    def __call__(self, shared: Any, tasks: TaskGraph, stage: str) -> list[Any]:
        """Each task's result. An argument may be another's key."""
        import dask.threaded

        done, keys, graph = [], list(tasks), {"shared": shared, **_given("shared", tasks)}

        def finished(key: str, *_: Any) -> None:
            done.append(key)
            progress.stage(stage, len(done) / len(keys))

        progress.stage(stage)
        with self._pool() as pool:
            return list(dask.threaded.get(graph, keys, pool=pool, callbacks=[(None, None, None, finished, None)]))

    def stream(self, shared: Any, tasks: TaskGraph, stage: str) -> Iterator[Any]:
        """The results of independent tasks in their order, while a few later ones are at work.

        With one thread, none is at work while the caller is.
        """
        with self._pool() as pool:
            futures = (pool.submit(function, shared, *args) for function, *args in tasks.values())
            if self._threads > 1:
                yield from _in_order(futures, len(tasks), 2 * self._threads, stage)
                return
            for done, future in enumerate(futures):
                progress.stage(stage, done / len(tasks))
                yield future.result()


class _Cluster(Runner):
    def __init__(self, client: Any) -> None:
        self._client = client

    @contextlib.contextmanager
    def _holding(self, shared: Any) -> Iterator[list[Any]]:
        """The futures to cancel in the end, beginning with that of the shared value."""
        from distributed import KilledWorker

        client, name = self._client, f"shared-{uuid.uuid4().hex}"
        futures = client.get({name: shared}, [name], sync=False)
        try:
            with contextlib.suppress(Exception):  # Dask sends a task where its inputs are, so one worker would get all
                client.replicate(futures[0])
            yield (futures := list(futures))
        except (KilledWorker, CancelledError) as error:
            raise DeviceError(
                f"the cluster lost a task ({first_line(error)}); run again to resume, with a smaller --tile-size "
                "if workers ran out of memory"
            ) from None
        finally:
            if client.status == "running":
                client.cancel(futures)

    def __call__(self, shared: Any, tasks: TaskGraph, stage: str) -> list[Any]:
        from distributed import as_completed

        progress.stage(stage)
        with self._holding(shared) as held:
            held += (futures := self._client.get(_given(held[0], tasks), list(tasks), sync=False))
            for done, future in enumerate(as_completed(futures, loop=self._client.loop), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                progress.stage(stage, done / len(tasks))
            return self._client.gather(futures)

    def stream(self, shared: Any, tasks: TaskGraph, stage: str) -> Iterator[Any]:
        with self._holding(shared) as (held,):
            futures = (self._client.submit(function, held, *args, key=key) for key, (function, *args) in tasks.items())
            yield from _in_order(futures, len(tasks), 2 * sum(self._client.nthreads().values()) + 2, stage)


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal. Those started here inherit a block on it, and are stopped by us."""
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


def local_cluster(workers: int, threads: int = 1) -> Any:
    """Worker processes that listen on loopback alone, with no dashboard."""
    from distributed import LocalCluster

    with _deaf_children():
        return LocalCluster(
            n_workers=workers, threads_per_worker=threads, host="127.0.0.1", memory_limit=None,
            dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL, scheduler_kwargs={"dashboard": False},
        )  # fmt: skip


def _kill_workers() -> None:
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if "resource_tracker import" not in " ".join(child.cmdline()):
                child.kill()


@contextlib.contextmanager
def runner(threads: int, workers: int | None, scheduler: str | None, client: Any) -> Iterator[Runner]:
    """`threads` are the tasks at once in this process, or in each of the `workers`."""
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
