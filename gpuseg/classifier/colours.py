"""The colour of objects, as a brightness and the ratios of the bands to it. Shade changes the ratios little."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import kernel
from gpuseg.classifier.linear_algebra import on_one_thread
from gpuseg.classifier.slopes import LIGHT_OF_DARKEST, log_scale
from gpuseg.imaging.scene import stretched
from gpuseg.imaging.stretch import Stretch
from gpuseg.objects.moments import Moments

CHROMA_GAIN = 3.0  # chroma varies about this many times less than brightness
_GAP_AXES = 12  # principal components from which gaps are filled
_CHROMA_AXES = 6  # those by which an object's surroundings are described
_UNEXPLAINED = 0.05  # the share of a band's variance that is taken for noise when gaps are filled
_WIDEST_DEVIATION = 3.0  # of a log colour within an object; only a hot pixel gives more
_ROWS_AT_ONCE = 1 << 14  # objects with gaps, each of which has a small matrix of its own


class Spectra(NamedTuple):
    """The objects' stretched bands, on a log scale."""

    colours: HostArray  # (objects, planes): the logarithm of each mean, or NaN where a band has no value
    relative_variance: HostArray  # the variance within each object on that scale, as a mean over its bands


class ColourModel(NamedTuple):
    """How the log colours of the training scene's objects vary. The names of the fields are those in a model's file."""

    band_centres: HostArray  # (planes)
    band_loadings: HostArray  # (planes, axes): the principal axes, each times its deviation
    chroma_axes: HostArray  # (planes, axes): the unit principal axes of the chroma


class Colours(NamedTuple):
    """The objects' log colours, with their gaps filled."""

    brightness: HostArray  # the mean over the planes
    chroma: HostArray  # (objects, planes): each less that mean
    main_chroma: HostArray  # (objects, axes): on the principal axes, so that its length is an RMS over the planes
    relative_variance: HostArray  # as in `Spectra`


def count_axes(planes: int) -> tuple[int, int]:
    """Return the columns of `band_loadings` and of `chroma_axes`."""
    return min(planes, _GAP_AXES), min(planes - 1, _CHROMA_AXES)


@kernel(uses_float64=True)
def _log_colour(i: int, plane: int, means: DeviceArray, low: DeviceArray, gain: DeviceArray, out: DeviceArray) -> None:
    """Write the logarithm of one object's stretched mean in one plane."""
    out[i, plane] = log_scale(stretched(means[i, plane], low[plane], gain[plane], 0.0, 1))


def spectra_of(backend: Backend, moments: Moments, stretch: Stretch) -> Spectra:
    """Return the spectra of measured objects, in the bands of a stretch."""
    means = moments.mean[:, stretch.bands]
    counts = moments.counts[:, stretch.bands]
    out = backend.empty(means.shape, np.float32)
    backend.launch(_log_colour, means.shape, *map(backend.to_device, (means, stretch.low, stretch.gain)), out)
    colours = backend.to_host(out).astype(np.float64)
    slope_of_log = stretch.gain / (LIGHT_OF_DARKEST * np.exp(abs(colours)))
    with np.errstate(over="ignore", invalid="ignore"):  # as with an undeclared fill of 1e300
        deviations = np.sqrt(moments.spread[:, stretch.bands] / counts.clip(1)) * abs(slope_of_log)
    variances = np.fmin(deviations, _WIDEST_DEVIATION) ** 2
    return Spectra(np.where(counts > 0, colours, np.nan), variances.sum(axis=1) / (counts > 0).sum(axis=1).clip(1))


def _principal_axes(offsets: HostArray, count: int) -> tuple[HostArray, HostArray]:
    """Return the first (columns, count) principal axes of centred rows, and the deviation along each."""
    with on_one_thread():
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    axes = axes[:, ::-1][:, :count]
    signs = np.sign(axes[abs(axes).argmax(axis=0), np.arange(count)])
    return np.ascontiguousarray(axes * signs), np.sqrt(variances[::-1][:count].clip(0))


def _with_gaps_filled(colours: HostArray, centres: HostArray, loadings: HostArray) -> HostArray:
    """Replace each NaN by its expected value, given the object's other bands, under probabilistic PCA."""
    filled = colours.copy()
    planes, axes = loadings.shape
    noise = _UNEXPLAINED * (loadings**2).sum() / planes + 1e-12
    outer_products = (loadings[:, :, None] * loadings[:, None, :]).reshape(planes, -1)
    with_gaps = np.flatnonzero(np.isnan(colours).any(axis=1))
    for start in range(0, len(with_gaps), _ROWS_AT_ONCE):
        rows = with_gaps[start : start + _ROWS_AT_ONCE]
        is_seen = ~np.isnan(colours[rows])
        offsets = np.where(is_seen, colours[rows] - centres, 0)
        precisions = (is_seen @ outer_products).reshape(-1, axes, axes) + noise * np.eye(axes)
        scores = np.linalg.solve(precisions, (offsets @ loadings)[..., None])[..., 0]
        filled[rows] = np.where(is_seen, colours[rows], centres + scores @ loadings.T)
    return filled


def _chroma_of(colours: HostArray) -> HostArray:
    """Return each band's log colour less the mean over the bands."""
    chroma: HostArray = colours - colours.mean(axis=1, keepdims=True)
    return chroma


def fit(colours: HostArray) -> ColourModel:
    """Fit the model to (objects, planes) log colours with gaps."""
    gap_axes, chroma_axes = count_axes(colours.shape[1])
    is_seen = ~np.isnan(colours)
    centres = np.nansum(colours, axis=0) / is_seen.sum(axis=0).clip(1)
    filled = np.where(is_seen, colours, centres)
    for _ in range(1 if is_seen.all() else 3):  # gaps at the mean weaken the correlations, so those are found again
        axes, deviations = _principal_axes(filled - centres, gap_axes)
        filled = _with_gaps_filled(colours, centres, axes * deviations)
    chroma = _chroma_of(filled)
    return ColourModel(centres, axes * deviations, _principal_axes(chroma - chroma.mean(axis=0), chroma_axes)[0])


def described(spectra: Spectra, model: ColourModel) -> Colours:
    """Return the brightness and the chroma of objects."""
    filled = _with_gaps_filled(spectra.colours, model.band_centres, model.band_loadings)
    chroma = _chroma_of(filled)
    main_chroma = chroma @ model.chroma_axes / np.sqrt(filled.shape[1])
    return Colours(filled.mean(axis=1), chroma, main_chroma, spectra.relative_variance)
