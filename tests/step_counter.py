"""A backend with a card's settings, which counts the passes through loops that each thread makes."""

import ast
import functools
import inspect
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

import cpu_fallback
from gpuseg.backend import translate
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import WALK

_steps, _folder = np.zeros(1, np.int64), tempfile.TemporaryDirectory()  # the code holds the count's address


@intrinsic
def _step(typing_context):
    def generate(context, builder, signature, args):
        word = ir.IntType(64)
        place = builder.inttoptr(word(_steps.ctypes.data), word.as_pointer())
        builder.store(count := builder.add(builder.load(place), word(1)), place)
        return count

    return types.int64(), generate


class _Counting(translate._Dialect):
    def visit_For(self, node):
        self.generic_visit(node).body.insert(0, ast.parse("_step()").body[0])
        return node

    visit_While = visit_For


def _compiled(function):
    function.__globals__["_step"] = _step
    return cpu_fallback.inline(function)


_translate = translate.Translator(_compiled, cpu_fallback.intrinsics())


@functools.cache
def _has_open_loop(function, substitutions):
    """One that is not over a range of plain numbers."""
    for node in ast.walk(ast.parse(inspect.getsource(function))):
        if isinstance(node, ast.While | ast.For):
            ends = getattr(getattr(node, "iter", None), "args", [None])
            if not all(isinstance(end, ast.Constant) for end in ends):
                return True
    helpers = translate._reached(function, substitutions).values()
    return any(_has_open_loop(helper, substitutions) for helper in helpers if getattr(helper, "on_device", False))


@functools.cache
def _loop(kernel, dimensions):
    with mock.patch.object(translate, "_Dialect", _Counting):
        scope = {"body": _translate(kernel.function, kernel.substitutions), "_step": _step, "__name__": __name__}
    index = ", ".join(f"i{k}" for k in range(dimensions))
    turned = ", ".join(f"abs(last[{k}] - i{k})" for k in range(dimensions))
    args = ", ".join(f"a{k}" for k in range(kernel.function.__code__.co_argcount - dimensions))
    lines = "before = _step()", f"body({turned}, {args})", "most[0] = max(most[0], _step() - before - 1)"
    exec(f"def counted({index}, last, most, {args}): {'; '.join(lines)}", scope)
    return cpu_fallback.Loop(
        "counted", str(id(kernel)), lambda: cpu_fallback.inline(scope["counted"]), Path(_folder.name), 1
    )


class StepCounter(CpuBackend):
    """`backwards` starts from the last index, which makes the longest chains of unions."""

    lanes, longest_walk = 1, 4 * WALK

    def __init__(self, backwards=False):
        super().__init__(1)
        self.backwards, self.longest, self.launches = backwards, {}, []

    def _launch(self, kernel, shape, args):
        self.launches += [kernel.function] * (0 not in shape)
        if not _has_open_loop(kernel.function, kernel.substitutions):
            return super()._launch(kernel, shape, args)
        last, most, name = (np.array(shape) - 1) * self.backwards, np.zeros(1, np.int64), kernel.function.__name__
        _loop(kernel, len(shape))(shape, (last, most, *args), 1)
        self.longest[name] = max(self.longest.get(name, 0), int(most[0]))
