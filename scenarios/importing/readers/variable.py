"""What every reader returns, and how its failures reach the user."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from cobeam_base.errors import InputError

Kind = Literal["numbers", "text", "cell", "struct", "object", "other"]
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
ESCAPES = str.maketrans({"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"})
BACKSLASH_HINT = "Write a Windows path with / or in 'single quotes'."


@dataclass(frozen=True)
class Variable:
    """An array in a file, known from its header alone until `load` is called.

    A cell or struct array loads as an object array of Variables, and one struct as a dict of them.
    """

    shape: tuple[int, ...]
    kind: Kind
    load: Callable
    matlab: bool = False  # MATLAB drops last axes of length 1, and pads to two axes
    axes: tuple[str, ...] | None = None  # where the file itself names them
    padded: bool = False  # stations with fewer antennas were filled up with zeros
    warnings: tuple[str, ...] = ()

    @property
    def is_blocked(self) -> bool:
        """An antennas × antennas × 0 array: how DeepMIMO gives a link that has no path."""
        return self.kind == "numbers" and len(self.shape) > 2 and not all(self.shape)


def in_memory(array: np.ndarray, matlab: bool = False) -> Variable:
    return Variable(array.shape, kind_of(array.dtype), lambda: array, matlab)


def unreadable(kind: Kind) -> Variable:
    """A variable that can be named in a message, but holds no numbers that we can reach."""
    return Variable((), kind, lambda: None, matlab=True)


def object_array(items: Sequence[object], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def kind_of(dtype: np.dtype) -> Kind:
    if dtype.kind in "iufc" or _complex_fields(dtype):
        return "numbers"
    return "text" if dtype.kind in "US" else "other"


def from_records(data: np.ndarray) -> np.ndarray:
    """Records of a real and an imaginary part as complex numbers. Other arrays are kept."""
    fields = _complex_fields(data.dtype)
    if fields is None:
        return data
    array = np.empty(data.shape, np.result_type(data.dtype[fields[0]], np.complex64))
    array.real, array.imag = data[fields[0]], data[fields[1]]
    return array


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in PART_NAMES:
        if len(dtype.names or ()) == 2 and {real, imag} == names.keys():
            return names[real], names[imag]
    return None


def natural_order(name: str) -> list[tuple[str, int]]:
    """A sort key that puts bs2 before bs10."""
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def existing_file(path: str | os.PathLike[str]) -> Path:
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError("this is a folder. Give a file.")
        if not file.exists() and str(path).translate(ESCAPES) != str(path):
            raise InputError(f"no such file: a backslash was read as an escape. {BACKSLASH_HINT}")
        if not file.exists():
            raise InputError("no such file. Check the name and the folder.")
        if not file.is_file():
            raise InputError("this is a pipe or a device. Save its content to a file first.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError("the file is empty.")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    return file


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before any InputError raised inside, once."""
    path = str(path).translate(ESCAPES)
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory. Save a smaller part.") from None


@contextlib.contextmanager
def parsing(form: str) -> Iterator[None]:
    """Report a parser's failure as a damaged file. On bad bytes they raise almost anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"this is damaged, cut short or not {form} ({detail}). Save or copy it again."
        ) from None
