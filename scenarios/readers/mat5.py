"""MATLAB's v5, v6 and v7 files.

SciPy decodes the values. We list the variables ourselves, because that gives each one's size
before it is unpacked, and the names of class objects, on which SciPy's listing fails.
"""

import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from scenarios.limits import MAX_CELLS, check_array_size
from scenarios.readers.variable import (
    Kind,
    Variable,
    Variables,
    in_memory,
    object_array,
    parsing,
    unreadable,
)

HEADER_BYTES = 128
MATRIX = 14
COMPRESSED = 15
TYPES = {*range(1, 8), 9, 12, 13, MATRIX, 16, 17, 18}
COMPLEX = 0x800
SPARSE = 5
OPAQUE = 17
KINDS: dict[int, Kind] = {1: "cell", 2: "struct", 3: "object", 4: "text", OPAQUE: "object"}
KINDS |= dict.fromkeys(range(6, 16), "numbers")
ITEM_BYTES = {7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4}  # by class; the others take 8
FORM = "a MATLAB file"


def open_mat5(path: Path) -> Variables:
    found = {}
    with parsing(FORM), path.open("rb") as stream:
        order = "<" if stream.read(HEADER_BYTES).endswith(b"IM") else ">"
        while tag := stream.read(8):
            code, length = struct.unpack(order + "II", tag)
            start = stream.tell()
            if start + length > path.stat().st_size:
                raise ValueError("a variable runs past the end")
            head = stream.read(min(length, 4096))
            head = zlib.decompressobj().decompress(head, 1024) if code == COMPRESSED else tag + head
            name, shape, kind, item_bytes = _describe(head, order)
            read = partial(_read, path, order, start - 8, name, shape, item_bytes)
            if name:  # MATLAB keeps the insides of class objects in a nameless variable
                found[name] = Variable(shape, kind, read, matlab=True)
            stream.seek(start + length)
    return found


def _elements(data: bytes | memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each tagged element."""
    view, at = memoryview(data), 0
    while at < len(view):
        code, length = struct.unpack_from(order + "II", view, at)
        if code >> 16:  # up to four bytes are packed into the tag itself
            yield code & 0xFFFF, view[at + 4 : at + 4 + (code >> 16)]
            at += 8
        else:
            yield code, view[at + 8 : at + 8 + length]
            at += 8 + -(-length // 8) * 8


def _check_tags(matrix: memoryview, order: str) -> None:
    """SciPy trusts the tags: a wrong one crashes it, and a wrong shape makes it allocate."""
    parts = list(_elements(matrix, order))
    if any(code not in TYPES for code, _ in parts):
        raise ValueError("an entry has an unknown type")
    inner = [body for code, body in parts if code == MATRIX]
    flags = struct.unpack_from(order + "I", parts[0][1])[0] if parts else 0
    kind = "numbers" if flags & 0xFF == SPARSE else KINDS.get(flags & 0xFF)
    if kind in ("numbers", "text") and (inner or len(parts) < (5 if flags & COMPLEX else 4)):
        raise ValueError("an array lacks its numbers")
    if kind in ("cell", "struct"):
        count = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
        if count > MAX_CELLS or (inner and count > len(inner)):
            raise ValueError("a cell array lacks its cells")
    for body in inner:
        _check_tags(body, order)


def _describe(head: bytes, order: str) -> tuple[str, tuple[int, ...], Kind, int]:
    """The name, shape, kind and bytes per entry, from the first bytes of a variable."""
    fields = [bytes(body) for _, body in itertools.islice(_elements(head[8:], order), 3)]
    (flags,) = struct.unpack_from(order + "I", fields[0])
    matlab_class, is_complex = flags & 0xFF, bool(flags & COMPLEX)
    if matlab_class == OPAQUE:
        return fields[1].decode("latin-1"), (), "object", 0
    shape = tuple(np.frombuffer(fields[1], order + "u4").tolist())
    kind = KINDS.get(matlab_class, "other")
    if kind == "struct" and math.prod(shape) != 1:
        kind = "cell"
    item_bytes = 0 if kind == "cell" else ITEM_BYTES.get(matlab_class, 8) * (2 if is_complex else 1)
    return fields[2].decode("latin-1"), shape, kind, item_bytes


def _read(path: Path, order: str, at: int, name: str, shape: Sequence[int], item_bytes: int) -> Any:
    from scipy.io import loadmat

    check_array_size(name, shape, item_bytes)
    with parsing(FORM), path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = stream.read(HEADER_BYTES)
        stream.seek(at)
        tag = stream.read(8)
        code, length = struct.unpack(order + "II", tag)
        body = stream.read(length)
        element = _decompress(body, order) if code == COMPRESSED else tag + body
        _check_tags(memoryview(element)[8:], order)
        return _wrap(loadmat(io.BytesIO(header + element))[name]).load()


def _decompress(body: bytes, order: str) -> bytes:
    """Unpack no more than the variable declares, and check the sum before SciPy parses it."""
    (_, length) = struct.unpack(order + "II", zlib.decompressobj().decompress(body[:4096], 8))
    if length >= 2**31:
        raise InputError("a variable unpacks to over 2 GiB, which this format cannot hold.")
    unpacker = zlib.decompressobj()
    element = unpacker.decompress(body, length + 64)
    if not unpacker.eof:
        raise ValueError("a variable is not as long as it says")
    return element


def _wrap(value: Any) -> Variable:
    """A value from SciPy as a tree of Variables."""
    if hasattr(value, "toarray"):  # a sparse matrix
        return unreadable("other")
    if type(value) is not np.ndarray:
        return unreadable("object")
    if value.size == 1 and value.flat[0] is None:  # a struct without fields
        return Variable((1, 1), "struct", dict, matlab=True)
    if value.dtype.names and value.size == 1:
        record = value.flat[0]
        fields = {field: _wrap(record[field]) for field in value.dtype.names}
        return Variable((1, 1), "struct", lambda: fields, matlab=True)
    if value.dtype.names or value.dtype == object:
        items = value.reshape(-1, 1) if value.dtype.names else value.flat
        cells = object_array([_wrap(item) for item in items], value.shape)
        return Variable(value.shape, "cell", lambda: cells, matlab=True)
    return in_memory(value, matlab=True)
