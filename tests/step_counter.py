"""A backend with a GPU's settings, which counts the passes through loops that each thread makes."""

import functools
import operator
from pathlib import Path

import numpy as np

import cpu_fallback
from cpu_fallback.emitter import Emitter
from cpu_fallback.entry import entry_point_ir
from cpu_fallback.values import constant
from gpuseg.backend import cpu
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import MAX_THREAD_STEPS, simd_range


def _count(steps):
    steps[0] += 1


def _end_thread(steps):
    steps[1] = max(steps[1], steps[0])


class _CountingLoop(cpu_fallback.Loop):
    """Takes two more arguments: where each index is mirrored, and [this thread's steps, the most of any]."""

    def llvm_ir(self, name, dimensions, kinds):
        body = self.body

        class Counting(Emitter):
            steps = None

            def call(self, function, args):
                if function is not body or self.steps:
                    return super().call(range if function is simd_range else function, args)
                (last, self.steps), apply = args[-2:], self.builder.apply
                index = [apply(abs, apply(operator.sub, *pair)) for pair in zip(last, args)]
                self.builder.set_item(self.steps, constant(0), constant(0))
                super().call(body, (*index, *args[dimensions:-2]))
                return super().call(_end_thread, [self.steps])

            def begin_iteration(self):
                if self.steps:
                    self.call(_count, [self.steps])

        return entry_point_ir(name, body, self.globals_of, dimensions, kinds, False, Counting)


@functools.cache
def _loop(kernel, store):
    plain = cpu._loop(kernel, store)
    return _CountingLoop(plain.body, plain._digest + Path(__file__).read_text(), store, 1, plain.globals_of)


class StepCounter(CpuBackend):
    """`backwards` starts from the last index, which makes the longest chains of unions."""

    lanes = 1
    max_thread_steps = 4 * MAX_THREAD_STEPS
    allows_long_threads = False

    def __init__(self, backwards=False):
        super().__init__(1)
        self.backwards, self.longest, self.launches = backwards, {}, []

    def _launch(self, kernel, shape, args):
        self.launches += [kernel.function] * (0 not in shape)
        last, steps = tuple((side - 1) * self.backwards for side in shape), np.zeros(2, np.int64)
        _loop(kernel, self._cache)(shape, (*args, last, steps), 1)
        name = kernel.function.__name__
        self.longest[name] = max(self.longest.get(name, 0), int(steps[1]))
