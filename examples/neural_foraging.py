"""A mediator for lbforaging at 8 x 8, which is to keep both foragers off the top row.

    pip install ".[neural,plot]" lbforaging
    python examples/neural_foraging.py

It writes the learning curve to `neural-foraging.png`.
"""

import gymnasium
import lbforaging  # noqa: F401 (registers its envs)

from dbce_envs import Simulator
from dbce_solver import Safety, neural, plots, rollout

FORAGING = Simulator(
    lambda: gymnasium.make("Foraging-8x8-2p-2f-v3", disable_env_checker=True),
    labels={"top": lambda seen: any(own[6] == 0 for own in seen)},  # an agent's own row follows the two foods
    discount=0.9,
    episode_steps=49,  # lbforaging terminates at step 50, which its observations do not show
)


def main(max_steps=200_000, episodes=200):
    safe = neural.solve(FORAGING, Safety("top"), max_steps=max_steps, progress=True)
    print(safe)
    plots.convergence(safe).savefig("neural-foraging.png")

    for name, policy in {"at random": "random", "keeping off": safe}.items():
        played = rollout(FORAGING, policy, episodes=episodes)
        eaten, top = played.returns.sum(axis=1).mean(), played.share("top")
        print(f"Played {name}: {eaten:.0%} of the food eaten, and {top:.0%} of the steps on the top row")

    seen = neural.assess(FORAGING, safe, max_steps=max_steps, progress=True)
    print(seen)
    return safe, seen


if __name__ == "__main__":
    main()
