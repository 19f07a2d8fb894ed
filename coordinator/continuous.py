"""A coordinator that runs until it is stopped, as a state machine. Each epoch gets a new one.

An epoch begins when a row has changed, or a station has come or gone. When every station holds
its answer, and has said how much that can disturb, the coordinator saves this and has them
publish. Until then nothing has changed on the air, so a troubled attempt is simply dropped.
"""

import math

import numpy as np
from msgspec import Struct, field, structs

from cobeam_base import records
from cobeam_base.caveats import Basis
from cobeam_base.stop import Stop
from coordinator.machine import Coordinator
from coordinator.record import Ending, RunStatus, ServiceStatus
from coordinator.roster import Presence, Refused, Roster
from coordinator.sequencer import Promises
from protocol import messages as m
from protocol.backhaul.ledger import Totals
from protocol.epochs import Attempt, Meter, Subnetwork, users_told
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Origin, describe
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Exit, Notice, Save, Send

_REST_DEADLINES = 5  # how long whatever has spoilt an epoch is left alone, in deadlines
_MOST_NOTICES = 100
_MERGE_SHARE = 0.05  # of `retry_s`: how long a new row waits for those of the other stations


class _EpochFigures(Struct, frozen=True, kw_only=True):
    epoch: int = 0
    attempt: int = 0
    stop: Stop | None = None
    absent: list[int] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    """For each user. Those of absent stations are promised nothing."""
    utility: float = 0.0
    rounds: int = 0
    warm: bool = False
    seconds: float = 0.0
    basis: Basis | None = None


class Summary(_EpochFigures, frozen=True, kw_only=True):
    """An epoch that was published."""

    rows: dict[int, bytes] = field(default_factory=dict)
    """The name of each station's row. An absent station's is the last that it told of."""


class EpochRecord(_EpochFigures, frozen=True, kw_only=True):
    """A Summary, as epoch.json holds it."""

    rows: list[str | None]
    saved: str
    unpromised: list[int] | None = None
    """The users who hear an absent station. Their rates are only estimates."""
    valid_until: float | None = None
    """In seconds since 1970. It is renewed while every agent of the epoch is in touch."""


# Format 2 only added fields, which format 1 leaves unknown.
EPOCH = records.Kind(
    "epoch", EpochRecord, "epoch_format", "The next epoch writes it again.", (dict,)
)


class ContinuousState(Struct):
    """All that a restart needs. It outlives an upgrade, so a new field needs a default."""

    last: Summary = field(default_factory=Summary)
    gains: dict[int, list[float]] = field(default_factory=dict)
    """On each link of a station, the most that it may be sending, W."""
    published_at: dict[int, float] = field(default_factory=dict)
    """When each station last got new beams."""


class ContinuousCoordinator:
    def __init__(
        self,
        job: Job,
        run: int,
        *,
        secured: bool = False,
        code: bytes = b"",
        saved: bytes | None = None,
    ):
        self.state = storage.unpack(saved, ContinuousState) if saved else ContinuousState()
        self._rows = dict(self.last.rows)
        self._job, self._run, self._secured = job, run, secured
        self._roster = Roster(job, code, {})
        self._statuses: dict[int, m.Status] = {}  # of the agents that are not lost
        self._open: Attempt[Coordinator] | None = None
        self._opened_with: dict[int, bytes] = {}  # `_rows`, as they were when that began
        self._attempts = self.last.attempt
        self._left_out: dict[int, tuple[float, bytes | None]] = {}  # until when, or which row goes
        self._restarted: set[int] = set()  # those that spoilt an attempt since the last epoch
        self._failed: tuple[float, object] = (-math.inf, None)  # until when, and with what
        self._told: dict[str, float] = {}
        self._meter = Meter(COORDINATOR)
        self._sent: dict[int, Totals] = {}  # by agent, since this process began
        self._rejected: dict[int, int] = {}
        self._written_at: dict[int, float] = {}  # of each station's newest row
        self._merge_until: float | None = None
        self._ticked_at = self._gather_until = math.nan

    @property
    def last(self) -> Summary:
        return self.state.last

    @property
    def promises_stand(self) -> bool:
        """Whether there is an epoch, and every agent that took part in it is still in touch."""
        lost = set(self._job.agents) - self._statuses.keys()
        return bool(self.last.epoch) and lost.issubset(self.last.absent)

    def start(self, now: float) -> list[Effect]:
        self._ticked_at, self._gather_until = now, now + self._job.silence_s
        return []

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        if origin is None:
            return []
        try:
            return self._dispatch(now, origin, m.decode(frame)) + self._advance(now)
        except (Refused, m.VersionError) as error:
            refusal = Send(origin.node, m.encode(m.Refusal(str(error))), now, origin.process)
            return [*self._tell_seldom(now, f"refused a process: {error}"), refusal]
        except m.ProtocolError:
            return []

    def tick(self, now: float) -> list[Effect]:
        silence_s, heard_at = self._job.silence_s, self._roster.heard_at
        if now - self._ticked_at > silence_s / 2:  # it was this process that stood still
            heard_at.update(dict.fromkeys(self._statuses, now))
        self._ticked_at = now
        effects: list[Effect] = []
        for node in [node for node in self._statuses if now - heard_at[node] > silence_s]:
            effects += self._lose(node)
        if self._open:
            effects += self._open.tick(now)
        return effects + self._advance(now)

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        effects = self._open.solved(now, tag, answer, took) if self._open else []
        return effects + self._advance(now)

    def interrupt(self, now: float) -> list[Effect]:
        return [Exit()]

    def saved(self) -> bytes:
        return storage.pack(self.state)

    def status(self) -> RunStatus:
        """Its traffic is all that was sent since this process began, in IP bytes."""
        last, heard_at = self.last, self._roster.heard_at
        silent_s = self._roster.silent_s(self._ticked_at)
        presence = dict.fromkeys(self._job.agents, Presence.AWAITED)
        presence |= dict.fromkeys(heard_at.keys() - self._roster.members.keys(), Presence.LOST)
        for node in self._statuses:
            presence[node] = self._roster.presence(silent_s[node])
            if not self._may_take_part(self._ticked_at, node):
                presence[node] = Presence.LEFT_OUT
        sequencer = self._open.machine.sequencer if self._open else None
        return RunStatus(
            phase="solving" if self._open else "idle" if last.epoch else "joining",
            promises=Promises(np.array(last.rates), last.utility) if last.epoch else None,
            basis=last.basis,
            presence=presence,
            silent_s=silent_s,
            sent=self._sent | {COORDINATOR: self._meter.totals},
            round=sequencer.grant.round if sequencer else 0,
            epoch=last.epoch,
            service=ServiceStatus(
                row_age_s=self._ages(self._written_at),
                beam_age_s=self._ages(self.state.published_at),
                rows_rejected=dict(self._rejected),
                epoch_s=last.seconds,
                unpromised_users=len(self._job.users_hearing(last.absent)),
            ),
        )

    def _ages(self, times: dict[int, float]) -> dict[int, float]:
        return {station: max(self._ticked_at - then, 0.0) for station, then in times.items()}

    def _dispatch(self, now: float, origin: Origin, message: m.Message) -> list[Effect]:
        if not self._roster.holds(origin):
            return self._admit(now, origin, message) if isinstance(message, m.Join) else []
        self._roster.heard_at[origin.node] = now
        if isinstance(message, m.Status):
            return self._note(now, origin.node, message)
        if isinstance(message, m.Within) and self._open:
            effects, ending = self._open.receive(now, origin, message), self._open.machine.ending
            if ending and ending.cause is Stop.METHOD_FAILED:  # so this was a Failure
                return self._give_up(now, ending, failed=origin.node)
            return effects
        return []

    def _admit(self, now: float, origin: Origin, join: m.Join) -> list[Effect]:
        node = origin.node
        is_known = node in self._roster.members or node in self.state.gains
        if not self._roster.admit(now, origin, join, self._run, block=-1):
            return []
        effects: list[Effect] = [Notice.joined(node, is_known)]
        self._statuses.pop(node, None)
        self._left_out.pop(node, None)
        if self._open and node in self._open.subnetwork.agents:
            self._open = None
            if node in self._restarted:  # it may die in every epoch, and must not stop the others
                effects += self._leave_out(now, node, f"{describe(node)} keeps restarting")
            self._restarted.add(node)
        self._gather_until = max(self._gather_until, now + self._job.retry_s)  # for its Status
        return effects

    def _note(self, now: float, node: int, status: m.Status) -> list[Effect]:
        earlier = self._statuses.get(node)
        if earlier and status.serial <= earlier.serial:
            return []
        if node != CENTRE:
            self._note_row(now, node, status)
        # A process counts from its own start, and may have outlived its last admission.
        added = np.subtract(status.sent, earlier.sent if earlier else status.sent)
        self._sent[node] = Totals(*(added + self._sent.get(node, Totals())).tolist())
        self._statuses[node] = status
        self._attempts = max(self._attempts, status.attempt)
        if (
            self._open
            and node in self._open.subnetwork.agents
            and status.attempt < self._open.number
        ):
            return [self._send_opening(now, node, self._open.subnetwork.epoch)]
        return [self._send_publication(now, node, self.promises_stand)]

    def _note_row(self, now: float, node: int, status: m.Status) -> None:
        network = self._job.network
        links, users = network.links_from(node), len(network.users_of(node))
        fits = len(status.gains) == links.stop - links.start and len(status.unlisted) in (0, users)
        if not fits or min(status.gains + status.unlisted, default=0) < 0:
            raise m.ProtocolError("the status does not fit the station's links")
        if status.row != self._rows.get(node) and self._merge_until is None:
            self._merge_until = now + _MERGE_SHARE * self._job.retry_s
        self.state.gains[node], self._rows[node] = status.gains, status.row
        self._written_at[node], self._rejected[node] = now - status.row_age_s, status.rejected

    def _send_opening(self, now: float, node: int, opening: m.Epoch) -> Send:
        told = users_told(self._job, node).tolist() if opening.unlisted else []
        own = structs.replace(opening, unlisted=[opening.unlisted[user] for user in told])
        return self._send(now, node, own)

    def _send_publication(self, now: float, node: int, stands: bool) -> Send:
        last, took_part = self.last, node not in self.last.absent
        at = self._statuses[node].at if took_part and stands else None
        order = m.Publish(last.attempt if took_part else 0, last.epoch, last.stop, at)
        return self._send(now, node, order)

    def _advance(self, now: float) -> list[Effect]:
        if self._open is None:
            return self._begin(now)
        inner, number = self._open.machine, self._open.number
        if inner.ending:
            return self._give_up(now, inner.ending)
        if inner.record is None:
            return []
        statuses = [self._statuses[node] for node in self._open.subnetwork.agents]
        if all(status.ready and status.attempt == number for status in statuses):
            return self._publish(now, self._open)
        return []

    def _begin(self, now: float) -> list[Effect]:
        job, last = self._job, self.last
        if len(self._statuses) < len(job.agents) and now < self._gather_until:
            return []
        present = {n: status for n, status in self._statuses.items() if self._may_take_part(now, n)}
        if any(self._has_yet_to_publish(node) for node in present):
            return []
        absent = [k for k in range(job.stations) if k not in present]
        published = {status.published for node, status in present.items() if node != CENTRE}
        is_current = published == {last.epoch} and (absent, self._rows) == (last.absent, last.rows)
        # Rows that are fed together arrive a little apart, and should not cost two epochs.
        awaits_rows = any(self._rows[k] == last.rows.get(k) for k in present if k != CENTRE)
        if awaits_rows and now < (self._merge_until or -math.inf):
            return []
        self._merge_until = None
        has_failed = now < self._failed[0] and self._failed[1] == (absent, self._rows)
        if is_current or has_failed or (job.method.has_centre and CENTRE not in present):
            return []
        if not np.isin(job.network.serving, list(present)).any():
            return []
        self._attempts += 1
        rest = self._rest_for(absent)
        disturbed = np.flatnonzero(rest)
        warm = len(published) == 1 and 0 not in published and "warm_start" in job.method.options
        bounds = rest[disturbed].tolist()
        unserved = [job.network.users_of(station).tolist() for station in absent]
        opening = m.Epoch(
            self._attempts, warm, absent, disturbed.tolist(), bounds, unserved, self._unlisted()
        )
        subnetwork = Subnetwork(job, opening, COORDINATOR)
        inner = Coordinator(subnetwork.job, self._run, secured=self._secured)
        self._meter.follow(inner.state.ledger)
        self._open, self._opened_with = Attempt(subnetwork, inner, self._meter), dict(self._rows)
        return [*self._open.start(now), *(self._send_opening(now, n, opening) for n in present)]

    def _unlisted(self) -> list[float]:
        """Each user's `rest`, as its station's newest row has it. Empty if that is the job's."""
        network = self._job.network
        changed = [k for k, status in self._statuses.items() if status.unlisted and k != CENTRE]
        rest = np.zeros(network.users) + (self._job.rest or 0.0)
        for station in changed:
            rest[network.users_of(station)] = self._statuses[station].unlisted
        return rest.tolist() if changed else []

    def _has_yet_to_publish(self, node: int) -> bool:
        status, last = self._statuses[node], self.last
        return status.ready and status.attempt == last.attempt and node not in last.absent

    def _may_take_part(self, now: float, node: int) -> bool:
        until, row = self._left_out.get(node, (-math.inf, None))
        return now > until or row not in (None, self._statuses[node].row)

    def _rest_for(self, absent: list[int]) -> np.ndarray:
        """What each user may get from the absent stations, W. One never heard of sends nothing."""
        network = self._job.network
        rest = np.zeros(network.users)
        for station in absent:
            users = network.link_user[network.links_from(station)]
            rest[users] += self.state.gains.get(station, 0.0)
        return rest

    def _publish(self, now: float, done: Attempt[Coordinator]) -> list[Effect]:
        record, part = done.machine.record, done.subnetwork
        assert record is not None
        rates = np.zeros(self._job.network.users)
        rates[part.users] = record.outcome.rates
        solved = {node: self._statuses[node].solved_row for node in part.agents if node != CENTRE}
        self.state.last = Summary(
            epoch=1 + max(self.last.epoch, *(one.published for one in self._statuses.values())),
            attempt=done.number,
            stop=record.outcome.stop,
            absent=part.epoch.absent,
            rows=self._opened_with | solved,
            rates=rates.tolist(),
            utility=float(record.outcome.utility),
            rounds=record.outcome.rounds,
            warm=part.epoch.warm,
            seconds=now - done.began_at,
            basis=record.basis,
        )
        self._open = None
        self._restarted.clear()
        self.state.published_at |= dict.fromkeys(solved, now)
        return [Save(True), *(self._send_publication(now, node, True) for node in part.agents)]

    def _lose(self, node: int) -> list[Effect]:
        del self._statuses[node], self._roster.members[node]
        if self._open and node in self._open.subnetwork.agents:
            self._open = None
        outcome = "no epoch can begin" if node == CENTRE else "the others go on"
        silence = f"{describe(node)} has been silent for {self._job.silence_s:.3g} s"
        return [Notice(f"{silence}; {outcome} until it returns")]

    def _give_up(self, now: float, ending: Ending, failed: int | None = None) -> list[Effect]:
        """Drop an attempt that its own coordinator has ended, and see that the next one differs."""
        assert self._open is not None
        dropped, self._open = self._open, None
        if failed is not None and failed != CENTRE:
            return self._leave_out(now, failed, ending.reason, self._statuses[failed].row)
        if ending.lost is not None:
            node = dropped.subnetwork.outer(ending.lost)
            if now - self._roster.heard_at[node] > self._job.silence_s / 2:
                return self._lose(node)
            # It answers, but a peer cannot hear it.
            return self._leave_out(now, node, ending.reason)
        self._failed = self._after_a_rest(now), (dropped.subnetwork.epoch.absent, self._opened_with)
        return self._tell_seldom(now, f"an epoch failed, so the last beams stay: {ending.reason}")

    def _leave_out(self, now: float, node: int, why: str, row: bytes | None = None) -> list[Effect]:
        """For a while, or until it has another row than `row`."""
        self._left_out[node] = self._after_a_rest(now), row
        return self._tell_seldom(now, f"{describe(node)} is left out for now: {why}")

    def _after_a_rest(self, now: float) -> float:
        return now + _REST_DEADLINES * self._job.silence_s

    def _tell_seldom(self, now: float, text: str) -> list[Effect]:
        """A notice that could otherwise come with every row."""
        self._told = {told: until for told, until in self._told.items() if now < until}
        if text in self._told or len(self._told) >= _MOST_NOTICES:
            return []
        self._told[text] = self._after_a_rest(now)
        return [Notice(text)]

    def _send(self, now: float, node: int, message: m.Message) -> Send:
        process = self._roster.members[node].process
        return self._meter.count(Send(node, m.encode(message), now, process))
