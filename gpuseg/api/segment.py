"""`segment`, the main entry point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from gpuseg import methods
from gpuseg.api.results import Segmentation
from gpuseg.api.shared_options import shared_options
from gpuseg.running.arguments import request_for
from gpuseg.running.pipeline import run

if TYPE_CHECKING:
    from affine import Affine
    from distributed import Client

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, ObjectsLike, PathLike, WindowLike


def segment(
    image: ImageLike,
    method: str = methods.DEFAULT,
    *,
    scale: float | Literal["auto"] | None = None,
    n_segments: int | None = None,
    min_size: int | None = None,
    min_area: float | None = None,
    examples: ObjectsLike | None = None,
    boundaries: ObjectsLike | None = None,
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
    tile_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    work_dir: PathLike | None = None,
    **options: object,
) -> Segmentation:
    """Cut an image into objects.

    Parameters
    ----------
    image : path, dataset, array, xarray object, or a list of these
        A path or GDAL URL, an open rasterio dataset, a numpy, masked or CuPy array of shape (bands, rows, cols) or
        (rows, cols), or an xarray DataArray or Dataset. A list is stacked as bands. The image is never modified.
    method : str, default "auto"
        The method's name. docs/methods.md helps to choose one.
    scale : float or "auto", optional
        How far to merge: larger gives larger objects. Each merging method has a default. With "auto" it takes the
        scale at which its objects are most like those of the method "auto", and reports that in `result.chosen`.
    n_segments : int, optional
        Stop at exactly this many objects, in place of a scale.
    min_size : int, optional
        Merge each object with fewer pixels into its most similar neighbour.
    min_area : float, optional
        The same as `min_size`, in square metres.
    examples : polygons, raster or array, optional
        Five to ten drawn objects that the result should resemble: polygons in any CRS, or ids with 0 for none. They
        choose the scale, and adapt the method "auto". To cut another scene alike, pass it the `scale` and the
        `adaptation` in `result.chosen`.
    boundaries : lines, polygons, raster or array, optional
        Lines or polygons in any CRS, or an image of zones, that no object crosses.
    normalize : {"robust", "none"}, default "robust"
        "robust" stretches each band's 1st to 99th percentile, cloud and sea aside, over 0-255 without clipping.
    device : {"auto", "cpu", "cuda", "cuda:N"}, default "auto"
        "auto" takes whichever should finish first, and the CPU if a GPU fails. The labels do not depend on it.
    threads : int, optional
        The number of CPU threads; by default one for each core. The labels do not depend on it.

    Returns
    -------
    Segmentation
        The objects, which it gives as a label image, as a GeoDataFrame or as files.

    Other Parameters
    ----------------
    bands : list of int, optional
        The bands to use, counted from 1. By default all but alpha.
    band_names : list of str, optional
        A name for each band in use, in place of the files'.
    nodata : float or list of float, optional
        The value or values that mean no data, in place of the files'.
    nodata_when : {"any", "all"}, default "any"
        Whether a pixel is left out when any band has no data, or only when all have none, as suits a time series.
    value_scale, value_offset : float or list of float, optional
        A stored number n stands for ``n * value_scale + value_offset`` in attributes and saved models. Give one for all
        bands, or one for each band in use. They take the place of the files' tags and of a cube's STAC metadata.
    mask : array, raster or polygons, or a list of these, optional
        True where pixels are valid. Polygons may be in any CRS. Several masks, or a cube, are matched to the image's
        dates or tiles.
    mask_values : list of float, optional
        The values of the mask that are valid, as of a scene classification layer.
    mask_bits : list of int, optional
        Leave out a pixel if any of these bits of the mask is set, as of Landsat's QA_PIXEL. The lowest bit is 0.
    mask_band : int or str, optional
        The band to use of a mask that has several, as Planet's has: its number from 1, or its name.
    window : (col, row, width, height), optional
        The part of the image to use, in pixels.
    bounds : (left, bottom, right, top), optional
        The part of the image to use, in its CRS.
    mosaic : bool, default False
        The files, or those of a folder, lie side by side. Those that lie on each other may be a tile's bands.
    overlap : {"last", "first"}, default "last"
        Which file of a mosaic gives a pixel that several have.
    to_crs : optional
        Warp the files to this CRS, by nearest neighbour, as a mosaic across UTM zones needs. The result, `window` and
        `bounds` are then in it.
    channel_axis : int, optional
        The axis of an array that holds the bands: -1 for scikit-image's order.
    transform : affine.Affine, optional
        Where an image lies that does not say so itself.
    crs : optional
        The CRS of an image that has none, in any form that rasterio takes.
    tile_size : int, optional
        Work in tiles of this side. That also happens by itself when the scene would need over 1 GB in one piece.
    workers : int, optional
        Run the tiles on a local Dask cluster of this many processes. By default they run on threads.
    scheduler : str, optional
        Run the tiles on the Dask cluster at this address.
    client : distributed.Client, optional
        Run the tiles through this client.
    work_dir : path, optional
        Where tiles are kept during the run, and where a killed run finds them again. All workers must see it.
    **options
        The method's own options, which its page in docs/methods lists.

    Raises
    ------
    InputError
        If the image, the mask, the examples or the boundaries cannot be read, or do not fit together.
    OptionError
        If an option is unknown, out of range, or not one of this method.
    TooLargeError
        If the scene does not fit in memory and cannot be done in tiles.
    DeviceError
        If the GPU that was asked for cannot be used.

    See Also
    --------
    hierarchy : Merge once, and cut at many scales.
    segment_many : Segment many small images with the same options.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> image = np.zeros((40, 40))
    >>> image[10:30, 10:30] = 1
    >>> result = gpuseg.segment(image)
    >>> result.n_segments
    2
    >>> result.labels[20, 8:12].tolist()
    [1, 1, 2, 2]
    """
    shared = shared_options(locals())
    stop = {"scale": scale, "n_segments": n_segments, "min_size": min_size, "min_area": min_area}
    guides = {"examples": examples, "boundaries": boundaries}
    execution = {"normalize": normalize, "device": device, "threads": threads}
    request = request_for(image, method, options | shared | stop | guides | execution)
    return Segmentation(run(request))
