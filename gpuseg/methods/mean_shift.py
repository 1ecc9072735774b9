"""Mean-shift segmentation (Comaniciu and Meer 2002), in a form that is stable in tiles (Michel et al. 2015)."""

import math
from dataclasses import dataclass
from functools import partial

from gpuseg.errors import OptionError
from gpuseg.imaging import modes
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.sums import gain_for
from gpuseg.methods.stable import FirstRegions, Recipe, SceneSummary, StableMethod, Tiles
from gpuseg.options import Options, Stop, option

_RADIUS = 5  # OTB's default
_MIN_SIZE = 50  # OTB's default
_RANGE = 15 / 255 / math.sqrt(3)  # OTB's default for three 8-bit bands, as a share of the diagonal of the data's range
_ALIKE = 0.5**2  # colours within half of the range radius are one
# A range radius outside these multiples of that diagonal must be in the wrong units.
_LEAST = 1e-5
_MOST = 100


@dataclass(frozen=True)
class MeanShiftOptions(Options):
    """The options of `mean-shift`."""

    spatial_radius: int = option(_RADIUS, "The kernel's radius, in pixels.", low=1, high=64)
    range_radius: float | None = option(
        None, "Its radius in colour, over all bands; by default 15 for three stretched ones.", float, low=1e-20
    )


def _first_regions(gain: float, ball: modes.Ball, scene: Scene, part: tuple[slice, slice]) -> FirstRegions:
    """Return the patches of similar modes in a part of a scene."""
    mode_colours = modes.find_modes(scene, part, gain, ball)
    labels = modes.patches_of(scene.backend, mode_colours, scene.valid[part].copy(), _ALIKE * ball.reach)
    return FirstRegions(labels, mode_colours, 1.0)


def _range_radius(given: float | None, whole: SceneSummary) -> float:
    """Return the range radius that was given, after checking its units, or else the default."""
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


class MeanShift(StableMethod[MeanShiftOptions]):
    """Mean-shift filtering, and the merging of patches with similar modes."""

    summary = "Mean shift with OTB's options, which are in the data's own units with --normalize none."
    options = MeanShiftOptions
    bytes_per_pixel = 110, 24

    def check(self, options: MeanShiftOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale or a count."""
        stop.refuse("mean-shift", ("scale", "n_segments"), "for larger objects raise --range-radius or --min-size")
        super().check(options, stop, bands)

    def check_size(self, options: MeanShiftOptions, shape: tuple[int, int], stop: Stop) -> None:
        """Refuse a spatial radius that is larger than the image."""
        if options.spatial_radius > max(*shape, _RADIUS):
            raise OptionError(
                f"spatial_radius is {options.spatial_radius}, but the image has {shape[1]} x {shape[0]} pixels; "
                f"give about {_RADIUS}"
            )

    def recipe(self, whole: SceneSummary, tiles: Tiles, options: MeanShiftOptions, stop: Stop) -> Recipe:
        """Scale the kernel to whole numbers, and return how to filter each window."""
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
