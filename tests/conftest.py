import multiprocessing
import signal

import gymnasium
import pettingzoo
import pytest
from hypothesis import settings

from dbce_envs import registry
from dbce_envs.rendering.renderer import SCENES
from dbce_solver.sampling import quota, trial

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


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")  # the floors leave it out
    # Dask serves HTTP even with the dashboard off, and asks the network for its own address unless it is given one.
    local = "127.0.0.1:0"
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        n_workers=2,
        threads_per_worker=2,
        processes=False,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": local},
        local_directory=str(tmp_path),
    ) as cluster:
        servers = [cluster.scheduler, *cluster.workers.values()]
        assert {server.http_server.address for server in servers} == {"127.0.0.1"}
        yield cluster


@pytest.fixture
def quick_workers():
    """Workers are forked from a clean process that has only imported the package, which saves each of them a second."""
    context = pytest.importorskip("joblib.externals.loky.backend.context")
    before = context.get_start_method()
    if "forkserver" in multiprocessing.get_all_start_methods():
        multiprocessing.set_forkserver_preload(["dbce_solver.bench", "joblib.externals.loky", "pytest"])
        context.set_start_method("forkserver", force=True)
    yield
    context.set_start_method(before, force=True)


@pytest.fixture
def short_rounds(monkeypatch):
    """A run that has no cap on its steps starts with a tenth of the usual numbers."""
    for name in ("FIRST_STEPS", "AMPLE_TRIES", "SURVEY_STEPS", "TRIAL_STEPS"):
        monkeypatch.setattr(quota, name, getattr(quota, name) // 10)
    monkeypatch.setattr(trial, "TRIAL_STEPS", quota.TRIAL_STEPS)


@pytest.fixture
def live_ctrl_c():
    """A shell makes a job in the background ignore Ctrl-C, and the tests may be run as one."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
