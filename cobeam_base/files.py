"""Writing safely: a reader never sees part of a file, and one process at a time fills a folder."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from cobeam_base.errors import InputError
from cobeam_base.options import flags_are_typed

LOCK_FILE = ".lock"


class WriteError(InputError):
    """A file could not be written, and is as it was."""

    def __init__(self, target: object, why: str | None):
        super().__init__(target, why)
        self.target, self.why = target, why

    def __str__(self) -> str:
        return f"cannot write {self.target}: {self.why}. Choose another path."


def output_suffix(path: str | os.PathLike[str], *known: str) -> str:
    """The suffix of a file to write, in lower case. It must be among those `known`."""
    if (suffix := Path(path).suffix.lower()) not in known:
        choices = " or ".join(filter(None, [", ".join(known[:-1]), known[-1]]))
        raise InputError(f"cannot write {path}: its name must end in {choices}.")
    return suffix


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse an output path now, rather than after the work that was meant to fill it."""
    target = Path(path)
    try:
        if str(path) == "-":
            advice = " For standard output, use --json." if flags_are_typed() else ""
            raise InputError(f"- is not a file name here.{advice}")
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give a file name.")
        if not (target.is_char_device() or target.is_fifo()):
            draft = _draft_in(next(p for p in target.absolute().parents if p.exists()))
            draft.touch()
            draft.unlink()
    except OSError as error:
        raise WriteError(target, error.strerror) from None
    return target


def _draft_in(folder: Path) -> Path:
    return folder / f".cobeam-{os.urandom(6).hex()}.tmp"


@contextlib.contextmanager
def atomic_file(
    path: str | os.PathLike[str], *, private: bool = False, flush: bool = True, mode: int = 0
) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole, in a folder that is made if needed.

    Unless a `mode` is given, a file keeps its own, and a new one that is `private` gets 0600. With
    `flush`, it is on the disk when the block ends.
    """
    target = Path(path)
    draft = _draft_in(target.parent)
    try:
        if target.is_char_device() or target.is_fifo():  # /dev/null must not be replaced
            with target.open("wb") as file:
                yield file
            return
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        is_new = not (mode or target.exists())
        at_first = 0o666 if is_new and not private else 0o600
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, at_first)) as file:
            yield file
            if flush:
                flush_to_disk(file)
        if not is_new:
            with contextlib.suppress(OSError):  # it has gone, or the disk has no modes
                draft.chmod(mode or target.stat().st_mode & 0o777)
        os.replace(draft, target)
        if flush:
            _flush_folder(target.parent)
    except OSError as error:
        raise WriteError(target, error.strerror) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomic(
    path: str | os.PathLike[str], data: bytes | str, *, private: bool = False, flush: bool = True
) -> None:
    with atomic_file(path, private=private, flush=flush) as file:
        file.write(data.encode() if isinstance(data, str) else data)


def set_aside(path: Path) -> Path | None:
    """Rename an earlier run's file by its time, so that it is neither lost nor taken for a new one.

    Returns its new path, or None if there was no such file.
    """
    if not path.is_file():
        return None
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(path.stat().st_mtime))
    kept = path.with_stem(f"{path.stem}-{stamp}")
    while kept.exists():
        kept = kept.with_stem(f"{kept.stem}+")
    return path.rename(kept)


def flush_to_disk(file: BinaryIO) -> None:
    """Return once what was written would outlast a power cut."""
    file.flush()
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # a network disk may have only fsync
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    getattr(os, "fdatasync", os.fsync)(file.fileno())


def _flush_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network disks cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class FolderInUse(InputError):
    """Another live process holds the folder."""


@contextlib.contextmanager
def locked(folder: Path, busy: str, *, private: bool = False) -> Iterator[None]:
    """Hold `folder`, making it if needed, or raise FolderInUse with the message `busy`.

    A lock ends with its process, however that ends.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without fcntl it warns, and uses a marker file instead
        import filelock  # here, as it takes half as long to import as NumPy

    path = folder / LOCK_FILE
    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
        held = filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:  # without flock, the lock is the file itself, and outlives a crash
        raise FolderInUse(f"{busy} If none is running, delete {path}.") from None
    except (OSError, NotImplementedError) as error:
        why = getattr(error, "strerror", None) or "its file system has no flock"
        raise InputError(
            f"cannot lock {path}: {why}. Use a folder on a local disk, with write access."
        ) from None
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
