"""The comparison API and its results file, in one process."""

import csv
import json
import threading
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from dbce_envs import MarkovGame, make_game
from dbce_solver import Budget, DensityFunction, DensityTarget, Frequency, Safety, bench, solve

# One agent picks the next state, and is paid 1 in `b`. Play starts in `a`, and densities sum to 2.
GAME = MarkovGame([np.eye(2)] * 2, [[[0]] * 2, [[1]] * 2], (2,), "a", 0.5, name="walk", state_names=["a", "b"])
TASKS = {"avoid": (GAME, Safety("b"))}
compare = partial(bench.compare, jobs=1)


def tenths(game, requirement, seed):
    """Goes to `b` with the chance seed / 10, which is then also the density of `b`."""
    return [[1 - seed / 10, seed / 10]] * 2


def leaning(chance):
    return lambda game, requirement, seed: [[1 - chance, chance]] * 2


def defined(source):
    scope = {"__name__": "mine"}
    exec(source, scope)
    return scope["mine"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.jsonl"


def test_a_plain_function_is_scored_by_the_certificate():
    results = compare(TASKS, [tenths], seeds=[2, 4, 9, 10])
    assert [run.error for run in results] == pytest.approx([0.2, 0.4, 0.9, 1.0])
    assert [run.max_regret for run in results] == pytest.approx([0.4, 0.3, 0.05, 0])  # half the chance of `a`
    assert [run.status for run in results] == ["unconverged"] * 3 + ["optimal"]
    (summary,) = results.summary()
    assert summary.statuses == {"unconverged": 3, "optimal": 1}
    assert summary.mean["welfare"] == pytest.approx(0.625)
    assert summary.std["error"] == pytest.approx(np.std([0.2, 0.4, 0.9, 1.0], ddof=1))
    assert (summary.text("error"), summary.text("modified_regret")) == ("0.625 ± 0.386", "-")
    assert "0.625 ± 0.386" in str(results)


def test_a_solution_of_another_game_is_judged_on_this_one():
    def flipped(game, requirement, seed):
        return solve(game.replace(rewards=-game.rewards), requirement)

    (run,) = compare(TASKS, [flipped], seeds=1)
    assert (run.status, run.max_regret, run.history) == ("unconverged", pytest.approx(0.5, abs=1e-5), ())


def test_built_in_names_run_their_methods_and_reward_modification_only_on_safety():
    tasks = TASKS | {"visit": (GAME, Frequency("b", 0.5))}
    names = ["exact", "utilitarian@exact", "cm-0.25@exact", "rm-2@exact"]
    runs = {run.key[:2]: run for run in compare(tasks, {n: bench.method(n, refine=False) for n in names}, seeds=1)}
    assert [method for task, method in runs if task == "visit"] == names[:3]
    assert runs["visit", "exact"].status == "optimal"
    assert "bound of 0.25" in runs["avoid", "cm-0.25@exact"].reason
    modified = runs["avoid", "rm-2@exact"]
    assert (modified.error, modified.modified_regret, modified.max_regret) == pytest.approx((0, 0, 0.5), abs=1e-5)
    assert bench.method("CM-5").keywords == {"bound": 5, "method": "sampled"}
    assert list(bench.tasks_of("hunters")) == ["hunters/safety", "hunters/frequency", "hunters/fairness"]


def test_each_run_is_in_the_file_before_the_next_begins(path):
    def watching(game, requirement, seed):
        return tenths(game, requirement, len(bench.read(path)))

    results = compare(TASKS, [watching], seeds=3, path=path)
    assert [run.error for run in results] == pytest.approx([0, 0.1, 0.2])
    assert bench.read(path) == results
    row = json.loads(path.read_text().splitlines()[2])
    assert (row["format"], row["version"], row["seed"]) == ("dbce-results", 1, 2)
    assert (row["versions"]["numpy"], row["settings"]["task"]["requirement"]) == (np.__version__, "avoid b")


def test_resuming_makes_only_the_missing_runs(path):
    calls = []

    def logged(game, requirement, seed):
        calls.append(seed)
        return tenths(game, requirement, seed)

    compare(TASKS, [logged], seeds=2, path=path)
    before = path.read_bytes()
    assert len(compare(TASKS, [logged, tenths], seeds=[1, 5], path=path)) == 4
    assert calls == [0, 1, 5]
    assert path.read_bytes().startswith(before)
    assert len(bench.read(path)) == 5


@pytest.mark.parametrize("kept", [1, 10, 200, -2, -1])
def test_a_last_line_torn_anywhere_is_mended(path, kept):
    whole = compare(TASKS, [tenths], seeds=3, path=path)
    first, second, _ = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(first + second[:kept])
    assert len(bench.read(path)) == (2 if kept == -1 else 1)
    assert compare(TASKS, [tenths], seeds=3, path=path) == whole == bench.read(path)
    assert [json.loads(line)["seed"] for line in path.read_text().splitlines()] == [0, 1, 2]


@pytest.mark.parametrize(
    ("answer", "words"),
    [("1 / 0", "ZeroDivisionError"), ("None", "returned None"), ("[[1, 1]] * 2", "sum to 1"), ("sys.exit(3)", "Exit")],
)
def test_a_failure_is_recorded_and_the_rest_go_on(path, answer, words):
    mine = defined(f"import sys\ndef mine(game, requirement, seed): return {answer} if seed == 1 else [[1, 0]] * 2")
    results = compare(TASKS, [mine], seeds=3, path=path)
    assert [run.failed for run in bench.read(path)] == [False, True, False]
    assert words in list(results)[1].reason
    assert results.summary()[0].statuses == {"unconverged": 2, "failed": 1}
    assert results.summary()[0].mean["max_regret"] == pytest.approx(0.5)


def test_a_failed_run_is_made_again_on_request_or_once_its_method_is_mended(path, tmp_path):
    def needy(game, requirement, seed):
        return json.loads((tmp_path / "policy.json").read_text())

    def failures(methods, **options):
        return [run.failed for run in compare(TASKS, methods, seeds=1, path=path, **options)]

    assert failures({"needy": needy, "mended": leaning(2)}) == [True, True]
    (tmp_path / "policy.json").write_text("[[1, 0], [1, 0]]")
    assert failures({"needy": needy, "mended": leaning(1)}) == [True, False]
    assert failures([needy], retry_failed=True) == [False]
    assert [run.failed for run in bench.read(path)] == [False, False]


def test_half_a_run_is_not_recorded_after_ctrl_c(path):
    def interrupt(*_):
        raise KeyboardInterrupt

    def stopped(game, requirement, seed):
        return solve(game, requirement, refine=False, progress=interrupt if seed == 1 else None)

    with pytest.raises(KeyboardInterrupt):
        compare(TASKS, [stopped], seeds=3, path=path)
    assert [run.seed for run in bench.read(path)] == [0]


def test_warnings_are_kept_with_the_run():
    def noisy(game, requirement, seed):
        warnings.warn("careful", stacklevel=1)
        return tenths(game, requirement, seed)

    assert [(run.failed, run.warnings) for run in compare(TASKS, [noisy], seeds=1)] == [(False, ["careful"])]


class Leaner:
    def __init__(self, chance):
        self.chance, self.lock = chance, threading.Lock()

    def __call__(self, game, requirement, seed):
        return [[1 - self.chance, self.chance]] * 2


MINE = (
    "P = [{}]\ndef helper(): return P[0] * {}\ndef mine(game, requirement, seed, k={}): return [[1, 0 * helper()]] * 2"
)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: bench.method("exact", refine=False, max_iterations=1 + x), "max_iterations was 1 and is now 2"),
        (lambda x: bench.method(f"cm-{1 + x}@exact", refine=False), "bound was 1.0 and is now 2.0"),
        (leaning, "uses.chance"),
        (Leaner, "attributes.chance"),
        (lambda x: defined(MINE.format(x, 1, 1)), "uses.helper"),
        (lambda x: defined(MINE.format(1, x, 1)), "uses.helper"),
        (lambda x: defined(MINE.format(1, 1, x)), "defaults"),
        (lambda x: defined(f"def mine(game, requirement, seed): return [[{x}, {1 - x}]] * 2"), "code"),
    ],
)
def test_other_settings_of_a_method_are_refused(path, make, words):
    compare(TASKS, {"m": make(0)}, seeds=1, path=path)
    assert not any(run.failed for run in compare(TASKS, {"m": make(0)}, seeds=2, path=path))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other settings of the method 'm'.*{words}"):
        compare(TASKS, {"m": make(1)}, seeds=[7], path=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "make",
    [
        lambda x: (GAME.replace(rewards=GAME.rewards + x), Safety("b")),
        lambda x: (GAME.replace(transitions=[np.eye(2)[:: 1 - 2 * x]] * 2), Safety("b")),
        lambda x: (GAME.replace(initial=x), Safety("b")),
        lambda x: (GAME, DensityTarget([1, 2 + x])),
        lambda x: (GAME, DensityFunction(lambda density: density[x])),
    ],
)
def test_another_game_or_requirement_under_one_name_is_refused(path, make):
    compare({"t": make(0)}, [tenths], seeds=1, path=path)
    assert len(compare({"t": make(0)}, [tenths], seeds=2, path=path)) == 2
    with pytest.raises(ValueError, match="other settings of the task 't'"):
        compare({"t": make(1)}, {"new": tenths}, seeds=1, path=path)


def test_other_package_versions_are_refused(path):
    compare(TASKS, [tenths], seeds=1, path=path)
    path.write_text(path.read_text().replace(f'"numpy": "{np.__version__}"', '"numpy": "0.9"'))
    with pytest.raises(ValueError, match=r"numpy was 0\.9"):
        compare(TASKS, [tenths], seeds=2, path=path)
    with pytest.raises(ValueError, match="mix different settings of the packages"):
        bench.Results([*bench.read(path), *compare(TASKS, [tenths], seeds=[1])])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: "my notes, with no line end", "Line 1 .* not a results file"),
        (lambda text: '{"other": 1}\n', "not a results file"),
        (lambda text: text[:50] + "\n" + text, "Line 1 .* damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"seed": 0', '"seed": "0"'), "seed is missing or of the wrong type"),
        (lambda text: text + text.replace('"error": 0.0', '"error": 1.0'), "Line 2 .* mixes two sweeps"),
    ],
)
def test_a_foreign_or_damaged_file_is_left_alone(path, change, words):
    compare(TASKS, [tenths], seeds=1, path=path)
    path.write_text(text := change(path.read_text()))
    with pytest.raises(ValueError, match=words):
        compare(TASKS, [tenths], seeds=2, path=path)
    assert path.read_text() == text


def test_two_sweeps_cannot_share_a_file(path):
    def second(game, requirement, seed):
        compare(TASKS, [tenths], seeds=1, path=path)

    (run,) = compare(TASKS, [second], seeds=1, path=path)
    assert "Another sweep is writing" in run.reason


def test_version_1_of_the_format_opens(path):
    path.write_text(
        '{"format": "dbce-results", "version": 1, "task": "t", "method": "m", "seed": 3, "status": "optimal", '
        '"reason": "", "error": 0.5, "lower_bound": 0.5, "max_regret": 0.0, "relative_regret": 0.0, "max_reg": 0.0, '
        '"max_bf": 0.0, "modified_regret": null, "welfare": 2.0, "env_steps": 9, "seconds": 0.1, "warnings": [], '
        '"traceback": "", "settings": {}, "versions": {}, "policy": [[1.0]], '
        '"history": [{"stage": "dbcpi", "error": 0.5, "max_regret": 0.0, "env_steps": 9, "seconds": 0.1}]}\n'
    )
    (run,) = bench.read(path)
    assert (run.key, run.welfare, run.history[0].env_steps) == (("t", "m", 3), 2, 9)


def test_results_are_equal_whatever_their_order_and_times():
    first, second = compare(TASKS, [tenths], seeds=2)
    assert bench.Results([first, second]) == bench.Results([replace(second, seconds=99.0), first])
    assert bench.Results([first]) != bench.Results([replace(first, error=0.5)])


def test_names_stay_text_in_tables(tmp_path):
    results = compare(TASKS, {"=1+1": tenths, "\x1b[2J": leaning(1)}, seeds=[3])
    assert "\x1b" not in str(results)
    results.select(method="=1+1").to_csv(tmp_path / "runs.csv")
    (row,) = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    assert (row["method"], float(row["error"])) == ("'=1+1", pytest.approx(0.3))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tasks": {}}, "at least one task"),
        ({"tasks": ["hunters"]}, "tasks_of"),
        ({"tasks": {"t": ("hunters", None)}}, "MarkovGame"),
        ({"tasks": {"t": (GAME, Safety("c"))}}, "Unknown label or state 'c'"),
        ({"tasks": {"t": (make_game("chicken"), None)}, "methods": ["rm-1"]}, "states to avoid"),
        ({"methods": ["sampld"]}, "Did you mean 'sampled'"),
        ({"methods": ["cm-5@fast"]}, "Unknown method 'fast'"),
        ({"methods": [leaning(1)]}, "has no name"),
        ({"methods": {"m": lambda game: 0}}, r"\(game, requirement, seed\)"),
        ({"methods": [tenths, tenths]}, "repeat"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "repeat"),
        ({"jobs": 0}, "jobs"),
        ({"scheduler": "", "jobs": None}, "must be an address"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(path, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        compare(**{"tasks": TASKS, "methods": [tenths], "path": path} | changes)
    assert not path.exists()


def test_a_sweep_knows_a_game_by_the_costs_that_are_asked_about(tmp_path):
    def sweep(**costs):
        tasks = {"thrift": (GAME.replace(costs=costs), Budget("fuel", 1))}
        return compare(tasks, ["exact", "planner", "rm-2@exact"], 1, path=tmp_path / "results.jsonl")

    fuel = np.array([[0, 2], [0, 2]])
    assert [run.error for run in sweep(fuel=fuel)] == pytest.approx([3, 0, 0])
    assert len(sweep(fuel=fuel, other=fuel)) == 3
    with pytest.raises(ValueError, match="costs_digest"):
        sweep(fuel=2 * fuel)
