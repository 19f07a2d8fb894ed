"""A city: sites, their arrays, and one draw of the propagation. It drops and attaches users."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scenarios.generators.tr38901 import Environment
from scenarios.generators.urban.antennas import Factors, PortArray
from scenarios.generators.urban.paths import Paths, Propagation
from scenarios.generators.urban.sites import Sites
from scenarios.generators.urban.users import Users

BATCH_LINKS = 12_000
STRIP_SITES = 6
DROP_ROUNDS = 20


@dataclass(frozen=True)
class Heard:
    """Every link that some users hear: (users, links) of them, where a station of −1 is none."""

    station: np.ndarray
    paths: Paths
    path: np.ndarray
    """For each link, row by row: its entry in `paths`."""
    factors: Factors
    strength: np.ndarray
    """tr Q, or −∞ for no link."""


class City:
    def __init__(
        self, model: Environment, sites: Sites, array: PortArray, rng: np.random.Generator
    ) -> None:
        self.model, self.sites, self.array = model, sites, array
        self._propagation = Propagation(model, len(sites.places), rng)

    def heard(self, users: Users, places: np.ndarray | None = None, frozen: bool = False) -> Heard:
        """The links of these users. If they have walked to `places`, they hear the same sites."""
        sites = self.sites.heard_at(users.place)
        offsets = start = self.sites.offsets(users.place, sites).ravel()
        if places is not None:
            offsets = self.sites.offsets(places, sites).ravel()
        each = users[np.repeat(np.arange(len(users)), sites.shape[1])]
        paths = self._propagation.paths(each, sites.ravel(), offsets, start if frozen else None)
        station = self.sites.stations[sites].reshape(len(users), -1)
        path = np.repeat(np.arange(sites.size), self.sites.stations.shape[1])
        factors = self.array.factors(paths, path, self.sites.azimuth_deg[station.ravel()])
        strength = np.where(station >= 0, self.array.trace(factors).reshape(station.shape), -np.inf)
        return Heard(station, paths, path, factors, strength)

    def batches(self, users: Users) -> Iterator[np.ndarray]:
        """Groups of users who stand close together, as they read the same sites' fields."""
        strip = np.floor(users.place.imag / (STRIP_SITES * self.sites.distance_m))
        order = np.lexsort((users.place.real, strip))
        step = max(1, BATCH_LINKS // self.sites.most_heard)
        return (order[first : first + step] for first in range(0, len(order), step))

    def strongest(self, users: Users) -> np.ndarray:
        """The station with the largest tr Q at each user."""
        serving = np.empty(len(users), int)
        for batch in self.batches(users):
            heard = self.heard(users[batch])
            serving[batch] = heard.station[np.arange(len(batch)), heard.strength.argmax(axis=1)]
        return serving

    def scatter(self, sites: np.ndarray, indoor_share: float, rng: np.random.Generator) -> Users:
        """A user near each of these sites, less those who fall too close to a mast."""
        places = self.sites.scatter(sites, rng)
        allowed = self.sites.nearest_m(places) >= self.model.nearest_user_m
        return Users.at(places[allowed], indoor_share, self.model, rng)

    def fill(
        self, per_cell: int, indoor_share: float, rng: np.random.Generator
    ) -> tuple[Users, np.ndarray]:
        """Users and their stations, station by station. Each cell keeps its first arrivals.

        Users are dropped everywhere, and then again near the cells that still have room. A cell
        that is hardly ever the strongest may stay short.
        """
        room = np.full(len(self.sites.site_of), per_cell)
        groups, servers = [], []
        for attempt in range(1, DROP_ROUNDS + 1):
            near = rng.permutation(np.repeat(self.sites.site_of, 2 * attempt * room))
            users = self.scatter(near, indoor_share, rng)
            serving = self.strongest(users)
            order = np.argsort(serving, kind="stable")
            arrival = np.arange(len(order)) - np.searchsorted(serving[order], serving[order])
            admitted = order[arrival < room[serving[order]]]
            groups.append(users[admitted])
            servers.append(serving[admitted])
            room -= np.bincount(serving[admitted], minlength=len(room))
            if not room.any():
                break
        serving = np.concatenate(servers)
        order = np.argsort(serving, kind="stable")
        return Users.joined(groups)[order], serving[order]
