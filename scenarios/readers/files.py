"""Opening a data file by what it holds, and finding the wanted arrays in it.

NumPy's own .npy and .npz are read here, without pickle and sized from their headers.
"""

import contextlib
import itertools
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
from cobeam_base.options import spelt
from cobeam_base.reading import existing_file
from scenarios.limits import MAX_CELLS, check_array_size
from scenarios.readers.csv_files import read_table
from scenarios.readers.mat5 import open_mat5
from scenarios.readers.variable import Variable, Variables, array_of, parsing, with_parts_joined

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
PICKLE_SUFFIXES = (".pt", ".pth", ".pkl", ".pickle", ".p")
MAX_DEPTH = 12
NUMPY = "a NumPy file"
HDF5_MARK = b"\x89HDF\r\n\x1a\n"

_kept: ContextVar[dict[Path, Variables] | None] = ContextVar("kept", default=None)


def open_npz(path: str | os.PathLike[str]) -> Variables:
    file, found = existing_file(path), {}

    def read(name: str) -> np.ndarray:
        with np.load(file, allow_pickle=False) as arrays:
            return arrays[f"{name}.npy"]

    with parsing(NUMPY), zipfile.ZipFile(file) as archive:
        for name in (one[:-4] for one in archive.namelist() if one.endswith(".npy")):
            with archive.open(f"{name}.npy") as stream:
                found[name] = _from_npy_header(name, stream, partial(read, name))
    if not found:
        raise InputError("this zip file holds no NumPy arrays. Save a spreadsheet as .xlsx.")
    return found


def _from_npy_header(name: str, stream: IO[bytes], read: Callable[[], np.ndarray]) -> Variable:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)

    @parsing(NUMPY)
    def load() -> np.ndarray:
        check_array_size(name, shape, dtype.itemsize)
        return read()

    return array_of(shape, dtype, load, matlab=False)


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
    if head.startswith(b"\x93NUMPY"):
        mapped = partial(np.load, file, mmap_mode="r")  # picking one drop reads only that drop
        with parsing(NUMPY), file.open("rb") as stream:
            return {file.stem: _from_npy_header(file.stem, stream, mapped)}
    if file.suffix.lower() in PICKLE_SUFFIXES:
        raise InputError(
            "PyTorch's files and pickles are not read, as opening one can run code. "
            "Save the array with np.save, as in np.save('h.npy', tensor.cpu().numpy())."
        )
    if head.startswith(b"PK") and file.suffix.lower() != ".xlsx":  # which is a zip file too
        return open_npz(file)
    if HDF5_MARK in (head[:8], head[512:]):
        from scenarios.readers.hdf5 import open_hdf5  # h5py is slow to import

        return open_hdf5(file, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return open_mat5(file)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("this is Octave's own format. Save it again with `save -v7`.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if file.suffix.lower() in TABLE_SUFFIXES:
        return {file.stem: read_table(file)}
    raise InputError(
        "this is not a file that cobeam reads, or it is damaged. Give a .npy, .npz, HDF5, .csv or "
        ".xlsx file, or a .mat saved with -v6, -v7 or -v7.3."
    )


def only_array(found: Variables, prefix: str = "") -> str:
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
        choices = values.listed((f"{prefix}{name} {found[name].shape}" for name in names), 12)
        raise InputError(f"which array is meant? Choose with {spelt('variable')} from: {choices}.")
    return names[0]


def gather(found: Variables, name: str) -> np.ndarray:
    """The numeric arrays under a name such as H or data.user.channel, as an object array.

    It has no axes for a plain array, and those of every cell or struct array on the way, in
    order. A row or column of cells counts as one axis.
    """
    visits = itertools.count()

    def under(variable: Variable, fields: list[str], label: str, depth: int) -> np.ndarray:
        cells = math.prod(variable.shape) if variable.kind == "cell" else 0
        if depth > MAX_DEPTH or next(visits) + cells >= MAX_CELLS:
            raise InputError(
                f"{label[:60]} has too many cells, or too deep a nest. Save a plain array."
            )
        if variable.kind == "struct":
            field, member = _member(variable.load(), fields, label)
            return under(member, fields[1:], f"{label}.{field}".lstrip("."), depth + 1)
        if not cells:
            _check_numbers(variable, fields, label)
            return np.array(variable, object)
        parts = [
            under(cell, fields, label + _cell_label(at), depth + 1)
            for at, cell in zip(np.ndindex(variable.shape), variable.load(), strict=True)
        ]
        shape = (cells,) if len(variable.shape) == 2 and 1 in variable.shape else variable.shape
        return stack_parts(parts, label).reshape(shape + parts[0].shape)

    fields = [name] if name in found else re.split(r"[./]", name.strip("/"))
    return under(Variable((), "struct", lambda: found), fields, "", 0)


def _member(members: Variables, fields: list[str], label: str) -> tuple[str, Variable]:
    """A struct's member that is named first in `fields`, or else its only array."""
    if not members:
        raise InputError(f"{label} is empty.")
    field = fields[0] if fields else only_array(members, f"{label}.")
    members = with_parts_joined(members) | members
    if field not in members:
        raise values.unknown(f"field of {label}:" if label else "variable", field, members)
    return field, members[field]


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
    if variable.kind != "numbers":
        raise InputError(
            f"{label} is no plain array of numbers. Text, sparse matrices and pickled objects "
            f"are not read: save a full array, or choose another with {spelt('variable')}."
        )
    if fields:
        raise InputError(f"{label} is a plain array, and has no field {fields[0]}.")
