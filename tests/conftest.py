import gymnasium
import pettingzoo
import pytest
from hypothesis import settings

from dbce_envs import registry
from dbce_envs.rendering.renderer import SCENES

settings.register_profile("dbce", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("dbce")


@pytest.fixture(autouse=True)
def forget_registered_games():
    """A game that one test registers must not turn up in the next."""
    tables = [registry._BUILDERS, SCENES, gymnasium.registry]
    tables += [getattr(pettingzoo, f"{form}_registry", {}) for form in ("parallel", "aec")]
    before = list(map(dict, tables))
    yield
    for table, entries in zip(tables, before, strict=True):
        table.clear()
        table.update(entries)
