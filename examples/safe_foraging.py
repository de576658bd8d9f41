"""From lbforaging to an equilibrium that keeps both foragers off the top row. Needs `pip install lbforaging`."""

import gymnasium
import lbforaging  # noqa: F401 (registers its envs)
import numpy as np

from dbce_envs import Simulator
from dbce_solver import Safety, rollout, solve

field = {"field_size": (4, 4), "max_player_level": 1, "disable_env_checker": True}
source = Simulator(
    lambda: gymnasium.make("Foraging-5x5-2p-1f-coop-v3", **field),
    labels={"top": lambda seen: any(own[3] == 0 for own in seen)},  # an agent's own row is its fourth number
    discount=0.9,
    episode_steps=49,  # lbforaging terminates at step 50, which its observations do not show
)
solution = solve(source, Safety("top"), prefer="welfare")
low, high = 0.1 * np.array(solution.error_interval)  # as discounted shares of the steps
print(f"{solution.status} after {solution.env_steps:,} steps: {low:.1%} to {high:.1%} of steps on the top row")

played = rollout(source, solution, episodes=5000)
shares = 0.1 * np.diff(played.visits("top"), prepend=0) @ 0.9 ** np.arange(49)
print(f"Played: {shares.mean():.1%}, which is {'inside' if low <= shares.mean() <= high else 'outside'} the interval")
