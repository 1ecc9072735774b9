"""A trained classifier, and its file: plain arrays and JSON, which are safe to open in any version."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from gpuseg._version import __version__
from gpuseg.arrays import HostArray
from gpuseg.classifier import colours, features
from gpuseg.classifier.colours import ColourModel
from gpuseg.classifier.confidence import Calibration
from gpuseg.classifier.kernel_machine import MOST_SUPPORTS, KernelMachine, Scaling
from gpuseg.classifier.learner import Blend
from gpuseg.errors import InputError, first_line
from gpuseg.imaging.stretch import Stretch
from gpuseg.io import limits
from gpuseg.io.grid import Grid
from gpuseg.io.rasters.layers import Band
from gpuseg.objects import columns, forest
from gpuseg.objects.forest import Trees
from gpuseg.options import Json

if TYPE_CHECKING:
    from gpuseg.input_types import PathLike


# Of the file, and of the features that its trees refer to. Format 1 has only a forest, on `forest.feature_table`.
FORMAT = 2
SUFFIX = ".npz"
T = TypeVar("T")
MAX_TREES = 10_000  # far more than add any accuracy
_MAX_BYTES = 1 << 31  # unpacked, so that a small archive cannot fill the memory
_MAX_CLASSES = 65_534  # a map's are uint16
# A learned tree is some tens of splits deep. These bound the splits on an object's way through one tree, and all trees.
_DEEPEST_TREE = 4096
_LONGEST_WALK = 200 * MAX_TREES
_LARGEST_NUMBER = 1e9  # in a `Context`, so that no sum of them overflows
_LARGEST_BLEND = Blend(forest_share=1, agreement=1e3, contrast_decay=1e6, size_power=2)


class ModelHeader(NamedTuple):
    """All of a classifier but its arrays, in JSON types. The names of the fields are those in its file.

    Values are in the data's units, after any scale and offset.
    """

    classes: list[str]
    keep_codes: bool
    bands: list[str]
    are_named: bool  # whether the files or the user named every band
    dead: list[int]
    grey_bands: list[int]  # the bands that vary, whose stretch is (value - grey_low) * grey_gain
    grey_low: list[float]
    grey_gain: list[float]
    pixel_area: float | None
    segmentation: dict[str, Json]  # the method and options that made the objects, if gpuseg did
    report: dict[str, Json]

    def grey(self, bands: Sequence[Band]) -> Stretch:
        """Return the training scene's stretch in another scene's stored units."""
        scales, offsets = _units(bands, self.grey_bands)
        return Stretch(np.array(self.grey_bands, np.int32), (self.grey_low - offsets) / scales, self.grey_gain * scales)


class Context(NamedTuple):
    """What a model of format 2 has besides its trees. The fields of each part are arrays in its file."""

    colour_model: ColourModel
    scaling: Scaling
    machine: KernelMachine
    blend: Blend
    calibration: Calibration


class Classifier(NamedTuple):
    """A trained classifier."""

    about: ModelHeader
    trees: Trees
    context: Context | None  # None in format 1

    def count_features(self) -> int:
        """Return the number of columns of the table that it reads."""
        if self.context is None:
            return forest.count_features(len(self.about.bands))
        return sum(features.group_widths(len(self.about.grey_bands)).values())


def _units(bands: Sequence[Band], chosen: Iterable[int]) -> HostArray:
    """Return the (2, chosen) scales and offsets of some bands."""
    return np.array([(bands[k].scale or 1.0, bands[k].offset) for k in chosen]).T


def _pixel_area(grid: Grid) -> float | None:
    """Return the area of the middle pixel in square metres, or None if there is no CRS."""
    return float(columns.pixel_areas(grid)[-1]) if grid.crs else None


def about_scene(bands: Sequence[Band], dead: Sequence[int], stretch: Stretch, grid: Grid) -> ModelHeader:
    """Describe a scene as a model does, with nothing learned yet."""
    scales, offsets = _units(bands, stretch.bands)
    return ModelHeader(
        classes=[],
        keep_codes=False,
        bands=[band.name for band in bands],
        are_named=all(band.is_named for band in bands),
        dead=list(dead),
        grey_bands=stretch.bands.tolist(),
        grey_low=(stretch.low * scales + offsets).tolist(),
        grey_gain=(stretch.gain / scales).tolist(),
        pixel_area=_pixel_area(grid),
        segmentation={},
        report={},
    )


def save_file(path: Path, header: Mapping[str, Json], about: ModelHeader, parts: Iterable[NamedTuple]) -> None:
    """Write any command's model. The `header` has its format, and each field of the parts becomes an array."""
    text = json.dumps({**header, "gpuseg": __version__, **about._asdict()})
    arrays = {name: value for part in parts for name, value in part._asdict().items()}
    with path.open("wb") as stream:
        np.savez_compressed(stream, about=np.frombuffer(text.encode(), np.uint8), **arrays)


def save(model: Classifier, path: Path) -> None:
    """Write a classifier's file, in the format that it was learned in."""
    save_file(path, {"format": FORMAT if model.context else 1}, model.about, [model.trees, *(model.context or ())])


def _is_list_of(items: object, *kinds: type) -> bool:
    """Return whether a value is a list whose items have exactly these types."""
    return isinstance(items, list) and all(type(item) in kinds for item in items)


def _are_band_indexes(items: list[int], bands: int) -> bool:
    """Return whether a value is a list of distinct bands, from 0."""
    return _is_list_of(items, int) and len(set(items)) == len(items) and all(0 <= item < bands for item in items)


def _is_for_each_grey_band(values: list[float], about: ModelHeader) -> bool:
    """Return whether a value is a list with a finite number for each of the grey bands."""
    return _is_list_of(values, int, float) and len(values) == len(about.grey_bands) and all(map(math.isfinite, values))


def _is_options(recipe: object) -> bool:
    """Return whether a value holds plain options alone.

    They are checked as a user's are, when they are used.
    """
    return isinstance(recipe, dict) and all(
        type(value) in (str, bool, int, float) or _is_list_of(value, int, float) for value in recipe.values()
    )


def _is_report(report: object) -> bool:
    """Return whether a value has a report's keys, with numbers in tables of at most two levels."""

    def holds_numbers(value: object, levels: int) -> bool:
        if isinstance(value, dict):
            return levels > 0 and all(holds_numbers(part, levels - 1) for part in value.values())
        return value is None or type(value) in (int, float)

    keys = {"overall_accuracy": 0, "kappa": 0, "classes": 2, "confusion": 2}
    return isinstance(report, dict) and all(key in report and holds_numbers(report[key], n) for key, n in keys.items())


def checked_header(header: Mapping[str, Json], is_report: Callable[[object], bool]) -> ModelHeader:
    """Return the header in a file's JSON. Raise a ValueError that names the first field that cannot be right."""
    about = ModelHeader(*(header[field] for field in ModelHeader._fields))
    json.dumps(about, ensure_ascii=False).encode()  # which fails on text that is not Unicode
    checks: dict[str, Callable[[], bool]] = {
        "classes": lambda: _is_list_of(about.classes, str) and len(set(about.classes)) == len(about.classes),
        "number of classes": lambda: 0 < len(about.classes) <= _MAX_CLASSES,
        "keep_codes": lambda: isinstance(about.keep_codes, bool),
        "bands": lambda: _is_list_of(about.bands, str) and 0 < len(about.bands) <= limits.MAX_BANDS,
        "are_named": lambda: isinstance(about.are_named, bool),
        "dead": lambda: _are_band_indexes(about.dead, len(about.bands)),
        "grey_bands": lambda: _are_band_indexes(about.grey_bands, len(about.bands)) and len(about.grey_bands) > 0,
        "grey_low": lambda: _is_for_each_grey_band(about.grey_low, about),
        "grey_gain": lambda: _is_for_each_grey_band(about.grey_gain, about),
        "pixel_area": lambda: (
            about.pixel_area is None or (isinstance(about.pixel_area, float) and 0 <= about.pixel_area < math.inf)
        ),
        "segmentation": lambda: _is_options(about.segmentation),
        "report": lambda: is_report(about.report),
    }
    for field, is_sound in checks.items():
        if not is_sound():
            raise ValueError(f"its {field} cannot be right")
    return about


def _are_sound(model: Classifier) -> bool:
    """Return whether every index is in range, and each node is a root or has one parent.

    Kernels do not check bounds, so this must.
    """
    about, trees, _ = model
    count = len(trees.feature)
    left, right = trees.children.T
    is_leaf = left < 0
    return bool(
        all(part.dtype == expected for part, expected in zip(trees, forest.TYPES))
        and {part.shape for part in (left, *trees[2:])} == {(count,)}
        and trees.roots.ndim == 1
        and len(trees.roots) >= 1
        and trees.gap_side.max() <= 1
        and ((right >= 0) & (right < len(about.classes)))[is_leaf].all()
        and (np.minimum(left, right) > np.arange(count))[~is_leaf].all()
        and np.array_equal(np.sort(np.append(trees.roots, trees.children[~is_leaf])), np.arange(count))
        and ((trees.feature >= 0) & (trees.feature < model.count_features()))[~is_leaf].all()
    )


def _check_trees(model: Classifier) -> None:
    """Raise a ValueError unless the trees are whole, and no more work to walk than learned ones can be."""
    trees = model.trees
    if trees.roots.size > MAX_TREES:
        raise ValueError(f"it has {trees.roots.size:,} trees, and the limit is {MAX_TREES:,}")
    if not _are_sound(model):
        raise ValueError("its parts do not fit together")
    nodes = trees.roots
    owners = np.arange(len(trees.roots))
    depths = np.zeros(len(trees.roots), np.int64)
    for _ in range(_DEEPEST_TREE):
        splits = trees.children[nodes, 0] >= 0
        if not splits.any():
            break
        depths[owners[splits]] += 1
        nodes = trees.children[nodes[splits]].ravel()
        owners = owners[splits].repeat(2)
    if depths.max() >= _DEEPEST_TREE or depths.sum() > _LONGEST_WALK:
        raise ValueError("its trees are far deeper than any that are learned")


def checked_array(arrays: Mapping[str, HostArray], name: str, kind: type, *shape: int) -> HostArray:
    """Return an array of a file, or raise a ValueError unless it has this type and shape, and moderate values."""
    array = arrays[name]
    if array.dtype != kind or array.shape != shape or not (abs(array) <= _LARGEST_NUMBER).all():
        raise ValueError(f"its {name} cannot be right")
    return array.copy(order="C")


def read_regression(about: ModelHeader, arrays: Mapping[str, HostArray]) -> tuple[ColourModel, Scaling, KernelMachine]:
    """Read and check the kernel machine of a file, with what it needs to see the features."""
    planes = len(about.grey_bands)
    classes = len(about.classes)
    columns = sum(features.group_widths(planes).values())
    gap_axes, chroma_axes = colours.count_axes(planes)
    supports = len(arrays["coefficients"])
    if not 0 < supports <= max(MOST_SUPPORTS, classes):
        raise ValueError(f"it has {supports:,} supports, which is more than are learned, or none")
    colour_model = ColourModel(
        checked_array(arrays, "band_centres", np.float64, planes),
        checked_array(arrays, "band_loadings", np.float64, planes, gap_axes),
        checked_array(arrays, "chroma_axes", np.float64, planes, chroma_axes),
    )
    machine = KernelMachine(
        checked_array(arrays, "supports", np.float32, columns, supports),
        checked_array(arrays, "coefficients", np.float32, supports, classes),
        checked_array(arrays, "intercepts", np.float32, classes),
    )
    return (
        colour_model,
        Scaling(*(checked_array(arrays, name, np.float32, columns) for name in Scaling._fields)),
        machine,
    )


def _read_context(about: ModelHeader, arrays: Mapping[str, HostArray]) -> Context:
    """Read and check the arrays that format 2 adds."""
    blend = Blend(*(float(checked_array(arrays, name, np.float64)) for name in Blend._fields))
    for name, value, largest in zip(Blend._fields, blend, _LARGEST_BLEND):
        if not 0 <= value <= largest:
            raise ValueError(f"its {name} cannot be right")
    line = checked_array(arrays, "margin_line", np.float64, 2)
    calibration = Calibration(line, checked_array(arrays, "class_log_odds", np.float64, len(about.classes)))
    return Context(*read_regression(about, arrays), blend, calibration)


def _read(header: dict[str, Json], arrays: Mapping[str, HostArray]) -> Classifier:
    """Read the parts of a classifier's file. Raise a ValueError that names the first that cannot be right."""
    trees = Trees(*(np.ascontiguousarray(arrays[field]) for field in Trees._fields))
    about = checked_header(header, _is_report)
    model = Classifier(about, trees, _read_context(about, arrays) if header["format"] > 1 else None)
    _check_trees(model)
    return model


def load_file(
    name: PathLike, command: str, latest: int, read: Callable[[dict[str, Json], Mapping[str, HostArray]], T]
) -> T:
    """Open a command's model, in a format up to the `latest`, and `read` it. Raise InputError if that fails."""
    if not Path(name).is_file():
        raise InputError(f"{name} does not exist; check the path")
    try:
        with zipfile.ZipFile(name) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError("it is far too large")
        with np.load(name, allow_pickle=False) as arrays:
            header = json.loads(arrays["about"].tobytes())
            if type(header["format"]) is not int or header["format"] < 1:
                raise ValueError("its format is no version")
            if header.get("command", "classify") != command:
                raise InputError(f"{name} is not a model for {command}; give one that {command} saved")
            if header["format"] > latest:
                raise InputError(f"{name} is a model of format {header['format']}, from a later gpuseg; upgrade gpuseg")
            return read(header, arrays)
    except InputError:
        raise
    except Exception as error:  # damage raises many types
        raise InputError(
            f"{name} is damaged, or is not a gpuseg model ({first_line(error)}); make it again with --save-model"
        ) from error


def load(name: PathLike) -> Classifier:
    """Read and check a classifier's file, or raise InputError."""
    return load_file(name, "classify", FORMAT, _read)
