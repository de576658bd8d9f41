"""The checks and the page writer of benchmarks/paper.py. CI runs the script itself, with --quick."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from dbce_solver import bench


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("paper")


@pytest.mark.parametrize(
    ("errors", "max_reg", "points", "verdicts"),
    [
        ((0.5, 22.4), 0.03, (0, 3), [True, True, True]),
        ((0.5, 22.6), 0.03, (0, 3), [False, True, True]),
        ((0.5, 0.5), 0.031, (0, 3.1), [True, False, False]),
    ],
)
def test_the_checks_compare_means_with_the_papers(paper, errors, max_reg, points, verdicts):
    # The paper has an error of 11.49 and a MaxReg of 0.03 here.
    task = "hunters/safety"
    runs = [bench.Run(task, paper.SAMPLED, k, "", "", error=error, max_reg=max_reg) for k, error in enumerate(errors)]
    assert [holds for _, holds in paper.tables.checks(bench.Results(runs), {task: np.array([points])})] == verdicts


def test_only_the_marked_blocks_of_a_page_are_rewritten(paper, tmp_path):
    page, kept = tmp_path / "page.md", "<!-- generated:two -->kept<!-- /generated -->"
    page.write_text("a\n<!-- generated:one -->\nold\n<!-- /generated -->\nb\n" + kept)
    paper.fill(page, {"one": r"new \1"})
    assert page.read_text() == "a\n<!-- generated:one -->\n\nnew \\1\n\n<!-- /generated -->\nb\n" + kept
