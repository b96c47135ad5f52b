"""The fixed bases of a mode, which cost no bytes: the cells themselves, cosines and wavelets."""

import math
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

# The lifting steps of the Cohen-Daubechies-Feauveau 9/7 wavelet: predict, then update, twice.
_LIFTING = ((-1.586134342059924, -0.052980118572961), (0.882911075530934, 0.443506852043971))
# The wavelet transform stops at so many coarse coefficients.
_COARSEST = 4
# Up to this size, BLAS is faster on a dense matrix than SciPy is on a sparse one.
_DENSE_SIZE = 400


class Kind(IntEnum):
    """A family of bases, by its number in a file."""

    CELLS = 0
    WAVELETS = 1
    COSINES = 2


#: The longest mode for each family. Beyond, its matrices would outweigh the data.
LONGEST = {Kind.CELLS: math.inf, Kind.WAVELETS: 1 << 15, Kind.COSINES: 1 << 11}


class Basis(NamedTuple):
    """Two matrices, dense or sparse, that are each other's inverse."""

    analysis: Any
    #: Its columns have unit length, and are orthogonal or, for wavelets, nearly so.
    synthesis: Any


def kinds_for(size: int) -> list[Kind]:
    """The families that serve a mode of this size."""
    return [kind for kind in Kind if size <= LONGEST[kind]]


@lru_cache(maxsize=32)
def basis(kind: Kind, size: int) -> Basis:
    """The basis of a family, with the coarsest vectors first."""
    if kind is Kind.COSINES:
        analysis = scipy.fft.dct(np.eye(size), axis=0, norm="ortho")
        return Basis(analysis, np.ascontiguousarray(analysis.T))
    identity = scipy.sparse.eye_array(size, format="csr")
    pair = _wavelets(identity) if kind is Kind.WAVELETS else (identity, identity)
    return Basis(*(item.toarray() if size <= _DENSE_SIZE else item.tocsr() for item in pair))


def _wavelets(identity: Any) -> tuple[Any, Any]:
    analysis, dual = _lifted(identity, False), _lifted(identity, True)
    lengths = np.sqrt((dual * dual).sum(1))
    return analysis * lengths[:, None], (dual / lengths[:, None]).T


def _lifted(coarse: Any, is_dual: bool) -> Any:
    """The wavelet transform of the rows, with mirrored ends; or its inverse transpose."""
    if coarse.shape[0] <= _COARSEST:
        return coarse
    even, odd = coarse[::2], coarse[1::2]
    evens_beside = _pair_sums(odd.shape[0], even.shape[0], 1)
    odds_beside = _pair_sums(even.shape[0], odd.shape[0], -1)
    for predict, update in _LIFTING:
        if is_dual:
            even = even - predict * (evens_beside.T @ odd)
            odd = odd - update * (odds_beside.T @ even)
        else:
            odd = odd + predict * (evens_beside @ even)
            even = even + update * (odds_beside @ odd)
    return scipy.sparse.vstack([_lifted(even.tocsr(), is_dual), odd], format="csr")


def _pair_sums(n_rows: int, n_columns: int, shift: int) -> Any:
    """The matrix that adds entry i and entry i + `shift`, or the nearest ones that exist."""
    rows = np.tile(np.arange(n_rows), 2)
    columns = np.clip(rows + np.repeat([0, shift], n_rows), 0, n_columns - 1)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n_rows, n_columns))
