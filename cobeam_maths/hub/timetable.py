"""Which slots are worked on, whom each station serves in them, and the links that then matter.

Every node can work out the Timetable. A Layout treats all its slots as one network, with a node for
each station in each slot.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from cobeam_maths.network import NOBODY, Network

MOST_SHARED = 8  # slots, by default, with one user a station
SLOTS_PER_USER = 4  # by default, with several
QUIET_POWER = 0.1  # at the start, of the stations that a slot does not favour

DENSE = 6  # once one pair of stations in this many is linked, a matrix is quicker than a list


class Timetable:
    """Slots that share the time and, with one user a station, a full-time slot."""

    def __init__(self, network: Network, slots: int | str, seed: int) -> None:
        self.network = network
        self.counts, self.most_users = network.user_counts, network.most_users
        self.busy: list[int] = np.flatnonzero(self.counts).tolist()
        """The stations that have users. The others take no part."""
        self.has_full_time = self.most_users == 1
        self.shared = shared_slots(network.stations, self.most_users, slots)
        self.place = np.argsort(np.argsort(network.serving, kind="stable"))
        """(J,): where each user stands, when the users are listed station by station."""
        self.users = self._shuffled_users(seed)
        """(S, K)."""
        self.powers = self._start_powers(seed) * (self.counts > 0)
        """(S, K)."""
        self.listens = (self.users[:, network.serving] == np.arange(network.users)).T
        """(J, S): whether each user is served in each slot."""
        self.cross_links = ~network.is_direct & (self.counts[network.link_station] > 0)
        """(L,): those from a station that has users, to another station's user."""

    def by_station(self, parts: Sequence[np.ndarray], idle: int = 0) -> np.ndarray:
        """(..., K), from a part (...) for each of the `busy` stations."""
        whole = np.full((len(self.counts), *parts[0].shape), idle, parts[0].dtype)
        whole[self.busy] = parts
        return np.moveaxis(whole, 0, -1).copy()

    def opening(self, given: int) -> tuple[np.ndarray, np.ndarray]:
        """The first round reports on the `given` slots of a warm start, and then on fresh ones.

        Returns the fresh ones, as slots of this timetable; and those that go on to be worked on,
        numbered as in that report, with the full-time slot last.
        """
        if not given:
            return np.arange(len(self.users)), np.arange(len(self.users))
        taken = min(given, self.shared)
        if self.has_full_time:
            fresh, full_time = np.arange(taken, self.shared), [0]
        else:  # the first U slots serve everyone, which the given ones may not
            fresh, full_time = np.arange(max(self.shared - taken, self.most_users)), []
        return fresh, np.array([*range(taken), *(given + np.arange(len(fresh))), *full_time])

    def first_links(self, station: int, given: int) -> np.ndarray:
        """(n, slots): the links that a station measures in each slot of its first report.

        It does not know whom the others serve in a warm start, and so then takes them all.
        """
        links = self.network.links_from(station)
        cross = self.cross_links[links, None]
        if given:
            return np.repeat(cross, given + len(self.opening(given)[0]), axis=1)
        return cross & self.listens[self.network.link_user[links]]

    def mrt_links(self, station: int) -> np.ndarray:
        """(n,): the links on which it reports MRT's gains, for the slot in which all send MRT.

        The pool has that slot only with one user a station, and not under `--slots 1`.
        """
        has_slot = self.has_full_time and self.shared > 0
        return self.cross_links[self.network.links_from(station)] & has_slot

    def _shuffled_users(self, seed: int) -> np.ndarray:
        """Each station repeats its users, and shuffles every U slots among themselves."""
        if self.has_full_time:
            return np.repeat(self.network.own_users, self.shared + 1, axis=0)
        blocks = -(-self.shared // self.most_users)
        places = _random(seed, (blocks, self.most_users, len(self.counts))).argsort(1)
        places += self.most_users * np.arange(blocks)[:, None, None]
        places = np.concatenate(places)[: self.shared] % np.maximum(self.counts, 1)
        return np.take_along_axis(self.network.own_users, places, axis=0)

    def _start_powers(self, seed: int) -> np.ndarray:
        """Each shared slot favours other stations, as slots that start alike stay alike."""
        stations = len(self.counts)
        favoured = np.ones(self.users.shape, bool)
        if self.shared:
            favoured[: self.shared] = np.arange(stations) % self.shared == np.c_[: self.shared]
        if self.shared > stations:
            draws = _random(seed + 1, (self.shared - stations, stations))
            favoured[stations : self.shared] |= draws.argsort(1) < (stations + 1) // 2
        return np.where(favoured, 1.0, QUIET_POWER)


timetable_of = lru_cache(maxsize=2)(Timetable)
"""The stations of one process share a timetable, so that none pays for the whole network."""


def shared_slots(stations: int, most_users: int, slots: int | str) -> int:
    """How many slots share the time under `--slots`. Under 1 there is only the full-time one."""
    if isinstance(slots, str):
        return min(stations, MOST_SHARED) if most_users == 1 else SLOTS_PER_USER * most_users
    if slots < most_users:
        raise InputError(
            f"{spelt('slots', slots)} is too few: a station has {most_users} users, and serves "
            f"one in a slot. Give at least {most_users}, or leave it at auto."
        )
    return 0 if slots == 1 else slots


def _random(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    # Only the raw stream is the same under every version of NumPy, and nodes may differ in that.
    return np.random.PCG64(seed).random_raw(shape)


class Layout:
    """The E cross links that matter when the stations serve `users` (S, K).

    On the wire they are ordered by link and then by slot, so that each station's are together.
    The hub works on them in the order of `incoming`, which is by the node that they disturb.
    """

    def __init__(self, network: Network, users: np.ndarray) -> None:
        self.users = users
        server = network.serving[network.link_user]
        listens = (users[:, network.serving] == np.arange(network.users)).T
        self.cross = listens[network.link_user] & (users != NOBODY).T[network.link_station]
        """(L, S)."""
        self.cross[network.direct_link] = False
        self.link, self.slot = np.nonzero(self.cross)
        source, victim = network.link_station[self.link], server[self.link]
        self.ends: list[int] = source.searchsorted(range(network.stations + 1)).tolist()
        """(K + 1,): where each station's links begin."""
        first_node = self.slot * network.stations
        self.incoming = LinksByNode(first_node + victim, first_node + source, users.shape)

    @cached_property
    def outgoing(self) -> "LinksByNode":
        """It sorts from the order of `incoming`."""
        return LinksByNode(self.incoming.far, self.incoming.near, self.users.shape)

    def sum_by_source(self, values: np.ndarray) -> np.ndarray:
        """From incoming links (B, E) to nodes (B, S, K)."""
        return sum_by(self.incoming.far, values, self.users.size).reshape(-1, *self.users.shape)


class LinksByNode:
    """A layout's links, sorted by the node at their `near` end, so that sums run along memory."""

    def __init__(self, near: np.ndarray, far: np.ndarray, shape: tuple[int, ...]) -> None:
        keys = near.astype(np.min_scalar_type(np.prod(shape)))  # short integers sort far sooner
        self.order, self.shape = np.argsort(keys, kind="stable"), shape
        self.near, self.far = near[self.order], far[self.order]
        self.counts = np.bincount(near, minlength=np.prod(shape))
        self.linked = np.flatnonzero(self.counts)
        self.starts = (np.cumsum(self.counts) - self.counts)[self.linked]

    def sort(self, values: np.ndarray) -> np.ndarray:
        """(B, E), from the order of `near` as it was given, to this one."""
        return values.take(self.order, axis=1)

    def times_far(self, strength: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each link's strength (B, E), times the value (B, S, K) at its far end."""
        products = self.at_far(values)
        products *= strength
        return products

    def at_far(self, values: np.ndarray) -> np.ndarray:
        """From nodes (B, S, K) to links (B, E)."""
        return values.reshape(len(values), -1).take(self.far, axis=1)

    def at_near(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).repeat(self.counts, axis=1)

    def total(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """(B, S, K): the sum, or the product, of the values (B, E) on each node's links."""
        totals = np.full((len(values), len(self.counts)), operation.identity, float)
        totals[:, self.linked] = operation.reduceat(values, self.starts, axis=1)
        return totals.reshape(-1, *self.shape)


class Coupling:
    """Sums of values at the far ends of the incoming links, weighted by their `strength` (B, E)."""

    def __init__(self, layout: Layout, strength: np.ndarray) -> None:
        self.layout, self.received, self.matrix = layout, strength, None
        slots, stations = layout.users.shape
        if DENSE * len(layout.link) > slots * stations**2:
            self.matrix = np.zeros((len(strength), slots, stations, stations))
            places = layout.incoming.far * stations + layout.incoming.near % stations
            self.matrix.reshape(len(strength), -1)[:, places] = strength
        else:
            self.sent = layout.outgoing.sort(strength)

    def from_sources(self, values: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return (values[:, :, None, :] @ self.matrix)[:, :, 0]
        links = self.layout.incoming
        return links.total(links.times_far(self.received, values))

    def from_victims(self, values: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return (self.matrix @ values[:, :, :, None])[:, :, :, 0]
        links = self.layout.outgoing
        return links.total(links.times_far(self.sent, values))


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
