"""A matrix of floats in a scratch file, so that its size costs no memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import IO

import numpy as np

from kmhe.arrays import Array


class DiskMatrix:
    """Rows of `width` floats, written and read by their numbers."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        self._file = file
        self._width = width
        self._row_bytes = width * np.dtype(float).itemsize

    def write(self, rows: np.ndarray, values: Array) -> None:
        for stretch in self._seek_stretches(rows):
            self._file.write(values[stretch].tobytes())

    def read(self, rows: np.ndarray) -> Array:
        values = np.empty((len(rows), self._width))
        for stretch in self._seek_stretches(rows):
            content = self._file.read(values[stretch].nbytes)
            values[stretch] = np.frombuffer(content).reshape(-1, self._width)
        return values

    def _seek_stretches(self, rows: np.ndarray) -> Iterator[slice]:
        """Seek to each stretch of consecutive rows in turn, and yield its slice of `rows`."""
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)  # no row follows −2, so the first starts a stretch
        for start, stop in pairwise([*starts.tolist(), len(rows)]):
            self._file.seek(self._row_bytes * int(rows[start]))
            yield slice(start, stop)
