"""Compiled GPU kernels on disk."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from gpuseg.backend import installed
from gpuseg.backend.cache import cache_dir, compiled
from gpuseg.backend.kernels import Kernel
from gpuseg.backend.translate import digest

FORMAT = 1  # part of the name, so files in another format are never read


@cache
def _compiler() -> bytes:
    return Path(__file__).with_name("cuda_compiler.py").read_bytes()


def _spelt_out(kind: Any) -> Any:
    """The repr of a named tuple's type leaves out its fields."""
    return [*map(_spelt_out, kind)] if isinstance(kind, tuple) else (kind, getattr(kind, "_fields", None))


def _path(source: Kernel, dimensions: int, kinds: tuple[Any, ...], capability: tuple[int, int], driver: Any) -> Path:
    code = digest(source.function, source.substitutions), dimensions, _spelt_out(kinds)
    key = hashlib.sha256(repr((FORMAT, code, capability, driver, installed.versions())).encode() + _compiler())
    return cache_dir() / "gpu-kernels" / f"{source.function.__name__.strip('_')}-{key.hexdigest()[:32]}"


def fetch(
    source: Kernel, dimensions: int, kinds: tuple[Any, ...], capability: tuple[int, int], driver: Any
) -> tuple[str, bytes]:
    """As `cuda_compiler.build`. `driver` stands for the versions of CUDA that no Python package states."""

    def build() -> bytes:
        from gpuseg.backend import cuda_compiler

        name, code = cuda_compiler.build(source, dimensions, kinds, capability)
        return name.encode() + b"\n" + code

    name, code = compiled(_path(source, dimensions, kinds, capability, driver), build).split(b"\n", 1)
    return name.decode(), code
