"""Saved state as msgpack: plain data, complex numbers and numeric arrays, and never code."""

from typing import Any, TypeVar

import msgpack
import msgspec
import numpy as np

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
    """Tuples come back as lists. Raises ValueError for damaged data."""
    try:
        return msgpack.unpackb(data, ext_hook=_from_extension, strict_map_key=False)
    except TypeError as error:
        raise ValueError(str(error)) from error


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
