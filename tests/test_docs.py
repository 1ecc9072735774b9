"""The tutorial runs as written, and the docs cover what exists."""

import builtins
import keyword
import re
import shlex
from pathlib import Path

import click
import numpy as np
import pytest

import gpuseg
from gpuseg import methods
from gpuseg.cli import COMMANDS, cli
from tests.helpers import command
from tests.mutations import BREAKS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_tutorial_and_the_readmes_example_run(here):
    example = re.search(r"```(python)\n(.*?)```", text("README.md"), re.DOTALL).groups()
    for language, block in [*re.findall(r"```(\w+)\n(.*?)```", text("docs/tutorial.md"), re.DOTALL), example]:
        if language == "python":
            exec(block, {})
        else:
            lines = block.replace("\\\n", "").splitlines()
            assert all(command(*shlex.split(line)[1:]).exit_code == 0 for line in lines), block
    assert (here / "map.tif").exists()


@pytest.mark.parametrize("method", methods.MODULES)
def test_a_methods_page_names_each_option(method):
    page = text(f"docs/methods/{'swa' if method == 'self-adaptive' else method}.md")
    assert f"`{method}`" in page and not [name for name in methods.option_fields(method) if f"`{name}`" not in page]


def test_the_reference_names_every_public_name_and_command():
    wanted = [f"`{name}" for name in gpuseg.__all__ if name != "__version__"] + [f"`gpuseg {name}" for name in COMMANDS]
    assert not [name for name in wanted if name not in text("docs/reference.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_each_break_of_a_papers_step_still_has_one_place_in_the_source():
    counts = {step: text(f"gpuseg/{key[0]}.py").count(code) for key, rows in BREAKS.items() for step, code, _ in rows}
    assert not {step: count for step, count in counts.items() if count != 1}


def test_no_break_is_noticed_merely_for_a_name_that_the_source_has_lost():
    for (source, _), rows in BREAKS.items():
        known = {*re.findall(r"\w+", text(f"gpuseg/{source}.py")), *keyword.kwlist, *dir(builtins), *dir(np.ndarray)}
        for step, _, broken in rows:
            assert set(re.findall(r"(?<!\w)[a-zA-Z]\w*", broken)) <= known, step


def test_every_command_in_the_docs_has_only_options_that_exist():
    blocks = [block for page in PAGES for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]
    lines = [shlex.split(line, comments=True) for block in blocks for line in block.replace("\\\n", "").splitlines()]
    commands = [words[1:] for words in lines if words[0] == "gpuseg"]
    assert len(commands) > 20
    for name, *words in commands:
        with click.Context(cli) as context:
            cli.get_command(context, name).make_context(name, words, context)
