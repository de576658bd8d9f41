"""Running statistics of rows that arrive in batches."""

import numpy as np

from dbce_envs.model.checks import Floats


class Moments:
    """The mean, the deviation and the extremes of each column of all the rows so far."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.mean, self._squares = np.zeros(size), np.zeros(size)
        self.least, self.most = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, rows: Floats) -> None:
        """By the update of Chan, Golub and LeVeque, which keeps the digits of a small spread around a large mean."""
        if not len(rows):
            return
        shift, share = rows.mean(axis=0) - self.mean, len(rows) / (self.count + len(rows))
        self._squares = self._squares + len(rows) * rows.var(axis=0) + self.count * share * shift**2
        self.mean, self.count = self.mean + share * shift, self.count + len(rows)
        self.least, self.most = np.minimum(self.least, rows.min(axis=0)), np.maximum(self.most, rows.max(axis=0))

    @property
    def deviation(self) -> Floats:
        return np.asarray(np.sqrt(self._squares / self.count))

    @property
    def range(self) -> Floats:
        return np.asarray(self.most - self.least)
