"""What the heading of a column says: a meaning, and perhaps a unit or a frame."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from cobeam_base.errors import InputError
from cobeam_base.values import shown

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
FRAMES = {"cw", "ccw", "counter", "anti", "compass", "north", "east", "x"}
FILLERS = {"in", "from", "of", "the", "axis", "part", "pos", "position", "coord", "coordinate"}
PREFIXES = {"pos", "position", "coord", "site", "utm"}
NUMBERING = re.compile(r"(?<=\w)(id|idx|index|no|nr|num|number)$")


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


def spelt(spellings: Mapping[str, str]) -> dict[str, str]:
    """From each meaning's spellings, with spaces between, to each spelling's meaning."""
    return {word: meaning for meaning, text in spellings.items() for word in text.split()}
