"""Learners in Chicken come to obey a mediator whose advice is an equilibrium, and to cheat one whose advice is not.

    python examples/obey_the_mediator.py

A learner keeps only the average reward of each action after each signal. Nothing tells it what a signal means. Two such
learners who start together can settle on any equilibrium, such as one driver always daring. So they join one at a time,
as newcomers join a road: the first learns beside a driver who obeys, and the second then takes that driver's place.
"""

import numpy as np

from dbce_solver import certify, mediated

# The chances of (swerve, swerve), (swerve, dare), (dare, swerve) and (dare, dare). Under Aumann's advice, obeying is
# strictly best. solve("chicken", prefer="welfare") pays a little more, but leaves a driver who is told to swerve with
# no reason to prefer either action.
MEDIATORS = {"Aumann's mediator": [[1 / 3, 1 / 3, 1 / 3, 0]], "A mediator who is too kind": [[0.8, 0.1, 0.1, 0]]}
ACTIONS = ("swerve", "dare")


class Learner:
    """Q-learning for a game in which no action bears on the future."""

    def __init__(self, rng):
        self.rng, self.q, self.tries = rng, np.zeros((2, 2)), np.zeros((2, 2))  # by signal and action

    def policy(self, observations):
        """The best action for each observation, whose last two numbers are the signal."""
        return self.q[observations[:, -2:].argmax(axis=1)].argmax(axis=1)

    def act(self, observation):
        """It explores less and less."""
        explores = self.rng.random() < (1 + self.tries.sum() / 1000) ** -2
        return self.rng.integers(2) if explores else self.policy(observation[None])[0]

    def learn(self, observation, action, reward):
        pair = observation[-2:].argmax(), action
        self.tries[pair] += 1
        self.q[pair] += (reward - self.q[pair]) / self.tries[pair]


def play(env, learners, steps, seed):
    """A driver who is not among the learners does as it is told."""
    seen, _ = env.reset(seed=seed)
    for _ in range(steps):
        actions = {agent: own[-2:].argmax() for agent, own in seen.items()}
        actions |= {agent: learner.act(seen[agent]) for agent, learner in learners.items()}
        after, rewards, *_ = env.step(actions)
        for agent, learner in learners.items():
            learner.learn(seen[agent], actions[agent], rewards[agent])
        seen = after if env.agents else env.reset()[0]


def trained(env, seed=0):
    rng, learners = np.random.default_rng(seed), {}
    for newcomer in env.possible_agents:
        learners[newcomer] = Learner(rng)
        play(env, learners, 10_000, int(rng.integers(2**31)))
    return learners


if __name__ == "__main__":
    habits, certificates = {}, {}
    for name, advice in MEDIATORS.items():
        env = mediated("chicken", advice)
        learners = trained(env)
        habits[name] = [learner.q.argmax(axis=1).tolist() for learner in learners.values()]
        certificates[name] = found = certify(env, {agent: learner.policy for agent, learner in learners.items()})
        print(f"{name}:")
        for agent, (if_swerve, if_dare) in zip(learners, habits[name], strict=True):
            print(f"  Told to swerve, {agent} will {ACTIONS[if_swerve]}. Told to dare, it will {ACTIONS[if_dare]}.")
        print(f"  They earn {found.start_values.round(2)}. Each could gain {found.deviation_gains.round(2)} more.")
