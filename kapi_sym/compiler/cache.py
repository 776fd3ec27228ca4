"""The disk cache of compiled kernels: one checksummed file each, replaced atomically, with no locks.

A missing, damaged or unwritable entry costs a compilation and nothing else.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from kapi_sym.errors import StorageError
from kapi_sym.files import replacing


def folders() -> list[Path]:
    """Where entries are looked for and written, in order of preference."""
    if chosen := os.environ.get("KAPI_SYM_CACHE"):
        preferred = Path(chosen)
    else:
        preferred = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "kapi_sym")
    user = os.getuid() if hasattr(os, "getuid") else "user"
    with suppress(OSError):
        return [preferred, Path(tempfile.gettempdir(), f"kapi_sym-{user}")]
    return [preferred]


def _trusted(path: Path) -> bool:
    """Entries are machine code, so a folder or a file that another user could write to is never read."""
    status = path.stat()
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    for folder in folders():
        with suppress(OSError):
            entry = folder / f"{key}.bin"
            if _trusted(folder) and _trusted(entry):
                stored = entry.read_bytes()
                if stored[:32] == _checksum(key, stored[32:]):
                    return stored[32:]
    return None


def write(key: str, content: bytes, source: str) -> None:
    """Store an entry, and beside it the source for people to read."""
    for folder in folders():
        with suppress(OSError, StorageError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _trusted(folder):
                for suffix, data in ((".py", source.encode()), (".bin", _checksum(key, content) + content)):
                    with replacing(folder / f"{key}{suffix}") as scratch:
                        scratch.write_bytes(data)
                (folder / f"{key}.bin").chmod(0o644)  # whatever the umask, or the entry that it replaced, allowed
                return
