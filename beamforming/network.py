"""Who serves whom, and which links exist. A dense network is the complete graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Network:
    """K stations, J users and L links, as index arrays. It holds no channel, so it is public.

    Links are sorted by station and then by user, and every user's direct link is among them.
    """

    stations: int
    serving: np.ndarray
    """(J,): each user's station."""
    link_station: np.ndarray
    link_user: np.ndarray

    @classmethod
    def complete(cls, stations: int, serving: np.ndarray | None = None) -> "Network":
        """Every station reaches every user. By default, station k serves user k."""
        serving = np.arange(stations) if serving is None else serving
        return cls(stations, serving, *np.divmod(np.arange(stations * len(serving)), len(serving)))

    @property
    def users(self) -> int:
        return len(self.serving)

    @property
    def is_complete(self) -> bool:
        return len(self.link_user) == self.stations * self.users

    def links_from(self, station: int) -> slice:
        """The links that leave a station: its row."""
        return slice(*np.searchsorted(self.link_station, [station, station + 1]).tolist())

    def links_to(self, user: int) -> np.ndarray:
        """The links that reach a user, in the order of their stations: its column."""
        links, starts = self._by_user
        return links[starts[user] : starts[user + 1]]

    @cached_property
    def direct_link(self) -> np.ndarray:
        """(J,): the link from each user's own station."""
        links = np.flatnonzero(self.link_station == self.serving[self.link_user])
        return links[np.argsort(self.link_user[links])]

    @cached_property
    def _by_user(self) -> tuple[np.ndarray, np.ndarray]:
        links = np.argsort(self.link_user, kind="stable")
        return links, np.searchsorted(self.link_user[links], np.arange(self.users + 1))
