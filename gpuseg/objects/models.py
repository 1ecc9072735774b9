"""A trained classifier, and its file: plain arrays and JSON, which are safe to open in any version."""

import json
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg._version import __version__
from gpuseg.errors import GpusegWarning, InputError, first_line
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Grid
from gpuseg.io.layers import Band
from gpuseg.objects import columns, forest
from gpuseg.objects.forest import Trees

FORMAT = 1  # of the file, and of the features that its trees refer to
SUFFIX = ".npz"
_MOST_BYTES = 1 << 31


class About(NamedTuple):
    """All but the trees, in JSON types. Values are in the data's units, after any scale and offset."""

    classes: list[str]
    keep_codes: bool
    bands: list[str]
    are_named: bool  # whether the files or the user named every band
    dead: list[int]
    grey_bands: list[int]  # texture's grey is the mean over these of (value - grey_low) * grey_gain
    grey_low: list[float]
    grey_gain: list[float]
    pixel_area: float | None
    segmentation: dict[str, Any]  # the method and options that made the objects, if gpuseg did
    report: dict[str, Any]

    def grey(self, bands: Sequence[Band]) -> Stretch:
        """The training scene's stretch in another scene's stored units."""
        scales, offsets = _units(bands, self.grey_bands)
        return Stretch(np.array(self.grey_bands, np.int32), (self.grey_low - offsets) / scales, self.grey_gain * scales)


class Model(NamedTuple):
    about: About
    trees: Trees


def _units(bands: Sequence[Band], chosen: Any) -> Any:
    return np.array([(bands[k].scale or 1.0, bands[k].offset) for k in chosen]).T


def _pixel_area(grid: Grid) -> float | None:
    return float(columns.pixel_areas(grid)[-1]) if grid.crs else None


def about_scene(bands: Sequence[Band], dead: Sequence[int], stretch: Stretch, grid: Grid) -> About:
    """With nothing learned yet."""
    scales, offsets = _units(bands, stretch.bands)
    grey = stretch.bands.tolist(), (stretch.low * scales + offsets).tolist(), (stretch.gain / scales).tolist()
    named = [band.name for band in bands], all(band.is_named for band in bands)
    return About([], False, *named, list(dead), *grey, _pixel_area(grid), {}, {})


def require_bands(about: About, bands: Sequence[Band]) -> None:
    ours, theirs = ([name.lower() for name in names] for names in (about.bands, [band.name for band in bands]))
    trained, found = ", ".join(about.bands), ", ".join(band.name for band in bands)
    shown = f"the model was trained on the bands {trained}, and the image has {found}"
    if len(ours) != len(theirs) or (ours != theirs and sorted(ours) == sorted(theirs)):
        raise InputError(f"{shown}; give the same bands in the same order, choosing them with --bands")
    if ours != theirs and about.are_named and all(band.is_named for band in bands):
        raise InputError(f"{shown}; if they are the same bands, say so with --band-names {','.join(about.bands)}")


def check_scene(about: About, here: About) -> None:
    """What only the pixels and the grid show."""
    if lost := sorted(set(here.dead) - set(about.dead)):
        raise InputError(f"the model needs {about.bands[lost[0]]}, which is all nodata here; give a scene that has it")
    lows, gains = (dict(zip(about.grey_bands, values)) for values in (about.grey_low, about.grey_gain))
    for band, low, gain in zip(here.grey_bands, here.grey_low, here.grey_gain):
        ends = (
            (np.array([low, low + 255 / gain]) - lows[band]) * gains[band] / 255 if gain and gains.get(band) else None
        )
        if ends is not None and (np.abs(ends - 0.5).min() > 4 or np.ptp(ends) < 0.01):
            warnings.warn(
                f"the values of {about.bands[band]} lie far from those that the model was trained on; check that both "
                "scenes are in the same units", GpusegWarning, stacklevel=4,
            )  # fmt: skip
            break
    if about.pixel_area and here.pixel_area and not 0.5 < here.pixel_area / about.pixel_area < 2:
        warnings.warn(
            f"the model was trained on pixels of {about.pixel_area**0.5:.3g} m and these are "
            f"{here.pixel_area**0.5:.3g} m, so sizes and textures differ; resample the scene, or train again",
            GpusegWarning, stacklevel=4,
        )  # fmt: skip


def save(model: Model, path: Path) -> None:
    text = json.dumps({"format": FORMAT, "gpuseg": __version__, **model.about._asdict()})
    with path.open("wb") as stream:
        np.savez_compressed(stream, about=np.frombuffer(text.encode(), np.uint8), **model.trees._asdict())


def _is_sound(about: About, trees: Trees) -> bool:
    """Kernels do not check bounds, so every index is checked here, and every path must end."""
    count, (left, right), bands = len(trees.feature), trees.children.T, len(about.bands)
    is_leaf, own = left < 0, np.arange(count)
    lists = (about.classes, str), (about.bands, str), (about.dead, int), (about.grey_bands, int)
    return bool(
        all(isinstance(items, list) and all(type(item) is kind for item in items) for items, kind in lists)
        and all(isinstance(part, dict) for part in (about.segmentation, about.report))
        and isinstance(about.pixel_area, float | None)
        and about.grey_bands
        and all(0 <= band < bands for band in about.grey_bands)
        and np.isfinite(np.array([about.grey_bands, about.grey_low, about.grey_gain])).all()
        and tuple(part.dtype for part in trees) == forest.TYPES
        and {part.shape for part in (left, *trees[2:])} == {(count,)}
        and trees.roots.ndim == 1 <= len(trees.roots)
        and ((trees.roots >= 0) & (trees.roots < count) & (trees.gap_side.max() <= 1)).all()
        and ((right >= 0) & (right < len(about.classes)))[is_leaf].all()
        and ((np.minimum(left, right) > own) & (np.maximum(left, right) < count))[~is_leaf].all()
        and ((trees.feature >= 0) & (trees.feature < forest.count_features(bands)))[~is_leaf].all()
    )


def load(name: Any) -> Model:
    if not Path(name).is_file():
        raise InputError(f"{name} does not exist; check the path")
    try:
        with zipfile.ZipFile(name) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it is far too large")
        with np.load(name, allow_pickle=False) as arrays:
            said = json.loads(arrays["about"].tobytes())
            if said["format"] != FORMAT:
                raise InputError(f"{name} is a model of format {said['format']}, from a later gpuseg; upgrade gpuseg")
            trees = Trees(*(np.ascontiguousarray(arrays[field]) for field in Trees._fields))
        about = About(*(said[field] for field in About._fields))
        if not _is_sound(about, trees):
            raise ValueError("its parts do not fit together")
    except InputError:
        raise
    except Exception as error:  # damage raises many types
        raise InputError(
            f"{name} is damaged, or is not a gpuseg model ({first_line(error)}); make it again with --save-model"
        ) from error
    return Model(about, trees)
