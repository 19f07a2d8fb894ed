"""HDF5, and MATLAB's v7.3 files, which are HDF5 with every array's axes reversed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from cobeam_base.errors import InputError
from scenarios.limits import check_array_size
from scenarios.readers.variable import (
    Kind,
    Variable,
    Variables,
    from_records,
    in_memory,
    kind_of,
    object_array,
    parsing,
    unreadable,
)

FORM = "an HDF5 or MATLAB v7.3 file"
PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}


def open_hdf5(path: Path, matlab: bool) -> Variables:
    with parsing(FORM):
        # The file closes when the last of its Variables is dropped.
        return _members(h5py.File(path, "r"), matlab)


def _members(group: h5py.Group, matlab: bool) -> Variables:
    return {
        name: _variable(group[name], matlab)
        for name in group
        # A link to another file would let a data file choose what we read.
        if not name.startswith("#")
        and not isinstance(group.get(name, getlink=True), h5py.ExternalLink)
        and group.get(name) is not None
    }


def _variable(node: h5py.HLObject, matlab: bool) -> Variable:
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        raise InputError("this is Octave's own HDF5 layout. Save it again with `save -v7`.")
    matlab_class = _matlab_class(node)
    matlab = matlab or bool(matlab_class)
    if matlab_class not in PLAIN_CLASSES and not matlab_class.startswith(("int", "uint")):
        return unreadable("object")
    if isinstance(node, h5py.Group):
        return _group(node, matlab)
    if isinstance(node, h5py.Datatype) or node.shape is None or node.external or node.is_virtual:
        return unreadable("other")
    if node.attrs.get("MATLAB_empty"):  # it stores the length of each axis, and no entries
        return in_memory(np.zeros((0, 0, 0) if node.size > 2 else (0, 0)), matlab)
    shape = node.shape[::-1] if matlab else node.shape
    if matlab and node.dtype == object:
        return _lazy(shape, "cell", partial(_cells, node), matlab)
    if matlab_class == "char":
        return _lazy(shape, "text", partial(_text, node), matlab)
    kind = kind_of(node.dtype)
    return _lazy(shape, kind, lambda: _array(node).T if matlab else _array(node), matlab)


def _group(group: h5py.Group, matlab: bool) -> Variable:
    if "MATLAB_sparse" in group.attrs:
        return unreadable("other")
    if _matlab_class(group) == "struct" and len(group):
        # A struct array stores each field as a bare array of references.
        first = group[next(iter(group))]
        if not _matlab_class(first) and getattr(first, "dtype", None) == np.dtype(object):
            return _lazy(first.shape[::-1], "cell", partial(_structs, group), matlab)
    return _lazy((1, 1), "struct", partial(_members, group, matlab), matlab)


def _lazy(shape: tuple[int, ...], kind: Kind, read: Callable, matlab: bool) -> Variable:
    return Variable(shape, kind, parsing(FORM)(read), matlab)


def _matlab_class(node: h5py.HLObject) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _array(dataset: h5py.Dataset) -> np.ndarray:
    for shape in (dataset.shape, dataset.chunks or ()):
        check_array_size(dataset.name.lstrip("/"), shape, dataset.dtype.itemsize)
    return from_records(np.asarray(dataset[()]))


def _text(dataset: h5py.Dataset) -> np.ndarray:
    return np.array(_array(dataset).T.astype("<u2").tobytes().decode("utf-16-le", "replace"))


def _cells(dataset: h5py.Dataset) -> np.ndarray:
    references, file = _array(dataset).T, dataset.file
    return object_array([_variable(file[one], True) for one in references.flat], references.shape)


def _structs(group: h5py.Group) -> np.ndarray:
    fields = {name: _cells(group[name]) for name in group}
    shape = next(iter(fields.values())).shape
    records = ({name: cells[at] for name, cells in fields.items()} for at in np.ndindex(shape))
    return object_array([Variable((1, 1), "struct", one.copy, True) for one in records], shape)
