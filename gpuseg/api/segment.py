"""`segment`, the main entry point."""

from typing import Any

from gpuseg import methods
from gpuseg.api.results import Segmentation
from gpuseg.api.signatures import taking
from gpuseg.io.rasters.reading import Reading
from gpuseg.running.arguments import request_for
from gpuseg.running.pipeline import run
from gpuseg.running.tiling import Tiling


@taking(Reading, Tiling)
def segment(
    image: Any,
    method: str = methods.DEFAULT,
    *,
    scale: float | str | None = None,
    n_segments: int | None = None,
    min_size: int | None = None,
    min_area: float | None = None,
    examples: Any = None,
    boundaries: Any = None,
    normalize: str = "robust",
    device: str = "auto",
    threads: int | None = None,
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
    min_area : float, optional
        The same in square metres.
    examples : optional
        Five to ten drawn objects that the result should resemble: polygons in any CRS, or a raster or array of ids
        with 0 for none. They choose the scale and adapt "auto". To cut another scene alike, pass it the
        `scale` and the `adaptation` in `result.chosen`.
    boundaries : optional
        Lines or polygons in any CRS, or a raster or array of zones, that no object crosses.
    normalize : {"robust", "none"}
        "robust" stretches each band's 1st to 99th percentile, cloud and sea aside, over 0-255 without clipping.
    device : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes whichever should finish first, and the CPU if a card fails. The labels do not depend on it.
    threads : int, optional
        CPU threads; by default one a core. The labels do not depend on it.

    Examples
    --------
    >>> import numpy as np, gpuseg
    >>> image = np.zeros((40, 40)); image[10:30, 10:30] = 1
    >>> gpuseg.segment(image).n_segments
    2
    """
    stop = {"scale": scale, "n_segments": n_segments, "min_size": min_size, "min_area": min_area}
    guides = {"examples": examples, "boundaries": boundaries}
    running = {"normalize": normalize, "device": device, "threads": threads}
    return Segmentation(*run(request_for(image, method, options | stop | guides | running)))
