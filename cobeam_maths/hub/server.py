"""The hub of one run, as the coordinator sees it: bytes in and bytes out."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths.hub import wire
from cobeam_maths.hub.planner import HubSettings, Iterate, Planner
from cobeam_maths.hub.pool import Choice, Entries, Pool, rate_exactly, shortlist
from cobeam_maths.hub.steering import FirstReport, Gains, stack_first_reports, stack_gains
from cobeam_maths.hub.timetable import Layout
from cobeam_maths.interface import HubProblem, Packet, RunSettings
from cobeam_maths.slots import Slot
from cobeam_maths.utility import mean_rate


class PricingHub:
    """A `Hub`. It reads a lost station's report as one of zeros."""

    def __init__(self, problem: HubProblem, run: RunSettings) -> None:
        self.settings = HubSettings(problem.network, run, problem.outage, problem.direct_rays)
        self.timetable, self.network = self.settings.timetable, problem.network
        self.weights, self.rest_share = problem.weights[None], problem.rest_share
        self.planner: Planner | None = None
        self.shortlist: Layout | None = None
        """The slots of the closing round, once it has begun."""
        self.lost = np.zeros(self.network.stations, bool)
        self.history: list[float] = []
        self.converged = False
        self._checked: dict[int, tuple[bytes, Any]] = {}
        """This round's reports that have been read already, with what they hold."""
        self.steps = self.network.stations

    def check(self, station: int, report: bytes) -> None:
        self._checked[station] = report, self._read(station, report)

    def advance(self, reports: Sequence[bytes | None]) -> list[Packet] | None:
        newly_lost = np.array([report is None for report in reports]) & ~self.lost
        self.lost = self.lost | newly_lost
        heard = [None if lost else report for lost, report in zip(self.lost, reports, strict=True)]
        if self.planner is None:
            first = self._first_reports(heard)
            self.planner = Planner.from_first_reports(
                self.settings, self.weights, first, self.rest_share
            )
        else:
            if newly_lost.any():
                self.planner.lose(np.flatnonzero(newly_lost))
            parts = [self._read(station, report) for station, report in enumerate(heard)]
            if self.shortlist is None:
                self.planner.advance(stack_gains(parts))
            else:
                outage = self.settings.outage
                rate_exactly(self.planner.pool, self.shortlist, parts, outage, self.rest_share)
        self.history.append(self.utility)
        self._checked = {}
        if self.shortlist is not None:
            return None
        if not self.planner.finished[0]:
            return self._weights(self.planner)
        self.converged = bool(self.planner.converged[0])
        if not self.settings.direct_rays:
            return None
        self.shortlist = shortlist(self.planner.pool)
        return self._closing_requests(self.planner.pool, self.shortlist)

    @property
    def rates(self) -> np.ndarray:
        return self.planner.pool.promised()[0] if self.planner else np.zeros(self.network.users)

    @property
    def utility(self) -> float:
        weights = self.planner.pool.weights if self.planner else self.weights
        return float(mean_rate(self.rates, weights[0], self.settings.beta))

    def choice(self) -> list[Packet]:
        chosen = self._choice()
        records = np.zeros(chosen.users.T.shape, wire.CHOSEN)
        records["round"], records["slot"] = chosen.origin.T
        records["share"], records["in_turn"] = chosen.shares, chosen.in_turn
        records["user"], records["power"] = chosen.users.T, chosen.powers.T
        records["rate"] = chosen.rates.T
        values = wire.CHOSEN_VALUES * len(chosen.shares)
        counted = records[["slot", "share", "power", "rate"]]
        return [Packet(row.tobytes(), values, counted[k].tolist) for k, row in enumerate(records)]

    def plan(self) -> list[Slot]:
        chosen = self._choice()
        return chosen.slots(np.zeros((*chosen.users.shape, 0), complex))

    def saved(self) -> dict[str, Any]:
        saved = {"history": list(self.history), "converged": self.converged, "lost": self.lost}
        if (planner := self.planner) is None:
            return saved
        pool = planner.pool
        return saved | {
            "round": planner.round,
            "given": planner.given,
            "users": planner.layout.users,
            "shortlist": self.shortlist.users if self.shortlist else None,
            "iterate": _copy_arrays(vars(planner.iterate)),
            "entries": _copy_arrays(pool.entries._asdict()),
            "pool": {"weights": pool.weights, "alone": pool.alone, "shares": pool.shares},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.history, self.converged = list(saved["history"]), saved["converged"]
        self.lost = saved["lost"]
        if "round" in saved:
            entries = Entries(**_copy_arrays(saved["entries"]))
            pool = Pool(
                self.timetable,
                self.settings.beta,
                self.settings.cap,
                entries=entries,
                **saved["pool"],
            )
            layout = Layout(self.network, saved["users"])
            iterate = Iterate(**_copy_arrays(saved["iterate"]))
            number, given = saved["round"], saved["given"]
            self.planner = Planner(self.settings, layout, pool, iterate, number, given)
            if saved["shortlist"] is not None:
                self.shortlist = Layout(self.network, saved["shortlist"])

    def _choice(self) -> Choice:
        return self.planner.pool.choice(0) if self.planner else Choice.silence(self.timetable)

    def _weights(self, planner: Planner) -> list[Packet]:
        layout, packets = planner.layout, []
        answer, ends = planner.iterate.answer[0], layout.ends.tolist()
        # After a warm start, only the hub knows whom every station serves in the working slots.
        tell_links = planner.round == 1 and planner.given and not self.timetable.has_full_time
        for station in range(self.network.stations):
            weights, head = answer[ends[station] : ends[station + 1]], wire.WEIGHTS
            if tell_links:
                cross = layout.cross[self.network.links_from(station)]
                head = wire.LINKS_AND_WEIGHTS + wire.bits_to_bytes(cross)
            data = head + weights.tobytes()
            packets.append(Packet(data, len(weights), partial(wire.decode, weights)))
        return packets

    def _closing_requests(self, pool: Pool, layout: Layout) -> list[Packet]:
        records = np.zeros(layout.users.T.shape, wire.ORIGIN)
        records["round"], records["slot"] = pool.entries.origin[0].T
        records["user"] = layout.users.T
        head, packets = wire.CLOSING + wire.to_bytes(len(layout.users), wire.COUNT), []
        for station, row in enumerate(records):
            cross = layout.cross[self.network.links_from(station)]
            data = head + row.tobytes() + wire.bits_to_bytes(cross)
            packets.append(Packet(data, len(row), row["slot"].tolist))
        return packets

    def _first_reports(self, reports: Sequence[bytes | None]) -> FirstReport:
        given = common_slot_count(reports)
        parts = [
            self._read(k, report) if report else self._read_first(k, report, given)
            for k, report in enumerate(reports)
        ]
        return stack_first_reports(parts, self.timetable)

    def _read(self, station: int, report: bytes | None) -> Any:
        if station in self._checked and self._checked[station][0] is report:
            return self._checked[station][1]
        if self.planner is None:
            return self._read_first(station, report, wire.given_slots(report) if report else 0)
        layout = self.shortlist or self.planner.layout
        slots, links = len(layout.users), int(layout.ends[station + 1] - layout.ends[station])
        reader = self._reader(station, report)
        if self.shortlist is None:
            return _read_gains(reader, slots, links)
        gains = reader.take_gains(
            wire.RAY_GAIN, 2 * (self.timetable.counts[station] + slots + links)
        )
        reader.end()
        return gains.reshape(-1, 2)

    def _read_first(self, station: int, report: bytes | None, given: int) -> FirstReport:
        reader, timetable = self._reader(station, report), self.timetable
        reader.take(wire.COUNT, 1)
        alone = reader.take_gains(wire.REAL, timetable.counts[station])
        powers, users = reader.take_gains(wire.REAL, given, 1.0), reader.take(wire.USER, given)
        if not report:
            users = np.full(given, self.network.own_users[0, station])
        elif not set(users.tolist()) <= set(self.network.users_of(station).tolist()):
            raise ValueError("its warm start serves a user of another station")
        cross = timetable.first_links(station, given)
        slots, links = cross.shape[1], int(np.count_nonzero(cross))
        mrt_cross = reader.take(wire.CODE, int(timetable.mrt_links(station).sum()))
        gains = _read_gains(reader, slots, links)
        return FirstReport(gains, alone[None], users, powers[None], mrt_cross[None])

    def _reader(self, station: int, report: bytes | None) -> wire.Reader:
        if report is None or (not report and not self.timetable.counts[station]):
            return wire.Zeros(b"")
        return wire.Reader(report)


def common_slot_count(reports: Sequence[bytes | None]) -> int:
    """How many slots the warm start has, from the stations' first reports."""
    counts = {wire.given_slots(report) for report in reports if report} or {0}
    if len(counts) > 1:
        raise InputError(
            "the stations' warm starts have different numbers of slots. Give every station "
            "its part of the same result, or none."
        )
    return counts.pop()


def _read_gains(reader: wire.Reader, slots: int, links: int) -> Gains:
    gains = Gains(reader.take_gains(wire.REAL, slots)[None], reader.take(wire.CODE, links)[None])
    reader.end()
    return gains


def _copy_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.array(array) for name, array in arrays.items()}
