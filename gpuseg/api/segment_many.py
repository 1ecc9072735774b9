"""`segment_many`: many separate images, such as chips, with the same options."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from cpu_fallback import available_threads
from gpuseg import methods
from gpuseg.api.results import Segmentation
from gpuseg.arrays import GpuArray, is_on_gpu
from gpuseg.errors import OptionError
from gpuseg.running.arguments import request_for
from gpuseg.running.chips import is_chip, run_in_order

if TYPE_CHECKING:
    from gpuseg.input_types import ImageLike


def _own_copy(image: ImageLike) -> ImageLike:
    """Copy a small array, since a loader may fill the same one again before it has been segmented."""
    if isinstance(image, np.ndarray) and is_chip(image.size):
        return image.copy()
    if is_on_gpu(image) and hasattr(image, "copy"):
        array = cast(GpuArray, image)
        if is_chip(array.size):
            with array.device:  # CuPy copies to the current GPU
                return array.copy()
    return image


def segment_many(
    images: Iterable[ImageLike], method: str = methods.DEFAULT, **options: object
) -> Iterator[Segmentation]:
    """Cut each of many images into objects, as `segment` does.

    Parameters
    ----------
    images : iterable
        Each is an image as `segment` takes it. Small ones are merged in batches, and so are taken a few batches ahead
        of the results. This may be a generator of any length.
    method : str, default "auto"
        The method's name.
    **options
        The keywords of `segment`. They apply to every image.

    Returns
    -------
    iterator of Segmentation
        One for each image, in order, with the labels that `segment` gives it.

    Raises
    ------
    OptionError
        If `images` is a single path, or cannot be iterated. An image's own error is raised when its result is due.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> chips = [np.indices((40, 40))[1] // width for width in (20, 10)]
    >>> [result.n_segments for result in gpuseg.segment_many(chips)]
    [2, 4]
    """
    if isinstance(images, str | os.PathLike) or not isinstance(images, Iterable):
        raise OptionError(f"images is {images!r}; give a list of images, or pass a single one to segment")
    threads = options.get("threads")
    cores = threads if isinstance(threads, int) and threads > 0 else available_threads()
    requests = (request_for(_own_copy(image), method, options) for image in images)
    return (Segmentation(finished) for finished in run_in_order(requests, cores))
