"""Turns a kernel and the helpers it reaches into functions that numba-cuda can compile."""

import ast
import copy
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from gpuseg.backend.kernels import Function, Substitutions, abreast


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class _Dialect(ast.NodeTransformer):
    """Float literals become float32, and indices unsigned, which drops the test for wrapping around."""

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.decorator_list = []
        node.returns = None
        for argument in node.args.args:
            argument.annotation = None
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return _call("_float32", node) if isinstance(node.value, float) else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.slice, ast.Tuple):
            node.slice.elts = [_call("_unsigned", index) for index in node.slice.elts]
        elif not isinstance(node.slice, ast.Constant):
            node.slice = _call("_unsigned", node.slice)
        return node


class _Named(ast.NodeTransformer):
    def __init__(self, name: str, value: int) -> None:
        self._name = name
        self._value = value

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(self._value) if node.id == self._name else node


class _Unrolled(ast.NodeTransformer):
    """numba has no `tuple(item for k in CONSTANT)`, so it is written out."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names

    def visit_Call(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if not (node.args and isinstance(each := node.args[0], ast.GeneratorExp)):
            return node
        name = ast.unparse(each.generators[0].target)
        values = self._names[ast.unparse(each.generators[0].iter)]
        return ast.Tuple([_Named(name, value).visit(copy.deepcopy(each.elt)) for value in values], ast.Load())


class _RoundedProducts(ast.NodeTransformer):
    """CUDA fuses a * b + c into one rounding and the CPU does not, so there each product is a call."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_product", node.left, node.right) if isinstance(node.op, ast.Mult) else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        if isinstance(node.op, ast.Mult):
            raise SyntaxError("write a = a * b in a kernel, not a *= b")
        return self.generic_visit(node)


def _codes(code: CodeType) -> list[CodeType]:
    """With those of its comprehensions."""
    return [code, *(part for inner in code.co_consts if isinstance(inner, CodeType) for part in _codes(inner))]


def reached(function: Function, substitutions: Substitutions) -> dict[str, Any]:
    """The global names that a function uses, and their values."""
    swaps = dict(substitutions)
    scope = function.__globals__
    found = {name: scope[name] for code in _codes(function.__code__) for name in code.co_names if name in scope}
    return {name: swaps.get(value if inspect.isfunction(value) else name, value) for name, value in found.items()}


@cache
def _own_source() -> bytes:
    return Path(__file__).read_bytes() + sys.version.encode()


@cache
def digest(function: Function, substitutions: Substitutions) -> str:
    """A hash of a function's code, of every helper that it reaches and of the constants that they read."""
    parts: list[Any] = []
    for code in _codes(function.__code__):
        plain = [value for value in code.co_consts if not isinstance(value, CodeType)]
        parts += code.co_code, plain, code.co_names, code.co_varnames, code.co_cellvars, code.co_freevars
    for value in reached(function, substitutions).values():
        if getattr(value, "on_device", False):
            parts.append(digest(value, substitutions))
        else:
            parts.append((getattr(value, "__name__", value), getattr(value, "_fields", ())))
    return hashlib.sha256(repr(parts).encode() + _own_source()).hexdigest()


class Translator:
    """Clones call graphs for one target. `intrinsics` may hold a `product` to stand for every `*`."""

    def __init__(self, jit: Callable[[Function], Any], intrinsics: Mapping[str, Any]) -> None:
        self._jit = jit
        self._intrinsics = intrinsics
        self._done: dict[str, Any] = {}

    def __call__(self, function: Function, substitutions: Substitutions) -> Any:
        key = digest(function, substitutions)
        if key not in self._done:
            self._done[key] = self._jit(self._clone(function, substitutions, key))
        return self._done[key]

    def _clone(self, function: Function, substitutions: Substitutions, key: str) -> Function:
        names = reached(function, substitutions)
        tree = _Dialect().visit(_Unrolled(names).visit(ast.parse(textwrap.dedent(inspect.getsource(function)))))
        scope: dict[str, Any] = {"__name__": function.__module__, "_float32": np.float32, "_unsigned": np.uint64}
        if "product" in self._intrinsics:
            tree = _RoundedProducts().visit(tree)
            scope["_product"] = self._intrinsics["product"]
        for name, value in names.items():
            if getattr(value, "is_intrinsic", False):
                value = range if value is abreast else self._intrinsics[value.__name__]
            elif getattr(value, "on_device", False):
                value = self(value, substitutions)
            scope[name] = np.float32(value) if type(value) is float else value
        ast.increment_lineno(ast.fix_missing_locations(tree), function.__code__.co_firstlineno - 1)
        exec(compile(tree, function.__code__.co_filename, "exec"), scope)
        clone = scope[function.__name__]
        clone.__qualname__ = f"{function.__name__}_{key[:12]}"
        return clone
