"""A reward for each objective is not a reward for each agent."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit, TransformReward
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec

from dbce_envs import Simulator, from_rollouts
from dbce_solver import certify, rollout, solve

PAIR = spaces.Box(0, 5, (2,))
BITS = spaces.MultiDiscrete([2, 2])
TWO = spaces.Tuple([spaces.Discrete(2)] * 2)
WEIGHTS = np.array([0.25, 0.75])


def dilemma(first, second):
    """As rivals, both play 1 and get 2. With `WEIGHTS`, one agent does best to play (0, 1), for 3.25."""
    return np.array([3.0 + first - 2 * second, 3.0 + second - 2 * first])


class Once(gymnasium.Env):
    def __init__(self, actions=BITS, observations=None, **declared):
        self.action_space, self.observation_space = actions, observations or spaces.Discrete(1)
        self.seen = (0, 0) if observations else 0
        vars(self).update(declared)

    def reset(self, seed=None, options=None):
        return self.seen, {}

    def step(self, action):
        parts = divmod(action, 2) if isinstance(self.action_space, spaces.Discrete) else action
        return self.seen, dilemma(*parts), True, False, {}


class Together(ParallelEnv):
    """Each agent has the two objectives of its own four actions."""

    metadata, possible_agents, render_mode = {"name": "together"}, ("ann", "bob"), None

    def observation_space(self, agent):
        return spaces.Discrete(1)

    def action_space(self, agent):
        return spaces.Discrete(4)

    def reward_space(self, agent):
        return PAIR

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return self.each(0), self.each({})

    def step(self, actions):
        self.agents = []
        paid = {agent: dilemma(*divmod(action, 2)) for agent, action in actions.items()}
        return self.each(0), paid, self.each(True), self.each(False), self.each({})

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)


def in_turns():
    env = parallel_to_aec(Together())
    env.env.metadata = {"name": "turns", "is_parallelizable": False}
    return env


class Weighed(BaseParallelWrapper):
    def step(self, actions):
        seen, paid, *rest = self.env.step(actions)
        return seen, {agent: reward @ WEIGHTS for agent, reward in paid.items()}, *rest


def values(env):
    return solve(Simulator(env), max_steps=1000).certificate.start_values.tolist()


@pytest.mark.parametrize(
    "env",
    [
        Once(reward_space=PAIR),
        Once(spaces.Discrete(4), reward_space=PAIR),
        Once(TWO, reward_space=PAIR),
        Once(TWO, TWO, reward_space=PAIR),
        Once(TWO, reward_space=spaces.Tuple([spaces.Box(0, 5, ())] * 2)),
        TimeLimit(Once(reward_space=PAIR), 5),
        TransformReward(Once(reward_space=PAIR), lambda reward: 2 * reward),
        Together(),
        BaseParallelWrapper(Together()),
        parallel_to_aec(Together()),
        in_turns(),
    ],
)
def test_several_objectives_are_refused(env):
    for use in (solve, lambda source: certify(source, "random"), lambda source: rollout(source, "random")):
        with pytest.raises(ValueError, match=r"(?s)reward_space of several objectives.* weigh the objectives"):
            use(Simulator(env))


def test_an_estimate_refuses_them_too():
    with pytest.raises(ValueError, match="reward_space"):
        from_rollouts(Together())


@pytest.mark.parametrize("actions", [BITS, TWO, spaces.Discrete(4)], ids=str)
def test_the_wrapper_that_the_error_names_leaves_one_agent_with_the_weighted_sum(actions):
    env = Once(actions, reward_space=PAIR)
    with pytest.raises(ValueError, match=r"TransformReward\(env, lambda reward: numpy.dot\(reward, weights\)\)"):
        values(env)
    assert values(TransformReward(env, lambda reward: np.dot(reward, WEIGHTS))) == pytest.approx([3.25])


def test_a_wrapper_weighs_the_objectives_of_each_agent():
    assert values(Weighed(Together())) == pytest.approx([3.25, 3.25])


def test_an_env_may_say_that_its_numbers_are_for_agents():
    env = TimeLimit(Once(reward_space=PAIR), 5)
    with pytest.raises(ValueError, match=r"set env.reward_space = None"):
        values(env)
    env.reward_space = None
    assert values(env) == pytest.approx([2, 2])


@pytest.mark.parametrize(
    "env",
    [
        Once(),
        Once(TWO, TWO),
        Once(reward_space=spaces.Box(0, 5, (1,))),
        Once(TWO, TWO, reward_space=spaces.Tuple([spaces.Box(0, 5, ())] * 2)),
    ],
)
def test_a_reward_for_each_agent_still_makes_rivals(env):
    assert values(env) == pytest.approx([2, 2])
