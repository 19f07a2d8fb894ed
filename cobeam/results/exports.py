"""A result as the bytes of a JSON, MATLAB, NumPy or CSV file.

Beams are the vectors to transmit under either convention of the input: never conjugated.
"""

import csv
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError

MAX_RESULT_BYTES = 2**30


def _json(result: Any) -> str:
    lines = (
        f" {json.dumps(name)}: {json.dumps(value, allow_nan=False)}"
        for name, value in result.to_dict().items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _arrays(result: Any) -> dict[str, Any]:
    names = ("beams", "rates", "power", "peak_antenna_power", "history", "utility", "time_share")
    arrays = {name: getattr(result, name) for name in (*names, "algorithm", "stop", "rounds")}
    return arrays | {"result_json": _json(result)}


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
    """One row a beam entry. Each repeats its station's rate and powers, to keep one table."""
    buffer = io.StringIO()
    table = csv.writer(buffer)
    table.writerow(["station", "antenna", "re", "im", "rate", "power", "peak_antenna_power"])
    stations = zip(result.beams, result.rates, result.power, result.peak_antenna_power, strict=True)
    for station, (beam, rate, power, peak) in enumerate(stations):
        for antenna, entry in enumerate(beam):
            numbers = (entry.real, entry.imag, rate, power, peak)
            if np.isnan(entry):
                numbers = (np.nan, np.nan, rate, np.nan, np.nan)
            table.writerow([station, antenna, *("" if np.isnan(x) else float(x) for x in numbers)])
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
