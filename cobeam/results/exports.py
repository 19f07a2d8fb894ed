"""A result's JSON data as a JSON, MATLAB, NumPy or CSV file, and back.

Beams are the vectors to transmit under either convention of the input: never conjugated.
"""

import csv
import io
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.files import output_suffix
from cobeam_base.reading import naming, read_text
from cobeam_base.records import Complexes, Data
from cobeam_maths.slots import NOBODY
from scenarios.formats import encode

MAX_RESULT_BYTES = 2**30
COLUMNS = ("station", "antenna", "re", "im", "rate", "power", "peak_antenna_power")
SLOT_COLUMNS = ("slot", "share", "user", "slot_rate", "in_turn")
_NUMBERS = ("power", "peak_antenna_power", "history", "utility", "rates_mbps", "utility_mbps")
_AS_THEY_ARE = ("algorithm", "basis", "fading", "stop", "rounds")


def _promise_arrays(result: Data, is_schedule: bool) -> dict[str, np.ndarray]:
    """The arrays that say what is sent and promised."""
    arrays = {"rates": np.array(result["rates"])}
    if "beams" in result:
        arrays["beams"] = records.convert(result["beams"], Complexes)
    if is_schedule:
        slots = result["slots"]
        arrays["slot_shares"] = np.array([slot["share"] for slot in slots])
        arrays["slot_users"] = np.array([slot["users"] for slot in slots])
        arrays["slot_beams"] = np.array([records.convert(s["beams"], Complexes) for s in slots])
        arrays["slot_rates"] = np.array([slot["rates"] for slot in slots])
        arrays["slot_in_turn"] = np.array([slot["in_turn"] for slot in slots], int)
    return arrays


def _arrays(result: Data) -> Data:
    known = {name: value for name, value in result.items() if value is not None}
    return {
        **_promise_arrays(result, is_schedule="beams" not in result),
        **{name: np.array(known[name], float) for name in _NUMBERS if name in known},
        **{name: known[name] for name in _AS_THEY_ARE if name in known},
        "serving": np.array(result["settings"].get("serving", range(len(result["rates"])))),
        "result_json": records.encode(result),
    }


def _csv(result: Data) -> str:
    """One row a beam entry. Each repeats its user's rate and its beam's powers, to keep one table.

    Unless station k sends one beam to user k all the time, each row also says in which slot.
    """
    names_slots = "beams" not in result or "serving" in result["settings"]
    buffer = io.StringIO()
    table = csv.writer(buffer)
    table.writerow(COLUMNS + SLOT_COLUMNS if names_slots else COLUMNS)
    for number, slot in enumerate(result["slots"]):
        beams = records.convert(slot["beams"], Complexes)
        for station, (user, beam) in enumerate(zip(slot["users"], beams, strict=True)):
            rate, watts = 0.0 if user == NOBODY else result["rates"][user], np.abs(beam) ** 2
            place = [number, slot["share"], user, slot["rates"][station], int(slot["in_turn"])]
            for antenna, entry in enumerate(beam.tolist()):
                cells = [entry.real, entry.imag, rate, float(watts.sum()), float(watts.max())]
                if np.isnan(entry):
                    cells = ["", "", rate, "", ""]
                table.writerow([station, antenna, *cells, *(place if names_slots else [])])
    return buffer.getvalue()


_WRITERS: dict[str, Callable[[Data], bytes | str]] = {
    ".json": records.encode,
    ".mat": lambda result: encode(_arrays(result), ".mat", compress=True),
    ".npz": lambda result: encode(_arrays(result), ".npz", compress=True),
    ".csv": _csv,
}


def writer(path: str | os.PathLike[str]) -> Callable[[Data], bytes | str]:
    """The function that renders a result in the format that the name asks for, or else as JSON."""
    return _WRITERS[output_suffix(path, *_WRITERS) if Path(path).suffix else ".json"]


def read_document(path: str | os.PathLike[str]) -> object:
    """The JSON data of a saved result, comparison or other record."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        raise InputError(f"{path} holds only beams and rates. Use a .json, .mat or .npz result.")
    if suffix in (".npz", ".mat"):
        return _embedded_result(Path(path))
    return records.decode(read_text(path, MAX_RESULT_BYTES), path)


def _embedded_result(path: Path) -> object:
    """Another program may change the arrays of a .mat or .npz, and leave its JSON as it was."""
    from scenarios.readers.files import open_file

    with naming(path):
        found = open_file(path)
        if "result_json" not in found or found["result_json"].kind != "text":
            raise InputError(
                "this is not a result saved by cobeam. To score beams made elsewhere, "
                "use cobeam evaluate."
            )
        text = "".join(np.ravel(found["result_json"].load()).astype(str))
        result = records.decode(text, "result_json")
        try:
            promised = _promise_arrays(result, "slot_beams" in found)  # type: ignore[arg-type]
        except (KeyError, TypeError, ValueError):
            return result  # opening it as a result names the field at fault
        for name in sorted(promised.keys() & found.keys()):
            stored, wanted = np.ravel(found[name].load()), promised[name].ravel()
            if stored.dtype.kind not in "biufc" or not np.array_equal(stored, wanted, True):
                raise InputError(
                    f"{name} was changed after cobeam saved it, so the result no longer holds. "
                    "To score the new beams, use cobeam evaluate."
                )
    return result
