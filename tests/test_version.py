"""One version, wherever it is stated."""

import re
from pathlib import Path

from typer.testing import CliRunner

import dbce_envs
import dbce_solver
from dbce_solver.bench.identity import versions
from dbce_solver.cli import app


def test_the_packages_the_command_and_the_citation_agree():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    cited = re.search(r"^version: (.*)$", citation, re.M)[1]
    assert dbce_envs.__version__ == dbce_solver.__version__ == cited
    assert CliRunner().invoke(app, ["--version"]).stdout == f"dbce {cited}\n"
    assert versions()["dbce"] == cited
