"""The objects of one or more windows on one label image, so that they are measured and traced in shared launches."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import kernel
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import compacted
from gpuseg.objects import polygons

IdArray = NDArray[np.int64]
# The indices of an image's top, bottom, left and right pixels.
RIMS: tuple[tuple[int | slice, int | slice], ...] = np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1]
_GAP = 2  # rows between two windows, which hold the bottom of one's frame and the top of the next's


class Frame(NamedTuple):
    """The ids of the pixels around a window, with 0 for none. The top and the bottom include the corners."""

    top: IdArray
    bottom: IdArray
    left: IdArray
    right: IdArray

    @classmethod
    def around(cls, window: Window, known: Window, read: Callable[[Window], NDArray[np.integer]]) -> "Frame":
        """Return a window's frame. `read` gives the ids of any part of the window `known`, beyond which lies 0."""

        def line(wanted: Window) -> IdArray:
            ids = np.zeros((wanted.rows, wanted.cols), np.int64)
            part = wanted.overlap(known)
            if part.rows and part.cols:
                ids[part.within(wanted).slices] = read(part)
            return ids.reshape(-1)

        col, row, cols, rows = window
        return cls(
            top=line(Window(col - 1, row - 1, cols + 2, 1)),
            bottom=line(Window(col - 1, row + rows, cols + 2, 1)),
            left=line(Window(col - 1, row, 1, rows)),
            right=line(Window(col + cols, row, 1, rows)),
        )

    @property
    def beyond_rims(self) -> tuple[IdArray, ...]:
        """The ids that face each of the window's RIMS."""
        return self.top[1:-1], self.bottom[1:-1], self.left, self.right

    def places(self, first_row: int, width: int) -> IdArray:
        """Return the flat indices of its pixels, end to end, in an image whose row `first_row` holds its top."""
        cols = np.arange(len(self.top))
        rows = first_row + 1 + np.arange(len(self.left))
        bottom_row = first_row + len(rows) + 1
        return np.concatenate(
            [first_row * width + cols, bottom_row * width + cols, rows * width, rows * width + cols[-1]]
        )


class WindowObjects(NamedTuple):
    """The objects of one window."""

    window: Window
    ids: IdArray  # rising
    labels: DeviceArray  # int32 on the device: k + 1 where the window holds ids[k]
    rims: Sequence[HostArray] = ()  # the labels on each of the RIMS, on the host
    frame: Frame | None = None  # None where nothing lies beyond, and then the rims are not needed

    @classmethod
    def of(cls, backend: Backend, image: HostArray, wide: Window, window: Window) -> "WindowObjects":
        """Return the objects of a window, from a host image of the ids in a wider one."""
        labels, ids = compacted(image[window.within(wide).slices])
        frame = Frame.around(window, wide, lambda part: image[part.within(wide).slices])
        return cls(window, ids, backend.to_device(labels), [labels[rim] for rim in RIMS], frame)

    @property
    def is_open(self) -> NDArray[np.bool_]:
        """Flags on the objects that go on beyond the window, if each is connected."""
        return np.isin(self.ids, np.concatenate(self.frame) if self.frame else ())


@kernel()
def _place(y: int, x: int, labels: DeviceArray, before: int, top: int, out: DeviceArray) -> None:
    """Copy one pixel of a window to the canvas, where `before` objects have lower labels."""
    out[top + y, x] = labels[y, x] + before if labels[y, x] else 0


@kernel()
def _scatter(k: int, places: DeviceArray, values: DeviceArray, out: DeviceArray) -> None:
    """Write one value."""
    out[places[k]] = values[k]


class Canvas:
    """The objects of several windows, one window below the other.

    They are numbered in turn, and each is measured as it would be alone.
    """

    def __init__(self, backend: Backend, windows_objects: Sequence[WindowObjects]) -> None:
        self.backend = backend
        self.windows_objects = windows_objects
        self.tops = [0, *accumulate(drawing.window.rows + _GAP for drawing in windows_objects[:-1])]
        ends = list(accumulate(len(drawing.ids) for drawing in windows_objects))
        self.objects = [slice(end - len(drawing.ids), end) for drawing, end in zip(windows_objects, ends)]
        self.shape = (
            self.tops[-1] + windows_objects[-1].window.rows,
            max(drawing.window.cols for drawing in windows_objects),
        )
        self.labels = windows_objects[0].labels
        if len(windows_objects) > 1:
            self.labels = backend.zeros(self.shape, np.int32)
            for drawing, objects, top in zip(windows_objects, self.objects, self.tops):
                backend.launch(_place, drawing.labels.shape, drawing.labels, objects.start, top, self.labels)
        self.runs = find_runs(backend, self.labels, ends[-1])

    def stacked(self, planes: Sequence[DeviceArray]) -> DeviceArray:
        """Return each window's (bands, rows, cols) values on the canvas. What lies between them is undefined."""
        if len(planes) == 1:
            return self.backend.to_device(planes[0])
        out = self.backend.empty((len(planes[0]), *self.shape), np.result_type(*(own.dtype for own in planes)))
        for own, top in zip(planes, self.tops):
            out[:, top : top + own.shape[1], : own.shape[2]] = self.backend.to_device(own)
        return out

    def rows_in_windows(self) -> NDArray[np.int32]:
        """Return for each row of the canvas its number in its window."""
        rows = np.arange(self.shape[0])
        windows = np.searchsorted(self.tops, rows, "right") - 1
        return np.asarray(rows - np.array(self.tops)[windows], np.int32)

    def framed(self, frames: Sequence[HostArray]) -> DeviceArray:
        """Return the labels with a margin of one pixel, and with these values end to end on each window's frame."""
        backend = self.backend
        out = backend.zeros((self.shape[0] + 2, self.shape[1] + 2), np.int32)
        out[1:-1, 1:-1] = self.labels
        places = [own.frame.places(top, out.shape[1]) for own, top in zip(self.windows_objects, self.tops) if own.frame]
        if places:
            indices = backend.to_device(np.concatenate(places))
            values = backend.to_device(np.concatenate(frames, dtype=np.int32))
            backend.launch(_scatter, len(indices), indices, values, out.reshape(-1))
        return out

    def outlines(self) -> list[polygons.Traced]:
        """Return each window's rings, in the pixel coordinates of the scene."""
        # Neighbours beyond a window get labels below 0, so that an outline has a point wherever they change.
        frames = [
            -1 - np.unique(np.concatenate(own.frame), return_inverse=True)[1]
            for own in self.windows_objects
            if own.frame
        ]
        margin = 1 if frames else 0
        if frames:
            traced = polygons.trace(self.backend, self.framed(frames), self.runs._replace(spans=self.runs.spans + 1))
        else:
            traced = polygons.trace(self.backend, self.labels, self.runs)
        by_window = [traced.between(objects.start, objects.stop) for objects in self.objects]
        for own, drawing, top in zip(by_window, self.windows_objects, self.tops):
            own.points[:, 0] += drawing.window.col - margin
            own.points[:, 1] += drawing.window.row - margin - top
        return by_window
