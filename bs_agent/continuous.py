"""A station that runs until it is stopped, as a state machine. Each epoch gets a new `Station`.

It publishes an epoch's beams only once the coordinator knows how much they can disturb. So
wherever it is lost, the others know a bound on what it is sending.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bs_agent.acting import with_warm_start
from bs_agent.station import Station
from bs_agent.user_methods import MethodClass, method_for
from cobeam_base.caveats import Basis
from cobeam_base.errors import CobeamError
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import Transmission
from protocol import messages as m
from protocol.epochs import Attempt, Subnetwork
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Origin, describe
from protocol.runtime.effects import Effect, Exit, Notice, NoticeKind, Save, Send, Solve
from scenarios.rows import StationRow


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


class ContinuousStation:
    """A Save asks that `published` be put into effect. A restart needs only that and the row."""

    def __init__(
        self,
        job: Job,
        custom: MethodClass | None,
        row: StationRow | None,
        address: str,
        *,
        row_name: bytes = b"",
        published: Publication | None = None,
        secured: bool = False,
        code: bytes = b"",
    ):
        self.me = CENTRE if row is None else row.station
        self.published = published or Publication()
        self._job, self._custom, self._address, self._secured = job, custom, address, secured
        self._row, self._row_name = row, row_name
        served = [True for _ in job.network.users_of(self.me)] if row else []
        self._join = m.Join(m.WIRE_VERSION, 0, job.digest, address, None, served, code)
        self._attempt: Attempt | None = None
        self._station: Station | None = None
        self._number = self._serial = 0
        self._draft = Publication()  # of the attempt under way
        self._is_ready = False
        self._solves: list[float] = []  # when each solve that has not returned was handed out
        self._heard_at = self._spoke_at = -math.inf
        self._is_cut_off = False

    def start(self, now: float) -> list[Effect]:
        return self._report(now)

    def update(self, now: float, row: StationRow, name: bytes) -> list[Effect]:
        """Take a new row. An epoch under way ends with the row that it began with."""
        self._row, self._row_name = row, name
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
            text = f"{describe(self.me)} has lost its coordinator, and waits"
            effects.append(Notice(text, NoticeKind.LOST, COORDINATOR))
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
        if isinstance(message, m.Publish) and self._is_ready and message.attempt == self._number:
            self.published = replace(self._draft, epoch=message.epoch, stop=str(message.stop))
            self._attempt, self._station, self._is_ready = None, None, False
            return [Save(True), *self._report(now)]
        return []

    def _begin(self, now: float, epoch: m.Epoch) -> list[Effect]:
        if self.me in epoch.absent:
            raise m.ProtocolError("the epoch leaves its receiver out")
        self._number, self._is_ready, self._attempt = epoch.attempt, False, None
        try:
            subnetwork = Subnetwork(self._job, epoch)
            row = self._row and self._row_within(self._row, subnetwork)
            job, method = subnetwork.job, method_for(subnetwork.job, self._custom)
            self._station = Station(job, method, row, self._address, secured=self._secured)
        except CobeamError as error:  # a user's method may not take fewer stations
            text = f"{describe(self.me)} cannot begin an epoch: {error}"
            return [Notice(text, NoticeKind.EPOCH_FAILED, self.me)]
        self._attempt = Attempt(epoch.attempt, subnetwork, self._station)
        self._draft = Publication(
            row=self._row_name, absent=epoch.absent, basis=row.basis if row else "model"
        )
        return self._follow(now, self._attempt.start(now))

    def _row_within(self, row: StationRow, subnetwork: Subnetwork) -> StationRow:
        kept = np.isin(row.users, subnetwork.users)
        within = replace(
            row,
            station=subnetwork.stations.index(self.me),
            Q=row.Q[kept],
            noise=row.noise[kept],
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
        return with_warm_start(within, sent, self._job.method)

    def _follow(self, now: float, effects: list[Effect]) -> list[Effect]:
        """Pass on what the epoch's station does, and say so once it has its answer."""
        self._solves += [now for effect in effects if isinstance(effect, Solve)]
        assert self._station is not None and self._attempt is not None
        if self._is_ready or self._station.stop not in m.FINISHED:
            return effects
        users = self._attempt.subnetwork.users
        sent = [
            one._replace(user=NOBODY if one.user < 0 else int(users[one.user]))
            for one in self._station.transmissions
        ]
        self._draft, self._is_ready = replace(self._draft, transmissions=sent), True
        return [*effects, *self._report(now)]

    def _report(self, now: float) -> list[Effect]:
        self._serial, self._spoke_at = self._serial + 1, now
        status = m.Status(
            serial=self._serial,
            row=self._row_name,
            published=self.published.epoch,
            attempt=self._number,
            ready=self._is_ready,
            solved_row=self._draft.row,
            gains=self._largest_gains(),
        )
        is_known = now - self._heard_at < 1.5 * self._job.retry_s
        messages: list[m.Message] = [status] if is_known else [self._join, status]
        return [Send(COORDINATOR, m.encode(message), now) for message in messages]

    def _largest_gains(self) -> list[float]:
        """wᴴQw on each link, in W, at its largest over all that this station may be sending."""
        if self._row is None:
            return []
        sent = self.published.transmissions + (self._draft.transmissions if self._is_ready else [])
        beams = np.array([one.beam for one in sent]).reshape(len(sent), self._row.Q.shape[-1])
        gains = rayleigh.safe_gains(self._row.Q, beams[:, :, None], direct=False)  # rounded up
        return gains.max(axis=0, initial=0.0).tolist()
