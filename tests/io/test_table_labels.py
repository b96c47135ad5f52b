"""The order and identity of labels, from text, Parquet and DataFrames."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tensorly_hcs as hcs

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Köln") for form in ("NFC", "NFD"))


def slices(table, **options):
    """Each label of the column a with its value, in the order of the mode."""
    tensor = hcs.read_table(table, "a", "v", **options)
    return list(zip(tensor.indexes["a"].tolist(), tensor.data.todense().tolist(), strict=True))


def frame_of(labels):
    return pd.DataFrame({"a": labels, "v": [2.0**k for k in range(len(labels))]})


@pytest.fixture
def written(tmp_path):
    def written(labels, separator=";"):
        frame_of(labels).astype({"v": int}).to_csv(tmp_path / "x.csv", sep=separator, index=False)
        return tmp_path / "x.csv"

    return written


@pytest.mark.parametrize("separator", [";", ",", "\t"])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10,5", "2", "0,25"], [(0.25, 4), (2, 2), (10.5, 1)]),
        (["10,50", "2,00"], [("2,00", 2), ("10,50", 1)]),
        (["10", "NA", "2", "-1"], [("-1", 8), ("2", 4), ("10", 1), ("NA", 2)]),
        (["10,5", "?", "2,5"], [("2,5", 4), ("10,5", 1), ("?", 2)]),
        (["\u22121", "\u221210", "2"], [("\u221210", 2), ("\u22121", 1), ("2", 4)]),
        (["2001", "999", "2001.0", "2001.00"], [(999, 2), (2001, 13)]),
        (["10", "007", "7"], [("007", 2), ("7", 4), ("10", 1)]),
        ([str(10**20), str(10**20 - 1)], [(str(10**20 - 1), 2), (str(10**20), 1)]),
        ([f"{2**53 + 1}.0", f"{2**53 + 1}", f"{2**53}"], [(2**53, 4), (2**53 + 1, 3)]),
        ([DECOMPOSED, "Kyiv", COMPOSED], [("Kyiv", 2), (COMPOSED, 5)]),
        ([DECOMPOSED, "Bonn"], [("Bonn", 2), (DECOMPOSED, 1)]),
    ],
)
def test_written_labels(written, labels, expected, separator):
    assert slices(written(labels, separator)) == expected


@pytest.mark.parametrize("labels", [["1.1", "1.10"], ["1000", "1e3"], ["1", "1.0", "total"]])
def test_two_spellings_of_a_number_are_announced(written, labels):
    for table in written(labels, ","), frame_of(labels):
        with pytest.warns(UserWarning, match="one number, but get a slice each"):
            assert [label for label, _ in slices(table)] == labels


def test_an_order_that_rests_on_the_decimal_mark(written):
    path = written(["1,250", "500"], "\t")
    with pytest.warns(UserWarning, match="rests on '1,250'.* decimal="):
        slices(path)
    assert slices(path, decimal=".") == [("500", 2), ("1,250", 1)]
    assert slices(path, decimal=",") == [("1,250", 1), ("500", 2)]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10", "2", "NA"], [("2", 2), ("10", 1), ("NA", 4)]),
        ([10, "NA", 2], [(2, 4), (10, 1), ("NA", 2)]),
        ([DECOMPOSED, COMPOSED], [(COMPOSED, 3)]),
        (pd.Categorical([DECOMPOSED, COMPOSED]), [(COMPOSED, 3)]),
        (pd.Categorical(["10", "2"]), [("2", 2), ("10", 1)]),
        (pd.Categorical([1, 2, 10], [1, 10, 2]), [(1, 1), (2, 2), (10, 4)]),
        (pd.Categorical([1, 2, 10], [1, 10, 2], ordered=True), [(1, 1), (10, 4), (2, 2)]),
        (pd.Categorical(["1", "2"], ["2", "1"]), [("2", 2), ("1", 1)]),
    ],
)
def test_labels_of_a_frame(labels, expected):
    assert slices(frame_of(labels)) == expected


def test_a_number_and_its_text_are_announced():
    with pytest.warns(UserWarning, match="one number"):
        assert slices(frame_of([2001, "2001"])) == [(2001, 1), ("2001", 2)]


def partitioned(root, folders):
    for k, folder in enumerate(folders):
        (root / folder).mkdir(parents=True)
        pq.write_table(pa.table({"v": [2**k]}), root / folder / "part.parquet")
    return root


@pytest.mark.parametrize(
    ("folders", "expected"),
    [
        (["a=1", "a=10", "a=2"], [(1, 1), (2, 4), (10, 2)]),
        (["y=1/a=11", "y=2/a=01"], [(1, 2), (11, 1)]),
        (["y=1/a=b", "y=2/a=a"], [("a", 2), ("b", 1)]),
        (["a=10.5", "a=2.5"], [("2.5", 2), ("10.5", 1)]),
        (["a=007", "a=7"], [("007", 1), ("7", 2)]),
    ],
)
def test_hive_partitions(tmp_path, folders, expected):
    assert slices(partitioned(tmp_path, folders)) == expected


def test_partitions_that_pandas_wrote(tmp_path):
    frame_of([10, 2, 1]).to_parquet(tmp_path, partition_cols=["a"])
    assert slices(tmp_path) == slices(pd.read_parquet(tmp_path)) == [(1, 4), (2, 2), (10, 1)]


def test_a_partition_without_a_label(tmp_path):
    with pytest.raises(ValueError, match="column 'a' is empty"):
        slices(partitioned(tmp_path, ["a=1", "a=__HIVE_DEFAULT_PARTITION__"]))


def test_a_file_that_lacks_the_values(tmp_path):
    pq.write_table(pa.table({"w": [1]}), partitioned(tmp_path, ["a=1"]) / "a=1" / "z.parquet")
    with pytest.raises(ValueError, match=r"z\.parquet has no column 'v'"):
        slices(tmp_path, absent="missing")


def test_files_with_their_own_keys_and_types(tmp_path):
    for label, value in (10, np.float32(1)), (2, 0.1):
        (folder := tmp_path / f"a={label}").mkdir()
        pq.write_table(pa.table({"a": [label], "v": np.array([value])}), folder / "part.parquet")
    assert slices(tmp_path) == [(2, 0.1), (10, 1)]


def test_a_stored_dictionary_of_numerals(tmp_path):
    table = pa.table({"a": pa.array(["9", "10", "2"]).dictionary_encode(), "v": [1, 2, 4]})
    pq.write_table(table, tmp_path / "x.parquet")
    assert slices(tmp_path / "x.parquet") == [("2", 4), ("9", 1), ("10", 2)]


def test_a_table_with_a_log_of_deleted_files(tmp_path):
    (partitioned(tmp_path, ["a=1"]) / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta Lake"):
        slices(tmp_path)


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


TIMES = list(pd.to_datetime(["2020-01-01", "2021-06-01"]).tz_localize("Europe/Oslo"))


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (TIMES, pa.timestamp("us", "Europe/Oslo")),
        (["a", "b"], pa.dictionary(pa.int8(), pa.string())),
        ([2, 10], pa.dictionary(pa.int32(), pa.int64())),
        (["a", "b"], pa.string_view()),
        ([b"a", b"b"], pa.binary_view()),
        ([2**62, 2**62 + 1], pa.int64()),
        ([Decimal("2.5"), Decimal("10.5")], pa.decimal128(4, 1)),
        (list(pd.to_timedelta([1, 2], "s")), pa.duration("s")),
    ],
    ids=str,
)
def test_labels_backed_by_arrow(labels, kind):
    frame = frame_of(arrow([labels[1], labels[0], labels[1]], kind))
    assert slices(frame) == [(labels[0], 2), (labels[1], 5)]


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()], ids=str)
@pytest.mark.parametrize(("ordered", "expected"), [(True, "SL"), (False, "LS")])
def test_only_an_ordered_dictionary_keeps_its_order(kind, ordered, expected):
    sizes = pa.DictionaryArray.from_arrays([1, 0], pa.array(["S", "L"], kind), ordered=ordered)
    assert [label for label, _ in slices(frame_of(arrow(sizes)))] == list(expected)


@pytest.mark.parametrize(
    "labels", [arrow([1.0, np.nan]), arrow(["a", None], pa.string_view()), [TIMES[0], pd.NaT]]
)
def test_a_null_is_no_label(labels):
    with pytest.raises(ValueError, match=r"row 1 .* is empty"):
        slices(frame_of(labels))


@pytest.mark.parametrize(
    "values",
    [
        arrow([1, None]),
        arrow([1.0, np.nan]),
        arrow([True, None]),
        arrow([Decimal(1), None]),
        arrow(["1", None], pa.string_view()),
        arrow([1, None], pa.dictionary(pa.int8(), pa.int64())),
        pd.arrays.SparseArray([1.0, np.nan]),
    ],
    ids=lambda values: str(values.dtype),
)
def test_a_null_is_a_missing_value(values):
    frame = pd.DataFrame({"a": ["x", "y"], "v": values})
    np.testing.assert_equal(slices(frame, absent="missing"), [("x", 1), ("y", np.nan)])


def test_a_frame_of_another_library_is_named():
    frame = type("DataFrame", (), {"__module__": "polars.dataframe.frame"})()
    with pytest.raises(TypeError, match=r"is a polars\.DataFrame; .*\.to_pandas\(\)"):
        slices(frame)
