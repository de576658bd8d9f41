"""Other processes to work in: one for each core through joblib, or the workers of a Dask cluster."""

import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

from dbce_envs.model.checks import whole_number

Result = TypeVar("Result")


class Pool(NamedTuple):
    """`size` is the number of jobs that can run at once."""

    executor: Executor
    size: int


class Team(NamedTuple):
    """Executors that each run all their jobs in the same process.

    Attributes:
        losses: the errors with which a job ends if its process is lost.
        check: to be called while waiting for jobs. It raises `BrokenExecutor` if they would wait for ever.
    """

    executors: list[Executor]
    losses: tuple[type[Exception], ...] = (BrokenExecutor,)
    check: Callable[[], None] = lambda: None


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
        raise ImportError(
            'More than one job needs joblib: pip install ".[bench]" in a checkout. Or use jobs=1.'
        ) from None

    theirs, ours = multiprocessing.Pipe(duplex=False)
    executor = ProcessPoolExecutor(count, initializer=_end_with, initargs=(theirs,))
    with theirs, ours:
        try:
            yield Pool(executor, count)
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    with _client(address) as client:
        yield Pool(client.get_executor(pure=False), max(sum(client.nthreads().values()), 1))


@contextmanager
def pinned(jobs: int, scheduler: str | None) -> Iterator[Team]:
    """An executor for each core, or for each thread of a cluster."""
    with ExitStack() as stack:
        if scheduler is None:
            yield Team([stack.enter_context(cores(1)).executor for _ in range(jobs)])
            return
        client = stack.enter_context(_client(scheduler))
        workers = [worker for worker, threads in client.nthreads().items() for _ in range(threads)]
        pins = [{"workers": [worker], "allow_other_workers": True} for worker in workers]  # in case that one dies
        executors = [client.get_executor(pure=False, **pin) for pin in pins or [{}]]
        from distributed import KilledWorker

        yield Team(executors, (BrokenExecutor, CancelledError, KilledWorker), _Roll(client, set(workers)).call)


def submitted(executor: Executor, job: Callable[[], Result]) -> Future[Result]:
    """A job that is refused fails like any other."""
    try:
        return executor.submit(job)
    except Exception as error:
        refused = Future[Result]()
        refused.set_exception(error)
        return refused


def cause_of(loss: BaseException) -> str:
    """What a pool says of a lost process, on one line."""
    return " ".join(f"{type(loss).__name__}: {loss}".split()).removesuffix(":")


def handed_over(*futures: Future[Result]) -> tuple[Future[Result], ...]:
    """Wait until a pool of cores has taken up these jobs. Its manager fails if the pool is ended before that."""
    deadline = time.monotonic() + 0.5  # a cluster's jobs never say that they run
    while not all(future.running() or future.done() for future in futures) and time.monotonic() < deadline:
        time.sleep(0.001)
    return futures


class _Roll:
    """Dask gives a lost worker's job to another without a word.

    If there is no other, the job waits for ever, even after new workers have come.
    """

    def __init__(self, client: Any, workers: set[str]) -> None:
        self._client = client
        self._workers = workers

    def call(self) -> None:
        try:
            present = set(self._client.nthreads(callback_timeout=1.0))
        except OSError:  # a scheduler that is busy says nothing about its workers
            return
        lost, self._workers = sorted(self._workers - present), present
        if lost and not present:
            raise BrokenExecutor("The cluster has no workers left.")
        if lost:
            message = f"A worker was lost ({', '.join(lost)}), so the rest of the cluster takes its steps."
            warnings.warn(message, RuntimeWarning, stacklevel=1)


def _client(address: str) -> AbstractContextManager[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('A scheduler needs Dask: pip install ".[dask]" in a checkout.') from None

    return closing(Client(address, set_as_default=False))


def _end_with(pipe: Any) -> None:
    """End this worker once the parent's end of `pipe` closes, as it does however the parent dies."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
