"""``read_table`` on DataFrames and files, beside pandas."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tensorly_hcs as hcs

MODES = ["city", "year"]
CLEAN = "city,year,sold\nOslo,2001,1.5\nKöln,999,2\nOslo,2001,3\nNA,2001,-4.25\n"
CELLS = {("Köln", 999): 2, ("NA", 2001): -4.25, ("Oslo", 2001): 4.5}


def cells(tensor):
    """The stored values by their labels."""
    labels = [
        tensor.indexes[dim][k] for dim, k in zip(tensor.dims, tensor.data.coords, strict=True)
    ]
    return dict(zip(zip(*labels, strict=True), tensor.data.data, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hcs.read_table(path, *arguments, **options)

    return read


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    ("absent", "how"), [("zero", "sum"), ("missing", "mean"), ("zero", "size")]
)
def test_cells_agree_with_groupby(tmp_path, form, absent, how):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "word": rng.choice(["NA", "None", "007", "7", "a, b", 'say "x"'], 900),
            "number": rng.choice([2, 10, 0, 100], 900),
            "day": pd.to_datetime("2020-02-27") + pd.to_timedelta(rng.integers(9, size=900), "D"),
            "value": rng.integers(3, size=900) / 4,
        }
    )
    table, modes = frame if form == "frame" else tmp_path / "table", ["day", "word", "number"]
    if form != "frame":
        getattr(frame, f"to_{form}")(table)
    before = frame.copy()
    tensor = hcs.read_table(table, modes, None if how == "size" else "value", absent=absent)
    expected = frame.groupby(modes)["value"].agg(how)
    assert list(cells(tensor)) == list(expected.index)
    np.testing.assert_allclose(tensor.data.data, expected)
    np.testing.assert_equal(tensor.data.fill_value, 0 if absent == "zero" else np.nan)
    assert tensor.dims == tuple(modes) and frame.equals(before)
    assert tensor.sel(number=10, day="2020-02-29").shape == (6,)


@pytest.mark.parametrize("sizes", [(2, 1), (300, 700), (9000,) * 4])
@pytest.mark.parametrize(("absent", "how"), [("zero", "sum"), ("missing", "mean")])
def test_long_tables_are_merged_in_blocks(read, sizes, absent, how):
    rng = np.random.default_rng(0)
    rows, modes = rng.integers(sizes, size=(50_000, len(sizes))), list("abcd"[: len(sizes)])
    frame = pd.DataFrame(np.tile(rows, (3, 1)), columns=modes)
    frame.iloc[:50_000, -1] = rng.integers(sizes[-1], size=50_000)  # Neighbours of other cells.
    frame["v"] = rng.integers(9, size=len(frame))
    tensor = read(frame.to_csv(sep=" ", index=False), modes, "v", absent=absent)
    expected = frame.groupby(modes)["v"].agg(how)
    for dim, indices in zip(tensor.dims, tensor.data.coords, strict=True):
        assert tensor.indexes[dim][indices].equals(expected.index.get_level_values(dim))
    np.testing.assert_allclose(tensor.data.data, expected)


def test_more_cells_than_an_integer_counts():
    rows = np.random.default_rng(0).integers(10**6, size=(600, 8))
    frame = pd.DataFrame(np.vstack([rows, rows[:50]]))
    tensor = hcs.read_table(frame, range(8))
    assert np.prod(tensor.shape, dtype=float) > 2**64
    assert list(cells(tensor).items()) == list(frame.groupby(list(range(8))).size().items())


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "colons": CLEAN.replace(",", "::"),
    "padded": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace(",", "  \t ").replace("\n", "  \n  "),
    "quoted": CLEAN.replace("Oslo", '"Oslo"').replace(",1.5", ', "1.5"').replace(",", ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and commas": CLEAN.replace(",", " ").replace(".", ","),
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "title as wide": "Sales by city\n" + CLEAN.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "commented header": "# " + CLEAN,
    "no last line end": CLEAN.strip(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("columns", [(MODES, "sold"), ([0, 1], 2)], ids=["names", "positions"])
def test_files_as_people_save_them(read, content, columns):
    assert cells(read(content, *columns)) == CELLS


@pytest.mark.parametrize(
    ("content", "values", "total"),
    [
        (CLEAN.partition("\n")[2], 2, 2.25),
        (CLEAN, None, 4),
        ("ann\tknows\tbo\ncy\tknows\tdi\n", None, 2),
        ("ann likes bo\nbo knows di\n", None, 2),
        ("p1 r1 p2\np3 r2 p4\n", None, 2),
        ("5 1 2\n3 4 5\n", 2, 7),
        ("a,b,3\n", 2, 3),
        ("user,year,0\nann,2001,3\nbo,2002,4\n", 2, 7),
    ],
)
def test_no_row_is_lost_and_no_header_counted(read, content, values, total):
    assert read(content, [0, 1], values).data.data.sum() == total


@pytest.mark.parametrize(
    "content", ["head,tail\nann,bo\ncy,di\n", "0,1\n5,6\n7,8\n", "all,a\n1,a\n2,b\n"]
)
def test_a_first_row_that_may_be_either(read, content):
    with pytest.raises(ValueError, match=r"line 1 .* header=True"):
        read(content, [0, 1])
    assert [read(content, [0, 1], header=given).data.nnz for given in (True, False)] == [2, 3]


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["2", "1", "0"], [0, 1, 2]),
        (["10", "-3", "9"], [-3, 9, 10]),
        (["1", "01", "2"], ["01", "1", "2"]),
        (["010", "007", "9"], ["007", "9", "010"]),
        (["1", "0x1"], ["0x1", "1"]),
        (["10", "0.5", "2.0"], [0.5, 2.0, 10.0]),
        (["1.10", "1.2"], ["1.10", "1.2"]),
        (["1", "1.0"], [1]),
        ([str(2**53 + 1), str(2**53)], [2**53, 2**53 + 1]),
        ([str(2**70 + 1), str(2**70)], [str(2**70), str(2**70 + 1)]),
        (["nan", "NA", "1", "null"], ["1", "NA", "nan", "null"]),
        (["2020-02-30", "2020-02-01"], ["2020-02-01", "2020-02-30"]),
        (["2020-02-01", "2020-02-01 00:00"], ["2020-02-01", "2020-02-01 00:00"]),
        (
            ["2020-02-01T10:00", "2019-01-01"],
            pd.to_datetime(["2019-01-01 00:00", "2020-02-01 10:00"]),
        ),
    ],
)
def test_labels_are_converted_only_without_loss(read, written, labels):
    tensor = read("a,b\n" + "".join(f"{label},x\n" for label in written), ["a", "b"])
    assert tensor.indexes["a"].tolist() == list(labels)


@pytest.mark.parametrize("gap", ["", "NA", "nan", " ", "#N/A"])
def test_an_empty_value_is_never_zero(read, gap):
    content = f"a,b,v\nx,p,0\n\ny,q,{gap}\nx,p,{gap}\n"
    tensor = read(content, ["a", "b"], "v", absent="missing")
    np.testing.assert_equal(tensor.data.todense(), [[0, np.nan], [np.nan, np.nan]])
    with pytest.raises(ValueError, match=r"line 4, column 'v' has no value.* absent='missing'"):
        read(content, ["a", "b"], "v")


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        ("a;v\nx;1.234\n", {"decimal": ","}, 1234),
        ("a\tv\nx\t1,234\n", {"decimal": ","}, 1.234),
        ('a,v\nx,"1,234"\n', {"decimal": "."}, 1234),
        ("a,v\né,2\n".encode("cp1252"), {"encoding": "cp1252"}, 2),
        ("a@@v\nx@@2\n", {"separator": "@@"}, 2),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, option, value):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        read(content, ["a"], "v")
    assert read(content, ["a"], "v", **option).data.data.tolist() == [value]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        (CLEAN + "Rome,2001\n", (MODES,), "line 6 .* 2 fields; expected 3"),
        (CLEAN + "Rome,2001,1,5\n", (MODES, "sold"), "line 6 .* 4 fields"),
        (CLEAN + ",2001,1\n", (MODES,), "line 6, column 'city' is empty"),
        (CLEAN + ",,1\n", (MODES,), "line 6, column 'city' is empty"),
        (CLEAN + "Rome,2001,many\n", (MODES, "sold"), "line 6, column 'sold' holds 'many'"),
        (CLEAN + CLEAN, (MODES,), "line 6, .* repeats the header"),
        ('a,b\nx,"y\nz,w\n', (["a", "b"],), "opens a quote"),
        ('a,b,note\nx,y,"z\nu,v,w\n', (["a", "b"],), "line 2 opens a quote"),
        ("a,1\nb,c,2\nb,d,3\n", ([0, 1], 2), "line 1 .* does not fill the 3 columns"),
        (CLEAN, (["city", "Year"],), "no column 'Year'.*'year'"),
        (CLEAN, (["town"],), "line 1 .* names no column 'town'"),
        (CLEAN, ([0, 3],), "3 columns, so none at position 3"),
        (CLEAN, (["city", 0],), "distinct columns"),
        ("a,a,b\nx,y,z\n", (["a", "b"],), "all named 'a'"),
        ("city,year\n", (MODES,), "no rows"),
        ("", (MODES,), "no rows"),
        (b"PK\x03\x04", (MODES,), "workbook"),
        (b"PAR1\x15", (MODES,), "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], (MODES,), "truncated"),
    ],
)
def test_faulty_files(read, content, columns, message):
    with pytest.raises(ValueError, match=f"table.txt: .*{message}"):
        read(content, *columns)


def test_index_categories_and_nullable_types():
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["L", "S", "S"], ["S", "M", "L"]),
            "id": pd.array([2**62 + 1, 2**62, 2**62], "Int64"),
            "code": ["007", "7", "7"],
            "value": pd.array([1, None, 3], "Float32"),
        }
    ).set_index(["size", "code"])
    tensor = hcs.read_table(frame, ["size", "id", "code"], "value", absent="missing")
    assert cells(tensor) == {("S", 2**62, "7"): 3, ("L", 2**62 + 1, "007"): 1}
    assert tensor.indexes["size"].tolist() == ["S", "M", "L"]
    assert (tensor.dtype, tensor.name) == (np.float32, "value")


@pytest.mark.parametrize("values", [["1.5", None], [1.5, pd.NA], pd.Categorical([1.5, None])])
def test_values_of_other_types(values):
    frame = pd.DataFrame({"a": ["x", 1], "v": values})
    assert cells(hcs.read_table(frame, "a", "v", absent="missing")) == {("x",): 1.5}


def test_integers_are_names_only_if_all_are():
    frame = pd.DataFrame([["x", "y", 5]], columns=[2, 1, 7])
    assert cells(hcs.read_table(frame, [1, 2], 7)) == {("y", "x"): 5}
    assert cells(hcs.read_table(frame, [0, 1], 2)) == {("x", "y"): 5}
    frame.columns = ["a", "a", "v"]
    assert hcs.read_table(frame, [0, 1], -1).dims == ("dim_0", "dim_1")


def test_faulty_arguments():
    frame = pd.DataFrame({"a": ["x", None], "b": [1, 2], "when": pd.to_datetime(["2020", "2021"])})
    for arguments, options, message in [
        ((frame, ["a", "b"]), {}, "row 1 .* 'a' is empty"),
        ((frame[:0], ["b"]), {}, "no rows"),
        ((frame, ["b"], "when"), {}, "expected numbers"),
        ((frame, []), {}, "modes is empty"),
        ((frame, {"a", "b"}), {}, "in an order"),
        ((frame, ["a"], ["b"]), {}, "melt"),
        ((frame, ["b"]), {"absent": "nan"}, "'zero', 'missing'"),
        ((frame, ["b"]), {"header": True}, "no text file"),
        ((frame["b"], ["b"]), {}, "to_frame"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hcs.read_table(*arguments, **options)


def test_the_libraries_are_optional(monkeypatch):
    code = "import sys, tensorly_hcs; assert not {'pandas', 'pyarrow', 'xarray'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="needs xarray"):
        hcs.read_table("sales.csv", MODES)
