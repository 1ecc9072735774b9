"""The public calls are documented in full, their examples run, and their signatures are explicit."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest

import gpuseg
from gpuseg.io.rasters.reading import Reading
from gpuseg.running.tiling import Tiling

RESULT_TYPES = gpuseg.Segmentation, gpuseg.Hierarchy, gpuseg.Classification
FUNCTIONS = [thing for name in gpuseg.__all__ if inspect.isfunction(thing := getattr(gpuseg, name))]
METHODS = [
    member
    for kind in RESULT_TYPES
    for name, member in vars(kind).items()
    if inspect.isfunction(member) and not name.startswith("_")
]


def named(thing):
    return thing.__qualname__


@pytest.mark.filterwarnings("ignore::gpuseg.GpusegWarning")  # the examples' arrays are not georeferenced
@pytest.mark.parametrize("thing", [*FUNCTIONS, *RESULT_TYPES, *METHODS], ids=named)
def test_the_example_runs(thing, here):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, named(thing), None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 and failed == 0


@pytest.mark.parametrize("call", [*FUNCTIONS, *METHODS], ids=named)
def test_each_parameter_and_the_result_is_documented(call):
    text = inspect.getdoc(call)
    entries = re.findall(r"(?m)^([\w*, ]+?)(?: : .*)?\n    \S", text)
    documented = {name.strip("* ") for entry in entries for name in entry.split(",")}
    signature = inspect.signature(call)
    assert set(signature.parameters) - {"self"} <= documented
    assert ("Returns\n-------" in text) == (signature.return_annotation not in (None, "None"))


@pytest.mark.parametrize("name", ["segment", "hierarchy", "evaluate", "attributes", "classify", "extract", "canny"])
def test_a_signature_spells_out_the_shared_options_with_their_defaults(name):
    parameters = inspect.signature(getattr(gpuseg, name)).parameters
    for kind in [Reading] if name == "canny" else [Reading, Tiling]:
        for field in dataclasses.fields(kind):
            assert parameters[field.name].default == field.default


@pytest.mark.parametrize("option", [{"bands": [2]}, {"nodata_when": "never"}, {"tile_size": 1}])
@pytest.mark.parametrize("name", ["segment", "hierarchy", "evaluate", "attributes", "classify", "extract"])
def test_a_shared_option_reaches_its_check(name, option):
    image = np.ones((20, 20), int)
    inputs = [image] if name in ("segment", "hierarchy", "extract") else [image, image]
    option = option | ({"examples": image} if name == "extract" else {})
    with pytest.raises(gpuseg.OptionError, match=next(iter(option))):
        getattr(gpuseg, name)(*inputs, **option)
