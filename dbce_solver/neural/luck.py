"""The random generators inside a user's objects. Copies of one draw the same numbers until they are seeded anew."""

import io
import random
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import torch


def generators_in(holder: Any) -> list[Any]:
    """Those that a copy for another process would take along. The search stops at anything that cannot be copied."""
    found: dict[int, Any] = {}

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, np.random.Generator | np.random.RandomState | random.Random | torch.Generator):
                found[id(value)] = value
            return 0 if id(value) in found or isinstance(value, torch.Tensor) else None

    with suppress(Exception):
        Finder(io.BytesIO()).dump(holder)  # type: ignore[no-untyped-call]
    return list(found.values())


def reseed(generators: list[Any], seed: int) -> None:
    for k, generator in enumerate(generators):
        own = int(np.random.SeedSequence([seed, k]).generate_state(1)[0])
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        else:
            generator.seed(own)
