"""Backhaul links: the named kinds, their figures, and those that a scenario states."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cobeam_base import values
from cobeam_base.errors import InputError


@dataclass(frozen=True)
class Profile:
    """One direction of a link. Jitter is uniform within ± `jitter_ms`; loss is per segment."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    rate_mbps: float = math.inf
    loss: float = 0.0

    def with_figures(self, given: Mapping[str, Any]) -> "Profile":
        """This profile, overruled by those of its figures that are `given`."""
        return replace(self, **{key: given[key] for key in RANGES if given.get(key) is not None})

    def __str__(self) -> str:
        jitter = f" ± {self.jitter_ms:g}" if self.jitter_ms else ""
        rate = f", {self.rate_mbps:g} Mbit/s" if self.rate_mbps < math.inf else ""
        loss = f", {100 * self.loss:g}% loss" if self.loss else ""
        return f"{self.delay_ms:g}{jitter} ms one way{rate}{loss}"


PROFILES = {
    "none": Profile(),
    "ideal": Profile(0.0025, 0, 10_000),
    "fibre": Profile(5, 0, 100),
    "dsl": Profile(30, 0, 10),
    "wireless": Profile(20, 15, 50),
}
RANGES = {"delay_ms": (0, 6e4), "jitter_ms": (0, 6e4), "rate_mbps": (1e-3, 1e7), "loss": (0, 0.5)}
_KEYS = ("between", "profile", *RANGES)


def checked_links(links: object, stations: int) -> tuple[dict[str, Any], ...]:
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


def _ends(where: str, between: object, stations: int) -> list[int | str | None]:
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
