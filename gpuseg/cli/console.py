"""What a command prints: for people, or as JSON for programs. docs/programs.md describes the JSON."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Never

import click

from gpuseg import progress
from gpuseg._version import __version__

if TYPE_CHECKING:
    from tqdm import tqdm

    from gpuseg.options import Json

JSON_FORMAT = 1
# The share of the remaining work that each stage usually takes. The overall progress is estimated from these.
_OTHER_SHARE = 0.1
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
    """How one run prints, and what it has printed. The flags of `shared` set it."""

    quiet: bool = False
    as_json: bool = False
    progress: str = "bar"
    owns_process: bool = False  # as the `gpuseg` program does, and a caller of `cli` does not
    warnings: list[str] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return time.perf_counter() - self.began

    def warn(self, message: object) -> None:
        """Print a warning, unless the same one has been printed."""
        line = _one_line(message)
        if line not in self.warnings:
            self.warnings.append(line)
            say("Warning", line)


def current() -> Console:
    """Return the console of the running command."""
    return click.get_current_context().find_root().ensure_object(Console)


def _one_line(message: object) -> str:
    """Return a message with its lines joined."""
    return " ".join(str(message).split())


def say(kind: str, message: object) -> None:
    """Print a warning or an error, as one line on standard error."""
    click.echo(f"{kind}: {_one_line(message)}", err=True)


def tell(*lines: str) -> None:
    """Print lines for people, unless --quiet or --json was given."""
    if not (current().quiet or current().as_json):
        click.echo("\n".join(lines))


def _strict(value: Json) -> Json:
    """Return a value with None for NaN and infinity, which JSON does not have."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)


def _event(name: str, **about: Json) -> None:
    """Print one line of --progress json."""
    click.echo(json.dumps({"event": name, **about}), err=True)


def conclude(outputs: Iterable[object], printed: Json = None, **found: Json) -> None:
    """Print the run's summary for programs, with the keys in `found`.

    --json prints `printed` in its place, if that is given.
    """
    console = current()
    command = click.get_current_context().command.name
    summary = {"format": JSON_FORMAT, "version": __version__, "command": command, "outputs": [*map(str, outputs)]}
    summary |= found | {"seconds": round(console.seconds, 3), "warnings": console.warnings}
    if console.progress == "json":
        _event("done", **_strict(summary))
    if console.as_json:
        click.echo(json.dumps(_strict(summary if printed is None else printed), indent=2))


class _Events(progress.Listener):
    """Prints progress as lines of JSON."""

    def __init__(self) -> None:
        self._spans: dict[str, tuple[float, float]] = {}  # each stage's start and length in the overall progress
        self._overall = 0.0
        self._end = 0.0  # of the last span
        self._last_printed = ("", 0.0)
        self._has_compiled = False

    def stage(self, name: str, fraction: float) -> None:
        """Print the stage and the overall progress, if they have moved by a per cent."""
        if name not in self._spans:
            length = _SHARES.get(name, _OTHER_SHARE) * (1 - self._end)
            self._spans[name] = self._end, length
            self._end += length
        start, length = self._spans[name]
        self._overall = max(self._overall, start + length * fraction)
        rounded = round(fraction, 2)
        if self._last_printed != (name, rounded):
            self._last_printed = name, rounded
            _event("progress", stage=name, fraction=rounded, overall=round(self._overall, 3))

    def compiling(self) -> None:
        """Say once that kernels are being compiled."""
        if not self._has_compiled:
            self._has_compiled = True
            _event("compiling")


class _Bar(progress.Listener):
    """Draws a progress bar, if standard error is a terminal."""

    def __init__(self) -> None:
        self._bar: tqdm[Never] | None = None
        self._has_compiled = False

    def stage(self, name: str, fraction: float) -> None:
        """Move the bar."""
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=100, leave=False, bar_format="{desc:<12}{percentage:3.0f}% |{bar}| {elapsed}")
        percent = int(100 * fraction)
        if (name, percent) != (self._bar.desc, self._bar.n):
            self._bar.n = percent
            self._bar.set_description_str(name)

    def compiling(self) -> None:
        """Explain once why this run is slow."""
        if not self._has_compiled:
            self._has_compiled = True
            if self._bar is not None:
                self._bar.clear()
            click.echo("Compiling kernels for this machine. They are cached, so later runs skip this.", err=True)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()


@contextmanager
def working() -> Iterator[None]:
    """Show progress, and explain a first run's delay."""
    console = current()
    if console.owns_process:
        from gpuseg.cli.allocator import reuse_freed_memory

        reuse_freed_memory()
    bar = _Bar()
    listener: progress.Listener = bar
    if console.progress == "json":
        listener = _Events()
    elif console.quiet or console.as_json:
        listener = progress.Listener()
    try:
        with progress.listening(listener):
            yield
    finally:
        bar.close()


def wrote(paths: Iterable[object]) -> str:
    """Return the line that names the files written."""
    return f"Wrote {', '.join(map(str, paths))}"


def table(rows: list[list[str]]) -> str:
    """Return rows as aligned text: the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = []
    for name, *cells in rows:
        aligned = [name.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(cells, widths[1:]))]
        lines.append("  ".join(aligned).rstrip())
    return "\n".join(lines)


def show(value: object) -> str:
    """Return a value for people: a float to four digits, and a dash for None."""
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return "-" if value is None else str(value)


def keyed_table(corner: str, rows: Mapping[str, Mapping[str, object]]) -> str:
    """Return a table whose rows and columns are named by the keys. `corner` heads the names of the rows."""
    heads = list(next(iter(rows.values())))
    body = [[name, *(show(row[head]) for head in heads)] for name, row in rows.items()]
    return table([[corner, *heads], *body])
