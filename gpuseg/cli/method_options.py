"""A flag for each option of each method, which --help lists and --help-methods explains."""

import textwrap
from typing import Any

import click

from gpuseg import methods
from gpuseg.cli.console import show
from gpuseg.cli.help_groups import GroupedHelp
from gpuseg.cli.shared import Numbers
from gpuseg.options import Spec, spec_of


def _flag_for(name: str, spec: Spec) -> click.Option:
    """Return the flag of a method's option. It is hidden, since the help lists it under its method."""
    word = name.replace("_", "-")
    if spec.kind is bool:
        return click.Option([f"--{word}/--no-{word}"], default=None, hidden=True)
    if spec.many:
        return click.Option([f"--{word}"], type=Numbers(spec.kind), default=None, hidden=True)
    kind = spec.kind if spec.kind in (int, float) else str
    return click.Option([f"--{word}"], type=kind, default=None, hidden=True)


def _usage(flag: click.Option, spec: Spec, ctx: click.Context) -> str:
    """Return a flag as the help shows it."""
    if flag.is_flag:
        return " / ".join(flag.opts + flag.secondary_opts)
    value = "|".join(spec.choices) or ("FILE" if spec.kind is object else flag.make_metavar(ctx))
    return f"{flag.opts[0]} {value}"


class WithMethodOptions(GroupedHelp):
    """A command that also takes every method's options.

    Methods that share an option's name share its flag. A flag that is not given arrives as None.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:  # click's own arguments
        super().__init__(*args, **kwargs)
        self._flags = {
            name: _flag_for(name, spec_of(field))
            for method in methods.MODULES
            for name, field in methods.option_fields(method).items()
        }
        self.params += self._flags.values()
        self._help_methods = click.Option(
            ["--help-methods"], is_flag=True, is_eager=True, expose_value=False, hidden=True, callback=self._explain
        )

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        """Return the parameters, with --help-methods beside --help."""
        return [*super().get_params(ctx), self._help_methods]

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each method's flags at the end of the help."""
        flags = {
            method: [self._flags[name].opts[0] for name in methods.option_fields(method)] for method in methods.MODULES
        }
        with formatter.section("Each method's own options, which --help-methods explains"):
            for method, own in flags.items():
                line = f"--method {method}: {' '.join(own)}"
                lines = textwrap.wrap(line, formatter.width - 2, subsequent_indent="    ", break_on_hyphens=False)
                formatter.write("".join(f"  {part}\n" for part in lines))

    def _explain(self, ctx: click.Context, _: click.Parameter, is_given: bool) -> None:
        """Print each method with its options, and end the command."""
        if not is_given:
            return
        formatter = ctx.make_formatter()
        for method in methods.MODULES:
            rows = []
            for name, field in methods.option_fields(method).items():
                spec = spec_of(field)
                text = spec.help if field.default is None else f"{spec.help}  [default: {show(field.default)}]"
                rows.append((_usage(self._flags[name], spec, ctx), text))
            with formatter.section(f"--method {method}"):
                formatter.write_text(methods.get(method).summary)
                if rows:
                    formatter.write_dl(rows)
        click.echo(formatter.getvalue().rstrip())
        ctx.exit()
