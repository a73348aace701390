"""Products of a constant matrix and a vector, which are most of a step's work.

Their speed is that at which the cache delivers the matrix. So it is cut into tiles of 16 rows, each stored column by
column from the start of a cache line: a product reads it straight through, with a tile's 16 sums held in registers.
"""

import numpy as np

from kmhe.arrays import Indices
from kmhe.jit import compiled_in_place
from kmhe.jit.vectors import WIDTH, combine_rows

Tiles = np.ndarray  # (tiles·columns, WIDTH): each row holds one column of a tile

_CACHE_LINE = 64  # bytes


@compiled_in_place
def tile_count(rows: int) -> int:
    return (rows + WIDTH - 1) // WIDTH


def tiled(*matrices: np.ndarray) -> Tiles:
    """Several matrices of one type follow each other. The last tile of each is filled up with zeros."""
    parts = []
    for matrix in matrices:
        count, columns = tile_count(len(matrix)), matrix.shape[1]
        filled = np.pad(matrix, ((0, count * WIDTH - len(matrix)), (0, 0)))
        parts.append(filled.reshape(count, WIDTH, columns).transpose(0, 2, 1).reshape(-1, WIDTH))
    size = sum(part.nbytes for part in parts)
    room = np.empty(size + _CACHE_LINE, np.uint8)
    aligned = room[-room.ctypes.data % _CACHE_LINE :][:size]
    return np.concatenate(parts, out=aligned.view(parts[0].dtype).reshape(-1, WIDTH))


@compiled_in_place
def multiply(tiles: Tiles, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix·vector, in the vector's precision."""
    for tile in range(tile_count(len(out))):
        combine_rows(tiles[tile * len(vector) :], vector, out[tile * WIDTH :], None)


@compiled_in_place
def multiply_sparse(tiles: Tiles, vector: np.ndarray, out: np.ndarray, scratch: Indices) -> None:
    """The same for a vector with many zeros, whose columns are not read."""
    count = 0
    for i in range(len(vector)):
        scratch[count] = i
        count += vector[i] != 0
    for tile in range(tile_count(len(out))):
        combine_rows(tiles[tile * len(vector) :], vector, out[tile * WIDTH :], scratch[:count])
