"""Compile index kernels for the CPU, and run them on threads. docs/cpu-backend.md explains the parts."""

from cpu_fallback.loops import CodeCache, Loop
from cpu_fallback.primitives import fill, group, scan
from cpu_fallback.threads import available_threads

__all__ = ["CodeCache", "Loop", "available_threads", "fill", "group", "scan"]
