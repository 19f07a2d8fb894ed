"""The `uma` and `umi` generators.

A `City` is one draw of the propagation, and drops and attaches users. `MovingUsers` lists their
strongest links, and gives the scenario of any instant.

A user hears the 61 nearest sites. Three sectors face 30°, 150° and 270°. Stations within 10 m that
face different ways share a mast. Around given sites, users fall within 1/√3 of `site_distance_m`. A
seed gives the same network at any `keep_links`. Moving users pace to and fro, and keep their
stations and links. Geometry, shadowing and K-factor follow them, and with drifting `lobes` so do
the lobes and line of sight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.formats import counted
from cobeam_base.options import spelt
from scenarios.covariance import chunks
from scenarios.generators import coordinates
from scenarios.generators.registry import UrbanOptions
from scenarios.generators.tr38901 import Environment, UMa, UMi, noise_w
from scenarios.generators.urban.antennas import Factors, PortArray, array_shape
from scenarios.generators.urban.paths import Paths, Propagation
from scenarios.generators.urban.sites import OwnSites, Sites, Users, from_xy, place_sites, to_xy
from scenarios.layout import Layout
from scenarios.limits import check_sparse_size
from scenarios.scenario import Scenario, caveat_where

BATCH_LINKS = 12_000
STRIP_SITES = 6
DROP_ROUNDS = 20
FARTHEST_M = 5000


@dataclass(frozen=True)
class HeardLinks:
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

    def heard(
        self, users: Users, places: np.ndarray | None = None, frozen: bool = False
    ) -> HeardLinks:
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
        return HeardLinks(station, paths, path, factors, strength)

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
        return Users.concatenate(groups)[order], serving[order]


class MovingUsers:
    """Called with a time in seconds, it gives the scenario of that instant.

    The users, their stations and the listed links are chosen at time 0, and there is no handover.
    `rest` is the largest over `times_s`, so it holds only at those, unless every link is listed.
    """

    def __init__(
        self,
        kind: type[Environment],
        given: UrbanOptions,
        seed: int | Sequence[int],
        times_s: Sequence[float],
    ) -> None:
        self._given = given
        array = PortArray(array_shape(given.antennas), given.subarray, given.downtilt_deg)
        sites = place_sites(given)
        places = _user_places(given)
        count = len(sites.site_of) * given.users_per_cell if places is None else len(places)
        self._kept = min(given.keep_links, sites.most_heard)
        check_sparse_size(len(sites.site_of), count, count * self._kept, array.size)

        rng = values.generator(seed)
        self._city = city = City(kind(given.carrier_ghz, given.height_m), sites, array, rng)
        if places is None:
            self._users, self._serving = city.fill(given.users_per_cell, given.indoor_share, rng)
        else:
            self._users = Users.at(places, given.indoor_share, city.model, rng)
            self._serving = city.strongest(self._users)
        if not len(self._users):
            raise InputError("the sites leave no room for users. Raise site_distance_m.")
        self._power_w = 10 ** (city.model.power_dbm / 10 - 3)
        self._choose_links(times_s)

    def __call__(self, time_s: float) -> Scenario:
        given, city, listed = self._given, self._city, self._listed
        leaves_out = self._kept < city.sites.most_heard
        if leaves_out and given.speed_kmh and time_s not in self._times_s:
            raise InputError(f"the links left out were not bounded for the time {time_s:g} s.")
        # The covariances are made in the scenario's order, and a few at a time, to save memory.
        order = np.argsort(self._link_station, kind="stable")
        link_station, link_user = self._link_station[order], np.nonzero(listed)[0][order]
        place = np.argsort(order)[np.cumsum(listed) - 1].reshape(listed.shape)
        Q = np.empty((len(link_user), city.array.size, city.array.size), complex)
        mean = np.empty(Q.shape[:2], complex)
        for batch in city.batches(self._users):
            kept = listed[batch]
            links, factors = place[batch][kept], self._heard(batch, time_s).factors[kept.ravel()]
            for part in chunks(Q[: len(links)]):
                Q[links[part]], mean[links[part]] = city.array.covariances(factors[part])
        layout = self._layout(time_s)
        return Scenario(
            Q,
            noise=noise_w(1e6 * given.bandwidth_mhz),
            power=np.full(len(city.sites.site_of), self._power_w),
            serving=self._serving,
            link_station=link_station,
            link_user=link_user,
            rest=self._rest,
            mean=None if given.rayleigh else mean,
            name=f"{city.model.name}, {counted(len(city.sites.site_of), 'cell')}",
            layout=layout,
            bandwidth_hz=1e6 * given.bandwidth_mhz,
            caveats=self._caveats(layout),
            _overwrite=True,
        )

    def _choose_links(self, times_s: Sequence[float]) -> None:
        """List each user's strongest links, and bound what the others can deliver."""
        city, count = self._city, len(self._users)
        self._times_s = set(times_s)
        self._listed = np.zeros((count, city.sites.most_heard), bool)
        self._rest, stations = np.zeros(count), np.zeros(self._listed.shape, int)
        for batch in city.batches(self._users):
            start = self._heard(batch, 0)
            is_own = start.station == self._serving[batch, None]
            order = np.argsort(np.where(is_own, -np.inf, -start.strength), axis=1, kind="stable")
            is_strong = np.argsort(order, axis=1) < self._kept
            self._listed[batch], stations[batch] = is_strong & (start.station >= 0), start.station
            dropped = ~is_strong & (start.station >= 0)
            if not dropped.any():
                continue
            for time_s in self._times_s if self._given.speed_kmh else [0]:
                heard = self._heard(batch, time_s) if time_s else start
                bound = city.array.top_bound(heard.factors[dropped.ravel()])
                rest = self._power_w * np.bincount(np.nonzero(dropped)[0], bound, len(batch))
                self._rest[batch] = np.maximum(self._rest[batch], rest)
        self._link_station = stations[self._listed]

    def _places(self, users: Users, time_s: float) -> np.ndarray:
        return users.places_after(self._given.speed_kmh / 3.6 * time_s, self._given.track_m)

    def _heard(self, batch: np.ndarray, time_s: float) -> HeardLinks:
        users = self._users[batch]
        if not time_s or not self._given.speed_kmh:
            return self._city.heard(users)
        return self._city.heard(users, self._places(users, time_s), self._given.lobes == "frozen")

    def _layout(self, time_s: float) -> Layout:
        """With wrap-around, each user is drawn at its image nearest to its own station."""
        sites, array = self._city.sites, self._city.array
        own = sites.site_of[self._serving]
        offsets = sites.offsets(self._places(self._users, time_s), own[:, None])
        places = sites.places[own] + offsets[:, 0]
        shape = None if array.size == array.columns else array.shape
        station_xy_m = to_xy(sites.places[sites.site_of])
        return Layout(station_xy_m, sites.azimuth_deg, to_xy(places), array_shape=shape)

    def _caveats(self, layout: Layout) -> list[Caveat]:
        given, model = self._given, self._city.model
        distance_m = np.linalg.norm(layout.user_xy_m - layout.station_xy_m[self._serving], axis=1)
        found = coordinates.site_caveats(layout.station_xy_m)
        if given.users is None:
            served = np.bincount(self._serving, minlength=len(layout.azimuth_deg))
            text = "fewer users than asked for, as it is hardly anywhere the strongest."
            found += caveat_where(served < given.users_per_cell, "station", "few-users", text)
        else:
            found += coordinates.user_caveats(distance_m)
        text = "over 5 km from the station, where the path loss model ends."
        found += caveat_where(distance_m > FARTHEST_M, "user", "user-too-far", text)
        if given.stations and isinstance(self._city.sites, OwnSites):
            text = (
                f"there is no wrap-around with {counted(given.stations, 'cell')}, so edge cells "
                "meet less interference than in a city. Whole rings wrap around: 21, 57, 111, … "
                "cells."
            )
            found.append(Caveat("no-wrap-around", text))
        if given.height_m != model.usual_height_m:
            text = f"{model.name} is defined for stations {model.usual_height_m} m high."
            found.append(Caveat("outside-model", text))
        if given.bandwidth_mhz > min(100 * given.carrier_ghz, 2000):
            text = "the model holds for a bandwidth up to a tenth of the carrier, or 2 GHz."
            found.append(Caveat("outside-model", text))
        if given.tilt_deg is not None and given.subarray == 1:
            text = f"the tilt has no effect on ports of one element. Give {spelt('subarray', 4)}."
            found.append(Caveat("option-unused", text))
        if given.time_s and not given.speed_kmh:
            text = f"the time has no effect, as the users stand still. Give {spelt('speed_kmh')}."
            found.append(Caveat("option-unused", text))
        return found


def _user_places(given: UrbanOptions) -> np.ndarray | None:
    if given.users is None:
        return None
    if given.users_per_cell != 1:
        raise InputError("given users attach to the strongest station, so drop users_per_cell.")
    return from_xy(coordinates.checked_points("users", given.users))


def _instant(kind: type[Environment], given: UrbanOptions, seed: int | Sequence[int]) -> Scenario:
    return MovingUsers(kind, given, seed, [given.time_s])(given.time_s)


uma, umi = partial(_instant, UMa), partial(_instant, UMi)
moving_uma, moving_umi = partial(MovingUsers, UMa), partial(MovingUsers, UMi)
