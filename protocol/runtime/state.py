"""The file in which a role keeps what it needs to resume."""

import hashlib
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.version import VERSION
from protocol.job import Job
from protocol.runtime import storage


class StateFile:
    """State outlives the death of a process, but is not flushed to disk against a power cut."""

    def __init__(self, folder: Path, job: Job, private: bytes = b""):
        """`private` is what else the state depends on, such as the station's row."""
        self._path = folder / "state.msgpack"
        self._stamp = [VERSION, job.digest, hashlib.sha256(private).digest()]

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
        self._path.unlink(missing_ok=True)
