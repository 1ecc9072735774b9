"""Class samples, as pixels of the image. Whatever cannot be used is counted in a warning."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError, OptionError, TooLargeError
from gpuseg.imaging.labels import host_components
from gpuseg.io import paths
from gpuseg.io.grid import BLOCK_SIDE, Grid, Window, apply_transform
from gpuseg.io.inputs.label_images import Census, open_objects, warn_of_objects
from gpuseg.io.vectors import coordinates, rasterising, vector_input
from gpuseg.io.vectors.text import check_encoding
from gpuseg.objects import classes

if TYPE_CHECKING:
    import geopandas as gpd

    from gpuseg.input_types import CrsLike


_MAX_PIXELS = 1 << 27  # of all samples, each of which takes some tens of bytes


def _warn(message: str) -> None:
    """Issue a warning."""
    warnings.warn(message, GpusegWarning, stacklevel=3)


class Samples(NamedTuple):
    """Host arrays with one entry for each sample pixel, and the class names."""

    pixel: HostArray  # flat index
    kind: HostArray  # index into names
    group: HostArray  # the polygon, point or patch that it came from
    names: HostArray
    files: tuple[str, ...] = ()

    def only(self, keep: HostArray | slice) -> Samples:
        """Return the flagged entries."""
        return self._replace(pixel=self.pixel[keep], kind=self.kind[keep], group=self.group[keep])

    def on(self, is_valid: HostArray) -> Samples:
        """Return the entries that are flagged as valid. Warn of the samples that this loses."""
        kept = _checked(self.only(is_valid), "on valid pixels")
        before, after = (len(np.unique(samples.group)) for samples in (self, kept))
        if after < before:
            _warn(
                f"{before - after:,} of {before:,} samples lie on nodata or outside every object, and are left out"
                f"{_classes_lost(self.names, kept.names)}; check the nodata, the mask and the objects"
            )
        return kept


def _classes_lost(before: Iterable[str], after: HostArray) -> str:
    """Return the clause of a warning that names the classes that are gone, if any are."""
    lost = sorted(set(before) - set(after) - {""})
    noun = "classes" if len(lost) > 1 else "class"
    return f", and with them the {noun} {', '.join(map(str, lost))}" if lost else ""


def _checked(samples: Samples, where: str) -> Samples:
    """Return the samples without their unused classes, or raise InputError if fewer than two are left."""
    used, kind = np.unique(samples.kind, return_inverse=True)
    if len(used) < 2:
        found = f"only the class {str(samples.names[used[0]])!r}" if len(used) else "no class"
        raise InputError(f"the samples {where} hold {found}; give samples of at least two classes")
    return samples._replace(kind=kind, names=samples.names[used])


def _from_table(
    table: coordinates.Table, class_column: str, crs: CrsLike | None, grid: Grid, source: object
) -> gpd.GeoDataFrame:
    """Return a table's rows as points.

    If its numbers can be read in two ways, the one that hits the image wins.
    """
    import geopandas
    import shapely

    points = coordinates.points_of(table, class_column, source)
    crs = crs or ("EPSG:4326" if points.in_degrees else None)
    versions = [
        geopandas.GeoDataFrame({class_column: points.classes}, geometry=shapes, crs=crs) for shapes in points.readings
    ]
    area = shapely.box(*grid.bounds)
    return max(versions, key=lambda version: vector_input.in_crs_of(version, grid, "samples").intersects(area).sum())


def _with_classes(
    layers: dict[str, gpd.GeoDataFrame], class_column: str, crs: CrsLike | None, grid: Grid, source: object
) -> gpd.GeoDataFrame:
    """Return the features of every layer that has the class column, in the grid's CRS, with their `name`."""
    import geopandas
    import pandas

    used = []
    skipped = []
    headings = []
    errors = []
    only_ours = all(layer.attrs.get("made by gpuseg") for layer in layers.values())
    for title, layer in layers.items():
        columns = [str(name) for name in layer.columns if layer[name].dtype != "geometry"]
        headings += columns
        if layer.attrs.get("made by gpuseg") and not only_ours:  # an earlier map, saved beside its samples
            columns = []
        elif not hasattr(layer, "geometry"):
            try:
                layer = _from_table(coordinates.table_of(layer, source), class_column, crs, grid, source)
            except InputError as error:
                errors.append(error)
            columns = [class_column] if hasattr(layer, "geometry") else []
        if (named := coordinates.column_named(columns, class_column)) is None:
            if len(layer):
                skipped.append(f"{title} ({len(layer):,} features)")
            continue
        placed = vector_input.in_crs_of(layer.set_crs(crs) if crs and not layer.crs else layer, grid, "samples")
        names = classes.as_text(layer.rename(columns=str)[columns[named]])
        used.append(geopandas.GeoDataFrame({"name": names}, geometry=placed.geometry.to_numpy()))
    if not used:
        raise errors[0] if errors else coordinates.no_column(list(dict.fromkeys(headings)), class_column, source)
    if skipped:
        _warn(
            f"these layers of {source} have no samples in a column '{class_column}', and are left out: "
            f"{', '.join(skipped)}; to use one layer, pass '{source}{vector_input.LAYER_MARK}NAME'"
        )
    return pandas.concat(used, ignore_index=True)


def _labelled(grid: Grid, read: Callable[[Window], HostArray]) -> tuple[HostArray, HostArray]:
    """Return the rising flat indices and the values of the pixels that are not 0, in an image read by windows."""
    pixels = []
    values = []
    total = 0
    for window in grid.tiles(BLOCK_SIDE):
        image = read(window)
        y, x = np.nonzero(image)
        pixels.append((y + window.row) * grid.cols + x + window.col)
        values.append(image[y, x].astype(np.int64))
        total += len(y)
        if total > _MAX_PIXELS:
            raise TooLargeError(f"the samples cover over {_MAX_PIXELS:,} pixels; give a part of them, as patches")
    pixel = np.concatenate(pixels)
    order = np.argsort(pixel, kind="stable")
    return pixel[order], np.concatenate(values)[order]


def _as_points(shapes: HostArray, shown: HostArray, grid: Grid) -> tuple[HostArray, HostArray]:
    """Return a pixel for each shape whose number, from 1, is not among those `shown`, and the places of those shapes.

    So a polygon too small to hold a pixel's centre still counts, as a point.
    """
    import shapely

    missed = np.setdiff1d(np.arange(len(shapes)), shown - 1)
    spots = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    x, y = np.floor(apply_transform(~grid.transform, *spots.T)).astype(int)
    within = (x >= 0) & (x < grid.cols) & (y >= 0) & (y < grid.rows)
    return (y * grid.cols + x)[within], missed[within]


def _from_features(features: gpd.GeoDataFrame, class_column: str, grid: Grid, source: object) -> Samples:
    """Rasterise features to samples.

    Each part of a multipart feature is a sample of its own, since the accuracy is estimated sample by sample.
    """
    import shapely

    named = features[features["name"] != ""]
    if len(named) == 0:
        raise InputError(f"no feature of {source} has a value in '{class_column}'; fill it, or pass --class-column")
    vector_input.on_grid(named, grid, "samples")
    shapes, owner = vector_input.single_parts(named.geometry.to_numpy())
    unplaced = len(named) - len(np.unique(owner))
    total = len(shapes)
    near = shapely.intersects(shapes, shapely.box(*grid.bounds))
    shapes = shapes[near]
    names, kinds = classes.numbered(named["name"].to_numpy()[owner[near]])
    placed = rasterising.in_pixels(shapes, grid)
    disputed = 0

    def read(window: Window) -> HostArray:
        nonlocal disputed
        image = rasterising.burn_window(placed, window)
        if image.any():
            hidden = rasterising.overlap_in(placed, image, window)
            disputed += int((kinds[hidden[hidden > 0] - 1] != kinds[image[hidden > 0] - 1]).sum())
        return image

    pixel, shown = _labelled(grid, read)
    if disputed:
        _warn(f"samples of different classes overlap on {disputed:,} pixels, where the later counts; redraw them apart")
    spots, missed = _as_points(shapes, shown, grid)
    group = np.concatenate([shown - 1, missed])
    causes = {
        "off the image": total - len(np.unique(group)) + unplaced,
        f"without a value in '{class_column}'": len(features) - len(named),
    }
    if left := sum(causes.values()):
        counts = " and ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        lost = _classes_lost(named["name"], names[kinds[group]])
        _warn(f"{left:,} of {left + len(np.unique(group)):,} samples are left out: {counts}{lost}; check them")
    return Samples(np.concatenate([pixel, spots]), kinds[group], group, names)


def _patches(pixel: HostArray, kind: HostArray, cols: int) -> HostArray:
    """Return each pixel's 8-connected patch of one class. `pixel` has rising flat indices."""
    starts = np.flatnonzero((np.diff(pixel, prepend=-2) != 1) | (pixel % cols == 0) | (np.diff(kind, prepend=-1) != 0))
    run = np.searchsorted(starts, np.arange(len(pixel)), side="right") - 1
    pairs = []
    for across in -1, 0, 1:
        below = np.searchsorted(pixel, pixel + cols + across).clip(max=len(pixel) - 1)
        joins = (
            (pixel[below] == pixel + cols + across)
            & (pixel[below] // cols == pixel // cols + 1)
            & (kind[below] == kind)
        )
        pairs.append(np.unique(run[joins] * len(starts) + run[below[joins]]))
    return host_components(len(starts), *np.divmod(np.concatenate(pairs), len(starts)))[run]


def _from_image(given: object, grid: Grid) -> Samples:
    """Return the samples in a raster or an array of classes, with one for each patch."""
    raster = open_objects(given, grid, "class raster")
    pixel, values = _labelled(grid, raster.read)
    ids, kind = np.unique(values, return_inverse=True)
    raster.account([Census(ids, ids, ids[:0])])
    patches = _patches(pixel, kind, grid.cols) if len(pixel) else kind
    return Samples(pixel, kind, patches, raster.names(ids).astype(str))


def read_marks(given: object, grid: Grid, area: Window, role: str) -> tuple[HostArray, HostArray]:
    """Read points or polygons in any CRS, or an image with 0 for none, on the `area` of a grid that is in use.

    Return their pixels as flat indices in that area, and for each the number of its feature or patch, from 1.
    """
    import shapely

    part = grid.part(area)
    if not vector_input.is_vector(given):
        ids = open_objects(given, grid, role)
        pixel, values = _labelled(part, lambda own: ids.read(own.moved(area.col, area.row)))
        return pixel, _patches(pixel, values, part.cols) + 1 if len(pixel) else values
    features = vector_input.read_features(given, part, role, least_dimensions=0)
    touching = vector_input.on_grid(features, part, role)
    warn_of_objects({"lie off the image": len(features) - len(touching)}, len(features), role, "check them")
    shapes = vector_input.single_parts(touching.geometry.to_numpy())[0]
    shapes = shapes[shapely.intersects(shapes, shapely.box(*part.bounds))]
    placed = rasterising.in_pixels(shapes, part)
    pixel, shown = _labelled(part, lambda window: rasterising.burn_window(placed, window))
    spots, missed = _as_points(shapes, shown, part)
    return np.concatenate([pixel, spots]), np.concatenate([shown, missed + 1])


def read_samples(
    given: object, grid: Grid, class_column: str = "class", crs: CrsLike | None = None, encoding: str | None = None
) -> Samples:
    """Read polygons or points in any CRS, a table of coordinates, or a raster or array of classes (0 for none)."""
    if isinstance(given, Samples):
        return given
    if given is None:
        raise OptionError("class samples are needed; pass --samples with polygons, points, a class raster or a CSV")
    if encoding is not None:
        check_encoding(encoding)
    if crs is not None:
        import pyproj

        try:
            crs = pyproj.CRS(crs)
        except pyproj.exceptions.CRSError:
            raise OptionError(f"samples_crs is {crs!r}; give a CRS such as EPSG:4326") from None
    source = given if paths.is_name(given) else "the samples"
    files = paths.files_behind(given)
    if paths.is_name(given) and Path(given).suffix.lower() in coordinates.SUFFIXES and not paths.is_remote(str(given)):
        layers = {"": _from_table(coordinates.read_table(Path(given), encoding), class_column, crs, grid, source)}
    elif vector_input.is_vector(given):
        layers = vector_input.load_layers(given, encoding=encoding)
    else:
        return _checked(_from_image(given, grid), "on the image")._replace(files=files)
    features = _with_classes(layers, class_column, crs, grid, source)
    return _checked(_from_features(features, class_column, grid, source), "on the image")._replace(files=files)
