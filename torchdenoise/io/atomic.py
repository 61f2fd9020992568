"""Atomic file writing: the target path never holds a partly written file."""

import hashlib
import os
import sys
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` on success and is deleted on failure."""
    partial = path.with_name(f".{_name_hash(path)}.{uuid.uuid4().hex[:16]}.partial")
    try:
        with open(partial, "x+b") as file:
            _try_lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def remove_partial_files(paths: Iterable[Path]) -> None:
    """Delete the temporary files of killed writers of `paths`. Locked files are in use and stay."""
    hashes_by_folder = defaultdict(set)
    for path in paths:
        hashes_by_folder[path.parent].add(_name_hash(path))
    for folder, hashes in hashes_by_folder.items():
        for partial in folder.glob(".*.partial"):
            if partial.name.split(".")[1] in hashes:
                with suppress(OSError):
                    with open(partial, "r+b") as file:
                        abandoned = _try_lock(file)
                    if abandoned:
                        partial.unlink()


def _name_hash(path: Path) -> str:
    """Return a short hash of the file name, which may be too long to extend with a suffix."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _try_lock(file: BinaryIO) -> bool:
    """Try to lock the file. Return False if another writer holds the lock."""
    if sys.platform != "win32":  # On Windows, an open file cannot be deleted anyway.
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some network file systems do not support locks.
            return not isinstance(error, BlockingIOError)
    return True
