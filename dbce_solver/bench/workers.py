"""Where runs are made: here, in a process for each core, or on a Dask cluster."""

from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager
from functools import partial

from dbce_solver.bench.runs import Job, Run, execute
from dbce_solver.runtime.pools import Pool, cluster, cores, submitted

Runs = Generator[Run, None, None]

_DIED = "The run took its process down: native code crashed, memory ran out, or the method did not load there."


def started(jobs: list[Job], processes: int | None, scheduler: str | None) -> Runs:
    """The runs, as they finish."""
    try:
        if scheduler is not None:
            from distributed import KilledWorker

            return _spread(jobs, partial(cluster, scheduler), KilledWorker)
        if processes != 1:
            from joblib import cpu_count

            if (count := processes or cpu_count()) > 1:
                return _spread(jobs, partial(cores, count), BrokenExecutor)
    except ImportError:
        where, extra = ("a cluster need Dask", "dask") if scheduler else ("several cores need joblib", "bench")
        raise ImportError(f'Sweeps on {where}: pip install ".[{extra}]" in a checkout. Or use jobs=1.') from None
    return (execute(job) for job in jobs)


def _spread(jobs: list[Job], pool: Callable[[], AbstractContextManager[Pool]], death: type[Exception]) -> Runs:
    """Whatever goes wrong with a run on its way fails that run alone."""
    suspects = []
    with pool() as (executor, _):
        # Dask would look inside a tuple for work to do, so each job is bound to its function.
        futures = {submitted(executor, partial(execute, job)): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except death as error:
                if len(jobs) > 1:
                    suspects.append(futures[future])
                else:
                    yield jobs[0].failure(error, _DIED)
            except Exception as error:  # it could not be pickled, or was cancelled
                yield futures[future].failure(error, f"The run did not reach a worker, or was cancelled: {error!r}")
    # A process takes down the runs that were waiting for it too, so they are halved until the one to blame is alone.
    for half in filter(None, (suspects[::2], suspects[1::2])):
        yield from _spread(half, pool, death)
