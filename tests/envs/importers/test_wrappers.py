import gymnasium
import pytest
from gymnasium import wrappers
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper, aec_to_parallel
from pettingzoo.utils.wrappers import AssertOutOfBoundsWrapper, MultiEpisodeParallelEnv
from same_game import assert_same_game

import dbce_envs
from dbce_envs import from_gymnasium
from dbce_envs.importers.wrappers import doubtful_wrappers


def lake():
    return gymnasium.make("FrozenLake-v1")


class Bonus(gymnasium.Wrapper):
    pass


class Stricter(wrappers.TimeLimit):
    pass


class Blind(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return 0


class Meddling(Blind):
    def step(self, action):
        return super().step(0)


@pytest.mark.parametrize(
    "wrap", [wrappers.RecordEpisodeStatistics, wrappers.FlattenObservation, wrappers.TimeAwareObservation, Blind]
)
def test_harmless_wrappers_pass_in_silence(wrap):
    assert_same_game(from_gymnasium(wrap(lake())), from_gymnasium(lake().unwrapped))


@pytest.mark.parametrize(
    "wrap", [wrappers.NormalizeReward, wrappers.MaxAndSkipObservation, Bonus, Meddling, lambda env: Stricter(env, 5)]
)
def test_any_other_wrapper_is_named_at_any_depth(wrap):
    env = wrap(lake())
    with pytest.warns(UserWarning, match=f"The wrapper {type(env).__name__} may change") as caught:
        from_gymnasium(wrappers.RecordEpisodeStatistics(env))
    assert [warning.filename for warning in caught] == [__file__]


def test_pettingzoo_wrappers_are_followed_through_conversions():
    class Own(BaseWrapper):
        pass

    turns = AssertOutOfBoundsWrapper(dbce_envs.env("chicken"))
    assert doubtful_wrappers(BaseParallelWrapper(aec_to_parallel(turns))) == []
    assert doubtful_wrappers(dbce_envs.parallel_env("chicken")) == []
    layered = MultiEpisodeParallelEnv(aec_to_parallel(Own(turns)), 2)
    assert doubtful_wrappers(layered) == ["MultiEpisodeParallelEnv", "Own"]
