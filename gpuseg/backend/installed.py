"""The versions of the packages on which a GPU's kernels, checks and timings depend."""

import contextlib
from functools import cache
from importlib import metadata

PACKAGES = (
    "gpuseg",
    "numpy",
    "numba",
    "llvmlite",
    "numba-cuda",
    "cuda-core",
    "cuda-bindings",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "cupy",
    "cucim-cu12",
    "cucim-cu13",
    "cucim",
    "nvidia-cuda-nvcc-cu12",
    "nvidia-nvvm",
    "nvidia-nvjitlink-cu12",
    "nvidia-nvjitlink",
)


@cache
def versions(names: tuple[str, ...] = PACKAGES) -> dict[str, str]:
    """Return the version of each of these packages that is installed."""
    found = {}
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
