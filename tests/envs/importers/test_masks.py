"""A mask allows the actions that Gymnasium's `sample(mask=...)` draws with it."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from marks import slow_after

from dbce_envs import Simulator
from dbce_envs.importers.action_sets import ActionSet
from dbce_solver import rollout, solve

shapes = st.sampled_from([(1,), (2,), (3,), (1, 1), (1, 2), (2, 1), (2, 2), (2, 1, 2)])


@st.composite
def multi_discretes(draw):
    shape = draw(shapes)
    start = draw(arrays(int, shape, elements=st.integers(-2, 2)))
    return spaces.MultiDiscrete(draw(arrays(int, shape, elements=st.integers(1, 3))), start=start)


finite_spaces = st.recursive(
    st.builds(spaces.Discrete, st.integers(1, 4), start=st.integers(-2, 2))
    | st.builds(spaces.MultiBinary, st.integers(1, 3) | shapes)
    | multi_discretes(),
    lambda parts: (
        st.lists(parts, min_size=1, max_size=3).map(spaces.Tuple)
        | st.dictionaries(st.sampled_from("cab"), parts, min_size=1).map(spaces.Dict)
    ),
    max_leaves=3,
)


def flags(counts):
    if np.ndim(counts):
        return st.tuples(*map(flags, counts))
    return arrays(np.int8, int(counts), elements=st.integers(0, 1))


def masks(space):
    if isinstance(space, spaces.Discrete):
        return flags(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        return flags(space.nvec)
    if isinstance(space, spaces.MultiBinary):
        return arrays(np.int8, space.shape, elements=st.integers(0, 2))
    if isinstance(space, spaces.Tuple):
        return st.tuples(*(masks(part) | st.none() for part in space))
    return st.fixed_dictionaries({key: masks(part) | st.none() for key, part in space.items()})


@pytest.mark.parametrize("examples", slow_after(1, [60, 1000]))
def test_the_usable_actions_are_those_that_gymnasium_draws(examples):
    @settings(max_examples=examples)
    @given(finite_spaces, st.data())
    def check(space, data):
        actions, mask = ActionSet("me", space), data.draw(masks(space))
        usable = actions.usable(mask)
        assume(len(usable) <= 24)
        space.seed(0)
        drawn = {actions.number(space.sample(mask=mask)) for _ in range(20 * len(usable) + 20)}
        assert list(usable) == sorted(drawn)

    check()


def int8(*values):
    return np.array(values, np.int8)


def allowed(space, mask):
    actions = ActionSet("me", space)
    return [actions.name(k) for k in actions.usable(mask)]


@pytest.mark.parametrize("mask", [[2, 1], ([1, 1], [0, 1]), np.array([[1, 1], [0, 1]]), [1, 1, 0, 1], (None, [0, 1])])
def test_bits_also_take_two_flags_each(mask):
    assert allowed(spaces.MultiBinary(2), mask) == ["[0, 1]", "[1, 1]"]


@pytest.mark.parametrize(
    "mask", [(([0, 1], [1]), ([1, 0], [1, 1])), ([0, 1], [1], [1, 0], [1, 1]), [0, 1, 1, 1, 0, 1, 1]], ids=str
)
def test_the_masks_of_a_grid_of_parts_may_be_nested_or_not(mask):
    assert allowed(spaces.MultiDiscrete([[2, 1], [2, 2]]), mask) == ["[[1, 0], [0, 0]]", "[[1, 0], [0, 1]]"]


def test_nested_parts_may_have_their_flags_end_to_end():
    space = spaces.Tuple([spaces.MultiDiscrete([2, 3]), spaces.Discrete(2)])
    assert allowed(space, [0, 1, 0, 0, 1, 1, 1]) == ["([1, 2], 0)", "([1, 2], 1)"]


@pytest.mark.parametrize("mask", [[0, 3], [-1, 0], [True, False], [0.5, 1.0], [0, 1, 2], np.array(1)], ids=str)
def test_a_wrong_mask_of_bits_is_refused(mask):
    with pytest.raises(ValueError, match=r"mask of me must have an integer for each bit .* 2 to leave it free"):
        ActionSet("me", spaces.MultiBinary(2)).usable(mask)


@pytest.mark.parametrize(
    "mask", [([1, 1], [[1], [1, 0]]), ([1, 1], 1), {"a": None}, "11", ([1, 1], None, None)], ids=str
)
def test_a_wrong_mask_of_parts_is_refused(mask):
    with pytest.raises(ValueError, match="The action mask of me must have"):
        ActionSet("me", spaces.Tuple([spaces.Discrete(2)] * 2)).usable(mask)


class Shop(gymnasium.Env):
    """One step, which pays the sum of the action's numbers: to one agent, or to each part its own."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space, mask, is_shared):
        self.action_space, self.mask, self.is_shared = space, mask, is_shared

    def reset(self, seed=None, options=None):
        return 0, {"action_mask": self.mask}

    def step(self, action):
        parts = action if isinstance(action, tuple) else action.ravel()
        paid = [float(np.sum(part)) for part in parts]
        return 0, paid if self.is_shared else sum(paid), True, False, {}


def test_an_env_that_fails_at_a_dead_end_is_told_of_its_empty_mask():
    class Stuck(Shop):
        def step(self, action):
            raise RuntimeError("Illegal move.")

    with pytest.raises(RuntimeError, match="The action mask of agent_0 allows none of its actions"):
        solve(Simulator(Stuck(spaces.Discrete(2), int8(0, 0), False)))


NESTED = spaces.Tuple([spaces.MultiBinary(3), spaces.Discrete(3), spaces.Discrete(2, start=5)])
NESTED_MASK = (int8(0, 1, 2), None, int8(0, 0))
GRID = spaces.MultiDiscrete([[3], [2]])
GRID_MASK = ((int8(1, 1, 0),), (int8(1, 0),))


@pytest.mark.parametrize(
    ("space", "mask", "is_shared", "values", "choices"),
    [
        (spaces.MultiBinary(3), int8(0, 1, 2), False, [2], 2),
        (NESTED, NESTED_MASK, False, [9], 6),
        (NESTED, NESTED_MASK, True, [2, 2, 5], 6),
        (GRID, GRID_MASK, False, [1], 2),
        (GRID, GRID_MASK, True, [1, 0], 2),
    ],
)
def test_a_simulator_obeys_them(space, mask, is_shared, values, choices):
    shop = Simulator(Shop(space, mask, is_shared))
    solution = solve(shop, max_steps=1000)
    assert solution.certificate.start_values == pytest.approx(values)
    assert solution.game.allowed[solution.game.initial.argmax()].sum() == choices
    assert rollout(shop, "random", episodes=100).returns.max(axis=0).tolist() == values
