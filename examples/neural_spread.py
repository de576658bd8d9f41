"""A mediator for MPE's simple_spread with three agents, who are to keep out of a disc that no reward mentions.

    pip install ".[neural,plot]" mpe2
    python examples/neural_spread.py

The landmarks may lie in the disc, so keeping out takes a fine. It writes the learning curve to `neural-spread.png`.
"""

import numpy as np
from mpe2 import simple_spread_v4

from dbce_envs import Simulator
from dbce_solver import Safety, neural, plots, rollout

AGENTS, RADIUS = 3, 0.4


def in_disc(state):
    """The state is all the observations, and an agent's own position is the third and fourth number of its own."""
    return (np.linalg.norm(state.reshape(AGENTS, -1)[:, 2:4], axis=1) < RADIUS).any()


SPREAD = Simulator(
    lambda: simple_spread_v4.parallel_env(N=AGENTS, max_cycles=25),
    state=lambda env, observations: env.state(),
    labels={"disc": in_disc},
    discount=0.9,
)


def main(max_steps=200_000, episodes=200):
    safe = neural.solve(SPREAD, Safety("disc"), fine=0.3, max_steps=max_steps, progress=True)
    free = neural.solve(SPREAD, max_steps=max_steps, progress=True)
    print(safe)
    plots.convergence(safe).savefig("neural-spread.png")

    for name, policy in {"at random": "random", "with nothing asked": free, "keeping out": safe}.items():
        played = rollout(SPREAD, policy, episodes=episodes, steps=25)
        print(f"Played {name}: a return of {played.returns.mean():.1f}, and {played.share('disc'):.0%} in the disc")

    seen = neural.assess(SPREAD, safe, max_steps=max_steps, progress=True)
    print(seen)
    return safe, seen


if __name__ == "__main__":
    main()
