"""A synthetic multispectral landscape with known objects, for the demo, the tests and the benchmarks."""

from typing import NamedTuple

import numpy as np
from affine import Affine

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.io.grid import Grid

BANDS = "red", "green", "blue", "nir"
CRS = "EPSG:32631"
PIXEL_METRES = 2.0
# Reflectance times 10,000 in each band, and the strength of the surface's texture as a share of it.
_COVERS = {
    "crop": ((520, 930, 430, 4200), 0.05),
    "grass": ((850, 1180, 620, 3200), 0.06),
    "soil": ((1750, 1400, 1050, 2350), 0.04),
    "stubble": ((2200, 1950, 1300, 3000), 0.04),
    "forest": ((330, 580, 330, 2900), 0.22),
    "water": ((330, 620, 850, 250), 0.02),
    "road": ((1500, 1500, 1550, 1600), 0.03),
    "roof": ((2700, 1500, 1250, 2300), 0.03),
}
CLASSES = tuple(_COVERS)
_FIELD_SIDE = 75  # pixels, on average


class Landscape(NamedTuple):
    """An image, and the truth about it."""

    values: HostArray  # (4, size, size) uint16
    objects: HostArray  # (size, size) int32, 1..N, each 4-connected
    classes: HostArray  # the index into CLASSES of each object

    @property
    def grid(self) -> Grid:
        """A grid of 2 m pixels in a UTM zone."""
        import rasterio

        transform = Affine(PIXEL_METRES, 0, 500_000, 0, -PIXEL_METRES, 5_400_000)
        return Grid(len(self.objects), len(self.objects), transform, rasterio.CRS.from_string(CRS))


def _layout(size: int, random: np.random.Generator) -> tuple[HostArray, list[int]]:
    """Return an image of shape numbers, and each shape's class."""
    from PIL import Image, ImageDraw

    # Strips of fields.
    y, x = np.indices((size, size), np.float32)
    u = 0.97 * x + 0.24 * y
    v = 0.97 * y - 0.24 * x + 0.24 * size  # the field pattern is turned by 14 degrees
    reach = int(1.3 * size / _FIELD_SIDE * 2) + 2
    strips = np.searchsorted(np.cumsum(random.uniform(0.6, 1.5, reach)) * _FIELD_SIDE, v)
    shift = random.uniform(0, _FIELD_SIDE, reach + 1)
    width = random.uniform(0.7, 1.5, reach + 1) * _FIELD_SIDE
    fields = strips * reach + ((u + shift[strips]) / width[strips]).astype(int)
    covers = random.choice(5, fields.max() + 1, p=(0.27, 0.2, 0.23, 0.17, 0.13)).tolist()
    canvas = Image.fromarray(fields.astype(np.int32))
    pen = ImageDraw.Draw(canvas)

    def new(cover: str) -> int:
        covers.append(CLASSES.index(cover))
        return len(covers) - 1

    # A river and a lake.
    t = np.linspace(0, 1, 200)
    water = new("water")
    turn = 2 * np.pi * t
    river = np.stack([t, 0.27 + 0.05 * np.sin(9 * t) + 0.02 * np.sin(23 * t)], axis=1) * size
    pen.line(river.ravel().tolist(), water, max(4, size // 70), joint="curve")
    radius = 0.13 * (1 + 0.18 * np.sin(3 * turn + 1) + 0.08 * np.sin(5 * turn))
    pen.polygon(
        (np.stack([0.72 + radius * np.cos(turn), 0.3 + radius * np.sin(turn)], 1) * size).ravel().tolist(), water
    )

    # Two roads, with houses on both sides.
    road = new("road")
    for start, end in np.array([[(0, 0.62), (1, 0.8)], [(0.36, 0), (0.2, 1)]]) * size:
        along = (end - start) / np.hypot(*(end - start))
        across = along[::-1] * (1, -1)
        for distance in np.arange(0.42 * size, 0.95 * size, 26):
            for side in np.array([-1, 1])[random.random(2) < 0.7]:
                centre = start + along * distance + across * side * 17
                a, b = random.uniform((6, 5), (10, 8))
                corners = [centre + along * a * i + across * b * j for i, j in ((1, 1), (1, -1), (-1, -1), (-1, 1))]
                pen.polygon(np.ravel(corners).tolist(), new("roof"))
        pen.line([*(start - 9 * along), *(end + 9 * along)], road, 7)
    return np.asarray(canvas), covers


def generate(size: int = 768, seed: int = 0) -> Landscape:
    """Draw fields, woods, a lake, a river, roads and roofs, with texture, sensor blur and noise."""
    from scipy import ndimage

    from gpuseg.backend.cpu import CpuBackend
    from gpuseg.imaging.labels import components

    random = np.random.default_rng(seed)
    shapes, covers = _layout(size, random)
    spectra, roughness = (np.array(column, np.float32)[covers] for column in zip(*_COVERS.values()))
    spectra *= random.uniform(0.8, 1.2, (len(covers), 1)) * random.uniform(0.92, 1.08, spectra.shape)
    grain = ndimage.gaussian_filter(random.standard_normal(shapes.shape, np.float32), 1.3)
    light = 1 + roughness[shapes] * grain / grain.std()
    values = np.empty((len(BANDS), size, size), np.uint16)
    for band, spectrum in zip(values, spectra.T):
        noise = 25 * random.standard_normal(shapes.shape, np.float32)
        band[:] = (ndimage.gaussian_filter(spectrum[shapes] * light, 0.7) + noise).clip(1, 10_000)
    labels, count = components(CpuBackend(), shapes + 1)
    objects = to_numpy(labels)
    classes = np.zeros(count, np.int32)
    classes[objects - 1] = np.array(covers)[shapes]
    return Landscape(values, objects, classes)
