"""From a file's bytes to UTF-8: compression, encodings and line ends."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from ..._checks import check_fits
from ..limits import FormatError

#: What stands for bytes that are not valid in the encoding.
UNREADABLE = "\ufffd"
_ARCHIVE = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0|BZh[1-9]1AY|\xfd7zXZ|\(\xb5/\xfd|PAR1\x15")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_utf8(path: Path, encoding: str | None = None) -> tuple[bytes, FormatError | None]:
    """The text with plain line ends, and the error to raise if its unreadable bytes matter."""
    data, fault = _unpacked(path), None
    if _ARCHIVE.match(data):
        raise FormatError(
            "it is a workbook, an archive or Parquet; expected plain or gzipped text. Unpack it, "
            "or read it with pandas and pass the DataFrame to read_table."
        )
    wide = _wide_encoding(data)
    encoding = "utf-8" if data.startswith(codecs.BOM_UTF8) else encoding or wide
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if wide:
                raise FormatError(f"it is truncated or corrupt ({error}). Restore it.") from error
            text = data.decode(encoding or "utf-8", "replace")
            line = data.count(b"\n", 0, error.start) + 1
            fault = FormatError(
                f"line {line} is not valid {error.encoding}. Pass its encoding, such as "
                "encoding='cp1252' for Windows in Western Europe, or save it as UTF-8."
            )
        data = text.replace("\ufeff", "").encode()
    if b"\0" in data[:4096]:
        raise FormatError("it is binary; expected text. For arrays, see the list of read_tensor.")
    # A second conversion to Windows' line ends doubles the carriage returns.
    for line_end in b"\r\n", b"\r\n", b"\r":
        data = data.replace(line_end, b"\n") if b"\r" in data else data
    return data.rstrip(b"\x1a"), fault


def _unpacked(path: Path) -> bytes:
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    if not is_packed:
        check_fits([path.stat().st_size], 4, "Parsing the text", "Convert it in parts.")
        return path.read_bytes()
    pieces: list[bytes] = []
    try:
        with gzip.open(path) as stream:
            while piece := stream.read(1 << 24):
                pieces.append(piece)
                check_fits([len(pieces) << 24], 4, "Parsing the text", "Convert it in parts.")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FormatError(f"it is truncated or corrupt ({error}). Restore it.") from error
    return b"".join(pieces)


def _wide_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding
