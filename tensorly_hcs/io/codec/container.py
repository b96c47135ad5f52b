"""The frame of a compressed file: a signature, sections of bytes, a header, and a checksum.

A ZIP archive, as ``save`` writes, would by itself outweigh the model of a smooth field.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..archive import check_version, damaged, replacing

SIGNATURE, VERSION = b"\x89HCS\r\n\x1a", 2
#: Where the first section starts: after the signature and the version.
START = len(SIGNATURE) + 1
#: The longest header, as text. It bounds what a small file can inflate to.
MOST_HEADER_BYTES = 1 << 28
_WORD = struct.Struct("<I")
_RAW_DEFLATE, _READ_BYTES = -15, 1 << 22


def is_compressed(path: Path) -> bool:
    """Whether the file starts as those of ``compress`` do."""
    with open(path, "rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def as_text(header: Any) -> bytes:
    return json.dumps(header, separators=(",", ":"), allow_nan=False).encode()


class FrameWriter:
    """Appends sections, and at last the header, which tells their lengths."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._checksum = file, 0
        self.append(SIGNATURE + bytes([VERSION]))

    def append(self, section: bytes) -> int:
        """Returns its length."""
        self._checksum = zlib.crc32(section, self._checksum)
        return self._file.write(section)

    def finish(self, header: Mapping[str, Any]) -> None:
        length = self.append(deflated(as_text(header)))
        self.append(_WORD.pack(length))
        self.append(_WORD.pack(self._checksum))


@contextmanager
def writing(path: Path) -> Iterator[FrameWriter]:
    """A writer whose file replaces `path` in one step, if the block ends without an error."""
    with replacing(path) as draft, open(draft, "wb") as file:
        yield FrameWriter(file)


def read_header(file: BinaryIO, path: Path, verify: bool) -> tuple[Any, int]:
    """The header, and the position at which the sections end. `verify` reads the whole file."""
    if file.read(len(SIGNATURE)) != SIGNATURE:
        raise ValueError(
            f"{path} was not written by compress, or it is truncated or corrupt. Open a saved "
            "model with tensorly_hcs.load, and other tensors with read_tensor."
        )
    size = file.seek(0, 2)
    if size < START + 2 * _WORD.size:
        raise damaged(path, f"it has only {size} bytes")
    file.seek(len(SIGNATURE))
    check_version(path, file.read(1)[0], VERSION, VERSION)
    end = file.seek(-2 * _WORD.size, 2)
    (length,), (expected,) = _WORD.iter_unpack(file.read())
    if length > end - START:
        raise damaged(path, "it ends before its header")
    if verify:
        checksum = file.seek(0)
        while remaining := end + _WORD.size - file.tell():
            checksum = zlib.crc32(file.read(min(remaining, _READ_BYTES)), checksum)
        if checksum != expected:
            raise damaged(path, "it fails its checksum")
    file.seek(end - length)
    try:
        return json.loads(inflated(file.read(length), MOST_HEADER_BYTES)), end - length
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"its header cannot be read: {error}") from error


def deflated(data: bytes) -> bytes:
    return zlib.compress(data, 9, _RAW_DEFLATE)


def inflated(data: bytes, most_bytes: int) -> bytes:
    """The inverse of `deflated`, which refuses to give more than `most_bytes`."""
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        found = inflater.decompress(data, most_bytes + 1)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    if len(found) > most_bytes or not inflater.eof:
        raise ValueError(f"a packed part does not end within {most_bytes} bytes")
    return found
