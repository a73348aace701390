"""Products of a constant matrix and a vector, which are most of a step's work.

Their speed is limited by how fast the cache delivers the matrix. So it is cut into tiles of WIDTH rows, each stored
column by column from the start of a cache line. A product reads it straight through, with a tile's sums in registers.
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


def to_tiles(*matrices: np.ndarray) -> Tiles:
    """Store matrices of one dtype after each other. The last tile of each is padded with zeros."""
    parts = []
    for matrix in matrices:
        rows, columns = matrix.shape
        tiles = tile_count(rows)
        padded = np.pad(matrix, ((0, tiles * WIDTH - rows), (0, 0)))
        parts.append(padded.reshape(tiles, WIDTH, columns).transpose(0, 2, 1).reshape(-1, WIDTH))
    size = sum(part.nbytes for part in parts)
    buffer = np.empty(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    aligned = buffer[start : start + size].view(parts[0].dtype)
    return np.concatenate(parts, out=aligned.reshape(-1, WIDTH))


@compiled_in_place
def multiply(tiles: Tiles, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix·vector, in the vector's precision. The lengths of `out` and `vector` give the matrix's shape."""
    for tile in range(tile_count(len(out))):
        combine_rows(tiles[tile * len(vector) :], vector, out[tile * WIDTH :], None)


@compiled_in_place
def multiply_sparse(tiles: Tiles, vector: np.ndarray, out: np.ndarray, scratch: Indices) -> None:
    """The same for a vector with many zeros, whose columns are not read."""
    count = 0
    for i in range(len(vector)):
        scratch[count] = i
        count += vector[i] != 0  # A branch here would often be mispredicted.
    for tile in range(tile_count(len(out))):
        combine_rows(tiles[tile * len(vector) :], vector, out[tile * WIDTH :], scratch[:count])
