"""A role's saved state: its bytes, and the files that keep it for a restart.

The bytes are msgpack, with complex numbers and numeric arrays, and never code.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgpack
import msgspec
import numpy as np
from msgspec import DecodeError, Raw, Struct

from cobeam_base.errors import InputError, RunError
from cobeam_base.files import WriteError, flush_to_disk, write_atomic
from protocol.job import Job

_HEAD = struct.Struct(">QI")  # the content's length and CRC-32

_ARRAY, _COMPLEX = 1, 2
T = TypeVar("T")


def pack(state: msgspec.Struct) -> bytes:
    """A machine's state. Its fields are typed, and may hold arrays."""
    return msgspec.msgpack.encode(state, enc_hook=lambda value: msgspec.Raw(dumps(value)))


def unpack(packed: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(packed, type=kind, ext_hook=_from_extension)


def dumps(value: object) -> bytes:
    """Untyped data, such as a method's state. Raises TypeError for anything that is not data."""
    return msgpack.packb(value, default=_to_extension)


def loads(data: bytes) -> Any:
    """Tuples come back as lists, except as the keys of a dict."""
    return msgpack.unpackb(
        data, ext_hook=_from_extension, strict_map_key=False, object_pairs_hook=_to_dict
    )


def _to_dict(pairs: Iterable[tuple[object, object]]) -> dict[object, object]:
    return {_hashable(key): value for key, value in pairs}


def _hashable(key: object) -> object:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def _to_extension(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        parts = [value.dtype.str, value.shape, value.tobytes()]
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    if isinstance(value, complex | np.complexfloating):
        return msgpack.ExtType(_COMPLEX, msgpack.packb([float(value.real), float(value.imag)]))
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _from_extension(code: int, data: bytes | memoryview) -> complex | np.ndarray:
    parts = msgpack.unpackb(data)
    if code == _COMPLEX:
        return complex(*parts)
    dtype, shape, content = parts
    return np.frombuffer(content, dtype).reshape(shape).copy()


class StateFile:
    """Every save outlives the death of its process, and every checkpoint a power cut too.

    Only checkpoints wait for the disk. They overwrite two files in turn, which takes one flush
    where replacing a file takes two, and a torn one leaves the other. A station that falls back on
    a checkpoint repeats the block under way, whose messages its peers still hold.
    """

    def __init__(self, folder: Path, job: Job, depends_on: bytes = b""):
        """`depends_on` is what else must be unchanged for a run to resume: the code, the row."""
        self._checkpoints = [folder / "flushed-a.msgpack", folder / "flushed-b.msgpack"]
        """The one to overwrite next comes first."""
        self._latest = folder / "latest.msgpack"
        self._stamp = hashlib.sha256(job.digest + depends_on).digest()
        self._serial = 0
        self.port = 0
        """The port on which the role listened. It is saved too, as peers keep that address."""

    def load(self) -> bytes | None:
        """What was last saved for this very job, if anything."""
        whole = {path: save for path in (*self._checkpoints, self._latest) if (save := _read(path))}
        written = [path for path in self._checkpoints if path.exists()]
        if written and not whole.keys() & written:
            raise InputError(f"{written[0]} cannot be read. Add --fresh to drop it.")
        ours = {path: save for path, save in whole.items() if save.stamp == self._stamp}
        if not ours:
            return None
        self._checkpoints.sort(key=lambda path: ours[path].serial if path in ours else 0)
        newest = max(ours.values(), key=lambda save: save.serial)
        self._serial, self.port = newest.serial, newest.port
        return bytes(newest.state)

    def save(self, state: bytes, checkpoint: bool = True) -> None:
        self._serial += 1
        content = pack(_Saved(self._stamp, self._serial, Raw(state), self.port))
        data = _HEAD.pack(len(content), zlib.crc32(content)) + content
        path = self._checkpoints[0] if checkpoint else self._latest
        try:
            if checkpoint and path.exists():
                _overwrite(path, data)
            else:
                write_atomic(path, data, private=True, flush=checkpoint)
        except WriteError as error:
            raise StateNotSaved(
                f"cannot save this role's state in {path.parent}: {error.why}. "
                "Mend that, and start the role again: it resumes."
            ) from None
        if checkpoint:
            self._checkpoints.reverse()

    def clear(self) -> None:
        """The oldest goes first, so that a crash cannot leave it as the only one."""
        for path in (self._checkpoints[0], self._latest, self._checkpoints[1]):
            path.unlink(missing_ok=True)


class StateNotSaved(RunError):
    """The role must stop, as it may tell nobody what it would forget. The run has not ended."""


class _Saved(Struct, array_like=True):
    stamp: bytes
    serial: int
    state: Raw
    port: int = 0


def _overwrite(path: Path, data: bytes) -> None:
    try:
        with path.open("r+b") as file:
            file.write(data)
            flush_to_disk(file)
    except OSError as error:
        raise WriteError(path, error.strerror) from None


def _read(path: Path) -> _Saved | None:
    try:
        data = path.read_bytes()
        size, checksum = _HEAD.unpack_from(data)
        content = data[_HEAD.size : _HEAD.size + size]
        return unpack(content, _Saved) if zlib.crc32(content) == checksum else None
    except (OSError, DecodeError, struct.error):
        return None
