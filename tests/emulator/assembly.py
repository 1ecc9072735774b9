"""Assembles PTX for real cards, and finds what would make a kernel slow or differ from the CPU."""

import functools
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

ARCHITECTURES = "sm_75", "sm_80", "sm_90"


class KernelFault(AssertionError):
    pass


@functools.cache
def _ptxas():
    """The assembler that came with the compiler's wheels, so that their versions match."""
    return next(Path(sysconfig.get_path("purelib"), "nvidia").rglob("ptxas"), None) or shutil.which("ptxas")


def check(name, ptx, uses_float64, flags=()):
    """Returns the most registers that the kernel needs on any architecture."""
    if not uses_float64 and re.search(r"\.f64\b", ptx):
        raise KernelFault(f"{name} uses float64 without declaring it")
    if fused := re.search(r"\b(fma|mad)\.\S*f(32|64)", ptx):
        raise KernelFault(f"{name} has {fused[0]}, which rounds differently from the CPU")
    if loose := re.search(
        r"\b(div|sqrt|rcp|rsqrt|ex2|lg2|sin|cos)\.(approx|full)\S*|\S+\.ftz\S*|atom\S*\.f(32|64)", ptx
    ):
        raise KernelFault(f"{name} has {loose[0]}, whose result is not the CPU's")
    registers = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.ptx").write_text(ptx)
        for architecture in ARCHITECTURES:
            command = [_ptxas(), "-v", f"-arch={architecture}", *flags, "k.ptx", "-o", "k.cubin"]
            said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
            if any(int(size) for size in re.findall(r"(\d+) bytes spill", said)):
                raise KernelFault(f"{name} spills registers on {architecture}")
            registers.append(int(re.search(r"Used (\d+) registers", said)[1]))
    return max(registers)
