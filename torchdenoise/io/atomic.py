"""Writing a file so that its name never holds a part of it."""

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
    """A file beside `path` that is renamed to it at the end. A failure leaves `path` alone."""
    partial = path.with_name(f".{_mark(path)}.{uuid.uuid4().hex[:16]}.partial")
    try:
        with open(partial, "x+b") as file:
            _lock(file)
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


def clear_leftovers(paths: Iterable[Path]) -> None:
    """Delete what killed writers left of these files. A live writer's is locked, and stays."""
    marks = defaultdict(set)
    for path in paths:
        marks[path.parent].add(_mark(path))
    for folder, own in marks.items():
        for partial in folder.glob(".*.partial"):
            if partial.name.split(".")[1] in own:
                with suppress(OSError):
                    with open(partial, "r+b") as file:
                        abandoned = _lock(file)
                    if abandoned:
                        partial.unlink()


def _mark(path: Path) -> str:
    """Stands for a name, which may itself be as long as a name can be."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _lock(file: BinaryIO) -> bool:
    """Take the file's lock, and tell whether no one else held it."""
    if sys.platform != "win32":  # There, an open file cannot be deleted in any case.
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some network disks have no locks.
            return not isinstance(error, BlockingIOError)
    return True
