"""A flag for each option of each method, listed in --help under the method's name."""

from typing import Any

import click

from gpuseg import methods
from gpuseg.cli.console import show
from gpuseg.cli.shared import Numbers
from gpuseg.options import spec_of


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class WithMethodOptions(click.Command):
    """Methods that share an option's name share its flag. A flag that is not given arrives as None."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._flags: dict[str, click.Option] = {}
        for method in methods.MODULES:
            for name, field in methods.option_fields(method).items():
                spec = spec_of(field)
                kind = Numbers(spec.kind) if spec.many else spec.kind if spec.kind in (int, float) else str
                names = f"{_flag(name)}/--no-{_flag(name)[2:]}" if spec.kind is bool else _flag(name)
                self._flags[name] = click.Option(
                    [names], type=None if spec.kind is bool else kind, default=None, hidden=True
                )
        self.params += self._flags.values()

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for method in methods.MODULES:
            rows = []
            for name, field in methods.option_fields(method).items():
                spec = spec_of(field)
                flag = self._flags[name]
                value = "|".join(spec.choices) or ("FILE" if spec.kind is object else flag.make_metavar(ctx))
                usage = " / ".join(flag.opts + flag.secondary_opts) if flag.is_flag else f"{flag.opts[0]} {value}"
                rows.append(
                    (usage, spec.help + ("" if field.default is None else f"  [default: {show(field.default)}]"))
                )
            with formatter.section(f"--method {method}"):
                formatter.write_text(methods.get(method).summary)
                if rows:
                    formatter.write_dl(rows)
