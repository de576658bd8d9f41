"""How the time to read a table grows with its rows, and how soon one that is too large is refused.

python benchmarks/tables.py
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dbce_envs import MarkovGame, read_table, write_table


def random_game(rows: int) -> MarkovGame:
    """Two agents with two actions each. Every row has its own rewards and its own lottery over two states."""
    rng, states = np.random.default_rng(0), rows // 4
    odds = rng.dirichlet([1, 1], 4 * states).ravel()
    entries = (odds, rng.integers(states, size=len(odds)), np.arange(0, len(odds) + 1, 2))
    return MarkovGame(sp.csr_array(entries, shape=(4 * states, states)), rng.normal(size=(states, 4, 2)), (2, 2))


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The least CPU time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def refuse(path: Path) -> None:
    try:
        read_table(path)
    except ValueError:
        return
    raise AssertionError(f"{path} was read.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    print("| Format | Rows | Size | Read | Per row |\n|---|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("csv", "xlsx"):
            for rows in options.rows:
                write_table(random_game(rows), path := Path(folder, f"game.{kind}"))
                spent, size = seconds(partial(read_table, path), options.repeats), path.stat().st_size
                print(f"| {kind} | {rows:,} | {size / 1e6:.1f} MB | {spent:.2f} s | {1e6 * spent / rows:.0f} µs |")
        with (path := Path(folder, "large.csv")).open("wb") as file:
            file.truncate(60_000_000)
        print(f"\nA file of 60 MB is refused in {1000 * seconds(partial(refuse, path), options.repeats):.2f} ms.")


if __name__ == "__main__":
    main()
