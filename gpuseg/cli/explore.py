"""`gpuseg explore`: write the page with the scale slider."""

from pathlib import Path

import click

from gpuseg.api.calls import Call
from gpuseg.api.hierarchy import make_page
from gpuseg.cli import console, shared
from gpuseg.cli.method_options import WithMethodOptions


@click.command("explore", cls=WithMethodOptions)
@click.argument("inputs", nargs=-1, required=True, metavar="IN...")
@click.argument("output", metavar="OUT.html", type=click.Path(path_type=Path))
@shared.method
@shared.guiding_options
@shared.reading_options
@shared.normalize
@shared.device_options
@shared.writing_options
def command(inputs: tuple[str, ...], output: Path, method: str, overwrite: bool, **flags: object) -> None:
    """Write a web page on which a slider recuts the image, and which gives the command for the cut that you like.

    The page is one file, and needs no server or network. Of a large scene it shows a window at full resolution.
    """
    call = Call(list(inputs), method, shared.without_unset(flags))
    with console.working():
        _, window = make_page(call, output, overwrite)
    if window:
        console.tell(f"The scene is large, so the page shows --window {','.join(map(str, window))}")
    console.tell(f"{console.wrote([output])}; open it in a browser")
    console.conclude([output], method=method, window=window)
