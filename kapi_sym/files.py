"""Reads text files in the encodings that common editors produce, and writes files atomically.

An atomic write goes to a temporary file in the same folder, which is then renamed. A reader therefore sees either the
old file or the complete new one.
"""

import codecs
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kapi_sym.errors import KapiError, StorageError

PathLike = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # These start a ZIP file, such as .xlsx, and an .xls file.
_SAMPLED_BYTES = 400  # This many bytes at the start of a file are inspected to recognise UTF-16 without a mark.


def read_text(path: PathLike, limit: int, error: type[KapiError], legacy: str = "cp1252") -> str:
    """Return a file's text, with Unix line endings and without a byte order mark or a DOS end-of-file character.

    Args:
        path: The file to read.
        limit: The largest size that is accepted, in bytes.
        error: The type of exception to raise if the file cannot be read as text.
        legacy: The encoding to assume if the file is not valid Unicode. Bytes that it cannot decode become U+FFFD.
    """
    try:
        with open(path, "rb") as stream:
            content = stream.read(limit + 1)
    except (OSError, ValueError) as cause:
        raise error(f"cannot read the file ({getattr(cause, 'strerror', cause)}); check the path") from None
    if len(content) > limit:
        raise error(f"the file is larger than the limit of {limit >> 20} MB; shorten it")
    if content.startswith(_BINARY_SIGNATURES):
        raise error("this is a workbook or an archive, not text; save it as plain text, or data as .xlsx")
    encoding = _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise error(f"the file starts as {encoding} but is damaged; save it again as UTF-8") from None
        text = content.decode(legacy, errors="replace")
    for line_ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_ending, "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _detect_encoding(content: bytes) -> str:
    """Return the Unicode encoding that a file appears to have. The default is UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, every ASCII character has one zero byte. Look for that in more than half of the byte pairs.
    head = content[:_SAMPLED_BYTES]
    half_of_pairs = len(head) // 4
    if head[1::2].count(0) > half_of_pairs:
        return "utf-16-le"
    if head[0::2].count(0) > half_of_pairs:
        return "utf-16-be"
    return "utf-8"


def _temporary_path(target: Path) -> Path:
    """Return an unused path in the folder of `target`. Refuse a read-only target, which a rename would overwrite."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")
    return target.parent / f".{uuid.uuid4().hex}.part"


def _write_error(path: PathLike, cause: OSError) -> StorageError:
    return StorageError(f"{path}: cannot write ({cause.strerror}); choose a writable file in an existing folder")


def require_writable(path: PathLike) -> None:
    """Raise a `StorageError` unless `path` can be written.

    The test creates a temporary file beside it, because permissions do not reveal a full or read-only disk.
    """
    try:
        temporary = _temporary_path(Path(os.path.realpath(path)))
        temporary.touch()
        temporary.unlink()
    except OSError as cause:
        raise _write_error(path, cause) from None


@contextmanager
def replacing_atomically(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path for the block to write, and then rename that file to `path`.

    The new file takes the permissions of the one that it replaces. If the block raises an exception, `path` is left as
    it was and the temporary file is removed.
    """
    target = Path(os.path.realpath(path))
    temporary = None
    try:
        temporary = _temporary_path(target)
        yield temporary
        with open(temporary, "rb+") as stream:
            os.fsync(stream.fileno())
        with suppress(OSError):  # The target may not exist yet, or the file system may have no permissions.
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as cause:
        raise _write_error(path, cause) from None
    finally:
        with suppress(OSError):
            if temporary is not None:
                temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write text atomically as UTF-8, without translating its line endings."""
    with replacing_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
