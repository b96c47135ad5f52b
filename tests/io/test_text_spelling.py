"""Every spelling of a file gives both text readers the same numbers, or the same refusal."""

import bz2
import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tensorly_hcs as hcs

ROWS = "1,1,1.5\n1,2,-2\n2,1,1234.5\n2,2,7\n"
NAMED = "i,j,value\n" + ROWS
SPACED, TABS = ROWS.replace(",", " "), ROWS.replace(",", "\t")
SEMICOLONS = ROWS.replace(",", ";").replace(".", ",")
EXPECTED = [[1.5, -2], [1234.5, 7]]

SPELLINGS = {
    **{f"separator {mark!r}": ROWS.replace(",", mark) for mark in [*"\t;| :^~\x1f", "::", " , "]},
    **{code: NAMED.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": NAMED.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")},
    "gzip": gzip.compress(NAMED.encode(), mtime=0),
    "title in a code page": ("Größen\n" + NAMED).encode("cp1252"),
    "names in a code page": ("Größe,j,Wert\n" + ROWS).encode("cp1252"),
    "spaces, and a tab before the value": SPACED.replace(" ", "\t").replace("\t", " ", 1),
    "title without names": "Counts, by day\n" + ROWS,
    "several titles": "Counts\nmade at 12:30\nby Ana, Bo and Cy\nin 2024\nfinal\n" + SPACED,
    "title as wide as the rows": "Daily count here\n" + ROWS,
    "indented quotes": ROWS.replace("1,1,", '  "1",1,'),
    "units": "i,j,value\nid,id,kg\n" + ROWS,
    "rule": "i j value\n---------\n" + SPACED,
    "commented names": "#i,j,value\n" + ROWS,
    "comments between rows": ROWS.replace("\n", "\n# a, b, c\n%d\n// e\n", 2),
    "comments after rows": SPACED.replace("\n", "  # checked\n"),
    "row commented out": NAMED + "#3,3,9\n",
    "some trailing separators": NAMED.replace("\n", ",\n", 2),
    "single quotes": ROWS.replace("1.5", "'1.5'"),
    "decimal commas": SEMICOLONS,
    "decimal commas and spaces": SPACED.replace(".", ","),
    "decimal commas and 7.0": SEMICOLONS.replace(";7", ";7.0"),
    "grouped by points": SEMICOLONS.replace("1234", "1.234"),
    "grouped by commas": ROWS.replace("1234.5", '"1,234.5"'),
    "grouped by apostrophes": TABS.replace("1234", "1\u2019234"),
    "grouped by spaces": TABS.replace("1234", "1 234"),
    "grouped by narrow spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "minus sign and Fortran": ROWS.replace("-2", "\u22120.2D+1"),
    "indices as floats": ROWS.replace("2,1,", "2.0,1.0,"),
}


@pytest.fixture(params=["read_tensor", "read_table"])
def read(request, tmp_path):
    def read(content, **options):
        path = tmp_path / "cells.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if request.param == "read_tensor":
            return hcs.read_tensor(path, **options).todense()
        return hcs.read_table(path, [0, 1], 2, absent="missing", **options).data.todense()

    return read


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_spelling_opens_in_both(read, content):
    assert read(content).tolist() == EXPECTED


def test_most_values_may_be_empty(read):
    np.testing.assert_equal(read("i,j,value\n1,1,\n1,2,\n1,3,5\n"), [[np.nan, np.nan, 5]])


@pytest.mark.parametrize("word", ["", "NA", "nan", "NULL", "#N/A", "<NA>", "\\N", "?", "-", "."])
def test_a_missing_value_is_nan_in_both(read, word):
    np.testing.assert_equal(read(NAMED.replace("-2", word)), [[1.5, np.nan], [1234.5, 7]])


@pytest.mark.parametrize(
    ("row", "decimal"), [("1\t1\t1,234\n", "."), ("1.0 1.0 1,234\n", "."), ("1;1;1.234\n", ",")]
)
def test_a_mark_that_may_be_either_is_asked_for(read, row, decimal):
    with pytest.raises(ValueError, match=r"line 1.* decimal='\.' or decimal=','"):
        read(row)
    assert read(row, decimal=decimal).item() == 1234
    assert read(row, decimal=".,".replace(decimal, "")).item() == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bz2.compress(ROWS.encode()), "archive"),
        (b"\x80\x04\x95\x00", "binary"),
        (ROWS.encode("utf-16")[:-1], "truncated"),
        (ROWS + "2,2\n", "line 5"),
        (ROWS + "2,2,n.d.\n", "line 5.* 'n.d.'"),
        (SEMICOLONS + "2;2;2.5\n", "line 5.* '2.5'"),
    ],
    ids=["bzip2", "pickle", "half a character", "short row", "word", "two marks"],
)
def test_a_fault_is_refused_by_both(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_read_tensor_needs_no_pandas(tmp_path):
    (tmp_path / "x.csv").write_text(SEMICOLONS)
    code = (
        "import sys; sys.modules.update(pandas=None, pyarrow=None); import tensorly_hcs as hcs;"
        f"assert hcs.read_tensor(sys.argv[1]).todense().tolist() == {EXPECTED}"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "x.csv"], check=True)


@pytest.mark.parametrize("label", ["#tag", "C#", "5%", "//host", "No #1"])
@pytest.mark.parametrize("other", ["ann", "7"])
def test_a_label_is_no_comment(tmp_path, label, other):
    (tmp_path / "x.csv").write_text(f"a,b,v\n{other},1,2\n{label},1,3\n# the end\n")
    table = hcs.read_table(tmp_path / "x.csv", ["a", "b"], "v")
    assert table.sel(a=label).data.todense().tolist() == [3] and table.shape == (2, 1)


def test_names_in_a_comment_choose_the_values(tmp_path):
    (tmp_path / "x.csv").write_text("# value,i,j\n5,1,2\n")
    assert hcs.read_tensor(tmp_path / "x.csv").todense().tolist() == [[0, 5]]


def test_a_second_column_of_values_is_announced(tmp_path):
    (tmp_path / "x.csv").write_text("i,value_a,value_b\n1,2,3\n")
    with pytest.warns(UserWarning, match="'value_a' is read as a mode"):
        hcs.read_tensor(tmp_path / "x.csv")
    assert hcs.read_tensor(tmp_path / "x.csv", variable="value_b")[0, 1] == 3


def test_the_sizes_of_matrix_market_are_no_row(tmp_path):
    (tmp_path / "x.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n2 2 4\n" + SPACED
    )
    with pytest.raises(ValueError, match="Use read_tensor"):
        hcs.read_table(tmp_path / "x.mtx", [0, 1], 2)


def grid(width, corner, name="{}", scale=0.37):
    columns = [name.format(250 + 5 * k) for k in range(width)]
    cells = scale * np.arange(1, 1 + 6 * width).reshape(6, width)
    return pd.DataFrame(cells, pd.Index(range(300, 360, 10), name=corner), columns)


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("width", [4, 40])
@pytest.mark.parametrize(("corner", "name"), [("", "{}"), ("nm", "{}"), ("0", "{}"), ("", "ex{}")])
def test_a_grid_is_called_one(tmp_path, separator, width, corner, name):
    path = tmp_path / "grid.csv"
    path.write_text("Sample 1\n" + grid(width, corner, name).to_csv(sep=separator))
    with pytest.raises(ValueError, match=r"looks like a grid.*stack") as caught:
        hcs.read_tensor(path)
    assert "the order is" not in str(caught.value)
    with pytest.raises(ValueError, match=r"looks like a grid.*stack"):
        hcs.read_table(path, ["emission", "excitation"], "intensity")


def test_a_grid_of_counts_does_not_pass_in_silence(read):
    with pytest.warns(UserWarning, match="looks like a grid"):
        read("0,2,4,6\n3,1,2,2\n5,2,1,3\n7,1,1,1\n")


def test_a_frame_that_is_a_grid():
    with pytest.raises(ValueError, match=r"grid.*stack"):
        hcs.read_table(grid(4, "nm"), ["nm", "excitation"], "value")


def test_a_column_of_a_grid_is_read_by_name(tmp_path):
    grid(5, "nm", scale=1).to_csv(tmp_path / "grid.csv")
    column = hcs.read_table(tmp_path / "grid.csv", "nm", "255")
    assert column.data.todense().tolist() == [2, 7, 12, 17, 22, 27]


def test_commas_that_may_be_the_separator_or_decimals(tmp_path):
    (path := tmp_path / "x.txt").write_text("1 1,5\n2 2,5\n")
    with pytest.warns(UserWarning, match="separator=' ' or ','"):
        hcs.read_table(path, 0, 1)
    assert hcs.read_table(path, 0, 1, separator=" ").data.data.tolist() == [1.5, 2.5]
