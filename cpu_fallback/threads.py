"""A thread pool whose helpers spin in compiled code between launches, since waking one through Python takes 0.1 ms.

Each calling thread has its own pool. A launch offers *worker slots*. Each helper that claims one runs the loop, as the
caller does. An idle helper spins for a few milliseconds, then sleeps on its wake event, and ends after some seconds.

numba's own pool is not used: its default layers are unsafe either across a fork or when several Python threads call at
once.
"""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

from cpu_fallback.cgroups import cores_allowed

ENTRY_POINT = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call releases the GIL
EntryPoint: TypeAlias = Callable[[bytes], None]  # a compiled loop, which takes the block of its arguments

# The 64-bit words that a pool's threads share, in order.
_STATE = (
    "FUNCTION",  # the address of the launch's loop
    "BLOCK",  # the address of its arguments
    "SLOTS",  # the worker slots that are still free
    "FINISHED",  # the helpers that have claimed a slot and finished
    "AWAKE",  # the helpers that are spinning or working
    "OFFERED",  # the slots that the open launch offered, or 0 if none is open
    "YIELD",  # the address of the system's call that yields the processor
)
_SPINS_BEFORE_SLEEP = 800  # of a few microseconds each, which outlasts the Python between two launches
_PAUSES_PER_SPIN = 24  # x86's pause instruction, which leaves the core to its other hyperthread
_IDLE_SECONDS = 5.0  # after which a sleeping helper ends
_MIN_HELPER_LIMIT = 4  # helpers that may be asked for even on fewer cores
_POOL_IR = """
; Yield the processor for one spin.
define internal void @rest(ptr %pool) {
  %at = getelementptr i64, ptr %pool, i64 YIELD
  %yield = load ptr, ptr %at
  call void %yield()
  PAUSES
  ret void
}

; Run the launch's loop.
define internal void @work(ptr %pool) {
  %at = getelementptr i64, ptr %pool, i64 BLOCK
  %function = load ptr, ptr %pool
  %block = load ptr, ptr %at
  call void %function(ptr %block)
  ret void
}

; If a launch is open: work, withdraw the free slots, and wait for the helpers that claimed one.
define void @finish(ptr %pool) {
  %offered = getelementptr i64, ptr %pool, i64 OFFERED
  %helpers = atomicrmw xchg ptr %offered, i64 0 monotonic
  %closed = icmp eq i64 %helpers, 0
  br i1 %closed, label %done, label %open
open:
  call void @work(ptr %pool)
  %slots = getelementptr i64, ptr %pool, i64 SLOTS
  %finished = getelementptr i64, ptr %pool, i64 FINISHED
  %left = atomicrmw xchg ptr %slots, i64 0 seq_cst
  %taken = sub i64 %helpers, %left
  br label %look
look:
  %pair = cmpxchg ptr %finished, i64 %taken, i64 0 seq_cst seq_cst
  %all = extractvalue {i64, i1} %pair, 1
  br i1 %all, label %done, label %wait
wait:
  call void @rest(ptr %pool)
  br label %look
done:
  ret void
}

; Open a launch, and offer its slots. If enough helpers are awake, finish too, and return 1.
define i64 @begin(ptr %pool, i64 %helpers, ptr %function, ptr %block) {
  %at = getelementptr i64, ptr %pool, i64 BLOCK
  %slots = getelementptr i64, ptr %pool, i64 SLOTS
  %awake = getelementptr i64, ptr %pool, i64 AWAKE
  %offered = getelementptr i64, ptr %pool, i64 OFFERED
  store i64 %helpers, ptr %offered
  store ptr %function, ptr %pool
  store ptr %block, ptr %at
  store atomic i64 %helpers, ptr %slots seq_cst, align 8
  %count = load atomic i64, ptr %awake seq_cst, align 8
  %few = icmp slt i64 %count, %helpers
  br i1 %few, label %wake, label %go
go:
  call void @finish(ptr %pool)
  ret i64 1
wake:
  ret i64 0
}

; Claim slots and work, until none has been offered for a while. `begin` may have counted this helper as awake just
; before it left, so it checks once more afterwards.
define void @serve(ptr %pool) {
  %slots = getelementptr i64, ptr %pool, i64 SLOTS
  %finished = getelementptr i64, ptr %pool, i64 FINISHED
  %awake = getelementptr i64, ptr %pool, i64 AWAKE
  br label %arrive
arrive:
  atomicrmw add ptr %awake, i64 1 seq_cst
  br label %look
look:
  %turn = phi i64 [0, %arrive], [0, %claim], [0, %claimed], [%next, %wait]
  %free = load atomic i64, ptr %slots seq_cst, align 8
  %any = icmp sgt i64 %free, 0
  br i1 %any, label %claim, label %wait
claim:
  %fewer = sub i64 %free, 1
  %pair = cmpxchg ptr %slots, i64 %free, i64 %fewer seq_cst seq_cst
  %won = extractvalue {i64, i1} %pair, 1
  br i1 %won, label %claimed, label %look
claimed:
  call void @work(ptr %pool)
  atomicrmw add ptr %finished, i64 1 seq_cst
  br label %look
wait:
  call void @rest(ptr %pool)
  %next = add i64 %turn, 1
  %is_idle = icmp eq i64 %next, SPINS
  br i1 %is_idle, label %leave, label %look
leave:
  atomicrmw sub ptr %awake, i64 1 seq_cst
  %last = load atomic i64, ptr %slots seq_cst, align 8
  %late = icmp sgt i64 %last, 0
  br i1 %late, label %arrive, label %done
done:
  ret void
}
declare void @llvm.x86.sse2.pause()
"""


_cpu_quota = cache(cores_allowed)


def available_threads() -> int:
    """Return the number of cores that this process may use, or NUMBA_NUM_THREADS where that is set."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(cores, _cpu_quota()))  # spinning threads beyond a container's quota would use it up


class _PoolFunctions(NamedTuple):
    """The compiled functions of `_POOL_IR`."""

    begin: Callable[..., int]
    finish: Callable[..., None]
    serve: Callable[..., None]


@cache
def _pool_functions() -> _PoolFunctions:
    """Compile and load `_POOL_IR`."""
    from cpu_fallback import machine

    is_x86 = machine.identity()[0].startswith("x86")
    pauses = "call void @llvm.x86.sse2.pause()\n" * _PAUSES_PER_SPIN if is_x86 else ""
    text = _POOL_IR.replace("PAUSES", pauses).replace("SPINS", str(_SPINS_BEFORE_SLEEP))
    for offset, name in enumerate(_STATE):
        text = text.replace(name, str(offset))
    addresses = machine.load(machine.compile_ir(text, level=0), _PoolFunctions._fields)
    pointer = ctypes.c_void_p
    begin = ctypes.CFUNCTYPE(ctypes.c_int64, pointer, ctypes.c_int64, pointer, pointer)
    return _PoolFunctions(begin(addresses["begin"]), ENTRY_POINT(addresses["finish"]), ENTRY_POINT(addresses["serve"]))


def _yield_address() -> int:
    """Return the address of the system's call that yields the processor."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _ThreadPool:
    """The helper threads of one calling thread."""

    def __init__(self) -> None:
        self._functions = _pool_functions()
        self._state = (ctypes.c_int64 * len(_STATE))()
        self._state[_STATE.index("YIELD")] = _yield_address()
        self._max_helpers = max(available_threads(), _MIN_HELPER_LIMIT)
        self._wake_events: list[threading.Event] = []  # one for each living helper
        self._lock = threading.Lock()  # guards that list

    def _run_helper(self, wake_event: threading.Event) -> None:
        """Serve launches whenever woken, and end after a long sleep."""
        while True:
            if not wake_event.wait(_IDLE_SECONDS):
                with self._lock:
                    if not wake_event.is_set():
                        self._wake_events.remove(wake_event)
                        return
            wake_event.clear()
            self._functions.serve(self._state)

    def _wake(self, helpers: int) -> None:
        """Wake this many helpers, and start those that do not exist."""
        with self._lock:
            with contextlib.suppress(RuntimeError):  # if the system refuses a thread, fewer do the work
                while len(self._wake_events) < helpers:
                    wake_event = threading.Event()
                    helper = threading.Thread(
                        target=self._run_helper, args=(wake_event,), name="cpu_fallback", daemon=True
                    )
                    helper.start()
                    self._wake_events.append(wake_event)
            for wake_event in self._wake_events[:helpers]:
                wake_event.set()

    def run(self, entry_point: EntryPoint, block: bytes, helpers: int) -> None:
        """Call `entry_point(block)` on this thread and on up to `helpers` others, and wait for them."""
        helpers = min(helpers, self._max_helpers)
        is_done = 0
        try:
            is_done = self._functions.begin(self._state, helpers, entry_point, block)
            if not is_done:
                self._wake(helpers)
        finally:
            if not is_done:  # even after Ctrl-C, since a helper may be at work on the arrays
                self._functions.finish(self._state)


_thread_local = threading.local()
if hasattr(os, "register_at_fork"):  # a child process has none of the helpers
    os.register_at_fork(after_in_child=lambda: vars(_thread_local).clear())


def run_on_threads(entry_point: EntryPoint, block: bytes, threads: int) -> None:
    """Call `entry_point(block)` on up to `threads` threads, this one included. Each takes tasks until none is left."""
    pool = getattr(_thread_local, "pool", None)
    if pool is None:
        pool = _thread_local.pool = _ThreadPool()
    pool.run(entry_point, block, threads - 1)
