"""Backhaul emulation: when a frame arrives, given the lines at its two ends."""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any

from cobeam_base.links import PROFILES, Profile, checked_links
from protocol.backhaul.ledger import HEADER_BYTES, SEGMENT_BYTES, segments
from protocol.nodes import CENTRE, ROLES
from protocol.settings import Settings

_LEAST_TIMEOUT_S = 0.2  # Linux never retransmits on a timer sooner
_SHORT_MESSAGE_BYTES = 100


def _sending_s(profile: Profile, size: int) -> float:
    return (size + HEADER_BYTES * segments(size)) * 8 / (profile.rate_mbps * 1e6)


def _timeout_s(profile: Profile) -> float:
    return _LEAST_TIMEOUT_S + 2 * profile.delay_ms / 1e3


def _slowest_s(profile: Profile, stations: int) -> float:
    """How long a short message can take behind one for each station, with one loss if any."""
    queue = stations * _sending_s(profile, _SHORT_MESSAGE_BYTES)
    one_way = (profile.delay_ms + profile.jitter_ms) / 1e3 + queue
    return one_way + (_timeout_s(profile) if profile.loss else 0.0)


class Backhaul:
    """Every node's line, and the path between each two."""

    def __init__(
        self,
        settings: Settings,
        stations: int,
        links: Sequence[Mapping[str, Any]],
        centre: int = CENTRE,
    ):
        """`centre` is the node that has the line `centre_link`: the centre, or a hub's host."""
        self._centre = centre
        self._usual = usual = PROFILES[settings.link].with_figures(vars(settings))
        self._centres = own = PROFILES[settings.centre_link] if settings.centre_link else usual
        self._to_centre = Profile(
            max(usual.delay_ms, own.delay_ms),
            max(usual.jitter_ms, own.jitter_ms),
            min(usual.rate_mbps, own.rate_mbps),
            max(usual.loss, own.loss),
        )
        self._pairs: dict[frozenset[int], Profile] = {}
        self._dedicated: set[frozenset[int]] = set()
        for entry in checked_links(links, stations):
            pair = frozenset(ROLES.get(end, end) for end in entry["between"])
            base = PROFILES[entry["profile"]] if "profile" in entry else self.path(*pair)
            self._pairs[pair] = base.with_figures(entry)
            if entry.keys() & {"profile", "rate_mbps"}:
                self._dedicated.add(pair)
        paths = [self._to_centre, *self._pairs.values()]
        self.slowest_s = max(_slowest_s(path, stations) for path in paths)

    def line(self, node: int) -> Profile:
        return self._centres if node == self._centre else self._usual

    def path(self, one: int, other: int) -> Profile:
        """The worse of the two lines in each respect, unless the scenario sets this link."""
        usual = self._to_centre if self._centre in (one, other) else self._usual
        return self._pairs.get(frozenset((one, other)), usual) if self._pairs else usual

    def is_dedicated(self, one: int, other: int) -> bool:
        """Whether the scenario gives this link a rate of its own, beside the two lines."""
        return bool(self._dedicated) and frozenset((one, other)) in self._dedicated


class Line:
    """A node's one line, whose rate all of its links share, in each direction.

    A sender holds each frame back until it is due, but cannot see the queue at the receiver. So
    the receiver keeps that queue: it takes a frame at once, and holds back all that follows from
    it, its solves and its sends, until the frame would have come down its line.
    """

    def __init__(self, backhaul: Backhaul, me: int, seed: int):
        self._backhaul, self._me, self._seed = backhaul, me, seed
        self._profile = backhaul.line(me)
        self._links: dict[int, Link] = {}
        self._up_free_at = self._down_free_at = self._ready_at = -math.inf

    def link(self, to: int) -> "Link":
        if to not in self._links:
            path = self._backhaul.path(self._me, to)
            self._links[to] = Link(path, f"{self._seed} {self._me} {to}")
        return self._links[to]

    def departure(self, now: float, to: int, size: int) -> float:
        """Queue `size` bytes, and say when they begin to leave."""
        leaves = max(now, self._ready_at)
        if not self._backhaul.is_dedicated(self._me, to):
            leaves = max(leaves, self._up_free_at)
            self._up_free_at = leaves + _sending_s(self._profile, size)
        return leaves

    def arrival(self, now: float, sender: int, size: int) -> float:
        """When a frame would be in, which would be in `now` if it had the line to itself."""
        if self._backhaul.is_dedicated(self._me, sender):
            return now
        first_bit = now - _sending_s(self._backhaul.path(sender, self._me), size)
        self._down_free_at = max(first_bit, self._down_free_at) + _sending_s(self._profile, size)
        self._ready_at = max(self._ready_at, self._down_free_at)
        return max(now, self._down_free_at)

    def solve(self, now: float, took: float) -> tuple[float, float]:
        """When a solve that has just ended would have begun and ended, once its input was in."""
        began = max(now - took, self._ready_at)
        self._ready_at = began + took
        return began, self._ready_at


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
