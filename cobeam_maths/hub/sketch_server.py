"""The hub of `sketch`: it plays every round itself, on the sketches, and answers once."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cobeam_maths.hub import sketches, steering, wire
from cobeam_maths.hub.planner import HubSettings, Planner, SlotGains
from cobeam_maths.hub.pool import rate_exactly, shortlist
from cobeam_maths.hub.server import PricingHub, common_slot_count
from cobeam_maths.hub.sketches import Report, Scope
from cobeam_maths.hub.steering import FirstReport, Gains, OwnUsers
from cobeam_maths.hub.timetable import Layout
from cobeam_maths.interface import Packet
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rician


class StandIn(NamedTuple):
    """What the hub has in place of a station, in the slots of one sketch."""

    station: int
    slots: np.ndarray
    links: np.ndarray
    """(n,), as the network numbers them."""
    row: np.ndarray
    """(n, d, d)."""
    mean: np.ndarray
    served: OwnUsers
    found: dict[int, np.ndarray]
    """By round, the coefficients (slots, 2 d) of its directions."""


class SketchHub(PricingHub):
    """A `Hub`. It keeps the sketches only while it works on them."""

    def __init__(
        self,
        settings: HubSettings,
        weights: np.ndarray,
        rest_share: np.ndarray | float,
        antennas: Sequence[int],
    ) -> None:
        super().__init__(settings, weights, rest_share)
        self.antennas = antennas
        self.coefficients = [b""] * self.network.stations
        """For each station, those of the slots that were chosen."""
        self.rate_history: list[list[float]] = []

    def check(self, station: int, report: bytes) -> None:
        if report or self.timetable.counts[station]:
            self._read_sketches(station, report)

    def advance(self, reports: Sequence[bytes | None]) -> None:
        given = common_slot_count(reports)
        alone, alone_rays = np.zeros((1, self.network.users)), np.zeros((self.network.users, 2))
        users = np.vstack([self.timetable.users, np.full((given, len(reports)), NOBODY)])
        given_powers, working, starting = np.zeros((1, given, len(reports))), [], []
        for k, data in enumerate(reports):
            if not data:  # it is lost, or has no user
                continue
            report, scopes = self._read_sketches(k, data)
            mine = self.network.users_of(k)
            alone[0, mine], given_powers[0, :, k] = report.alone, report.given_powers
            users[len(self.timetable.users) :, k] = report.given_users
            if self.settings.direct_rays:
                alone_rays[mine] = report.alone_rays
            stand_ins = list(map(partial(self._stand_in, k, users[:, k]), scopes, report.sketches))
            working += stand_ins[: len(scopes) - given]
            starting += stand_ins[len(scopes) - given :]

        self.planner = planner = self._play(working, alone)
        if given:
            self._enter_start(planner, starting, users, given_powers)
        if self.settings.direct_rays:
            self._rate_rays(planner, working + starting, alone_rays)
        chosen = self._choice()
        parts: list[list[bytes]] = [[b""] * len(chosen.shares) for _ in reports]
        for each in working + starting:
            for place, x in zip(*_chosen_coefficients(each, chosen.origin), strict=True):
                if chosen.powers[place, each.station] > 0:
                    parts[each.station][place] = x.tobytes()
        self.coefficients = [b"".join(part) for part in parts]

    def choice(self) -> list[Packet]:
        head = wire.to_bytes(len(self._choice().shares), wire.COUNT)
        return [
            Packet(
                head + packet.data + x, packet.values + len(x) // 2, partial(_numbers, packet, x)
            )
            for packet, x in zip(super().choice(), self.coefficients, strict=True)
        ]

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"coefficients": self.coefficients}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.coefficients = saved["coefficients"]

    def _read_sketches(self, station: int, data: bytes) -> tuple[Report, list[Scope]]:
        mine, given = self.network.users_of(station), wire.given_slots(data)
        if not len(mine) or given > sketches.MOST_GIVEN:
            raise ValueError("it has no user, or its warm start has too many slots")
        scopes = sketches.scopes_of(self.timetable, station, self.antennas[station], given)
        report = Report.read(data, scopes, len(mine), self.settings.direct_rays)
        if not np.isin(report.given_users, mine).all():
            raise ValueError("its warm start serves a user of another station")
        return report, scopes

    def _stand_in(
        self, k: int, users: np.ndarray, scope: Scope, sketch: sketches.Sketch
    ) -> StandIn:
        links = self.network.links_from(k).start + scope.links
        own = self.network.is_direct[links]
        row, turns = sketch.links(own), self.network.link_user[links[own]].searchsorted(users)
        roots = steering.own_factors(*np.linalg.eigh(row[own]))
        served = OwnUsers(np.flatnonzero(own), roots, turns[scope.slots])
        return StandIn(k, scope.slots, links, row, sketch.mean, served, {})

    def _play(self, stand_ins: list[StandIn], alone: np.ndarray) -> Planner:
        """The rounds of `hub`, from its usual start."""
        layout = Layout(self.network, self.timetable.users)
        steer = partial(_steer_all, stand_ins, layout, 0)
        gains = steer(1, layout.at_victim(self.timetable.powers[None])[0])
        first = FirstReport(gains, alone, layout.users[:0], gains.own[:, :0])
        planner = Planner.from_first_reports(self.settings, self.weights, first)
        self._note(planner)
        while not planner.finished[0]:
            planner.advance(steer(planner.round + 1, wire.decode(planner.iterate.answer[0])))
            self._note(planner)
        self.converged = bool(planner.converged[0])
        return planner

    def _enter_start(
        self, planner: Planner, stand_ins: list[StandIn], users: np.ndarray, powers: np.ndarray
    ) -> None:
        """Each given beam is a sketch of one dimension. They join the pool last, as a good start
        would otherwise make the first rounds look like convergence.
        """
        slots = np.arange(len(self.timetable.users), len(users))
        layout = Layout(self.network, users[slots])
        gains = _steer_all(stand_ins, layout, slots[0], planner.round + 1, 0.0 * layout.link)
        counts = planner.pool.weights[:, layout.users] > 0
        planner.enter(SlotGains(layout, gains, self.settings.outage), powers * counts, slots)
        planner.pool.mix()
        self._note(planner)

    def _rate_rays(self, planner: Planner, stand_ins: list[StandIn], alone: np.ndarray) -> None:
        """The closing round of `hub`."""
        layout = shortlist(planner.pool)
        own, cross = np.zeros((*layout.users.shape, 2)), np.zeros((len(layout.link), 2))
        places = _places(layout)
        for each in stand_ins:
            entries, found = _chosen_coefficients(each, planner.pool.entries.origin[0])
            x, here = sketches.unit_directions(found), np.ix_(each.links, entries)
            heard = layout.cross[here]
            rays = rician.safe_ray_gains(each.row[:, None], each.mean[:, None], x, ~heard)
            gains = np.stack(rays, -1)
            cross[places[here][heard]] = gains[heard] * (1 + steering.SINGLE_SLACK)
            reached = self.network.link_user[each.links]
            link, entry = np.nonzero(reached[:, None] == layout.users[entries, each.station])
            own[entries[entry], each.station] = gains[link, entry] * (1 - steering.SINGLE_SLACK)
        by_station = [
            (alone[self.network.users_of(k)], own[:, k], part)
            for k, part in enumerate(np.split(cross, layout.ends[1:-1]))
        ]
        rate_exactly(planner.pool, layout, by_station, self.settings.outage, self.rest_share)
        self._note(planner)

    def _note(self, planner: Planner) -> None:
        self.planner = planner
        self.history.append(self.utility)
        self.rate_history.append(self.rates.tolist())


def _steer_all(
    stand_ins: list[StandIn], layout: Layout, first_slot: int, number: int, weights: np.ndarray
) -> Gains:
    """Round `number` of every station, for the weights (E,) of the layout's links.

    A direction is rounded before it is measured, so the gains are those of the beam that is sent.
    """
    table = np.zeros(layout.cross.shape)
    table[layout.cross] = weights
    own, codes = np.zeros(layout.users.shape), wire.encode_gains(0.0 * table)
    for each in stand_ins:
        slots = each.slots - first_slot
        cross = layout.cross[each.links[:, None], slots]
        x = steering.steer(each.row, each.served, table[each.links[:, None], slots])
        each.found[number] = sketches.round_directions(x)
        x = sketches.unit_directions(each.found[number])
        link, slot = np.nonzero(cross)
        gains = steering.measure_gains(each.row, each.served, cross, x)
        own[slots, each.station], codes[each.links[link], slots[slot]] = gains
    return Gains(own[None], codes[layout.cross][None])


def _places(layout: Layout) -> np.ndarray:
    """(L, S): where each of the layout's links stands among them all."""
    return np.cumsum(layout.cross).reshape(layout.cross.shape) - 1


def _chosen_coefficients(each: StandIn, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of some slots (C, 2) have their directions in this sketch, and those directions."""
    entries = np.flatnonzero((origin[:, 0] > 0) & np.isin(origin[:, 1], each.slots))
    found = [each.found[number][slot - each.slots[0]] for number, slot in origin[entries].tolist()]
    return entries, np.array(found, sketches.COEFFICIENT).reshape(-1, 2 * each.row.shape[-1])


def _numbers(packet: Packet, coefficients: bytes) -> list[Any]:
    assert packet.numbers
    return [*packet.numbers(), np.frombuffer(coefficients, sketches.COEFFICIENT)]
