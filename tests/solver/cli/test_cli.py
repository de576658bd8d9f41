import json
import subprocess
import sys

import numpy as np
import oracle
import pytest
import typer
from typer.testing import CliRunner

from dbce_envs import GAMES, MarkovGame, make_game, register_game
from dbce_solver.cli import app, main


def dbce(line, status=0):
    result = CliRunner().invoke(app, line.split(), env={"COLUMNS": "200"}, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_list_shows_every_game_with_its_tasks():
    shown = dbce("list")
    assert all(f"{name}: " in shown for name in GAMES)
    assert "visit unguarded on 10% of steps" in shown


def test_the_result_is_in_the_games_own_words():
    shown = dbce("solve hunters --task safety")
    for words in ("avoid unguarded", "optimal", "0.5 (lower bound 0.5", "25,000 steps (sampled)", "out_0_1", "hunt "):
        assert words in shown


def test_json_is_all_that_is_printed():
    line = "solve hunters --visit unguarded --share 10% --method exact --json"
    program = "from dbce_solver.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", program, *line.split()], capture_output=True, check=True)
    answer, game = json.loads(done.stdout), make_game("hunters")
    density = oracle.evaluate(game, np.array(answer["policy"]))[0]
    assert density @ game.labels["unguarded"] == pytest.approx(10)
    assert (answer["status"], answer["env_steps"], answer["lower_bound"], done.stderr) == ("optimal", 0, 0, b"")


@pytest.mark.parametrize(
    ("line", "field", "value"),
    [
        ("fair_gamble --avoid game_2,3", "error", 0.5),
        ("fair_gamble --avoid game_3 --balance game_1 game_2", "error", 0.25),
        ("hunters --task safety --start all_home --n-agents 4", "error", 0),
        ("chicken --prefer welfare", "start_values", [5.25, 5.25]),
        ("chicken --prefer egalitarian --discount 0.5", "start_values", [10.5, 10.5]),
    ],
)
def test_flags(line, field, value):
    assert json.loads(dbce(f"solve {line} --method exact --json"))[field] == pytest.approx(value, abs=1e-6)


def test_an_unsolved_game_exits_with_1_and_says_who_would_deviate():
    assert "and prefers" in dbce("solve nosde --method exact --no-refine", status=1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hunter", "Did you mean 'hunters'"),
        ("hunters --task safty", "Did you mean 'safety'"),
        ("hunters --avoid ungarded", "Did you mean 'unguarded'"),
        ("hunters --method exakt", "Did you mean 'exact'"),
        ("hunters --visit unguarded", "go together"),
        ("hunters --visit unguarded --share 10", "Did you mean 10%"),
        ("hunters --n-agents 30", "the limit is 20,000,000"),
        ("hunters --size 4", "hunters does not take --size. Its own options: --n-agents, --payoffs"),
        ("hunters --discount 1", "--horizon"),
        ("hunters --horizon 0", "The horizon"),
        ("hunters --of episodes", "needs a requirement"),
        ("hunters --avoid unguarded --of episode", "Did you mean 'episodes'"),
        ("hunters --avoid unguarded --of ungarded=steps", "In --of"),
        ("hunters --avoid unguarded --of steps --of episodes", "once for all parts"),
        ("hunters --tsk safety", "task"),
        ("chicken --task safety", "There are none"),
    ],
)
def test_a_mistake_exits_with_2_and_says_what_was_meant(line, message):
    assert message in dbce(f"solve {line}", status=2)


@pytest.mark.parametrize(
    "line",
    [
        *(f"solve chicken --{name} -1" for name in ("max-steps", "max-iterations", "time-limit", "tolerance")),
        *(f"solve chicken --{name} -1" for name in ("effort", "seed", "discount")),
        "solve hunters --n-agents 0",
        "solve hunters --n-agents many",
        "solve warehouse --size 2.5",
        "solve hunters --max-steps 3",
        "rollout chicken --random --seed -1",
        "plot trajectories hunters --steps 0",
        *(f"bench hunters --{name} 0" for name in ("seeds", "jobs", "max-steps", "time-limit")),
        "bench hunters --scheduler :",
    ],
)
def test_an_error_names_the_flag(line):
    assert line.split()[-2] in dbce(line, status=2)


@pytest.mark.parametrize("command", ["", *typer.main.get_command(app).commands])
def test_help_fits_80_columns_and_leaves_the_words_room(command):
    shown = CliRunner().invoke(app, [*command.split(), "--help"], env={"COLUMNS": "80"}).output
    assert "Usage" in shown
    assert "<" not in shown
    assert "None" not in shown
    assert max(map(len, shown.splitlines())) <= 80
    assert max(len(line) - len(line.lstrip()) for line in shown.splitlines()) <= 28


def test_a_registered_games_options_are_flags(monkeypatch, capsys):
    def wage(pay, doubled=False, seed=1, **others):
        """One worker.

        Args:
            pay: what a step earns.
        """
        return MarkovGame([[[1]]], [[[pay * seed * (1 + doubled)]]], (1,), discount=0.5)

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["dbce", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        assert ended.value.code == status
        return "".join(capsys.readouterr())

    register_game("wage", wage)
    assert json.loads(run("solve wage --pay 1.5 --doubled True --game-seed 3 --method exact --json"))["welfare"] == 18
    assert "wage needs --pay" in run("solve wage", 2)
    assert "In wage: what a step earns (required)." in run("rollout --help")
    assert "--pay required --doubled False" in run("list")
