"""`segment`, the main entry point."""

from collections.abc import Sequence
from typing import Any

from gpuseg import methods
from gpuseg.api.results import Segmentation
from gpuseg.backend.devices import is_device_name
from gpuseg.io.source import Source
from gpuseg.options import Stop
from gpuseg.running.job import Job
from gpuseg.running.self_check import backend_for
from gpuseg.running.tiling import Tiling


def segment(
    image: Any,
    method: str = methods.DEFAULT,
    *,
    scale: float | str | None = None,
    n_segments: int | None = None,
    min_size: int | None = None,
    examples: Any = None,
    boundaries: Any = None,
    bands: Sequence[int] | None = None,
    nodata: float | Sequence[float] | None = None,
    mask: Any = None,
    window: Sequence[int] | None = None,
    bounds: Sequence[float] | None = None,
    channel_axis: int | None = None,
    normalize: str = "robust",
    device: str = "auto",
    threads: int | None = None,
    tile_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    work_dir: Any = None,
    **options: Any,
) -> Segmentation:
    """Cut an image into objects.

    Parameters
    ----------
    image
        A path or GDAL URL, an open rasterio dataset, a numpy, masked or CuPy array of shape (bands, rows, cols) or
        (rows, cols), an xarray DataArray or Dataset, or a list of these (stacked as bands). It is never modified.
    method : str
        The method, whose own options are given as further keywords. See docs/methods.md.
    scale : float or "auto", optional
        How far to merge: larger gives larger objects. Each merging method has a default. With "auto" it takes the
        scale at which its objects are most like those of the method "auto", and reports that in `result.chosen`.
    n_segments : int, optional
        Stop at exactly this many objects instead.
    min_size : int, optional
        Merge objects with fewer pixels into their cheapest neighbour.
    examples : optional
        Five to ten drawn objects that the result should resemble: polygons in any CRS, or a raster or array of ids
        with 0 for none. They choose the scale and adapt "auto". To cut another scene alike, pass it the
        `scale` and the `adaptation` in `result.chosen`.
    boundaries : optional
        Lines or polygons in any CRS, or a raster or array of zones, that no object crosses.
    bands : list of int, optional
        The bands to use, from 1. By default all but alpha.
    nodata : float or list of float, optional
        The value or values that mean no data, in place of the files'.
    mask : optional
        True where pixels are valid: an array, a raster, or polygons in any CRS.
    window, bounds : optional
        The part to segment: (col, row, width, height) in pixels, or (left, bottom, right, top) in the image's CRS.
    channel_axis : int, optional
        The axis of an array that holds the bands: -1 for scikit-image's order.
    normalize : {"robust", "none"}
        "robust" stretches each band's 1st to 99th percentile, cloud and sea aside, over 0-255 without clipping.
    device : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes whichever should finish first, and the CPU if a card fails. The labels do not depend on it.
    threads : int, optional
        CPU threads; by default one a core. The labels do not depend on it.
    tile_size : int, optional
        Work in tiles of this side. That also happens by itself when the scene does not fit in memory.
    workers, scheduler, client : optional
        Run the tiles on a local Dask cluster of this many processes, on the cluster at this address, or through this
        `distributed.Client`. By default they run on threads.
    work_dir : path, optional
        Where tiles are kept during the run, and where a killed run finds them again. All workers must see it.

    Examples
    --------
    >>> import numpy as np, gpuseg
    >>> image = np.zeros((40, 40)); image[10:30, 10:30] = 1
    >>> gpuseg.segment(image).n_segments
    2
    """
    configured, stop = methods.configure(method, options), Stop(scale, n_segments, min_size)
    source = Source(
        image, bands=bands, nodata=nodata, mask=mask, window=window, bounds=bounds, channel_axis=channel_axis
    )
    tiling = Tiling(tile_size, workers, scheduler, client, work_dir)
    # With a cluster, `device` is the workers' affair: this machine may have no GPU, and a card may take one process.
    backend = backend_for("cpu" if tiling.has_cluster and is_device_name(device) else device, threads, method, source)
    job = Job(source, method, configured, stop, normalize, backend, examples, boundaries)
    if tiling.is_asked_for or job.needs_tiles():
        from gpuseg.running.tiling.run import run_tiled

        return Segmentation(*run_tiled(job, tiling, device, threads))
    return Segmentation(*job.run())
