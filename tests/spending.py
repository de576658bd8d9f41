"""Questions about costs and returns, drawn from a seed: for the generated games, the games at the edges, and envs."""

from typing import NamedTuple

import edges
import generators
import habits
import numpy as np
import oracle
from generators import pick
from sealed import Sealed

from dbce_envs import MarkovGame, Simulator, with_horizon
from dbce_solver import AtLeast, AtMost, Budget, EqualReturns, Fairness, Guarantee, Requirement, Safety


class Case(NamedTuple):
    """As in `generators`. If the question is a linear program, it has the `terms` that `oracle.best_plan` takes."""

    game: MarkovGame
    requirement: Requirement
    prefer: str | None
    error: object
    terms: list | None = None


def with_costs(game, rng):
    """`fuel` has any unit, and may be rare or have refunds. `clash` is 0 or 1."""
    shape = game.allowed.shape
    fuel = (rng.random(shape) - pick(rng, 0, 0, 0.3)) * (rng.random(shape) < pick(rng, 1, 1, 0.2))
    clash = rng.random(shape) < pick(rng, 0.05, 0.3)
    return game.replace(costs={"fuel": pick(rng, 1, 1, 1e-3, 1e4) * fuel, "clash": clash})


def drawn(seed):
    """Limits lie near what some policy reaches, so that they may or may not be met."""
    rng = np.random.default_rng([seed, 2])
    game = with_costs(generators.family_of(seed)(rng), rng)
    has_horizon = game.allowed.size <= 1000 and game.n_states <= 40 and rng.random() < 0.4
    if has_horizon:
        game = with_horizon(game, pick(rng, 2, 4, 7)).replace(discount=pick(rng, 1, game.discount))
    some, prefer = oracle.random_policy(game, seed), pick(rng, None, None, "welfare", "egalitarian")
    if rng.random() < 0.6:
        requirement, terms = on_totals(game, some, rng)
        return Case(game, requirement, prefer, lambda policy: oracle.sum_of_largest(game, policy, terms), terms)
    requirement, error = undiscounted(game, some, has_horizon, rng)
    return Case(game, requirement, prefer, error)


def on_totals(game, some, rng):
    def near(table):
        total = oracle.total(game, some, table)
        return total + abs(total) * pick(rng, -0.6, -0.2, 0.1)

    fuel, clash, pay = game.costs["fuel"], game.costs["clash"], np.moveaxis(game.rewards, 2, 0)
    limit, clashes, least, within = near(fuel), near(clash), -near(-pay[-1]), pick(rng, 0, 0, 0.1)
    budget, guarantee = [(fuel, limit)], [(-pay[-1], -least)]
    questions = [
        (Budget("fuel", limit), [budget]),
        (Budget("fuel", limit) + 2 * Budget("clash", clashes), [budget, [(2 * clash, 2 * clashes)]]),
        (Guarantee(game.agent_names[-1], least), [guarantee]),
        (Guarantee(game.n_agents - 1, least) + Budget("fuel", limit), [guarantee, budget]),
    ]
    if game.discount < 1:
        gap = clash - game.labels["bad"][:, None]
        questions += [(Safety("clash"), [[(clash, 0)]]), (Fairness("clash", "bad"), [[(gap, 0), (-gap, 0)]])]
    if game.n_agents > 1:
        gaps = [(first - second, within) for first in pay for second in pay]
        questions += [(EqualReturns(within=within), [gaps])] * 2
    return pick(rng, *questions)


def undiscounted(game, some, must_end, rng):
    def mean(policy, name):
        return oracle.share(game, policy, (policy * game.costs[name]).sum(axis=1), "steps")

    def in_all(policy):
        return oracle.total(game.replace(discount=1), policy, game.costs["fuel"])

    def ever(policy, events=game.costs["clash"]):
        return oracle.chance_of(game, policy, events)

    either = np.maximum(game.costs["clash"], game.labels["bad"][:, None])
    limit, share = mean(some, "fuel") * pick(rng, 0.5, 0.9), pick(rng, 0.02, 0.1, 0.4)
    questions = [
        (Budget("fuel", limit, per="step"), lambda policy: max(mean(policy, "fuel") - limit, 0)),
        (AtMost("clash", share, of="steps"), lambda policy: max(mean(policy, "clash") - share, 0)),
        (Safety("clash", of="episodes"), ever),
        (AtLeast("clash", share, of="episodes"), lambda policy: max(share - ever(policy), 0)),
        (AtMost(["clash", "bad"], share, of="episodes"), lambda policy: max(ever(policy, either) - share, 0)),
    ]
    if must_end:
        most = in_all(some) * pick(rng, 0.5, 0.9)
        questions += [(Budget("fuel", most, per="episode"), lambda policy: max(in_all(policy) - most, 0))] * 2
    return pick(rng, *questions)


def at_the_edges(seed, figure_of):
    """`figure_of(game, rng, part)` is what the part is about under some policy. Limits lie near that."""
    rng = np.random.default_rng([seed, 3])
    game = edges.family_of(seed)(rng)
    shape = game.allowed.shape
    game = game.replace(costs={"fuel": rng.integers(4, size=shape) / 4, "harm": rng.random(shape) < 0.3})
    kinds = [
        lambda level: Budget("fuel", level),
        lambda level: Budget("fuel", level, per="step"),
        lambda level: AtMost("harm", min(level, 1), of="episodes"),
        lambda level: AtLeast("harm", min(level, 1), of="episodes"),
        lambda level: Guarantee(game.n_agents - 1, level),
        *[lambda level: EqualReturns(within=abs(level) / 2)] * (game.n_agents > 1),
    ]
    kind = pick(rng, *kinds)
    level = float(np.clip(figure_of(game, rng, kind(0)), -1e15, 1e15)) * pick(rng, 0.25, 0.9, 1.5)
    return edges.Case(game, kind(level), pick(rng, None, "welfare", "welfare", "egalitarian"))


class Metered(Sealed):
    """The first agent has `meter(state, joint action, next state, rng)` as its `info["cost"]`."""

    def __init__(self, game, meter):
        super().__init__(game)
        self._game, self._meter, self._rng = game, meter, np.random.default_rng(0)

    def reset(self, seed=None, options=None):
        self._rng = self._rng if seed is None else np.random.default_rng([seed, 1])
        seen, infos = super().reset(seed)
        self._state = seen[self.possible_agents[0]]
        return seen, infos

    def step(self, actions):
        seen, *rest, infos = super().step(actions)
        first, joint = self.possible_agents[0], np.ravel_multi_index(list(actions.values()), self._game.action_counts)
        infos[first]["cost"] = self._meter(self._state, joint, seen[first], self._rng)
        self._state = seen[first]
        return seen, *rest, infos


def metered(game, meter, **options):
    return Simulator(
        lambda: Metered(game, meter),
        state=lambda _, seen: next(iter(seen.values())),
        discount=game.discount,
        **options,
    )


def in_an_env(seed):
    """A case whose game is the truth, and a simulator of it. Its cost is random, and may go with the next state."""
    rng = np.random.default_rng([seed, 4])
    game = oracle.random_game("general", pick(rng, 2, 3, 5), pick(rng, (2, 2), (3, 2)), seed, pick(rng, 0.5, 0.9))
    game = habits.with_an_end(game.replace(labels={"bad": np.eye(game.n_states)[0]}), rng)
    law = pick(rng, "coin", "coin", "rare coin", "lognormal", "normal")
    means = rng.random((*game.allowed.shape, game.n_states)) ** 3 * (0.002 if law == "rare coin" else 0.5)
    by_move = game.transitions.toarray().reshape(means.shape) * means
    table = by_move.sum(axis=2) * (np.arange(game.n_states) != game.terminal[0])[:, None]

    def meter(state, joint, after, rng):
        mean = means[state, joint, after]
        if law == "normal":
            return mean + rng.normal()
        return mean * rng.lognormal(-0.5, 1) if law == "lognormal" else float(rng.random() < mean)

    def total(policy):
        return oracle.total(game, policy, table)

    def mean(policy):
        return oracle.share(game, policy, (policy * table).sum(axis=1), "steps")

    def gap(policy):
        return np.ptp(game.initial @ oracle.evaluate(game, policy)[1])

    questions = [
        (Budget("cost", -1), lambda policy: total(policy) + 1),
        (Budget("cost", -1, per="step"), lambda policy: mean(policy) + 1),
        (Budget("cost", -1, per="episode"), lambda policy: oracle.total(game.replace(discount=1), policy, table) + 1),
        (EqualReturns() + Budget("cost", -1), lambda policy: gap(policy) + total(policy) + 1),
    ]
    if "coin" in law:
        questions += [
            (Safety("cost", of="episodes"), lambda policy: oracle.chance_of(game, policy, table, by_move))
        ] * 3
    requirement, error = pick(rng, *questions)
    return Case(game, requirement, None, error), metered(game, meter)
