"""Runs index kernels on numpy arrays: compiled loops on threads, with atomics, scan and sort."""

from cpu_fallback.loops import Loop, Store
from cpu_fallback.primitives import fill, group, scan
from cpu_fallback.threads import available_threads

__all__ = ["Loop", "Store", "available_threads", "fill", "group", "scan"]
