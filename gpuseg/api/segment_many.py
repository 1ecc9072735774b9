"""`segment_many`: many separate images, such as chips, with the same options."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from cpu_fallback import available_threads
from gpuseg import methods, progress
from gpuseg.api.results import Segmentation
from gpuseg.backend.cpu import CpuBackend
from gpuseg.errors import OptionError
from gpuseg.running.job import Finished
from gpuseg.running.request import Asked, finish, request_for

_SMALL = 1 << 22  # values, as 1024 x 1024 x 4. A larger image keeps all the cores busy by itself.


def _own_copy(image: object) -> object:
    """Copy a small array, since a loader may fill the same one again while it is being segmented."""
    return image.copy() if isinstance(image, np.ndarray) and image.size <= _SMALL else image


def _shares_the_cores(request: Asked) -> bool:
    job = request.job
    return request.tiling is None and job.backend.name == "cpu" and job.pixels * len(job.source.bands) <= _SMALL


def _in_order(requests: Iterator[Asked], threads: int) -> Iterator[Finished]:
    """Run small images side by side, one to a thread, and others in turn. An error waits for the results before it."""
    pending: deque[Future[Finished]] = deque()
    pool = ThreadPoolExecutor(threads, initializer=progress.install, initargs=(progress.Compiles(),))
    try:
        while True:
            try:
                request = next(requests, None)
            except Exception:
                yield from (future.result() for future in pending)
                raise
            is_pooled = request is not None and _shares_the_cores(request)
            if request is not None and is_pooled:
                pending.append(pool.submit(request.job.on(CpuBackend(1)).run))
            while len(pending) > (threads if is_pooled else 0):
                yield pending.popleft().result()
            if request is None:
                return
            if not is_pooled:
                yield finish(request)
    finally:
        pool.shutdown(cancel_futures=True)


def segment_many(images: Iterable[object], method: str = methods.DEFAULT, **options: object) -> Iterator[Segmentation]:
    """Cut each of many images into objects, as `segment` does.

    Parameters
    ----------
    images : iterable
        Each is an image as `segment` takes it. They are taken a few ahead of the results, so this may be a generator
        of any length.
    method : str
    **options
        Those of `segment`. They apply to every image.

    Returns
    -------
    iterator of Segmentation
        One for each image, in order, with the labels that `segment` gives it. An image's error is raised in its turn.

    Examples
    --------
    >>> import numpy as np, gpuseg
    >>> chips = [np.indices((40, 40))[1] // width for width in (20, 10)]
    >>> [result.n_segments for result in gpuseg.segment_many(chips)]
    [2, 4]
    """
    if isinstance(images, str | os.PathLike) or not isinstance(images, Iterable):
        raise OptionError(f"images is {images!r}; give a list of images, or pass a single one to segment")
    threads = options.get("threads")
    requests = (request_for(_own_copy(image), method, options) for image in images)
    cores = threads if isinstance(threads, int) and threads > 0 else available_threads()
    return (Segmentation(*finished) for finished in _in_order(requests, cores))
