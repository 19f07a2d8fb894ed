"""What every reader returns: arrays that load on demand, with real and imaginary parts joined."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError

Kind = Literal["numbers", "flags", "text", "cell", "struct", "object", "other"]
KINDS: dict[str, Kind] = {"b": "flags", "U": "text", "S": "text"}  # by NumPy's letter
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
IMAGINARY_NAMES = {"real": ("imag", "imaginary"), "re": ("im",)}
REAL_NAME = re.compile(r"(.*?)_?(real|re)(?:_?part)?|(real|re)_?(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Variable:
    """An array in a file, known from its header alone until `load` is called.

    A cell or struct array loads as a list of Variables, last axis fastest, and one struct as a
    dict of them. The kinds `object` and `other` can only be named in a message.
    """

    shape: tuple[int, ...]
    kind: Kind
    load: Callable = lambda: None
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
    if found[name].kind == "flags":
        return found[name].load() * 1
    if found[name].kind != "numbers":
        raise InputError(f"{name} must be an array of numbers.")
    return found[name].load()


def array_of(shape: tuple[int, ...], dtype: np.dtype, read: Callable, matlab: bool) -> Variable:
    """The array that `read` gives. Records of a real and an imaginary part become complex."""
    parts = _complex_fields(dtype)

    def load() -> np.ndarray:
        data = np.asarray(read())
        return from_parts(data[parts[0]], data[parts[1]]) if parts else data

    kind: Kind = "numbers" if parts or dtype.kind in "iufc" else KINDS.get(dtype.kind, "other")
    return Variable(shape, kind, load, matlab)


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in PART_NAMES:
        if len(dtype.names or ()) == 2 and {real, imag} == names.keys():
            return names[real], names[imag]
    return None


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


def with_parts_joined(found: Variables) -> Variables:
    """Each pair of parts replaced by one array, under the name that they share."""
    joined = dict(found)
    for name, real in found.items():
        match = REAL_NAME.fullmatch(name)
        if match is None or real.kind != "numbers":
            continue
        group = 2 if match[2] else 3
        before, after = name[: match.start(group)], name[match.end(group) :]
        twins = [(before + word + after).lower() for word in IMAGINARY_NAMES[match[group].lower()]]
        twin = next((other for other in joined if other.lower() in twins), None)
        if twin is None or (found[twin].kind, found[twin].shape) != ("numbers", real.shape):
            continue
        shared = match[1] or match[4] or f"{name}+{twin}"
        if shared not in joined:
            del joined[name], joined[twin]
            joined[shared] = _join_parts(real, found[twin])
    return joined


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if any(np.iscomplexobj(part) and np.nan_to_num(part.imag).any() for part in (real, imaginary)):
        raise InputError(
            "what should be real and imaginary parts holds complex numbers. Check the axes."
        )
    array = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    array.real, array.imag = real.real, imaginary.real
    return array


def _join_parts(real: Variable, imaginary: Variable) -> Variable:
    return replace(real, load=lambda: from_parts(real.load(), imaginary.load()))
