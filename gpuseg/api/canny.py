"""`canny`: the multispectral edge detector on its own."""

from collections.abc import Sequence
from typing import Any

from gpuseg.api.signatures import taking
from gpuseg.arrays import HostArray
from gpuseg.errors import OptionError
from gpuseg.imaging.canny import edge_strength
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.rasters.reading import Reading
from gpuseg.methods.edge_guided import EdgeGuidedOptions
from gpuseg.options import Stop, check_list
from gpuseg.running.one_piece import load
from gpuseg.running.request import Request
from gpuseg.running.self_check import backend_for


def detect(
    source: Source, options: EdgeGuidedOptions, thresholds: Any, normalize: str, device: str, threads: int | None
) -> tuple[HostArray, Raster]:
    if thresholds is not None:
        thresholds = check_list("thresholds", thresholds, float)
        if len(thresholds) != 2 or thresholds[0] > thresholds[1]:
            raise OptionError(f"thresholds is {thresholds}; give the low one and then the high one")

    def work(request: Request) -> tuple[HostArray, Raster]:
        raster, scene, _ = load(request)
        strength = edge_strength(scene, options.sigma, options.high_quantile, options.low_ratio, thresholds)
        return request.backend.to_host(strength), raster

    backend = backend_for(device, threads, "edge-guided", source, one_pass=True)
    return Request(source, "edge-guided", options, Stop(), normalize, backend).attempt(work)


@taking(Reading)
def canny(
    image: HostArray,
    *,
    sigma: float = 1.0,
    high_quantile: float = 0.7,
    low_ratio: float = 0.3,
    thresholds: Sequence[float] | None = None,
    normalize: str = "robust",
    device: str = "auto",
    threads: int | None = None,
    **reading: Any,
) -> HostArray:
    """Find thin edges in all bands at once, so also between colours of equal brightness.

    Parameters
    ----------
    image
        As for `segment`.
    sigma : float
        Gaussian smoothing, in pixels.
    high_quantile, low_ratio : float
        The high threshold is this quantile of the candidate points' gradients; the low one is this share of it.
    thresholds : (low, high), optional
        Fixed thresholds instead, in (stretched) value per pixel.

    Returns
    -------
    numpy (rows, cols) float32
        0 off the edges and on nodata. On an edge it rises from just above 0 at the low threshold to 1 at the high.
    """
    options = EdgeGuidedOptions(sigma=sigma, high_quantile=high_quantile, low_ratio=low_ratio)
    return detect(Source(image, **reading), options, thresholds, normalize, device, threads)[0]
