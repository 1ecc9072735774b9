"""Searching one window of a scene with a finder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.classifier.colours import ColourModel
from gpuseg.finder import leaves, search
from gpuseg.finder.candidates import Candidates
from gpuseg.finder.leaves import Leaves
from gpuseg.finder.likeness import Drawn
from gpuseg.finder.models import FinderModel
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects.groups import largest
from gpuseg.running.labelled_image import ImagePixels
from gpuseg.running.tiling.stored import pieces_of


class Marks(NamedTuple):
    """What the user has drawn, as pixels of the scene."""

    pixel: HostArray  # rising flat indices
    number: HostArray  # of the feature on each, from 1

    @classmethod
    def of(cls, pixel: HostArray, number: HostArray) -> "Marks":
        """Sort the pixels."""
        order = np.argsort(pixel, kind="stable")
        return cls(pixel[order], number[order].astype(np.int32))

    def painted(self, window: Window, scene_cols: int) -> HostArray:
        """Return the label image of a window."""
        first, stop = np.searchsorted(self.pixel, np.array([window.row, window.row + window.rows]) * scene_cols)
        rows, cols = np.divmod(self.pixel[first:stop], scene_cols)
        is_within = (window.col <= cols) & (cols < window.col + window.cols)
        image = np.zeros((window.rows, window.cols), np.int32)
        image[rows[is_within] - window.row, cols[is_within] - window.col] = self.number[first:stop][is_within]
        return image


NO_MARKS = Marks(np.empty(0, np.int64), np.empty(0, np.int32))


class Found(NamedTuple):
    """The finds in a window. Each is connected, and clear of the examples. Some numbers may be unused."""

    image: HostArray  # from 1
    confidence: HostArray


def leaves_in(
    backend: Backend, raster: Raster, own_stretch: Stretch, stretch: Stretch, colour_model: ColourModel | None
) -> Leaves:
    """Return the leaves of some pixels. The tree grows on the scene's own stretch, and the features use the model's."""
    scene = make_scene(backend, raster.values, raster.valid, rgb=raster.rgb, stretch=own_stretch, make_planes=False)
    return leaves.of_scene(scene, backend.to_device(raster.observed), stretch, colour_model)


def under_counter_examples(labels: HostArray, counter_examples: HostArray) -> HostArray:
    """Return the labels of the objects that hold half of a counter-example, or that lie half in one."""
    counter, label, pixels = Drawn.of(counter_examples, labels)
    smaller = np.minimum(np.bincount(counter_examples.ravel())[counter + 1], np.bincount(labels.ravel())[label + 1])
    return np.unique(label[2 * pixels >= smaller] + 1)


def _without_examples(backend: Backend, finds: HostArray, examples: HostArray) -> HostArray:
    """Cut the examples out of the finds, and keep the largest piece of each."""
    if not finds[examples > 0].any():
        return finds
    pieces, find, _ = pieces_of(backend, np.where(examples > 0, 0, finds))
    kept = largest(find, np.bincount(pieces.ravel())[1:])
    find_of_piece = np.zeros(len(find) + 1, np.int32)
    find_of_piece[kept + 1] = find[kept]
    return find_of_piece.take(pieces)


@dataclass(frozen=True)
class Search:
    """What the search of any window needs."""

    pixels: ImagePixels
    stretch: Stretch  # the scene's own
    model: FinderModel
    examples: Marks
    counter_examples: Marks
    threshold: float
    cols: int  # of the scene

    def in_window(
        self, backend: Backend, raster: Raster, window: Window, known: tuple[Leaves, Candidates] | None = None
    ) -> Found:
        """Search the pixels of a window, whose leaves and candidates may be `known` already."""
        finder = self.model.finder
        if not to_numpy(raster.valid).any():
            return Found(np.zeros((window.rows, window.cols), np.int32), np.empty(0))
        if known is None:
            own = leaves_in(backend, raster, self.stretch, self.model.about.grey(raster.bands), finder.colour_model)
            known = own, search.candidates_in(backend, own, finder)
        labels = known[0].labels
        examples = self.examples.painted(window, self.cols)
        inside = Drawn.of(examples, labels).inside(len(known[0].graph.area))
        finds = search.select(backend, known[1], inside, finder.pattern, self.threshold)
        image = np.append(np.int32(0), finds.of_leaf).take(labels)
        if len(self.counter_examples.pixel):
            image[np.isin(image, under_counter_examples(image, self.counter_examples.painted(window, self.cols)))] = 0
        return Found(_without_examples(backend, image, examples), finds.confidence)
