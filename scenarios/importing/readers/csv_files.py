"""Arrays from CSV: a long table with one entry a row, or a bare matrix."""

from pathlib import Path

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.tables import Table, whole_numbers
from scenarios.importing.readers.variable import Variable, in_memory
from scenarios.limits import check_array_size

SPELLINGS = {
    "station": "station bs basestation tx",
    "user": "user ue rx",
    "row": "row",
    "column": "column col",
    "antenna": "antenna txantenna",
    "rx-antenna": "rxantenna",
    "sample": "sample",
    "time": "time snapshot",
    "subcarrier": "subcarrier",
    "path": "path",
    "drop": "drop draw",
    "re": "re real realpart",
    "im": "im imag imaginary imagpart imaginarypart",
    "value": "value",
}
NAMES = {word: meaning for meaning, words in SPELLINGS.items() for word in words.split()}
ANTENNA_COLUMNS = ("row", "column", "antenna")


def open_csv(path: Path) -> dict[str, Variable]:
    table = Table(path)
    if header := table.header(NAMES, least=2):
        return {path.stem: long_table(table, *header)}
    return {path.stem: in_memory(table.grid())}


def long_table(table: Table, header_line: int, columns: dict[str, int]) -> Variable:
    """The array whose entries the rows give, with an axis for each column of indices."""
    if columns.keys() & {"re", "im", "value"} not in ({"re", "im"}, {"value"}):
        raise InputError(f"row {header_line} needs the columns re and im, or else value.")
    names = [name for name in SPELLINGS if name in columns and name not in ("re", "im", "value")]
    if {*names} & {*ANTENNA_COLUMNS} not in ({"row", "column"}, {"antenna"}):
        raise InputError(
            f"row {header_line} needs the columns row and column, for covariances, or else "
            "antenna, for vectors."
        )
    data = table.columns(header_line, columns)
    lines = data["line"]
    indices = np.array([whole_numbers(name, data[name], lines) for name in names])
    warnings = _count_from_zero(indices, names)
    lengths = dict(zip(names, (indices.max(axis=1) + 1).tolist(), strict=True))
    size = max(lengths.get(name, 0) for name in ANTENNA_COLUMNS)
    shape = tuple(size if name in ANTENNA_COLUMNS else lengths[name] for name in names)
    check_array_size("the table", shape)
    _refuse_repeats(np.ravel_multi_index(tuple(indices), shape), lines, names)
    array, given = np.zeros(shape, complex), np.zeros(shape, bool)
    array[tuple(indices)], given[tuple(indices)] = _values(data), True
    if "row" in names:
        _mirror(array, given, names.index("row"))
    padded = _check_complete(given, names, warnings)
    axes = tuple("antenna" if name in ANTENNA_COLUMNS else name for name in names)
    return Variable(shape, "numbers", lambda: array, False, axes, padded, tuple(warnings))


def _values(data: dict[str, np.ndarray]) -> np.ndarray:
    if "value" in data:
        return data["value"]
    if len(lines := data["line"][(data["re"].imag != 0) | (data["im"].imag != 0)]):
        raise InputError(f"row {lines[0]}: re and im must be real. Remove the i or j.")
    return data["re"] + 1j * data["im"]


def _count_from_zero(indices: np.ndarray, names: list[str]) -> list[str]:
    """Shift a table that counts from 1, as MATLAB does, and say so."""
    lowest = indices.min(axis=1)
    if not any(
        low == 1 and name in ANTENNA_COLUMNS for low, name in zip(lowest, names, strict=True)
    ):
        return []
    if lowest.min() == 0:
        raise InputError(
            f"{names[lowest.argmin()]} counts from 0, but the antennas from 1. "
            "Count every column from the same number."
        )
    indices -= 1
    return [
        "the table counts from 1. Here everything counts from 0, so its station 1 is station 0."
    ]


def _refuse_repeats(places: np.ndarray, lines: np.ndarray, names: list[str]) -> None:
    order = np.argsort(places, kind="stable")
    if (repeated := np.diff(places[order]) == 0).any():
        first, second = lines[order[repeated.argmax() :][:2]]
        raise InputError(
            f"rows {first} and {second} have the same {', '.join(names)}. "
            "Remove one, or add a column sample or drop."
        )


def _mirror(array: np.ndarray, given: np.ndarray, row_axis: int) -> None:
    """Fill in the half of each Hermitian matrix that the table left out."""
    missing = ~given & given.swapaxes(row_axis, row_axis + 1)
    array[missing] = array.swapaxes(row_axis, row_axis + 1)[missing].conj()
    given |= missing


def _check_complete(given: np.ndarray, names: list[str], warnings: list[str]) -> bool:
    """Allow absent links and stations with fewer antennas, but no other gap. True if padded."""

    def any_but(*kept: str) -> np.ndarray:
        others = tuple(axis for axis, name in enumerate(names) if name not in kept)
        return np.asarray(given.any(axis=others, keepdims=True))

    links = any_but("station", "user")
    expected = np.broadcast_to(links | ("user" not in names), given.shape)
    for name in ANTENNA_COLUMNS:
        if name in names:
            axis = names.index(name)
            used = np.flip(any_but("station", name), axis)
            within = np.flip(np.logical_or.accumulate(used, axis), axis)
            expected = expected & (within | ~any_but("station"))
    if (gaps := expected & ~given).any():
        at = np.unravel_index(gaps.argmax(), gaps.shape)
        entry = ", ".join(f"{name} {index}" for name, index in zip(names, at, strict=True))
        raise InputError(f"no row gives {entry} (counting from 0). Add it, with 0 if it is zero.")
    if not links.all():
        warnings.append(f"{np.sum(~links)} of {links.size} links have no rows, and count as zero.")
    return not within.all()
