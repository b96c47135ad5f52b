"""The container of saved objects: a ZIP file with a JSON header and ``.npy`` arrays."""

import errno
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT, VERSION = "tensorly-hcs", 1
HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)

Arrays = Mapping[str, NDArray[Any]]


def damaged(path: Path, cause: object) -> ValueError:
    """The error for a file that cannot be trusted."""
    return ValueError(f"{path} is truncated or corrupt ({cause}). Restore it, or save it again.")


def check_version(path: Path, version: Any, oldest: int, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if not isinstance(version, int) or version < oldest:
        raise damaged(path, f"its format version is {version!r}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest} that this release "
            "reads. Upgrade tensorly-hcs."
        )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An empty draft, which then replaces `path` in one step. A failure leaves what was there."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{secrets.token_hex(8)}.hcs-draft")
    try:
        if path.is_dir():  # Known now, and not only after the work.
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(draft))
        open(draft, "xb").close()
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        if error.filename not in (draft, str(draft)):
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Pass the name of a file in a folder where "
            "you may create files.",
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write(path: Path, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Replace `path` with an archive."""
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        described = {"format": FORMAT, "version": VERSION, **header, "arrays": list(arrays)}
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(described, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def npy_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and the type that a member promises."""
    formats = np.lib.format
    with archive.open(name) as member:
        is_first = formats.read_magic(member) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        )(member)
    return shape, dtype


def _read_member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    shape, dtype = npy_header(archive, name)
    if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
        raise ValueError(f"{name} promises the shape {shape}, which its bytes do not fill")
    return np.lib.format.read_array(archive.open(name), allow_pickle=False)


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays, after every checksum has been verified."""
    foreign = ValueError(
        f"{path} was not written by tensorly_hcs.save or compress, or its start is corrupt. "
        "To open a tensor, use read_tensor."
    )
    with open(path, "rb") as file:
        start = file.read(30 + len(HEADER))
        if not b"PK".startswith(start[:2]):
            raise foreign
        try:
            archive = zipfile.ZipFile(file)
            is_ours = HEADER in archive.namelist() or start.endswith(HEADER.encode())
            header = json.loads(archive.read(HEADER)) if is_ours else None
        except _DAMAGE as error:
            raise damaged(path, error) from error
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        check_version(path, header.get("version"), VERSION, VERSION)
        try:
            if name := archive.testzip():
                raise ValueError(f"{name} fails its checksum")
            return header, {name: _read_member(archive, f"{name}.npy") for name in header["arrays"]}
        except _DAMAGE as error:
            raise damaged(path, error) from error
