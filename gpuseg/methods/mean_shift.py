"""Mean-shift segmentation (Comaniciu and Meer 2002), in a form that is stable in tiles (Michel et al. 2015)."""

import math
from dataclasses import dataclass
from functools import partial

from gpuseg.errors import OptionError
from gpuseg.imaging import modes
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.sums import gain_for
from gpuseg.methods.stable import First, Recipe, StableMethod, Tiles, Whole
from gpuseg.options import Options, Stop, option

_RADIUS = 5
_MIN_SIZE = 50
_RANGE = 15 / 255 / math.sqrt(3)  # OTB's default for three 8-bit bands, as a share of the diagonal of the data's range
_ALIKE = 0.5**2  # colours within half of the range radius are one
_LEAST = 1e-5
_MOST = 100  # times that diagonal


@dataclass(frozen=True)
class MeanShiftOptions(Options):
    spatial_radius: int = option(_RADIUS, "The kernel's radius, in pixels.", low=1, high=64)
    range_radius: float | None = option(
        None, "Its radius in colour, over all bands; by default 15 for three stretched ones.", float, low=1e-20
    )


def _first_regions(gain: float, ball: modes.Ball, scene: Scene, part: tuple[slice, slice]) -> First:
    found = modes.find_modes(scene, part, gain, ball)
    return First(modes.patches_of(scene.backend, found, scene.valid[part].copy(), _ALIKE * ball.reach), found, 1.0)


def _range_radius(given: float | None, whole: Whole) -> float:
    if whole.span is None:
        return given or 1.0
    diagonal = whole.span * math.sqrt(whole.bands)
    usual = float(f"{_RANGE * diagonal:.3g}")
    if given is not None and not _LEAST <= given / diagonal <= _MOST:
        raise OptionError(
            f"range_radius is {given:g}, but the bands' values span about {whole.span:.3g}; give about {usual:g}, or "
            "check normalize, since only 'none' keeps the data's own units"
        )
    return given or usual


class MeanShift(StableMethod):
    summary = "Mean shift with OTB's options, which are in the data's own units with --normalize none."
    options = MeanShiftOptions
    bytes_per_pixel = 110, 24

    def check(self, options: MeanShiftOptions, stop: Stop, bands: int) -> None:
        stop.refuse("mean-shift", ("scale", "n_segments"), "for larger objects raise --range-radius or --min-size")
        super().check(options, stop, bands)

    def check_size(self, options: MeanShiftOptions, shape: tuple[int, int], stop: Stop) -> None:
        if options.spatial_radius > max(*shape, _RADIUS):
            raise OptionError(
                f"spatial_radius is {options.spatial_radius}, but the image has {shape[1]} x {shape[0]} pixels; "
                f"give about {_RADIUS}"
            )

    def recipe(self, whole: Whole, tiles: Tiles, options: MeanShiftOptions, stop: Stop) -> Recipe:
        radius = options.spatial_radius
        range_radius = _range_radius(options.range_radius, whole)
        gain = gain_for(range_radius)
        ball = modes.Ball(radius, (range_radius * gain / radius) ** 2, (range_radius * gain) ** 2)
        first = partial(_first_regions, gain, ball)
        min_size = _MIN_SIZE if stop.min_size is None else stop.min_size
        return Recipe(
            lambda _: first, modes.margin(radius), _ALIKE * ball.reach, min_size, {"range_radius": range_radius}
        )


METHOD = MeanShift()
