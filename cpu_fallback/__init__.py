"""Runs index kernels on numpy arrays: numba-compiled loops on threads, with atomics, scan and sort."""

from cpu_fallback.loops import Loop, inline, intrinsics
from cpu_fallback.primitives import group, scan
from cpu_fallback.threads import available_threads

__all__ = ["Loop", "available_threads", "group", "inline", "intrinsics", "scan"]
