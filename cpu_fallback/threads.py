"""Helper threads. Between launches they wait in compiled code, since waking one through Python takes 0.1 ms.

numba's own pool is not used: its default layers are unsafe either across a fork or when several Python threads call at
once. Here each calling thread has a team of its own, whose members sleep after a moment and end after some seconds.
"""

import contextlib
import ctypes
import os
import threading
from functools import cache
from typing import Any

from cpu_fallback.cgroups import cores_allowed

LOOP = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call releases the GIL
_FUNCTION, _BLOCK, _SEATS, _FINISHED, _AWAKE, _OFFERED, _YIELD = range(7)  # the words that a team shares
_PATIENCE = 800
_LIFE = 5.0  # turns of a few microseconds before a helper sleeps; seconds before it ends
_CODE = """
define internal void @rest(ptr %team) {
  %at = getelementptr i64, ptr %team, i64 YIELD
  %yield = load ptr, ptr %at
  call void %yield()
  PAUSES
  ret void
}

define internal void @work(ptr %team) {
  %at = getelementptr i64, ptr %team, i64 BLOCK
  %function = load ptr, ptr %team
  %block = load ptr, ptr %at
  call void %function(ptr %block)
  ret void
}

; If a launch is open: work, close the seats that are left, and wait for those who took one.
define void @finish(ptr %team) {
  %offered = getelementptr i64, ptr %team, i64 OFFERED
  %helpers = atomicrmw xchg ptr %offered, i64 0 monotonic
  %closed = icmp eq i64 %helpers, 0
  br i1 %closed, label %done, label %open
open:
  call void @work(ptr %team)
  %seats = getelementptr i64, ptr %team, i64 SEATS
  %finished = getelementptr i64, ptr %team, i64 FINISHED
  %left = atomicrmw xchg ptr %seats, i64 0 seq_cst
  %taken = sub i64 %helpers, %left
  br label %look
look:
  %pair = cmpxchg ptr %finished, i64 %taken, i64 0 seq_cst seq_cst
  %all = extractvalue {i64, i1} %pair, 1
  br i1 %all, label %done, label %wait
wait:
  call void @rest(ptr %team)
  br label %look
done:
  ret void
}

; Offer seats. If enough helpers are awake, finish too, and return 1.
define i64 @begin(ptr %team, i64 %helpers, ptr %function, ptr %block) {
  %at = getelementptr i64, ptr %team, i64 BLOCK
  %seats = getelementptr i64, ptr %team, i64 SEATS
  %awake = getelementptr i64, ptr %team, i64 AWAKE
  %offered = getelementptr i64, ptr %team, i64 OFFERED
  store i64 %helpers, ptr %offered
  store ptr %function, ptr %team
  store ptr %block, ptr %at
  store atomic i64 %helpers, ptr %seats seq_cst, align 8
  %count = load atomic i64, ptr %awake seq_cst, align 8
  %few = icmp slt i64 %count, %helpers
  br i1 %few, label %wake, label %go
go:
  call void @finish(ptr %team)
  ret i64 1
wake:
  ret i64 0
}

; Take seats until none has been offered for a while. A last look after leaving misses no offer that counted on us.
define void @serve(ptr %team) {
  %seats = getelementptr i64, ptr %team, i64 SEATS
  %finished = getelementptr i64, ptr %team, i64 FINISHED
  %awake = getelementptr i64, ptr %team, i64 AWAKE
  br label %arrive
arrive:
  atomicrmw add ptr %awake, i64 1 seq_cst
  br label %look
look:
  %turn = phi i64 [0, %arrive], [0, %claim], [0, %seated], [%next, %wait]
  %free = load atomic i64, ptr %seats seq_cst, align 8
  %any = icmp sgt i64 %free, 0
  br i1 %any, label %claim, label %wait
claim:
  %fewer = sub i64 %free, 1
  %pair = cmpxchg ptr %seats, i64 %free, i64 %fewer seq_cst seq_cst
  %won = extractvalue {i64, i1} %pair, 1
  br i1 %won, label %seated, label %look
seated:
  call void @work(ptr %team)
  atomicrmw add ptr %finished, i64 1 seq_cst
  br label %look
wait:
  call void @rest(ptr %team)
  %next = add i64 %turn, 1
  %tired = icmp eq i64 %next, PATIENCE
  br i1 %tired, label %leave, label %look
leave:
  atomicrmw sub ptr %awake, i64 1 seq_cst
  %last = load atomic i64, ptr %seats seq_cst, align 8
  %late = icmp sgt i64 %last, 0
  br i1 %late, label %arrive, label %done
done:
  ret void
}
declare void @llvm.x86.sse2.pause()
"""


_quota = cache(cores_allowed)  # waiting threads would use it up


def available_threads() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS where that is set."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return int(min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _quota()))


@cache
def _functions() -> dict[str, Any]:
    from cpu_fallback import machine

    pauses = "call void @llvm.x86.sse2.pause()\n" * 24 * machine.identity()[0].startswith("x86")
    text = _CODE.replace("PAUSES", pauses)
    pointer = ctypes.c_void_p
    word = ctypes.c_int64
    for name in "BLOCK", "SEATS", "FINISHED", "AWAKE", "OFFERED", "YIELD", "PATIENCE":
        text = text.replace(name, str(globals()[f"_{name}"]))
    return machine.loaded(
        machine.compiled(text, level=0),
        begin=ctypes.CFUNCTYPE(word, pointer, word, pointer, pointer),
        finish=LOOP,
        serve=LOOP,
    )


class _Team:
    def __init__(self) -> None:
        self._words = (ctypes.c_int64 * (_YIELD + 1))()
        self._begin = _functions()["begin"]
        give_way = ctypes.windll.kernel32.SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield  # type: ignore[attr-defined]
        self._words[_YIELD] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
        self._most = max(available_threads(), 4)  # helpers, whatever is asked for
        self._bells: list[threading.Event] = []
        self._roster = threading.Lock()

    def _help(self, bell: threading.Event) -> None:
        while True:
            if not bell.wait(_LIFE):
                with self._roster:
                    if not bell.is_set():
                        return self._bells.remove(bell)
            bell.clear()
            _functions()["serve"](self._words)

    def _wake(self, helpers: int) -> None:
        with self._roster:
            with contextlib.suppress(RuntimeError):  # if the system refuses a thread, fewer do the work
                while len(self._bells) < helpers:
                    bell = threading.Event()
                    threading.Thread(target=self._help, args=(bell,), name="cpu_fallback", daemon=True).start()
                    self._bells.append(bell)
            for bell in self._bells[:helpers]:
                bell.set()

    def share(self, loop: Any, block: Any, helpers: int) -> None:
        is_done = False
        helpers = min(helpers, self._most)
        try:
            if not (is_done := self._begin(self._words, helpers, loop, block)):
                self._wake(helpers)
        finally:
            if not is_done:  # even after Ctrl-C, since a helper may be at work on the arrays
                _functions()["finish"](self._words)


_own = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_own).clear())


def share(loop: Any, block: Any, threads: int) -> None:
    """Call `loop(block)` here and on up to `threads - 1` helpers. Each call must take tasks until none is left."""
    if (team := getattr(_own, "team", None)) is None:
        team = _own.team = _Team()
    team.share(loop, block, threads - 1)
