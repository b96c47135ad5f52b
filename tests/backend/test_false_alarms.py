"""OpenBLAS can flag a right float32 product as invalid, depending on what the stack held."""

import ctypes
import sys
import threading
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import sparse
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs import decomposition, tenalg
from tensorly_hcs.backend.cpu.false_alarms import without_false_alarms
from tensorly_hcs.backend.cpu.threads import run_split

from ..helpers import assert_close, random
from ..inputs import Sliceable

SIGNALLING_NAN = 0x7F800001


class Litter(ctypes.Structure):
    _fields_ = [("words", ctypes.c_uint32 * 8192)]


@contextmanager
def littered_stack():
    """Before each line of Python, leave signalling NaNs where the next C call has its locals."""
    litter = Litter((SIGNALLING_NAN,) * 8192)
    # A structure passed by value is copied to the stack, even if the function ignores it.
    drop = ctypes.CFUNCTYPE(ctypes.c_int, Litter)(("Py_IsInitialized", ctypes.pythonapi))

    def trace(frame, event, argument):
        drop(litter)
        return trace

    previous = sys.gettrace(), threading.gettrace()
    sys.settrace(trace)
    threading.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(previous[0])
        threading.settrace(previous[1])
        drop(Litter())


def single(*shape):
    return random(shape, sum(shape), np.float32)


def multiply(matrix, vector):
    return matrix @ vector


@pytest.fixture(scope="module")
def faulty_blas():
    matrix, vector = single(2, 5), single(5)
    with warnings.catch_warnings(record=True) as caught, littered_stack():
        warnings.simplefilter("always")
        multiply(matrix, vector)
    if not caught:
        pytest.skip("This BLAS raises no false alarm.")


def sketched(tensor, sketch_shape):
    return hcs.sketch(tensor, sketch_shape, random_state=0)


def unhashed(tensor):
    return hcs.sketch(tensor, [None] * len(tensor.shape))


def cp(shape, rank):
    return tl.cp_tensor.CPTensor((single(rank), [single(size, rank) for size in shape]))


def tucker(shape, ranks):
    factors = [single(*size) for size in zip(shape, ranks, strict=True)]
    return tl.tucker_tensor.TuckerTensor((single(*ranks), factors))


def stream_of(block):
    stream = hcs.StreamingSketch(block.shape, 1, dtype="float32", random_state=0)
    stream.update(block)
    return stream


def fitted(name, data, rank, **options):
    return getattr(decomposition, name)(data, rank, random_state=0, **options).factors[0]


def estimator(model):
    result = decomposition.CP(model.rank)
    result.decomposition_ = model
    return result


CUBE = single(2, 3, 5)
CALLS = {
    "non-negative CP": lambda: fitted("non_negative_parafac", 10 * single(2, 5) - 50, 2),
    "non-negative Tucker": lambda: fitted("non_negative_tucker", 10 * single(2, 2, 5) + 20, 2),
    "CP": lambda: fitted("parafac", CUBE, 1),
    "Tucker": lambda: fitted("tucker", CUBE, 1),
    "masked": lambda: fitted("parafac", CUBE, 1, mask=CUBE < 1),
    "masked on disk": lambda: fitted("parafac", Sliceable(single(6, 1)), 5, mask=single(6, 1) < 1),
    "sparse": lambda: fitted("tucker", sparse.COO(CUBE), 1),
    "stream": lambda: fitted("tucker", stream_of(CUBE), 1),
    "partial Tucker": lambda: decomposition.partial_tucker(CUBE, [1], [2], random_state=0)[0][0],
    "inverse transform": lambda: estimator(cp((3, 6), 5)).inverse_transform(single(1, 5)),
    "estimate": lambda: np.array(hcs.estimate_error(stream_of(single(6, 1)), cp((6, 1), 5))),
    "mode_dot": lambda: tenalg.mode_dot(unhashed(CUBE), single(5), 2).values,
    "multi_mode_dot": lambda: tenalg.multi_mode_dot(unhashed(CUBE), [single(5)], [2]).values,
    "tensordot": lambda: tenalg.tensordot(unhashed(CUBE), single(5), 1).values,
    "inner": lambda: tenalg.inner(unhashed(tucker((2, 5), (2, 1))), unhashed(single(2, 5))),
    "mttkrp": lambda: (
        tenalg.unfolding_dot_khatri_rao(unhashed(single(2, 5)), cp((2, 5), 1), 0).values
    ),
    "values": lambda: sketched(cp((9, 9), 5), (2, 1)).values,
    "entries": lambda: sketched(tucker((9, 9), (5, 1)), (4, 4)).entries([[0, 1], [2, 3]]),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_call_reports_the_false_alarm(faulty_blas, name):
    expected = CALLS[name]()
    with np.errstate(invalid="raise"), littered_stack():
        found = CALLS[name]()
    assert_close(found, expected)


@without_false_alarms
def zero_by_zero():
    return np.zeros(1) / np.zeros(1)


def test_a_true_invalid_operation_is_reported_as_the_user_chose():
    with pytest.warns(RuntimeWarning, match="^invalid value encountered in divide$"):
        assert np.isnan(zero_by_zero())
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError, match="in divide"):
        zero_by_zero()
    with np.errstate(invalid="ignore"):
        assert np.isnan(zero_by_zero())
    assert (np.geterr()["invalid"], np.geterrcall()) == ("warn", None)


def test_exact_products_report_as_tensorly_does():
    tensor, matrix = np.array([[np.inf, 1], [1, 1]]), np.array([[0.0, 1], [1, 1]])
    with np.errstate(invalid="raise"), suppress(FloatingPointError):
        np.dot(matrix, tensor)
        pytest.skip("This NumPy reports no invalid value from dot.")
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError, match="invalid"):
        tenalg.mode_dot(tensor, matrix, 0)


def test_callbacks_run_in_the_users_error_state():
    seen = []
    with np.errstate(invalid="raise"):
        expected = np.geterr(), None
        fitted("parafac", CUBE, 1, callback=lambda *_: seen.append((np.geterr(), np.geterrcall())))
    assert seen and all(state == expected for state in seen)


def test_the_users_own_handler_stays():
    seen = []
    with np.errstate(divide="call", call=lambda kind, flags: seen.append(kind)):
        without_false_alarms(lambda: np.ones(1) / np.zeros(1))()
    assert seen == ["divide by zero"]


def test_helper_threads_share_the_callers_error_state():
    def state(first, last):
        np.sort(random(100_000))  # Long enough for a helper to wake.
        return np.geterr()["invalid"]

    with np.errstate(invalid="ignore"):
        assert set(run_split(state, 16, 1 << 30)) == {"ignore"}
