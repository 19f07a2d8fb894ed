"""What every reader returns, and how its failures reach the user."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import existing_file as existing_file
from cobeam_base.reading import naming as naming

Kind = Literal["numbers", "text", "cell", "struct", "object", "other"]
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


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
    caveats: tuple[Caveat, ...] = ()

    @property
    def is_blocked(self) -> bool:
        """An antennas × antennas × 0 array: how DeepMIMO gives a link that has no path."""
        return self.kind == "numbers" and len(self.shape) > 2 and not all(self.shape)


Variables = dict[str, Variable]
"""What a file or a struct holds, by name."""


def numbers_in(found: Variables, name: str) -> np.ndarray:
    if found[name].kind != "numbers":
        raise InputError(f"{name} must be an array of numbers.")
    return found[name].load()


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
