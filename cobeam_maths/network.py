"""Who serves whom, and which links exist. A dense network is the complete graph."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

NOBODY = -1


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

    @cached_property
    def is_one_to_one(self) -> bool:
        """Whether station k serves user k, and nobody else."""
        return np.array_equal(self.serving, np.arange(self.stations))

    def links_from(self, station: int) -> slice:
        """The links that leave a station: its row."""
        return self._rows[station] if station >= 0 else slice(0, 0)

    def links_to(self, user: int) -> np.ndarray:
        """The links that reach a user, in the order of their stations: its column."""
        links, starts = self._by_user
        return links[starts[user] : starts[user + 1]]

    @cached_property
    def is_direct(self) -> np.ndarray:
        """(L,): the links from a station to its own users."""
        return self.link_station == self.serving[self.link_user]

    @cached_property
    def direct_link(self) -> np.ndarray:
        """(J,): the link from each user's own station."""
        links = np.flatnonzero(self.is_direct)
        return links[np.argsort(self.link_user[links])]

    def users_of(self, station: int) -> np.ndarray:
        users, starts = self._by_station
        return users[starts[station] : starts[station + 1]]

    @cached_property
    def user_counts(self) -> np.ndarray:
        """(K,): how many users each station has."""
        return np.diff(self._by_station[1])

    @cached_property
    def most_users(self) -> int:
        """U, the most users that one station has."""
        return int(self.user_counts.max())

    @cached_property
    def own_users(self) -> np.ndarray:
        """(U, K): each station's users, and then −1."""
        table = np.full((self.stations, self.most_users), NOBODY)
        table[np.arange(self.most_users) < self.user_counts[:, None]] = self._by_station[0]
        return table.T.copy()

    @cached_property
    def senders(self) -> np.ndarray:
        """(U,): how many stations have a first user, a second, and so on."""
        return np.count_nonzero(self.own_users != NOBODY, axis=1)

    def neighbours(self, station: int) -> list[int]:
        """The other stations whose users this one disturbs, or that disturb its users."""
        victims = self.serving[self.link_user[self.links_from(station)]]
        interferers = [self.link_station[self.links_to(j)] for j in self.users_of(station)]
        return sorted(set(np.concatenate([victims, *interferers]).tolist()) - {station})

    def users_in_slot(self, slot: int) -> np.ndarray:
        """(K,): whom each station serves in an equal slot: its user `slot` modulo its count."""
        return self.own_users[slot % np.maximum(self.user_counts, 1), np.arange(self.stations)]

    def slot(self, slot: int, dense: bool) -> tuple["Network", np.ndarray]:
        """An equal slot as an ordinary network, in which user k is the one that station k serves.

        Also gives, for each of its links, the link of this network, or −1 for a link of zeros:
        the direct link of a station that has no user, and with `dense` every unlisted one.
        """
        stations, listener = self.stations, self.serving[self.link_user]
        heard = np.flatnonzero(self.users_in_slot(slot)[listener] == self.link_user)
        pairs = self.link_station[heard] * stations + listener[heard]
        direct = np.arange(stations) * (stations + 1)
        listed = np.arange(stations**2) if dense else np.union1d(pairs, direct)
        links = np.full(len(listed), -1)
        links[np.searchsorted(listed, pairs)] = heard
        return Network(stations, np.arange(stations), *np.divmod(listed, stations)), links

    @cached_property
    def _rows(self) -> list[slice]:
        starts = np.searchsorted(self.link_station, np.arange(self.stations + 1)).tolist()
        return [slice(*ends) for ends in pairwise(starts)]

    @cached_property
    def _by_user(self) -> tuple[np.ndarray, np.ndarray]:
        return _group_by_owner(self.link_user, self.users)

    @cached_property
    def _by_station(self) -> tuple[np.ndarray, np.ndarray]:
        return _group_by_owner(self.serving, self.stations)


def _group_by_owner(owners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of `owners` sorted by owner, and where each of the `count` owners' begin."""
    order = np.argsort(owners, kind="stable")
    return order, np.searchsorted(owners[order], np.arange(count + 1))
