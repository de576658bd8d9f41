"""Keeping the memory of a loop's tables from one step to the next."""

import numpy as np

BLOCK_BYTES = 2**24


def keep_freed_memory() -> None:
    """Make and drop one large block, which is never touched and so costs nothing.

    The GNU C library hands memory back to the system once twice the largest block that it has yet freed lies idle.
    A Newton step frees several tables of one size, so each step would fault all its pages in anew. That took a third
    of the time in a game of 24 states.
    """
    np.empty(BLOCK_BYTES, np.uint8)
