"""Arrays from CSV: a long table with one entry a row, or a bare matrix."""

from pathlib import Path

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.values import listed
from scenarios.importing.readers.headings import spelt
from scenarios.importing.readers.matrices import read_matrix
from scenarios.importing.readers.tables import Header, Table
from scenarios.importing.readers.variable import Variable, Variables, natural_order
from scenarios.limits import check_array_size

INDICES = {
    "station": "station bs basestation tx transmitter gnb enb ap",
    "user": "user ue rx receiver",
    "row": "row",
    "column": "column col",
    "antenna": "antenna txantenna ant txant",
    "rx-antenna": "rxantenna rxant",
    "sample": "sample",
    "time": "time snapshot",
    "subcarrier": "subcarrier",
    "path": "path tap",
    "drop": "drop draw",
    "carrier": "carrier",
}
VALUES = {"re": "re real", "im": "im imag imaginary", "value": "value"}
NAMES = spelt(INDICES | VALUES) | {"realpart": "re", "imagpart": "im", "imaginarypart": "im"}
ANTENNA_COLUMNS = ("row", "column", "antenna")
AVERAGED = ("sample", "time", "subcarrier", "path")  # nobody refers to these by their labels


def open_csv(path: Path) -> Variables:
    return {path.stem: read_table(path, NAMES)}


def read_table(
    path: Path, names: dict[str, str], expected: tuple[int, ...] | None = None
) -> Variable:
    """A long table if its header has two of the `names`, or else a matrix."""
    table = Table(path)
    if header := table.header(names, least=2):
        if header.headings.keys() != {"re", "im"}:
            return _long_table(table, header)
        table = Table(path)  # one column of complex numbers, in two parts
    matrix = read_matrix(table, expected)
    return Variable(matrix.shape, "numbers", lambda: matrix, caveats=tuple(table.caveats))


def _long_table(table: Table, header: Header) -> Variable:
    """The array whose entries the rows give, with an axis for each column of indices."""
    columns = header.headings
    if columns.keys() & VALUES not in ({"re", "im"}, {"value"}):
        raise InputError(
            f"row {header.line} needs the columns re and im, or else value.{table.ignored()}"
        )
    names = [name for name in INDICES if name in columns]
    if {*names} & {*ANTENNA_COLUMNS} not in ({"row", "column"}, {"antenna"}):
        raise InputError(
            f"row {header.line} needs the columns row and column, for covariances, or else "
            f"antenna, for vectors.{table.ignored()}"
        )
    for name in columns.keys() & VALUES:
        columns[name].check_linear()
    data = table.columns(header, labelled=names)
    lines = data["line"]
    indices = _indices({name: data[name] for name in names}, lines, table)
    lengths = dict(zip(names, (indices.max(axis=1) + 1).tolist(), strict=True))
    size = max(lengths.get(name, 0) for name in ANTENNA_COLUMNS)
    shape = tuple(size if name in ANTENNA_COLUMNS else lengths[name] for name in names)
    check_array_size("the table", shape)
    _refuse_repeats(np.ravel_multi_index(tuple(indices), shape), lines, names, table)
    array, given = np.zeros(shape, complex), np.zeros(shape, bool)
    array[tuple(indices)], given[tuple(indices)] = _values(data), True
    if "row" in names:
        _mirror(array, given, names.index("row"))
    padded = _check_complete(given, names, table)
    axes = tuple("antenna" if name in ANTENNA_COLUMNS else name for name in names)
    return Variable(shape, "numbers", lambda: array, False, axes, padded, tuple(table.caveats))


def _values(data: dict[str, np.ndarray]) -> np.ndarray:
    if "value" in data:
        return data["value"]
    if len(lines := data["line"][(data["re"].imag != 0) | (data["im"].imag != 0)]):
        raise InputError(f"row {lines[0]}: re and im must be real. Remove the i or j.")
    return data["re"] + 1j * data["im"]


def _indices(labels: dict[str, np.ndarray], lines: np.ndarray, table: Table) -> np.ndarray:
    """Each column's labels as indices from 0: (columns, rows)."""
    antennas = {
        name: _whole_numbers(name, labels[name], lines)
        for name in ANTENNA_COLUMNS
        if name in labels and labels[name].dtype.kind == "f"
    }
    first = int(any(column.min() == 1 for column in antennas.values()))
    numbers = {name: column for name, column in labels.items() if column.dtype.kind == "f"}
    if first:
        if zero := [n for n in numbers if n not in AVERAGED and numbers[n].min() == 0]:
            raise InputError(
                f"{zero[0]} counts from 0, but the antennas from 1. "
                "Count every column from the same number."
            )
        text = "it counts from 1. Here everything counts from 0, so its station 1 is station 0."
        table.warn("renumbered", text)
    # A station or user whose links are all absent has no row, but keeps its number.
    ends = [numbers[name] for name in ("station", "user") if name in numbers]
    in_use = np.unique(np.concatenate([np.empty(0), *ends])) - first
    numbered = np.array_equal(in_use, np.arange(len(in_use)))
    indices = []
    for name, column in labels.items():
        if name in antennas or (numbered and name in ("station", "user") and name in numbers):
            indices.append(column.astype(np.int64) - first)
        else:
            indices.append(_ranks(name, column, first, table))
    return np.array(indices)


def _whole_numbers(name: str, column: np.ndarray, lines: np.ndarray) -> np.ndarray:
    if (bad := (column % 1 != 0) | (column < 0) | (column > 1e9)).any():
        raise InputError(
            f"row {lines[bad][0]}: {name} must be a whole number from 0, not {column[bad][0]:g}."
        )
    return column


def _ranks(name: str, column: np.ndarray, first: int, table: Table) -> np.ndarray:
    """Number the labels in rising order. Times given as text keep the order of the table."""
    labels, first_rows, ranks = np.unique(column, return_index=True, return_inverse=True)
    if labels.dtype.kind == "f":
        texts = [f"{label:.12g}" for label in labels]
    else:
        keys = first_rows.tolist() if name == "time" else list(map(natural_order, labels))
        order = sorted(range(len(labels)), key=keys.__getitem__)
        texts, ranks = labels[order].tolist(), np.argsort(order)[ranks]
    if name not in AVERAGED and texts != [str(first + n) for n in range(len(texts))]:
        table.warn("renumbered", f"{name} {listed(texts)}: numbered from 0 here, in that order.")
    return ranks


def _refuse_repeats(places: np.ndarray, lines: np.ndarray, names: list[str], table: Table) -> None:
    order = np.argsort(places, kind="stable")
    if (repeated := np.diff(places[order]) == 0).any():
        first, second = lines[order[repeated.argmax() :][:2]]
        raise InputError(
            f"rows {first} and {second} have the same {', '.join(names)}. "
            f"Remove one, or head what tells them apart station, user or sample.{table.ignored()}"
        )


def _mirror(array: np.ndarray, given: np.ndarray, row_axis: int) -> None:
    """Fill in the half of each Hermitian matrix that the table left out."""
    missing = ~given & given.swapaxes(row_axis, row_axis + 1)
    array[missing] = array.swapaxes(row_axis, row_axis + 1)[missing].conj()
    given |= missing


def _check_complete(given: np.ndarray, names: list[str], table: Table) -> bool:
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
        text = f"{np.sum(~links)} of {links.size} links have no rows, and count as zero."
        table.warn("links-absent", text)
    return not within.all()
