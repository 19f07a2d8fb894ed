"""Saved state as msgpack: plain data, complex numbers and numeric arrays, and never code."""

from typing import Any

import msgpack
import numpy as np

_ARRAY, _COMPLEX = 1, 2


def dumps(value: Any) -> bytes:
    """Raises TypeError for anything that is not data."""
    return msgpack.packb(value, default=_pack)


def loads(data: bytes) -> Any:
    """Tuples come back as lists. Raises ValueError for damaged data."""
    try:
        return msgpack.unpackb(data, ext_hook=_unpack, strict_map_key=False)
    except TypeError as error:
        raise ValueError(str(error)) from error


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        parts = [value.dtype.str, value.shape, value.tobytes()]
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    if isinstance(value, complex | np.complexfloating):
        return msgpack.ExtType(_COMPLEX, msgpack.packb([float(value.real), float(value.imag)]))
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _unpack(code: int, data: bytes) -> Any:
    parts = msgpack.unpackb(data)
    if code == _COMPLEX:
        return complex(*parts)
    dtype, shape, content = parts
    return np.frombuffer(content, dtype).reshape(shape).copy()
