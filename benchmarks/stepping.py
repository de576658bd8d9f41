"""The speed of `step` against PettingZoo's rock-paper-scissors, and of the batched sampler against `step`.

    pip install pygame-ce    # PettingZoo's rock-paper-scissors imports it
    python benchmarks/stepping.py

Both envs check their actions and give their default observations. They play episodes of up to 250 steps, resets
included, with random Python integers drawn beforehand as actions. The sampler's time includes its set-up and its own
draws of actions. It pads episodes that end early, so its target is for games that never end. Times are CPU times: the
median of several rounds, in each of which every contender takes a turn. The exit status is 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

from pettingzoo import ParallelEnv

import dbce_envs
from dbce_solver import sample

STEPS, EPISODES = 250, 10_000
STEP_TARGET, SAMPLE_TARGET, MEMORY_TARGET = 10, 50, 1.5


def rock_paper_scissors() -> ParallelEnv[str, Any, Any]:
    try:
        from pettingzoo.classic.rps import rps
    except ImportError as error:
        sys.exit(f"PettingZoo's rock-paper-scissors cannot be imported ({error}): pip install pygame-ce")
    env: ParallelEnv[str, Any, Any] = rps.parallel_env(max_cycles=STEPS)
    return env


def stepping(env: ParallelEnv[str, Any, Any], episodes: int) -> Callable[[], int]:
    """A function that plays the episodes and returns the number of steps, after making sure that checks are on."""
    spaces: list[Any] = [env.action_space(agent) for agent in env.possible_agents]
    for seed, space in enumerate(spaces):
        space.seed(seed)
    env.reset(seed=0)
    try:
        env.step(dict.fromkeys(env.possible_agents, 99))
    except (AssertionError, ValueError):
        pass
    else:
        sys.exit(f"{env} accepted an action that does not exist.")
    plan: list[list[dict[str, int]]] = []
    for episode in range(episodes):
        _, infos = env.reset(seed=None if episode else 0)
        plan.append([])
        while env.agents:
            masks = (infos[agent].get("action_mask") for agent in env.agents)
            parts = (int(space.sample(mask)) for space, mask in zip(spaces, masks, strict=True))
            plan[-1].append(dict(zip(env.agents, parts, strict=True)))
            infos = env.step(plan[-1][-1])[4]

    def play() -> int:
        for number, episode in enumerate(plan):
            env.reset(seed=None if number else 0)
            for actions in episode:
                env.step(actions)
        return sum(map(len, plan))

    return play


def sampling(game: dbce_envs.MarkovGame, episodes: int) -> int:
    return int(sample(game, "random", episodes=episodes, steps=STEPS).lengths.sum())


def steps_a_second(contenders: dict[Any, Callable[[], int]], rounds: int) -> dict[Any, float]:
    rates: dict[Any, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, play in contenders.items():
            began = time.process_time()
            rates[name].append(play() / (time.process_time() - began))
    return {name: statistics.median(own) for name, own in rates.items()}


def speed(rounds: int) -> bool:
    contenders: dict[Any, Callable[[], int]] = {"rps": stepping(rock_paper_scissors(), 8)}
    for name in dbce_envs.GAMES:
        env = dbce_envs.parallel_env(name, max_cycles=STEPS)
        contenders[name, "step"] = stepping(env, 100)
        contenders[name, "sample"] = partial(sampling, env.model, EPISODES)
    rate, met = steps_a_second(contenders, rounds), True
    print(f"| Game | `step`, steps/s | Times RPS | `sample`, steps/s | Times `step` |\n|---|{'---:|' * 4}")
    print(f"| PettingZoo's RPS | {rate['rps']:,.0f} | 1 | | |")
    for name in dbce_envs.GAMES:
        step, batch = rate[name, "step"], rate[name, "sample"]
        print(f"| `{name}` | {step:,.0f} | {step / rate['rps']:.0f} | {batch:,.0f} | {batch / step:.0f} |")
        met &= step >= STEP_TARGET * rate["rps"] and (
            batch >= SAMPLE_TARGET * step or bool(dbce_envs.make_game(name).terminal)
        )
    return met


def memory() -> bool:
    """The sampler's peak against the arrays that it returns, for a small game and for one of many states."""
    print(f"\n| Game | States | Steps kept | Result, MB | Peak, MB |\n|---|{'---:|' * 4}")
    met = True
    for game in (dbce_envs.make_game("hunters"), dbce_envs.make_game("warehouse", size=8)):
        extras = []
        for episodes in (400, 4_000, 40_000):
            tracemalloc.start()
            run = sample(game, "random", episodes=episodes, steps=STEPS)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            kept = run.states.nbytes + run.actions.nbytes + run.rewards.nbytes
            print(f"| `{game.name}` | {game.n_states:,} | {episodes * STEPS:,} | {kept / 1e6:.1f} | {peak / 1e6:.1f} |")
            extras.append((kept, peak))
        (least_kept, least_peak), (most_kept, most_peak) = extras[0], extras[-1]
        met &= most_peak - least_peak <= MEMORY_TARGET * (most_kept - least_kept)
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 101), metavar="N", help="5 by default")
    fast, lean = speed(parser.parse_args().rounds), memory()
    verdict = {True: "met", False: "MISSED"}
    print(
        f"\n`step` {STEP_TARGET} times RPS and `sample` {SAMPLE_TARGET} times `step` in endless games: {verdict[fast]}"
    )
    print(f"Peak memory grows by at most {MEMORY_TARGET} bytes for each byte kept: {verdict[lean]}")
    sys.exit(0 if fast and lean else 1)


if __name__ == "__main__":
    main()
