"""Saving and loading games and solutions.

A file holds no figure of the certificate. Loading computes them from the policy and the game, and tests the status.
Only what the steps showed of a learned game is taken on trust, since the steps are not kept.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, get_args

from dbce_envs import MarkovGame
from dbce_envs.files import FilePath, check_writable
from dbce_envs.model import names
from dbce_envs.model.checks import real_number, whole_number
from dbce_envs.model.coverage import CAVEAT
from dbce_envs.model.policies import policy_of
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.evidence import judged
from dbce_solver.certificate.figures import Temptation
from dbce_solver.certificate.remarks import on_limits
from dbce_solver.certificate.verdict import Status, verdict_on_a_plan
from dbce_solver.play.networked import is_neural_solution
from dbce_solver.problem.concept import Concept
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.saving import archive
from dbce_solver.saving.encoding import decode_game, decode_requirement, encode_game, encode_requirement, text
from dbce_solver.saving.suffixes import check_suffix
from dbce_solver.solution import DefaultSteps, Iteration, Settings, Solution, Stop
from dbce_solver.solving.settings import settings_from

if TYPE_CHECKING:  # PyTorch is imported only for a file that holds a network
    from dbce_solver import neural

_WORDS = ("status", "reason", "algorithm", "stage", "stopped")
_OPTIONAL = ("bound", "modified_regret")


def save(
    game_or_solution: "MarkovGame | Solution | neural.Solution", path: FilePath, *, without_requirement: bool = False
) -> None:
    """Write a game, or a solution with its game, requirement and settings. The usual suffix is `.dbce`.

    A result of `neural.solve` is written with its network, and without its env. The file appears whole or not at all.

    Args:
        without_requirement: leave the requirement out. One that is a Python function cannot be saved otherwise.
    """
    if is_neural_solution(game_or_solution):
        return _save_network(game_or_solution, path, without_requirement)
    if not isinstance(game_or_solution, MarkovGame | Solution):
        raise TypeError(f"save takes a MarkovGame or a Solution and then a path, not {game_or_solution!r}.")
    check_destination(path)
    game = game_or_solution if isinstance(game_or_solution, MarkovGame) else game_or_solution.game
    data, arrays = encode_game(game)
    manifest: dict[str, Any] = {"game": data} if game.visits is None else {"note": CAVEAT, "game": data}
    if isinstance(solution := game_or_solution, Solution):
        manifest["solution"] = _encode(_without_requirement(solution) if without_requirement else solution)
        arrays = {**arrays, "policy": solution.policy}
    archive.write(path, manifest, arrays)


def load(path: FilePath) -> "MarkovGame | Solution | neural.Solution":
    """Open what `save` wrote. If a solution's stored status is not true, it gets the true one, with a warning."""
    manifest, arrays = archive.read(path)
    if "neural" not in manifest:
        return _checked(path, _decoded(path, manifest, arrays))
    from dbce_solver.saving import networks

    with _decoding(path):
        return networks.decode(manifest["neural"], arrays)


def load_table(path: FilePath) -> MarkovGame | Solution:
    """The same, for a file that must hold a game."""
    return _checked(path, load_unchecked(path))


def _checked(path: FilePath, stored: MarkovGame | Solution) -> MarkovGame | Solution:
    if isinstance(stored, MarkovGame):
        return stored
    solution = rechecked(stored)
    if solution.status != stored.status:
        warnings.warn(f"{path}: {solution.reason}", stacklevel=3)
    return solution


def check_destination(path: FilePath) -> None:
    """Refuse a path that `save` could not write, or should not."""
    check_suffix(path, "a saved file", ".dbce")
    check_writable(path)


def load_unchecked(path: FilePath) -> MarkovGame | Solution:
    """What a file holds, with the status that it claims."""
    manifest, arrays = archive.read(path)
    if "neural" in manifest:
        raise ValueError(f"{path} holds a network, and no game. Open it in Python, with dbce_solver.load.")
    return _decoded(path, manifest, arrays)


def _decoded(path: FilePath, manifest: dict[str, Any], arrays: archive.Arrays) -> MarkovGame | Solution:
    with _decoding(path):
        game = decode_game(manifest["game"], arrays)
        if "solution" not in manifest and "policy" not in arrays:
            return game
        data = manifest["solution"]
        requirement = None if data["requirement"] is None else decode_requirement(data["requirement"])
        if data["status"] not in get_args(Status) or data["stopped"] not in get_args(Stop):
            raise ValueError("its status is unknown.")
        known = {field.name for field in fields(Settings)}
        options = {key: value for key, value in data["settings"].items() if key in known}
        if data.get("default_steps"):
            options["max_steps"] = DefaultSteps(whole_number("max_steps", options["max_steps"], 1))
        evidence = _evidence(data.get("evidence"))
        settings, policy = settings_from("exact", options), policy_of(game, arrays["policy"])
        solution = Solution(
            certificate=Certificate(
                game, policy, requirement, evidence=evidence, tolerance=settings.tolerance, concept=Concept.of(settings)
            ),
            settings=settings,
            env_steps=whole_number("env_steps", data["env_steps"], 0),
            seconds=real_number("seconds", data["seconds"]),
            history=tuple(map(_iteration, data["history"])),
            evidence=evidence,
            obstacle=_obstacle(data.get("obstacle")),
            **{key: _optional(key, data[key]) for key in _OPTIONAL},
            **{key: text(data[key]) for key in _WORDS},
        )
    if later := sorted(data["settings"].keys() - known):
        warnings.warn(f"{path} has settings that this release does not know: {names.listing(later)}.", stacklevel=3)
    return solution


def rechecked(stored: Solution) -> Solution:
    """`stored` if its certificate bears out its status; else a copy with the status that is true."""
    if stored.status == "imposed":
        status, reason = verdict_on_a_plan(stored.certificate, stored.settings.tolerance)
    else:
        status, reason = judged(stored.certificate, stored.settings.tolerance, stored.bound, stored.evidence)
    if stored.status == status or (stored.status, status) == ("equilibrium", "optimal"):
        return stored
    words = [f"The stored status, {stored.status!r}, is not true.", *on_limits(stored.certificate), reason]
    return replace(stored, status=status, reason=" ".join(words))


def _save_network(found: "neural.Solution", path: FilePath, without_requirement: bool) -> None:
    from dbce_solver.saving import networks

    check_destination(path)
    data, arrays = networks.encode(networks.without_requirement(found) if without_requirement else found)
    archive.write(path, {"neural": data}, arrays)


def _encode(solution: Solution) -> dict[str, Any]:
    return {
        **{key: getattr(solution, key) for key in (*_WORDS, *_OPTIONAL, "env_steps", "seconds")},
        "requirement": encode_requirement(solution.requirement),
        "obstacle": solution.obstacle and solution.obstacle._asdict(),
        "evidence": solution.evidence and _encode_evidence(solution.evidence),
        "settings": vars(solution.settings),
        "default_steps": isinstance(solution.settings.max_steps, DefaultSteps),
        "history": [iteration._asdict() for iteration in solution.history],
    }


def _without_requirement(solution: Solution) -> Solution:
    if solution.requirement is None:
        return solution
    proof = Certificate(
        solution.game, solution.policy, None, tolerance=solution.settings.tolerance, concept=Concept.of(solution)
    )
    reason = (
        f"Saved without its requirement ({solution.requirement}), "
        f"for which the status was {solution.status!r} and the error {solution.error:.6g}."
    )
    evidence = solution.evidence and solution.evidence._replace(error_interval=(0.0, 0.0))
    failed = judged(proof, solution.settings.tolerance, None, evidence)[0] == "unconverged"
    status: Status = "unconverged" if failed else "equilibrium"
    if solution.status == "imposed":
        status = "imposed"
    return replace(
        solution, certificate=proof, status=status, reason=reason, bound=None, obstacle=None, evidence=evidence
    )


def _iteration(entry: dict[str, Any]) -> Iteration:
    figures = {key: float(entry[key]) for key in ("error", "max_regret", "seconds")}
    return Iteration(stage=text(entry["stage"]), env_steps=int(entry["env_steps"]), **figures)


def _encode_evidence(evidence: Evidence) -> dict[str, Any]:
    """JSON has no infinity, so a bound that is not known is null."""
    bounds = (*evidence.error_interval, evidence.regret_bound, evidence.gain_bound)
    low, high, regret, gain = (x if math.isfinite(x) else None for x in bounds)
    return evidence._asdict() | {"error_interval": [low, high], "regret_bound": regret, "gain_bound": gain}


def _evidence(entry: dict[str, Any] | None) -> Evidence | None:
    if entry is None:
        return None
    # Before version 3 there was no bound on the gain, and a solved status meant an equilibrium in every state.
    bounds = (*entry["error_interval"], entry["regret_bound"], entry.get("gain_bound"))
    given = zip(bounds, (-math.inf, math.inf, math.inf, math.inf), strict=True)
    low, high, regret, gain = (unknown if x is None else real_number("A bound", x) for x, unknown in given)
    least, everywhere = entry["least"], entry.get("everywhere", True)
    if low > high or min(regret, gain) < 0 or not (isinstance(least, bool) and isinstance(everywhere, bool)):
        raise ValueError("its bounds are not in order.")
    doubt = None if entry["doubt"] is None else text(entry["doubt"])
    tolerance, remarks = real_number("tolerance", entry["tolerance"]), tuple(map(text, entry.get("remarks", ())))
    return Evidence((low, high), regret, doubt, tolerance, least, gain, everywhere, remarks)


def _obstacle(entry: dict[str, Any] | None) -> Temptation | None:
    if entry is None:
        return None
    words = {key: text(entry[key]) for key in ("state", "agent", "told", "prefers")}
    return Temptation(**words, regret=real_number("regret", entry["regret"]))


def _optional(what: str, value: Any) -> Any:
    return None if value is None else real_number(what, value)


@contextmanager
def _decoding(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from error
