"""Numbering the actions of a space."""

import itertools

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from dbce_envs.importers.action_sets import ActionSet, action_named

SPACES = [
    (spaces.Discrete(3, start=-1), 3),
    (spaces.MultiDiscrete([2, 3], start=[5, 0]), 6),
    (spaces.MultiDiscrete([[2, 1], [2, 2]]), 8),
    (spaces.MultiBinary(3), 8),
    (spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2, 2])]), 8),
    (spaces.Dict(move=spaces.Discrete(3), say=spaces.MultiBinary(2)), 12),
]


@pytest.mark.parametrize(("space", "count"), SPACES, ids=str)
def test_every_action_has_one_number_and_comes_back_from_its_name(space, count):
    actions = ActionSet("me", space)
    assert actions.count == len({actions.name(k) for k in range(count)}) == count
    for k in range(count):
        assert actions.action(k) in space
        assert actions.number(actions.action(k)) == actions.number(action_named(actions.name(k))) == k


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=3).filter(any), min_size=1, max_size=3))
def test_masks_of_the_parts_allow_every_combination(masks):
    actions = ActionSet("me", spaces.MultiDiscrete(list(map(len, masks))))
    allowed = [k for k, flags in enumerate(itertools.product(*masks)) if all(flags)]
    as_tuple = tuple(np.array(mask, np.int8) for mask in masks)
    assert list(actions.usable(as_tuple)) == list(actions.usable(np.concatenate(as_tuple))) == allowed


def test_a_dict_of_masks():
    actions = ActionSet("me", spaces.Dict(a=spaces.Discrete(2), b=spaces.Discrete(2)))
    assert [actions.action(k) for k in actions.usable({"b": [0, 1], "a": [1, 1]})] == [
        {"a": 0, "b": 1},
        {"a": 1, "b": 1},
    ]


@pytest.mark.parametrize("mask", [[1, 1, 1], ([1, 1],), ([1, 1], [1, 1]), 1, ()], ids=str)
def test_a_mask_of_the_wrong_shape_is_refused(mask):
    with pytest.raises(ValueError, match="The action mask of me must have"):
        ActionSet("me", spaces.MultiDiscrete([2, 3])).usable(mask)


@pytest.mark.parametrize("action", [[2, 0], [0], 1, [0.5, 0], "ab"], ids=str)
def test_what_is_no_action_is_refused(action):
    with pytest.raises(ValueError, match="is not an action of me"):
        ActionSet("me", spaces.MultiDiscrete([2, 3])).number(action)
