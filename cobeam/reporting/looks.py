"""The colour, marker and dash of each method, which are the same in every plot.

A built-in method's look follows from its place in the registry. Any other name, such as a user's
method or a variant, draws on colours and markers that no built-in one has.
"""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from cobeam.studies.references import REFERENCES
from cobeam_maths.methods.registry import METHODS
from protocol.settings import class_name

Look = dict[str, Any]

# Okabe and Ito's colours come first, less their pale yellow: colour-blind readers can tell them
# apart. The counts of colours, markers and dashes share no factor, so pairs repeat late.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#882255", "#44aa99", "#777777", "#999933", "#8c564b", "#aa4499", "#332288"),
    *("#117733", "#d7191c", "#00b3c7", "#c9b400", "#4c5b7a"),
)
_MARKERS = "os^Dv<>dx"
_OWN_COLOURS = ("#e7298a", "#7b3fe4", "#5fb300", "#005f5f", "#a6761d")
_OWN_MARKERS = "*PXp"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))
_REFERENCE_MARKERS = "+1234"


def series(index: int) -> Look:
    """The look of a line that is no method. In grey, marker and dash tell 45 lines apart."""
    return _look(index, COLOURS, _MARKERS)


def look_of(name: str) -> Look:
    return looks([name])[name]


def looks(names: Iterable[str]) -> dict[str, Look]:
    """By name. Where two of the user's own would look alike, the later in the alphabet moves on."""
    found, taken = {}, set()
    pairs = len(_OWN_COLOURS) * len(_OWN_MARKERS)
    for name in sorted(set(names)):
        if name in METHODS:
            found[name] = series(list(METHODS).index(name))
            continue
        if name in REFERENCES:  # thin and black, as nothing that can be sent
            look = _look(list(REFERENCES).index(name), ["#000000"], _REFERENCE_MARKERS)
            found[name] = look | {"linewidth": 0.7, "markersize": 6}
            continue
        first = zlib.crc32(class_name(name).encode(errors="replace"))
        places = itertools.chain(
            ((first + step) % pairs for step in range(pairs)), itertools.count()
        )
        place = next(place for place in places if place not in taken)
        taken.add(place)
        look = _look(place, _OWN_COLOURS if place < pairs else COLOURS, _OWN_MARKERS)
        found[name] = look | {"markersize": 7 if look["marker"] == "*" else 5}
    return found


def _look(index: int, colours: Sequence[str], markers: str) -> Look:
    return {
        "color": colours[index % len(colours)],
        "marker": markers[index % len(markers)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }
