import gzip
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
import xarray
import zarr

import tensorly_hcs as hcs
from tensorly_hcs import read_tensor
from tensorly_hcs.decomposition import tucker

from ..helpers import assert_close, error, random, tucker_data

ROWS = "2 3 1 1.5\n1 1 2 -2\n2 1 4 0.25\n"
DENSE = np.zeros((2, 3, 4))
DENSE[1, 2, 0], DENSE[0, 0, 1], DENSE[1, 0, 3] = 1.5, -2, 0.25
CSV, SEMICOLONS = ROWS.replace(" ", ","), ROWS.replace(" ", ";").replace(".", ",")
COLUMN = "\n".join(map(str, DENSE.ravel("F")))


@pytest.fixture
def read(tmp_path):
    def read(content, name="x.tns", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tensor(tmp_path / name, **options)

    return read


def dense(tensor):
    return tensor.todense() if isinstance(tensor, sparse.COO) else tensor[...]


FORMATS = {
    "frostt": ROWS,
    "zero-based": "1 2 0 1.5\n0 0 1 -2\n1 0 3 0.25",
    "duplicates": ROWS.replace("1.5", "1") + "2 3 1 0.5\n",
    "toolbox": "sptensor\n3\n2 3 4\n3\n" + ROWS,
    "genten": "sptensor indices-start-at-one\n3\n2 3 4\n3\n" + ROWS,
    "toolbox dense": "tensor\n3\n2 3 4\n" + COLUMN,
    "parti": "3\n2 3 4\n" + ROWS,
    "extended": "3 3\n2 3 4\n" + ROWS,
    "matrix market": "%%MatrixMarket tensor coordinate real general\n%\n2 3 4 3\n" + ROWS,
    "csv": CSV,
    "quoted lines": "".join(f'"{row}"\n' for row in ROWS.replace(" ", "\t").splitlines()),
    "wide spaces": ROWS.replace(" ", "\u2003").replace(".", ","),
    "names": "i,j,k,value\n" + CSV,
    "title": "Counts for 2024\n\ni j k x\n" + ROWS,
    "value first": "value,a,b,c\n1.5,2,3,1\n-2,1,1,2\n0.25,2,1,4\n",
    "pandas": ",i,j,k,x\n" + "".join(f"{n},{row}\n" for n, row in enumerate(CSV.split())),
    "r": '"i" "j" "k" "x"\n' + "".join(f'"{n}" {row}\n' for n, row in enumerate(ROWS.splitlines())),
    "pandas, saved twice": ",Unnamed: 0,i,j,k,x\n"
    + "".join(f"{n},{n},{row}\n" for n, row in enumerate(CSV.split())),
    "unnamed levels": ",,,value\n" + CSV,
    "unnamed levels and column": ",,,0\n" + CSV,
    "named levels, unnamed column": "i,j,k,0\n" + CSV,
    "units under the names": "value,a,b,c\nkg,id,id,id\n1.5,2,3,1\n-2,1,1,2\n0.25,2,1,4\n",
    "signs in names": "store #,value,item#,share %,\n2,1.5,3,1\n1,-2,1,2\n2,0.25,1,4\n",
    "banner of comments": "####\n#TODO! 1,2\n#INFO\ni,j,k,x#names\n" + CSV,
    "title with commas": "Sales, Europe, all years\n" + CSV,
    "pandas, tabs": "\ti\tj\tk\tx\n"
    + "".join(f"{n}\t{row}\n" for n, row in enumerate(CSV.replace(",", "\t").splitlines())),
    "r, unquoted": "i j k value\n"
    + "".join(f"{n} {row}\n" for n, row in enumerate(ROWS.splitlines())),
    "title of four words": "Flight count per day\n" + ROWS,
    "title with a year": "2013 flights\n" + ROWS,
    "late banner": "% note\n%%MatrixMarket tensor coordinate real general\n2 3 4 3\n" + ROWS,
    "indented with tabs": "".join(f"\t{row}\n" for row in ROWS.replace(" ", "\t\t").splitlines()),
    "comma and space": ROWS.replace(" ", ", "),
    "quoted": "".join('"' + row.replace(";", '","') + '"\n' for row in SEMICOLONS.split()),
    "semicolons": "Título;;;\ni;j;k;Wert\n" + SEMICOLONS + ";;;\n",
    "tabs, decimal commas": SEMICOLONS.replace(";", "\t"),
    "trailing commas": CSV.replace("\n", ",\n"),
    "float indices": "2.0 3.0 1.0 1.5\n1e0 1.000 2.0 -2.0\n2.0 1.0 4.0 2.5D-1\n",
    "comments": "# a\n\n  2 3 1 1.5 # b\n% c\n \n1 1 2 \u22122\n2 1 4 .25\n\n",
}
SAVED = {
    "plain": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", FORMATS)
def test_text_formats_as_people_save_them(read, name):
    for encode in SAVED.values():
        np.testing.assert_array_equal(dense(read(encode(FORMATS[name]), "X.CSV")), DENSE)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_against_scipy(tmp_path, symmetry, convert):
    a = random((4, 4), 0, complex if symmetry == "hermitian" else float)
    matrix = {"general": a, "skew-symmetric": a - a.T}.get(symmetry, a + a.conj().T)
    scipy.io.mmwrite(tmp_path / "a.mtx", convert(matrix), symmetry=symmetry)
    assert_close(dense(read_tensor(tmp_path / "a.mtx")), matrix)


def test_options(read):
    assert read(ROWS, shape=(5, 6, 7)).shape == (5, 6, 7)
    assert read(ROWS, index_base=0)[2, 3, 1] == 1.5
    assert read("sptensor\n2\n3 3\n0\n").nnz == 0
    assert read("a,b,c\n1,7,2\n", variable="b")[0, 1] == 7
    assert read("1 1 1,234\n", decimal=",")[0, 0] == 1.234
    assert read("1 1 1,234\n", decimal=".")[0, 0] == 1234
    assert read("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n2 1\n")[1, 0] == 1
    assert read("1;1;1.234\n", decimal=",")[0, 0] == read("1\t1\t1\xa0234\n")[0, 0] == 1234
    assert read("matrix\n2\n2 3\n0\n1\n2\n3\n4\n5\n").tolist() == [[0, 1, 2], [3, 4, 5]]
    assert read(",0\n0,0.5\n1,1.5\n").todense().tolist() == [0.5, 1.5]
    assert read("%%MatrixMarket matrix array unsigned-integer general\n1 1\n7\n")[0, 0] == 7
    assert read("3 1.5\n1 2\n").todense().tolist() == [2, 0, 1.5]


def test_doubts_are_voiced(read):
    with pytest.warns(UserWarning, match="index_base"):
        assert read("sptensor\n3\n9 9 9\n3\n" + ROWS)[1, 2, 0] == 1.5
    with pytest.warns(UserWarning, match="column numbers"):
        read("0,1,2,3\n" + CSV)
    labelled = FORMATS["r, unquoted"].replace("value", "x")
    with pytest.warns(UserWarning, match="counts the rows"):
        read(labelled)
    assert read(labelled, shape=(3, 4, 4, 5)).nnz == 3


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        ("4 1 7 0 0\n2 0 5 3 0\n", None, "every value is zero.*padding"),
        ("i,j,value,k\n1,1,0.0,5\n", None, "every value is zero"),
        ("1 1 2\n1 1 -2\n", None, "every value is zero"),
        ("2\n2 2\n1 1 0\n", None, "every value is zero"),
        ("tensor\n2\n1 2\n0\n0\n", None, "every value is zero"),
        ("", (2, 2), "no line holds an entry"),
        ("#oak #elm 1\n", (2, 2), "no line holds an entry"),
        ("oak near elm\n", (2, 2), "no line holds an entry"),
        ("Harvest\ni,j,value\nid,id,kg\n", (2, 2), "no line holds an entry"),
        ("3\n2 3 4\n", None, "no line holds an entry"),
    ],
)
def test_a_tensor_of_zeros_is_announced(read, content, shape, message):
    with pytest.warns(UserWarning, match=message):
        assert not dense(read(content, shape=shape)).any()


@pytest.mark.parametrize("shape", [None, (3, 3), (3, 3, 3)])
@pytest.mark.parametrize(
    "content",
    [
        "oak near elm\nelm near ash\n",
        "oak1\tnear\telm2\n" * 500,
        "head,relation,tail\nred oak,near,elm\n",
        "oak near elm\n" * 500 + "1 2 3\n",
    ],
    ids=["spaces", "tabs", "names", "late numbers"],
)
def test_rows_of_words_are_refused(read, content, shape):
    with pytest.raises(ValueError, match=r"line 1 .* rows of words.* read_table"):
        read(content, shape=shape)


@pytest.mark.parametrize("rows", ["oak near elm\n" * 3, "oak elm 2.5\n", "oak,elm,2\nash,elm,1\n"])
def test_rows_of_words_above_the_entries_are_announced(read, rows):
    entry = "1,2,3\n" if "," in rows else "1 2 3\n"
    with pytest.warns(UserWarning, match="line 1 is skipped as a title"):
        assert read(rows + entry).todense().tolist() == [[0, 3]]


def test_a_shape_beyond_64_bits(read):
    tensor = read("60114 83826 23034 1132 100 2\n1 1 1 1 1 5\n60114 83826 23034 1132 100 1\n")
    assert (tensor.shape, tensor.data.tolist()) == ((60114, 83826, 23034, 1132, 100), [5, 3])
    assert tucker(tensor, 2, return_errors=True)[1][-1] < 1e-6


def test_a_long_file_with_a_late_slip(read):
    coords = np.random.default_rng(0).integers(1, 40, size=(60_000, 3))
    text, expected = "".join(f"{i} {j} {k} 2\n" for i, j, k in coords), np.zeros((39,) * 3)
    np.add.at(expected, tuple(coords.T - 1), 2)
    np.testing.assert_array_equal(read(text).todense(), expected)
    with pytest.raises(ValueError, match="line 60002"):
        read(text + "\n1 2 x 4\n")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (ROWS + "1 2 3\n", {}, "line 4 .* has 3 columns; expected 4"),
        ("1 2 3\n" + ROWS, {}, "line 1 .* has 3 columns"),
        ("x 2 3 4\n" + ROWS, {}, "line 1 .* holds 'x'"),
        ("1,,3,4\n" + CSV, {}, "line 1 .* holds ''"),
        (CSV + "Total,,,9\n", {}, "line 4 .* holds 'Total'"),
        ("#\n" + ROWS + "1 2.5 3 4\n", {}, "line 5 .* no whole number"),
        (ROWS + "1 -2 3 4\n", {}, "line 4 .* no whole number"),
        (ROWS + f"1 {10**19} 3 4\n", {}, "line 4 .* no whole number"),
        (ROWS, {"shape": (2, 3, 3)}, "line 3 .* outside the shape"),
        (ROWS, {"shape": (2, 3)}, "3 index columns"),
        (FORMATS["zero-based"], {"index_base": 1}, "line 1 .* counting from 1"),
        (FORMATS["parti"], {"shape": (9, 9, 9)}, "header gives the shape"),
        ("sptensor\n3\n2 3 4\n4\n" + ROWS, {}, "promises 4 entries, but it holds 3"),
        ("3 2\n2 3 4\n" + ROWS, {}, "promises 2 entries"),
        (f"tensor\n3\n{10**6} {10**6} {10**6}\n1\n2\n", {}, "promises 10{18} entries"),
        ("sptensor\n3\n2 3\n3\n" + ROWS, {}, "line 3 .* 3 modes"),
        ("sptensor\n3\n", {}, "ends before the sizes"),
        ("sptensor\n99999999999\n", {}, "order is 99999999999"),
        (f"2\n{10**18} 2\n1 1 1\n", {}, r"sizes from 1 to 2\^53"),
        ("ktensor\n2\n4 2\n1.0\n2.0\n", {}, "'ktensor'.* not read"),
        ("1 1 1,234\n", {}, "line 1 .* decimal=','"),
        ("1;1;1,5\n1;2;1.25\n", {}, "line 2 .* one mark"),
        ("val,i,value\n1,2,3\n", {}, "variable="),
        ("user id\trating\tday\n1\t5\t3\n", {}, "variable="),
        ("i\tj\tvalue\n1\t1\t\n", {}, "names 3 columns"),
        ("1,1,2\n#REF!,2,3\n3,3,4\n", {}, "line 2 .* '#REF!'"),
        ("1,1,2\n#WERT!,2,3\n3,3,4\n", {}, "line 2 .* '#WERT!'"),
        ("1;1;2\n####;2;3\n3;3;4\n", {}, "line 2 .* '####'"),
        ("1 1 2\n2 2 -1.#IND\n", {}, "line 2 .* '-1.#IND'"),
        ("ktensor\n3\n4 4 4\n3\n1 1 1\n1 2 3\n", {}, "'ktensor'.* not read"),
        pytest.param('"' + "x" * 200_000 + ",y\n" + CSV, {}, "cannot be split", id="a huge cell"),
        ("NA,NA,5\n2,2,3\n", {}, "line 1 .* 'NA'"),
        ("1,1,1\n1,2,5%\n", {}, "line 2 .* '5%'"),
        ("1;1;1.234\n2;2;987\n", {}, "line 1 .* decimal='.'"),
        ("i,j,k,value\n1,2,3,\n", {}, "line 1 .* names 4 columns"),
        ("i,j,value,note\n1,2,3,ok\n", {}, "line 2"),
        ("from,to,value\nJFK,LAX,3\n", {}, "line 2 .* mixes numbers and text"),
        ("# nothing\n", {}, "no entries"),
        ("oak near elm\n", {}, "line 1 .* holds words"),
        (gzip.compress(ROWS.encode(), mtime=0)[:-9], {}, "truncated"),
        (b"\x80\x04\x95\x00\x00\x00", {}, "binary"),
    ],
)
def test_bad_text_is_refused_with_its_cause(read, content, options, message):
    with pytest.raises(ValueError, match=f"Cannot read .*x.tns: .*{message}"):
        read(content, **options)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", DENSE)
    assert isinstance(read_tensor(tmp_path / "a.npy"), np.memmap)
    np.savez(tmp_path / "one.npz", x=DENSE, note="text")
    np.savez(tmp_path / "two.npz", x=DENSE, y=np.ones(3))
    sparse.save_npz(tmp_path / "coo.npz", sparse.COO(DENSE))
    sparse.save_npz(tmp_path / "gcxs.npz", sparse.GCXS(DENSE))
    for name in ("a.npy", "one.npz", "coo.npz", "gcxs.npz"):
        assert_close(dense(read_tensor(tmp_path / name)), DENSE)
    scipy.sparse.save_npz(tmp_path / "csr.npz", scipy.sparse.csr_array(DENSE[1]))
    assert_close(dense(read_tensor(tmp_path / "csr.npz")), DENSE[1])
    assert_close(read_tensor(tmp_path / "two.npz", variable="x"), DENSE)
    with pytest.raises(ValueError, match=r"\['x', 'y'\] as variable="):
        read_tensor(tmp_path / "two.npz")


def test_bad_binary_files(tmp_path, read):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.savez(tmp_path / "objects.npz", x=np.array([{}]))
    np.save(tmp_path / "a.npy", DENSE)
    hcs.save(tmp_path / "model.hcs", tucker(DENSE, 1))
    sparse.save_npz(tmp_path / "ones.npz", sparse.ones((2, 2)))
    for name, message in {
        "objects.npy": "pickled",
        "objects.npz": "pickled",
        "model.hcs": "load",
        "ones.npz": "fill value",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_tensor(tmp_path / name)
    with pytest.raises(ValueError, match="truncated"):
        read((tmp_path / "a.npy").read_bytes()[:-8], "b.npy")
    with pytest.raises(ValueError, match="index_base"):
        read_tensor(tmp_path / "a.npy", index_base=0)
    with pytest.raises(FileNotFoundError):
        read_tensor(tmp_path / "missing.tns")


def toolbox_fields(kind):
    size = np.array([DENSE.shape], np.uint8)
    if kind == "tensor":
        return {"data": DENSE, "size": size}
    return {
        "subs": np.argwhere(DENSE).astype(np.uint8) + 1,
        "vals": DENSE[DENSE != 0][:, None],
        "size": size,
    }


@pytest.mark.parametrize("kind", ["array", "tensor", "sptensor"])
def test_matlab_files(tmp_path, kind):
    value = DENSE
    if kind != "array":
        fields = toolbox_fields(kind)
        record = np.array([[tuple(fields.values())]], [(name, object) for name in fields])
        value = scipy.io.matlab.MatlabObject(record, kind)
    scipy.io.savemat(tmp_path / "old.MAT", {"X": value, "credit": "text", "n": 3}, appendmat=False)
    assert_close(dense(read_tensor(tmp_path / "old.MAT")), DENSE)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, array in (
            {"X": DENSE} if kind == "array" else {f"X/{k}": v for k, v in fields.items()}
        ).items():
            file[name] = array.T
        file["credit"] = np.uint16([[65], [66]])
        file["credit"].attrs["MATLAB_class"] = np.bytes_("char")
    assert_close(dense(read_tensor(tmp_path / "new.mat")), DENSE)


def test_hdf5_and_zarr_open_lazily(tmp_path):
    data = tucker_data((60, 60, 60), (2, 2, 2))
    with h5py.File(tmp_path / "a.H5", "w") as file:
        file["group/x"], file["note"] = data, "text"
    zarr.save_array(tmp_path / "a.zarr", data)
    zarr.save_group(tmp_path / "b.zarr", x=data, y=np.ones(3))
    opened = [
        read_tensor(tmp_path / "a.H5"),
        read_tensor(tmp_path / "a.zarr"),
        read_tensor(tmp_path / "b.zarr", variable="x"),
    ]
    for tensor in opened:
        assert isinstance(tensor, h5py.Dataset | zarr.Array)
        assert error(data, tucker(tensor, 2)) < 1e-10


def test_a_packed_array_is_unpacked_through_a_link(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["x"], file["link"] = np.ones((2, 2), "i2"), h5py.SoftLink("/x")
        file["x"].attrs["scale_factor"] = 0.001
    assert_close(read_tensor(tmp_path / "a.nc", variable="link")[...], np.full((2, 2), 0.001))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("marker", [-9999.0, np.nan])
def test_a_marker_of_missing_cells_is_announced(tmp_path, zarr_format, marker):
    data = np.where(DENSE == -2, marker, DENSE)
    xarray.DataArray(data, name="v").to_dataset().to_zarr(
        tmp_path / "a.zarr",
        zarr_format=zarr_format,
        encoding={"v": {"_FillValue": marker}},
        consolidated=False,
    )
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["v"] = data
        file["v"].attrs["_FillValue"] = [marker]
    for name in ("a.zarr", "a.nc"):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            np.testing.assert_array_equal(dense(read_tensor(tmp_path / name)), data)
        assert ["with -9999.0" in str(item.message) for item in caught] == [True] * (marker < 0)


def test_a_matlab_struct_counts_among_the_tensors_only_if_it_is_one(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"S": toolbox_fields("sptensor"), "labels": np.arange(3)})
    with pytest.raises(ValueError, match=r"\['S', 'labels'\]"):
        read_tensor(tmp_path / "a.mat")
    scipy.io.savemat(tmp_path / "b.mat", {"settings": {"rank": 3}, "X": DENSE})
    assert_close(read_tensor(tmp_path / "b.mat"), DENSE)


def test_hdf5_after_a_long_user_block(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=4096) as file:
        file["x"] = DENSE
    assert_close(dense(read_tensor(tmp_path / "a.h5")), DENSE)


def test_small_sparse_integers_are_read_in_double_precision(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.COO(np.eye(2, dtype=np.uint8)))
    assert read_tensor(tmp_path / "a.npz").dtype == np.float64


def test_a_zipped_table_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
    with pytest.raises(ValueError, match="Unzip it"):
        read_tensor(tmp_path / "a.zip")
