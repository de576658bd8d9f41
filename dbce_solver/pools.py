"""Other processes to work in: one for each core through joblib, or the workers of a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

from dbce_envs.model.checks import whole_number


class Pool(NamedTuple):
    """`size` is the number of jobs that can run at once."""

    executor: Executor
    size: int


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None:
        whole_number("jobs", jobs, 1)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.rpartition("://")[2].partition(":")[0]):
        raise ValueError(f"scheduler must be an address such as 'tcp://127.0.0.1:8786', not {scheduler!r}.")
    if scheduler is not None and jobs is not None:
        raise ValueError("Give `jobs` or `scheduler`, not both: a cluster has its own number of workers.")


@contextmanager
def cores(count: int) -> Iterator[Pool]:
    try:
        from joblib.externals.loky import ProcessPoolExecutor
    except ImportError:
        raise ImportError('Several jobs need joblib: pip install ".[bench]" in a checkout. One does not.') from None

    theirs, ours = multiprocessing.Pipe(duplex=False)
    executor = ProcessPoolExecutor(count, initializer=_end_with, initargs=(theirs,))
    with theirs, ours:
        try:
            yield Pool(executor, count)
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('A scheduler needs Dask: pip install ".[dask]" in a checkout.') from None

    with closing(Client(address, set_as_default=False)) as client:
        yield Pool(client.get_executor(pure=False), max(sum(client.nthreads().values()), 1))


def _end_with(pipe: Any) -> None:
    """End this worker once the parent's end of `pipe` closes, as it does however the parent dies."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
