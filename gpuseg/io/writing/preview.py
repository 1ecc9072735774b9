"""Pictures of outlines over the image."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.maths import ceil_div
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing.legend import Legend

LONGEST_SIDE = 2400  # pixels, about a large screen
_SHORTEST_LONG_SIDE = 1200  # smaller images are enlarged, so that outlines stay thin beside the pixels
_OUTLINE = (255, 230, 0)
_EXAMPLE_OUTLINE = (0, 255, 255)
_NODATA = (255, 255, 255)
_WAVELENGTHS = 650, 550, 470  # of red, green and blue, in nm
_GAMMA = 0.8  # which lifts the shadows a little

if TYPE_CHECKING:
    from PIL.Image import Image as Picture


def display_bands(raster: Raster) -> list[int]:
    """Return the bands to show as red, green and blue."""
    live = [k for k in range(len(raster.bands)) if k not in raster.dead]
    if raster.rgb and set(raster.rgb) <= set(live):
        return list(raster.rgb)
    stated = [re.search(r"([\d.]*\d)\s*(?:nm|nanomet)", raster.bands[k].name.lower()) for k in live]
    if len(live) > 3 and all(found and found[1].count(".") < 2 for found in stated):
        wavelengths = np.array([float(found[1]) for found in stated if found])
        return [live[np.abs(wavelengths - target).argmin()] for target in _WAVELENGTHS]
    if len(live) < 3:
        return [live[0]] * 3
    if len(live) <= 4:
        return live[:3]
    # Satellites list their bands from blue upwards; in a hyperspectral cube the first three look alike.
    return live[2::-1] if len(live) <= 16 else [live[len(live) * part // 16] for part in (7, 3, 1)]


def _finite(plane: HostArray, valid: HostArray) -> HostArray:
    """Return a plane as finite float32, with 0 for nodata."""
    return np.where(valid, plane, np.float32(0)).clip(-1e30, 1e30).astype(np.float32)


def stretched(plane: HostArray, valid: HostArray) -> HostArray:
    """Return a band as it is shown, in 8 bits."""
    plane = _finite(plane, valid)
    data = plane[valid]
    low, high = np.percentile(data[:: 1 + len(data) // 100_000], (1, 99)) if len(data) else (0, 0)
    if high == low and len(data):
        low = data.min()
        high = data.max()
    if not high > low:
        return np.full(plane.shape, 128, np.uint8)
    return cast(HostArray, (((plane - low) / (high - low)).clip(0, 1) ** _GAMMA * 255).astype(np.uint8))


def _thinned(
    grid: Grid, parts: Iterable[tuple[Window, Raster, HostArray]], longest: int, only_objects: bool
) -> tuple[HostArray, HostArray]:
    """Return a picture and its labels, from windows of both. It shows all valid pixels, or `only_objects`."""
    step, shape = _thinning(grid, longest)
    colours = np.zeros((3, *shape), np.float32)
    labels = np.zeros(shape, np.int64)
    is_shown = np.zeros(shape, bool)
    for window, raster, block in parts:
        (rows, cols), place = _places(window, step)
        labels[place] = block[rows, cols]
        is_shown[place] = labels[place] > 0 if only_objects else to_numpy(raster.valid[rows, cols])
        for channel, band in zip(colours, display_bands(raster)):
            channel[place] = _finite(to_numpy(raster.values[band, rows, cols]), is_shown[place])
    picture = np.stack([stretched(channel, is_shown) for channel in colours], axis=-1)
    picture[~is_shown] = _NODATA
    return _enlarged(picture, longest), _enlarged(labels, longest)


def draw(grid: Grid, parts: Iterable[tuple[Window, Raster, HostArray]], longest: int = LONGEST_SIDE) -> Picture:
    """Draw the objects' outlines over the image, from windows of the raster and its labels."""
    from PIL import Image

    return Image.fromarray(_outlined(*_thinned(grid, parts, longest, only_objects=True)))


def draw_finds(
    grid: Grid, parts: Iterable[tuple[Window, Raster, HostArray]], examples: HostArray, longest: int
) -> Picture:
    """Do the same for objects on other ground, which is dimmed. The labels in `examples` get another colour."""
    from PIL import Image

    picture, labels = _thinned(grid, parts, longest, only_objects=False)
    picture[labels == 0] //= 2
    is_example = np.isin(labels, examples)
    return Image.fromarray(_outlined(_outlined(picture, labels * ~is_example), labels * is_example, _EXAMPLE_OUTLINE))


def draw_classes(grid: Grid, blocks: Iterable[tuple[Window, HostArray]], legend: Legend, longest: int) -> Picture:
    """Draw a classified map with its legend on the right, from windows of classes that count from 1."""
    from PIL import Image, ImageDraw

    step, shape = _thinning(grid, longest)
    kinds = np.zeros(shape, np.uint16)
    colours = np.array([_NODATA, *legend.colours], np.uint8)
    for window, block in blocks:
        kept, place = _places(window, step)
        kinds[place] = block[kept]
    picture = Image.fromarray(colours[_enlarged(kinds, longest)])
    # The legend's lines are as high as fits, and its first 200 names are cut to 40 characters.
    line = max(min(max(picture.size) // 30, picture.height // len(legend.names)), 12)
    names = [name[:40] for name in legend.names[:200]]
    size = picture.width + line * (3 + max(map(len, names)) // 2), max(picture.height, line * len(names))
    sheet = Image.new("RGB", size, "white")
    sheet.paste(picture)
    pen = ImageDraw.Draw(sheet)
    left = picture.width + line // 2
    for k, (name, colour) in enumerate(zip(names, legend.colours)):
        pen.rectangle((left, (k + 0.15) * line, left + line, (k + 0.85) * line), colour)
        pen.text((left + 1.3 * line, (k + 0.1) * line), " ".join(name.split()), "black", font_size=0.7 * line)
    return sheet


def _thinning(grid: Grid, longest: int) -> tuple[int, tuple[int, int]]:
    """Return the step between the pixels that a picture of this size shows, and its shape."""
    step = ceil_div(max(grid.shape), longest)
    return step, (ceil_div(grid.rows, step), ceil_div(grid.cols, step))


def _places(window: Window, step: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the slices of a window that the picture shows, and those of the picture where it shows them."""
    kept = tuple(slice(-span.start % step, None, step) for span in window.slices)
    return kept, tuple(slice(ceil_div(span.start, step), ceil_div(span.stop, step)) for span in window.slices)


def _enlarged(image: HostArray, longest: int) -> HostArray:
    """Enlarge a small image by a whole factor."""
    side = max(image.shape[:2])
    zoom = min(ceil_div(_SHORTEST_LONG_SIDE, side), max(longest // side, 1))
    return image.repeat(zoom, 0).repeat(zoom, 1)


def _outlined(picture: HostArray, labels: HostArray, colour: tuple[int, int, int] = _OUTLINE) -> HostArray:
    """Draw the outlines between labels onto a picture, and return it."""
    outline = np.zeros(labels.shape, bool)
    outline[:, :-1] = labels[:, :-1] != labels[:, 1:]
    outline[:-1] |= labels[:-1] != labels[1:]
    picture[outline] = 0.25 * picture[outline] + 0.75 * np.array(colour)
    return picture


def write_png(path: Path, picture: Picture, tags: Mapping[str, str]) -> None:
    """Write a picture with these tags."""
    from PIL.PngImagePlugin import PngInfo

    notes = PngInfo()
    for key, value in tags.items():
        notes.add_text(key, value)
    picture.save(path, "PNG", compress_level=3, pnginfo=notes)


def side_by_side(panels: Mapping[str, Picture], across: int = 0) -> Picture:
    """Set pictures of one size in a grid, each under its title."""
    from PIL import Image, ImageDraw

    across = across or math.ceil(math.sqrt(len(panels)))
    width, height = next(iter(panels.values())).size
    width = max(width, 420) + 8
    height = height + 40
    sheet = Image.new("RGB", (across * width, math.ceil(len(panels) / across) * height), "white")
    for k, (title, panel) in enumerate(panels.items()):
        left = k % across * width + 4
        top = k // across * height
        ImageDraw.Draw(sheet).text((left, top + 6), title, "black", font_size=24)
        sheet.paste(panel, (left, top + 36))
    return sheet
