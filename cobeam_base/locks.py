"""One process at a time in a folder. A lock ends with its process, however that ends."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from cobeam_base.errors import InputError

LOCK_FILE = ".lock"


class FolderInUse(InputError):
    """Another live process holds the folder."""


@contextlib.contextmanager
def locked(folder: Path, busy: str, *, private: bool = False) -> Iterator[None]:
    """Hold `folder`, making it if needed, or raise FolderInUse with the message `busy`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without fcntl it warns, and uses a marker file instead
        import filelock  # here, as it takes half as long to import as NumPy

    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
        held = filelock.FileLock(folder / LOCK_FILE).acquire(timeout=0)
    except filelock.Timeout:
        raise FolderInUse(busy) from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}.") from None
    with held:
        yield


def is_locked(folder: Path) -> bool:
    """Whether a live process holds `folder`."""
    if not (folder / LOCK_FILE).exists():
        return False
    try:
        with locked(folder, ""):
            return False
    except FolderInUse:
        return True
