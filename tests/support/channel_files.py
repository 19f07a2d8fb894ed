"""Small channel files of our own making, in the layouts that MATLAB and others write."""

import h5py
import numpy as np
from scipy.io import savemat

from scenarios.opening import load

Q0 = np.array([[2, -1j], [1j, 2]])
TWO_CELLS = np.array(
    [[Q0, [[1, 0.5j], [-0.5j, 1]]], [[[0.5, 0.1 + 0.2j], [0.1 - 0.2j, 0.3]], 2 * Q0]]
)


def load_plain(path, **options):
    """The plain mean, at a power and a noise of 1 W unless the options give others."""
    units = {name: 1 for name in ("power", "noise") if f"{name}_dbm" not in options}
    return load(path, **{"estimate": "plain"} | units | options)


def load_hermitian(path, **options):
    return load_plain(path, convention="hermitian", **options)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def transposed_covariances(h):
    """mean(conj(h) hᵀ) for h of shape (station, user, antenna, samples...)."""
    h = h.reshape(*h.shape[:3], -1).astype(complex)
    return np.einsum("kjas,kjbs->kjab", h.conj(), h) / h.shape[3]


def cells(shape, content):
    """A MATLAB cell array whose cell at each index is content(*index)."""
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = content(*index)
    return array


def as_matlab(value):
    """What MATLAB keeps: at least two axes, and no further last axes of length 1."""
    if isinstance(value, dict):
        return {name: as_matlab(field) for name, field in value.items()}
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return cells(array.shape, lambda *at: as_matlab(array[at])) if array.dtype == object else array


def save_mat(path, version, **variables):
    """Write a v5, v7 or v7.3 file. Dicts are structs, and object arrays are cell arrays."""
    variables = as_matlab(variables)
    if version != "v7.3":
        savemat(path, variables, do_compression=version == "v7")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _write(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, content in value.items():
            _write(node, field, content)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        refs = cells(value.shape, lambda *at: _write(store, str(len(store)), value[at]).ref)
        node, kind = group.create_dataset(name, data=refs.T, dtype=h5py.ref_dtype), "cell"
    elif not value.size:
        node, kind = group.create_dataset(name, data=np.array(value.shape, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        kind = "single" if value.real.dtype == np.float32 else "double"
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        node = group.create_dataset(name, data=np.ascontiguousarray(value.T))
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
