"""All slots as one network: a node for each station in each slot, and the links between nodes."""

import numpy as np

from cobeam_maths.network import NOBODY, Network

DENSE = 6  # once one pair of stations in this many is linked, a matrix is quicker than a list


class Layout:
    """The E cross links that matter when the stations serve `users` (S, K).

    They are ordered by link and then by slot, so that each station's are together.
    """

    def __init__(self, network: Network, users: np.ndarray) -> None:
        self.users = users
        server = network.serving[network.link_user]
        listens = (users[:, network.serving] == np.arange(network.users)).T
        self.cross = listens[network.link_user] & (users != NOBODY).T[network.link_station]
        """(L, S)."""
        self.cross[network.direct_link] = False
        self.link, self.slot = np.nonzero(self.cross)
        self.ends = np.searchsorted(network.link_station[self.link], range(network.stations + 1))
        """(K + 1,): where each station's links begin."""
        self.source = self.slot * network.stations + network.link_station[self.link]
        self.victim = self.slot * network.stations + server[self.link]

    def at_source(self, values: np.ndarray) -> np.ndarray:
        """From nodes (B, S, K) to links (B, E)."""
        return values.reshape(len(values), -1).take(self.source, axis=1)

    def at_victim(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).take(self.victim, axis=1)

    def sum_by_source(self, values: np.ndarray) -> np.ndarray:
        """From links (B, E) to nodes (B, S, K)."""
        return sum_by(self.source, values, self.users.size).reshape(-1, *self.users.shape)

    def sum_by_victim(self, values: np.ndarray) -> np.ndarray:
        return sum_by(self.victim, values, self.users.size).reshape(-1, *self.users.shape)


class Coupling:
    """Sums over the links, each weighted by its `strength` (B, E), of values at their far ends."""

    def __init__(self, layout: Layout, strength: np.ndarray) -> None:
        self.layout, self.strength, self.matrix = layout, strength, None
        slots, stations = layout.users.shape
        if DENSE * len(layout.source) > slots * stations**2:
            self.matrix = np.zeros((len(strength), slots, stations, stations))
            places = layout.source * stations + layout.victim % stations
            self.matrix.reshape(len(strength), -1)[:, places] = strength

    def from_sources(self, values: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return (values[:, :, None, :] @ self.matrix)[:, :, 0]
        return self.layout.sum_by_victim(self.strength * self.layout.at_source(values))

    def from_victims(self, values: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return (self.matrix @ values[:, :, :, None])[:, :, :, 0]
        return self.layout.sum_by_source(self.strength * self.layout.at_victim(values))


def sum_by(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """(B, groups): the sum of `values` (B, n) in each `group` (n,)."""
    draws = len(values)
    if draws > 1:
        group = (group + groups * np.arange(draws)[:, None]).ravel()
    return np.bincount(group, values.ravel(), draws * groups).reshape(draws, groups)


def by_user(values: np.ndarray, users: np.ndarray, count: int) -> np.ndarray:
    """From stations (..., K), which serve `users`, to all `count` users (..., J)."""
    spread = np.zeros((*values.shape[:-1], count + 1))  # the last place takes those of nobody
    np.put_along_axis(spread, np.broadcast_to(users, values.shape), values, axis=-1)
    return spread[..., :-1]
