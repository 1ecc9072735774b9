"""Generate LLVM IR from a kernel's syntax tree, with every helper inlined.

Kernels use little of Python, so one walk through the tree is enough, and it is much quicker than numba's own front end.
The walk builds SSA form directly: it tracks the value of each name, and adds phi nodes where control flow joins. As in
numba, a name has the type of what was last assigned to it, and after a join, the type that holds all its values.
"""

import ast
import builtins
import inspect
import operator
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple, NoReturn, TypeAlias

from llvmlite import ir
from numba import types

from cpu_fallback.loops import Body, GlobalsOf
from cpu_fallback.values import (
    ArrayView,
    Builder,
    Number,
    Value,
    ValueType,
    constant,
    expect,
    llvm_type,
    mark_simd_loop,
    numbers_in,
    tuple_like,
    type_of,
    unify,
)

_OPERATORS: dict[type, Callable[..., object]] = {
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
_RESULT = "<result>"  # the name under which a call or a conditional expression carries its value through a join
Names: TypeAlias = dict[str, Value]
NameTypes: TypeAlias = dict[str, ValueType]


class KernelError(TypeError):
    """A kernel uses something that cannot be compiled. The message names the file and the line."""


class _Branch(NamedTuple):
    """A basic block that still lacks its last instruction, and what the names hold at its end."""

    block: ir.Block
    names: Names


@dataclass
class _Frame:
    """The function that is being inlined, and the branches that wait for its end or for that of its current loop."""

    function: Body
    global_names: Mapping[str, object]
    returns: list[_Branch] = field(default_factory=list)
    breaks: list[_Branch] = field(default_factory=list)
    continues: list[_Branch] = field(default_factory=list)


@dataclass(frozen=True)
class _Range:
    """What a `for` loop iterates over: a range, and the item for each number in it."""

    start: Number
    stop: Number
    step: Number
    item: Callable[[Number], Value] = lambda number: number
    is_simd: bool = False


@cache
def _definition(function: Body) -> ast.FunctionDef:
    """Parse a function's source."""
    return expect(ast.parse(textwrap.dedent(inspect.getsource(function))).body[0], ast.FunctionDef)


def _assigned_names(node: ast.AST) -> list[str]:
    """List the names that are assigned anywhere within a node."""
    return [child.id for child in ast.walk(node) if isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store)]


def _length(value: Value) -> Number:
    """Return the length of an array or a tuple."""
    return value.shape[0] if isinstance(value, ArrayView) else constant(len(expect(value, tuple)))


def _widen(name_types: NameTypes, branches: Sequence[_Branch]) -> NameTypes:
    """Widen each name's type to hold its value in every branch. Drop the names for which no type does."""
    widened = {}
    for name, value_type in name_types.items():
        for branch in branches:
            value_type = unify(value_type, type_of(branch.names.get(name)))
        if value_type is not None:
            widened[name] = value_type
    return widened


class Emitter(ast.NodeVisitor):
    """A visitor that emits each statement's code, and returns each expression's value.

    `globals_of` gives the global names that a function sees. A function that is marked `is_intrinsic` is recognised
    by its name.
    """

    def __init__(self, builder: Builder, globals_of: GlobalsOf) -> None:
        self.builder = builder
        self._globals_of = globals_of
        self._frames: list[_Frame] = []
        self._names: Names = {}
        self._is_reachable = True  # False after a return, break or continue

    @property
    def _frame(self) -> _Frame:
        """The function that is being inlined."""
        return self._frames[-1]

    def call(self, function: Body, args: Sequence[Value]) -> Value:
        """Emit a call to an intrinsic, a builtin, a named tuple's class or a Python function."""
        if getattr(function, "is_intrinsic", False):
            if function.__name__ == "simd_range":
                return self._range(args, is_simd=True)
            return self.builder.intrinsic(function.__name__, *args)
        if function is tuple:  # of a generator expression, which is already unrolled
            return args[0]
        if function is len:
            return _length(args[0])
        if function is range:
            return self._range(args, is_simd=False)
        if function is enumerate:
            return _Range(constant(0), _length(args[0]), constant(1), lambda k: (k, self.builder.item(args[0], k)))
        if hasattr(function, "_fields"):
            return function(*args)
        if inspect.isfunction(function):
            return self._inline(function, args)
        return self.builder.apply(function, *args)

    def begin_iteration(self) -> None:
        """Emit nothing at the top of a loop's body. A subclass may count iterations here."""

    def generic_visit(self, node: ast.AST) -> NoReturn:
        """Refuse any syntax that has no `visit_` method."""
        raise TypeError(f"a kernel cannot have {type(node).__name__}")

    def _range(self, args: Sequence[Value], is_simd: bool) -> _Range:
        """Return the range for one to three arguments."""
        bounds = [Number(types.int64, self.builder.word(arg)) for arg in args]
        if len(bounds) == 1:
            bounds.insert(0, constant(0))
        if len(bounds) == 2:
            bounds.append(constant(1))
        start, stop, step = bounds
        return _Range(start, stop, step, is_simd=is_simd)

    def _inline(self, function: Body, args: Sequence[Value]) -> Value:
        """Emit the body of a function in place of a call, and return its result."""
        definition = _definition(function)
        caller_names = self._names
        self._frames.append(_Frame(function, self._globals_of(function)))
        self._names = {parameter.arg: value for parameter, value in zip(definition.args.args, args, strict=True)}
        self._emit(definition.body)
        implicit_return = [_Branch(branch.block, {}) for branch in self._leave()]
        self._join(self._frame.returns + implicit_return)
        result = self._names.get(_RESULT)
        self._frames.pop()
        self._names = caller_names
        return result

    def _emit(self, statements: Sequence[ast.stmt]) -> None:
        """Emit the statements that can be reached. Add the file and the line to any error."""
        code = self._frame.function.__code__
        for statement in statements:
            try:
                if self._is_reachable:
                    self.visit(statement)
            except KernelError:
                raise
            except (TypeError, ValueError, AttributeError, LookupError) as error:
                line = code.co_firstlineno + statement.lineno - 1
                raise KernelError(f"{code.co_filename}:{line}: {type(error).__name__}: {error}") from error

    # Control flow.

    def _leave(self, extra_names: Names | None = None) -> list[_Branch]:
        """Suspend the current branch, and return it in a list, which is empty if this point cannot be reached."""
        if not self._is_reachable:
            return []
        self._is_reachable = False
        return [_Branch(self.builder.block, self._names | (extra_names or {}))]

    def _enter(self, block: ir.Block, names: Names) -> None:
        """Go on emitting at the end of a block."""
        self.builder.position_at_end(block)
        self._names = dict(names)
        self._is_reachable = True

    def _fork(self, condition: Value) -> _Branch:
        """Go on where the condition holds, and return the branch where it fails."""
        holds = self.builder.append_basic_block()
        fails = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.truth(condition), holds, fails)
        self._enter(holds, self._names)
        return _Branch(fails, dict(self._names))

    def _phi(self, value_type: ValueType) -> Value:
        """Emit a phi node for a number, or one for each number in a tuple."""
        if isinstance(value_type, tuple):
            return tuple_like(value_type, [self._phi(item) for item in value_type])
        return Number(value_type, self.builder.phi(llvm_type(value_type)))

    def _new_join_block(self, name_types: NameTypes) -> tuple[ir.Block, Names]:
        """Append a block that starts with phi nodes for these names. Return it and them."""
        block = self.builder.append_basic_block()
        self.builder.position_at_end(block)
        return block, {name: self._phi(value_type) for name, value_type in name_types.items()}

    def _connect(self, branches: Sequence[_Branch], join_block: ir.Block, phis: Names) -> None:
        """End each branch with a jump to the join block, and feed its values to the phi nodes there."""
        for branch in branches:
            self.builder.position_at_end(branch.block)
            for name, value in phis.items():
                for phi, number in zip(numbers_in(value), numbers_in(branch.names[name])):
                    phi.code.add_incoming(self.builder.cast(number, phi.type).code, self.builder.block)
            self.builder.branch(join_block)

    def _join(self, branches: Sequence[_Branch]) -> None:
        """Go on where these branches meet. With none, what follows cannot be reached."""
        if len(branches) == 1:
            self._enter(*branches[0])
        elif branches:
            first = branches[0].names
            unchanged = {
                name: value
                for name, value in first.items()
                if all(branch.names.get(name) is value for branch in branches)
            }
            changed_types = {name: type_of(value) for name, value in first.items() if name not in unchanged}
            join_block, phis = self._new_join_block(_widen(changed_types, branches))
            self._connect(branches, join_block, phis)
            self._enter(join_block, unchanged | phis)

    def _if_else(self, condition: Value, emit_true: Callable[[], Value], emit_false: Callable[[], Value]) -> Value:
        """Emit two alternatives, join them, and return the value of the one that ran."""
        false_branch = self._fork(condition)
        branches = self._leave({_RESULT: emit_true()})
        self._enter(*false_branch)
        branches += self._leave({_RESULT: emit_false()})
        self._join(branches)
        return self._names.pop(_RESULT, None)

    def _loop(self, loop: ast.For | ast.While, assigned: Sequence[str], emit_test: Callable[[], list[_Branch]]) -> None:
        """Emit a loop that assigns these names. `emit_test` opens an iteration, and returns the branch that exits.

        If an iteration widens a name's type, the loop's blocks are discarded and emitted again with that type.
        """
        if loop.orelse:
            raise TypeError("a loop in a kernel cannot have an else")
        frame = self._frame
        blocks = self.builder.function.blocks
        (entry,) = self._leave()
        outer_breaks = frame.breaks
        outer_continues = frame.continues
        blocks_before = len(blocks)
        returns_before = len(frame.returns)
        invariant = {name: value for name, value in entry.names.items() if name not in assigned}
        carried_types = _widen({name: type_of(entry.names.get(name)) for name in assigned}, [])
        while True:
            del blocks[blocks_before:]
            del frame.returns[returns_before:]
            header, phis = self._new_join_block(carried_types)
            self._enter(header, invariant | phis)
            frame.breaks = emit_test()
            frame.continues = []
            self.begin_iteration()
            self._emit(loop.body)
            back_edges = frame.continues + self._leave()
            widened_types = _widen(carried_types, back_edges)
            if widened_types == carried_types:
                break
            carried_types = widened_types
        self._connect([entry, *back_edges], header, phis)
        self._join(frame.breaks)
        frame.breaks = outer_breaks
        frame.continues = outer_continues

    def _unroll(self, loop: ast.For, items: tuple[Value, ...]) -> None:
        """Emit the body of a loop over a tuple once for each item."""
        frame = self._frame
        outer_breaks = frame.breaks
        outer_continues = frame.continues
        frame.breaks = []
        for item in items:
            if not self._is_reachable:
                break
            frame.continues = []
            self._assign(loop.target, item)
            self.begin_iteration()
            self._emit(loop.body)
            self._join(frame.continues + self._leave())
        self._join(frame.breaks + self._leave())
        frame.breaks = outer_breaks
        frame.continues = outer_continues

    # Statements.

    def _assign(self, target: ast.expr, value: Value) -> None:
        """Assign to a name, a tuple of targets or an array's element."""
        if isinstance(target, ast.Name):
            self._names[target.id] = value
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, expect(value, tuple), strict=True):
                self._assign(part, item)
        elif isinstance(target, ast.Subscript):
            self.builder.set_item(self.visit(target.value), self.visit(target.slice), value)
        else:
            self.generic_visit(target)

    def visit_Assign(self, node: ast.Assign) -> None:
        """Emit `a = b`."""
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        """Emit `a: annotation = b`. The annotation is for the reader, and converts nothing."""
        if node.value is not None:
            self._assign(node.target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        """Emit `a += b` and its like. An element's index is evaluated once."""
        if isinstance(node.target, ast.Subscript):
            array = self.visit(node.target.value)
            index = self.visit(node.target.slice)
            old = self.builder.item(array, index)
            self.builder.set_item(array, index, self._operate(node.op, old, self.visit(node.value)))
        else:
            self._assign(node.target, self._operate(node.op, self.visit(node.target), self.visit(node.value)))

    def visit_Expr(self, node: ast.Expr) -> None:
        """Emit an expression whose value is not used."""
        self.visit(node.value)

    def visit_Return(self, node: ast.Return) -> None:
        """Suspend this branch until the end of the function."""
        value = None if node.value is None else self.visit(node.value)
        self._frame.returns += [_Branch(branch.block, {_RESULT: value}) for branch in self._leave()]

    def visit_Break(self, node: ast.Break) -> None:
        """Suspend this branch until the end of the loop."""
        self._frame.breaks += self._leave()

    def visit_Continue(self, node: ast.Continue) -> None:
        """Suspend this branch until the end of the iteration."""
        self._frame.continues += self._leave()

    def visit_If(self, node: ast.If) -> None:
        """Emit `if` and `else`."""
        self._if_else(self.visit(node.test), lambda: self._emit(node.body), lambda: self._emit(node.orelse))

    def visit_While(self, node: ast.While) -> None:
        """Emit a `while` loop. `while True` has no exit but its breaks and returns."""
        is_endless = isinstance(node.test, ast.Constant) and node.test.value is True
        self._loop(node, _assigned_names(node), lambda: [] if is_endless else [self._fork(self.visit(node.test))])

    def visit_For(self, node: ast.For) -> None:
        """Emit a loop over a range or an array, or unroll one over a tuple."""
        builder = self.builder
        iterable = self.visit(node.iter)
        if isinstance(iterable, tuple):
            self._unroll(node, iterable)
            return
        if isinstance(iterable, _Range):
            span = iterable
        else:
            span = _Range(constant(0), _length(iterable), constant(1), lambda k: builder.item(iterable, k))
        counter = f"<{node.lineno}>"  # a name that no variable can have

        def emit_test() -> list[_Branch]:
            number = expect(self._names[counter], Number)
            is_below = builder.apply(operator.lt, number, span.stop)
            is_above = builder.apply(operator.gt, number, span.stop)
            counts_up = builder.apply(operator.gt, span.step, constant(0))
            exit_branch = self._fork(builder.select_number(counts_up.code, is_below, is_above))
            self._names[counter] = builder.apply(operator.add, number, span.step)
            self._assign(node.target, span.item(number))
            return [exit_branch]

        self._names[counter] = span.start
        first_block = len(builder.function.blocks)
        self._loop(node, [counter, *_assigned_names(node)], emit_test)
        self._names.pop(counter, None)
        if span.is_simd:
            mark_simd_loop(builder.function.blocks[first_block:])

    # Expressions.

    def _operate(self, op: ast.AST, *operands: Value) -> Number:
        """Apply the operator of a syntax node."""
        return self.builder.apply(_OPERATORS[type(op)], *operands)

    def _values(self, nodes: Sequence[ast.expr]) -> tuple[Value, ...]:
        """Evaluate a tuple's items or a call's arguments, and expand those with a star."""
        values: list[Value] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values.extend(self.visit(node.value))
            else:
                values.append(self.visit(node))
        return tuple(values)

    def visit_Constant(self, node: ast.Constant) -> Value:
        """Evaluate a literal."""
        return constant(node.value)

    def visit_Name(self, node: ast.Name) -> Value:
        """Look up a local, global or built-in name."""
        if node.id in self._names:
            return self._names[node.id]
        code = self._frame.function.__code__
        if node.id in code.co_varnames + code.co_cellvars:
            raise TypeError(f"{node.id} must be given a number, or one and the same array, on every path to here")
        if node.id in self._frame.global_names:
            return constant(self._frame.global_names[node.id])
        return getattr(builtins, node.id)

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        """Look up a named tuple's field, an array's shape or a module's member."""
        return constant(getattr(self.visit(node.value), node.attr))

    def visit_Tuple(self, node: ast.Tuple) -> Value:
        """Evaluate a tuple."""
        return self._values(node.elts)

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Value:
        """Unroll a generator expression over a tuple into a tuple."""
        (generator,) = node.generators
        name = ast.unparse(generator.target)
        shadowed = {name: self._names[name]} if name in self._names else {}
        items = []
        for item in self.visit(generator.iter):
            self._names[name] = item
            items.append(self.visit(node.elt))
        self._names.pop(name, None)
        self._names.update(shadowed)
        return tuple(items)

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        """Evaluate `a[i]`."""
        return self.builder.item(self.visit(node.value), self.visit(node.slice))

    def visit_Call(self, node: ast.Call) -> Value:
        """Evaluate a call."""
        if node.keywords:
            raise TypeError("a kernel passes arguments by position")
        return self.call(self.visit(node.func), self._values(node.args))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        """Evaluate `-a`, `~a` or `not a`."""
        return self._operate(node.op, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        """Evaluate `a + b` and its like."""
        return self._operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        """Evaluate `a if condition else b`."""
        return self._if_else(self.visit(node.test), lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        """Evaluate `and` or `or`, as far as is needed."""

        def evaluate(first: ast.expr, *rest: ast.expr) -> Value:
            value = self.visit(first)
            if not rest:
                return value
            if isinstance(node.op, ast.And):
                return self._if_else(value, lambda: evaluate(*rest), lambda: value)
            return self._if_else(value, lambda: value, lambda: evaluate(*rest))

        return evaluate(*node.values)

    def visit_Compare(self, node: ast.Compare) -> Value:
        """Evaluate a chain of comparisons, up to the first that fails."""

        def evaluate(left: Value, position: int) -> Value:
            right = self.visit(node.comparators[position])
            holds = self._operate(node.ops[position], left, right)
            if position + 1 == len(node.ops):
                return holds
            return self._if_else(holds, lambda: evaluate(right, position + 1), lambda: holds)

        return evaluate(self.visit(node.left), 0)
