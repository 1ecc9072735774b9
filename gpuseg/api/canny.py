"""`canny`: the multispectral edge detector on its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from gpuseg.api.shared_options import shared_options
from gpuseg.arrays import HostArray
from gpuseg.errors import OptionError
from gpuseg.imaging.canny import edge_strength
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.raster import Raster
from gpuseg.methods.edge_guided import EdgeGuidedOptions
from gpuseg.options import Stop, check_list
from gpuseg.running.one_piece import load
from gpuseg.running.request import Request
from gpuseg.running.self_check import backend_for

if TYPE_CHECKING:
    from affine import Affine

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, WindowLike


def detect_edges(
    source: Source,
    options: EdgeGuidedOptions,
    thresholds: Sequence[float] | None,
    normalize: str,
    device: str,
    threads: int | None,
) -> tuple[HostArray, Raster]:
    """Return the edge strength of an image, and the raster that was read."""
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


def canny(
    image: ImageLike,
    *,
    sigma: float = 1.0,
    high_quantile: float = 0.7,
    low_ratio: float = 0.3,
    thresholds: Sequence[float] | None = None,
    normalize: Literal["robust", "none"] = "robust",
    device: str = "auto",
    threads: int | None = None,
    bands: Sequence[int] | None = None,
    band_names: Sequence[str] | None = None,
    nodata: float | Sequence[float] | None = None,
    nodata_when: Literal["any", "all"] = "any",
    value_scale: float | Sequence[float] | None = None,
    value_offset: float | Sequence[float] | None = None,
    mask: MaskLike | None = None,
    mask_values: float | Sequence[float] | None = None,
    mask_bits: int | Sequence[int] | None = None,
    mask_band: int | str | None = None,
    window: WindowLike | None = None,
    bounds: Sequence[float] | None = None,
    mosaic: bool = False,
    overlap: Literal["last", "first"] = "last",
    to_crs: CrsLike | None = None,
    channel_axis: int | None = None,
    transform: Affine | None = None,
    crs: CrsLike | None = None,
    **reading: object,
) -> HostArray:
    """Find thin edges in all bands at once, and so also between colours of equal brightness.

    Parameters
    ----------
    image : path, dataset, array, xarray object, or a list of these
        As for `segment`.
    sigma : float, default 1.0
        The standard deviation of the Gaussian smoothing, in pixels.
    high_quantile : float, default 0.7
        The high threshold is this quantile of the gradient at the candidate edge points.
    low_ratio : float, default 0.3
        The low threshold, as a share of the high one.
    thresholds : (low, high), optional
        Fixed thresholds in place of those two, in normalized value per pixel.
    normalize, device, threads
        As for `segment`.

    Returns
    -------
    numpy.ndarray of float32, shape (rows, cols)
        0 off the edges and on nodata. On an edge it rises from just above 0 at the low threshold to 1 at the high.

    Other Parameters
    ----------------
    bands, band_names, nodata, nodata_when, value_scale, value_offset, mask, mask_values, mask_bits, mask_band
        How the image's values are read, as for `segment`.
    window, bounds, mosaic, overlap, to_crs, channel_axis, transform, crs
        Where the image lies, and which part of it is read, as for `segment`.
    **reading
        There are no others. An unknown keyword raises `OptionError`, with a list of the known ones.

    Raises
    ------
    InputError
        If the image cannot be read.
    OptionError
        If an option is unknown or out of range.
    TooLargeError
        If the image does not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> image = np.zeros((20, 20))
    >>> image[:, 10] = 0.5
    >>> image[:, 11:] = 1
    >>> strength = gpuseg.canny(image)
    >>> np.flatnonzero(strength[10]).tolist()
    [10]
    """
    shared = shared_options(locals())
    options = EdgeGuidedOptions(sigma=sigma, high_quantile=high_quantile, low_ratio=low_ratio)
    source = Source(image, **shared, **reading)
    strength, _ = detect_edges(source, options, thresholds, normalize, device, threads)
    return strength
