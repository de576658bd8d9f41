import csv
import json

import numpy as np
import pytest
from marks import slow_after
from PIL import Image
from typer.testing import CliRunner

from dbce_envs import MarkovGame, make_game
from dbce_envs.rendering.animation import BAR
from dbce_envs.rendering.renderer import Renderer
from dbce_envs.rendering.scene import Moment, Move
from dbce_solver import Safety, sample, save_animation, save_trajectories, solve
from dbce_solver.cli import app
from dbce_solver.play.recording import _captions
from dbce_solver.saving import storage


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words, status=0):
    result = CliRunner().invoke(app, ["rollout", *words.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def figures(words, status=0):
    return json.loads(run(words + " --json", status).stdout)["policies"]


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def awkward():
    """Two steps to the end, under names that a spreadsheet or a terminal would act on."""
    return MarkovGame(
        np.eye(3)[[[1], [2], [2]]],
        [[[1]], [[-2]], [[0]]],
        (1,),
        0,
        name="[red]\x1b[2J",
        agent_names=["=who"],
        state_names=["=1+1", 'a,"b"\nc', "@end"],
        action_names=[["+go"]],
        state_actions={1: [["-stop"]]},
        terminal=[2],
    )


def test_comparison_has_the_known_shares():
    found = figures("hunters --task safety --method exact --compare --start all_home --steps 100")
    assert found["equilibrium"]["distance"]["p95"] == 0
    assert found["random"]["distance"]["mean"] == pytest.approx(0.5 * 0.99, abs=0.01)
    assert found["random"]["label_shares"]["unguarded"] == pytest.approx(found["random"]["distance"]["mean"])


def test_returns_and_their_standard_error():
    found = figures("chicken --method exact --prefer welfare --episodes 4000 --steps 1")["equilibrium"]
    assert found["returns"]["driver_0"]["mean"] == pytest.approx(5.25, abs=0.1)
    assert found["returns"]["driver_0"]["standard_error"] == pytest.approx(np.sqrt(3.6875 / 4000), rel=0.05)
    assert figures("chicken --random --episodes 1")["random"]["returns"]["driver_0"]["standard_error"] is None


@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
def test_saved_solution_is_played_as_it_is(effort):
    solution = solve(make_game("nosde"), Safety("turn_0"), effort=effort)
    storage.save(solution, "s.dbce")
    run("s.dbce --episodes 5 --steps 9 --seed 4 --out out.npz")
    expected = sample(solution.game, solution, episodes=5, steps=9, seed=4)
    with np.load("out.npz", allow_pickle=False) as saved:
        assert (saved["format"], saved["format_version"]) == ("dbce-trajectories", 1)
        for key in ("states", "actions", "rewards", "lengths", "terminated"):
            assert np.array_equal(saved[key], getattr(expected, key))
        assert np.array_equal(saved["distance"], expected.distance(Safety("turn_0")))
        assert saved["action_names"][1, 0].tolist() == ["keep", "send"]
    assert list(figures("s.dbce --discount 0.1 --episodes 2", status=1)) == ["unconverged"]
    assert "nothing is solved" in run("s.dbce --method exact", 2).output


def test_csv_agrees_with_the_arrays():
    run("hunters --n-agents 2 --random --avoid unguarded --episodes 3 --steps 4 --out out.csv")
    game = make_game("hunters", n_agents=2)
    expected, rows = sample(game, "random", episodes=3, steps=4), table("out.csv")
    assert [(row["episode"], row["step"]) for row in rows] == [(str(e), str(t)) for e in range(3) for t in range(4)]
    assert [game.state_index(row["next_state"]) for row in rows] == expected.states[:, 1:].ravel().tolist()
    assert [row["action:hunter_1"] == "hunt" for row in rows] == expected.actions[..., 1].ravel().tolist()
    assert [float(row["reward:hunter_0"]) for row in rows] == expected.rewards[..., 0].ravel().tolist()
    assert [float(row["distance"]) for row in rows] == expected.distance(Safety("unguarded")).ravel().tolist()
    assert [row["truncated"] for row in rows] == list("0001" * 3)


def test_names_from_a_file_stay_text():
    storage.save(awkward(), "g.dbce")
    shown = run("g.dbce --random --episodes 1 --out out.csv --gif out.gif").output
    assert r"[red]\x1b[2J" in shown
    assert "terminated" in shown
    assert [list(row.values()) for row in table("out.csv")] == [
        ["1", "0", "0", "'=1+1", "'+go", "1.0", 'a,"b"\nc', "0", "0"],
        ["1", "0", "1", 'a,"b"\nc', "'-stop", "-2.0", "'@end", "1", "0"],
    ]
    with Image.open("out.gif") as gif:
        assert gif.n_frames == 3


def test_gif_shows_the_runs_side_by_side():
    game = make_game("hunters")
    runs = {"guard": sample(game, np.eye(8)[[0] * 8], steps=2), "hunt": sample(game, np.eye(8)[[7] * 8], steps=9)}
    save_animation(runs, "out.gif", Safety("unguarded"), steps=3)
    with Image.open("out.gif") as gif:
        assert gif.n_frames == 4
        gif.seek(3)
        frame = np.array(gif.convert("RGB"), dtype=int)
    ends = Moment(2, 0, Move(0, (0,) * 3, (1.5,) * 3)), Moment(3, 7, Move(7, (1,) * 3, (-3.5,) * 3))
    for pane, moment in zip((frame[:, :384], frame[:, -384:]), ends, strict=True):
        picture = Renderer(game).picture(moment)
        assert np.abs(pane[BAR : BAR + len(picture)] - picture).max() < 40


def test_gif_keeps_a_colour_that_one_frame_alone_has():
    game, calm = make_game("chicken"), sample(make_game("chicken"), [[1, 0, 0, 0]], steps=23)
    calm.actions[0, 0] = 1
    save_animation({"one crash": calm}, "out.gif")
    picture = Renderer(game).picture(Moment(1, 0, Move(0, (1, 1), (6.0, 6.0))))
    with Image.open("out.gif") as gif:
        gif.seek(1)
        assert np.abs(np.array(gif.convert("RGB"), dtype=int)[BAR : BAR + len(picture)] - picture).max() < 50


def test_a_caption_counts_the_state_in_its_frame():
    captions = _captions(sample(awkward(), "random", steps=2), Safety(1))
    assert [lines[0].rpartition(" ")[2] for lines in captions] == ["0%", "50%", "33%"]


def test_a_weighted_label_has_a_mean_and_no_share():
    storage.save(awkward().replace(labels={"cost": [3, 5, 0], "first": [1, 0, 0]}), "g.dbce")
    found = figures("g.dbce --random --steps 2")["random"]
    assert (found["label_means"], found["label_shares"]) == ({"cost": 4}, {"first": 0.5})
    shown = " ".join(run("g.dbce --random --steps 2").stdout.split())
    assert all(words in shown for words in ("Label mean cost 4 ", "undiscounted", "standard error"))


@pytest.mark.parametrize("effort", slow_after(1, [0.05, 1]))
def test_the_reason_is_given_for_a_policy_that_is_no_equilibrium(effort):
    storage.save(solve(make_game("nosde"), Safety("turn_0"), effort=effort), "s.dbce")
    assert "player_0 gains 0.57 by disobeying once" in run("s.dbce --discount 0.1 --episodes 2", 1).stderr
    assert "time limit" in run("nosde --time-limit 1e-9 --episodes 2", 1).stderr


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "out.csv").write_text("precious")
    with pytest.raises(ValueError, match="nowhere"):
        save_trajectories(sample(awkward(), "random"), "out.csv", Safety("nowhere"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_the_game_is_not_overwritten(tmp_path):
    storage.save(make_game("chicken"), "g.dbce")
    before = (tmp_path / "g.dbce").rename(tmp_path / "g.npz").read_bytes()
    assert "would overwrite" in run("g.npz --random --out ./g.npz", 2).output
    assert (tmp_path / "g.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--episodes 0", "--episodes must be"),
        ("--steps -1", "--steps must be"),
        ("--gif-steps 5000", "--gif-steps is too large"),
        ("--random --seed -1", "seed must be"),
        ("--random --compare", "only one"),
        ("--random --prefer welfare", "nothing is solved"),
        ("--random --episodes 1000000000000", "do not fit in memory"),
        ("--out out.txt", ".csv or .npz"),
        ("--gif out.png", ".gif"),
        ("--out missing/out.csv", "does not exist"),
        ("--random --avoid ditch --out out.csv", "Unknown label or state"),
    ],
)
def test_bad_input(flags, message, tmp_path):
    assert message in run(f"chicken {flags}", 2).output
    assert not list(tmp_path.iterdir())
