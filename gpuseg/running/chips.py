"""Running many requests in order. Small scenes, or chips, are merged in batches."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from gpuseg import progress
from gpuseg.backend.cpu import CpuBackend
from gpuseg.errors import GpusegError
from gpuseg.running.finished import Finished
from gpuseg.running.one_piece import run_batch
from gpuseg.running.pipeline import run
from gpuseg.running.request import Request

_CHIP_VALUES = 1 << 22  # as 1024 x 1024 x 4. A larger image keeps all the cores busy by itself.
# The working memory of a full batch. A CPU's holds 8 chips of 256 x 256 x 4; more were no quicker.
_CPU_BATCH_BYTES = 72 << 20
_GPU_BATCH_BYTES = 512 << 20
_LARGEST_BATCH = 64  # chips


def is_chip(values: int) -> bool:
    """Return whether an image with this many values in all its bands is small enough for a batch."""
    return values <= _CHIP_VALUES


def _may_share(request: Request) -> bool:
    """Return whether a request may wait for a batch.

    An open dataset may not: a loader may close it for the next.
    """
    source = request.source
    is_small = request.execution.tiling is None and is_chip(request.pixels * len(source.bands))
    return is_small and not any(layer.is_held_open for layer in source.layers)


def _is_full(batch: Sequence[Request], most: int) -> bool:
    """Return whether a batch has `most` chips, or fills its device's share of memory."""
    room = _CPU_BATCH_BYTES if batch[0].backend.name == "cpu" else _GPU_BATCH_BYTES
    need = sum(request.pixels * request.bytes_per_pixel for request in batch)
    return len(batch) >= min(most, _LARGEST_BATCH) or need >= room


def _batches(requests: Iterator[Request], threads: int) -> Iterator[list[Request]]:
    """Group chips that follow each other on one device. Any other scene is a batch of one.

    Batches begin with one chip and grow, so that the first results come soon, and a few chips still fill the threads.
    An error in making a request comes after the requests before it.
    """
    batch: list[Request] = []
    taken = 0
    try:
        for request in requests:
            if batch and not (_may_share(request) and request.backend.name == batch[0].backend.name):
                yield batch
                batch = []
            batch.append(request)
            at_once = threads if request.backend.name == "cpu" else 1
            if not _may_share(request) or _is_full(batch, most=taken // at_once):
                taken += len(batch)
                yield batch
                batch = []
    except Exception:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def _results(batch: Sequence[Request]) -> list[Finished | GpusegError]:
    """Return each chip's result. An error takes the place of the one that caused it, and ends the list."""
    try:
        return list(run_batch(batch))
    except GpusegError as error:
        if len(batch) == 1:
            return [error]
    results: list[Finished | GpusegError] = []
    for request in batch:
        results += _results([request])
        if isinstance(results[-1], GpusegError):
            break
    return results


def _raising(results: list[Finished | GpusegError]) -> Iterator[Finished]:
    """Yield results, and raise an error in its turn."""
    for result in results:
        if isinstance(result, GpusegError):
            raise result
        yield result


def run_in_order(requests: Iterator[Request], threads: int) -> Iterator[Finished]:
    """Yield each request's result. On the CPU each thread has its own batch. An error is raised in its turn."""
    pending: deque[Future[list[Finished | GpusegError]]] = deque()
    batches = _batches(requests, threads)

    def all_but(count: int) -> Iterator[Finished]:
        """Yield the results of the pending batches, but for the last `count`."""
        while len(pending) > count:
            yield from _raising(pending.popleft().result())

    pool = ThreadPoolExecutor(threads, initializer=progress.install, initargs=(progress.CompilingOnly(),))
    try:
        while True:
            try:
                batch = next(batches, None)
            except Exception:
                yield from all_but(0)
                raise
            if batch and _may_share(batch[0]) and batch[0].backend.name == "cpu":
                one_thread = CpuBackend(1)
                pending.append(pool.submit(_results, [request.on(one_thread) for request in batch]))
                yield from all_but(threads)
                continue
            yield from all_but(0)
            if batch is None:
                return
            if _may_share(batch[0]):
                yield from _raising(_results(batch))
            else:
                yield run(batch[0])
    finally:
        pool.shutdown(cancel_futures=True)
