"""Sentences on what a result's figures leave out."""

import warnings
from collections.abc import Iterator

from dbce_envs.model import names
from dbce_envs.model.sheet import percent
from dbce_solver.neural.episodes import Episodes
from dbce_solver.neural.question import Question
from dbce_solver.neural.run import Run
from dbce_solver.requirements.parts import IdleRequirementWarning

NOTABLE = 0.05
"""A remark is due if more of the discounted steps than this share lie beyond the cuts."""

LOPSIDED = 100
"""One is also due if an agent's rewards range over more than so many times their usual size."""


def remarks(run: Run, played: Episodes) -> tuple[str, ...]:
    """`played` are the trial's episodes in which everyone obeyed."""
    return *_alarms(run), *_on_cuts(run.question, played), *_on_scale(run), *run.envs.remarks


def _alarms(run: Run) -> Iterator[str]:
    """These are often mistakes, so they are also warned of."""
    if run.envs.extremes.has_prizes_at_cuts:
        words = (
            "The env pays something special as it truncates an episode, and that step is left out. If the game ends "
            "there, give the Simulator ends_on_truncation=True."
        )
        warnings.warn(words, RuntimeWarning, stacklevel=5)
        yield words
    pairs = zip(run.question.quantities, run.envs.extremes.is_unseen, strict=True)
    for own in dict.fromkeys(quantity.names for quantity, is_unseen in pairs if is_unseen and quantity.names):
        words = f"No step of the run had any {names.listing(map(repr, own), separator=' or ')}."
        warnings.warn(words, IdleRequirementWarning, stacklevel=5)
        yield words


def _on_scale(run: Run) -> Iterator[str]:
    if (ratios := run.envs.extremes.lopsidedness).max() > LOPSIDED:
        yield (
            f"The rewards of {run.reader.agents[ratios.argmax()]} range over {ratios.max():.2g} times their usual "
            "size, so a network may overlook gains of that size. Make the largest penalties or prizes smaller."
        )


def _on_cuts(question: Question, played: Episodes) -> Iterator[str]:
    if not played.is_cut.any():
        return
    cut = f"{percent(played.is_cut.mean())} of the episodes were cut before the game ended"
    advice = (
        "If the env cut them, and its time limit is the end of the game, give the Simulator ends_on_truncation=True. "
        "Otherwise raise max_steps, or any episode_steps or time_limit that you gave."
    )
    is_total = (question.discounts == 1) & ~question.is_per_step
    if played.unplayed[:, is_total].any():
        yield f"{cut}, so a chance or a total with no discount may be far from its estimate. {advice}"
    elif (beyond := played.unplayed[:, 0].mean()) > NOTABLE:
        yield f"{percent(beyond)} of the discounted steps lie beyond the cuts, which widens the intervals. {advice}"
    if question.is_per_step.any():
        steps = played.lengths[played.is_cut][:, question.is_per_step].max()
        yield f"{cut}. A figure per step holds for the long run only if play settles within {steps // 2:,.0f} steps."
