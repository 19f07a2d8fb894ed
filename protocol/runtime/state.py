"""The file in which a role keeps what it needs to resume."""

import contextlib
import fcntl
import hashlib
import os
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.version import VERSION
from protocol.job import Job
from protocol.runtime import storage


def is_locked(folder: Path) -> bool:
    """Whether a live process keeps its state in `folder`."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


class StateFile:
    """State outlives the death of a process, but is not flushed to disk against a power cut."""

    def __init__(self, folder: Path, job: Job, private: bytes = b""):
        """`private` is what else the state depends on, such as the station's row."""
        self.folder = folder
        self._path = folder / "state.msgpack"
        self._stamp = [VERSION, job.digest, hashlib.sha256(private).digest()]

    def lock(self) -> None:
        """Hold the folder until this process ends."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            fcntl.flock(os.open(self.folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"this role is already running, with its state in {self.folder}. Stop that one."
            ) from None
        except OSError as error:
            raise InputError(f"cannot keep state in {self.folder}: {error.strerror}.") from None

    def load(self) -> dict[str, Any] | None:
        """What was saved for this very job, if anything."""
        try:
            stamp, state = storage.loads(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):
            raise InputError(f"{self._path} cannot be read. Add --fresh to drop it.") from None
        return state if stamp == self._stamp else None

    def save(self, state: dict[str, Any]) -> None:
        write_atomic(self._path, storage.dumps([self._stamp, state]), private=True)

    def clear(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._path.unlink()
