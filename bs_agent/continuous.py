"""A station that runs until it is stopped, as a state machine. Each epoch gets a new `Station`.

It publishes an epoch's beams only once the coordinator knows how much they can disturb. So
wherever it is lost, the others know a bound on what it is sending.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bs_agent.acting import needs_reviving, revived, with_warm_start
from bs_agent.station import Station
from bs_agent.user_methods import MethodClass, made_in_time, method_for
from cobeam_base.caveats import Basis
from cobeam_base.errors import CobeamError, RunError
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import Transmission
from protocol import messages as m
from protocol.epochs import Attempt, Meter, Subnetwork
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Origin, describe
from protocol.runtime.effects import Effect, Exit, Notice, Save, Send, Solve
from scenarios.rows import StationRow

_RECENT_ROWS = 32  # more than can come while a message goes to the coordinator and back


class FedRow(NamedTuple):
    row: StationRow
    name: bytes
    written_at: float


@dataclass(frozen=True)
class Publication:
    """What a station sends in an epoch, with the deployment's numbers for users."""

    epoch: int = 0
    transmissions: list[Transmission] = field(default_factory=list)
    stop: str = ""
    row: bytes = b""
    """The name of the row that it was worked out for."""
    absent: list[int] = field(default_factory=list)
    basis: Basis = "model"
    valid_until: float = -math.inf
    """Before this time, the coordinator cannot have gone on without the station."""


class ContinuousStation:
    """A Save asks that `published` be put into effect. A restart needs only that and the row."""

    def __init__(
        self,
        job: Job,
        custom: MethodClass | None,
        fed: FedRow | None,
        address: str,
        *,
        published: Publication | None = None,
        secured: bool = False,
        code: bytes = b"",
    ):
        self.me = CENTRE if fed is None else fed.row.station
        self.published = published or Publication()
        self.rows_rejected = 0
        """The driver counts them, for the coordinator's monitor."""
        self._job, self._custom, self._address, self._secured = job, custom, address, secured
        self._recent = deque([fed] if fed else [], _RECENT_ROWS)
        self._meter = Meter(self.me)
        own_users = job.network.users_of(self.me).tolist() if fed else []
        self._usual_rest = [job.rest[user] if job.rest else 0.0 for user in own_users]
        served = [True] * len(own_users)
        self._join = m.Join(m.WIRE_VERSION, 0, job.digest, address, None, served, code)
        self._attempt: Attempt[Station] | None = None
        self._number = self._serial = 0
        self._draft = Publication()  # of the attempt under way
        self._is_ready = False
        self._solves: list[float] = []  # when each solve that has not returned was handed out
        self._heard_at = self._spoke_at = -math.inf
        self._is_cut_off = False

    def start(self, now: float) -> list[Effect]:
        return self._report(now)

    def update(self, now: float, fed: FedRow) -> list[Effect]:
        """Take a new row. An epoch under way ends with the row that it began with."""
        self._recent.append(fed)
        return self._report(now)

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        try:
            message = m.decode(frame)
            if origin and isinstance(message, m.Within) and self._attempt:
                return self._follow(now, self._attempt.receive(now, origin, message))
            if origin and origin.node == COORDINATOR:
                return self._from_coordinator(now, message)
        except m.ProtocolError:
            pass
        return []

    def tick(self, now: float) -> list[Effect]:
        job, effects = self._job, list[Effect]()
        if self._solves and now - self._solves[0] > job.settings.solve_deadline + job.silence_s:
            return [Exit("a solve never returned, and only a restart can end it")]
        if self._attempt:
            effects += self._follow(now, self._attempt.tick(now))
        if now - self._spoke_at > job.retry_s:
            effects += self._report(now)
        if job.silence_s < now - self._heard_at < math.inf and not self._is_cut_off:
            self._is_cut_off = True
            effects.append(Notice(f"{describe(self.me)} has lost its coordinator, and waits"))
        return effects

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        self._solves.pop(0)
        if self._attempt is None:
            return []
        return self._follow(now, self._attempt.solved(now, tag, answer, took))

    def interrupt(self, now: float) -> list[Effect]:
        return [Exit()]

    def _from_coordinator(self, now: float, message: m.Message) -> list[Effect]:
        self._heard_at, self._is_cut_off = now, False
        if isinstance(message, m.Refusal):
            return [Exit(f"refused by the coordinator: {message.reason}")]
        if isinstance(message, m.Epoch) and message.attempt > self._number:
            return self._begin(now, message)
        return self._publish(now, message) if isinstance(message, m.Publish) else []

    def _publish(self, now: float, order: m.Publish) -> list[Effect]:
        """Put the answer into effect, or else renew the promises of the last one.

        They count from when the coordinator last heard this station, so that an order that has
        waited in a frozen process renews nothing.
        """
        until = -math.inf if order.at is None else min(order.at, now) + self._job.silence_s
        if self._is_ready and order.attempt == self._number:
            self.published = replace(
                self._draft, epoch=order.epoch, stop=str(order.stop), valid_until=until
            )
            self._attempt, self._is_ready = None, False
            return [Save(True), *self._report(now)]
        is_due = until > self.published.valid_until + self._job.retry_s / 2
        if not (is_due and order.epoch == self.published.epoch):
            return []
        self.published = replace(self.published, valid_until=until)
        return [Save()]

    def _begin(self, now: float, epoch: m.Epoch) -> list[Effect]:
        if self.me in epoch.absent:
            raise m.ProtocolError("the epoch leaves its receiver out")
        self._number, self._is_ready, self._attempt = epoch.attempt, False, None
        try:
            subnetwork = Subnetwork(self._job, epoch, self.me)
            fed = None if self.me == CENTRE else self._newest_row_for(subnetwork)
            row = self._row_within(fed.row, subnetwork) if fed else None
            job = subnetwork.job
            station = made_in_time(job, lambda: self._new_station(job, row), "deadline")
        except CobeamError as error:  # a user's method may not take fewer stations
            return [Notice(f"{describe(self.me)} cannot begin an epoch: {error}")]
        self._meter.follow(station.state.ledger)
        self._attempt = Attempt(subnetwork, station, self._meter)
        if fed:
            self._draft = Publication(row=fed.name, absent=epoch.absent, basis=fed.row.basis)
        return self._follow(now, self._attempt.start(now))

    def _new_station(self, job: Job, row: StationRow | None) -> Station:
        method = method_for(job, self._custom)
        return Station(job, method, row, self._address, secured=self._secured)

    def _newest_row_for(self, subnetwork: Subnetwork) -> FedRow:
        """A row with another `rest` than the other stations were told waits for the next epoch."""
        told = subnetwork.unlisted[self._job.network.users_of(self.me)].tolist()
        fitting = [fed for fed in self._recent if self._own_rest(fed.row) == told]
        if not fitting:
            raise RunError("its rows come faster than the coordinator can hear of them")
        return fitting[-1]

    def _own_rest(self, row: StationRow) -> list[float]:
        return row.rest[self._job.network.serving[row.users] == self.me].tolist()

    def _row_within(self, row: StationRow, subnetwork: Subnetwork) -> StationRow:
        kept = np.isin(row.users, subnetwork.users)
        within = replace(
            row,
            station=subnetwork.stations.index(self.me),
            Q=row.Q[kept],
            noise=row.noise[kept] + subnetwork.added_noise[row.users[kept]],
            users=subnetwork.users.searchsorted(row.users[kept]),
            rest=subnetwork.rest[row.users[kept]],
            mean=None if row.mean is None else row.mean[kept],
            start=None,
        )
        if not (subnetwork.job.settings.warm_start and self.published.transmissions):
            return within
        sent = []
        for one in self.published.transmissions:
            user = NOBODY if one.user == NOBODY else int(subnetwork.users.searchsorted(one.user))
            excess = np.linalg.norm(one.beam) / math.sqrt(row.power)  # the limit may be lower now
            sent.append(one._replace(user=user, beam=one.beam / max(float(excess), 1.0)))
        if needs_reviving(self._job):
            sent = revived(within, sent)
        return with_warm_start(within, sent, self._job.method)

    def _follow(self, now: float, effects: list[Effect]) -> list[Effect]:
        """Pass on what the epoch's station does, and say so once it has its answer."""
        self._solves += [now for effect in effects if isinstance(effect, Solve)]
        assert self._attempt is not None
        station, users = self._attempt.machine, self._attempt.subnetwork.users
        if self._is_ready or station.stop not in m.FINISHED:
            return effects
        sent = [
            one._replace(user=NOBODY if one.user < 0 else int(users[one.user]))
            for one in station.transmissions
        ]
        self._draft, self._is_ready = replace(self._draft, transmissions=sent), True
        return [*effects, *self._report(now)]

    def _report(self, now: float) -> list[Effect]:
        self._serial, self._spoke_at = self._serial + 1, now
        fed = self._recent[-1] if self._recent else None
        unlisted = self._own_rest(fed.row) if fed else []
        status = m.Status(
            serial=self._serial,
            row=fed.name if fed else b"",
            published=self.published.epoch,
            attempt=self._number,
            ready=self._is_ready,
            solved_row=self._draft.row,
            gains=self._largest_gains(fed.row) if fed else [],
            at=now,
            row_age_s=max(now - fed.written_at, 0.0) if fed else 0.0,
            rejected=self.rows_rejected,
            sent=self._meter.totals,
            unlisted=[] if unlisted == self._usual_rest else unlisted,
        )
        is_known = now - self._heard_at < 1.5 * self._job.retry_s
        messages: list[m.Message] = [status] if is_known else [self._join, status]
        return [self._meter.count(Send(COORDINATOR, m.encode(one), now)) for one in messages]

    def _largest_gains(self, row: StationRow) -> list[float]:
        """wᴴQw on each link, in W, at its largest over all that this station may be sending."""
        sent = self.published.transmissions + (self._draft.transmissions if self._is_ready else [])
        beams = np.array([one.beam for one in sent]).reshape(len(sent), row.Q.shape[-1])
        gains = rayleigh.safe_gains(row.Q, beams[:, :, None], direct=False)  # rounded up
        return gains.max(axis=0, initial=0.0).tolist()
