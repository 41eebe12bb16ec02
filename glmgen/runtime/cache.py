"""The private, per-user cache. Entries carry a checksum and appear by rename, so no lock is ever needed."""

import hashlib
import os
import stat
from pathlib import Path

from glmgen.atomic import write_atomically

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """The cache's folder, or None if it cannot be made or others could plant code in it."""
    try:
        home = os.environ.get("GLMGEN_CACHE_DIR")
        folder = Path(home) if home else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "glmgen")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return _private_corner(folder, status)
    return folder.absolute()


def _private_corner(shared: Path, status: os.stat_result) -> Path | None:
    """The user's own folder inside one that is shared with others."""
    if status.st_mode & stat.S_IWOTH and not status.st_mode & stat.S_ISVTX:
        return None  # Anyone could swap the corner for another.
    corner = shared / f"user-{os.geteuid()}"
    try:
        corner.mkdir(mode=0o700, exist_ok=True)
        status = corner.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and not status.st_mode & 0o077
    return corner.absolute() if is_private else None


def entry_path(key: str, suffix: str) -> Path | None:
    """Where the entry for a key of any length belongs."""
    folder = cache_folder()
    return None if folder is None else folder / (hashlib.sha256(key.encode()).hexdigest()[:40] + suffix)


def read_checked(path: Path | None) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    if path is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    return content if _checksum(path, content) == checksum else None


def write_checked(path: Path | None, content: bytes) -> bool:
    """Publish an entry, and say whether that worked. The checksum goes last, where a loader ignores it."""
    if path is None:
        return False
    try:
        write_atomically(path, content + _checksum(path, content), mode=0o600)
    except OSError:
        return False
    return True


def read_entry(key: str) -> str | None:
    """The text stored under a key, or None if it is missing or damaged."""
    content = read_checked(entry_path(key, ".entry"))
    return None if content is None else content.decode()


def write_entry(key: str, text: str) -> None:
    """Store text under a key, if the cache can be written."""
    write_checked(entry_path(key, ".entry"), text.encode())


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
