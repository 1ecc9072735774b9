"""`Classification`, the result of `classify`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.api import results
from gpuseg.api.results import Segmentation, save_layers
from gpuseg.arrays import HostArray
from gpuseg.classifier import models
from gpuseg.classifier.models import Classifier
from gpuseg.errors import OptionError, OutputError
from gpuseg.io.grid import Window
from gpuseg.io.writing import geopackage, preview, write_raster
from gpuseg.io.writing.legend import Legend
from gpuseg.objects.collection import Detail
from gpuseg.options import Json

if TYPE_CHECKING:
    import geopandas as gpd
    from PIL.Image import Image as Picture

    from gpuseg.input_types import PathLike
    from gpuseg.running.finished import Finished

FORMATS = (*results.FORMATS, models.SUFFIX)
_LARGEST_CODE = 65_534  # a map is uint16, and keeps one value for nodata


class ClassifiedObjects(Segmentation):
    """Objects whose raster and picture show their class."""

    def __init__(self, finished: Finished, model: Classifier, legend: Legend) -> None:
        super().__init__(finished)
        self.model = model
        self.legend = legend

    def _painted(self, values: HostArray, nodata: int) -> Iterator[tuple[Window, HostArray]]:
        """Return blocks of an image in which each object has its value."""
        value_of_label = np.append(nodata, values).astype(np.uint16)
        return ((window, value_of_label[block]) for window, block in self._objects.blocks())

    def _write_raster(self, path: Path, bands: Sequence[tuple[str, write_raster.Blocks]], tags: dict[str, str]) -> None:
        """Write the class and the confidence, in place of the labels."""
        legend = self.legend
        percent = np.maximum(np.rint(100 * self._columns["confidence"]), 1)  # 0 may be nodata
        layers = {"class": self._columns["class_id"], "confidence": percent}
        bands = [(name, self._painted(values, legend.nodata)) for name, values in layers.items()]
        tags = tags | {"GPUSEG_CLASSES": json.dumps(dict(zip(legend.codes, legend.names)))}
        palette = dict(zip(legend.codes, legend.colours))
        write_raster.write_geotiff(
            path, self._objects.grid, bands, "uint16", legend.nodata, tags, palette, self._objects.threads
        )
        legend.write_beside(path)

    def _picture(self, longest: int = preview.LONGEST_SIDE) -> Picture:
        """Draw the map with its legend."""
        codes = self.legend.codes
        place_of_code = np.zeros(max(codes) + 1, np.int64)
        place_of_code[codes] = np.arange(1, len(codes) + 1)
        blocks = self._painted(place_of_code[self._columns["class_id"]], 0)
        return preview.draw_classes(self._objects.grid, blocks, self.legend, longest)

    def _write_other(self, path: Path) -> None:
        """Write the model."""
        models.save(self.model, path)


class Classification:
    """Objects with a class each. It is made by `gpuseg.classify`.

    Attributes
    ----------
    classes : list of str
        The class names. In a raster, class k + 1 is `classes[k]`, unless the codes were kept.
    report : dict
        The accuracy over the sample pixels, as docs/classification.md describes it.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> ids = 1 + np.indices((10, 80))[1] // 10
    >>> gpuseg.classify(ids, image=ids % 2, samples=1 + ids % 2)
    <Classification: 8 objects in 2 classes>
    """

    def __init__(self, objects: ClassifiedObjects, report: dict[str, Json]) -> None:
        self._objects = objects
        self.report = report
        self.classes: list[str] = objects.chosen["classes"]

    def to_geodataframe(self, *, outline: str = "pixels") -> gpd.GeoDataFrame:
        """Return the objects as polygons with their class.

        Parameters
        ----------
        outline : {"pixels", "smooth", "square"}, default "pixels"
            As for `Segmentation.to_geodataframe`.

        Returns
        -------
        geopandas.GeoDataFrame
            One row for each object, with `class`, `class_id`, `confidence` (0 to 1), `source_id` and its attributes.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> ids = 1 + np.indices((10, 80))[1] // 10
        >>> result = gpuseg.classify(ids, image=ids % 2, samples=1 + ids % 2)
        >>> result.to_geodataframe()["class_id"].tolist()
        [2, 1, 2, 1, 2, 1, 2, 1]
        """
        return self._objects.to_geodataframe(outline=outline)

    def save(self, *paths: PathLike, overwrite: bool = False, simplify: float = 0.0, outline: str = "pixels") -> None:
        """Write the map to one or more files, all or none.

        Parameters
        ----------
        *paths : path
            As for `Segmentation.save`, but a .tif has the class and the confidence in percent, and a .png shows the
            classes.
        overwrite, simplify, outline
            As for `Segmentation.save`.

        Raises
        ------
        OutputError
            If a file exists, is one of the inputs, has an unknown extension, or cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> ids = 1 + np.indices((10, 80))[1] // 10
        >>> gpuseg.classify(ids, image=ids % 2, samples=1 + ids % 2).save("map.csv", "map.png")
        """
        save_layers({geopackage.ONE_LAYER: self._objects}, paths, overwrite, Detail(simplify, outline=outline), FORMATS)

    def save_model(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the trained classifier, with which `classify(model=path)` maps other scenes.

        Parameters
        ----------
        path : path
            An .npz file.
        overwrite : bool, default False
            Replace the file if it exists.

        Raises
        ------
        OutputError
            If the file exists, has another extension, or cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> ids = 1 + np.indices((10, 80))[1] // 10
        >>> gpuseg.classify(ids, image=ids % 2, samples=1 + ids % 2).save_model("forest.npz")
        >>> gpuseg.classify(ids, image=ids % 2, model="forest.npz").classes
        ['1', '2']
        """
        require_model_name(path)
        self.save(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Classification: {self._objects.n_segments:,} objects in {len(self.classes)} classes>"

    def _repr_png_(self) -> bytes:
        """Return the picture that a notebook shows."""
        return self._objects._repr_png_()


def require_model_name(path: PathLike) -> None:
    """Raise OutputError unless a path has a model's extension."""
    if not str(path).lower().endswith(models.SUFFIX):
        raise OutputError(f"the model {path} is not named as one; end its name in {models.SUFFIX}")


def legend_of(names: Sequence[str], keep_codes: bool) -> Legend:
    """Return the legend of these classes. They are numbered from 1, or with `keep_codes` by their names."""
    if not keep_codes:
        return Legend(list(names), list(range(1, len(names) + 1)))
    codes: list[int] = []
    for name in names:
        if not re.fullmatch(r"[0-9]{1,5}", name) or int(name) > _LARGEST_CODE or int(name) in codes:
            raise OptionError(
                f"keep_codes needs classes that are different whole numbers from 0 to {_LARGEST_CODE:,}, and "
                f"{name!r} is not; leave it out, or pass the --class-column that holds the codes"
            )
        codes.append(int(name))
    return Legend(list(names), codes)
