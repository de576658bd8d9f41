"""Refusing at once a game that would take too much memory to solve.

The forecast is of the whole process, the game included. Its terms are fitted to the peaks of large runs of each shape.
Any table that could outgrow them is made a part at a time, or belongs to a stage that is skipped where it would.
"""

from dbce_envs import MarkovGame

MOST_BYTES = 4 * 2**30

FIXED_BYTES = 150 * 2**20
"""Python, the libraries, and the tables that are made a part at a time."""

STATE_BYTES = 1500
"""A state's name, and its part of the chains' factors, the Krylov vectors and the densities that a stage mixes."""

ACTION_BYTES = 70
"""The name of one agent's action."""

PAIR_BYTES = 64
"""The policies, costs and masks that are held at once."""

REWARD_BYTES = 80
"""Ten tables: the rewards as given, reduced and rescaled, and the Q and advantages of a few policies."""

COST_BYTES = 8
"""The game's own table of each."""

LINK_BYTES = 32
"""A transition probability and its next state, in the game and in the part of it that is searched."""

RANDOM_MOVE_BYTES, PURE_MOVE_BYTES = 24, 88
"""An entry in the chain of random play, and one in that of a pure policy, of which several are held at once."""

KIND_BYTES, KIND_BYTES_PER_AGENT = 124, 56
"""A kind of step that sampling has seen: its row in the tally, which is copied as it grows, and in the estimate."""


def forecast(game: MarkovGame, steps: int = 0) -> int:
    """The most bytes that solving takes, if it keeps a tally of so many steps."""
    links = game.transitions.nnz
    return (
        FIXED_BYTES
        + STATE_BYTES * game.n_states
        + ACTION_BYTES * sum(game.action_counts)
        + PAIR_BYTES * game.allowed.size
        + REWARD_BYTES * game.rewards.size
        + COST_BYTES * game.allowed.size * len(game.costs)
        + LINK_BYTES * links
        + RANDOM_MOVE_BYTES * min(links, game.n_states**2)
        + PURE_MOVE_BYTES * (links // game.n_joint_actions)
        + _kind_bytes(game) * min(steps, _kinds(game))
    )


def fitting_steps(game: MarkovGame, wanted: int) -> int:
    """`wanted` steps, or fewer if the tally of so many may not fit. Each step may be of a new kind."""
    if forecast(game, wanted) <= MOST_BYTES:
        return wanted
    return max(MOST_BYTES - forecast(game), 0) // _kind_bytes(game)


def check_memory(game: MarkovGame, steps: int = 0) -> None:
    """Raises `ValueError` if the `forecast` is over the limit."""
    if (needed := forecast(game, steps)) <= MOST_BYTES:
        return
    message = (
        f"This game is too large to solve: its {game.n_states:,} states, {game.allowed.size:,} state-action pairs and "
        f"{game.transitions.nnz:,} transition probabilities need about {needed / 2**30:.1f} GB, and the limit is "
        f"{MOST_BYTES / 2**30:g} GB."
    )
    if forecast(game) <= MOST_BYTES:
        fewer = "a lower max_steps or " if forecast(game, game.allowed.size) <= MOST_BYTES else ""
        message += f" That includes the counts of {steps:,} steps, so it would fit with {fewer}the method 'exact'."
    raise ValueError(message)


def _kinds(game: MarkovGame) -> int:
    """The different things that a step can do."""
    return int(game.transitions.nnz) if game.outcomes is None else len(game.outcomes.pair)


def _kind_bytes(game: MarkovGame) -> int:
    return KIND_BYTES + KIND_BYTES_PER_AGENT * game.n_agents
