"""A result as the bytes of a JSON, MATLAB, NumPy or CSV file.

Beams are the vectors to transmit under either convention of the input: never conjugated.
"""

import csv
import io
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths.slots import NOBODY, Slot

MAX_RESULT_BYTES = 2**30
COLUMNS = ("station", "antenna", "re", "im", "rate", "power", "peak_antenna_power")
SLOT_COLUMNS = ("slot", "share", "user", "slot_rate", "in_turn")
_SLOT_ARRAYS = {
    "slot_shares": "share",
    "slot_users": "users",
    "slot_beams": "beams",
    "slot_rates": "rates",
    "slot_in_turn": "in_turn",
}


def _json(result: Any) -> str:
    lines = (
        f" {json.dumps(name)}: {json.dumps(value, allow_nan=False)}"
        for name, value in result.to_dict().items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _numbers(result: Any) -> dict[str, Any]:
    """The arrays that say what is sent and promised."""
    arrays = {"beams": result.beams, "rates": result.rates}
    if not result.one_set_of_beams:
        for name, part in _SLOT_ARRAYS.items():
            arrays[name] = np.array([getattr(slot, part) for slot in result.slots])
        arrays["slot_in_turn"] = arrays["slot_in_turn"].astype(int)
    return arrays


def _arrays(result: Any) -> dict[str, Any]:
    names = ["power", "peak_antenna_power", "history", "utility", "time_share", "serving"]
    names += ["rates_mbps", "algorithm", "fading", "stop", "rounds"]
    known = {name: value for name in names if (value := getattr(result, name)) is not None}
    return _numbers(result) | known | {"result_json": _json(result)}


def _npz(result: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **_arrays(result))
    return buffer.getvalue()


def _mat(result: Any) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, _arrays(result), do_compression=True, oned_as="column")
    return buffer.getvalue()


def _csv(result: Any) -> str:
    """One row a beam entry. Each repeats its user's rate and its beam's powers, to keep one table.

    Unless station k sends one beam to user k all the time, each row also says in which slot.
    """
    plain = result.is_plain and result.time_share == 1
    buffer = io.StringIO()
    table = csv.writer(buffer)
    table.writerow(COLUMNS if plain else COLUMNS + SLOT_COLUMNS)
    for number, slot in enumerate(result.schedule):
        rates = np.where(slot.users == NOBODY, 0, result.rates[slot.users])
        figures = np.stack([rates, slot.power, np.max(np.abs(slot.beams) ** 2, axis=1)], axis=1)
        for station, beam in enumerate(slot.beams.tolist()):
            user, rate = slot.users[station], float(slot.rates[station])
            place = [] if plain else [number, slot.share, user, rate, int(slot.in_turn)]
            for antenna, entry in enumerate(beam):
                parts = (np.nan, np.nan) if np.isnan(entry) else (entry.real, entry.imag)
                numbers = ("" if np.isnan(x) else float(x) for x in (*parts, *figures[station]))
                table.writerow([station, antenna, *numbers, *place])
    return buffer.getvalue()


_WRITERS: dict[str, Callable[[Any], bytes | str]] = {
    ".json": _json,
    "": _json,
    ".npz": _npz,
    ".mat": _mat,
    ".csv": _csv,
}


def writer(path: str | os.PathLike[str]) -> Callable[[Any], bytes | str]:
    """The function that renders a result in the format that the name asks for."""
    try:
        return _WRITERS[Path(path).suffix.lower()]
    except KeyError:
        raise InputError(
            f"cannot tell the format of {path}. End its name in .json, .mat, .npz or .csv."
        ) from None


def stored_json(path: Path) -> bytes | str | None:
    """The JSON text of a saved result, or None if this is a file of arrays that holds none.

    `json` itself copes with byte-order marks and UTF-16.
    """
    if path.suffix.lower() in (".npz", ".mat"):
        return _embedded(path)
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_RESULT_BYTES:
                raise InputError(f"{path} holds over 1 GiB, more than any result. Check the path.")
            return file.read(MAX_RESULT_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def _embedded(path: Path) -> str | None:
    from scenarios.importing.readers.files import open_file
    from scenarios.importing.readers.variable import naming

    with naming(path):
        text = open_file(path).get("result_json")
        return "".join(np.ravel(text.load()).astype(str)) if text and text.kind == "text" else None


def refuse_changed_arrays(result: Any, path: Path) -> None:
    """Another program may change the arrays of a .mat or .npz, and leave its JSON as it was."""
    if path.suffix.lower() not in (".npz", ".mat"):
        return
    from scenarios.importing.readers.files import open_file
    from scenarios.importing.readers.variable import naming

    with naming(path):
        found = open_file(path)
        for name, array in _numbers(result).items():
            if name in found and not _equal(found[name].load(), array):
                raise InputError(
                    f"{name} was changed after cobeam saved it, so the result no longer holds. "
                    "To score the new beams, use cobeam evaluate."
                )


def is_among(beams: np.ndarray, slots: Sequence[Slot]) -> bool:
    """Whether each station sends its row of `beams` in some slot."""
    sent = np.array([slot.beams for slot in slots])
    return beams.size == sent[0].size and bool(
        (sent == beams.reshape(sent.shape[1:])).all(axis=2).any(axis=0).all()
    )


def _equal(stored: Any, array: np.ndarray) -> bool:
    stored = np.ravel(stored)
    return stored.dtype.kind in "biufc" and np.array_equal(stored, array.ravel(), equal_nan=True)
