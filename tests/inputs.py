"""One array as each kind of input that holds all of its values."""

import dask.array as da
import numpy as np
import pytest
import sparse


class Sliceable:
    """The least that counts as data on disk. It counts the entries that are read."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.n_read = array, array.shape, array.dtype, 0

    def __getitem__(self, window):
        block = self._array[window]
        self.n_read += block.size
        return block


def on_dask(array):
    return da.from_array(array, chunks=tuple(max(1, 2 * size // 3) for size in array.shape))


DENSE_KINDS = {
    "memory": np.asarray,
    "Fortran": np.asfortranarray,
    "disk": Sliceable,
    "Dask": on_dask,
}
KINDS = DENSE_KINDS | {"sparse": sparse.COO.from_numpy}

each_dense_kind = pytest.mark.parametrize("kind", DENSE_KINDS.values(), ids=DENSE_KINDS)
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
