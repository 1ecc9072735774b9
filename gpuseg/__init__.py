"""Cut satellite and aerial imagery into GIS-ready objects, on a CPU or a CUDA GPU.

The public interface is what `__all__` names. It is imported on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuseg._version import __version__
from gpuseg.errors import DeviceError, GpusegError, GpusegWarning, InputError, OptionError, OutputError, TooLargeError

if TYPE_CHECKING:
    from gpuseg.analysis import evaluate
    from gpuseg.api import segment
    from gpuseg.classification import Classification, classify
    from gpuseg.edges import canny
    from gpuseg.hierarchies import Hierarchy, hierarchy
    from gpuseg.results import Segmentation
    from gpuseg.tables import attributes

_HOMES = {
    "Classification": "classification",
    "Hierarchy": "hierarchies",
    "Segmentation": "results",
    "attributes": "tables",
    "canny": "edges",
    "classify": "classification",
    "evaluate": "analysis",
    "hierarchy": "hierarchies",
    "segment": "api",
}
__all__ = [
    "Classification",
    "DeviceError",
    "GpusegError",
    "GpusegWarning",
    "Hierarchy",
    "InputError",
    "OptionError",
    "OutputError",
    "Segmentation",
    "TooLargeError",
    "__version__",
    "attributes",
    "canny",
    "classify",
    "evaluate",
    "hierarchy",
    "segment",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuseg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpuseg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
