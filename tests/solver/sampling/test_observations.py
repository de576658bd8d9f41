"""Agents who observe less than the state."""

import random

import oracle
import pytest
from sealed import Sealed

from dbce_envs import Simulator
from dbce_solver import certify, load, save, solve

GAME = oracle.random_game("ties", 2, (2, 2), 0)
WHOLE_STATE = "use the whole state"


def words(result):
    return " ".join(str(result).split())


def with_the_true_state(shown):
    return Simulator(lambda: Sealed(GAME, shown), state=lambda env, _: env._inner.state_index, discount=0.5)


def test_the_report_says_that_advice_and_deviations_use_the_whole_state(tmp_path):
    source = with_the_true_state(lambda state: 0)
    save(solve(source, max_steps=1000), tmp_path / "a.dbce")
    solution = load(tmp_path / "a.dbce")
    for result in (solution, solution.certificate, certify(source, lambda seen: seen, max_steps=1000)):
        assert words(result).count("observations of agent_0, agent_1 show less than the state") == 1
        assert WHOLE_STATE in words(result)


def test_only_the_agent_who_sees_less_is_named():
    class OneIsBlind(Sealed):
        def _seen(self, observations, *rest):
            return super()._seen(observations | {"agent_1": 0}, *rest)

    assert "observations of agent_1 show less" in solve(Simulator(OneIsBlind(GAME)), max_steps=1000).reason


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_observation_shows_less(seed):
    rng = random.Random(seed)
    source = with_the_true_state(lambda state: int(state) ^ (rng.random() < 0.15))
    assert WHOLE_STATE in solve(source, max_steps=1000).reason


def test_nothing_is_said_of_agents_who_see_the_state_or_more():
    for shown in (int, lambda state: (int(state), random.randrange(3))):
        assert WHOLE_STATE not in solve(with_the_true_state(shown), max_steps=1000).reason
