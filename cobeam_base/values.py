"""Checks on single settings, with messages that name the setting.

The tables of options import this, and `cobeam --help` reads those. So only the checks on arrays
import NumPy, when they are called.
"""

from __future__ import annotations

import base64
import io
import json
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from cobeam_base.errors import InputError

if TYPE_CHECKING:
    import numpy as np


def shown(value: Any) -> str:
    """A value as a message may quote it: on one line, and short."""
    text = " ".join(repr(value.item() if getattr(value, "shape", None) == () else value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def listed(items: Iterable[Any], most: int = 8) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def unknown(what: str, value: Any, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = list(known)
    import difflib

    near = difflib.get_close_matches(str(value), names, n=1)
    hint = f"Did you mean {near[0]}? " if near else ""
    return InputError(f"unknown {what} {shown(value)}. {hint}Choose from: {listed(names, 30)}.")


def only(what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not among `known`."""
    if strays := [name for name in names if name not in known]:
        raise unknown(what, strays[0], known)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """One finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {shown(value)}.")
    if not abs(value) < 1e300:  # type: ignore[operator]
        raise InputError(f"{name} must be finite, not {shown(value)}.")
    if not low <= value <= high:  # type: ignore[operator]
        span = f"at least {low:.10g}" if high == math.inf else f"from {low:.10g} to {high:.10g}"
        raise InputError(f"{name} must be {span}, not {shown(value)}.")
    return float(value)


def whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    if real(name, value, low, high) % 1:
        raise InputError(f"{name} must be a whole number, not {shown(value)}.")
    return int(value)


def switch(name: str, value: Any) -> bool:
    if getattr(value, "shape", ()) or value not in (True, False):
        raise InputError(f"{name} must be true or false, not {shown(value)}.")
    return bool(value)


def reals(name: str, value: Any) -> np.ndarray:
    """Any nest of finite real numbers, as a new float64 array."""
    import numpy as np

    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must have rows of equal length.") from None
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {shown(value)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array.astype(float)


def typed(name: str, value: Any) -> Any:
    """Numbers typed as text, such as "1" or "1, 2.5", as numbers. Anything else is kept."""
    if not isinstance(value, str):
        return value
    try:
        found = [float(part) for part in value.strip("[] ").replace(",", " ").split()]
    except ValueError:
        found = []
    if not found:
        raise InputError(
            f"{name} must be a number, or numbers with commas between, not {shown(value)}."
        )
    return found[0] if len(found) == 1 else found


def pairs(name: str, texts: Iterable[str]) -> list[tuple[str, str]]:
    """The two halves of each text of the form NAME=VALUE."""
    found = []
    for text in texts:
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise InputError(f"{name} needs NAME=VALUE, not {shown(text)}.")
        found.append((key, value))
    return found


def word(name: str, value: Any, known: Iterable[str]) -> str:
    """One of the `known` names, whatever its letter case, and with _ or - alike."""
    text = str(value).strip().lower().replace("_", "-")
    if text not in known:
        raise unknown(name, value, known)
    return text


def per_station(name: str, value: Any, stations: int) -> np.ndarray:
    """One number, or one for each station or user. MATLAB's rows and columns both do."""
    array = reals(name, value)
    if array.size == 1:
        return array.ravel().repeat(stations)
    if array.size != stations or array.squeeze().ndim != 1:
        raise InputError(
            f"{name} has shape {array.shape}. Give one number, or a list of {stations}."
        )
    return array.ravel()


def positive(name: str, value: Any, stations: int, hint: str = "") -> np.ndarray:
    array = per_station(name, value, stations)
    if (array <= 0).any():
        index = (array <= 0).argmax()
        where = f"{name}[{index}]" if reals(name, value).size > 1 else name
        raise InputError(f"{where} is {array[index]:g}, but must be above 0.{hint}")
    return array


def flags(name: str, value: Any, stations: int) -> np.ndarray:
    """True or false, or 1 or 0 as a file may hold them: one for all, or one for each station."""
    import numpy as np

    given = np.asarray(value, object)
    if not all(np.isscalar(one) and one in (True, False) for one in given.flat):
        raise InputError(f"{name} must be true or false (or 1 or 0), not {shown(value)}.")
    return per_station(name, given.astype(bool) * 1, stations) == 1


def antenna_counts(value: Any, stations: int, most: int) -> np.ndarray:
    array = per_station("antennas", value, stations)
    wrong = (array < 1) | (array > most) | (array % 1 != 0)
    if wrong.any():
        index = wrong.argmax()
        raise InputError(
            f"antennas is {array[index]:g} at station {index}, but must be a whole number "
            f"from 1 to {most}."
        )
    return array.astype("int64")


def from_db(name: str, decibels: Any) -> np.ndarray:
    array = reals(name, decibels)
    if (abs(array) > 1000).any():
        raise InputError(f"{name} must lie between -1000 and 1000, as it is in decibels.")
    return 10.0 ** (array / 10)


def watts(name: str, in_w: Any, in_dbm: Any) -> Any:
    """A power given in W or in dBm, in W; None if it is given in neither."""
    if in_dbm is None:
        return in_w
    if in_w is not None:
        raise InputError(f"give {name} in W or in dBm, not both.")
    return from_db(f"{name}_dbm", in_dbm) * 1e-3


def generator(seed: Any) -> np.random.Generator:
    """A random generator from a whole number or a sequence of them."""
    import numpy as np

    if isinstance(seed, list | tuple | np.ndarray):
        return np.random.default_rng([whole("seed", part) for part in seed])
    return np.random.default_rng(whole("seed", seed))


def plain_parameters(given: Mapping[str, Any]) -> dict[str, Any]:
    """A method's parameters as JSON data. An array becomes {"npy": that file, in base64}."""

    def plain(value: Any) -> object:
        import numpy as np

        if isinstance(value, os.PathLike):
            return os.fspath(value)
        array, file = np.asarray(value), io.BytesIO()
        np.save(file, array, allow_pickle=False)
        return {"npy": base64.b64encode(file.getvalue()).decode()} if array.ndim else array.item()

    try:
        return json.loads(json.dumps(dict(given), default=plain, allow_nan=False))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            "a method's parameters must be a table of finite numbers, text, arrays that NumPy can "
            "read, or lists of them."
        ) from None


def with_arrays(plain: object) -> Any:
    """A copy of `plain_parameters`, or of a part of them, with NumPy arrays again."""
    import numpy as np

    def array(table: dict[str, Any]) -> object:
        is_array = table.keys() == {"npy"}
        return np.load(io.BytesIO(base64.b64decode(table["npy"]))) if is_array else table

    return json.loads(json.dumps(plain), object_hook=array)
