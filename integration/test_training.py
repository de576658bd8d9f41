"""The examples really train, with the libraries unmodified. Run by `make test-integration`."""

import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import supersuit
import torch
from stable_baselines3.common.env_checker import check_env
from torchrl.envs import PettingZooWrapper, check_env_specs

import dbce_envs
from dbce_solver import certify

pytestmark = pytest.mark.filterwarnings(
    "ignore:PettingZoo in TorchRL is tested using version",
    "ignore:Creating .* which inherits from WeightUpdaterBase",  # TorchRL warns of its own classes on import
)

LIBRARIES = ["torchrl", "sb3", "tianshou"]
torch.set_num_threads(1)


def example(name, run_name=None):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"), run_name=run_name)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_example_lifts_every_agent_far_above_random_play(library, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["example"])
    learned = example(f"train_{library}", "__main__")["certificate"]
    random = certify(learned.game, np.full((8, 8), 1 / 8), learned.requirement)
    assert random.start_values == pytest.approx([-57.5] * 3)
    assert (learned.start_values > random.start_values + 100).all()
    assert learned.error < random.error / 2
    assert str(learned) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "options"), [("price_competition", {}), ("commons", {}), ("soccer", {"rows": 2, "columns": 4})], ids=str
)
def test_torchrl_trains_with_masks_and_terminal_states(name, options):
    """The env would refuse a masked action. Rivals need not earn more than at random, but leave less to exploit."""
    script, env = example("train_torchrl"), dbce_envs.parallel_env(name, **options)
    learned = certify(env, script["learned_policy"](env, script["train"](env, steps=2_500)))
    assert (learned.deviation_gains < 0.75 * certify(env, "random").deviation_gains).all()


def test_torchrl_does_not_bootstrap_past_an_end():
    """One step pays 1 and ends the game. Looking ahead into the next episode would make it worth 5."""
    game = dbce_envs.MarkovGame([[[0, 1]], [[0, 1]]], [[[1, 1]], [[0, 0]]], (1, 1), discount=0.8, terminal=[1])
    _, critic = example("train_torchrl")["train"](dbce_envs.parallel_env(game), steps=1_000)
    assert critic(torch.tensor([[1.0, 0], [1, 0]])).detach().numpy().ravel() == pytest.approx([1, 1], abs=0.1)


def chores():
    """Each agent is paid 1 for its own right action, which depends on the state. Nobody can help another."""
    right = np.array([[0, 1], [1, 0]])  # (state, agent)
    rewards = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) == right[:, None]
    return dbce_envs.MarkovGame(np.full((2, 4, 2), 0.5), rewards, (2, 2), discount=0.8)


@torch.no_grad()
def value_estimates(library, script, trained):
    """What each agent has learned that each state of `chores` is worth."""
    states = np.eye(2, dtype=np.float32)
    if library == "sb3":
        return torch.cat([trained.policy.predict_values(script["inputs"](trained, states, i)) for i in range(2)])
    if library == "torchrl":
        return trained[1](torch.tensor(states)[:, None].expand(-1, 2, -1))
    return torch.cat([network(states)[0].amax(-1) for network in trained.values()])


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_agent_learns_and_truncation_is_bootstrapped(library):
    """Right play is worth 5 and random play 2.5. If two steps were the whole game, no value could pass 1.8."""
    script = example(f"train_{library}")
    env = (dbce_envs.env if library == "tianshou" else dbce_envs.parallel_env)(chores(), max_cycles=2)
    trained = script["train"](env, steps=3_000)
    assert (certify(env, script["learned_policy"](env, trained)).start_values > 4).all()
    # Tianshou discounts by the turn. The first agent's reward comes a turn late, and at a truncation
    # the second looks only one turn ahead.
    turn = 0.8**0.5
    expected = np.repeat([5 * turn, 1 / (1 - (0.8 + turn) / 2)] if library == "tianshou" else [5, 5], 2)
    assert value_estimates(library, script, trained).numpy().ravel() == pytest.approx(expected, rel=0.25)


def test_a_single_agent_learner_gains_what_the_certificate_says():
    """In Chicken's best equilibrium nothing is gained. Daring when told to swerve gains 0.8 * 1 - 0.1 * 2."""
    assert list(example("exploit_policy", "__main__")["gains"].values()) == pytest.approx([0, 0.6], abs=1e-6)


@pytest.mark.parametrize("name", dbce_envs.GAMES)
def test_the_libraries_own_checkers_pass(name):
    wrapped = PettingZooWrapper(dbce_envs.parallel_env(name), return_state=True, seed=0)
    check_env_specs(wrapped)
    assert wrapped.rollout(3)["next", "state"].sum(-1).tolist() == [1, 1, 1]
    for view in ("Joint", "Agent"):
        check_env(gymnasium.make(f"dbce/{view}-v0", game=name))


def test_frame_skip_repeats_a_seeded_number_of_steps():
    def skips(seed):
        env = supersuit.frame_skip_v0(dbce_envs.parallel_env("chicken"), (2, 4))
        env.reset(seed=seed)
        return [env.step({"driver_0": 0, "driver_1": 0})[1]["driver_0"] / 6 for _ in range(30)]

    assert set(skips(0)) == {2, 3, 4}
    assert skips(0) == skips(0) != skips(1)
