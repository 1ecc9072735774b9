"""The `gpuseg` command. Each subcommand is one module, imported only when it is used."""

import gc
import importlib
import io
import os
import sys
import warnings

import click

from gpuseg import interrupts
from gpuseg._version import __version__
from gpuseg.cli.console import Console, say
from gpuseg.errors import GpusegError, GpusegWarning, first_line

COMMANDS = {
    "segment": "Cut a raster into objects.",
    "extract": "Find all the objects that are like a few drawn ones.",
    "explore": "Write a web page on which a slider chooses the scale.",
    "evaluate": "Measure the quality of any tool's objects.",
    "compare": "Run every method on a raster, side by side.",
    "classify": "Classify objects from class samples.",
    "attributes": "Measure any objects on any rasters.",
    "edges": "Find edges in all bands at once.",
    "qgis-plugin": "Write the plug-in for QGIS.",
    "demo": "Make a synthetic landscape and segment it.",
    "warm-up": "Compile the kernels ahead of time.",
    "doctor": "Report versions and devices, and test each GPU.",
}


# Allocations between collections of the youngest generation; Python's default is 700. Imports make many objects and
# little garbage.
_GC_THRESHOLD = 200_000
_USAGE_STATUS = 2
_INTERRUPTED_STATUS = 130  # as shells report a program that SIGINT ended


class _Commands(click.Group):
    """The group of subcommands, each of which is imported when it is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the subcommands' names, in the order of the help."""
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import a subcommand."""
        module = f"{__name__}.{cmd_name.replace('-', '_')}"
        return importlib.import_module(module).command if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the subcommands in the help, without importing them."""
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        """Run a subcommand, and print each warning, and each failure that a user can mend, as one line."""
        console = ctx.ensure_object(Console)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", GpusegWarning)
                warnings.showwarning = lambda message, *_, **__: console.warn(message)
                return super().invoke(ctx)
        except click.UsageError as error:
            say("Error", f"{error.format_message().rstrip('.')}; see `{(error.ctx or ctx).command_path} --help`")
            ctx.exit(_USAGE_STATUS)
        except GpusegError as error:
            say("Error", error)
        except MemoryError as error:
            say("Error", f"out of memory ({first_line(error)}); use a smaller part of the scene, or --tile-size")
        except KeyboardInterrupt:
            say("Error", "interrupted; no output was changed")
            ctx.exit(_INTERRUPTED_STATUS)
        ctx.exit(1)


@click.group(
    "gpuseg", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="gpuseg")
def cli() -> None:
    """Cut satellite and aerial imagery into GIS-ready objects."""


def main() -> None:
    """Run the `gpuseg` program, in a process that is its own."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and slow both start-up and kernels
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # class and file names need not fit the console's code page
    gc.set_threshold(_GC_THRESHOLD)
    try:
        with interrupts.exit_on_signal():
            cli(prog_name="gpuseg", obj=Console(owns_process=True))
    finally:
        gc.freeze()  # so that the exit does not search all objects for cycles
