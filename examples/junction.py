"""Two cars cross a junction. Limit the chance of a crash, and play the result."""

from itertools import product

from dbce_envs import from_rule
from dbce_solver import AtMost, baselines, sample, solve

JUNCTION, HOME = 2, 3
MOVING = {"go": 0.9, "brake": 0.01}  # the chance of moving on a cell; brakes can fail


def rule(state, actions):
    """Yield each outcome's chance, next state and rewards. A state is the two cars' cells, and None is the end."""
    if state == "crash":
        yield 1.0, None, [-15, -15]
        return
    odds = [0.0 if cell == HOME else MOVING[action] for cell, action in zip(state, actions, strict=True)]
    for north, east in product((0, 1), repeat=2):
        chance = (odds[0] if north else 1 - odds[0]) * (odds[1] if east else 1 - odds[1])
        cells = (state[0] + north, state[1] + east)
        if chance:
            after = "crash" if cells == (JUNCTION, JUNCTION) else None if cells == (HOME, HOME) else cells
            yield chance, after, [-1 * (cell != HOME) for cell in state]  # each step on the road costs 1


cars = {"north": list(MOVING), "east": list(MOVING)}
game = from_rule(rule, (0, 0), cars, labels={"crashed": lambda state: state == "crash"}, discount=1)
limit = AtMost("crashed", 0.005, of="episodes")

solutions = {
    "No limit": solve(game, prefer="welfare"),
    "Equilibrium": solve(game, limit, prefer="welfare"),
    "If both had to obey": baselines.planner(game, limit),
}
for name, found in solutions.items():
    played = sample(game, found, episodes=20_000, steps=100)
    certified, seen = found.certificate.share("crashed", of="episodes"), played.share("crashed", of="episodes")
    print(f"{name}: welfare {found.welfare:.2f}, crashes in {certified:.2%} of episodes ({seen:.2%} in play)")
