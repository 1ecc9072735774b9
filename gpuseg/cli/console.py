"""What a command prints: for people, or as JSON for programs. docs/programs.md describes the JSON."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import click

from gpuseg import progress
from gpuseg._version import __version__

JSON_FORMAT = 1
# The share of the work that is left when a stage begins which it usually takes. Any other stage takes a tenth.
_SHARES = {
    "compiling": 1.0,
    "images": 1.0,
    "tiles": 0.7,
    "filtering": 0.7,
    "clustering": 0.6,
    "merging": 0.5,
    "aggregating": 0.5,
    "sharpening": 0.5,
    "describing": 0.5,
    "measuring": 0.4,
}


@dataclass
class Console:
    """One run's. The flags of `shared` set it."""

    quiet: bool = False
    as_json: bool = False
    progress: str = "bar"
    owns_process: bool = False  # as the `gpuseg` program does, and a caller of `cli` does not
    warnings: list[str] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def warn(self, message: object) -> None:
        if (line := _one_line(message)) not in self.warnings:
            self.warnings.append(line)
            say("Warning", line)


def current() -> Console:
    return click.get_current_context().find_root().ensure_object(Console)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {_one_line(message)}", err=True)


def tell(*lines: str) -> None:
    """For people only."""
    if not (current().quiet or current().as_json):
        click.echo("\n".join(lines))


def _strict(value: Any) -> Any:
    """JSON has no NaN."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)


def _event(name: str, **about: Any) -> None:
    click.echo(json.dumps({"event": name, **about}), err=True)


def conclude(outputs: Iterable[object], printed: Any = None, **found: Any) -> None:
    """The summary for programs. `printed` is what --json prints in its place."""
    console = current()
    command = click.get_current_context().command.name
    summary = {"format": JSON_FORMAT, "version": __version__, "command": command, "outputs": [*map(str, outputs)]}
    summary |= found | {"seconds": round(console.seconds, 3), "warnings": console.warnings}
    if console.progress == "json":
        _event("done", **_strict(summary))
    if console.as_json:
        click.echo(json.dumps(_strict(summary if printed is None else printed), indent=2))


class _Events(progress.Listener):
    def __init__(self) -> None:
        self._spans: dict[str, tuple[float, float]] = {}
        self._overall = 0.0
        self._end = 0.0
        self._last = ("", 0.0)
        self._has_compiled = False

    def stage(self, name: str, fraction: float) -> None:
        if name not in self._spans:
            self._spans[name] = self._end, _SHARES.get(name, 0.1) * (1 - self._end)
            self._end = sum(self._spans[name])
        start, length = self._spans[name]
        self._overall = max(self._overall, start + length * fraction)
        if self._last != (now := (name, round(fraction, 2))):
            self._last = now
            _event("progress", stage=name, fraction=now[1], overall=round(self._overall, 3))

    def compiling(self) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            _event("compiling")


class _Bar(progress.Listener):
    def __init__(self) -> None:
        self.bar: Any = None
        self._explained = False

    def stage(self, name: str, fraction: float) -> None:
        if not sys.stderr.isatty():
            return
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(total=100, leave=False, bar_format="{desc:<12}{percentage:3.0f}% |{bar}| {elapsed}")
        if (name, int(100 * fraction)) != (self.bar.desc, self.bar.n):
            self.bar.n = int(100 * fraction)
            self.bar.set_description_str(name)

    def compiling(self) -> None:
        if not self._explained:
            self._explained = True
            if self.bar is not None:
                self.bar.clear()
            click.echo("Compiling kernels for this machine. They are cached, so later runs skip this.", err=True)


@contextmanager
def working() -> Iterator[None]:
    """Show progress, and explain a first run's delay."""
    console = current()
    bar = _Bar()
    if console.owns_process:
        from gpuseg.cli.allocator import reuse_freed_memory

        reuse_freed_memory()
    for_people = progress.Listener() if console.quiet or console.as_json else bar
    try:
        with progress.listening(_Events() if console.progress == "json" else for_people):
            yield
    finally:
        if bar.bar is not None:
            bar.bar.close()


def wrote(paths: Iterable[object]) -> str:
    return f"Wrote {', '.join(map(str, paths))}"


def table(rows: list[list[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]).rstrip()
        for row in rows
    )


def show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return "-" if value is None else str(value)


def keyed_table(corner: str, rows: Mapping[str, Mapping[str, Any]]) -> str:
    heads = list(next(iter(rows.values())))
    return table([[corner, *heads], *([name, *(show(row[head]) for head in heads)] for name, row in rows.items())])
