"""A result of `neural.solve` as plain data and arrays, and back. It is imported only for one, since it needs PyTorch.

The steps are not kept, so a file's figures are taken on trust. `neural.assess` measures them again.
"""

import math
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np
import torch
from torch import nn

from dbce_envs.importers.action_sets import action_named
from dbce_envs.model.checks import real_number, whole_number
from dbce_envs.model.keys import plain
from dbce_solver.neural import Checkpoint, PartEstimate, Settings, Solution
from dbce_solver.neural.networks import ByJointAction, fixed, perceptron, seeded
from dbce_solver.neural.policy import Policy
from dbce_solver.neural.rows import Layout, Scaler, by_agent
from dbce_solver.neural.solving import MOST_JOINT_ACTIONS
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements.parts import parts_of
from dbce_solver.runtime.clock import Stop
from dbce_solver.saving.archive import Arrays
from dbce_solver.saving.encoding import decode_requirement, encode_requirement, is_data, text


def encode(found: Solution) -> tuple[dict[str, Any], Arrays]:
    """JSON has no infinity, so the figures are arrays."""
    policy, ids = found.policy, plain(found.policy.agents)
    kept = "name", "agent_names", "fine", "seed", "episodes", "env_steps", "seconds", "stopped", "remarks"
    data = {key: getattr(found, key) for key in kept}
    data |= {"requirement": encode_requirement(found.requirement), "settings": asdict(found.settings)}
    data |= {"agent_ids": ids if is_data(ids) else found.agent_names, "action_names": policy.action_names}
    data |= {"slots": list(map(len, policy.layout.slots)), "is_by_agent": bool(policy.layout.agents)}
    data |= {"state_keys": policy.layout.keys}
    arrays = {
        "error": np.array([found.error, *found.error_interval]),
        "values": np.column_stack([found.values, found.value_intervals]),
        "action_shares": np.concatenate(found.action_shares),
        "parts": np.array(list(map(_row_of, found.parts)), float).reshape(-1, 6),
        "curve": np.array(found.curve, float).reshape(-1, len(Checkpoint._fields)),
        "columns": policy.scaler.columns,
        "centre": policy.scaler.centre,
        "spread": policy.scaler.spread,
    }
    for prefix, network in (("policy", policy.network), ("guesser", policy.guesser)):
        weights = {} if network is None else network.state_dict()
        arrays |= {f"{prefix}.{name}": tensor.numpy() for name, tensor in weights.items()}
    return data, arrays


def decode(data: dict[str, Any], arrays: Arrays) -> Solution:
    requirement = None if data["requirement"] is None else decode_requirement(data["requirement"])
    settings, names = Settings(**data["settings"]), tuple(map(text, data["agent_names"]))
    if data["stopped"] not in get_args(Stop):
        raise ValueError("it does not say how its run stopped.")
    policy = _policy(data, arrays, names, settings.width)
    error, low, high = arrays["error"].tolist()
    values = arrays["values"].reshape(len(names), 3)
    parts = zip(parts_of(requirement), arrays["parts"].tolist(), strict=True)
    return Solution(
        name=text(data["name"]),
        agent_names=names,
        requirement=requirement,
        fine=Concept.checked(fine=data["fine"]).fine,
        error=error,
        error_interval=(low, high),
        values=values[:, 0],
        value_intervals=values[:, 1:],
        action_shares=tuple(by_agent(arrays["action_shares"].reshape(sum(policy.action_counts)), policy.action_counts)),
        parts=tuple(_part_from(part, weight, row) for (weight, part), row in parts),
        seconds=real_number("seconds", data["seconds"]),
        stopped=data["stopped"],
        remarks=tuple(map(text, data["remarks"])),
        policy=policy,
        curve=tuple(Checkpoint(int(steps), *rest) for steps, *rest in arrays["curve"].tolist()),
        settings=settings,
        **{key: whole_number(key, data[key], 0) for key in ("seed", "episodes", "env_steps")},
    )


def without_requirement(found: Solution) -> Solution:
    if found.requirement is None:
        return found
    remark = f"Saved without its requirement ({found.requirement}), for which the error was {found.error:.6g}."
    return replace(
        found, requirement=None, error=0.0, error_interval=(0.0, 0.0), parts=(), remarks=(*found.remarks, remark)
    )


def _row_of(part: PartEstimate) -> list[float | None]:
    return [part.error, *part.error_interval, part.value, *(part.value_interval or (None, None))]


def _part_from(part: Any, weight: float, row: list[float]) -> PartEstimate:
    error, low, high, value, least, most = row
    figure = (None, None) if math.isnan(least) else (value, (least, most))
    return PartEstimate(part, weight, error, (low, high), *figure)


def _policy(data: dict[str, Any], arrays: Arrays, names: tuple[str, ...], width: int) -> Policy:
    actions = tuple(tuple(map(text, own)) for own in data["action_names"])
    counts, ids = tuple(map(len, actions)), tuple(map(plain, data["agent_ids"]))
    if not len(ids) == len(counts) == len(names) or not 0 < math.prod(counts) <= MOST_JOINT_ACTIONS:
        raise ValueError("its agents do not fit their actions.")
    for own in actions:
        list(map(action_named, own))

    scaler = Scaler(*(np.array(arrays[key]) for key in ("columns", "centre", "spread")))
    size = sum(data["slots"])
    if (scaler.columns.shape, scaler.centre.shape, scaler.spread.shape) != ((size, 2), (size,), (size,)):
        raise ValueError("the scales of its states do not fit their columns.")
    if not (np.isfinite(scaler.centre).all() and (scaler.spread > 0).all()):
        raise ValueError("the scales of its states are not sound.")
    slots = tuple(tuple(map(tuple, own.tolist())) for own in np.split(scaler.columns, np.cumsum(data["slots"])[:-1]))
    keys = None if data.get("state_keys") is None else tuple(map(text, data["state_keys"]))
    layout = Layout("state", slots, names * data["is_by_agent"], keys)

    # A network is made only once the file is known to hold as much, so that a declared size allocates nothing.
    first, second = (arrays[f"policy.layers.{layer}.weight"].shape for layer in (0, 3))
    if (first, second) != ((width, scaler.size + len(counts)), (width, width)):
        raise ValueError("its network does not fit its states and settings.")
    with seeded(np.random.default_rng(0)):
        network = _filled(ByJointAction(scaler.size + len(counts), counts, 1, width), arrays, "policy")
        has_guesser = any(name.startswith("guesser.") for name in arrays)
        guesser = _filled(perceptron(scaler.size, sum(counts), width), arrays, "guesser") if has_guesser else None
    return Policy(ids, actions, layout, scaler, network, guesser)


def _filled(network: nn.Module, arrays: Arrays, prefix: str) -> Any:
    network = fixed(network)
    for name, tensor in network.state_dict().items():
        stored = arrays[f"{prefix}.{name}"]
        if stored.shape != tensor.shape or not np.isfinite(stored).all():
            raise ValueError(f"the weights {prefix}.{name} are not the {tuple(tensor.shape)} finite numbers needed.")
        tensor.copy_(torch.tensor(stored))
    return network
