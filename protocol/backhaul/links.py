"""Backhaul emulation: when a frame arrives, given a link's delay, jitter, rate and loss."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cobeam_base.errors import InputError
from protocol.nodes import CENTRE, ROLES
from protocol.settings import LINK_RANGES, Settings, choice, number

SEGMENT_BYTES = 1448
"""TCP payload in a 1,500-byte packet, with IPv4 and timestamps."""
HEADER_BYTES = 1500 - SEGMENT_BYTES
_LEAST_TIMEOUT_S = 0.2  # Linux never retransmits on a timer sooner


@dataclass(frozen=True)
class Profile:
    """One direction of a link. Jitter is uniform within ± `jitter_ms`; loss is per segment."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    rate_mbps: float = math.inf
    loss: float = 0.0

    @property
    def slowest_s(self) -> float:
        """How long a short message can take, allowing for one loss if there is any."""
        one_way = (self.delay_ms + self.jitter_ms) / 1e3 + self.sending_s(100)
        return one_way + (self.timeout_s if self.loss else 0.0)

    @property
    def timeout_s(self) -> float:
        return _LEAST_TIMEOUT_S + 2 * self.delay_ms / 1e3

    def sending_s(self, size: int) -> float:
        return (size + HEADER_BYTES * segments(size)) * 8 / (self.rate_mbps * 1e6)


PROFILES = {
    "none": Profile(),
    "ideal": Profile(0.0025, 0, 10_000),
    "fibre": Profile(5, 0, 100),
    "dsl": Profile(30, 0, 10),
    "wireless": Profile(20, 15, 50),
}


def segments(size: int) -> int:
    return -(-size // SEGMENT_BYTES)


class Backhaul:
    """The profile of every link: the run's own, then the centre's, then the scenario's."""

    def __init__(self, settings: Settings, stations: int, links: Sequence[Mapping[str, Any]]):
        knobs = {name: getattr(settings, name) for name in LINK_RANGES}
        given = {name: value for name, value in knobs.items() if value is not None}
        self._default = replace(PROFILES[settings.link], **given)
        self._centre = PROFILES[settings.centre_link] if settings.centre_link else self._default
        self._pairs: dict[frozenset[int], Profile] = {}
        for index, entry in enumerate(links):
            self._add(f"links[{index}]", entry, stations)
        profiles = [self._default, self._centre, *self._pairs.values()]
        self.slowest_s = max(profile.slowest_s for profile in profiles)

    def profile(self, one: int, other: int) -> Profile:
        usual = self._centre if CENTRE in (one, other) else self._default
        return self._pairs.get(frozenset((one, other)), usual) if self._pairs else usual

    def _add(self, where: str, entry: Mapping[str, Any], stations: int) -> None:
        for key in entry.keys() - {"between", "profile", *LINK_RANGES}:
            raise InputError(
                f"{where} has an unknown key {key!r}. "
                f"Use between, profile, {', '.join(LINK_RANGES)}."
            )
        ends = entry.get("between")
        nodes = [_node(end, stations) for end in ends] if isinstance(ends, list | tuple) else []
        pair = [node for node in nodes if node is not None]
        if len(nodes) != 2 or len(set(pair)) != 2:
            raise InputError(
                f"{where}: between must list two different ends, each a station from 0 to "
                f'{stations - 1}, "coordinator" or "centre", not {ends!r}.'
            )
        base = self.profile(*pair)
        if "profile" in entry:
            base = PROFILES[choice(f"{where}.profile", entry["profile"], PROFILES)]
        knobs = {
            name: number(f"{where}.{name}", entry[name], *limits)
            for name, limits in LINK_RANGES.items()
            if name in entry
        }
        self._pairs[frozenset(pair)] = replace(base, **knobs)


def _node(end: Any, stations: int) -> int | None:
    if isinstance(end, str):
        return ROLES.get(end.lower())
    return int(end) if not isinstance(end, bool) and end in range(stations) else None


class Link:
    """One direction of an emulated TCP connection: frames queue, and arrive whole and in order."""

    __slots__ = ("_free_at", "_profile", "_random", "last_due")

    def __init__(self, profile: Profile, seed: str):
        self._profile = profile
        self._random = random.Random(seed) if profile.jitter_ms or profile.loss else None
        self._free_at = self.last_due = -math.inf

    def carry(self, now: float, size: int) -> tuple[float, int, int]:
        """When `size` bytes sent `now` arrive, and the segments and bytes sent again after loss."""
        profile = self._profile
        delay = profile.delay_ms / 1e3
        lost_segments = lost_bytes = most_tries = 0
        if self._random:
            delay = max(0.0, delay + self._random.uniform(-1, 1) * profile.jitter_ms / 1e3)
            for begin in range(0, size if profile.loss else 0, SEGMENT_BYTES):
                tries = 0
                while self._random.random() < profile.loss:
                    tries += 1
                lost_segments += tries
                lost_bytes += tries * min(SEGMENT_BYTES, size - begin)
                most_tries = max(most_tries, tries)
        self._free_at = max(now, self._free_at) + profile.sending_s(size + lost_bytes)
        due = self._free_at + delay + most_tries * profile.timeout_s
        self.last_due = max(due, self.last_due)
        return self.last_due, lost_segments, lost_bytes
