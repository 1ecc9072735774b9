"""`attributes`: the shape and band statistics of any objects."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, cast

from gpuseg.api.attribute_options import Wanted
from gpuseg.api.attribute_table import attribute_table
from gpuseg.api.pairing import LabelsLike, MeasuringRequest
from gpuseg.api.shared_options import shared_options
from gpuseg.errors import GpusegWarning, OptionError
from gpuseg.io.paths import is_name
from gpuseg.io.vectors import vector_input
from gpuseg.options import check_value

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from affine import Affine
    from distributed import Client

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, Ndvi, PathLike, WindowLike


def _index_of(labels: LabelsLike, keep_index: bool | None) -> pd.Index | None:
    """Return the index of a GeoDataFrame or GeoSeries, or raise OptionError if `keep_index` cannot be honoured."""
    is_table = not is_name(labels) and vector_input.is_vector(labels)
    index = cast("gpd.GeoDataFrame", labels).index if is_table else None
    if keep_index is None or not check_value("keep_index", keep_index, bool):
        return index
    if index is None:
        raise OptionError("keep_index is for a GeoDataFrame or GeoSeries; leave it out, and join on `label`")
    if not index.is_unique:
        raise OptionError("keep_index needs an index without repeats, or a join would mix rows; reset_index() first")
    return index


def attributes(
    labels: LabelsLike,
    image: ImageLike | None = None,
    *,
    stats: Sequence[str] | None = None,
    coverage: Literal["centre", "touched", "exact"] = "centre",
    prefix: str = "",
    texture: bool = False,
    ndvi: Ndvi = None,
    keep_index: bool | None = None,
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
) -> pd.DataFrame:
    """Measure objects, from gpuseg or any other tool, on an image of any grid.

    The two are matched by where they lie. An object keeps its row and its shape where the image has no data.

    Parameters
    ----------
    labels : Segmentation, array, raster or polygons
        The objects. In an image of ids, 0 is no object, and an object need not be connected. Polygons may overlap.
    image : path, dataset, array, xarray object, or a list of these, optional
        As for `segment`. A raster with a colour table is measured by its classes. A Segmentation brings its own.
    stats : list of str, optional
        Further statistics of each band: "median", percentiles such as "p90", and "sum". For classes there are
        "majority", "variety", which counts them, and "shares", with a column for each. With any of these, or with an
        empty list, the table also has `valid_share`: the share of the object on which the image has data.
    coverage : {"centre", "touched", "exact"}, default "centre"
        Which pixels count: those whose centre is inside, or all that the object covers any of, or those weighted by
        the share that it covers. With the last two, the shape is the polygon's own and not that of its pixels.
    prefix : str, optional
        Text to put before the names of the columns that come from the image's values.
    texture, ndvi
        As for `Segmentation.to_geodataframe`.
    keep_index : bool, optional
        For a GeoDataFrame or GeoSeries, whether the table has its index, so that ``polygons.join(table)`` is right
        however they were filtered or sorted. Otherwise rows are numbered from 0, and if this is not given, a warning
        says when the two differ.
    device, threads
        As for `segment`.

    Returns
    -------
    pandas.DataFrame
        One row for each object: its `label`, shape, neighbour count and band statistics. `pixels` counts the pixels
        that the statistics come from. docs/data.md lists the columns.

    Other Parameters
    ----------------
    bands, band_names, nodata, nodata_when, value_scale, value_offset, mask, mask_values, mask_bits, mask_band
        How the image's values are read, as for `segment`.
    window, bounds, mosaic, overlap, to_crs, channel_axis, transform, crs
        Where the image lies, and which part of it is read, as for `segment`.
    tile_size, workers, scheduler, client, work_dir
        How a large scene is cut into tiles, as for `segment`.
    **options
        There are no others; one that is given with an image raises `OptionError`.

    Raises
    ------
    InputError
        If an input cannot be read, or no object lies on a valid pixel.
    OptionError
        If a statistic is unknown, or needs an image and there is none.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> ids = np.array([[1, 1, 2], [1, 1, 2]])
    >>> image = np.array([[1, 2, 10], [3, 6, 20]])
    >>> table = gpuseg.attributes(ids, image, stats=["median"])
    >>> table[["label", "pixels", "mean_b1", "median_b1"]]
       label  pixels  mean_b1  median_b1
    0      1       4      3.0        2.5
    1      2       2     15.0       15.0

    A polygon that covers one pixel of class 10 and a quarter of one of class 20:

    >>> import geopandas, shapely
    >>> parcel = geopandas.GeoSeries([shapely.box(0, 0, 1.25, 1)])
    >>> table = gpuseg.attributes(parcel, np.array([[10, 20]]), stats=["shares"], coverage="exact")
    >>> table[["area", "share_10_b1", "share_20_b1"]]
       area  share_10_b1  share_20_b1
    0  1.25          0.8          0.2
    """
    shared = shared_options(locals())
    index = _index_of(labels, keep_index)
    wanted = Wanted.of(stats, texture, ndvi, coverage, prefix)
    request = MeasuringRequest.of(labels, image, device, threads, options | shared, as_stored=True)
    table, features = attribute_table(request, wanted)
    if index is None or features is None:
        return table
    index = index[features.index]
    if keep_index is None and not index.equals(table.index):
        message = (
            "the table's rows are numbered from 0, and not as the polygons are, so a join would mix them up; "
            "pass keep_index=True to give it their index, or keep_index=False"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return table.set_axis(index) if keep_index else table
