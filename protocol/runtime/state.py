"""The files in which a role keeps what it needs to resume."""

import hashlib
import zlib
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError, RunError
from cobeam_base.files import WriteError, write_atomic
from protocol.job import Job
from protocol.runtime import storage


class StateFile:
    """Every save outlives the death of its process, and every checkpoint a power cut too.

    Only checkpoints wait for the disk. They have a file of their own, so that a later save which
    a power cut has torn does not take them along. A station that falls back on one repeats the
    block under way, whose messages its peers still hold.
    """

    def __init__(self, folder: Path, job: Job, depends_on: bytes = b""):
        """`depends_on` is what else must be unchanged for a run to resume: the code, the row."""
        self._checkpoint, self._latest = folder / "flushed.msgpack", folder / "latest.msgpack"
        self._stamp = hashlib.sha256(job.digest + depends_on).digest()
        self._serial = 0

    def load(self) -> dict[str, Any] | None:
        """What was last saved for this very job, if anything."""
        checkpoint, latest = _read(self._checkpoint), _read(self._latest)
        if checkpoint is None and self._checkpoint.exists():
            raise InputError(f"{self._checkpoint} cannot be read. Add --fresh to drop it.")
        found = [one for one in (checkpoint, latest) if one and one[0] == self._stamp]
        if not found:
            return None
        _, self._serial, state = max(found, key=lambda one: one[1])
        return state

    def save(self, state: dict[str, Any], checkpoint: bool = True) -> None:
        self._serial += 1
        content = storage.dumps([self._stamp, self._serial, state])
        path = self._checkpoint if checkpoint else self._latest
        try:
            write_atomic(path, content + _checksum(content), private=True, flush=checkpoint)
        except WriteError as error:
            raise StateNotSaved(
                f"cannot save this role's state in {path.parent}: {error.why}. "
                "Mend that, and start the role again: it resumes."
            ) from None

    def clear(self) -> None:
        for path in (self._latest, self._checkpoint):
            path.unlink(missing_ok=True)


class StateNotSaved(RunError):
    """The role must stop, as it may tell nobody what it would forget. The run has not ended."""


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _read(path: Path) -> list[Any] | None:
    try:
        data = path.read_bytes()
        return storage.loads(data[:-4]) if data[-4:] == _checksum(data[:-4]) else None
    except (OSError, ValueError):
        return None
