"""A matrix from a text table, without the headings and the index that may frame it."""

import itertools
import re

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.headings import is_unit, read_heading, spelt, words
from scenarios.importing.readers.tables import Row, Table, parse_complex
from scenarios.importing.readers.variable import natural_order

INDEX_NAMES = spelt(
    {
        "station": "station bs basestation gnb enb cell user ue",
        "other": "index idx id no n t name label row unnamed0 sample time timestamp snapshot "
        "subcarrier frequency packet frame path drop",
    }
)
PARTS = re.compile(r"(?<![a-z])(?:(?P<re>re|real|i)|im|imag|q)(?![a-z])")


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
    rows = [(line, _padded(cells, columns[-1] + 1)) for line, cells in rows]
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
            order = table.labels({line: cells[column] for line, cells in rows}, column)
            rows = [rows[at] for at in np.argsort(order, kind="stable")]
    return _with_parts_joined(_numbers(table, rows, kept), [headings[one] for one in kept])


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + ["" for _ in range(len(cells), width)]


def _numbers(table: Table, rows: list[Row], columns: list[int]) -> np.ndarray:
    numbers = [[table.number(line, cells[at], at) for at in columns] for line, cells in rows]
    return np.array(numbers)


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
    cells = _padded(above[1], width)
    if not all(cells[at] for at in columns[1:] or columns):
        return None
    if len(columns) > 1:
        table.ignore({at: cell for at, cell in enumerate(cells) if cell and at not in columns})
    pairs = zip(cells, _padded(units, width), strict=False)
    return [f"{cell} ({unit})" if words(unit) else cell for cell, unit in pairs]


def _counts(cells: list[str]) -> bool:
    """True for 0, 1, 2, ... and for 1, 2, 3, ..."""
    return cells == ["0"] or (
        len(cells) > 1
        and any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
    )


def _mostly_fractions(cells: list[str]) -> bool:
    return 2 * sum(not re.fullmatch(r"[+-]?\d+", cell) for cell in cells) > len(cells)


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
        return _counts(first[1:]) or _are_labels(first[1:], rest)
    is_header = (_counts(first) and _mostly_fractions(rest)) or _are_labels(first, rest)
    if is_header:
        table.warn(
            "header-assumed", f"row {line} only numbers the columns, and is taken as a header."
        )
    elif _counts(first) and len(rows) > len(columns):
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
    kept = [at for at in columns if not _holds_names([cells[at] for _, cells in rows])]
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
        first = [cells[columns[0]] for _, cells in rows]
        rest = [cells[at] for _, cells in rows for at in columns[1:]]
        if (_counts(first) and _mostly_fractions(rest)) or _are_labels(first, rest):
            kept = columns[1:]
        elif _counts(first) and len(rows) > len(columns):
            text = f"column {columns[0] + 1} counts up as an index does, but is taken as data."
            table.warn("data-assumed", f"{text} If it is one, head it index.")
    if not kept:
        raise InputError("every column is headed as an index. Head the values re and im, or value.")
    table.ignore({at: headings[at] if headings else "" for at in columns if at not in kept})
    return kept


def _with_parts_joined(matrix: np.ndarray, headings: list[str]) -> np.ndarray:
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
