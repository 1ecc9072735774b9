"""Checks each kernel as it is compiled, and keeps its IR beside the cache, for whichever process emulates it."""

import contextlib
import hashlib
import json
from types import SimpleNamespace
from unittest import mock

from gpuseg.backend.cache import cache_dir, write_whole

from . import assembly

CAPABILITY, VERSION = (7, 5), 12090  # those of the mock driver, so that the two share their kernels


def _path(code):
    return cache_dir() / "emulated" / hashlib.sha256(code).hexdigest()


def modules_of(code):
    return json.loads(_path(code).read_text())


@contextlib.contextmanager
def recording():
    from numba.cuda import codegen, dispatcher

    from gpuseg.backend import cuda_compiler

    build, assemble, seen = cuda_compiler.build, codegen.CUDACodeLibrary.get_asm_strs, []

    def watched(library, cc):
        seen[:] = library.llvm_strs, assemble(library, cc)
        return seen[1]

    def checked(kernel, *others):
        name, code = build(kernel, *others)
        assembly.check(kernel.function.__name__, seen[1][0], kernel.uses_float64)
        write_whole(_path(code), json.dumps(seen[0]).encode())
        return name, code

    with (
        mock.patch.object(cuda_compiler, "build", checked),
        mock.patch.object(codegen.CUDACodeLibrary, "get_asm_strs", watched),
        mock.patch.object(dispatcher, "get_current_device", lambda: SimpleNamespace(compute_capability=CAPABILITY)),
    ):
        yield
