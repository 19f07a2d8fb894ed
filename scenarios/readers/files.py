"""Opening a data file by what it holds, and finding the wanted arrays in it.

NumPy's own .npy and .npz are read here, without pickle and sized from their headers.
"""

import contextlib
import fnmatch
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.reading import existing_file
from scenarios.limits import MAX_CELLS, check_array_size
from scenarios.readers.csv_files import open_csv
from scenarios.readers.hdf5 import open_hdf5
from scenarios.readers.mat5 import open_mat5
from scenarios.readers.variable import (
    Variable,
    Variables,
    from_records,
    kind_of,
    natural_order,
    object_array,
    parsing,
    with_parts_joined,
)

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
MAX_DEPTH = 12

_kept: ContextVar[dict[Path, Variables] | None] = ContextVar("kept", default=None)


def open_npy(path: Path) -> Variables:
    with parsing("a .npy file"), path.open("rb") as stream:
        shape, dtype = _npy_header(stream)
    _refuse_pickle("the array", dtype)

    def load() -> np.ndarray:
        check_array_size("the array", shape, dtype.itemsize)
        with parsing("a .npy file"):  # mapped, so that picking one drop reads only that drop
            mapped = np.load(path, mmap_mode="r" if math.prod(shape) else None)
        return from_records(np.asarray(mapped))

    return {path.stem: Variable(shape, kind_of(dtype), load)}


def open_npz(path: str | os.PathLike[str]) -> Variables:
    file = existing_file(path)
    found = {}
    with parsing("a .npz file"), zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    shape, dtype = _npy_header(stream)
                load = partial(_load_member, file, member, shape, dtype)
                found[member.filename[:-4]] = Variable(shape, kind_of(dtype), load)
    if not found:
        raise InputError("this zip file holds no NumPy arrays. Save a spreadsheet as .xlsx.")
    return found


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return shape, dtype


def _refuse_pickle(name: str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which could run code if loaded. "
            "Save a plain array of numbers."
        )


def _load_member(
    file: Path, member: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    name = member.filename[:-4]
    _refuse_pickle(name, dtype)
    check_array_size(name, shape, dtype.itemsize)
    with parsing("a .npz file"), zipfile.ZipFile(file) as archive, archive.open(member) as stream:
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{name} is shorter than its header says")
        return from_records(np.lib.format.read_array(stream, allow_pickle=False))


# Each binary format: where its mark stands in a file, the mark, and the reader.
FORMATS: list[tuple[int, bytes, Callable[[Path], Variables]]] = [
    (0, b"\x93NUMPY", open_npy),
    (0, b"PK", open_npz),
    (0, b"\x89HDF\r\n\x1a\n", open_hdf5),
    (512, b"\x89HDF\r\n\x1a\n", open_hdf5),
    (124, b"\x00\x01IM", open_mat5),
    (124, b"\x01\x00MI", open_mat5),
]


@contextlib.contextmanager
def keeping_open() -> Iterator[None]:
    """Read each file's arrays only once, for a caller that takes one drop after another."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def open_file(path: str | os.PathLike[str]) -> Variables:
    """The variables of a file."""
    file, kept = existing_file(path), _kept.get()
    if kept is not None and file in kept:
        return kept[file]
    found = _open(file)
    if not found:
        raise InputError("it holds no variables.")
    if kept is not None:
        found = kept[file] = {k: replace(one, load=cache(one.load)) for k, one in found.items()}
    return found


def _open(file: Path) -> Variables:
    with file.open("rb") as stream:
        head = stream.read(520)
    for offset, mark, reader in FORMATS:
        if head.startswith(mark, offset) and file.suffix.lower() != ".xlsx":  # a zip, as .npz is
            return reader(file)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("this is Octave's own format. Save it again with `save -v7`.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if file.suffix.lower() in TABLE_SUFFIXES:
        return open_csv(file)
    raise InputError(
        "this is not a file that cobeam reads, or it is damaged. Give a .npy, .npz, HDF5, .csv or "
        ".xlsx file, or a .mat saved with -v6, -v7 or -v7.3."
    )


def matching_names(found: Variables, patterns: list[str]) -> list[str]:
    """The names asked for, in order, with each * filled in."""
    names = []
    for pattern in patterns:
        first, dot, rest = pattern.partition(".")
        matches = sorted(fnmatch.filter(found, first), key=natural_order) if "*" in first else []
        names += [match + dot + rest for match in matches] or [pattern]
    return names


def only_array(found: Variables) -> str:
    """The name of the one variable that can hold channels. Two would be a guess."""
    found = with_parts_joined(found)
    arrays = {name: one for name, one in found.items() if one.kind in ("numbers", "cell", "struct")}
    large = [
        name
        for name, one in arrays.items()
        if one.kind != "numbers" or sum(length > 1 for length in one.shape) > 1
    ]
    objects = [name for name, one in found.items() if one.kind == "object"]
    if objects and not large:
        return objects[0]  # `gather` says what to do about it
    names = large or list(arrays) or list(found)
    if len(names) != 1:
        choices = values.listed((f"{name} {found[name].shape}" for name in names), 12)
        raise InputError(f"which array is meant? Choose with --variable from: {choices}.")
    return names[0]


def gather(found: Variables, name: str) -> np.ndarray:
    """The numeric arrays under a name such as H or data.user.channel, as an object array.

    It has no axes for a plain array, and those of every cell or struct array on the way, in
    order. A row or column of cells counts as one axis.
    """
    fields = [name] if name in found else re.split(r"[./]", name.strip("/"))
    return _gather(Variable((), "struct", lambda: found), fields, "", [MAX_CELLS], 0)


def _gather(
    variable: Variable, fields: list[str], label: str, budget: list[int], depth: int
) -> np.ndarray:
    budget[0] -= 1
    if depth > MAX_DEPTH or budget[0] < 0:
        raise InputError(
            f"{label[:60]} has too many cells, or too deep a nest. Save a plain array."
        )
    if variable.kind == "struct":
        members = variable.load()
        if not members:
            raise InputError(f"{label} is empty.")
        joined = with_parts_joined(members)
        members = joined | members
        if not fields:
            prefixed = {f"{label}.{field}": member for field, member in joined.items()}
            fields = [only_array(prefixed).removeprefix(f"{label}.")]
        if fields[0] not in members:
            raise values.unknown(f"field of {label}:" if label else "variable", fields[0], members)
        label = f"{label}.{fields[0]}".lstrip(".")
        return _gather(members[fields[0]], fields[1:], label, budget, depth + 1)
    if variable.kind == "cell" and all(variable.shape):
        cells = variable.load()
        parts = [
            _gather(cells[at], fields, label + _cell_label(at), budget, depth + 1)
            for at in np.ndindex(cells.shape)
        ]
        shape = (cells.size,) if cells.ndim == 2 and 1 in cells.shape else cells.shape
        return stack_parts(parts, label).reshape(shape + parts[0].shape)
    _check_numbers(variable, fields, label)
    return object_array([variable], ())


def plain_array(found: Variables, name: str) -> np.ndarray:
    """The numbers under a name, which must not be spread over cells."""
    parts = gather(found, name)
    if parts.ndim:
        raise InputError(f"{name} is a cell array. Save one plain array of numbers.")
    return parts.item().load()


def stack_parts(parts: list[np.ndarray], label: str) -> np.ndarray:
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"the parts of {label} hold different numbers of cells. Make them alike.")
    return np.stack(parts)


def _cell_label(index: tuple[int, ...]) -> str:
    return "{" + ",".join(str(place + 1) for place in index) + "}"


def _check_numbers(variable: Variable, fields: list[str], label: str) -> None:
    if variable.kind == "object":
        raise InputError(
            f"{label} is a MATLAB class object, which only MATLAB can read. "
            "Export its numbers there as a plain array, and save that."
        )
    if not all(variable.shape) and not (variable.is_blocked and "{" in label):
        raise InputError(f"{label} is empty. For an absent link, give zeros.")
    if variable.kind == "other":
        variable.load()  # where the reader knows more, as with a pickle, it says so
    if variable.kind != "numbers":
        raise InputError(f"{label} does not hold numbers. Choose another with --variable.")
    if fields:
        raise InputError(f"{label} is a plain array, and has no field {fields[0]}.")
