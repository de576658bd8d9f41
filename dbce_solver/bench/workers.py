"""Where runs are made: here, in a process for each core, or on a Dask cluster. Each yields runs as they finish."""

import warnings
from collections.abc import Generator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from functools import partial
from pickle import PicklingError
from traceback import format_exception
from typing import Any

from dbce_solver.bench.runs import Job, Run, execute

Runs = Generator[Run, None, None]

_DIED = "The run took its process down: native code crashed, memory ran out, or the method did not load there."


def here(jobs: list[Job]) -> Runs:
    for job in jobs:
        yield execute(job)


def on_cores(jobs: list[Job], processes: int | None) -> Runs:
    try:
        import joblib
    except ImportError:
        raise ImportError(
            'Sweeps on several cores need joblib: pip install ".[bench]" in a checkout. One job needs nothing.'
        ) from None
    count = processes or joblib.cpu_count()
    if count == 1:
        yield from here(jobs)
        return

    def in_pool(some: list[Job]) -> Runs:
        pool = joblib.Parallel(count, "loky", return_as="generator_unordered", batch_size=1, max_nbytes=None)
        runs = pool(joblib.delayed(execute)(job) for job in some)
        try:
            for run in runs:
                del waiting[run.key]
                yield run
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the runs that this cancels
                runs.close()

    waiting = {job.key: job for job in jobs}
    while waiting:
        try:
            yield from in_pool(list(waiting.values()))
        except PicklingError as error:
            raise ValueError("A task or method cannot be pickled for another process. Run it with one job.") from error
        except BrokenExecutor:
            # Any run in progress may be to blame, so each gets a turn alone.
            for job in list(waiting.values())[: 2 * count]:
                try:
                    yield from in_pool([job])
                except BrokenExecutor as error:
                    del waiting[job.key]
                    yield job.failure(_DIED, "".join(format_exception(error)))


def on_cluster(jobs: list[Job], address: str) -> Runs:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ImportError('Sweeps on a cluster need Dask: pip install ".[dask]" in a checkout.') from None

    def submitted(job: Job) -> Any:
        # Dask would look inside a tuple for work to do, and it leaves a bound argument alone.
        return client.submit(partial(execute, job), pure=False)

    with closing(Client(address, set_as_default=False)) as client:
        futures, suspects = {submitted(job): job for job in jobs}, []
        for future in as_completed(list(futures), loop=client.loop):
            job = futures.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                suspects.append(job)
        # Dask also blames the runs that were waiting on a worker when it died, so each gets a turn alone.
        for job in suspects:
            try:
                yield submitted(job).result()
            except KilledWorker as error:
                yield job.failure(_DIED, str(error))
