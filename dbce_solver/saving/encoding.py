"""Games and requirements as plain data and arrays, and back."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs import MarkovGame, Outcomes
from dbce_envs.model.keys import plain
from dbce_solver.requirements import (
    AtLeast,
    AtMost,
    Budget,
    DensityTarget,
    EqualReturns,
    Fairness,
    Frequency,
    Guarantee,
    Requirement,
    Safety,
    WeightedSum,
)
from dbce_solver.saving.archive import Arrays

_PLAIN = ("name", "discount", "action_counts", "agent_names", "state_names", "action_names", "terminal", "tasks")
_KINDS: dict[str, Any] = {"safety": Safety, "frequency": Frequency, "fairness": Fairness, "target": DensityTarget}
_KINDS |= {"at_most": AtMost, "at_least": AtLeast}
_KINDS |= {"budget": Budget, "guarantee": Guarantee, "equal_returns": EqualReturns}
_CSR = ("data", "indices", "indptr")


def encode_game(game: MarkovGame) -> tuple[dict[str, Any], Arrays]:
    data = {key: getattr(game, key) for key in _PLAIN}
    data |= {"labels": list(game.labels), "state_actions": list(game.state_actions.items())}
    data["state_keys"] = dict(game.state_keys)
    if game.agent_ids != game.agent_names and is_data(ids := plain(game.agent_ids)):
        data["agent_ids"] = ids
    arrays: dict[str, Any] = {"rewards": game.rewards, "initial": game.initial}
    arrays |= {"labels": np.array(list(game.labels.values())).reshape(-1, game.n_states)}
    arrays |= {f"transitions_{part}": getattr(game.transitions, part) for part in _CSR}
    data |= {"costs": list(game.costs), "cost_chances": list(game.cost_chances)}
    arrays["costs"] = np.array(list(game.costs.values())).reshape(-1, *game.allowed.shape)
    for k, chances in enumerate(game.cost_chances.values()):
        arrays |= {f"cost_chances_{k}_{part}": getattr(chances, part) for part in _CSR}
    if game.outcomes is not None:
        arrays |= {f"outcomes_{part}": array for part, array in game.outcomes._asdict().items()}
    if game.visits is not None:
        arrays["visits"] = game.visits
    return data | {"has_outcomes": game.outcomes is not None, "estimated": game.visits is not None}, arrays


def decode_game(data: dict[str, Any], arrays: Arrays) -> MarkovGame:
    states, actions, agents = arrays["rewards"].shape
    counts = data["action_counts"]
    if not arrays["rewards"].size or len(counts) != agents or math.prod(map(float, counts)) != actions:
        raise ValueError("its rewards do not fit its agents and actions.")
    shape = states * actions, states
    random_costs = enumerate(data.get("cost_chances", ()))  # before version 4 there were no costs
    return MarkovGame(
        _sparse(arrays, "transitions", shape),
        arrays["rewards"],
        initial=arrays["initial"],
        labels=dict(zip(data["labels"], arrays["labels"], strict=True)),
        costs=dict(zip(data["costs"], arrays["costs"], strict=True)) if "costs" in data else None,
        cost_chances={name: _sparse(arrays, f"cost_chances_{k}", shape) for k, name in random_costs},
        state_actions=dict(data["state_actions"]),
        outcomes=Outcomes(*(arrays[f"outcomes_{part}"] for part in Outcomes._fields)) if data["has_outcomes"] else None,
        visits=arrays["visits"] if data["estimated"] else None,
        state_keys=data.get("state_keys"),
        agent_ids=list(map(plain, data["agent_ids"])) if "agent_ids" in data else None,
        **{key: data[key] for key in _PLAIN},
    )


def _sparse(arrays: Arrays, name: str, shape: tuple[int, int]) -> sp.csr_array:
    parts: Any = tuple(arrays[f"{name}_{part}"] for part in _CSR)
    table = sp.csr_array(parts, shape=shape, copy=True)
    table.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    if (np.diff(table.indptr) < 0).any():
        raise ValueError(f"its {name} are out of order.")
    return table


def is_data(value: object) -> bool:
    """Whether JSON can hold it, with lists for its tuples."""
    return all(map(is_data, value)) if isinstance(value, tuple) else isinstance(value, int | str)


def text(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} stands where text belongs.")
    return value


def encode_requirement(requirement: Requirement | None) -> dict[str, Any] | None:
    if requirement is None:
        return None
    if type(requirement) is WeightedSum:
        return {"kind": "sum", "parts": [(weight, encode_requirement(part)) for weight, part in requirement.parts]}
    for kind, cls in _KINDS.items():
        if type(requirement) is cls:
            return {"kind": kind} | vars(requirement)
    raise ValueError(
        f"The requirement '{requirement}' is Python code, which a saved file cannot hold. "
        "save(solution, path, without_requirement=True) keeps all the rest, "
        "and certify(loaded.game, loaded.policy, requirement) scores it again."
    )


def decode_requirement(data: dict[str, Any]) -> Requirement:
    if data["kind"] == "sum":
        return WeightedSum(tuple((weight, decode_requirement(part)) for weight, part in data["parts"]))
    if data["kind"] not in _KINDS:
        raise ValueError(f"its requirement is of the unknown kind {data['kind']!r}.")
    requirement: Requirement = _KINDS[data["kind"]](**{key: value for key, value in data.items() if key != "kind"})
    return requirement
