"""Class samples, as pixels of the image. Whatever cannot be used is counted in a warning."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import coordinates, paths, vectors
from gpuseg.io.grid import Grid, apply
from gpuseg.io.label_images import read_id_image
from gpuseg.io.text import check_encoding
from gpuseg.objects import classes


def _warn(message: str) -> None:
    warnings.warn(message, GpusegWarning, stacklevel=3)


class Samples(NamedTuple):
    """Host arrays with one entry for each sample pixel, and the class names."""

    pixel: Any  # flat index
    kind: Any  # index into names
    group: Any  # the polygon, point or patch that it came from
    names: Any
    files: tuple[str, ...] = ()

    def only(self, keep: Any) -> "Samples":
        return self._replace(pixel=self.pixel[keep], kind=self.kind[keep], group=self.group[keep])

    def on(self, labels: Any) -> "Samples":
        """Those that lie on an object."""
        kept = _checked(self.only(labels.reshape(-1)[self.pixel] > 0), "on valid pixels")
        before, after = (len(np.unique(samples.group)) for samples in (self, kept))
        if after < before:
            _warn(
                f"{before - after:,} of {before:,} samples lie on nodata or outside every object, and are left out"
                f"{_classes_lost(self.names, kept.names)}; check the nodata, the mask and the objects"
            )
        return kept


def _classes_lost(before: Any, after: Any) -> str:
    lost = sorted(set(before) - set(after) - {""})
    return f", and with them the class{'es' * (len(lost) > 1)} {', '.join(map(str, lost))}" if lost else ""


def _checked(samples: Samples, where: str) -> Samples:
    used, kind = np.unique(samples.kind, return_inverse=True)
    if len(used) < 2:
        found = f"only the class {str(samples.names[used[0]])!r}" if len(used) else "no class"
        raise InputError(f"the samples {where} hold {found}; give samples of at least two classes")
    return samples._replace(kind=kind, names=samples.names[used])


def _from_table(table: coordinates.Table, class_column: str, crs: Any, grid: Grid, source: object) -> Any:
    import geopandas
    import shapely

    points = coordinates.points_of(table, class_column, source)
    crs = crs or ("EPSG:4326" if points.in_degrees else None)
    versions = [
        geopandas.GeoDataFrame({class_column: points.classes}, geometry=shapes, crs=crs) for shapes in points.readings
    ]
    area = shapely.box(*grid.bounds)
    return max(versions, key=lambda version: vectors.in_crs_of(version, grid, "samples").intersects(area).sum())


def _with_classes(layers: dict[str, Any], class_column: str, crs: Any, grid: Grid, source: object) -> Any:
    """The features of every layer that has the column, in the grid's CRS, with their `name`."""
    import geopandas
    import pandas

    used, skipped, headings, errors = [], [], [], []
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
            skipped += [f"{title} ({len(layer):,} features)"] * bool(len(layer))
            continue
        placed = vectors.in_crs_of(layer.set_crs(crs) if crs and not layer.crs else layer, grid, "samples")
        names = classes.as_text(layer.rename(columns=str)[columns[named]])
        used.append(geopandas.GeoDataFrame({"name": names}, geometry=placed.geometry.to_numpy()))
    if not used:
        raise errors[0] if errors else coordinates.no_column(list(dict.fromkeys(headings)), class_column, source)
    if skipped:
        _warn(
            f"these layers of {source} have no samples in a column '{class_column}', and are left out: "
            f"{', '.join(skipped)}; to use one layer, pass '{source}{vectors.LAYER_MARK}NAME'"
        )
    return pandas.concat(used, ignore_index=True)


def _from_features(features: Any, class_column: str, grid: Grid, source: object) -> Samples:
    """Each part of a multipart feature is a sample of its own, since the accuracy is estimated sample by sample."""
    import shapely

    named = features[features["name"] != ""]
    if len(named) == 0:
        raise InputError(f"no feature of {source} has a value in '{class_column}'; fill it, or pass --class-column")
    vectors.on_grid(named, grid, "samples")
    shapes, owner = vectors.single_parts(named.geometry.to_numpy())
    unplaced, total = len(named) - len(np.unique(owner)), len(shapes)
    near = shapely.intersects(shapes, shapely.box(*grid.bounds))
    shapes, (names, kinds) = shapes[near], classes.numbered(named["name"].to_numpy()[owner[near]])
    image = vectors.burn(shapes, grid)
    hidden, image = vectors.overlap_on_grid(shapes, image, grid).reshape(-1), image.reshape(-1)
    pixel = np.flatnonzero(image)
    if disputed := int((kinds[hidden[hidden > 0] - 1] != kinds[image[hidden > 0] - 1]).sum()):
        _warn(f"samples of different classes overlap on {disputed:,} pixels, where the later counts; redraw them apart")
    # A polygon too small to hold a pixel's centre still counts, as a point.
    missed = np.setdiff1d(np.arange(len(shapes)), image[pixel] - 1)
    spots = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    x, y = np.floor(apply(~grid.transform, *spots.T)).astype(int)
    within = (x >= 0) & (x < grid.cols) & (y >= 0) & (y < grid.rows)
    group = np.concatenate([image[pixel] - 1, missed[within]])
    causes = {
        "off the image": total - len(np.unique(group)) + unplaced,
        f"without a value in '{class_column}'": len(features) - len(named),
    }
    if left := sum(causes.values()):
        counts = " and ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        lost = _classes_lost(named["name"], names[kinds[group]])
        _warn(f"{left:,} of {left + len(np.unique(group)):,} samples are left out: {counts}{lost}; check them")
    return Samples(np.concatenate([pixel, (y * grid.cols + x)[within]]), kinds[group], group, names)


def _from_image(thing: Any, grid: Grid) -> Samples:
    from gpuseg.backend.cpu import CpuBackend
    from gpuseg.imaging.labels import components

    image, ids = read_id_image(thing, grid, "class raster")
    pixel, patches = np.flatnonzero(image), components(CpuBackend(), image, diagonal=True).image
    return Samples(pixel, image.reshape(-1)[pixel] - 1, patches.reshape(-1)[pixel], ids.astype(str))


def read_samples(
    thing: Any, grid: Grid, class_column: str = "class", crs: Any = None, encoding: str | None = None
) -> Samples:
    """From polygons or points in any CRS, a table of coordinates, or a raster or array of classes (0 for none)."""
    if isinstance(thing, Samples):
        return thing
    if thing is None:
        raise OptionError("class samples are needed; pass --samples with polygons, points, a class raster or a CSV")
    if encoding is not None:
        check_encoding(encoding)
    if crs is not None:
        import pyproj

        try:
            crs = pyproj.CRS(crs)
        except pyproj.exceptions.CRSError:
            raise OptionError(f"samples_crs is {crs!r}; give a CRS such as EPSG:4326") from None
    source, files = thing if paths.is_name(thing) else "the samples", paths.files_behind(thing)
    if paths.is_name(thing) and Path(thing).suffix.lower() in coordinates.SUFFIXES and not paths.is_remote(str(thing)):
        layers = {"": _from_table(coordinates.read_table(Path(thing), encoding), class_column, crs, grid, source)}
    elif vectors.is_vector(thing):
        layers = vectors.load_layers(thing, encoding=encoding)
    else:
        return _checked(_from_image(thing, grid), "on the image")._replace(files=files)
    features = _with_classes(layers, class_column, crs, grid, source)
    return _checked(_from_features(features, class_column, grid, source), "on the image")._replace(files=files)
