"""Tensors from HDF5 files, those of NetCDF-4 among them."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import require
from . import netcdf
from .handle import Origin
from .limits import FormatError
from .variables import Rival, is_numeric, record_rivals


def read_hdf5(path: Path, variable: str | None) -> Any:
    """An ``h5py.Dataset``, which keeps its file open for reading, or a `LazyArray` over one."""
    file = require("h5py", "hdf5", "Reading HDF5 or NetCDF-4").File(path, "r")
    from .hdf5_dataset import Dataset

    try:
        name = _chosen(file, variable)
        stored = Dataset(file[name], Origin.of(path), name)
        if stored.is_virtual and not _fills_with_gaps(stored):
            _check_sources(stored)
        return netcdf.decoded(path, stored, _declared_shape(stored))
    except BaseException:
        file.close()
        raise


def _chosen(file: Any, variable: str | None) -> str:
    # A name may be a soft link or a second name, which the search does not list.
    if variable and is_numeric(named := file.get(variable)) and not netcdf.is_bare_dimension(named):
        return variable
    nodes = dict(_walk(file, "", set()))
    advice = "is a link to another file, which cannot be opened: put that file beside it"
    broken = [Rival(name, math.inf, advice) for name, node in nodes.items() if node is None]
    arrays = {name: node for name, node in nodes.items() if is_numeric(node)}
    try:
        return netcdf.select(arrays, variable, rivals=broken + record_rivals(nodes))
    except FormatError as error:
        if not broken or advice in str(error):
            raise
        raise FormatError(f"{error} {broken[0].name!r} {advice}.") from None


def _walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Each object once, also behind external links. A link that leads nowhere gives None."""
    members: dict[str, Any] = {}
    links: dict[str, Any] = {}
    group.visititems(members.__setitem__)
    group.visititems_links(links.__setitem__)
    yield from ((prefix + name, node) for name, node in members.items() if node not in seen)
    seen.update([group, *members.values()])
    for name in (name for name, link in links.items() if hasattr(link, "filename")):
        target = None
        with suppress(KeyError, OSError, RuntimeError):
            target = group[name]
        if target is not None and target in seen:
            continue
        if hasattr(target, "keys"):
            yield from _walk(target, f"{prefix}{name}/", seen)
        else:
            seen.add(target)
            yield prefix + name, target


def _declared_shape(stored: Any) -> tuple[int, ...]:
    """In NetCDF, an unlimited dimension is as long as the longest variable that has it."""
    shape = list(stored.shape)
    for axis, limit in enumerate(stored.maxshape):
        if limit is not None or "DIMENSION_LIST" not in stored.attrs:
            continue
        # Tools that copy a dataset can leave its references dangling.
        with suppress(KeyError, ValueError, OSError, RuntimeError):
            scale = stored.dims[axis][0]
            if "_Netcdf4Dimid" in scale.attrs or "_NCProperties" in stored.file.attrs:
                users = scale.attrs["REFERENCE_LIST"]
                lengths = [stored.file[user].shape[at] for user, at in users]
                shape[axis] = max(shape[axis], scale.shape[0], *lengths)
    return tuple(shape)


def _fills_with_gaps(stored: Any) -> bool:
    markers = (np.ravel(stored.attrs.get(name, ())) for name in ("_FillValue", "missing_value"))
    return bool(np.isnan(stored.fillvalue)) or any(stored.fillvalue in item for item in markers)


def _check_sources(virtual: Any) -> None:
    """HDF5 reads the fill value for a part of a virtual dataset that it cannot find."""
    import h5py

    own, layout = Path(virtual.file.filename), virtual.id.get_create_plist()
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(own.parent), "."]

    def holds(path: Path, name: str) -> bool:
        with suppress(OSError), h5py.File(path, "r") as file:
            return name in file
        return False

    parts = {
        (layout.get_virtual_filename(index), layout.get_virtual_dsetname(index))
        for index in range(layout.get_virtual_count())
    }
    for source, name in sorted(parts):
        if "%" in source + name:  # A pattern, for as many parts as there are.
            continue
        given = own if source == "." else Path(source)
        relative = given.name if given.is_absolute() else given
        places = [given, *(Path(folder, relative) for folder in folders)]
        if not any(holds(place, name) for place in places):
            raise FormatError(
                f"its virtual dataset takes a part from {name!r} in {source}, which cannot be "
                "opened. Put that file beside it. To read the fill value there, open it with h5py."
            )
