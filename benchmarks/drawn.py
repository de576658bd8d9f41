"""The generated games of the tests, for the benchmarks of the search. Each is asked to avoid its label `bad`."""

import sys
from pathlib import Path

import numpy as np

from dbce_envs import MarkovGame

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import generators

__all__ = ["drawn", "generators"]


def drawn(families: tuple, seeds: int) -> dict[str, MarkovGame]:
    return {f"{make.__name__} {seed}": make(np.random.default_rng(seed)) for make in families for seed in range(seeds)}
