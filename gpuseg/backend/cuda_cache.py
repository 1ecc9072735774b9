"""Compiled GPU kernels on disk."""

import hashlib
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gpuseg.backend import installed
from gpuseg.backend.cache import cache_dir, cached_code
from gpuseg.backend.kernels import Kernel
from gpuseg.backend.translate import digest, source_of

# What compiled code assumes of an argument: a number's type, an array's (dtype, dimensions), or a tuple's (type,
# kinds).
Kind: TypeAlias = "type | tuple[np.dtype, int] | tuple[type, tuple[Kind, ...]]"
Kinds: TypeAlias = tuple[Kind, ...]
FORMAT = 1  # part of the name, so files in another format are never read


@cache
def _compiler() -> bytes:
    """Return the source of the module that compiles, on which the cached code depends."""
    return source_of("gpuseg.backend.cuda_compiler").encode()


def _spelt_out(kind: object) -> object:
    """Return a kind with the fields of its named tuples, which their repr leaves out."""
    return [*map(_spelt_out, kind)] if isinstance(kind, tuple) else (kind, getattr(kind, "_fields", None))


def _path(source: Kernel, dimensions: int, kinds: Kinds, capability: tuple[int, int], driver: tuple[int, int]) -> Path:
    """Return the cache file for a kernel, named by a hash of all that its code depends on."""
    code = digest(source.function, source.substitutions), dimensions, _spelt_out(kinds)
    key = hashlib.sha256(repr((FORMAT, code, capability, driver, installed.versions())).encode() + _compiler())
    return cache_dir() / "gpu-kernels" / f"{source.function.__name__.strip('_')}-{key.hexdigest()[:32]}"


def fetch(
    source: Kernel, dimensions: int, kinds: Kinds, capability: tuple[int, int], driver: tuple[int, int]
) -> tuple[str, bytes]:
    """Return what `cuda_compiler.build` returns, from the cache if possible.

    `driver` holds the versions of CUDA's driver and runtime, which no Python package states.
    """

    def build() -> bytes:
        from gpuseg.backend import cuda_compiler

        name, code = cuda_compiler.build(source, dimensions, kinds, capability)
        return name.encode() + b"\n" + code

    name, code = cached_code(_path(source, dimensions, kinds, capability, driver), build).split(b"\n", 1)
    return name.decode(), code
