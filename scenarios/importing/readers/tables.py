"""CSV and its relatives: rows of cells, and the real or complex numbers in them."""

import cmath
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator, Mapping

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.values import shown
from scenarios.importing.text import read_text

Row = tuple[int, list[str]]  # the line number, from 1, and the cells
HEADER_WITHIN = 50  # rows
UNIT = re.compile(r"[\[(]?(-|m|deg|°|W|V|sqrt\(W\))?[\])]?")  # in a row under the header


class Table:
    """A text table. Errors count rows and columns from 1, as a spreadsheet shows them."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._text = read_text(path).replace("\u00a0", " ").replace("\u202f", " ")
        self._separator = _separator(self._text)
        self._marks: dict[str, str] = {}  # where "." and "," first appear in a number
        self._has_fraction = False  # some number, unlike 1,250, shows that its mark is decimal

    def rows(self) -> Iterator[Row]:
        """Every row that is neither empty nor a comment."""
        lines: Iterator[str] = io.StringIO(self._text)
        if self._separator == " ":  # keep "1 + -2i" in one piece
            lines = (re.sub(r" ([+-]) ", r"\1", " ".join(line.split())) for line in lines)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                if any(cells) and not re.match(r"[#%] |[#%]$|sep=", cells[0]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"row {reader.line_num} is not valid CSV: {error}.") from None

    def header(self, names: Mapping[str, str], least: int) -> tuple[int, dict[str, int]] | None:
        """The first row with `least` known names: its line, and the column of each meaning.

        `names` maps each spelling, in small letters and without punctuation, to its meaning.
        """
        for line, cells in itertools.islice(self.rows(), HEADER_WITHIN):
            words = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell[:80].lower()) for cell in cells]
            known = [(names[word], column) for column, word in enumerate(words) if word in names]
            if len(known) >= least:
                if len(dict(known)) < len(known):
                    raise InputError(f"row {line} has two columns of one meaning. Keep one.")
                return line, dict(known)
        return None

    def columns(self, header_line: int, columns: Mapping[str, int]) -> dict[str, np.ndarray]:
        """The complex numbers under each heading, and under "line" the row of each."""
        header = next(cells for line, cells in self.rows() if line == header_line)

        def entries() -> Iterator[complex]:
            for line, cells in self.rows():
                units = line == header_line + 1 and all(map(UNIT.fullmatch, cells))
                if line <= header_line or cells == header or units:
                    continue
                if cells[0].lower().rstrip(":") in ("total", "totals", "sum", "average", "mean"):
                    raise InputError(f"row {line} is a {cells[0]!r} row, not data. Remove it.")
                if any(cells[len(header) :]):
                    raise InputError(
                        f"row {line} has more cells than the header. With decimal commas, "
                        "separate the columns by semicolons."
                    )
                yield line
                yield from (self.number(line, cells, column) for column in columns.values())

        found = np.fromiter(entries(), complex).reshape(-1, len(columns) + 1)
        if not len(found):
            raise InputError("the table has a header but no rows.")
        # Spreadsheets that separate by semicolons mark thousands with a point.
        for mark, first in self._marks.items():
            if not self._has_fraction and (mark == "," or self._separator == ";"):
                raise InputError(
                    f"in {first}, is {mark!r} a decimal mark or one for thousands? "
                    "Leave out marks for thousands, or write a fourth decimal."
                )
        return {"line": found[:, 0].real.astype(int)} | dict(zip(columns, found.T[1:], strict=True))

    def grid(self) -> np.ndarray:
        """A bare matrix. Rows of words before it, and empty columns around it, are skipped."""
        rows = list(itertools.dropwhile(lambda row: _is_title(row[1]), self.rows()))
        if not rows:
            raise InputError("it holds no numbers.")
        filled = {column for _, cells in rows for column, cell in enumerate(cells) if cell}
        span = range(min(filled), max(filled) + 1)
        return np.array([[self.number(*row, column) for column in span] for row in rows])

    def number(self, line: int, cells: list[str], column: int) -> complex:
        text = cells[column] if column < len(cells) else ""
        value = parse_complex(text)
        if value is None or not cmath.isfinite(value):
            fault = f"holds {shown(text)}" if text else "is empty"
            raise InputError(
                f"row {line}, column {column + 1} {fault}. Give a finite number, such as 1250.5 "
                "or 1-2i."
            )
        for mark in ".,":
            if mark in text and not self._has_fraction:
                self._has_fraction = not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text)
            if mark in text and mark not in self._marks:
                self._marks[mark] = f"{shown(text)} in row {line}"
                if len(self._marks) == 2:
                    raise InputError(
                        f"{self._marks['.']} has a point and {self._marks[',']} a comma. "
                        "Use one decimal mark, and no mark for thousands."
                    )
        return value


def parse_complex(text: str) -> complex | None:
    """1-2i, 1-2j, (1+-2j), 1 + -2i, 1-2*I and 1,5-2i; None for anything else."""
    try:
        return None if "_" in text else float(text)
    except ValueError:
        pass
    if re.search(r"\d\s+\d|^\([\d.,]+\)$", text):  # two numbers, or an accountant's minus
        return None
    text = re.sub(r"[\s*]", "", text.lower().lstrip("'")).replace("−", "-").replace("–", "-")
    if not re.search(r"\d", text) and text not in ("-i", "-j", "+i", "+j", "i", "j"):
        return None
    if re.fullmatch(r"\([^ij]*,[^ij]*\)", text):  # C++ writes (re,im)
        text = text.replace(",", "+", 1)[:-1] + "j)"
    text = text.replace("+-", "-").replace("--", "+").replace(",", ".")
    text = re.sub(r"[ij]([\d.][\d.e+-]*)$", r"\1j", re.sub(r"im?", "j", text))
    try:
        return complex(text)
    except ValueError:
        return None


def whole_numbers(name: str, column: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """A column of indices."""
    real = column.real
    if (bad := (column.imag != 0) | (real % 1 != 0) | (real < 0) | (real > 1e9)).any():
        raise InputError(
            f"row {lines[bad][0]}: {name} must be a whole number from 0, not {real[bad][0]:g}."
        )
    return real.astype(np.int64)


def _is_title(cells: list[str]) -> bool:
    """Words, or empty cells and words. NaN is data, so that it is refused and not skipped."""
    return all(parse_complex(cell) is None for cell in cells) and any(
        re.search(r"[^\W\d_]{2}|^[a-hk-z]", cell.lower())
        and not re.match(r"[-+(]?(\d|nan|inf)", cell.lower())
        for cell in cells
    )


def _separator(text: str) -> str:
    if stated := re.match(r'"?sep=([;,:| \t])', text):
        return stated[1]
    lines = [line for line in text[:1_000_000].split("\n")[:200] if re.search(r"\d", line)]
    data = [line for line in lines if not re.search(r"[a-df-hk-z]{2}", line.lower())] or lines
    data = data or text[:1000].strip().split("\n")
    unquoted = [re.sub(r'"[^"]*"|\([^()]*\)', "x", line).strip(" ") for line in data]
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return " " if mark == "," and all(map(_has_decimal_commas, unquoted)) else mark
    return " "


def _has_decimal_commas(line: str) -> bool:
    """True for "0,5 1,5 2", where it is the spaces that separate."""
    words = line.split()
    return len(words) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?([eE][+-]?\d+)?", w) for w in words)
