"""The planes that `auto` works on: three of texture, then brightness, hues, and layers such as a height."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.kernels import column_range, device, kernel, simd_range
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.band_kinds import MANY_BANDS
from gpuseg.imaging.scene import Scene, Unstretched, stretched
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
    """Return the logarithmic tone of a stretched value."""
    ratio = value * (1.0 / BLACK_LEVEL)
    slope = 1.0 if ratio >= 0.0 else -_BELOW_BLACK
    return _GAIN * logarithm(1.0 + slope * ratio) / slope


class _Mixing(NamedTuple):
    """Each new plane begins as a weighted sum of stretched ones. The colours come first."""

    members: DeviceArray  # of all sums, end to end
    weights: DeviceArray
    starts: DeviceArray  # of each sum among those, and the end of the last
    shares: DeviceArray  # each colour's, of itself and those before it
    spreads: DeviceArray  # the gain of its hue
    exposure: float
    light_gain: float


@device
def _sum_members(k: int, y: int, first: int, last: int, pixels: Unstretched, mixing: _Mixing, out: DeviceArray) -> None:
    """Write the weighted sum of the stretched planes behind new plane k, for some columns of a row."""
    for x in simd_range(first, last):
        out[x] = 0.0
    for member in range(mixing.starts[k], mixing.starts[k + 1]):
        plane = mixing.members[member]
        weight = mixing.weights[member]
        values = pixels.values[pixels.bands[plane]]
        low = pixels.low[plane]
        gain = pixels.gain[plane]
        for x in simd_range(first, last):
            out[x] += weight * stretched(values[y, x], low, gain, pixels.rounder, pixels.valid[y, x])


@kernel(uses_float64=True, grain=1)
def _mix(y: int, part: int, lanes: int, pixels: Unstretched, mixing: _Mixing, out: DeviceArray) -> None:
    """Write the brightness, the hues and the layers of one part of a row.

    By Helmert's rotation, a colour's difference from the mean of those before it is a hue. The plane FINE, which is
    filled in later, holds that running mean meanwhile.
    """
    first, last = column_range(part, lanes, out.shape[2])
    light = out[FINE, y]
    for x in simd_range(first, last):
        light[x] = 0.0
    for k in range(mixing.starts.shape[0] - 1):
        own = out[LIGHT + k, y]
        _sum_members(k, y, first, last, pixels, mixing, own)
        if k < mixing.shares.shape[0]:
            share = mixing.shares[k]
            spread = mixing.spreads[k]
            for x in simd_range(first, last):
                step = _tone(own[x] * mixing.exposure) - light[x]
                own[x] = spread * step
                light[x] += share * step
    for x in simd_range(first, last):
        out[LIGHT, y, x] = mixing.light_gain * light[x]


def _colour_sets(scene: Scene, colours: list[int]) -> list[list[int]]:
    """Return the planes that make up each colour.

    Of many bands, similar ones count as one, so that the graph holds few.
    """
    if len(colours) <= MANY_BANDS:
        return [[band] for band in colours]
    groups = dict.fromkeys(scene.groups.numbers[band] for band in colours)
    return [[band for band in colours if scene.groups.numbers[band] == group] for group in groups]


def _shares(scene: Scene, band_weights: Sequence[float] | None) -> tuple[HostArray, HostArray]:
    """Return each plane's share of a squared distance, and whether it is a layer.

    If there is no colour, the layers count as colours.
    """
    weights = np.ones(len(scene.bands)) if band_weights is None else np.array(band_weights)[list(scene.bands)]
    squares = (weights / weights.max()) ** 2 if weights.any() else weights + 1
    squares[squares < 1e-12] = 0
    is_layer = np.isin(np.arange(len(squares)), scene.layers)
    if not squares[~is_layer].any():
        is_layer[:] = False
    squares[~is_layer] /= np.count_nonzero(squares[~is_layer])  # a layer counts as much as all the colours
    return squares / squares.sum(), is_layer


def _exposure(scene: Scene, colours: list[int]) -> tuple[float, float, float]:
    """Return the gain that brings the colours' medians to middle grey, the unit of the scale, and the lift.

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
    """Return the scene with `auto`'s planes, how to read them, and the unit of the scale, which is 1 after a stretch.

    Shade multiplies all bands alike, so in logarithms it is one shift of brightness, which then counts least.
    """
    backend = scene.backend
    shares, is_layer = _shares(scene, band_weights)
    colours = np.flatnonzero((shares > 0) & ~is_layer).tolist()
    layers = np.flatnonzero((shares > 0) & is_layer).tolist()
    sets = _colour_sets(scene, colours)
    count = len(sets) + len(layers)
    exposure, unit, lift = _exposure(scene, colours)

    # The weighted Helmert rotation, scaled so that a mean over the planes is the weighted squared distance.
    set_shares = np.array([shares[bands].sum() for bands in sets])
    cumulative = set_shares.cumsum()
    earlier = np.append(0, cumulative[:-1])
    hue_gain = HUE_GAIN * (scene.groups.gain if len(sets) < len(colours) else 1)
    hue_gains = hue_gain * np.sqrt(count * set_shares * earlier / cumulative) / unit

    layer_spans = np.full(len(layers), 255.0)
    if layers and not scene.stretched and scene.levels is not None:
        layer_spans = np.ptp(scene.levels[:, layers], axis=0)
    weights = [shares[bands] / total for bands, total in zip(sets, set_shares)]
    weights.append(LAYER_GAIN * np.sqrt(count * shares[layers]) * 255 / layer_spans)
    sizes = [len(bands) for bands in sets] + [1] * len(layers)
    mixing = _Mixing(
        members=backend.to_device(np.array([*chain(*sets), *layers], np.int32)),
        weights=backend.to_device(np.concatenate(weights).astype(np.float32)),
        starts=backend.to_device(np.cumsum([0, *sizes]).astype(np.int32)),
        shares=backend.to_device((set_shares / cumulative).astype(np.float32)),
        spreads=backend.to_device(hue_gains.astype(np.float32)),
        exposure=float(exposure),
        light_gain=math.sqrt(count * cumulative[-1]) / unit,
    )
    planes = backend.empty((LIGHT + count, *scene.shape), np.float32)
    backend.launch_rows(_mix, scene.shape, scene.unstretched(), mixing, planes)
    reading = Colours(1 / count, float(count * cumulative[-1]) ** -0.5, lift)
    return replace(scene, planes=planes, raw=None), reading, unit


def colours_of(scene: Scene) -> Scene:
    """Return the scene without its planes of texture."""
    return replace(scene, planes=scene.planes[LIGHT:])
