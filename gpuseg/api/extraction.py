"""`Extraction`, the result of `extract`."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.api.classification import FORMATS, require_model_name
from gpuseg.api.results import Segmentation, save_layers
from gpuseg.finder import models
from gpuseg.io.writing import geopackage, preview
from gpuseg.io.writing.write_vector import FeatureBatch, PartsFolder
from gpuseg.objects import outlines, polygons
from gpuseg.objects.collection import Detail
from gpuseg.options import Json

if TYPE_CHECKING:
    from PIL.Image import Image as Picture

    from gpuseg.finder.models import FinderModel
    from gpuseg.input_types import PathLike
    from gpuseg.running.finished import Finished


class Extraction(Segmentation):
    """The objects that are like some examples. It is made by `gpuseg.extract`, and is a `Segmentation` of only those.

    Its `labels` are 0 everywhere else. Each object also has the attributes `confidence`, from 0 to 1, and `example`,
    which is 1 for one that was drawn.

    Attributes
    ----------
    report : dict
        The numbers of `examples`, of those that were `tested` by leaving each out, and of those
        `found_when_left_out`. With a saved model they are those of its training scene.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> y, x = np.indices((120, 120))
    >>> ids = (1 + y // 30 * 4 + x // 30) * (abs(y % 30 - 15) < 7) * (abs(x % 30 - 15) < 7)
    >>> gpuseg.extract(100 * (ids > 0), examples=ids * (ids <= 4)).report
    {'examples': 4, 'tested': 4, 'found_when_left_out': 4}
    """

    def __init__(self, finished: Finished, model: FinderModel) -> None:
        super().__init__(finished)
        self._model = model
        self.report: dict[str, Json] = dict(model.about.report)

    def save_model(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write what was learned, with which `extract(model=path)` searches other scenes.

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
        >>> y, x = np.indices((120, 120))
        >>> ids = (1 + y // 30 * 4 + x // 30) * (abs(y % 30 - 15) < 7) * (abs(x % 30 - 15) < 7)
        >>> gpuseg.extract(100 * (ids > 0), examples=ids * (ids <= 4)).save_model("squares.npz")
        >>> gpuseg.extract(100 * (ids[:60] > 0), model="squares.npz").n_segments
        8
        """
        require_model_name(path)
        save_layers({geopackage.ONE_LAYER: self}, [path], overwrite, Detail(), FORMATS)

    def __repr__(self) -> str:
        rows, cols = self._objects.grid.shape
        return f"<Extraction: {self.n_segments:,} objects in {cols} x {rows} pixels>"

    def _batches(self, detail: Detail, geometry: bool) -> Generator[FeatureBatch, None, None]:
        """Return the objects' features. Outlines are reshaped all together, so that tiles make no difference."""
        if not (geometry and detail.reshapes):
            return super()._batches(detail, geometry)
        self._objects.check(detail)
        return (batch.with_own(self._columns) for batch in [self._reshaped(detail)])

    def _reshaped(self, detail: Detail) -> FeatureBatch:
        """Return all objects as one batch, with simplified, smooth or squared outlines."""
        import shapely

        grid = self._objects.grid
        batches = self._objects.batches(replace(detail, simplify=0.0, outline="pixels"), geometry=True)
        whole = FeatureBatch.by_label(list(batches))
        shapes = shapely.transform(whole.shapes(), lambda xy: np.rint(polygons.to_world(xy, ~grid.transform)))
        outline = "smooth" if detail.outline == "pixels" else detail.outline
        shapes = outlines.reshaped(shapes, grid.whole, outline, detail.simplify, may_part=True)
        return FeatureBatch(whole.columns, polygons.on_map(shapes, grid.transform))

    def _write_parts(self, detail: Detail, parts: PartsFolder) -> None:
        """Write reshaped outlines as one part, and others as a segmentation does."""
        if detail.reshapes:
            parts.write(0, self._reshaped(detail))
        else:
            super()._write_parts(detail, parts)

    def _picture(self, longest: int = preview.LONGEST_SIDE) -> Picture:
        """Draw the outlines over the whole image, with the examples in another colour."""
        examples = 1 + np.flatnonzero(self._columns["example"])
        return preview.draw_finds(self._objects.grid, self._objects.pictures(), examples, longest)

    def _write_other(self, path: Path) -> None:
        """Write the model."""
        models.save(self._model, path)
