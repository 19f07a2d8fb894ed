"""HDF5, and MATLAB's v7.3 files, which are HDF5 with every array's axes reversed."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from cobeam_base.errors import InputError
from scenarios.limits import check_array_size
from scenarios.readers.variable import Variable, Variables, array_of, parsing

FORM = "an HDF5 or MATLAB v7.3 file"
PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}


@parsing(FORM)
def open_hdf5(path: Path, matlab: bool) -> Variables:
    """The file closes when the last of its Variables is dropped."""
    return _members(h5py.File(path, "r"), matlab)


@parsing(FORM)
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
        return Variable((), "object")
    if "MATLAB_sparse" in node.attrs:
        return Variable((), "other")
    if isinstance(node, h5py.Group):
        # A struct array stores each field as a bare array of references.
        first = next(iter(node.values()), None) if matlab_class == "struct" else None
        if isinstance(first, h5py.Dataset) and first.dtype == object and not _matlab_class(first):
            return Variable(first.shape[::-1], "cell", partial(_structs, node), matlab)
        return Variable((1, 1), "struct", partial(_members, node, matlab), matlab)
    if isinstance(node, h5py.Datatype) or node.shape is None or node.external or node.is_virtual:
        return Variable((), "other")
    shape = node.shape[::-1] if matlab else node.shape
    if node.attrs.get("MATLAB_empty"):  # it stores the length of each axis, and no entries
        shape = (0, 0, 0) if node.size > 2 else (0, 0)
        return Variable(shape, "numbers", partial(np.zeros, shape), matlab)
    if matlab and node.dtype == object:
        return Variable(shape, "cell", partial(_cells, node), matlab)
    if matlab_class == "char":
        return Variable(shape, "text", partial(_text, node), matlab)
    return array_of(shape, node.dtype, partial(_read, node, matlab), matlab)


def _matlab_class(node: h5py.HLObject) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


@parsing(FORM)
def _read(dataset: h5py.Dataset, matlab: bool = True) -> np.ndarray:
    for shape in (dataset.shape, dataset.chunks or ()):
        check_array_size(dataset.name.lstrip("/"), shape, dataset.dtype.itemsize)
    return np.transpose(dataset[()]) if matlab else dataset[()]


@parsing(FORM)
def _text(dataset: h5py.Dataset) -> np.ndarray:
    return np.array(_read(dataset).astype("<u2").tobytes().decode("utf-16-le", "replace"))


@parsing(FORM)
def _cells(dataset: h5py.Dataset) -> list[Variable]:
    file = dataset.file
    return [_variable(file[one], True) for one in _read(dataset).flat]


@parsing(FORM)
def _structs(group: h5py.Group) -> list[Variable]:
    names, records = list(group), zip(*map(_cells, group.values()), strict=True)
    members = (dict(zip(names, one, strict=True)) for one in records)
    return [Variable((1, 1), "struct", one.copy, True) for one in members]
