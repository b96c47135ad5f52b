"""Files of format version 2 open, and damaged ones are refused."""

import json
import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorly_hcs as hcs
from tensorly_hcs.io.codec.arrays import cropped, padded
from tensorly_hcs.io.codec.bases import Kind, basis
from tensorly_hcs.io.codec.entropy import Reader, Writer
from tensorly_hcs.io.codec.products import mode_product

from .fields import SAVED, climate, errors

FIXTURES = Path(__file__).parents[2] / "fixtures" / "v2"
OPENERS = hcs.load, hcs.read_tensor, xr.open_dataarray


def parts_of(name):
    """The bytes before the header, and the header, as the manual describes them."""
    data = (FIXTURES / f"{name}.hcs").read_bytes()
    start = len(data) - 8 - struct.unpack("<I", data[-8:-4])[0]
    return data[:start], json.loads(zlib.decompress(data[start:-8], -15))


def sealed(body, header):
    """A file whose checksum holds, as that of a faulty writer would."""
    packed = zlib.compress(json.dumps(header).encode(), wbits=-15)
    data = body + packed + struct.pack("<I", len(packed))
    return data + struct.pack("<I", zlib.crc32(data))


@pytest.mark.parametrize("name", SAVED)
def test_files_of_format_version_2_open(name):
    (make, bound), array = SAVED[name], hcs.load(FIXTURES / f"{name}.hcs")
    reached = errors(array, make())
    assert array.dtype == make().dtype
    assert all(reached[key] <= value for key, value in bound.items())
    assert reached == pytest.approx(array.errors)


def test_their_labels_and_pickles_open():
    path = FIXTURES / "climate.hcs"
    found = xr.open_dataarray(path)
    xr.testing.assert_identical(found, climate().copy(data=found.values))
    # A pickle names its file, so the fixture is its text, with this file's name, size and date.
    call = f"(V{path.as_posix()}\nI{path.stat().st_size}\nI{path.stat().st_mtime_ns}\ntR."
    saved = b"ctensorly_hcs.io.codec.array\n_reopened\n" + call.encode("raw_unicode_escape")
    np.testing.assert_array_equal(pickle.loads(saved)[...], found.values)


def test_every_truncation_and_every_altered_byte_is_refused(path):
    good = (FIXTURES / "lossless.hcs").read_bytes()
    for position in range(len(good)):
        altered = good[:position] + bytes([good[position] ^ 1]) + good[position + 1 :]
        for damaged in good[:position], altered, good + bytes(position + 1):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"corrupt|version 3, newer"):
                (OPENERS[position % 3] if position > 8 else hcs.load)(path)


@pytest.mark.parametrize(
    "change",
    [
        {"shape": [10**6] * 3},
        {"shape": [10**6] * 3, "tile": [10**6] * 3},
        {"shape": [10**30, 1, 1]},
        {"shape": [2] * 1000, "tile": [1] * 1000},
        {"shape": [-16, 15, 3]},
        {"shape": [16.0, 15, 3]},
        {"tile": [0, 15, 3]},
        {"tile": [16, 15]},
        {"dtype": "object"},
        {"lengths": [0, 10**15, 0, 0]},
        {"errors": None},
    ],
    ids=str,
)
def test_an_absurd_header_is_refused(path, change):
    body, header = parts_of("lossless")
    path.write_bytes(sealed(body, header | change))
    for open_file in OPENERS:
        with pytest.raises(ValueError, match="truncated or corrupt"):
            open_file(path)


JSON = st.recursive(
    st.none() | st.integers(-1, 50) | st.sampled_from([10**12, 0.5, "<f8", "O", "lat"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["array", "objects", "dict", "index"]), inner, max_size=1)
    ),
    max_leaves=5,
)


def with_one_value_replaced(value, draw):
    if not (isinstance(value, list | dict) and value and draw(st.integers(0, 5))):
        return draw(JSON)
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    value[key] = with_one_value_replaced(value[key], draw)
    return value


@settings(max_examples=150)
@given(st.sampled_from(["climate", "lossless", "shared"]), st.data())
def test_damage_under_a_valid_checksum_gives_an_array_or_a_refusal(tmp_path_factory, name, data):
    body, header = parts_of(name)
    if data.draw(st.booleans()):
        header = with_one_value_replaced(header, data.draw)
    else:
        start = data.draw(st.integers(8, len(body) - 1))
        body = body[:start] + bytes([data.draw(st.integers(0, 255))]) + body[start + 1 :]
    (path := tmp_path_factory.mktemp("damaged") / "a.hcs").write_bytes(sealed(body, header))
    try:
        assert xr.open_dataarray(path).values.shape == tuple(header["shape"])
    except ValueError as refusal:
        assert "truncated or corrupt" in str(refusal)


@settings(max_examples=40)
@given(st.lists(st.integers(1, 25), min_size=1, max_size=3), st.sampled_from([0.1, 3, 1e15]))
def test_the_entropy_coder_loses_nothing(shape, scale):
    values, writer = np.rint(np.random.default_rng(shape).laplace(0, scale, shape)), Writer()
    writer.array(cropped(values), shape)
    np.testing.assert_array_equal(padded(Reader(writer.to_bytes()).array(shape), shape), values)


def test_the_entropy_coder_comes_close_to_the_entropy():
    values, writer = np.rint(np.random.default_rng(0).normal(0, 2, (70, 70, 70))), Writer()
    writer.array(values, values.shape)
    counts = np.unique(values, return_counts=True)[1]
    assert 8 * len(writer.to_bytes()) < 1.01 * counts @ np.log2(values.size / counts)


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("shape", [(1, 5, 6), (30, 190, 50), (3, 401, 2)])
def test_a_basis_and_its_inverse(kind, shape):
    data = np.random.default_rng(0).random(shape)
    for mode, size in enumerate(shape):
        analysis, synthesis = basis(kind, size)
        found = mode_product(data, analysis, mode)
        expected = np.moveaxis(np.tensordot(analysis @ np.eye(size), data, (1, mode)), 0, mode)
        np.testing.assert_allclose(found, expected, atol=1e-12)
        np.testing.assert_allclose(mode_product(found, synthesis, mode), data, atol=1e-12)
