"""Each page's Python blocks and `dbce` lines run in order, in an empty folder, and print what the page shows."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import dbce_envs
import dbce_solver
from dbce_envs import gym
from dbce_solver import baselines, bench, neural, plots
from dbce_solver.cli import app

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
TEXT = {page: page.read_text(encoding="utf-8") for page in PAGES}

EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
"""A block of text straight after a block of code is its output."""


@pytest.mark.parametrize("page", [page for page in TEXT if EXAMPLE.search(TEXT[page])], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "example"}
    for language, code, shown in EXAMPLE.findall(TEXT[page]):
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
            printed = capsys.readouterr().out
            assert not shown or printed == shown
            continue
        for program, *words in map(shlex.split, code.splitlines()):
            result = CliRunner().invoke(app, words, catch_exceptions=False)
            assert (program, result.exit_code) == ("dbce", 0), result.output


def test_the_report_that_is_shown_is_what_its_command_prints():
    command, shown = re.search(r"^\$ dbce (.*?)\n(.*?)^```", TEXT[ROOT / "docs/command.md"], re.M | re.S).groups()
    printed = CliRunner().invoke(app, shlex.split(command), env={"COLUMNS": "80"}).stdout

    def timeless(text):
        return [re.sub(r"in [\d.]+ s$", "", line.rstrip()) for line in text.splitlines()]

    assert timeless(printed) == timeless(shown)


@pytest.mark.parametrize("page", TEXT, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXT[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), file
        if section:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert section in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize(
    "module", [dbce_envs, gym, dbce_solver, baselines, bench, neural, plots], ids=lambda m: m.__name__
)
def test_every_public_name_is_in_the_reference(module):
    reference = "".join(text for page, text in TEXT.items() if page.parent.name == "api")
    sections = re.findall(rf"currentmodule:: {re.escape(module.__name__)}\n(.*?)```", reference, re.S)
    listed = re.findall(r"auto\w+:: (\w+)", "".join(sections))
    assert sorted(listed) == sorted(set(module.__all__) - {"baselines"})


@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_every_game_has_a_page_that_agrees_with_it(name):
    page = TEXT[ROOT / f"docs/games/{name}.md"]
    assert f"../images/games/{name}.png" in page
    assert f"| Discount | {dbce_envs.make_game(name).discount:g} |" in page
