"""NumPy's .npy and .npz, read without pickle and sized from their headers."""

import math
import os
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.reading import existing_file
from scenarios.importing.readers.variable import Variable, Variables, from_records, kind_of, parsing
from scenarios.limits import check_array_size


def open_npy(path: Path) -> Variables:
    with parsing("a .npy file"), path.open("rb") as stream:
        shape, dtype = _header(stream)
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
                    shape, dtype = _header(stream)
                load = partial(_load_member, file, member, shape, dtype)
                found[member.filename[:-4]] = Variable(shape, kind_of(dtype), load)
    if not found:
        raise InputError("this zip file holds no NumPy arrays. Save a spreadsheet as .xlsx.")
    return found


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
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
