"""Stores compiled machine code on disk, so that later processes need not compile it again.

An entry is one file that holds a SHA-256 checksum followed by the code. Entries are replaced atomically, so no locks
are needed. A missing, damaged or unwritable entry costs a compilation and has no other effect.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from kapi_sym.errors import StorageError
from kapi_sym.files import replacing_atomically

_CHECKSUM_BYTES = 32  # This is the length of a SHA-256 digest.


def folders() -> list[Path]:
    """Return the folders in which entries are sought and written, in order of preference.

    The first is KAPI_SYM_CACHE if that is set, and otherwise the user's cache folder. The fallback is in the system's
    temporary folder.
    """
    configured = os.environ.get("KAPI_SYM_CACHE")
    if configured:
        preferred = Path(configured)
    else:
        preferred = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "kapi_sym")
    user = os.getuid() if hasattr(os, "getuid") else "user"
    with suppress(OSError):  # There may be no usable temporary folder.
        return [preferred, Path(tempfile.gettempdir(), f"kapi_sym-{user}")]
    return [preferred]


def _is_trusted(path: Path) -> bool:
    """Return whether a file or folder belongs to this user or to root, and only its owner may write to it.

    Entries are machine code, so nothing that another user could have written is ever loaded. On a system without user
    ids, every path is trusted.
    """
    status = path.stat()
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return the content of the first trusted and undamaged entry with this key, or None if there is none."""
    for folder in folders():
        with suppress(OSError):
            entry = folder / f"{key}.bin"
            if _is_trusted(folder) and _is_trusted(entry):
                stored = entry.read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(key, content):
                    return content
    return None


def write(key: str, content: bytes, source: str) -> None:
    """Store an entry in the first trusted and writable folder, if any. Its source goes beside it for people to read."""
    for folder in folders():
        with suppress(OSError, StorageError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_trusted(folder):
                continue
            entry = folder / f"{key}.bin"
            with replacing_atomically(folder / f"{key}.py") as temporary:
                temporary.write_bytes(source.encode())
            with replacing_atomically(entry) as temporary:
                temporary.write_bytes(_checksum(key, content) + content)
            # The umask, or the entry that was replaced, may have let others write. `read` would then reject the entry.
            entry.chmod(0o644)
            return
