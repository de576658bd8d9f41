"""Which games can do without a discount."""

import itertools

import numpy as np
import oracle
import pytest
from hypothesis import given

from dbce_envs import from_rule
from dbce_envs.model.ending import end_components


def ring(*rewards, others=0, exit_from=(0,)):
    """The first agent may go round a ring for these rewards, or leave it. A bystander gets `others` for each step."""

    def rule(place, moves):
        if moves[0] == "leave":
            return [(1, None, [1, 0])]
        return [(1, (place + 1) % len(rewards), [rewards[place], others])]

    def actions(place):
        return {"walker": ["on", "leave"] if place in exit_from else ["on"], "bystander": ["watch"]}

    return from_rule(rule, 0, actions, discount=1)


@pytest.mark.parametrize("rewards", [(0,), (0, 0), (-1,), (0, -1e-9), (1, -2), (5, -2, -3.01)])
def test_one_agent_may_go_on_for_ever_at_no_reward_or_at_a_loss(rewards):
    assert ring(*rewards).discount == 1


@pytest.mark.parametrize(
    ("rewards", "others"), [((1,), 0), ((0, 1e-9), 0), ((1, -1), 0), ((3, -2), 0), ((0,), 1), ((0,), -1), ((-1,), 1)]
)
def test_endless_play_that_gains_or_never_settles_is_refused(rewards, others):
    with pytest.raises(ValueError, match=r"from the state '.' play can go on for ever.*just below 1.*with_horizon"):
        ring(*rewards, others=others)


def test_a_loss_that_nothing_can_stop_is_refused():
    with pytest.raises(ValueError, match=r"from the state '0' play must go on for ever.*just below 1"):
        ring(-1, exit_from=())


def test_several_agents_who_choose_must_end_the_game():
    def rule(state, moves):
        return [(1, None if all(moves) else state, [0, 0])]

    with pytest.raises(ValueError, match=r"several agents.*from the state 'hall'.*just below 1.*with_horizon"):
        from_rule(rule, "hall", {"ann": [0, 1], "bob": [0, 1]}, discount=1)


@given(oracle.games(kinds=("ties", "one_start")))
def test_end_components_have_the_pairs_that_some_pure_policy_repeats(game):
    usable = game.allowed & (game.rewards[..., 0] > np.median(game.rewards) / 2)
    usable[:, 4:] = False
    states, after, repeated = np.arange(game.n_states), oracle.dense(game), np.zeros(usable.shape, bool)
    for choices in itertools.product(range(min(game.n_joint_actions, 4)), repeat=game.n_states):
        moves = after[states, choices] * usable[states, choices, None]
        repeated[states, choices] |= (moves @ oracle.reach(moves)).diagonal() > 0  # each move is certain
    assert np.array_equal(end_components(game.transitions, usable)[0], repeated)
