"""A result of `neural.solve` in the rest of the package: played, certified, saved and drawn."""

import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import sealed
import veiled
from gymnasium.spaces import Discrete, MultiDiscrete
from pettingzoo.test import parallel_api_test
from typer.testing import CliRunner

from dbce_envs import Simulator
from dbce_solver import (
    DensityFunction,
    Fairness,
    Mediator,
    Safety,
    certify,
    load,
    mediated,
    neural,
    plots,
    rollout,
    sample,
    save,
    save_trajectories,
)
from dbce_solver.cli import app
from dbce_solver.saving import archive

GAME = veiled.crossing().replace(state_actions={3: [["0", None], ["0", "1"]]})  # in a jam, ann must wait
VEIL = veiled.Veil(4)
SOURCE, POINTS = veiled.simulator(GAME), VEIL.shown(np.arange(4), np.random.default_rng(0))
SETTINGS = neural.Settings(width=16, updates=300, batch_size=32, learning_rate=0.01)


@pytest.fixture(scope="module")
def found():
    return neural.solve(SOURCE, Safety("jam") + Fairness("ann_ahead", "bob_ahead"), max_steps=3000, settings=SETTINGS)


def test_a_mediator_draws_from_the_policy_and_keeps_to_masks(found):
    mediator = Mediator(SOURCE, found, seed=0)
    drawn = [2 * advice["ann"] + advice["bob"] for advice in (mediator.recommend(POINTS[0]) for _ in range(500))]
    assert np.bincount(drawn, minlength=4) / 500 == pytest.approx(found.policy(POINTS)[0], abs=0.07)
    assert mediator.recommend(POINTS[0], {"ann": [0, 1], "bob": [0, 1]}) == {"ann": 1, "bob": 1}
    assert list(mediator.recommend(POINTS[0], {"bob": None})) == ["bob"]
    assert found.policy(POINTS)[3, 2:].tolist() == [0, 0]
    assert found.policy(POINTS[:1], [{"ann": [0, 1], "bob": [1, 0]}]).tolist() == [[0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("states", "masks", "words"),
    [
        (POINTS[0], None, "must always have 4 numbers"),
        (3, None, "list or an array of states"),
        (POINTS, [{"ann": None}], "for each of the 4 states"),
        (POINTS[:1], [{"ann": [1]}], "each of its 2 actions"),
        (POINTS[:1], [{"cat": None}], "'cat'"),
    ],
)
def test_a_policy_refuses_what_is_no_batch_of_its_states(found, states, masks, words):
    with pytest.raises((TypeError, ValueError), match=words):
        found.policy(states, masks)


def learned_in(state):
    source = Simulator(lambda: sealed.Sealed(GAME), state=state, discount=GAME.discount)
    return neural.solve(source, max_steps=1000, settings=replace(SETTINGS, updates=1))


@pytest.mark.parametrize(
    ("state", "right", "wrong", "words"),
    [
        (lambda _, seen: [seen["ann"], 0], [2, 0], {"ann": 2, "bob": 2}, "not dicts"),
        (lambda _, seen: {"at": seen["ann"]}, {"at": 2}, {"where": 2}, "dicts with the keys at"),
        (lambda _, seen: {"at": seen["ann"]}, {"at": 2}, 2, "dicts with the keys at"),
        (lambda _, seen: seen["ann"], 2, None, "not None"),
        (None, {"ann": 2}, {"Ann": 2, "bob": 2}, "observations of ann, bob"),
        (None, {"ann": 2, "bob": 2, "common": 0}, {}, "observations of ann, bob"),
    ],
)
def test_a_state_of_another_kind_is_refused_though_it_has_as_many_numbers(state, right, wrong, words, tmp_path):
    save(learned_in(state), tmp_path / "network.dbce")
    mediator = Mediator(load(tmp_path / "network.dbce"))
    assert mediator.recommend(right)
    with pytest.raises((TypeError, ValueError), match=words):
        mediator.recommend(wrong)


def test_a_state_outside_a_discrete_space_is_warned_of():
    policy = neural.solve(GAME, max_steps=1000, settings=replace(SETTINGS, updates=1)).policy
    for state in (4, -1, 2.5):
        with pytest.warns(RuntimeWarning, match="outside the env's Discrete space"):
            policy([state])


def test_a_mediator_speaks_of_its_simulators_own_agents_and_actions():
    class Shifted(sealed.Sealed):
        def action_space(self, agent):
            return Discrete(2, start=5)

    renamed = GAME.replace(agent_names=["cat", "dan"], agent_ids=None)
    mediator = Mediator(Simulator(lambda: Shifted(renamed)), learned_in(None))
    assert mediator.recommend({"cat": 0, "dan": 0}, {"cat": [0, 1], "dan": [1, 0]}) == {"cat": 6, "dan": 5}


def test_making_a_mediator_does_not_touch_an_env_that_is_in_play():
    class Counting(gymnasium.Env):
        action_space, observation_space, steps = MultiDiscrete([2, 2]), Discrete(1), 0

        def reset(self, seed=None, options=None):
            return 0, {}

        def step(self, action):
            self.steps += 1
            return 0, 0.0, False, False, {}

    source = Simulator(Counting())
    found = neural.solve(source, max_steps=1000, settings=replace(SETTINGS, updates=1))
    before = source.env.steps
    assert list(Mediator(source, found).recommend(0)) == ["agent_0"]
    assert source.env.steps == before


def test_rollouts_show_what_the_hidden_table_says(found, tmp_path):
    proof, played = certify(GAME, VEIL.table(found.policy)), rollout(SOURCE, found, episodes=60, steps=30)
    assert played.discounted_returns.mean(axis=0) == pytest.approx(proof.start_values, rel=0.06)
    assert played.share("ann_ahead", "discounted") == pytest.approx(proof.share("ann_ahead"), abs=0.05)
    assert np.array_equal(played.costs["fuel"], played.actions.sum(axis=2))
    save_trajectories(played, tmp_path / "steps.csv", found.requirement)
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == 1 + 60 * 30


def test_a_mediated_env_tells_each_agent_its_part(found):
    env, drawn = mediated(SOURCE, found), []
    for seed in range(300):
        seen, _ = env.reset(seed=seed)
        drawn.append(2 * seen["ann"][4:].argmax() + seen["bob"][4:].argmax())
    assert np.bincount(drawn, minlength=4) / 300 == pytest.approx(VEIL.table(found.policy)[0], abs=0.09)


@pytest.mark.parametrize("kind", ["game", "finite simulator"])
def test_a_network_can_be_certified_where_there_is_a_table(kind):
    source = GAME if kind == "game" else sealed.simulator(GAME)
    found = neural.solve(source, max_steps=2000, settings=replace(SETTINGS, updates=100))
    masks = [{"ann": [1, state != 3], "bob": None} for state in range(4)]
    truth = certify(GAME, found.policy(range(4), masks))
    assert certify(source, found, max_steps=3000).start_values == pytest.approx(truth.start_values)
    if kind == "game":
        assert sample(GAME, found, episodes=2000, steps=40).discounted_returns.mean(axis=0) == pytest.approx(
            truth.start_values, rel=0.02
        )
        assert Mediator(GAME, found).recommend(3)["ann"] == 0
        parallel_api_test(mediated(GAME, found), num_cycles=20)


def test_a_network_is_not_played_in_a_game_that_it_does_not_fit(found):
    with pytest.raises(ValueError, match="does not take the states of"):
        certify(GAME, found)
    with pytest.raises(ValueError, match="in the order ann, bob"):
        Mediator(veiled.simulator(GAME.replace(agent_names=["bob", "ann"], agent_ids=None)), found)


def test_assess_takes_it_with_its_requirement(found):
    seen = neural.assess(SOURCE, found, max_steps=4000, settings=replace(SETTINGS, updates=1))
    low, high = seen.error_interval
    assert low <= certify(GAME, VEIL.table(found.policy), found.requirement).error <= high
    assert seen.requirement == found.requirement


def test_it_is_saved_whole_and_without_pickle(found, tmp_path):
    save(found, tmp_path / "found.dbce")
    loaded = load(tmp_path / "found.dbce")
    assert np.array_equal(loaded.policy(POINTS), found.policy(POINTS))
    for name in {field.name for field in fields(found)} - {"policy"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(found, name), name)
    with np.load(tmp_path / "found.dbce", allow_pickle=False) as arrays:
        assert np.array_equal(arrays["values"][:, 0], found.values)
    result = CliRunner().invoke(app, ["check", str(tmp_path / "found.dbce")])
    assert (result.exit_code, "holds a network" in " ".join(result.output.split())) == (2, True)


def test_a_function_is_left_out_only_on_request(found, tmp_path):
    own = replace(found, requirement=DensityFunction(max, ["jam"], convex=True))
    with pytest.raises(ValueError, match="without_requirement"):
        save(own, tmp_path / "found.dbce")
    save(own, tmp_path / "found.dbce", without_requirement=True)
    assert "minimise max" in load(tmp_path / "found.dbce").remarks[-1]


@pytest.mark.parametrize("name", ["policy.layers.6.bias", "guesser.0.weight", "spread", "columns", "values"])
@pytest.mark.parametrize("damage", ["short", "missing"])
def test_a_damaged_file_is_refused(found, tmp_path, name, damage):
    save(found, path := tmp_path / "found.dbce")
    manifest, arrays = archive.read(path)
    array = arrays.pop(name)
    if damage == "short":
        arrays[name] = array[:-1]
    archive.write(path, manifest, arrays)
    with pytest.raises(ValueError, match="is damaged"):
        load(path)


def test_a_network_of_version_6_opens_and_plays_as_it_did():
    stored = load(Path(__file__).parents[2] / "data" / "format_6_network.dbce")
    was = [
        [0.0059926, 0.6839955, 0.3086808, 0.0013311],
        [0.0, 0.8952148, 0.1047852, 0.0],
        [0.0, 0.8613312, 0.1386688, 0.0],
        [0.0, 1.0, 0.0, 0.0],
    ]
    assert stored.policy(np.eye(4)) == pytest.approx(np.array(was), abs=1e-6)
    assert (stored.requirement, stored.fine, stored.agent_names) == (Safety("jam"), (0.1, 0.0), ("ann", "bob"))


def test_figures_show_the_curve_and_the_trials_play(found):
    error, welfare, _ = plots.convergence(found).axes
    assert error.lines[0].get_xydata().tolist() == [[point.env_steps, point.error] for point in found.curve]
    assert tuple(error.lines[1].get_ydata()) == found.error_interval
    assert welfare.lines[-1].get_ydata() == found.values.sum()
    ann, _ = plots.policy(found).axes
    assert [bar.get_width() for bar in ann.patches] == pytest.approx(100 * found.action_shares[0])
    with pytest.raises(TypeError, match="rollout"):
        plots.trajectories(found)


def test_the_report_is_short_and_claims_no_equilibrium(found):
    assert len(str(found).splitlines()) < 20
    assert "not tested" in str(found)
    assert "equilibri" not in str(found) + found._repr_html_() + repr(found)


def test_nothing_else_imports_pytorch():
    code = "import sys, dbce_solver.cli, dbce_solver.plots, dbce_solver.bench; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
