"""From a kernel's syntax tree to LLVM's code, with every helper inlined.

numba's own front end takes about a second for a kernel, most of it in passing arrays about as structures, and a first
run needs seventy. Kernels use little of Python, and this walk through it takes milliseconds. As in numba, a name has
the type of what was last assigned to it, and where paths meet, the type that holds the values of all of them.
"""

import ast
import builtins
import inspect
import operator
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from itertools import takewhile
from typing import Any

from numba import types

from cpu_fallback.values import (
    Builder,
    Number,
    View,
    constant,
    kinds_of,
    leaves,
    like,
    llvm_type,
    mark_abreast,
    unified,
)

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_RESULT = "<result>"
Names = dict[str, Any]
Path = tuple[Any, Names]  # a block that still lacks its last instruction, and what the names hold there


class KernelError(TypeError):
    """Something that a kernel may not do, and where."""


@dataclass
class _Frame:
    function: Any
    outer: Mapping[str, Any]
    returns: list[Path] = field(default_factory=list)
    breaks: list[Path] = field(default_factory=list)
    continues: list[Path] = field(default_factory=list)


@dataclass(frozen=True)
class _Walk:
    """What a `for` goes through: a range, and the item for each number in it."""

    start: Number
    stop: Number
    step: Number = field(default_factory=lambda: constant(1))
    item: Callable[[Number], Any] = lambda number: number
    is_abreast: bool = False


@cache
def _definition(function: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def _assigned(node: ast.AST) -> list[str]:
    return [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]


class Emitter(ast.NodeVisitor):
    """`globals_of` gives the global names that a function sees. One marked `is_intrinsic` is taken by its name."""

    def __init__(self, builder: Builder, globals_of: Callable[[Any], Mapping[str, Any]]) -> None:
        self.builder = builder
        self._globals_of = globals_of
        self._frame = _Frame(None, {})
        self._names = Names()
        self._is_reached = True

    def call(self, function: Any, args: Sequence[Any]) -> Any:
        if getattr(function, "is_intrinsic", False):
            if function.__name__ == "abreast":
                return replace(self.call(range, args), is_abreast=True)
            return self.builder.intrinsic(function.__name__, *args)
        if function is tuple:
            return args[0]
        if function is len:
            return args[0].shape[0] if isinstance(args[0], View) else constant(len(args[0]))
        if function is range:
            ends = [Number(types.int64, self.builder.word(arg)) for arg in args]
            return _Walk(constant(0), *ends) if len(ends) == 1 else _Walk(*ends)  # type: ignore[arg-type]
        if function is enumerate:
            return _Walk(constant(0), self.call(len, args), item=lambda k: (k, self.builder.item(args[0], k)))
        if hasattr(function, "_fields"):  # a named tuple's class
            return function(*args)
        if not inspect.isfunction(function):
            return self.builder.apply(function, *args)
        tree = _definition(function)
        caller = (self._frame, self._names)
        self._frame = _Frame(function, self._globals_of(function))
        self._names = {arg.arg: value for arg, value in zip(tree.args.args, args, strict=True)}
        self._run(tree.body)
        self._join([*self._frame.returns, *((block, {}) for block, _ in self._leave())])
        result = self._names.get(_RESULT)
        self._frame, self._names = caller
        return result

    def begin_pass(self) -> None:
        """At the top of each loop's body. A subclass may count here."""

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"a kernel cannot have {type(node).__name__}")

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        code = self._frame.function.__code__
        for statement in statements:
            try:
                if self._is_reached:
                    self.visit(statement)
            except KernelError:
                raise
            except (TypeError, ValueError, AttributeError, LookupError) as error:
                line = code.co_firstlineno + statement.lineno - 1
                raise KernelError(f"{code.co_filename}:{line}: {type(error).__name__}: {error}") from error

    # Paths that part and meet.

    def _leave(self, **names: Any) -> list[Path]:
        """End the current path here, if there is one."""
        paths = [(self.builder.block, self._names | names)] * self._is_reached
        self._is_reached = False
        return paths

    def _enter(self, block: Any, names: Names) -> None:
        self.builder.position_at_end(block)
        self._names = dict(names)
        self._is_reached = True

    def _fork(self, condition: Number) -> Path:
        """Go on where the condition holds, and return the other path."""
        holds = self.builder.append_basic_block()
        fails = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.truth(condition), holds, fails)
        self._enter(holds, self._names)
        return fails, dict(self._names)

    def _meeting(self, kinds: Names) -> tuple[Any, Names]:
        """A block in which these names hold whatever each path into it brings."""

        def phi(kind: Any) -> Any:
            if isinstance(kind, tuple):
                return like(kind, [*map(phi, kind)])
            return Number(kind, self.builder.phi(llvm_type(kind)))

        block = self.builder.append_basic_block()
        self.builder.position_at_end(block)
        return block, {name: phi(kind) for name, kind in kinds.items()}

    def _lead(self, paths: Sequence[Path], meeting: Any, merged: Names) -> None:
        for block, names in paths:
            self.builder.position_at_end(block)
            brought = tuple(self.builder.cast(names[name], kinds_of(value)) for name, value in merged.items())
            for phi, value in zip(leaves(tuple(merged.values())), leaves(brought)):
                phi.code.add_incoming(value.code, self.builder.block)
            self.builder.branch(meeting)

    @staticmethod
    def _common(kinds: Names, paths: Sequence[Path]) -> Names:
        """The kinds, widened to hold what the paths bring. A name for which that cannot be is lost."""
        wider = {n: reduce(unified, (kinds_of(names.get(n)) for _, names in paths), kind) for n, kind in kinds.items()}
        return {name: kind for name, kind in wider.items() if kind is not None}

    def _join(self, paths: Sequence[Path]) -> None:
        if len(paths) == 1:
            self._enter(*paths[0])
        elif paths:
            first = paths[0][1]
            same = {name: value for name, value in first.items() if all(n.get(name) is value for _, n in paths)}
            kinds = {name: kinds_of(value) for name, value in first.items() if name not in same}
            meeting, merged = self._meeting(self._common(kinds, paths))
            self._lead(paths, meeting, merged)
            self._enter(meeting, same | merged)

    def _choose(self, condition: Number, if_so: Callable[[], Any], if_not: Callable[[], Any]) -> Any:
        other = self._fork(condition)
        paths = self._leave(**{_RESULT: if_so()})
        self._enter(*other)
        self._join(paths + self._leave(**{_RESULT: if_not()}))
        return self._names.pop(_RESULT, None)

    def _repeat(self, loop: Any, assigned: Sequence[str], begin: Callable[[], list[Path]]) -> None:
        """`begin` opens a pass, and returns the path that ends the loop. If a pass widens a type, it is made anew."""
        if loop.orelse:
            raise TypeError("a loop in a kernel cannot have an else")
        frame = self._frame
        blocks = self.builder.function.blocks
        (entry,) = self._leave()
        outer = (frame.breaks, frame.continues)
        marks = (len(blocks), len(frame.returns))
        steady = {name: value for name, value in entry[1].items() if name not in assigned}
        kinds = None
        wider = self._common({name: kinds_of(entry[1].get(name)) for name in assigned}, [])
        while kinds != wider:
            del blocks[marks[0] :], frame.returns[marks[1] :]
            kinds = wider
            top, carried = self._meeting(kinds)
            self._enter(top, steady | carried)
            frame.breaks = begin()
            frame.continues = []
            self.begin_pass()
            self._run(loop.body)
            again = frame.continues + self._leave()
            wider = self._common(kinds, again)
        self._lead([entry, *again], top, carried)
        self._join(frame.breaks)
        frame.breaks, frame.continues = outer

    # Statements.

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._names[target.id] = value
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        elif isinstance(target, ast.Subscript):
            self.builder.set_item(self.visit(target.value), self.visit(target.slice), value)
        else:
            self.generic_visit(target)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        if isinstance(node.target, ast.Subscript):
            array = self.visit(node.target.value)
            index = self.visit(node.target.slice)
            old = self.builder.item(array, index)
            self.builder.set_item(array, index, self._operate(node.op, old, self.visit(node.value)))
        else:
            self._assign(node.target, self._operate(node.op, self.visit(node.target), self.visit(node.value)))

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Return(self, node: ast.Return) -> None:
        value = node.value and self.visit(node.value)
        self._frame.returns += [(block, {_RESULT: value}) for block, _ in self._leave()]

    def visit_Break(self, node: ast.Break) -> None:
        self._frame.breaks += self._leave()

    def visit_Continue(self, node: ast.Continue) -> None:
        self._frame.continues += self._leave()

    def visit_If(self, node: ast.If) -> None:
        self._choose(self.visit(node.test), lambda: self._run(node.body), lambda: self._run(node.orelse))

    def visit_While(self, node: ast.While) -> None:
        is_endless = getattr(node.test, "value", None) is True
        self._repeat(node, _assigned(node), lambda: [] if is_endless else [self._fork(self.visit(node.test))])

    def visit_For(self, node: ast.For) -> None:
        builder = self.builder
        counter = f"<{node.lineno}>"
        walk = self.visit(node.iter)
        if isinstance(walk, tuple):
            return self._unroll(node, walk)
        if not isinstance(items := walk, _Walk):
            walk = _Walk(constant(0), self.call(len, [items]), item=lambda k: builder.item(items, k))

        def begin() -> list[Path]:
            number = self._names[counter]
            ahead = builder.apply(operator.lt, number, walk.stop), builder.apply(operator.gt, number, walk.stop)
            end = self._fork(builder.either(builder.apply(operator.gt, walk.step, constant(0)).code, *ahead))
            self._names[counter] = builder.apply(operator.add, number, walk.step)
            self._assign(node.target, walk.item(number))
            return [end]

        self._names[counter] = walk.start
        first = len(builder.function.blocks)
        self._repeat(node, [counter, *_assigned(node)], begin)
        self._names.pop(counter, None)
        if walk.is_abreast:
            mark_abreast(builder.function.blocks[first:])

    def _unroll(self, loop: ast.For, items: tuple[Any, ...]) -> None:
        frame = self._frame
        outer = (frame.breaks, frame.continues)
        frame.breaks = []
        for item in takewhile(lambda _: self._is_reached, items):
            frame.continues = []
            self._assign(loop.target, item)
            self.begin_pass()
            self._run(loop.body)
            self._join(frame.continues + self._leave())
        self._join(frame.breaks + self._leave())
        frame.breaks, frame.continues = outer

    # Expressions.

    def _operate(self, op: ast.AST, *operands: Number) -> Number:
        return self.builder.apply(_OPERATORS[type(op)], *operands)

    def _all(self, nodes: Sequence[ast.expr]) -> tuple[Any, ...]:
        spread = (self.visit(node.value) if isinstance(node, ast.Starred) else (self.visit(node),) for node in nodes)
        return tuple(item for items in spread for item in items)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return constant(node.value)

    def visit_Name(self, node: ast.Name) -> Any:
        code = self._frame.function.__code__
        if node.id in self._names or node.id in code.co_varnames + code.co_cellvars:
            if node.id not in self._names:
                raise TypeError(f"{node.id} must be given a number, or one and the same array, on every path to here")
            return self._names[node.id]
        return constant(self._frame.outer[node.id]) if node.id in self._frame.outer else getattr(builtins, node.id)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return constant(getattr(self.visit(node.value), node.attr))

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return self._all(node.elts)

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        (each,) = node.generators
        items = []
        name = ast.unparse(each.target)
        shadowed = {name: self._names[name]} if name in self._names else {}
        for item in self.visit(each.iter):
            self._names[name] = item
            items.append(self.visit(node.elt))
        self._names = {key: value for key, value in self._names.items() if key != name} | shadowed
        return tuple(items)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        return self.builder.item(self.visit(node.value), self.visit(node.slice))

    def visit_Call(self, node: ast.Call) -> Any:
        if node.keywords:
            raise TypeError("a kernel passes arguments by position")
        return self.call(self.visit(node.func), self._all(node.args))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self._operate(node.op, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self._operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        return self._choose(self.visit(node.test), lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        def onward(first: ast.expr, *rest: ast.expr) -> Any:
            value = self.visit(first)
            ways = [lambda: onward(*rest), lambda: value]
            return self._choose(value, *(ways if isinstance(node.op, ast.And) else ways[::-1])) if rest else value

        return onward(*node.values)

    def visit_Compare(self, node: ast.Compare) -> Any:
        def onward(left: Number, place: int) -> Any:
            right = self.visit(node.comparators[place])
            holds = self._operate(node.ops[place], left, right)
            is_last = place + 1 == len(node.ops)
            return holds if is_last else self._choose(holds, lambda: onward(right, place + 1), lambda: holds)

        return onward(self.visit(node.left), 0)
