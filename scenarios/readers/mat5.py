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
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from scenarios.limits import MAX_CELLS, check_array_size
from scenarios.readers.variable import Kind, Variable, Variables, array_of, parsing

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


@parsing(FORM)
def open_mat5(path: Path) -> Variables:
    file = np.memmap(path, mode="r").data  # so only the variables that are loaded are read
    header, rest, found = bytes(file[:HEADER_BYTES]), file[HEADER_BYTES:], {}
    order = "<" if header.endswith(b"IM") else ">"
    while rest:
        code, length = struct.unpack_from(order + "II", rest)
        if 8 + length > len(rest):
            raise ValueError("a variable runs past the end")
        name, variable = _variable(header, rest[: 8 + length], code == COMPRESSED, order)
        if name:  # MATLAB keeps the insides of class objects in a nameless variable
            found[name] = variable
        rest = rest[8 + length :]
    return found


def _variable(header: bytes, stored: memoryview, packed: bool, order: str) -> tuple[str, Variable]:
    """A variable's name, and what its first bytes tell of it."""
    head = zlib.decompressobj().decompress(stored[8:4096], 1024) if packed else stored[:4096]
    fields = [bytes(body) for _, body in itertools.islice(_elements(head[8:], order), 3)]
    (flags,) = struct.unpack_from(order + "I", fields[0])
    matlab_class = flags & 0xFF
    if matlab_class == OPAQUE:
        return fields[1].decode("latin-1"), Variable((), "object")
    name = fields[2].decode("latin-1")
    shape = tuple(np.frombuffer(fields[1], order + "u4").tolist())
    kind = KINDS.get(matlab_class, "other")
    if kind == "struct" and math.prod(shape) != 1:
        kind = "cell"
    item_bytes = ITEM_BYTES.get(matlab_class, 8) * (2 if flags & COMPLEX else 1)

    @parsing(FORM)
    def load() -> Any:
        from scipy.io import loadmat

        check_array_size(name, shape, item_bytes)
        element = _decompress(stored[8:], order) if packed else stored
        _check_tags(memoryview(element)[8:], order)
        with warnings.catch_warnings(action="ignore"):
            return _wrap(loadmat(io.BytesIO(header + element))[name]).load()

    return name, Variable(shape, kind, load, matlab=True)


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


def _decompress(body: memoryview, order: str) -> bytes:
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
        return Variable((), "other")
    if type(value) is not np.ndarray:
        return Variable((), "object")
    if value.size == 1 and value.flat[0] is None:  # a struct without fields
        return Variable((1, 1), "struct", dict, matlab=True)
    if value.dtype.names and value.size == 1:
        fields = {field: _wrap(value.flat[0][field]) for field in value.dtype.names}
        return Variable((1, 1), "struct", lambda: fields, matlab=True)
    if value.dtype.names or value.dtype == object:
        items = value.reshape(-1, 1) if value.dtype.names else value.flat
        cells = [_wrap(item) for item in items]
        return Variable(value.shape, "cell", lambda: cells, matlab=True)
    return array_of(value.shape, value.dtype, lambda: value, matlab=True)
