"""Cut satellite and aerial imagery into GIS-ready objects, on a CPU or a CUDA GPU.

The public interface is what `__all__` names. It is imported on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

from gpuseg._version import __version__
from gpuseg.errors import DeviceError, GpusegError, GpusegWarning, InputError, OptionError, OutputError, TooLargeError

if TYPE_CHECKING:
    from gpuseg.api.attributes import attributes
    from gpuseg.api.canny import canny
    from gpuseg.api.classification import Classification
    from gpuseg.api.classify import classify
    from gpuseg.api.evaluate import evaluate
    from gpuseg.api.extract import extract
    from gpuseg.api.extraction import Extraction
    from gpuseg.api.hierarchy import Hierarchy, hierarchy
    from gpuseg.api.results import Segmentation
    from gpuseg.api.segment import segment
    from gpuseg.api.segment_many import segment_many

# The module of gpuseg.api that defines each public name.
_MODULE_OF = {
    "Classification": "classification",
    "Extraction": "extraction",
    "Hierarchy": "hierarchy",
    "Segmentation": "results",
    "attributes": "attributes",
    "canny": "canny",
    "classify": "classify",
    "evaluate": "evaluate",
    "extract": "extract",
    "hierarchy": "hierarchy",
    "segment": "segment",
    "segment_many": "segment_many",
}
__all__ = [
    "Classification",
    "DeviceError",
    "Extraction",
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
    "extract",
    "hierarchy",
    "segment",
    "segment_many",
]


if not TYPE_CHECKING:  # so that a type checker reports a misspelt name

    def __getattr__(name: str) -> object:
        """Import a public name on its first use."""
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'gpuseg' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gpuseg.api.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    """List the public names."""
    return __all__
