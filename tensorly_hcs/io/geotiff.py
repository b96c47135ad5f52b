"""The ways in which GDAL marks the missing cells of a TIFF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import warn
from . import netcdf
from .lazy import LazyArray, mapped
from .limits import FormatError

_METADATA_TAG, _NO_DATA_TAG = 42112, 42113


def _no_data(page: Any) -> Any:
    """The value of a missing cell, or None if no cell can have it."""
    text = str(page.tags.valueof(_NO_DATA_TAG)).replace(",", ".").strip()
    try:
        value = int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        return None
    if page.dtype.kind in "fc":
        # The largest number is a common marker, and is often written with too few digits.
        largest = float(np.finfo(page.dtype).max)
        is_extreme = abs(abs(value) / largest - 1) < 1e-5
        with np.errstate(over="ignore"):
            return page.dtype.type(np.copysign(largest, value) if is_extreme else value)
    limits = np.iinfo(page.dtype) if page.dtype.kind in "iu" else None
    fits = limits is not None and limits.min <= value <= limits.max and value == int(value)
    return page.dtype.type(value) if fits else None


def fill_absent_tiles(page: Any) -> None:
    """Have tifffile put the marker there. It uses 0 for some, such as 32767 or "-9999.0"."""
    if (marker := _no_data(page)) is not None:
        page.nodata = marker


def _warn_of_masks(path: Path, page: Any) -> None:
    sidecar = Path(f"{path}.aux.xml")
    has_page = not page.is_mask and any(other.keyframe.is_mask for other in page.parent.series)
    ways = {
        "a mask page": has_page,
        f"{path.name}.msk": Path(f"{path}.msk").exists(),
        sidecar.name: sidecar.is_file() and b"<NoDataValue" in sidecar.read_bytes(),
        "NODATA_VALUES": "NODATA_VALUES" in str(page.tags.valueof(_METADATA_TAG)),
    }
    if found := [way for way, is_used in ways.items() if is_used]:
        warn(
            f"The file marks missing cells by {' and '.join(found)}, which is not applied: they "
            "are read as data. Pass mask=, or load rasterio.open(path).read(masked=True)."
        )


def with_gaps(path: Path, array: Any, pages: Sequence[Any]) -> Any:
    """`array`, which holds `pages`, with NaN in its missing cells if it has any."""
    _warn_of_masks(path, pages[0].keyframe)
    markers = {str(marker): marker for marker in (_no_data(page.keyframe) for page in pages)}
    if len(markers) > 1:
        raise FormatError(
            f"its pages have the no-data values {', '.join(markers)}; expected one for all. "
            "Read each with tifffile, and pass their stack with mask=."
        )
    (marker,) = markers.values()
    if marker is None:
        return array
    read, chunks = array.__getitem__, getattr(array, "chunks", None)
    if isinstance(array, np.memmap):  # A pickle would hold all of its data.
        read = mapped(path, shape=array.shape, dtype=array.dtype, offset=array.offset)
    attrs = {"_FillValue": marker}
    stored = LazyArray(path, read, array.shape, array.dtype, chunks=chunks, attrs=attrs)
    values = netcdf.decoded(path, stored)
    return array if values is stored else values
