"""Refusing at once a game that would take too much memory to solve."""

from dbce_envs import MarkovGame

MOST_BYTES = 4 * 2**30


def check_memory(game: MarkovGame) -> None:
    """The forecast is fitted to the peaks of large runs: tables of pairs and rewards, transitions, and factors."""
    pairs, links = game.allowed.size, game.transitions.nnz
    needed = 8 * pairs * (14 + 12 * game.n_agents) + 48 * links + 1500 * game.n_states
    if needed > MOST_BYTES:
        raise ValueError(
            f"This game is too large to solve: its {game.n_states:,} states, {pairs:,} state-action pairs and "
            f"{links:,} transition probabilities need about {needed / 2**30:.1f} GB, and the limit is "
            f"{MOST_BYTES / 2**30:g} GB."
        )
