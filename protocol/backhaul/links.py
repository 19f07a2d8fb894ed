"""Backhaul emulation: when a frame arrives, given a link's delay, jitter, rate and loss."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cobeam_base.links import checked_links
from cobeam_base.profiles import PROFILES, RANGES, Profile
from protocol.nodes import CENTRE, ROLES
from protocol.settings import Settings

SEGMENT_BYTES = 1448
"""TCP payload in a 1,500-byte packet, with IPv4 and timestamps."""
HEADER_BYTES = 1500 - SEGMENT_BYTES
_LEAST_TIMEOUT_S = 0.2  # Linux never retransmits on a timer sooner


def segments(size: int) -> int:
    return -(-size // SEGMENT_BYTES)


def _sending_s(profile: Profile, size: int) -> float:
    return (size + HEADER_BYTES * segments(size)) * 8 / (profile.rate_mbps * 1e6)


def _timeout_s(profile: Profile) -> float:
    return _LEAST_TIMEOUT_S + 2 * profile.delay_ms / 1e3


def _slowest_s(profile: Profile) -> float:
    """How long a short message can take, allowing for one loss if there is any."""
    one_way = (profile.delay_ms + profile.jitter_ms) / 1e3 + _sending_s(profile, 100)
    return one_way + (_timeout_s(profile) if profile.loss else 0.0)


class Backhaul:
    """The profile of every link: the run's own, then the centre's, then the scenario's."""

    def __init__(self, settings: Settings, stations: int, links: Sequence[Mapping[str, Any]]):
        self._default = _with_figures(PROFILES[settings.link], vars(settings))
        self._centre = PROFILES[settings.centre_link] if settings.centre_link else self._default
        self._pairs: dict[frozenset[int], Profile] = {}
        for entry in checked_links(links, stations):
            pair = [ROLES.get(end, end) for end in entry["between"]]
            base = PROFILES[entry["profile"]] if "profile" in entry else self.profile(*pair)
            self._pairs[frozenset(pair)] = _with_figures(base, entry)
        self.slowest_s = max(map(_slowest_s, [self._default, self._centre, *self._pairs.values()]))

    def profile(self, one: int, other: int) -> Profile:
        usual = self._centre if CENTRE in (one, other) else self._default
        return self._pairs.get(frozenset((one, other)), usual) if self._pairs else usual


def _with_figures(profile: Profile, given: Mapping[str, Any]) -> Profile:
    return replace(profile, **{name: given[name] for name in RANGES if given.get(name) is not None})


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
        self._free_at = max(now, self._free_at) + _sending_s(profile, size + lost_bytes)
        due = self._free_at + delay + most_tries * _timeout_s(profile)
        self.last_due = max(due, self.last_due)
        return self.last_due, lost_segments, lost_bytes
