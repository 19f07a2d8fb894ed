"""Complex arrays that were saved as two real ones, such as H_real and H_imag."""

import re
from dataclasses import replace

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.variable import Variable, Variables

IMAGINARY_NAMES = {"real": ("imag", "imaginary"), "re": ("im",)}
REAL_NAME = re.compile(r"(.*?)_?(real|re)(?:_?part)?|(real|re)_?(.*)", re.IGNORECASE)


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
            joined[shared] = _joined(real, found[twin])
    return joined


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if any(np.iscomplexobj(part) and np.nan_to_num(part.imag).any() for part in (real, imaginary)):
        raise InputError(
            "what should be real and imaginary parts holds complex numbers. Check the axes."
        )
    array = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    array.real, array.imag = real.real, imaginary.real
    return array


def _joined(real: Variable, imaginary: Variable) -> Variable:
    return replace(real, load=lambda: from_parts(real.load(), imaginary.load()))
