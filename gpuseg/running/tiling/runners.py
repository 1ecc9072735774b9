"""Running a Dask graph: on threads here, on a cluster that we start, or on the user's."""

import contextlib
import logging
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any

import psutil

from gpuseg import interrupts, progress
from gpuseg.errors import DeviceError, first_line

TaskGraph = dict[str, Any]
# Runs a graph of (function, *args) and gives each task's result. Every function gets a shared value before its args.
Runner = Callable[[Any, TaskGraph, str], list[Any]]  # that value, the graph and a stage's name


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


def _on_threads(count: int, shared: Any, tasks: TaskGraph, stage: str) -> list[Any]:
    import dask.threaded

    stopper, done, keys, graph = _Stopper(), [], list(tasks), {"shared": shared, **_given("shared", tasks)}

    def finished(key: str, *_: Any) -> None:
        done.append(key)
        progress.stage(stage, len(done) / len(keys))

    progress.stage(stage)
    with ThreadPoolExecutor(count, initializer=progress.install, initargs=(stopper,)) as pool:
        try:
            return list(dask.threaded.get(graph, keys, pool=pool, callbacks=[(None, None, None, finished, None)]))
        finally:
            stopper.stopped.set()


def _on_cluster(client: Any, shared: Any, tasks: TaskGraph, stage: str) -> list[Any]:
    from distributed import KilledWorker, as_completed

    progress.stage(stage)
    keys, name = list(tasks), f"shared-{uuid.uuid4().hex}"
    futures = (held,) = client.get({name: shared}, [name], sync=False)
    try:
        with contextlib.suppress(Exception):  # Dask sends a task where its inputs are, so one worker would get them all
            client.replicate(held)
        futures = client.get(_given(held, tasks), keys, sync=False)
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.status in ("error", "cancelled"):
                future.result()
            progress.stage(stage, done / len(keys))
        return client.gather(futures)
    except (KilledWorker, CancelledError) as error:
        raise DeviceError(
            f"the cluster lost a task ({first_line(error)}); run again to resume, with a smaller --tile-size "
            "if workers ran out of memory"
        ) from None
    finally:
        if client.status == "running":
            client.cancel(futures)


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
        yield partial(_on_threads, threads) if client is None else partial(_on_cluster, client)
