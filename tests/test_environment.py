"""What the package finds out about memory and optional libraries."""

import ctypes
import math
import os
import sys
from types import SimpleNamespace

import pytest

from tensorly_hcs import _checks

UNLIMITED_V1 = 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": 500}, 500),
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/a/b", {"a/memory.max": 300, "a/b/memory.max": "max", "c/memory.max": 1}, 300),
        ("0::/a/b:c", {"a/memory.max": 300, "a/b:c/memory.max": 200}, 200),
        ("5:memory:/docker/1\n0::/", {"memory/memory.limit_in_bytes": 700}, 700),
        (
            "6:cpu:/other\n5:memory:/job",
            {
                "memory/memory.limit_in_bytes": UNLIMITED_V1,
                "memory/job/memory.limit_in_bytes": 900,
                "memory/other/memory.limit_in_bytes": 1,
            },
            900,
        ),
        (None, {}, math.inf),
    ],
)
def test_the_limit_of_a_container(tmp_path, groups, files, expected):
    contents = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (contents | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert _checks._container_limit(str(tmp_path)) == expected


def test_that_limit_refuses_an_array(monkeypatch):
    monkeypatch.setattr(_checks, "_container_limit", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"needs 8 MB .* limited to 1 MB"):
        _checks.check_fits((1000, 1000), 8, "The array", "")


def test_windows_is_asked_for_its_memory(monkeypatch):
    def report(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 12345

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(_checks, "_windows_memory", _checks._windows_memory.__wrapped__)
    assert _checks.memory_bytes() == 12345


def test_a_missing_library_is_named_as_pip_knows_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(
        ImportError, match=r"not installed.*pip install matplotlib .*\.\[examples\]"
    ):
        _checks.require("matplotlib.pyplot", "examples", "Plotting")


def test_a_broken_library_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_missing_part")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"cannot be imported .*its_missing_part"):
        _checks.require("half_installed", "examples", "Plotting")
