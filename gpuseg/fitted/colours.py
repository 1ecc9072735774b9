"""The planes that `auto` works on: three of texture, then brightness, hues, and layers such as a height."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array, device, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.band_kinds import MANY_BANDS
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import LIMIT

FINE, COARSE, AROUND, LIGHT = 0, 1, 2, 3  # `cues` fills in the first three
MIDDLE_GREY = 90.0  # where the bands' medians are put
BLACK_LEVEL = 70.0  # added before the logarithm, which would otherwise magnify the noise in the darkest pixels
HUE_GAIN = 3.0  # light and shade change brightness far more than the ratios between bands
LAYER_GAIN = 1.5  # of a layer's stretched values, against the unit of brightness
_DARKEST_MEDIAN = 20.0  # a lower one is that of a plain, dark background, whose noise the gain would magnify
_GAIN = 280.0  # only sets the unit of the scale
_BELOW_BLACK = 3.0  # how soon differences fade in what is darker than any land, such as open water


class Colours(NamedTuple):
    """How to read the planes. From LIGHT on, their mean squared difference is a squared distance of colour."""

    share: float  # 1 / the number of those planes
    gain: float  # from the planes of brightness and hue to those of a scene without layers
    lift: float = 0.0  # then brings the usual brightness to middle grey, where the values were not stretched


@device
def _tone(value: float) -> float:
    ratio = value * (1.0 / BLACK_LEVEL)
    slope = 1.0 if ratio >= 0.0 else -_BELOW_BLACK
    return _GAIN * logarithm(1.0 + slope * ratio) / slope


@kernel(is_stencil=True)
def _take_in(y: int, x: int, band: Array, gain: float, share: float, spread: float, light: Array, hue: Array) -> None:
    """One step of Helmert's rotation: the band's difference from the mean of those before it is a hue."""
    step = _tone(band[y, x] * gain) - light[y, x]
    hue[y, x] = spread * step
    light[y, x] += share * step


@kernel()
def _scaled(y: int, x: int, plane: Array, gain: float, out: Array) -> None:
    out[y, x] = gain * plane[y, x]


@kernel(is_stencil=True)
def _add_scaled(y: int, x: int, plane: Array, gain: float, out: Array) -> None:
    out[y, x] += gain * plane[y, x]


def _sets(scene: Scene, colours: list[int]) -> list[list[int]]:
    """Of many bands, those that are alike count as one, so that the graph holds a few."""
    if len(colours) <= MANY_BANDS:
        return [[band] for band in colours]
    groups = dict.fromkeys(scene.groups.numbers[band] for band in colours)
    return [[band for band in colours if scene.groups.numbers[band] == group] for group in groups]


def _mean_of(scene: Scene, bands: list[int], shares: Any) -> Array:
    if len(bands) == 1:
        return scene.planes[bands[0]]
    out = scene.backend.zeros(scene.shape, np.float32)
    for band in bands:
        scene.backend.launch(
            _add_scaled, scene.shape, scene.planes[band], float(shares[band] / shares[bands].sum()), out
        )
    return out


def _shares(scene: Scene, band_weights: Sequence[float] | None) -> tuple[Any, Any]:
    """Each plane's share of a squared distance, and whether it is a layer. Without a colour, layers stand in."""
    weights = np.ones(len(scene.bands)) if band_weights is None else np.array(band_weights)[list(scene.bands)]
    squares = (weights / weights.max()) ** 2 if weights.any() else weights + 1
    squares[squares < 1e-12] = 0
    is_layer = np.isin(np.arange(len(squares)), scene.layers)
    if not squares[~is_layer].any():
        is_layer[:] = False
    squares[~is_layer] /= np.count_nonzero(squares[~is_layer])  # a layer counts as much as all the colours
    return squares / squares.sum(), is_layer


def _exposure(scene: Scene, colours: Any) -> tuple[float, float, float]:
    """The gain that brings the colours' medians to middle grey, the unit of the scale, and the lift.

    Unlike the stretch's upper end, a median hardly moves with thin cloud, or with the long tail of radar.
    """
    if scene.levels is None:
        return 1.0, 1.0, 0.0
    if scene.stretched:
        return MIDDLE_GREY / float(scene.levels[1, colours].clip(_DARKEST_MEDIAN, 255).mean()), 1.0, 0.0
    low, middle, high = np.vectorize(_tone)(scene.levels[:, colours].clip(-LIMIT, LIMIT)).mean(axis=1).tolist()
    unit = max((high - low) / _tone(255.0), 1e-4)
    return 1.0, unit, _tone(MIDDLE_GREY) - middle / unit


def colour_planes(scene: Scene, band_weights: Sequence[float] | None) -> tuple[Scene, Colours, float]:
    """The scene with these planes, how to read it, and the unit of the scale, which is 1 if it is stretched.

    Shade multiplies all bands alike, so in logarithms it is one shift of brightness, which then counts least.
    """
    backend, (shares, is_layer) = scene.backend, _shares(scene, band_weights)
    colours, layers = (np.flatnonzero((shares > 0) & (is_layer == kind)).tolist() for kind in (False, True))
    sets = _sets(scene, colours)
    count, (gain, unit, lift) = len(sets) + len(layers), _exposure(scene, colours)
    planes, light = backend.empty((LIGHT + count, *scene.shape), np.float32), backend.zeros(scene.shape, np.float32)
    so_far, hue_gain = 0.0, HUE_GAIN * (scene.groups.gain if len(sets) < len(colours) else 1)
    for k, bands in enumerate(sets, LIGHT):
        before, share, plane = so_far, float(shares[bands].sum()), _mean_of(scene, bands, shares)
        so_far += share
        spread = hue_gain * math.sqrt(count * share * before / so_far) / unit
        backend.launch(_take_in, scene.shape, plane, gain, share / so_far, spread, light, planes[k])
    backend.launch(_scaled, scene.shape, light, math.sqrt(count * so_far) / unit, planes[LIGHT])
    for k, band in enumerate(layers, LIGHT + len(sets)):
        span = 255.0 if scene.stretched else float(np.ptp(scene.levels[:, band]))
        factor = LAYER_GAIN * math.sqrt(count * shares[band]) * 255 / span
        backend.launch(_scaled, scene.shape, scene.planes[band], factor, planes[k])
    return replace(scene, planes=planes), Colours(1 / count, (count * so_far) ** -0.5, lift), unit


def colours_of(scene: Scene) -> Scene:
    return replace(scene, planes=scene.planes[LIGHT:])
