"""The container of saved objects: a ZIP file with a JSON header and ``.npy`` arrays."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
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


def write(path: Path, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{secrets.token_hex(8)}.hcs-draft")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                described = {"format": FORMAT, "version": VERSION, **header, "arrays": list(arrays)}
                archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(described, indent=1))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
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


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays, after every checksum has been verified."""
    foreign = ValueError(
        f"{path} was not written by tensorly_hcs.save. To open a tensor, use read_tensor."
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
        version = header.get("version")
        if not isinstance(version, int) or version < 1:
            raise damaged(path, f"its format version is {version!r}")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {VERSION} that this release "
                "reads. Upgrade tensorly-hcs."
            )
        try:
            # First, since a damaged array header could ask for any amount of memory.
            if name := archive.testzip():
                raise ValueError(f"{name} fails its checksum")
            return header, {
                name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                for name in header["arrays"]
            }
        except _DAMAGE as error:
            raise damaged(path, error) from error
