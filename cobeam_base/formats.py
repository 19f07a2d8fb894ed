"""How figures, tables and classes are written for a reader. Files keep every digit instead."""

import ast
import html
import inspect
import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TypeVar

MISSING = "–"
_MOST_LISTED = 64
_MOST_ROWS = 30

SomeClass = TypeVar("SomeClass", bound=type)


def number(value: float | None, digits: int = 4) -> str:
    """2.718, 0.1 or 12,346. A trailing zero stays where it is the result of rounding: 2.500."""
    if value is None or math.isnan(value):
        return MISSING
    brief = f"{value:.{digits}g}"
    if 10 ** (digits - 1) <= abs(float(brief)) < 1e15:
        return f"{value:,.0f}"
    return brief if float(brief) == value else f"{value:#.{digits}g}"


def counted(count: int, noun: str) -> str:
    """1 station, or 1,200 stations."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def percent(share: float | None) -> str:
    """0.1234 as 12.3%. A share that is small, but not zero, never reads as 0%."""
    if share is None or math.isnan(share):
        return MISSING
    return f"{number(round(100 * share, 12), 3)}%"


def prefixed(value: float, unit: str = "") -> str:
    """1234 as 1.23k where room is short, or with the unit "B" as 1.23 kB."""
    size, prefix = si_prefix(value)
    return f"{value / size:.3g}{' ' if unit else ''}{prefix}{unit}"


def si_prefix(value: float) -> tuple[float, str]:
    """The power of 1000 in which to write `value`, and its letter."""
    for size, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= 0.9995 * size:
            return size, prefix
    return 1, ""


def cell(value: object, digits: int = 4) -> str:
    """Any value as a table shows it: few digits, and no brackets."""
    if value is None or (isinstance(value, str | list | tuple | dict) and not value):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value, digits)
    if isinstance(value, list | tuple):
        if len(value) > 2 and all(item == value[0] for item in value):
            return f"{cell(value[0])} for all {len(value)}"
        return (
            "; ".join(map(cell, value)) if len(value) <= _MOST_LISTED else f"{len(value):,} values"
        )
    if isinstance(value, dict) and value.keys() == {"npy"}:  # among a method's parameters
        return "an array"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {cell(item)}" for key, item in value.items())
    return str(value)


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def by_column(rows: Iterable[Mapping[str, object]]) -> dict[str, list[object]]:
    rows = list(rows)
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return {heading: [row.get(heading) for row in rows] for heading in headings}


def notebook_table(
    owner: object,
    columns: Mapping[str, Iterable[object] | None],
    warnings: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """The HTML for an object in a notebook: its repr, the columns that are known, and the words."""
    known = {heading: one for heading, one in columns.items() if one is not None}
    rows = list(zip(*known.values(), strict=True))
    lines = [_tagged("th", known), *(_tagged("td", row) for row in rows[:_MOST_ROWS])]
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    cut = [f"The first {_MOST_ROWS} of {len(rows):,} rows."] if len(rows) > _MOST_ROWS else []
    words = [*cut, *notes, *(f"Warning: {text}" for text in warnings)]
    parts = _tagged("p", [repr(owner)]), f"<table>{table}</table>", _tagged("p", words)
    # Jupyter would typeset whatever stands between two $ in a user's text.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _tagged(tag: str, values: Iterable[object]) -> str:
    return "".join(f"<{tag}>{html.escape(cell(value))}</{tag}>" for value in values)


def help_entry(name: str, text: str) -> str:
    """An option or a field, as a docstring lists it."""
    entry = f"    {name}: {' '.join(text.split())}"
    return textwrap.fill(entry, 96, subsequent_indent=" " * 8, break_on_hyphens=False)


def described(cls: SomeClass) -> SomeClass:
    """Have `help()` list each field of a class, with the docstring that stands below it."""
    cls.__doc__ = _WithFields(inspect.getdoc(cls) or "")  # type: ignore[assignment]
    return cls


class _WithFields:
    """Python drops the docstrings of fields, so they are read from the source when asked for."""

    def __init__(self, summary: str):
        self._summary = summary

    def __get__(self, _instance: object, cls: type) -> str:
        (declaration,) = ast.parse(inspect.getsource(cls)).body
        lines = [self._summary, "", "Fields:"]
        for statements in itertools.pairwise(ast.iter_child_nodes(declaration)):
            match statements:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    lines.append(help_entry(name, text))
        return "\n".join(lines)
