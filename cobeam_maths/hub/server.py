"""The hub of one run, as the coordinator sees it: bytes in and bytes out."""

from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths.hub import steering, wire
from cobeam_maths.hub.planner import Planner
from cobeam_maths.hub.pool import Choice, Entries, HubSettings, Pool
from cobeam_maths.hub.steering import FirstReport, Gains, RayGains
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
        self.lost_count = 0
        self.history: list[float] = []
        self.converged = False
        self.steps = self.network.stations
        self._heard: dict[int, Any] = {}
        """What this round's reports hold, by station."""

    def receive(self, station: int, report: bytes) -> None:
        reader = wire.Reader(report)
        if self.timetable.counts[station]:
            self._heard[station] = self._read(station, reader)
        else:
            reader.end()

    def advance(self, lost: Collection[int]) -> list[Packet] | None:
        heard, timetable, zeros = self._take_reports(lost), self.timetable, wire.Zeros(b"")
        if self.planner is None:
            given = common_slot_count(heard.values())
            firsts = [heard.get(k) or self._read_first(k, zeros, given) for k in timetable.busy]
            first = steering.stack_first_reports(firsts, timetable)
            self.planner = Planner.from_first_reports(
                self.settings, self.weights, first, self.rest_share
            )
        else:
            if len(lost) > self.lost_count:
                self.planner.lose(list(lost))
            parts = [heard.get(k) or self._read(k, zeros) for k in timetable.busy]
            if self.shortlist is None:
                self.planner.advance(steering.stack_gains(parts, timetable))
            else:
                gains = steering.stack_ray_gains(parts, timetable)
                self.planner.pool.rate_exactly(self.shortlist, gains, self.rest_share)
        self.lost_count = len(lost)
        self.history.append(self.utility)
        if self.shortlist is not None:
            return None
        if not self.planner.finished[0]:
            return self._weights(self.planner)
        self.converged = bool(self.planner.converged[0])
        if not self.settings.direct_rays:
            return None
        self.shortlist = self.planner.pool.shortlist()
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
        sent = chosen.users.T, chosen.in_turn, chosen.shares, chosen.powers.T, chosen.rates.T
        records = wire.records(wire.CHOSEN, *chosen.origin.T, *sent)
        values = wire.CHOSEN_VALUES * len(chosen.shares)
        counted = records[["slot", "share", "power", "rate"]]
        return [Packet(row.tobytes(), values, counted[k].tolist) for k, row in enumerate(records)]

    def plan(self) -> list[Slot]:
        chosen = self._choice()
        return chosen.slots(np.zeros((*chosen.users.shape, 0), complex))

    def saved(self) -> dict[str, Any]:
        saved = {"history": self.history, "converged": self.converged, "lost": self.lost_count}
        if (planner := self.planner) is None:
            return saved
        return saved | {
            "planner": _numbers_in(planner),
            "users": planner.layout.users,
            "pool": _numbers_in(planner.pool),
            "entries": planner.pool.entries,
            "shortlist": self.shortlist.users if self.shortlist else None,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.history, self.converged = saved["history"], saved["converged"]
        self.lost_count = saved["lost"]
        if "planner" in saved:
            layout = Layout(self.network, saved["users"])
            pool = Pool(self.settings, Entries(*saved["entries"]), **saved["pool"])
            self.planner = Planner(self.settings, layout, pool, **saved["planner"])
            if saved["shortlist"] is not None:
                self.shortlist = Layout(self.network, saved["shortlist"])

    def _choice(self) -> Choice:
        return self.planner.pool.choice() if self.planner else Choice.silence(self.timetable)

    def _weights(self, planner: Planner) -> list[Packet]:
        layout, packets = planner.layout, []
        answer, ends = planner.answer[0], layout.ends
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
        records = wire.records(wire.ORIGIN, *pool.entries.origin[0].T, layout.users.T)
        head, packets = wire.CLOSING + wire.to_bytes(len(layout.users), wire.COUNT), []
        for station, row in enumerate(records):
            cross = layout.cross[self.network.links_from(station)]
            data = head + row.tobytes() + wire.bits_to_bytes(cross)
            packets.append(Packet(data, len(row), row["slot"].tolist))
        return packets

    def _take_reports(self, lost: Collection[int]) -> dict[int, Any]:
        """A station may have reported just before it was lost."""
        heard, self._heard = self._heard, {}
        return {k: heard[k] for k in self.timetable.busy if k not in lost}

    def _read(self, station: int, reader: wire.Reader) -> Any:
        if self.planner is None:
            return self._read_first(station, reader, reader.take_count())
        layout = self.shortlist or self.planner.layout
        slots, links = len(layout.users), layout.ends[station + 1] - layout.ends[station]
        if self.shortlist is None:
            return _read_gains(reader, slots, links)
        users = self.timetable.counts[station]
        gains = reader.take_gains(wire.RAY_GAIN, 2 * (users + slots + links)).reshape(-1, 2)
        reader.end()
        return RayGains(gains[:users], gains[users : users + slots], gains[users + slots :])

    def _read_first(self, station: int, reader: wire.Reader, given: int) -> FirstReport:
        timetable, mine = self.timetable, self.network.users_of(station)
        alone = reader.take_gains(wire.REAL, len(mine))
        powers, users = reader.take_gains(wire.REAL, given, 1.0), reader.take(wire.USER, given)
        if isinstance(reader, wire.Zeros):
            users[:] = mine[0]
        wire.check_given_users(users, mine)
        cross = timetable.first_links(station, given)
        mrt_cross = reader.take(wire.CODE, int(timetable.mrt_links(station).sum()))
        gains = _read_gains(reader, cross.shape[1], int(cross.sum()))
        return FirstReport(gains, alone[None], users, powers, mrt_cross[None])


def common_slot_count(reports: Iterable[Any]) -> int:
    """How many slots the warm start has, from the stations' first reports."""
    counts = {len(report.given_users) for report in reports} or {0}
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


def _numbers_in(part: Planner | Pool) -> dict[str, Any]:
    return {name: each for name, each in vars(part).items() if isinstance(each, np.ndarray | int)}
