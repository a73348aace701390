import numpy as np
import pytest

from kmhe.jit import compiled
from kmhe.mhe.tiles import multiply, multiply_sparse, tile_count, to_tiles


@compiled
def two_products(tiles, vector, first, second, scratch):
    multiply(tiles, vector, first)
    multiply_sparse(tiles[tile_count(len(first)) * len(vector) :], vector, second, scratch)


@pytest.mark.parametrize(
    ("stored", "summed"), [(float, float), (np.float32, float), (np.float32, np.float32), (np.int16, np.float32)]
)
def test_products_equal_numpys_and_write_nothing_else(stored, summed):
    rng = np.random.default_rng(0)
    for rows, more_rows, columns in rng.integers(0, [50, 50, 12], (200, 3)):
        first, second = (rng.integers(-99, 99, (count, columns)).astype(stored) for count in (rows, more_rows))
        vector = rng.integers(-2, 3, columns).astype(summed)
        out = np.full((2, 70), 0.5)
        tiles = to_tiles(first, second)
        two_products(tiles, vector, out[0, :rows], out[1, :more_rows], np.zeros(columns, np.int64))
        np.testing.assert_array_equal(out[0], [*first @ vector, *[0.5] * (70 - rows)])
        np.testing.assert_array_equal(out[1], [*second @ vector, *[0.5] * (70 - more_rows)])
        assert not tiles.size or tiles.ctypes.data % 64 == 0
