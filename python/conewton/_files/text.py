"""From a file, however it was packed and saved, to plain lines of bytes.

Keywords and numbers are ASCII in every format, so only comments and names depend on the code page,
and it need not be known.
"""

import codecs
import importlib
import io
import os
import zlib
from collections.abc import Iterator
from types import ModuleType

MAX_BYTES = 1 << 30
CHUNK = 1 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The modules are imported when needed, since Python can be built without the last two.
PACKERS = {b"\x1f\x8b": ("gzip", "gzip"), b"BZh": ("bzip2", "bz2"), b"\xfd7zXZ": ("xz", "lzma")}
OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"(\xb5/\xfd": "zstd"}


class Malformed(Exception):
    """Why a file cannot be read, and on which line if that is known."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause, line)
        self.cause, self.line = cause, line


def quoted(text: bytes) -> str:
    """A piece of a file, short and printable enough for a message."""
    shown = text[:200].decode(errors="replace").strip()
    return repr(shown if len(shown) <= 72 else shown[:69] + "...")


def decoded(name: bytes) -> str:
    """A name in UTF-8, or else in the commonest code page."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def unpack(file: io.BufferedIOBase) -> bytes:
    """A file's bytes. The first of them tell how it is packed, whatever its name."""
    _check_size(os.fstat(file.fileno()).st_size)
    data = b"".join(_chunks(file))
    for magic, (name, module) in PACKERS.items():
        if data.startswith(magic):
            data = _unpacked(data, name, importlib.import_module(module))
    for magic, name in OTHER_ARCHIVES.items():
        if data.startswith(magic):
            raise Malformed(f"the file is packed with {name}; unpack it, or use gzip, bzip2 or xz")
    return data


def plain(data: bytes) -> bytes:
    """Text in an encoding that extends ASCII, with LF line ends."""
    # DOS programs end a file with Ctrl-Z.
    data = _narrowed(data).replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise Malformed("the file holds a zero byte, so it is damaged or is not text", line)
    if not data or data.isspace():
        raise Malformed("the file is empty")
    return data


def _chunks(file: io.BufferedIOBase) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(CHUNK):
        size += len(chunk)
        _check_size(size)
        yield chunk


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise Malformed(f"the text is longer than the limit of {MAX_BYTES:,} bytes")


def _unpacked(data: bytes, name: str, module: ModuleType) -> bytes:
    try:
        # A first pass keeps nothing, so that a small file cannot fill the memory.
        for _ in _chunks(module.open(io.BytesIO(data))):
            pass
        return bytes(module.open(io.BytesIO(data)).read())
    except EOFError:
        raise Malformed(f"the {name} data is cut off") from None
    except (OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise Malformed(f"the {name} data is damaged ({error})") from None


def _narrowed(data: bytes) -> bytes:
    """UTF-16 or UTF-32 as UTF-8. Without a mark, the zero half of the first character tells."""
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding is None:
        return data
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise Malformed(f"the {encoding.upper()} text is damaged or cut off", line) from None
