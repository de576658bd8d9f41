"""What it means for two games to be the same."""

import numpy as np


def rows_by_name(game):
    """`{(state, *actions): (rewards, {next state: probability})}` for the joint actions that exist."""
    table, rows = game.transitions.toarray().reshape(game.n_states, -1, game.n_states), {}
    for s, a in np.argwhere(game.allowed):
        after = {game.state_names[t]: table[s, a, t] for t in np.flatnonzero(table[s, a])}
        rows[game.state_names[s], *game.joint_action_names(s, a)] = (game.rewards[s, a].tolist(), after)
    return rows


def assert_same_game(found, expected, tolerance=0.0):
    """Everything but the name agrees."""
    for field in ("agent_names", "state_names", "action_names", "state_actions", "discount", "terminal", "tasks"):
        assert getattr(found, field) == getattr(expected, field), field
    assert abs(found.transitions - expected.transitions).max() <= tolerance
    assert list(found.labels) == list(expected.labels)
    assert list(found.costs) == list(expected.costs)
    assert (found.outcomes is None) == (expected.outcomes is None)
    pairs = [(found.rewards, expected.rewards), (found.initial, expected.initial)]
    pairs += zip(found.labels.values(), expected.labels.values(), strict=True)
    pairs += zip(found.costs.values(), expected.costs.values(), strict=True)
    pairs += zip(found.outcomes or (), expected.outcomes or (), strict=True)
    for first, second in pairs:
        np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(found.visits, expected.visits)
