"""How a backhaul link is described. A scenario states links, and the protocol emulates them."""

from collections.abc import Mapping
from typing import Any

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.profiles import PROFILES, RANGES

_KEYS = ("between", "profile", *RANGES)


def checked_links(links: Any, stations: int) -> tuple[dict[str, Any], ...]:
    """A scenario's `links` as plain data, with every key, end and number checked.

    Each end in `between` is a station's number, "coordinator" or "centre".
    """
    if not isinstance(links, list | tuple) or not all(isinstance(one, Mapping) for one in links):
        raise InputError('links must be a list of tables, such as [{"between": [0, 1]}].')
    return tuple(_checked(f"links[{at}]", link, stations) for at, link in enumerate(links))


def _checked(where: str, link: Mapping[str, Any], stations: int) -> dict[str, Any]:
    checked: dict[str, Any] = {"between": _ends(where, link.get("between"), stations)}
    for key, value in link.items():
        if key not in _KEYS:
            raise values.unknown(f"key in {where}:", key, _KEYS)
        if key == "profile":
            checked[key] = values.word(f"{where}.profile", value, PROFILES)
        elif key in RANGES:
            checked[key] = values.real(f"{where}.{key}", value, *RANGES[key])
    return checked


def _ends(where: str, between: Any, stations: int) -> list[int | str | None]:
    ends = [_end(end, stations) for end in between] if isinstance(between, list | tuple) else []
    if len(ends) != 2 or None in ends or ends[0] == ends[1]:
        raise InputError(
            f"{where}: between must list two different ends, each a station from 0 to "
            f'{stations - 1}, "coordinator" or "centre", not {values.shown(between)}.'
        )
    return ends


def _end(end: Any, stations: int) -> int | str | None:
    if isinstance(end, str):
        return end.lower() if end.lower() in ("coordinator", "centre") else None
    return int(end) if not isinstance(end, bool) and end in range(stations) else None
