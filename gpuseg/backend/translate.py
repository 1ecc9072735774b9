"""Rewrite a kernel and the helpers that it calls into functions that numba can compile, and hash their code."""

import ast
import copy
import hashlib
import importlib.util
import inspect
import sys
import textwrap
from collections.abc import Callable, Mapping
from functools import cache
from types import CodeType
from typing import cast

import numpy as np

from gpuseg.backend.kernels import Function, Substitutions, simd_range
from gpuseg.errors import DeviceError


def _call(name: str, *args: ast.expr) -> ast.Call:
    """Return the syntax of a call to a named function."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class _Dialect(ast.NodeTransformer):
    """Makes float literals float32, and indices unsigned, which drops the test for wrapping around."""

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        """Remove the decorators and the annotations."""
        node.decorator_list = []
        node.returns = None
        for argument in node.args.args:
            argument.annotation = None
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        """Cast a float literal."""
        return _call("_float32", node) if isinstance(node.value, float) else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Cast each index that is not a literal."""
        self.generic_visit(node)
        if isinstance(node.slice, ast.Tuple):
            node.slice.elts = [_call("_unsigned", index) for index in node.slice.elts]
        elif not isinstance(node.slice, ast.Constant):
            node.slice = _call("_unsigned", node.slice)
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        """Remove a variable's annotation."""
        if node.value is None:
            return ast.copy_location(ast.Pass(), node)
        return self.generic_visit(ast.copy_location(ast.Assign([node.target], node.value), node))


class _ReplaceName(ast.NodeTransformer):
    """Replaces one name by a constant."""

    def __init__(self, name: str, value: int) -> None:
        self._name = name
        self._value = value

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Replace the name if it matches."""
        return ast.Constant(self._value) if node.id == self._name else node


class _UnrollGenerators(ast.NodeTransformer):
    """Writes out `tuple(item for k in CONSTANT)`, which numba lacks."""

    def __init__(self, names: Mapping[str, object]) -> None:
        self._names = names

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Replace a call on a generator expression by the tuple of its items."""
        self.generic_visit(node)
        generator = node.args[0] if node.args else None
        if not isinstance(generator, ast.GeneratorExp):
            return node
        (loop,) = generator.generators
        name = ast.unparse(loop.target)
        values = cast(tuple[int, ...], self._names[ast.unparse(loop.iter)])
        return ast.Tuple(
            [_ReplaceName(name, value).visit(copy.deepcopy(generator.elt)) for value in values], ast.Load()
        )


class _RoundProducts(ast.NodeTransformer):
    """Turns each product into a call, since CUDA would fuse a * b + c into one rounding, unlike the CPU."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Replace `a * b`."""
        self.generic_visit(node)
        return _call("_product", node.left, node.right) if isinstance(node.op, ast.Mult) else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        """Refuse `a *= b`, which would escape that."""
        if isinstance(node.op, ast.Mult):
            raise SyntaxError("write a = a * b in a kernel, not a *= b")
        return self.generic_visit(node)


def _code_objects(code: CodeType) -> list[CodeType]:
    """Return a code object, and those of its comprehensions."""
    return [code, *(part for inner in code.co_consts if isinstance(inner, CodeType) for part in _code_objects(inner))]


def globals_used(function: Function, substitutions: Substitutions) -> dict[str, object]:
    """Return the global names that a function uses, with their values after the substitutions."""
    replacements = dict(substitutions)
    used = {}
    for code in _code_objects(function.__code__):
        for name in code.co_names:
            if name in function.__globals__:
                value = function.__globals__[name]
                used[name] = replacements.get(value if inspect.isfunction(value) else name, value)
    return used


@cache
def source_of(module: str) -> str:
    """Return the source of one of gpuseg's modules, or raise DeviceError if it was installed without."""
    spec = importlib.util.find_spec(module)
    get_source = getattr(spec and spec.loader, "get_source", None)
    source: str | None = get_source(module) if get_source else None
    if not source:
        raise DeviceError(
            "gpuseg is installed without its .py files, from which its kernels are compiled; install it from a wheel, "
            "or have your packager keep the sources of gpuseg and cpu_fallback"
        )
    return source


@cache
def digest(function: Function, substitutions: Substitutions) -> str:
    """Return a hash of a function's code, of every helper that it calls and of the constants that they read."""
    parts: list[object] = []
    for code in _code_objects(function.__code__):
        literals = [value for value in code.co_consts if not isinstance(value, CodeType)]
        parts += code.co_code, literals, code.co_names, code.co_varnames, code.co_cellvars, code.co_freevars
    for value in globals_used(function, substitutions).values():
        if callable(value) and getattr(value, "on_device", False):
            parts.append(digest(value, substitutions))
        else:
            parts.append((getattr(value, "__name__", value), getattr(value, "_fields", ())))
    return hashlib.sha256((repr(parts) + source_of(__name__) + sys.version).encode()).hexdigest()


class Translator:
    """Clones call graphs for one target.

    `jit` compiles a function. `intrinsics` holds the target's intrinsics by name, and may hold a `product` to stand
    for every `*`.
    """

    def __init__(self, jit: Callable[[Function], Function], intrinsics: Mapping[str, Function]) -> None:
        self._jit = jit
        self._intrinsics = intrinsics
        self._by_digest: dict[str, Function] = {}

    def __call__(self, function: Function, substitutions: Substitutions) -> Function:
        """Return the target's version of a function."""
        key = digest(function, substitutions)
        if key not in self._by_digest:
            self._by_digest[key] = self._jit(self._clone(function, substitutions, key))
        return self._by_digest[key]

    def _translate_global(self, value: object, substitutions: Substitutions) -> object:
        """Return what stands on the target for a helper, an intrinsic or a constant."""
        if value is simd_range:
            return range
        if callable(value) and getattr(value, "is_intrinsic", False):
            return self._intrinsics[cast(Function, value).__name__]
        if callable(value) and getattr(value, "on_device", False):
            return self(value, substitutions)
        return np.float32(value) if type(value) is float else value

    def _clone(self, function: Function, substitutions: Substitutions, key: str) -> Function:
        """Define a rewritten copy of a function, whose globals are translated too."""
        names = globals_used(function, substitutions)
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        tree = _UnrollGenerators(names).visit(tree)
        tree = _Dialect().visit(tree)
        scope: dict[str, object] = {"__name__": function.__module__, "_float32": np.float32, "_unsigned": np.uint64}
        if "product" in self._intrinsics:
            tree = _RoundProducts().visit(tree)
            scope["_product"] = self._intrinsics["product"]
        for name, value in names.items():
            scope[name] = self._translate_global(value, substitutions)
        ast.increment_lineno(ast.fix_missing_locations(tree), function.__code__.co_firstlineno - 1)
        exec(compile(tree, function.__code__.co_filename, "exec"), scope)
        clone = cast(Function, scope[function.__name__])
        clone.__qualname__ = f"{function.__name__}_{key[:12]}"
        return clone
