"""The hub of `sketch`: it plays every round itself, on the sketches, and answers once.

Slots are numbered as in the timetable, and those whose beams the stations give follow.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.hub import sketches, wire
from cobeam_maths.hub.planner import Planner
from cobeam_maths.hub.server import PricingHub, common_slot_count
from cobeam_maths.hub.sketches import Report
from cobeam_maths.hub.steering import FirstReport, Gains, RayGains, Station
from cobeam_maths.hub.timetable import Layout
from cobeam_maths.interface import HubProblem, Packet, RunSettings
from cobeam_maths.network import NOBODY, Network


class Stack(NamedTuple):
    """P sketches of one shape, each of n links for S slots. The own links come first.

    Either all of them are of given beams, or none is, as the two kinds are played apart.
    """

    stations: np.ndarray
    """(P,)."""
    slots: np.ndarray
    """(P, S)."""
    links: np.ndarray
    """(P, n), as the network numbers them."""
    means: np.ndarray
    bases: np.ndarray
    """(P, Nt, d). They matter only under a `limit` on each antenna."""
    stand_in: Station
    """Its row is (P, n, d, d)."""


class StandIns:
    """The stations' part of each round, done on their sketches. users: (slots, K)."""

    def __init__(self, network: Network, users: np.ndarray, reports: Mapping[int, Report]):
        self.network, self.users = network, users
        self.dimensions = np.zeros(users.shape, int)
        self.coefficients: dict[int, np.ndarray] = {}
        """By round, (slots, K, 2 d) and padding."""
        alike = defaultdict(list)
        for k, report in reports.items():
            for scope, sketch in zip(report.scopes, report.sketches, strict=True):
                links, own = network.links_from(k).start + scope.links, scope.is_own
                order, row = np.argsort(~own, kind="stable"), sketch.links(own)
                turns = network.link_user[links[own]].searchsorted(users[scope.slots, k])
                B = sketches.directions(sketch.basis).T if scope.shows_basis else np.eye(len(row.T))
                limit = report.limit if scope.shows_basis or scope.is_whole else 1.0
                member = k, scope.slots, links[order], row[order], sketch.mean[order], B
                is_given = scope.slots[0] >= len(users) - len(report.given_users)
                alike[own.sum(), tuple(turns), limit, row.shape, B.shape, is_given].append(member)
                self.dimensions[scope.slots, k] = row.shape[-1]
        self.stacks = []
        for (count, turns, limit, *_), members in alike.items():
            stations, slots, links, rows, means, bases = map(np.array, zip(*members, strict=True))
            stand_in, _ = Station.of(rows, np.arange(count), np.array(turns), limit)
            self.stacks.append(Stack(stations, slots, links, means, bases, stand_in))

    def respond(self, number: int, layout: Layout, slots: slice, weights: ArrayLike) -> Gains:
        """Round `number`, for the weights (E,) of the layout of some slots.

        A direction is rounded before it is measured, so the gains are those of the beam as sent.
        """
        table = np.zeros((len(layout.cross), len(self.users)))
        table[:, slots][layout.cross] = weights
        own, codes = np.zeros(self.users.shape), np.zeros(table.shape, wire.CODE)
        found = np.zeros((*own.shape, 2 * sketches.MOST_DIMENSIONS), sketches.COEFFICIENT)
        for each in self.stacks:
            if each.slots[0, 0] not in range(len(self.users))[slots]:
                continue
            nodes = each.slots, each.stations[:, None]
            links = each.links[:, :, None], each.slots[:, None, :]
            x = each.stand_in.steer(table[links], each.bases)
            found[*nodes, : 2 * x.shape[-1]] = integers = sketches.round_directions(x)
            x = sketches.at_full_power(integers, each.bases, each.stand_in.limit)
            every = np.ones((each.links.shape[1], each.slots.shape[1]), bool)
            gains = each.stand_in.measure_gains(every, x)
            own[nodes], codes[links] = gains.own, gains.cross.reshape(-1, *every.shape)
        self.coefficients[number] = found
        return Gains(own[None, slots], codes[:, slots][None, layout.cross])

    def measure_rays(self, layout: Layout, origin: np.ndarray, alone: np.ndarray) -> RayGains:
        """In the pool's slots. Only the stations know MRT's gains, which are `alone`."""
        table = np.zeros((*layout.cross.shape, 2))
        found = np.array([self.coefficients[number][slot] for number, slot in origin.tolist()])
        for each in self.stacks:
            for place, k in enumerate(each.stations):
                stand_in, B = each.stand_in.take(place), each.bases[place]
                entries = np.flatnonzero(np.isin(origin[:, 1], each.slots[place]))
                x = sketches.at_full_power(found[entries, k, : 2 * B.shape[1]], B, stand_in.limit)
                table[np.ix_(each.links[place], entries)] = stand_in.ray_gains(each.means[place], x)
        own = table[self.network.direct_link[layout.users], np.c_[: len(origin)]]
        return RayGains(alone, own, table[layout.cross])

    def answer(self, station: int, origin: np.ndarray) -> bytes:
        """A station's coefficients for some slots of the pool."""
        return b"".join(
            self.coefficients[number][slot, station, : 2 * self.dimensions[slot, station]].tobytes()
            for number, slot in origin.tolist()
            if number  # round 0 holds MRT's directions, which only the station knows
        )


class SketchHub(PricingHub):
    """A `Hub`. It keeps the sketches only while it works on them."""

    def __init__(self, problem: HubProblem, run: RunSettings, antennas: Sequence[int]) -> None:
        super().__init__(problem, run)
        self.antennas = antennas
        self.coefficients = [b""] * self.network.stations
        self.rate_history: list[list[float]] = []

    def advance(self, lost: Collection[int]) -> None:
        network, working = self.network, len(self.timetable.users)
        heard = self._take_reports(lost)
        given = common_slot_count(heard.values())
        alone, alone_rays = np.zeros((1, network.users)), np.zeros((network.users, 2))
        users = np.vstack([self.timetable.users, np.full((given, network.stations), NOBODY)])
        powers = np.zeros((given, network.stations))
        for k, report in heard.items():
            mine = network.users_of(k)
            alone[0, mine] = report.alone[:, 0]
            if self.settings.direct_rays:
                alone_rays[mine] = report.alone[:, 1:]
            users[working:, k], powers[:, k] = report.given_users, report.given_powers
        stations = StandIns(network, users, heard)

        planner = self._play(stations, alone)
        if given:  # last, as a good start would make the first rounds look like convergence
            layout, number = Layout(network, users[working:]), planner.round + 1
            gains = stations.respond(number, layout, slice(working, None), 0.0)
            planner.enter(layout, gains, powers, np.arange(working, len(users)), number)
            planner.pool.mix()
            self.history[-1], self.rate_history[-1] = self.utility, self.rates.tolist()
        if self.settings.direct_rays:  # the closing round of `hub`
            layout = planner.pool.shortlist()
            rays = stations.measure_rays(layout, planner.pool.entries.origin[0], alone_rays)
            planner.pool.rate_exactly(layout, rays, self.rest_share)
            self._note(planner)
        chosen = self._choice()
        self.coefficients = [
            stations.answer(k, chosen.origin[sends]) for k, sends in enumerate(chosen.powers.T > 0)
        ]

    def choice(self) -> list[Packet]:
        head = wire.to_bytes(len(self._choice().shares), wire.COUNT)
        return [
            Packet(head + each.data + x, each.values + len(x) // 2, partial(_numbers, each, x))
            for each, x in zip(super().choice(), self.coefficients, strict=True)
        ]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"coefficients": self.coefficients}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.coefficients = saved["coefficients"]

    def _read(self, station: int, reader: wire.Reader) -> Report:
        antennas, rays = self.antennas[station], self.settings.direct_rays
        return Report.read(reader, self.timetable, station, antennas, rays)

    def _play(self, stations: StandIns, alone: np.ndarray) -> Planner:
        """The rounds of `hub`, from its usual start."""
        layout, slots = Layout(self.network, self.timetable.users), slice(len(self.timetable.users))
        victims = self.network.serving[self.network.link_user[layout.link]]
        gains = stations.respond(1, layout, slots, self.timetable.powers[layout.slot, victims])
        no_start = np.zeros((0, self.network.stations))
        first = FirstReport(gains, alone, no_start.astype(int), no_start)
        planner = Planner.from_first_reports(self.settings, self.weights, first, self.rest_share)
        self._note(planner)
        while not planner.finished[0]:
            weights = wire.decode(planner.answer[0])
            planner.advance(stations.respond(planner.round + 1, layout, slots, weights))
            self._note(planner)
        self.converged = bool(planner.converged[0])
        self.steps = 2 * self.network.stations * planner.round  # the stations' and its own
        return planner

    def _note(self, planner: Planner) -> None:
        self.planner = planner
        self.history.append(self.utility)
        self.rate_history.append(self.rates.tolist())


def _numbers(packet: Packet, coefficients: bytes) -> list[ArrayLike]:
    assert packet.numbers
    return [*packet.numbers(), np.frombuffer(coefficients, sketches.COEFFICIENT)]
