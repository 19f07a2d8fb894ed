"""Tables in CSV, its relatives and .xlsx: their rows, header, numbers and labels.

Every table that a user gives goes through here: channels, beams, sites and hosts. A heading gives
its column a meaning, and perhaps a unit or a frame.
"""

import cmath
import csv
import io
import itertools
import os
import re
import sys
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import existing_file, read_text
from cobeam_base.values import listed, shown
from scenarios.readers.variable import parsing

METRES = {"m": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "mi": 1609.344}
NOT_LINEAR = {"db", "dbm", "dbw", "dbi", "mw", "uw", "μw", "nw", "mv", "uv", "μv", "deg", "rad"}
SHORT_FORMS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("kilometer", "kilometers", "kilometre", "kilometres"), "km"),
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("anticlockwise", "counterclockwise"), "ccw"),
    "clockwise": "cw",
    "feet": "ft",
    "miles": "mi",
}
UNITS = {*METRES, *NOT_LINEAR, "w", "v", "sqrt", "linear", "s", "ms", "hz", "khz", "mhz", "ghz"}
FRAMES = {"cw", "ccw", "counter", "anti", "compass", "true", "grid", "north", "east", "west", "x"}
FILLERS = {"in", "from", "of", "the", "axis", "part", "pos", "position", "coord", "coordinate"}
PREFIXES = {"pos", "position", "coord", "site", "utm"}
NUMBERING = re.compile(r"(?<=\w)(id|idx|index|no|nr|num|number)$")
Row = tuple[int, list[str]]  # the line number, from 1, and the cells
HEADER_WITHIN = 50  # rows
SUMMARIES = ("total", "totals", "sum", "average", "mean")
THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(?:(?P<mark>[,. '])\d{3})+(?P<decimals>[.,]\d+)?")


@dataclass(frozen=True)
class Heading:
    column: int  # from 0
    text: str
    name: str  # in small letters, without punctuation or remarks
    remarks: frozenset[str]  # the words beside the name, such as km, deg or north

    def check_linear(self) -> None:
        """Refuse channels or beams in a unit that we would take for another."""
        if self.remarks & NOT_LINEAR:
            raise InputError(
                f"the column {shown(self.text)} is in {min(self.remarks & NOT_LINEAR)}. "
                "Give linear complex numbers, in V or W without a prefix."
            )


def words(text: str) -> list[str]:
    found = re.findall(r"[^\W_]+|°", text[:120].lower())
    return [SHORT_FORMS.get(word, word) for word in found]


def is_unit(text: str) -> bool:
    """True for a cell of a row of units, such as [km], deg or -."""
    return set(words(text)) <= UNITS | FRAMES | FILLERS


def read_heading(column: int, text: str, names: Mapping[str, str]) -> Heading:
    """`x (km)`, `X_km` and `pos x in km` all have the name x. `x_error` is named xerror."""
    brackets = r"\(.*\)|\[.*\]"
    bracketed = words(" ".join(re.findall(brackets, text[:120])))
    outside = words(re.sub(brackets, " ", text[:120]))
    if len(outside) > 1 and outside[0] in PREFIXES and "".join(outside) not in names:
        outside = outside[1:]
    for cut in range(len(outside), 0, -1):
        name, rest = "".join(outside[:cut]), outside[cut:]
        name = name if name in names else NUMBERING.sub("", name)
        if name in names and is_unit(" ".join(rest)):
            return Heading(column, text, name, frozenset([*rest, *bracketed]) - FILLERS)
    return Heading(column, text, "".join(outside), frozenset(bracketed) - FILLERS)


def pad_cells(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def natural_order(name: str) -> list[tuple[str, int]]:
    """A sort key that puts bs2 before bs10."""
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def by_spelling(spellings: Mapping[str, str]) -> dict[str, str]:
    """From each meaning's spellings, with spaces between, to each spelling's meaning."""
    return {word: meaning for meaning, text in spellings.items() for word in text.split()}


@dataclass(frozen=True)
class Header:
    line: int  # the last before the data, which may hold units
    cells: list[str]
    headings: dict[str, Heading]  # by meaning


class Table:
    """A table. Errors count rows and columns from 1, as a spreadsheet shows them."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._name = Path(path).name
        self.caveats: list[Caveat] = []
        text = self._sheet_as_csv(path) if self._name.lower().endswith(".xlsx") else read_text(path)
        self._text = unicodedata.normalize("NFKC", text)  # plain spaces and digits
        self.separator = _separator(self._text)
        self._ignored: list[str] = []
        self._marks: dict[str, str] = {}  # where "." and "," first appear in a number
        self._has_fraction = False  # some number, unlike 1,250, shows that its mark is decimal
        self._thousands_mark = _thousands_mark(itertools.islice(self.rows(), HEADER_WITHIN))

    def _sheet_as_csv(self, path: str | os.PathLike[str]) -> str:
        """The first sheet that has cells, with whole numbers as a spreadsheet shows them."""
        from python_calamine import CalamineWorkbook

        with parsing("a .xlsx file"):
            book = CalamineWorkbook.from_path(existing_file(path))
            every = (book.get_sheet_by_name(n, load_merged_cells=False) for n in book.sheet_names)
            sheets = [sheet for sheet in every if sheet.height]
            rows = sheets[0].to_python(skip_empty_area=False) if sheets else []
        if len(sheets) > 1:
            self.warn("sheets-unused", f"only its first sheet, {shown(sheets[0].name)}, is read.")
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
            [str(cell).removesuffix(".0") for cell in row] for row in rows
        )
        return text.getvalue()

    def warn(self, code: str, text: str) -> None:
        self.caveats.append(Caveat(code, f"{self._name}: {text}"))

    def rows(self) -> Iterator[Row]:
        """Every row that is neither empty nor a comment."""
        lines: Iterator[str] = io.StringIO(self._text)
        if self.separator == " ":  # keep "1 + -2i" in one piece
            lines = (re.sub(r" ([+-]) ", r"\1", " ".join(line.split())) for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                # A # with a column to itself heads the rows' numbers, as in "#,x,y".
                first = " ".join(cells) if self.separator == " " else "|".join(filter(None, cells))
                if any(cells) and not (cells[0] and re.match(r"[#%] |[#%]$|sep=|```", first)):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"row {reader.line_num} is not valid CSV: {error}.") from None

    def comment_above(self, line: int) -> Row | None:
        """The last comment before a line, in cells: `np.savetxt` writes its header after a #."""
        before = list(enumerate(itertools.islice(io.StringIO(self._text), line - 1), 1))
        for number, text in reversed(before):
            if comment := re.match(r'\s*"?[#%]+\s+(\w.*)', text):
                cells = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", text) else " +", comment[1])
                return number, [cell.strip(' "') for cell in cells]
        return None

    def header(self, names: Mapping[str, str], least: int) -> Header | None:
        """The first row with `least` known names. Its other columns are noted as ignored.

        `names` maps each spelling, in small letters and without punctuation, to its meaning.
        """
        top = list(itertools.islice(self.rows(), HEADER_WITHIN))
        comment = self.comment_above(top[0][0]) if top else None
        commented = [comment] if comment and len(comment[1]) == len(top[0][1]) else []
        for line, cells in top + commented:
            every = [read_heading(column, cell, names) for column, cell in enumerate(cells)]
            known = [heading for heading in every if heading.name in names]
            if len(known) < least:
                continue
            if len({names[heading.name] for heading in known}) < len(known):
                raise InputError(f"row {line} has two columns of one meaning. Keep one.")
            below = [row for row in top if row[0] > line]
            if below and all(map(is_unit, below[0][1])):
                line, units = below.pop(0)
                known = [_with_unit(heading, units) for heading in known]
            used = {at for _, row in below for at, cell in enumerate(row) if cell}
            unknown = [one for one in every if one.name not in names and one.column in used]
            self.ignore({heading.column: heading.text for heading in unknown})
            return Header(line, cells, {names[heading.name]: heading for heading in known})
        return None

    def ignore(self, headings: Mapping[int, str]) -> None:
        """Name the columns that are not read."""
        names = [shown(text) if text else f"number {at + 1}" for at, text in headings.items()]
        if names:
            self._ignored += names
            self.warn("columns-unused", f"column {listed(names)}: not used.")

    def ignored(self) -> str:
        """A sentence to end an error that an unknown heading may have caused."""
        return f" Column {listed(self._ignored)} is not used." if self._ignored else ""

    def records(self, header: Header) -> Iterator[Row]:
        """The rows of data, each with a cell under every heading."""
        width, is_empty = len(header.cells), True
        for line, cells in self.rows():
            if line <= header.line or cells == header.cells:
                continue
            if cells[0].lower().rstrip(":") in SUMMARIES:
                raise InputError(f"row {line} is a {cells[0]!r} row, not data. Remove it.")
            if any(cells[width:]):
                raise InputError(
                    f"row {line} has more cells than the header. With decimal commas, "
                    "separate the columns by semicolons."
                )
            is_empty = False
            yield line, pad_cells(cells, width)
        if is_empty:
            raise InputError("the table has a header but no rows.")

    def columns(self, header: Header, labelled: Collection[str] = ()) -> dict[str, np.ndarray]:
        """The complex numbers under each heading, and under "line" the row of each.

        The columns in `labelled` are read by `labels` instead.
        """
        places = {name: heading.column for name, heading in header.headings.items()}
        found: dict[str, list] = {name: [] for name in ("line", *places)}
        # Millions of rows would not fit as text, so numbers are parsed and equal labels shared.
        for line, cells in self.records(header):
            found["line"].append(line)
            for name, at in places.items():
                text = cells[at]
                cell = sys.intern(text) if name in labelled else self.number(line, text, at)
                found[name].append(cell)
        data = {name: self.labels(found["line"], found[name], places[name]) for name in labelled}
        data |= {name: np.array(found[name]) for name in found if name not in labelled}
        # Spreadsheets that separate by semicolons mark thousands with a point.
        for mark, where in self._marks.items():
            if not self._has_fraction and (mark == "," or self.separator == ";"):
                raise InputError(
                    f"in {where}, is {mark!r} a decimal mark or one for thousands? "
                    "Leave out marks for thousands, or write a fourth decimal."
                )
        return data

    def refuse_repeats(self, keys: np.ndarray, lines: np.ndarray, fault: str) -> None:
        """Name the first two rows that have the same key."""
        order = np.argsort(keys, kind="stable")
        if (repeated := np.diff(keys[order]) == 0).any():
            first, second = lines[order[repeated.argmax() :][:2]]
            raise InputError(f"rows {first} and {second} {fault}{self.ignored()}")

    def labels(self, lines: list[int], texts: list[str], column: int) -> np.ndarray:
        """A column's cells: as text if they are all names, or else as reals."""
        if all(text and parse_complex(text) is None for text in set(texts)):
            return np.array(texts)
        numbers: dict[str, complex] = {}
        for line, text in zip(lines, texts, strict=True):
            if text not in numbers:
                numbers[text] = self.number(line, text, column)
            if numbers[text].imag:
                raise InputError(
                    f"row {line}, column {column + 1} is complex, but must be a label."
                )
        return np.fromiter((numbers[text].real for text in texts), float)

    def number(self, line: int, text: str, column: int) -> complex:
        grouped = self._thousands_mark and THOUSANDS.fullmatch(text)
        if grouped and grouped["mark"] == self._thousands_mark:
            text = text.replace(self._thousands_mark, "")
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


def _with_unit(heading: Heading, units: list[str]) -> Heading:
    unit = units[heading.column] if heading.column < len(units) else ""
    text = f"{heading.text} {unit}".strip()
    return replace(heading, text=text, remarks=heading.remarks | {*words(unit)})


def _thousands_mark(rows: Iterator[Row]) -> str:
    """Only a number with both marks, such as 1,250.5 or 1 250,5, shows which is for thousands."""
    for _, cells in rows:
        for number in filter(None, map(THOUSANDS.fullmatch, cells)):
            if number["decimals"] and number["decimals"][0] != number["mark"]:
                return number["mark"]
    return ""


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
