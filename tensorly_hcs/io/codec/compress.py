"""``compress``."""

import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..._checks import format_bytes, warn
from ...backend.compiler import uncompiled
from ...backend.cpu.false_alarms import without_false_alarms
from ..reading import holds_exact_data
from . import container, labels
from .array import CompressedArray
from .bounds import Bound, Errors, Target, TileSummary, magnitude
from .encoder import Encoded, encode
from .shared import encode_shared
from .shares import shares, survey
from .tile import limits_of
from .tiling import Tiling

# The tiles that vary most are encoded first, and show whether the tensor has low rank.
_PROBES = 2


@uncompiled
def compress(
    tensor: Any,
    path: str | os.PathLike[str],
    *,
    max_error: float | None = None,
    rmse: float | None = None,
    atol: float | None = None,
    mask: Any = None,
    verbose: bool = False,
) -> CompressedArray:
    """Write a tensor to a small file, within one of three bounds on its error.

    The bound holds on the observed cells of what :func:`load` gives back, in the tensor's own type.
    The file is replaced in one step: if this fails, an earlier one stays. See :doc:`/compression`.

    Parameters
    ----------
    tensor : tensor
        Real, dense data in memory, on disk or on Dask. An xarray keeps its names, coordinates and
        attributes. NaN, and cells that a masked array hides or a file marks, are gaps.
    path : str or path
        No suffix is added; ``.hcs`` is the usual one.
    max_error : float, optional
        The Frobenius norm of the error over that of the data, its mean included, as in ``tucker``.
    rmse : float, optional
        The root mean squared error, in the data's units.
    atol : float, optional
        The error of every single cell, in the data's units. With 0, integers of up to 40 bits
        are kept exactly.
    mask : tensor, optional
        1 where a cell is observed, and 0 for a further gap; it is broadcast to the tensor.
    verbose : bool
        Show progress bars.

    Returns
    -------
    CompressedArray
        The file, open.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import tensorly_hcs as hcs
    >>> x, y, z = np.ogrid[:40, :50, :60]
    >>> field = 280 + np.sin(x / 9 + y / 7) * np.cos(z / 11)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     small = hcs.compress(field, f"{folder}/field.hcs", atol=0.01)
    >>> small.ratio > 100, bool(abs(small[7] - field[7]).max() <= 0.01)
    (True, True)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path is a {type(path).__name__}. Call compress(tensor, path), the tensor first."
        )
    path, bound = Path(path).expanduser(), Bound.checked(max_error=max_error, rmse=rmse, atol=atol)
    return write(tensor, mask, labels_of(tensor), path, bound, verbose)


def labels_of(tensor: Any) -> Any:
    """The described labels of an xarray or of an open file, or None."""
    return tensor._file.labels if isinstance(tensor, CompressedArray) else labels.describe(tensor)


@without_false_alarms
def write(
    tensor: Any, mask: Any, described: Any, path: Path, bound: Bound, verbose: bool
) -> CompressedArray:
    """`compress`, with labels that are `described` already."""
    if path.suffix != ".hcs" and path.is_file() and holds_exact_data(path):
        raise ValueError(
            f"{path} holds other data, perhaps the tensor itself, which would be lost. "
            "Name another file, or remove this one first."
        )
    with container.writing(path) as file:
        tiling = Tiling(tensor, mask, verbose)
        jobs = dict.fromkeys(range(len(tiling.windows)), survey)
        summaries, spectra = zip(*tiling.map("survey", jobs), strict=True)
        target = bound.target(summaries, tiling.dtype)
        shared, tiles = _encoded(tiling, summaries, target, shares(target, summaries, spectra))
        lengths, errors = [file.append(shared)], []
        for tile in tiles:
            lengths += map(file.append, tile.sections)
            errors.append(tile.errors)
        reached = Errors.joined(errors)
        relative = reached.rmse and reached.rmse / magnitude(summaries)
        by_name = {"max_error": relative, "rmse": reached.rmse, "atol": reached.largest}
        if not by_name[bound.name] <= bound.value:
            raise ValueError(
                f"The {bound.name} is {by_name[bound.name]}; expected at most {bound.value}. "
                "If the data changes from one read to the next, load it first."
            )
        header: dict[str, Any] = {
            "shape": tiling.shape,
            "dtype": tiling.dtype.name,
            "tile": tiling.tile_shape,
            "lengths": lengths,
            "errors": list(by_name.values()),
        }
        if _saturates(summaries, reached.largest, tiling.dtype):
            header["saturates"] = True
        file.finish(header | ({"labels": described} if described else {}))
    array = CompressedArray(path, verify=False)
    # No bound makes the labels any smaller.
    of_labels = len(container.deflated(container.as_text(described))) if described else 0
    if array.file_size - of_labels > tiling.n_bytes:
        warn(
            f"With {bound.name}={bound.value} the file has {format_bytes(array.file_size)}, which "
            f"is larger than the data's {format_bytes(tiling.n_bytes)}. Raise the bound, or store "
            "the data as it is."
        )
    return array


def _saturates(summaries: Sequence[TileSummary], largest_error: float, dtype: Any) -> bool:
    """Whether a decoded cell may have been clipped to the range of its type."""
    low, high = limits_of(dtype)
    observed = [item for item in summaries if item.n_cells]
    return any(min(item.low - low, high - item.high) <= largest_error for item in observed)


def _encoded(
    tiling: Tiling, summaries: Sequence[TileSummary], target: Target, targets: Sequence[Target]
) -> tuple[bytes, Iterable[Encoded]]:
    """The model that all tiles share, or no bytes; and the tiles, which are encoded on demand."""
    pairs = enumerate(zip(summaries, targets, strict=True))
    jobs = {number: partial(encode, *pair) for number, pair in pairs}
    if len(jobs) == 1:
        return b"", tiling.map("encode", jobs)
    first = sorted(jobs, key=lambda number: -summaries[number].deviation)[:_PROBES]
    probes = list(tiling.map("probe", {number: jobs.pop(number) for number in first}))
    if found := encode_shared(tiling, summaries, target, probes):
        return found
    others = tiling.map("encode", jobs)
    numbers = range(len(summaries))
    return b"", (probes[first.index(k)] if k in first else next(others) for k in numbers)
