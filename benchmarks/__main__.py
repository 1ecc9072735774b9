"""Run benchmark suites: `python -m benchmarks [SUITE...] [--data DIR] [--scene FILE...]`.

Each suite is a module whose `run(settings)` prints Markdown tables.
"""

import argparse
import importlib
import platform
import warnings
from pathlib import Path

from cpu_fallback import available_threads

SUITES = (
    "speed",
    "processes",
    "scaling",
    "workloads",
    "release",
    "objects",
    "kernels",
    "fallback",
    "processors",
    "explore",
    "gpu",
    "replay",
    "tiles",
    "any_size",
    "pipeline",
    "maps",
    "extract",
    "heaps",
    "accuracy",
    "steadiness",
    "papers",
    "stable",
    "adaptive",
)


def main():
    """Read the command line, and run the suites."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints Markdown tables.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--data", type=Path, help="the test scenes; without them the demo landscape is used")
    parser.add_argument("--scene", type=Path, nargs="+", help="your own rasters, to time in place of those")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, to race against")
    parser.add_argument("--repeats", type=int, default=5, help="runs of which the median is taken")
    parser.add_argument("--plot", type=Path, default=Path("speed-accuracy.png"))
    parser.add_argument(
        "--side", type=int, default=8000, help="of the large scene of `replay`, `release` and `workloads`"
    )
    parser.add_argument(
        "--methods", nargs="+", default=["auto"], help="that `replay` plays back; the first to every output"
    )
    parser.add_argument("--json", action="store_true", help="have `replay` end with its figures as a line of JSON")
    settings = parser.parse_args()
    if unknown := set(settings.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}; choose from {', '.join(SUITES)}")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {available_threads()} threads, Python {platform.python_version()}")
    for suite in settings.suites or SUITES:
        importlib.import_module(f"benchmarks.{suite}").run(settings)


if __name__ == "__main__":
    main()
