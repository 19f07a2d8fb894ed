"""Arrays from tables.

A long table has one entry a row, under headings that we know. Any other table is a matrix, which
is read without the headings and the index that may frame it.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.values import listed
from scenarios.limits import check_array_size
from scenarios.readers.tables import (
    Header,
    Row,
    Table,
    by_spelling,
    is_unit,
    natural_order,
    pad_cells,
    parse_complex,
    read_heading,
    words,
)
from scenarios.readers.variable import Variable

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
NAMES = by_spelling(INDICES | VALUES) | {"realpart": "re", "imagpart": "im", "imaginarypart": "im"}
ANTENNA_COLUMNS = ("row", "column", "antenna")
AVERAGED = ("sample", "time", "subcarrier", "path")  # nobody refers to these by their labels
INDEX_NAMES = by_spelling(
    {
        "station": "station bs basestation gnb enb cell user ue",
        "other": "index idx id no n t name label row unnamed0 sample time timestamp snapshot "
        "subcarrier frequency packet frame path drop",
    }
)
PARTS = re.compile(r"(?<![a-z])(?:(?P<re>re|real|i)|im|imag|q)(?![a-z])")


def read_table(
    path: Path, names: dict[str, str] = NAMES, expected: tuple[int, ...] | None = None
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
    fix = "Remove one, or head what tells them apart station, user or sample."
    places = np.ravel_multi_index(tuple(indices), shape)
    table.refuse_repeats(places, lines, f"have the same {', '.join(names)}. {fix}")
    array, given = np.zeros(shape, complex), np.zeros(shape, bool)
    array[tuple(indices)], given[tuple(indices)] = _entries(data), True
    if "row" in names:
        _mirror(array, given, names.index("row"))
    padded = _check_complete(given, names, table)
    axes = tuple("antenna" if name in ANTENNA_COLUMNS else name for name in names)
    return Variable(shape, "numbers", lambda: array, False, axes, padded, tuple(table.caveats))


def _entries(data: dict[str, np.ndarray]) -> np.ndarray:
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
        station, user = np.argwhere(~links)[0, :2]
        text = f"{np.sum(~links)} of {links.size} links have no rows, such as that"
        table.warn("links-absent", f"{text} from station {station} to user {user}.")
    return not within.all()


def read_matrix(table: Table, expected: tuple[int, ...] | None = None) -> np.ndarray:
    """The numbers of a table whose columns have no names that we know.

    Where the caller knows the shape, a table of just that shape is all data.
    """
    rows = list(table.rows())
    titles = list(itertools.takewhile(lambda row: _is_title(row[1]), rows))
    rows = rows[len(titles) :]
    if not rows:
        raise InputError("it holds no numbers.")
    filled = {column for _, cells in rows for column, cell in enumerate(cells) if cell}
    columns = list(range(min(filled), max(filled) + 1))
    rows = [(line, pad_cells(cells, columns[-1] + 1)) for line, cells in rows]
    if (len(rows), len(columns)) == expected and not titles:
        return _numbers(table, rows, columns)
    headings = _headings(table, titles, rows, columns)
    if headings is None and _is_numbered_header(table, rows, columns):
        headings = rows.pop(0)[1]
    kept = _data_columns(table, headings, rows, columns, expected)
    if headings is None:
        return _numbers(table, rows, kept)
    for column in columns:
        heading = read_heading(column, headings[column], INDEX_NAMES)
        if column in kept:
            heading.check_linear()
        elif INDEX_NAMES.get(heading.name) == "station":
            order = table.labels([line for line, _ in rows], _column(rows, column), column)
            rows = [rows[at] for at in np.argsort(order, kind="stable")]
    return _join_part_columns(_numbers(table, rows, kept), [headings[one] for one in kept])


def _column(rows: list[Row], column: int) -> list[str]:
    return [cells[column] for _, cells in rows]


def _numbers(table: Table, rows: list[Row], columns: list[int]) -> np.ndarray:
    return np.array([[table.number(line, cells[at], at) for at in columns] for line, cells in rows])


def _is_title(cells: list[str]) -> bool:
    """Words, or empty cells and words. NaN is data, so that it is refused and not skipped."""
    numbers = [cell for cell in cells if parse_complex(cell) is not None]
    return all(re.fullmatch(r"im?\d*", cell.lower()) for cell in numbers) and any(
        re.search(r"[^\W\d_]{2}|^[a-hk-z]", cell.lower())
        and not re.match(r"[-+(]?(\d|nan|inf)", cell.lower())
        for cell in cells
    )


def _headings(
    table: Table, titles: list[Row], rows: list[Row], columns: list[int]
) -> list[str] | None:
    """The words that stand over the columns, with their units. Only an index may have none."""
    width, units = columns[-1] + 1, []
    if all(map(is_unit, rows[0][1])) and titles and len(rows) > 1:
        units = rows.pop(0)[1]
    elif len(titles) > 1 and all(map(is_unit, titles[-1][1])):
        units, titles = titles[-1][1], titles[:-1]
    above = titles[-1] if titles else table.comment_above(rows[0][0])
    if above is None:
        return None
    cells = pad_cells(above[1], width)
    if not all(cells[at] for at in columns[1:] or columns):
        return None
    if len(columns) > 1:
        table.ignore({at: cell for at, cell in enumerate(cells) if cell and at not in columns})
    pairs = zip(cells, pad_cells(units, width), strict=False)
    return [f"{cell} ({unit})" if words(unit) else cell for cell, unit in pairs]


def _counts_up(cells: list[str]) -> bool:
    """True for 0, 1, 2, ... and for 1, 2, 3, ..."""
    firsts = (0, 1) if len(cells) > 1 else (0,)
    return bool(cells) and any(cells == [str(n + at) for at in range(len(cells))] for n in firsts)


def _is_index(cells: list[str], rest: list[str]) -> bool:
    """True for a first row or column that only labels the rest."""
    mostly_fractions = 2 * sum(not re.fullmatch(r"[+-]?\d+", cell) for cell in rest) > len(rest)
    return (_counts_up(cells) and mostly_fractions) or _are_labels(cells, rest)


def _are_labels(cells: list[str], rest: list[str]) -> bool:
    """True for times, frequencies or shuffled row numbers beside complex data.

    A phase reference is real too, but neither whole, evenly spaced, nor far above the rest.
    """
    if len(cells) < 3 or not all(re.fullmatch(r"[-+\d.eE]+", cell) for cell in cells):
        return False
    labels, data = (np.array([parse_complex(cell) or 0 for cell in one]) for one in (cells, rest))
    is_square = len(cells) + len(rest) == len(cells) ** 2  # perhaps a covariance
    is_measured = data.imag.any() and 2 * np.count_nonzero(data != data.round()) > len(rest)
    if is_square or not is_measured or len(set(labels)) < len(labels):
        return False
    steps = np.diff(labels)
    return bool(
        (labels == labels.round()).all()
        or np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        or np.abs(labels).max() > 100 * np.abs(data).max()
    )


def _is_numbered_header(table: Table, rows: list[Row], columns: list[int]) -> bool:
    """pandas heads columns 0, 1, 2. That is told from data by the way the rest is written."""
    line, cells = rows[0]
    first = [cells[column] for column in columns]
    if len(rows) == 1:
        return False
    rest = [cells[at] for _, cells in rows[1:] for at in columns]
    corner = read_heading(columns[0], first[0], INDEX_NAMES).name
    if not corner or corner in INDEX_NAMES or (len(first) > 2 and _is_title(first[:1])):
        return _counts_up(first[1:]) or _are_labels(first[1:], rest)
    is_header = _is_index(first, rest)
    if is_header:
        text = f"row {line} only numbers the columns, and is taken as a header."
        table.warn("header-assumed", text)
    elif _counts_up(first) and len(rows) > len(columns):
        text = f"row {line} counts up as a header does, but is taken as data."
        table.warn("data-assumed", f"{text} If it is one, remove it.")
    return is_header


def _holds_names(cells: list[str]) -> bool:
    has_words = any(re.match(r"[^\W\d]", cell) for cell in cells)
    return len(cells) > 1 and has_words and all(parse_complex(cell) is None for cell in cells)


def _data_columns(
    table: Table,
    headings: list[str] | None,
    rows: list[Row],
    columns: list[int],
    expected: tuple[int, ...] | None,
) -> list[int]:
    """All but the index and labels, which are named in a warning."""
    kept = [at for at in columns if not _holds_names(_column(rows, at))]
    if headings is not None:
        named = [read_heading(at, headings[at], INDEX_NAMES) for at in kept]
        kept = [one.column for one in named if one.name and one.name not in INDEX_NAMES]
        series = [at for at in kept if re.search(r"\d", re.sub(r"[(\[]\D*[)\]]", "", headings[at]))]
        numbers = {at: n for at in series if (n := parse_complex(headings[at])) is not None}
        if len(numbers) == len(series) > 1:
            kept = sorted(series, key=lambda at: numbers[at].real)
        elif len(series) > 1:
            kept = sorted(series, key=lambda at: natural_order(headings[at]))
    fits = (len(rows), len(columns)) == expected
    if kept == columns and len(columns) > 1 and len(rows) > 1 and not fits:
        first = _column(rows, columns[0])
        rest = [cells[at] for _, cells in rows for at in columns[1:]]
        if _is_index(first, rest):
            kept = columns[1:]
        elif _counts_up(first) and len(rows) > len(columns):
            text = f"column {columns[0] + 1} counts up as an index does, but is taken as data."
            table.warn("data-assumed", f"{text} If it is one, head it index.")
    if not kept:
        raise InputError("every column is headed as an index. Head the values re and im, or value.")
    table.ignore({at: headings[at] if headings else "" for at in columns if at not in kept})
    return kept


def _join_part_columns(matrix: np.ndarray, headings: list[str]) -> np.ndarray:
    """Columns such as re0, im0, re1, im1 are the parts of half as many complex ones."""
    lowered = [heading.lower() for heading in headings]
    parts = [PARTS.search(heading) for heading in lowered]
    if not all(parts):
        if any(re.search(r"phase|angle", heading) for heading in lowered):
            raise InputError("it has columns of phases. Give complex numbers, or re and im.")
        return matrix
    real: dict[str, int] = {}
    imaginary: dict[str, int] = {}
    for at, part in enumerate(filter(None, parts)):
        (real if part["re"] else imaginary)[PARTS.sub("", lowered[at])] = at
    if real.keys() != imaginary.keys() or 2 * len(real) != len(headings) or matrix.imag.any():
        raise InputError("each column of real parts needs one of imaginary parts, as re0 and im0.")
    return matrix[:, list(real.values())] + 1j * matrix[:, [imaginary[name] for name in real]]
