"""Tensors from the NetCDF formats that are not HDF5: classic, 64-bit offset and CDF-5."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import require
from . import netcdf
from .handle import Handle, Origin
from .lazy import LazyArray
from .limits import FormatError

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_classic(path: Path, variable: str | None) -> Any:
    """A `LazyArray`, which keeps its file open for reading."""
    # The NetCDF library must not be called from two threads at once, even for different files.
    handle = Handle(Origin.of(path), _open, shares_lock=True)
    try:
        with handle.opened() as file:
            numeric = {
                name: stored
                for name, stored in file.variables.items()
                if stored.shape and stored.dtype.kind in "iuf"
            }
            nodes = {name: _lazy(path, handle, stored) for name, stored in numeric.items()}
            axes = [name for name, stored in numeric.items() if stored.dimensions == (name,)]
        return netcdf.decoded(path, nodes[netcdf.select(nodes, variable, axes)])
    except BaseException:
        handle.close()
        raise


def _open(path: Path) -> Any:
    library = require("netCDF4", "netcdf", "Reading classic NetCDF")
    _check_length(library, path)
    file = library.Dataset(path)
    file.set_auto_maskandscale(False)
    return file


def _read(handle: Handle, name: str, selection: Any) -> Any:
    with handle.opened() as file:
        return file.variables[name][selection]


def _lazy(path: Path, handle: Handle, stored: Any) -> LazyArray:
    attrs = {name: stored.getncattr(name) for name in stored.ncattrs()}
    read = partial(_read, handle, stored.name)
    return LazyArray(path, read, stored.shape, stored.dtype, attrs=attrs)


def _last_cells(library: Any, content: Any) -> list[bytes]:
    with library.Dataset("content", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        filled = [stored for stored in file.variables.values() if stored.size]
        return [np.asarray(stored[(-1,) * stored.ndim]).tobytes() for stored in filled]


def _check_length(library: Any, path: Path) -> None:
    """The library reads zeros past the end of a file, but fails past the end of a buffer."""
    content = np.memmap(path, mode="r")
    with suppress(OSError, RuntimeError):
        _last_cells(library, content)
        return
    # It also fails on a whole file with little data, since it reads ahead in the header.
    # Such a file's cells do not depend on what follows it.
    if content.size < 1 << 24:
        padded = [content.tobytes() + byte * (1 << 16) for byte in (b"\0", b"\1")]
        with suppress(OSError, RuntimeError):
            if _last_cells(library, padded[0]) == _last_cells(library, padded[1]):
                return
    raise FormatError(
        f"it is truncated or corrupt: its {content.size} bytes do not hold what its header "
        "declares. Restore it."
    )
