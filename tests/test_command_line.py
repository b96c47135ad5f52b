import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tensorly_hcs.__main__ import main

from .io.codec.fields import climate, errors, smooth


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", smooth())
    np.save("other.npy", smooth())


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("name", ["rmse", "atol", "max_error"])
def test_there_and_back(capsys, name):
    assert run(f"compress in.npy a.hcs --{name.replace('_', '-')} 0.1") == 0
    out, progress = capsys.readouterr()
    assert "100%" in progress
    assert run("info a.hcs") == 0
    assert capsys.readouterr().out == out
    assert run("decompress a.hcs out.npy --quiet") == 0
    assert not capsys.readouterr().err
    reached, shown = (
        errors(np.load("out.npy"), smooth()),
        dict(x.split(None, 1) for x in out.splitlines()),
    )
    assert float(shown[name]) == pytest.approx(reached[name], rel=1e-3)
    assert reached[name] <= 0.1
    ratio = smooth().nbytes / Path("a.hcs").stat().st_size
    assert float(shown["ratio"]) == pytest.approx(ratio, abs=0.05)


def test_netcdf_keeps_its_labels_and_its_land():
    field = climate()
    xr.Dataset({"sst": field, "other": field + 1}).to_netcdf("in.nc")
    assert run("compress in.nc a.hcs --atol 0.1") == 1
    assert run("compress in.nc a.hcs --atol 0.1 --variable sst") == 0
    assert run("decompress a.hcs out.nc") == 0
    found = xr.load_dataarray("out.nc")
    assert errors(found, field)["atol"] <= 0.1
    xr.testing.assert_identical(found, field.copy(data=found.values))


def test_a_variable_in_a_group_with_times_in_months():
    field = climate().assign_coords(time=("time", np.arange(12), {"units": "months since 2000-01"}))
    field.to_netcdf("in.nc", group="ocean")
    assert run("compress in.nc a.hcs --atol 0.1 --variable ocean/sst") == 0
    found = xr.load_dataarray("a.hcs")
    xr.testing.assert_identical(found, field.copy(data=found.values))


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "required"),
        ("compress in.npy a.hcs", 2, "required"),
        ("compress in.npy a.hcs --rmse 1 --atol 1", 2, "not allowed"),
        ("compress in.npy a.hcs --max-error 5", 2, "below 1"),
        ("decompress a.hcs out.txt", 2, ".npy or .nc"),
        ("compress absent.npy a.hcs --rmse 1", 1, "absent.npy"),
        ("compress in.npy in.npy --rmse 1", 1, "is the input"),
        ("compress other.npy in.npy --rmse 1", 1, "holds other data"),
        ("compress in.npy absent/a.hcs --rmse 1", 1, "does not exist"),
        ("info in.npy", 1, "not written by compress"),
    ],
)
def test_failures_have_a_message_and_a_code(capsys, line, code, message):
    assert run(line) == code
    assert message in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("in.npy"), smooth())


@pytest.mark.long
def test_the_installed_command():
    command = Path(sys.executable).with_name("tensorly-hcs")
    np.save("tiny.npy", np.arange(3.0))
    done = subprocess.run(
        [command, *["compress", "tiny.npy", "a.hcs", "--rmse", "1"]], capture_output=True
    )
    assert done.returncode == 0 and b"warning: With rmse=1.0" in done.stderr
    assert subprocess.run([command, "info", "tiny.npy"], capture_output=True).returncode == 1
