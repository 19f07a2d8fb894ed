"""Tables as CSV that is safe in a spreadsheet, and as LaTeX in which text stays text."""

import codecs
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cobeam_base.files import atomic_file
from cobeam_base.formats import MISSING, number, spreadsheet_text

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
    }
    | {
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΨΩ", _GREEK.split(), strict=True)
    }
)


def csv_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else float.__repr__(value).removesuffix(".0")
    if isinstance(value, list):  # a series is one cell, of numbers with spaces between
        return " ".join([repr(one).removesuffix(".0") for one in value])
    if isinstance(value, str):
        return spreadsheet_text(value)
    return "" if value is None else str(value)


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Row by row, for a table may be larger than memory."""
    with atomic_file(path) as file:
        # The byte-order mark is how Excel knows UTF-8.
        table = csv.writer(codecs.getwriter("utf-8-sig")(file, "replace"))
        table.writerow(map(csv_cell, headings))
        table.writerows(map(csv_cell, row) for row in rows)


def printable(text: object) -> str:
    """With a space for each control character, on which a terminal, a font or TeX would act."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def latex(headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """A tabular that needs no package."""
    body = [list(row) for row in rows]
    first = body[0] if body else headings
    columns = "".join("l" if isinstance(cell, str) else "r" for cell in first)
    head, *lines = (" & ".join(map(_latex_cell, row)) + r" \\" for row in (headings, *body))
    opening = rf"\begin{{tabular}}{{{columns}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *lines, r"\hline", "\\end{tabular}\n"])


def latex_text(text: object) -> str:
    return " ".join(printable(text).split()).translate(_LATEX)


def _latex_cell(value: Any) -> str:
    if isinstance(value, str | bool):
        return latex_text(value)
    digits, _, power = number(value).replace(",", r"\,").partition("e")
    if digits == MISSING:
        return "--"
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"
