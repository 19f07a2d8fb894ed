"""The three ways in which a figure is written for a reader. Files keep every digit instead."""

import math
from numbers import Integral

MISSING = "–"
_MOST_LISTED = 64


def number(value: float | None, digits: int = 4) -> str:
    """2.718, 0.1 or 12,346. A trailing zero stays where it is the result of rounding: 2.500."""
    if value is None or math.isnan(value):
        return MISSING
    brief = f"{value:.{digits}g}"
    if 10 ** (digits - 1) <= abs(float(brief)) < 1e15:
        return f"{value:,.0f}"
    return brief if float(brief) == value else f"{value:#.{digits}g}"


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
    if isinstance(value, dict):
        return ", ".join(f"{key} = {cell(item)}" for key, item in value.items())
    return str(value)


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
