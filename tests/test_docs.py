"""Each page's Python blocks and `dbce` lines run in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import dbce_envs
import dbce_solver
from dbce_envs import gym
from dbce_solver import baselines, bench, plots
from dbce_solver.cli import app

ROOT = Path(__file__).parents[1]
TEXT = {page: page.read_text(encoding="utf-8") for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
BLOCKS = {page: re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S) for page, text in TEXT.items()}


@pytest.mark.parametrize("page", [page for page in TEXT if BLOCKS[page]], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "example"}
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
            continue
        for program, *words in map(shlex.split, code.splitlines()):
            result = CliRunner().invoke(app, words, catch_exceptions=False)
            assert (program, result.exit_code) == ("dbce", 0), result.output


def test_the_readme_shows_what_its_command_prints():
    command, shown = re.search(r"^\$ dbce (.*?)\n(.*?)^```", TEXT[ROOT / "README.md"], re.M | re.S).groups()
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


@pytest.mark.parametrize("module", [dbce_envs, gym, dbce_solver, baselines, bench, plots], ids=lambda m: m.__name__)
def test_every_public_name_is_documented(module):
    manual = "\n".join(TEXT.values())
    assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", manual)] == []
