"""Class samples, as pixels of the image."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import coordinates, vectors
from gpuseg.io.grid import Grid, apply
from gpuseg.io.label_images import read_id_image


class Samples(NamedTuple):
    """Host arrays with one entry for each sample pixel, and the class names."""

    pixel: Any  # flat index
    kind: Any  # index into names
    group: Any  # the polygon, point or patch that it came from
    names: Any

    def on(self, labels: Any) -> "Samples":
        """Those that lie on an object."""
        keep = labels.reshape(-1)[self.pixel] > 0
        return _checked(Samples(self.pixel[keep], self.kind[keep], self.group[keep], self.names), "on valid pixels")


def _checked(samples: Samples, where: str) -> Samples:
    used, kind = np.unique(samples.kind, return_inverse=True)
    if len(used) < 2:
        found = f"only the class '{samples.names[used[0]]}'" if len(used) else "no class"
        raise InputError(f"the samples {where} hold {found}; give samples of at least two classes")
    return samples._replace(kind=kind, names=samples.names[used])


def _from_points(path: Path, class_column: str, crs: Any, grid: Grid) -> Any:
    import geopandas
    import shapely

    points = coordinates.read_points(path, class_column)
    crs = crs or ("EPSG:4326" if points.in_degrees else None)
    versions = [
        geopandas.GeoDataFrame({class_column: points.classes}, geometry=shapely.points(xy), crs=crs)
        for xy in points.readings
    ]

    def on_image(version: Any) -> int:
        placed = version.to_crs(grid.crs.to_wkt()) if version.crs and grid.crs else version
        return int(placed.intersects(shapely.box(*grid.bounds)).sum())

    return max(versions, key=on_image)


def _from_features(features: Any, class_column: str, grid: Grid, source: object) -> Samples:
    import shapely

    columns = [name for name in features.columns if name != features.geometry.name]
    column = columns[coordinates.find_column([str(name) for name in columns], class_column, source)]
    named = features[features[column].notna() & (features[column].astype(str).str.strip() != "")]
    if len(named) == 0:
        raise InputError(f"no feature of {source} has a value in '{column}'; fill it, or pass --class-column")
    inside = vectors.read_features(named, grid, "samples")
    if len(inside) < len(features):
        left = f"{len(features) - len(inside)} of {len(features)}"
        warnings.warn(
            f"{left} samples are off the image or have no class, and are left out", GpusegWarning, stacklevel=2
        )
    classes = inside[column]
    classes = classes.astype(int) if classes.dtype.kind == "f" and (classes % 1 == 0).all() else classes
    names, kinds = np.unique(classes.astype(str).str.strip().to_numpy(str), return_inverse=True)
    shapes = inside.geometry.to_numpy()
    image = vectors.burn(shapes, grid).reshape(-1)
    pixel = np.flatnonzero(image)
    # A polygon too small to hold a pixel's centre still counts, as a point.
    missed = np.setdiff1d(np.arange(len(shapes)), image[pixel] - 1)
    x, y = np.floor(
        apply(~grid.transform, *shapely.get_coordinates(shapely.point_on_surface(shapes[missed])).T)
    ).astype(int)
    within = (x >= 0) & (x < grid.cols) & (y >= 0) & (y < grid.rows)
    group = np.concatenate([image[pixel] - 1, missed[within]])
    return Samples(np.concatenate([pixel, (y * grid.cols + x)[within]]), kinds[group], group, names)


def _from_image(thing: Any, grid: Grid) -> Samples:
    from gpuseg.backend.cpu import CpuBackend
    from gpuseg.imaging.labels import components

    image, ids = read_id_image(thing, grid, "class raster")
    pixel, patches = np.flatnonzero(image), components(CpuBackend(), image, diagonal=True).image
    return Samples(pixel, image.reshape(-1)[pixel] - 1, patches.reshape(-1)[pixel], ids.astype(str))


def read_samples(thing: Any, grid: Grid, class_column: str = "class", crs: Any = None) -> Samples:
    """From polygons or points in any CRS, a CSV of coordinates, or a raster or array of classes (0 for none)."""
    if isinstance(thing, Samples):
        return thing
    if thing is None:
        raise OptionError("class samples are needed; pass --samples with polygons, points, a class raster or a CSV")
    if crs is not None:
        import pyproj

        try:
            crs = pyproj.CRS(crs)
        except pyproj.exceptions.CRSError:
            raise OptionError(f"samples_crs is {crs!r}; give a CRS such as EPSG:4326") from None
    source = thing if isinstance(thing, str | os.PathLike) else "the samples"
    if isinstance(thing, str | os.PathLike) and Path(thing).suffix.lower() in coordinates.SUFFIXES:
        thing = _from_points(Path(thing), class_column, crs, grid)
    if not vectors.is_vector(thing):
        return _checked(_from_image(thing, grid), "on the image")
    features = vectors.load_features(thing)
    features = features.set_crs(crs) if crs and not features.crs else features
    return _checked(_from_features(features, class_column, grid, source), "on the image")
