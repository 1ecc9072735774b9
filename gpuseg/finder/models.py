"""A finder's file: plain arrays and JSON, like a classifier's."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.classifier import models
from gpuseg.classifier.models import ModelHeader, checked_array
from gpuseg.finder.candidates import TRAITS
from gpuseg.finder.likeness import Likeness
from gpuseg.finder.search import MOST_EXAMPLES, Finder, Pattern
from gpuseg.input_types import PathLike
from gpuseg.options import Json

FORMAT = 1  # of the file, and of the features and the traits that it refers to
COMMAND = "extract"
CLASSES = ["other", "like the examples"]
REPORT_KEYS = "examples", "tested", "found_when_left_out"


class FinderModel(NamedTuple):
    """A finder, with what is needed to use it on another scene."""

    about: ModelHeader
    finder: Finder
    longest: int  # the longest side of any example's box, in pixels


def save(model: FinderModel, path: Path) -> None:
    """Write a finder's file."""
    header = {"command": COMMAND, "format": FORMAT, "longest": model.longest}
    colour_model, likeness, pattern = model.finder
    models.save_file(path, header, model.about, [colour_model, *likeness, pattern])


def _is_report(report: object) -> bool:
    """Return whether a value has a whole number for each of the REPORT_KEYS."""
    return isinstance(report, dict) and all(type(report.get(key)) is int for key in REPORT_KEYS)


def _read(header: dict[str, Json], arrays: Mapping[str, HostArray]) -> FinderModel:
    """Read the parts of a file. Raise a ValueError that names the first that cannot be right."""
    about = models.checked_header(header, _is_report)
    count = len(arrays["example_sizes"])
    pattern = Pattern(
        checked_array(arrays, "example_traits", np.float64, count, len(TRAITS)),
        checked_array(arrays, "example_sizes", np.float64, count),
        checked_array(arrays, "outline_contrast", np.float64),
        checked_array(
            arrays, "counter_traits", np.float64, min(len(arrays["counter_traits"]), MOST_EXAMPLES), len(TRAITS)
        ),
    )
    if about.classes != CLASSES or not 0 < count <= MOST_EXAMPLES or pattern.example_sizes.min() < 1:
        raise ValueError("its examples cannot be right")
    if type(header["longest"]) is not int or header["longest"] < 1:
        raise ValueError("its longest cannot be right")
    colour_model, scaling, machine = models.read_regression(about, arrays)
    return FinderModel(about, Finder(colour_model, Likeness(scaling, machine), pattern), header["longest"])


def load(name: PathLike) -> FinderModel:
    """Read and check a finder's file, or raise InputError."""
    return models.load_file(name, COMMAND, FORMAT, _read)
