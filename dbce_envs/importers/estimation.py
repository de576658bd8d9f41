"""A game estimated from rollouts of an env that has finitely many states."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pettingzoo import AECEnv, ParallelEnv

from dbce_envs.importers import cuts
from dbce_envs.importers.exploration import Explorer
from dbce_envs.importers.ledger import without_rounding
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import NOTHING_TO_READ, Options, Seen
from dbce_envs.importers.rules import Costs, Labels, label_weights
from dbce_envs.importers.simulator import Simulator, StateOf
from dbce_envs.importers.tally import Steps, Tally
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.actions import Menu
from dbce_envs.model.checks import Bools, Floats, Ints, whole_number
from dbce_envs.model.ending import discount_of_estimate
from dbce_envs.outcomes import Outcomes

ABSENT = "absent"
"""The one action of an agent who is not playing."""


def from_rollouts(
    env: ParallelEnv[Any, Any, Any],
    steps: int = 20_000,
    *,
    state: StateOf | None = None,
    discount: float = 0.99,
    labels: Labels | None = None,
    costs: Costs | None = None,
    seed: int = 0,
    episode_steps: int = 250,
    ends_on_truncation: bool = False,
    max_states: int = 10_000,
) -> MarkovGame:
    """Play `env`, steering to what has been tried least, and return the game of the frequencies seen.

    The result is an estimate, and a certificate holds for it, not for the env: for that, solve a `Simulator`. Its
    `visits` and `coverage` say how well each state and joint action was tried. A pair that was never tried is guessed,
    with a warning, to stay where it is, pay each agent the least reward seen, and have the highest costs seen.

    Args:
        state: `state(env, observations)` gives a hashable state, which must decide what can happen next. Text is
            also the state's name. By default `env.state()` if the env has a `state_space`, else all observations.
        labels: for each label, a function that gives the weight of such a state. With no `state`, it may be a
            function of the state's name instead, such as `"3_3"`.
        costs: as for a `Simulator`. The estimate has their means.
        episode_steps: an episode is cut off after this many steps. The estimate ends in any state that episodes reach
            only then, with a warning if that can matter.
        ends_on_truncation: whether the game is over when the env truncates an episode.
        max_states: stops an env whose states never run out.
    """
    if not isinstance(env, ParallelEnv):
        hint = " pettingzoo.utils.aec_to_parallel converts it." * isinstance(env, AECEnv)
        raise TypeError(
            f"Expected a PettingZoo parallel env, not {type(env).__name__}.{hint} A Simulator takes others."
        )
    whole_number("steps", steps, 1)
    simulator = Simulator(
        env,
        state=state,
        labels=labels,
        costs=costs,
        discount=discount,
        episode_steps=episode_steps,
        ends_on_truncation=ends_on_truncation,
        max_states=max_states,
    )
    probe = Probe(simulator)
    explorer = Explorer(probe, whole_number("seed", seed, 0))
    explorer.restart(min(1000, steps // 20 + 1))
    explorer.explore(steps)

    tally = explorer.ledger.tally()
    order = met(probe, tally)
    seen = [probe.seen[s] for s in order]
    if state is not None:
        weights = weights_of(labels, seen)
    else:
        weights = {label: _either(label, weigh, seen) for label, weigh in (labels or {}).items()}
    tally = without_rounding(tally).renumbered(order, explorer.width)
    starts = np.array([explorer.starts[s] for s in order.tolist()], float)
    cut_off = cuts.cut_off(probe, explorer.ledger)
    game = estimated(probe, tally, starts, order, weights, cut_off)
    if game.discount != discount:
        game = game.replace(discount=discount)  # which says where play can go on for ever
    agents = range(game.n_agents)
    game = _with_outcomes(game, tally.columns(agents), _counted_steps(explorer, order).columns(agents))
    if (coverage := game.coverage) is not None and coverage.untried:
        warnings.warn(f"{coverage} See game.coverage, and take more steps.", RuntimeWarning, stacklevel=2)
    if len(cut_off) and discount**episode_steps > cuts.NEGLIGIBLE:
        states = names.listing((game.state_names[s] for s in order.searchsorted(cut_off)), most=3)
        message = f"The estimate ends in {states}, though the env would go on. Raise episode_steps to see what follows."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if cuts.may_be_an_end(probe, explorer.ledger, Steps.joined(explorer.log)):
        warnings.warn(cuts.MAY_BE_AN_END, RuntimeWarning, stacklevel=2)
    return game


def estimated(
    probe: Probe,
    tally: Tally,
    starts: Floats,
    order: Ints,
    labels: dict[str, list[float]] | None = None,
    cut_off: Iterable[int] = (),
) -> MarkovGame:
    """The game of the frequencies seen. It has the probe's states in this `order`, as `tally` and `starts` must.

    Without the weights of `labels` it is a simulator's game: it has those labels, and knows the env's own states.
    It ends in the probe's states that are `cut_off`, for want of anything known to follow.
    """
    ends, no_options = set(cut_off), ((),) * len(probe.agents)
    seen = [probe.seen[s]._replace(options=no_options) if s in ends else probe.seen[s] for s in order]
    playable = np.zeros((len(order), probe.width), bool)
    for row, state in zip(playable, order, strict=True):
        row[probe.menus[state]] = state not in ends
    menus = {options: menu_of(probe, options) for options in {each.options for each in seen}}
    wanted, keys = [each.name for each in seen], None
    if labels is None:
        labels, keys = weights_of(probe.simulator.labels, seen), _keys(seen)
        live = {each.name for each in seen if any(each.options)}
        wanted = [each.name + "_end" * (each.name in live and not any(each.options)) for each in seen]
    transitions, rewards = tally.columns(range(len(probe.agents))).tables(playable)
    # A cost that the env reports gives way to a state of the same name.
    unclear = set(probe.cost_names).intersection(wanted).difference(probe.simulator.costs or ()) | probe.unreadable
    columns = {name: k for k, name in enumerate(probe.cost_names, len(probe.agents)) if name not in unclear}
    return MarkovGame(
        transitions,
        rewards,
        probe.counts,
        starts / starts.sum(),
        discount_of_estimate(probe.simulator.discount, transitions, playable),
        name=f"{probe.name} (estimate)",
        agent_names=list(map(str, probe.agents)),
        agent_ids=probe.agents,
        state_names=names.unique(wanted),
        action_names=probe.action_names,
        state_actions={s: menus[each.options] for s, each in enumerate(seen) if any(each.options)},
        terminal=np.flatnonzero(~playable.any(axis=1)).tolist(),
        visits=tally.tries(playable.size).reshape(playable.shape),
        labels=labels,
        state_keys=keys,
        **estimated_costs(tally, columns, playable, transitions),
    )


def estimated_costs(
    tally: Tally, columns: Mapping[str, int], playable: Bools, transitions: sp.csr_array
) -> dict[str, Any]:
    """A game's `costs` and `cost_chances`, from these `columns` of the tally that gave its `transitions`."""
    if not columns:
        return {"costs": {}, "cost_chances": {}}
    spent, tries = tally.columns(list(columns.values())), tally.tries(playable.size)
    means = spent.costs(playable)
    costs, chances = {}, {}
    for k, name in enumerate(columns):
        costs[name] = means[:, :, k]
        if spent.is_a_coin(k):
            odds = spent.times / tries[spent.pair] * spent.mean[:, k].clip(0, 1)
            guessed = sp.diags_array(costs[name].ravel() * (tries == 0)) @ transitions
            chances[name] = sp.csr_array((odds, (spent.pair, spent.after)), transitions.shape) + guessed
    return {"costs": costs, "cost_chances": chances}


def weights_of(labels: Labels | None, seen: Sequence[Seen]) -> dict[str, list[float]]:
    """A label that cannot read what the env shows at the end of an episode, or after a cut, does not apply there."""

    def forgiving(weigh: Callable[[Any], float]) -> Callable[[Seen], float]:
        def weight(state: Seen) -> float:
            try:
                return weigh(state.shown)
            except NOTHING_TO_READ:
                if state.is_blank or state.is_out_of_time:
                    return 0.0
                raise

        return weight

    return label_weights({label: forgiving(weigh) for label, weigh in (labels or {}).items()}, seen)


def menu_of(probe: Probe, options: Options) -> Menu:
    return tuple(
        tuple(name if k in own else None for k, name in enumerate(every)) if own else (ABSENT,)
        for every, own in zip(probe.action_names, map(set, options), strict=True)
    )


def met(probe: Probe, tally: Tally) -> Ints:
    """The states that can be played, or that a step of the `tally` led to. Others are only a time limit's doing."""
    is_met = np.array([len(menu) > 0 for menu in probe.menus])
    is_met[tally.after] = True
    return np.flatnonzero(is_met)


def in_order(seen: Sequence[Seen], states: Ints) -> Ints:
    """The `states` by their values, or failing that by name. Where the game is over comes last of like values."""
    try:
        order = sorted(states.tolist(), key=lambda s: (seen[s].value, not any(seen[s].options), seen[s].options))
    except TypeError:
        order = sorted(states.tolist(), key=lambda s: (seen[s].name, not any(seen[s].options), seen[s].options))
    return np.array(order, np.intp)


def _counted_steps(explorer: Explorer, order: Ints) -> Steps:
    """The steps behind the explorer's tally, with state `order[s]` as `s`. The `order` is a rising one."""
    steps, ledger, width = Steps.joined(explorer.log), explorer.ledger, explorer.width
    steps = steps.where((steps.age != ledger.limit) | ~np.isin(steps.pair, ledger.earlier.pair))
    pairs = order.searchsorted(steps.pair // width) * width + steps.pair % width
    return steps._replace(pair=pairs, after=order.searchsorted(steps.after))


def _keys(seen: Sequence[Seen]) -> dict[str, int]:
    """A key that several states share stands for the one in which play goes on; for none, if there are more."""
    owners: dict[str, list[int]] = {}
    for s, each in enumerate(seen):
        for key in dict.fromkeys(each.keys):
            owners.setdefault(key, []).append(s)
    live = {key: [s for s in states if any(seen[s].options)] or states[:1] for key, states in owners.items()}
    return {key: states[0] for key, states in live.items() if len(states) == 1}


def _with_outcomes(game: MarkovGame, tally: Tally, steps: Steps) -> MarkovGame:
    """`game`, whose env pays the rewards that were seen if they are random."""
    if not tally.moments(tally.pair, game.allowed.size)[2].any():
        return game
    rows, times = np.unique(np.column_stack([steps.pair, steps.after, steps.rewards]), axis=0, return_counts=True)
    (pair, after), tries = rows[:, :2].T.astype(np.intp), tally.tries(game.allowed.size)
    idle = np.flatnonzero((tries == 0) & game.allowed.ravel())
    guesses = idle, np.ones(len(idle)), idle // game.n_joint_actions, game.rewards.reshape(len(tries), -1)[idle]
    columns = zip((pair, times / tries[pair], after, rows[:, 2:]), guesses, strict=True)
    return game.replace(outcomes=Outcomes._make(map(np.concatenate, columns)))


def _either(label: str, weigh: Callable[[Any], float], seen: Sequence[Seen]) -> list[float]:
    """The weights of a label that is written for the states' values, or for their names.

    It is for the names if it fails on the values, tells some names apart, or tells nothing apart and holds of them.
    """
    given = [each.given for each in seen]
    by_name, by_value = _tried(weigh, [each.name for each in seen]), _tried(weigh, given)
    if by_name is None:
        return [weigh(value) for value in given]
    if by_value is None or by_value == by_name:
        return by_name
    tells_names, tells_values = len(set(by_name)) > 1, len(set(by_value)) > 1
    for_names = tells_names or (not tells_values and any(by_name))
    if tells_names == tells_values:
        warnings.warn(
            f"The label {label!r} gives other weights for the observations than for the states' names, such as "
            f"{seen[0].name!r}. The {'names' if for_names else 'observations'} were used. Give state= to settle it.",
            stacklevel=4,
        )
    return by_name if for_names else by_value


def _tried(weigh: Callable[[Any], float], states: Sequence[Any]) -> list[float] | None:
    try:
        return [float(weigh(state)) for state in states]
    except Exception:  # whatever a function raises when it is given the wrong kind of thing
        return None
