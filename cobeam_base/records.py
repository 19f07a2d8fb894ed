"""Stored records: a typed value as JSON, with a format number and migrations.

A record is a dataclass or a msgspec.Struct, whose parts are typed likewise. Its arrays are
annotated `Reals`, `Integers` or `Complexes`. Checks across fields go in `__post_init__`, and raise
ValueError. Unknown fields are passed over. Every earlier format opens; only the newest is written.

A dataclass that is saved as it was opened needs `slots=True`. Otherwise msgspec leaves out each
field that the file lacked, and does not write its default.
"""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic

T = TypeVar("T")
Data: TypeAlias = dict[str, Any]
"""A record as JSON data, before its types are checked."""
Reals: TypeAlias = NDArray[np.float64]
"""Finite numbers, stored as nested lists."""
Integers: TypeAlias = NDArray[np.int64]
Complexes: TypeAlias = NDArray[np.complex128]
"""Stored as `re` and `im`. A matrix's row that is not known is NaN, and is stored as null."""


@dataclass(frozen=True)
class Kind(Generic[T]):
    """One kind of stored record."""

    name: str
    """What messages call it, such as "result"."""
    type: type[T]
    key: str
    """The field that holds the format number."""
    remedy: str
    """What to do about a damaged one, as a sentence."""
    migrations: tuple[Callable[[Data], Data], ...] = ()
    """The first turns format 1 into format 2, and so on."""

    @property
    def format(self) -> int:
        return len(self.migrations) + 1


def save(kind: Kind[T], record: T, path: str | os.PathLike[str]) -> None:
    write_atomic(path, encode(to_data(kind, record)))


def load(kind: Kind[T], path: str | os.PathLike[str]) -> T:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    return from_data(kind, decode(content, path), path)


def to_data(kind: Kind[T], record: T) -> Data:
    """The record, ready to encode. Unlike `plain`, this leaves tuples, as sweeps need it quick."""
    return {kind.key: kind.format} | msgspec.to_builtins(record, enc_hook=_from_numpy)


def from_data(kind: Kind[T], data: object, source: object) -> T:
    """The record in data of any format. `source` names it in errors."""
    if not isinstance(data, dict) or kind.key not in data:
        raise InputError(f"{source} is not a cobeam {kind.name} file. {kind.remedy}")
    try:
        stored = part(data, kind.key, int)
        if 1 <= stored <= kind.format:
            for migrate in kind.migrations[stored - 1 :]:
                data = migrate(dict(data))
            return convert(data, kind.type)
    except KeyError as error:
        raise InputError(f"{source} lacks the field {error}. {kind.remedy}") from None
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: {error}. {kind.remedy}") from None
    raise InputError(
        f"{source} has {kind.name} format {stored}, and this cobeam reads formats 1 to "
        f"{kind.format}. Upgrade cobeam."
    )


def plain(value: object) -> Any:
    """Any typed value as the data that its JSON text gives, so with lists for tuples."""
    return json.loads(json.dumps(msgspec.to_builtins(value, enc_hook=_from_numpy)))


def convert(data: object, to: type[T]) -> T:
    """JSON data as a typed value. Raises ValueError, with the path of the field at fault.

    Other tools write 12 as 12.0 or "12", and both are taken.
    """
    try:
        return msgspec.convert(data, to, strict=False, dec_hook=_to_numpy)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def part(data: Data, path: str, to: type[T]) -> T:
    """The typed value at a path such as "traffic.by_link", which an error then names."""
    try:
        return convert(reduce(getitem, path.split("."), data), to)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in `{path}`: {error}") from None


def encode(data: Data) -> str:
    """Strict JSON, with a line for each field."""
    lines = (f" {json.dumps(key)}: {json.dumps(one, allow_nan=False)}" for key, one in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def decode(content: bytes | str, source: object) -> object:
    """JSON text as data. NaN and Infinity become null, which no field for a number takes."""
    try:
        return json.loads(content, parse_constant=lambda _: None)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON ({error}). Save it again.") from None


def _from_numpy(value: object) -> object:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    array = np.asarray(value)
    if array.dtype.kind != "c":
        return array.tolist()
    real, imaginary = array.real.tolist(), array.imag.tolist()
    if array.ndim == 2:
        for row in np.flatnonzero(np.isnan(array).any(axis=1)):
            real[row] = imaginary[row] = None
    return {"re": real, "im": imaginary}


def _to_numpy(to: object, data: Any) -> np.ndarray:
    if to == Complexes:
        return _complexes(data)
    array = np.array(data, float)
    if not array.ndim or not np.isfinite(array).all():
        raise ValueError("Expected an array of finite numbers")
    if to == Integers:
        if (array % 1).any() or (abs(array) > 2**53).any():
            raise ValueError("Expected an array of whole numbers")
        return array.astype(np.int64)
    return array


def _complexes(data: Any) -> np.ndarray:
    if not isinstance(data, dict) or not {"re", "im"} <= data.keys():
        raise ValueError("Expected an object with `re` and `im`")
    known = np.array([row is not None for row in data["re"]], bool)
    real, imaginary = (
        _to_numpy(Reals, [row for row, kept in zip(data[part], known, strict=True) if kept])
        for part in ("re", "im")
    )
    if real.shape != imaginary.shape or (real.ndim == 1 and known.any() and not known.all()):
        raise ValueError("Expected finite numbers, as many in `re` as in `im`")
    array = np.full((len(known), *real.shape[1:]), np.nan, complex)
    array[known] = real + 1j * imaginary
    return array if known.any() else array[:, None]
