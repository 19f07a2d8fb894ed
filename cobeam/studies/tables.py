"""Tables as CSV that is safe in a spreadsheet, and as LaTeX in which text stays text.

The table for a paper has a row for each method, a column for each setting, and the best in bold.
"""

import codecs
import csv
import itertools
import math
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.studies.selection import Selection
from cobeam.studies.statistics import why_absent
from cobeam_base.errors import InputError
from cobeam_base.files import atomic_file
from cobeam_base.formats import MISSING, number, spreadsheet_text

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi "
    "chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega"
)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after \\ it would open an optional argument
        "*": "{*}",
        "×": r"$\times$",
        "−": "$-$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "∞": r"$\infty$",
        "†": r"$^\dagger$",
    }
    | {
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΨΩ", _GREEK.split(), strict=True)
    }
)

_FAILED = r"\makebox[0pt][l]{$^\dagger$}"  # it takes no room, so the digits stay in line
_NOTE_WIDTH = 60

Column = tuple[Any, ...]  # a metric, then a level of each axis that varies


def csv_cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else float.__repr__(value).removesuffix(".0")
    if isinstance(value, list | tuple):  # a series is one cell, of numbers with spaces between
        return " ".join([repr(one).removesuffix(".0") for one in value])
    if isinstance(value, str):
        return spreadsheet_text(value)
    return "" if value is None else str(value)


def write_csv(path: Path, headings: Sequence[object], rows: Iterable[Iterable[object]]) -> None:
    """Row by row, for a table may be larger than memory."""
    with atomic_file(path) as file:
        # The byte-order mark is how Excel knows UTF-8.
        table = csv.writer(codecs.getwriter("utf-8-sig")(file, "replace"))
        table.writerow(map(csv_cell, headings))
        table.writerows(map(csv_cell, row) for row in rows)


def printable(text: object) -> str:
    """With a space for each control character, on which a terminal, a font or TeX would act."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def latex(
    headings: Sequence[str], rows: Sequence[Sequence[object]], notes: Sequence[str] = ()
) -> str:
    columns = "".join("l" if isinstance(cell, str) else "r" for cell in (*rows, headings)[0])
    head, *lines = ([*map(_latex_cell, row)] for row in (headings, *rows))
    return _tabular(columns, [[head], lines], notes)


def _tabular(columns: str, groups: Iterable[list[list[str]]], notes: Sequence[str]) -> str:
    """One that needs no package, with a rule after each group of rows, and the notes below."""
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
    for rows in filter(None, groups):
        lines += [*(" & ".join(cells) + r" \\" for cells in rows), r"\hline"]
    for text in (line for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)):
        lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {latex_text(text)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def latex_text(text: object) -> str:
    return " ".join(printable(text).split()).translate(_LATEX)


def _latex_cell(value: Any) -> str:
    if isinstance(value, str | bool):
        return latex_text(value)
    digits, _, power = number(value).replace(",", r"\,").partition("e")
    if digits == MISSING:
        return "--"
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"


@dataclass(frozen=True)
class Contest:
    """How a table for a paper ranks and prints its entries."""

    references: Collection[str]
    """Rows such as an upper bound, which go last and do not compete."""
    least: Collection[str]
    """The metrics of which less is better."""
    digits: int
    intervals: bool
    notes: Sequence[str]


def metrics_latex(frames: Mapping[str, "DataFrame"], chosen: Selection, contest: Contest) -> str:
    """From the `Sweep.metric` of each metric."""
    axes = [axis for axis, levels in chosen.levels.items() if len(levels) > 1]
    cells: dict[Column, dict[str, str]] = {}
    for metric, frame in frames.items():
        rows = chosen.rows(frame)
        if rows.value.isna().all():
            raise InputError(f"no method here has {metric}. {why_absent(metric)}")
        decimals = _decimals(rows.value, contest.digits)
        for levels in itertools.product(*(chosen.levels[axis] for axis in axes)):
            here = rows[rows[axes].eq(list(levels)).all(axis=1)]
            cells[metric, *levels] = _column(here, decimals, metric in contest.least, contest)
    rivals: list[list[str]] = []
    references: list[list[str]] = []
    for name in chosen.methods:
        row = [latex_text(chosen.label(name)), *(column[name] for column in cells.values())]
        (references if name in contest.references else rivals).append(row)
    notes = list(contest.notes)
    if any(_FAILED in cell for column in cells.values() for cell in column.values()):
        notes.append("†It lacks some draws, which no entry of that column counts.")
    headings = list(_headings(list(cells), axes, chosen))
    return _tabular("l" + "r" * len(cells), [headings, rivals, references], notes)


def long_latex(frame: "DataFrame", chosen: Selection, notes: Sequence[str]) -> str:
    """The chosen rows of one of a sweep's tables, with all its columns."""
    rows = chosen.rows(frame)
    if "baseline" in rows:
        rows = rows[rows.baseline.isin(chosen.methods)]
    headings, *cells = (
        [chosen.labels.get(cell, cell) for cell in row]
        for row in (rows.columns, *rows.itertuples(index=False))
    )
    return latex(headings, cells, notes)


def _decimals(numbers: "Series", digits: int) -> int | None:
    """Enough for `digits` figures in the typical entry. A metric's columns all have as many.

    None if no such number suits them all, as they are tiny or span decades.
    """
    sizes = numbers.abs()[numbers.abs() > 0]
    if sizes.empty or (sizes % 1 == 0).all():
        return 0
    if sizes.median() < 1e-3 or not sizes.max() / 30 <= sizes.median() <= sizes.min() * 30:
        return None
    return max(0, digits - 1 - math.floor(math.log10(sizes.median())))


def _entry(value: float, half: float, decimals: int | None, digits: int) -> tuple[float, str]:
    """A value as it is rounded, and as it is printed, with ± `half` unless that is NaN."""
    power = math.floor(math.log10(abs(value))) if value else digits - 1
    scale = power if decimals is None and power < -3 else 0
    places = max(0, digits - 1 - power + scale) if decimals is None else decimals
    shown = [f"{one / 10.0**scale:,.{places}f}" for one in (value, half) if not math.isnan(one)]
    text = r"\,$\pm$\,".join(one.replace(",", r"\,").replace("-", "$-$") for one in shown)
    if scale:
        text = (text if len(shown) == 1 else f"({text})") + rf"$\times 10^{{{scale}}}$"
    return round(value, places - scale), text


def _column(
    rows: "DataFrame", decimals: int | None, least: bool, contest: Contest
) -> dict[str, str]:
    """Each method's cell. Entries that print alike are alike in weight."""
    cells, rounded = dict.fromkeys(rows.algorithm, "--"), {}
    known = rows[rows.value.notna()]
    for row in known.itertuples():
        half = max(row.ci_high - row.value, row.value - row.ci_low)
        half = half if contest.intervals else math.nan
        value, cells[row.algorithm] = _entry(row.value, half, decimals, contest.digits)
        if row.algorithm not in contest.references:
            rounded[row.algorithm] = -value if least else value
    for name in (name for name in rounded if rounded[name] == max(rounded.values())):
        cells[name] = rf"\textbf{{{cells[name]}}}"
    for name in known.algorithm[(known.failed > 0) | (known.draws < known.draws.max())]:
        cells[name] += _FAILED
    return cells


def _headings(columns: list[Column], axes: Sequence[str], chosen: Selection) -> Iterator[list[str]]:
    """A line for the metrics, and one for each axis. Equal neighbours share a cell."""
    for depth, title in enumerate(["", *map(chosen.axis_label, axes)]):
        cells = [latex_text(title)]
        for key, group in itertools.groupby(column[: depth + 1] for column in columns):
            span = len(list(group))
            text = latex_text(chosen.label(key[-1]) if depth else chosen.metric_label(key[0]))
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{text}}}" if span > 1 else text)
        yield cells
