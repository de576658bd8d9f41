"""Episodes that stop before their game is over: cut by the env, or by the simulator's own `episode_steps`."""

import numpy as np

from dbce_envs.importers.ledger import Ledger
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.tally import Steps
from dbce_envs.model.checks import Bools, Ints

NEGLIGIBLE = 1e-6
"""What lies beyond `episode_steps` is left out if no policy gets there with over this discounted chance."""

TELLING_CUTS = 5
"""So many cuts of one sort are no coincidence."""

MAY_BE_AN_END = (
    "The env truncates episodes after certain moves, or at no fixed time. Play is valued as if it went on after that. "
    "If the game is really over there, give ends_on_truncation=True."
)


def cut_at(probe: Probe, ledger: Ledger) -> int | None:
    """The steps after which `episode_steps` stopped the longest episodes; None if they ended by themselves."""
    longest = ledger.age + 1
    is_ours = not ledger.is_cut and longest >= probe.simulator.episode_steps
    return longest if is_ours and _would_go_on(probe, ledger) else None


def truncated_at(probe: Probe, ledger: Ledger) -> int | None:
    """The steps after which the env's time limit stopped play that the estimate carries on; None if it did not."""
    return ledger.age + 1 if ledger.is_cut and _would_go_on(probe, ledger) else None


def cut_off(probe: Probe, ledger: Ledger) -> Ints:
    """The states that nobody has played in, because episodes got there only as `episode_steps` stopped them."""
    if ledger.age + 1 < probe.simulator.episode_steps:
        return np.zeros(0, np.intp)
    unplayed = np.setdiff1d(ledger.last.after, ledger.tally().pair // probe.width)
    return unplayed[_is_playable(probe)[unplayed]]


def is_too_early(probe: Probe, steps: Steps) -> bool:
    """Whether `episode_steps` stops play that is still getting somewhere: to states that no first half reaches.

    The furthest of them has had few tries, so it may look like a dead end when it is only slow to leave.
    """
    early = steps.pair[steps.age <= probe.episode_steps // 2] // probe.width
    stopped = steps.after[(steps.age + 1 == probe.episode_steps) & ~steps.is_cut]
    is_late = _is_playable(probe)[stopped] & ~np.isin(stopped, early)
    return bool(np.count_nonzero(is_late) >= TELLING_CUTS)


def may_be_an_end(probe: Probe, ledger: Ledger, steps: Steps) -> bool:
    """Whether the env's truncations look like the end of its game, and the estimate plays on after them.

    A time limit cuts at one age, and whatever is played then. So it is suspect if a pair is truncated at a lower age,
    or comes up only in the step that is truncated.
    """
    cut = steps.where(steps.is_cut & _is_playable(probe)[steps.after])
    is_suspect = (cut.age < ledger.age) | ~np.isin(cut.pair, ledger.earlier.pair)
    return bool(np.bincount(cut.pair[is_suspect]).max(initial=0) >= TELLING_CUTS)


def _would_go_on(probe: Probe, ledger: Ledger) -> bool:
    return bool(_is_playable(probe)[ledger.last.after].any())


def _is_playable(probe: Probe) -> Bools:
    return np.array([len(menu) > 0 for menu in probe.menus])
