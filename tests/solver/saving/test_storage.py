import io
import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pytest
from same_game import assert_same_game

from dbce_envs import GAMES, make_game
from dbce_envs.files import as_text, from_text, replacing
from dbce_solver import (
    AtLeast,
    AtMost,
    Budget,
    DensityFunction,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Safety,
    baselines,
    certify,
    solve,
    task,
)
from dbce_solver.saving import archive
from dbce_solver.saving.storage import load, save

DATA = Path(__file__).parents[2] / "data"
POND = DATA / "format_1_solution.dbce"


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def altered(folder, edit=None, **arrays):
    """A copy of the stored solution, with its manifest edited and some arrays replaced or dropped."""
    with zipfile.ZipFile(POND) as source:
        members = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(members["dbce.json"])
    if edit:
        edit(manifest)
    members |= {"dbce.json": json.dumps(manifest)} | {f"{name}.npy": data for name, data in arrays.items()}
    with zipfile.ZipFile(folder / "altered.dbce", "w", zipfile.ZIP_DEFLATED) as target:
        for name, data in members.items():
            if data is not None:
                target.writestr(name, data)
    return folder / "altered.dbce"


@pytest.mark.parametrize("name", GAMES)
def test_games_come_back(tmp_path, name):
    save(game := make_game(name), tmp_path / "game.dbce")
    assert_same_game(found := load(tmp_path / "game.dbce"), game)
    assert found.name == name


RUNS = {
    "sum": lambda game: solve(game, Safety("unguarded") + 2 * Fairness(1, ["out_1", 3]), seed=2**70, refine=False),
    "none": lambda game: solve(game, prefer="welfare", refine=False),
    "infeasible": lambda game: baselines.constrained(game, Safety("unguarded"), 0.1, refine=False),
    "constrained": lambda game: baselines.constrained(game, Safety("unguarded"), 100 / 3, refine=False),
    "modified": lambda game: baselines.reward_modified(game, Safety("unguarded"), 1.5, refine=False),
    "cut short": lambda game: solve(game, Frequency("unguarded", 0.1), method="td", max_steps=100, max_iterations=2),
}


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
@pytest.mark.parametrize("run", RUNS)
def test_solutions_come_back(tmp_path, run):
    save(solution := RUNS[run](make_game("hunters")), tmp_path / "plan.dbce")
    found = load(tmp_path / "plan.dbce")
    assert (found.requirement, found.settings) == (solution.requirement, solution.settings)
    assert found.to_dict() == solution.to_dict()


def test_a_file_of_every_version_is_kept():
    for version in range(1, archive.VERSION + 1):
        assert archive.read(DATA / f"format_{version}_solution.dbce")[0]["version"] == version


@pytest.mark.parametrize("version", [5, 6])
def test_versions_5_and_6_open(version):
    solution = load(DATA / f"format_{version}_solution.dbce")
    assert (solution.status, solution.equilibrium, solution.fine) == ("optimal", "nash", (1.0, 0.0))
    assert solution.requirement == Budget("crashes", 0.0, agent="driver_0") + Guarantee("driver_0", 6)
    assert solution.play == {"road": {("dare", "swerve"): 1.0}}


def test_version_4_opens():
    solution = load(DATA / "format_4_solution.dbce")
    assert solution.requirement == Budget("fuel", 1.5, per="episode") + Guarantee("bob", 0.25) + EqualReturns(
        within=0.1
    )
    assert solution.requirement == task(solution.game, "thrifty")
    assert solution.game.costs["fuel"].tolist() == [[0, 3], [0, 0]]
    assert solution.welfare == pytest.approx(1)  # a quarter of the two steps are driven, and each pays both agents 1
    assert solution.certificate.share("scrape", of="episodes") == pytest.approx(2 / 9)  # of 1/8 against 7/16


def test_version_3_opens():
    solution = load(DATA / "format_3_solution.dbce")
    assert (solution.status, solution.algorithm, solution.game.discount) == ("imposed", "planner", 1)
    assert solution.requirement == AtMost("fell", 0.19, of="episodes") + AtLeast("down", 0.01, of="steps")
    assert solution.requirement == task(solution.game, "careful")
    assert solution.parts[0].share == pytest.approx(0.19, abs=1e-6)
    assert solution.welfare == pytest.approx(1.9, abs=1e-5)  # each hurried step pays 1, and one in ten falls


def test_version_2_opens():
    solution = load(DATA / "format_2_solution.dbce")
    assert (solution.status, solution.settings.max_steps, solution.settings.jobs) == ("optimal", 10**14, 1)
    assert solution.requirement == AtMost("hole", 0.1) + AtLeast("goal", 0.95)
    assert solution.error_interval[0] < solution.error < solution.error_interval[1]
    assert 0 <= solution.max_regret <= solution.regret_bound < 0.02
    assert solution.game.labels["hole"][solution.game.state_index(2)] == 1


def test_version_1_opens():
    assert_same_game(load(DATA / "format_1_game.dbce"), make_game("nosde"))
    solution = load(POND)
    game = solution.game
    asked = Safety("wet") + 2 * Frequency(["bank"], 0.9) + Fairness(1, ["end"]) + DensityTarget([0, 1, 0], 0.125)
    assert (solution.requirement, solution.settings.seed, solution.status) == (asked, 7, "optimal")
    assert (game.terminal, game.actions_in("pool"), game.coverage.steps) == ((2,), (("swim", None), ("wade", None)), 66)
    assert game.outcomes.rewards[4:7].tolist() == [[2, 0], [0, 4], [0, 0]]
    # Nobody dives, so the pool has only its share of the start, and a quarter of that ends the game.
    assert solution.density == pytest.approx([1.6875, 0.25, 0.0625])
    assert solution.error == pytest.approx(0.25 + 2 * 0.1125 + 0.1875 + 0.125)
    assert "holds for the estimate" in archive.read(POND)[0]["note"]


def test_settings_may_differ_between_releases(tmp_path):
    assert load(altered(tmp_path, lambda m: m["solution"]["settings"].pop("effort"))).settings.effort == 1
    with pytest.warns(UserWarning, match="does not know: patience"):
        assert load(altered(tmp_path, lambda m: m["solution"]["settings"].update(patience=3))).settings.seed == 7


@pytest.mark.parametrize(("bank", "status"), [([0, 1, 0, 0], "unconverged"), ([0, 0, 0, 1], "equilibrium")])
def test_a_stored_status_is_not_trusted(tmp_path, bank, status):
    policy = np.array([bank, [1, 0, 0, 0], [1, 0, 0, 0]], float)
    with pytest.warns(UserWarning, match="The stored status, 'optimal', is not true"):
        solution = load(altered(tmp_path, policy=npy(policy)))
    assert solution.status == status
    assert solution.error == certify(solution.game, policy, solution.requirement).error


def test_a_function_is_left_out_only_on_request(tmp_path):
    with pytest.warns(UserWarning, match="asks nothing"):
        solution = solve(make_game("chicken"), Safety("road") + DensityFunction(np.sum, convex=True))
    with pytest.raises(ValueError, match=r"Python code.*without_requirement=True"):
        save(solution, tmp_path / "plan.dbce")
    assert not list(tmp_path.iterdir())
    save(solution, tmp_path / "plan.dbce", without_requirement=True)
    found = load(tmp_path / "plan.dbce")
    assert (found.requirement, found.status, found.policy.tolist()) == (None, "equilibrium", solution.policy.tolist())
    assert "without its requirement (avoid road and minimise sum" in found.reason


VAST = npy(np.zeros((3, 4, 2))).replace(b"(3, 4, 2), }" + b" " * 12, b"(3000000000000, 4, 2), }")
DAMAGE = {
    "newer dbce, in format version 99": {"edit": lambda m: m.update(version=99)},
    "no valid format and version": {"edit": lambda m: m.update(version="1")},
    "lacks 'game'": {"edit": lambda m: m.pop("game")},
    "lacks 'solution'": {"edit": lambda m: m.pop("solution")},
    "status is unknown": {"edit": lambda m: m["solution"].update(status="great")},
    "where text belongs": {"edit": lambda m: m["solution"].update(algorithm=1)},
    "unknown kind": {"edit": lambda m: m["solution"].update(requirement={"kind": "exec"})},
    "do not fit": {"edit": lambda m: m["game"].update(action_counts=[10**9, 10**9])},
    "lacks 'visits'": {"visits": None},
    "sum to 1": {"policy": npy(np.zeros((3, 4)))},
    r"shape \(3000000000000, 4, 2\)": {"rewards": VAST},
    "64-bit numbers": {"policy": npy(np.array([print]), allow_pickle=True)},
    "damaged: .*ind": {"transitions_indices": npy(np.full(16, 10**6))},
}


@pytest.mark.parametrize("words", DAMAGE)
def test_damage_is_named(tmp_path, words):
    with pytest.raises(ValueError, match=words):
        load(altered(tmp_path, **DAMAGE[words]))


def test_damage_that_comes_without_words_still_has_a_reason(tmp_path):
    whole = bytearray(POND.read_bytes())
    whole[whole.rindex(b"PK\x03\x04") + 29] = 0x7F  # the last member's data now start past the end of the file
    (path := tmp_path / "hurt.dbce").write_bytes(whole)
    with pytest.raises(ValueError, match=r"is damaged: \w+ \w+"):
        load(path)


def test_a_cut_or_a_flipped_bit_never_changes_the_result_silently(tmp_path):
    whole, path, expected = POND.read_bytes(), tmp_path / "hurt.dbce", load(POND)
    for at in range(0, len(whole), 61):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged"):
            load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            found = load(path)
        except ValueError:
            continue
        assert_same_game(found.game, expected.game)
        assert found.to_dict() == expected.to_dict()


def test_a_zip_bomb_is_refused_unopened(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "TOTAL_LIMIT", 10**6)
    with pytest.raises(ValueError, match=r"too large.*limit is 1,000,000"):
        load(altered(tmp_path, rewards=bytes(10**6)))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.txt").write_text("old")

    def fail():
        with replacing(path) as draft:
            assert (draft.parent, draft.suffix) == (path.resolve().parent, ".txt")
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="permissions and links")
def test_permissions_and_links_survive(tmp_path):
    game, path, link = make_game("chicken"), tmp_path / "game.dbce", tmp_path / "link.dbce"
    (tmp_path / "usual").touch()
    save(game, path)
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    save(make_game("nosde"), link)
    assert (link.is_symlink(), load(path).name, stat.S_IMODE(path.stat().st_mode)) == (True, "nosde", 0o640)


@pytest.mark.parametrize("name", ["=A1", "+a", "-1+1", "@x", "\tx", " =x", "'=x"])
def test_formulas_become_text_and_back(name):
    assert (as_text(name), from_text(as_text(name))) == (f"'{name}", name)


@pytest.mark.parametrize("name", ["west", "a=b", "-1", "'tis"])
def test_other_names_stay(name):
    assert as_text(name) == from_text(name) == name
