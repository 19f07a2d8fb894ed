"""A station as a state machine. It does no I/O: an event goes in, and its effects come out.

A run is a numbered sequence of *blocks*: the opening, in which each station takes its first beam,
then the rounds, then at most a few blocks that make the answer exact. The coordinator starts each
block by sending every station a *grant*. A block is a sequence of *steps*, one for each phase of
the method's schedule. In a step, a station may act (solve for a beam), send gains and values to
its peers, and wait for theirs. Then it *reports* its user's rate. Once all have reported, the
coordinator grants the next block, or sends a Finish that names the answer.

With each report, a station keeps a *checkpoint*: its beam, and all that it knows of the others.
Every grant names the checkpoint to start from, so the coordinator undoes a bad round by naming an
older one. The Finish names a checkpoint too, which is why a run can be cut short at any moment and
still give beams whose rates are true.

Waiting for a grant costs a hop. Some methods save it by *running ahead*: after its report, a
station goes straight on with the first steps of the next round. If the grant is the one that it
assumed, the work stands. Otherwise it returns to the checkpoint that the grant names.

Frames may be lost, late, doubled or out of order, and nothing is acknowledged. Data that comes
before its step waits in the Mailbox, and data that does not come is asked for. A grant may overtake
the last data of the block before, so it waits until that block is done. Only the loss of a station,
or a run that is cut short, breaks a block off. The coordinator repeats its order until it has the
report, and the answers tell it that the station is alive.

A station saves its state before anything is sent, and computes the same bytes from the same input.
So a restarted station goes on from its last save, and whatever it sends twice changes nothing.

This file joins, waits, asks again and ends. A Worker takes the steps: a MeshWorker among peers, or
a HubWorker under a hub. The control centre is the same machine, with no row.
"""

import math
from collections.abc import Callable
from dataclasses import astuple
from enum import IntEnum, auto
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct, field

from bs_agent import mesh_worker
from bs_agent.acting import Fault
from bs_agent.hub_worker import HubWorker, HubWorkerState
from bs_agent.mesh_worker import MeshWorker, MeshWorkerState
from bs_agent.worker import Need
from cobeam_base.errors import RunError
from cobeam_base.options import spelt
from cobeam_maths import baselines
from cobeam_maths.interface import HubMethod, Method
from cobeam_maths.slots import Transmission
from protocol import messages as m
from protocol import reals
from protocol.backhaul.ledger import Ledger, Measured
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Origin
from protocol.outbox import Outbox, before
from protocol.runtime import storage
from protocol.runtime.effects import Connect, Effect, Exit, Save, Solve, saving
from scenarios.rows import StationRow

Place = tuple[int, int]
"""A block, and a step in it."""
SentData = dict[int, dict[tuple[int, int], tuple[m.Data, int]]]
"""By block, then by step and receiver: each message, with its count of values."""
Worker = MeshWorker | HubWorker
_PARTING_S = 3.0  # after a signal: time for a coordinator that got it too to collect the beam


class Mode(IntEnum):
    JOINING = auto()
    READY = auto()
    """In the run, and waiting for a grant or for data."""
    SOLVING = auto()
    FAILED = auto()
    """Its method failed. It says so until the coordinator ends the run."""
    FINISHED = auto()


_IN_THE_RUN = (Mode.READY, Mode.SOLVING, Mode.FAILED)


class Mailbox:
    def __init__(self, stations: int, sent: SentData):
        self.early: dict[tuple[int, Place, int], m.Data] = {}
        """By run, place and sender."""
        self._room = 64 * (stations + 16)
        self._sent = sent

    def put(self, sender: int, data: m.Data) -> None:
        if len(self.early) > self._room:
            self.early.pop(next(iter(self.early)))  # whatever is needed gets asked for again
        self.early.setdefault((data.run, (data.block, data.step), sender), data)

    def take(self, run: int, place: Place, sender: int) -> m.Data | None:
        return self.early.pop((run, place, sender), None)

    def file(self, to: int, data: m.Data, values: int) -> None:
        self._sent.setdefault(data.block, {})[data.step, to] = data, values

    def find(self, asker: int, ask: m.Ask) -> tuple[m.Data, int] | None:
        """The message that was asked for, and its count of values, if it has been sent."""
        return self._sent.get(ask.block, {}).get((ask.step, asker))

    def move_on(self, block: int) -> None:
        """A peer can lag by one block, in the steps after its report, but never by two."""
        for old in [old for old in self._sent if old < block - 1]:
            del self._sent[old]
        self.early = {key: data for key, data in self.early.items() if data.block >= block}


class StationState(Struct):
    """All that a restart needs. Data that had come early is not here: it is asked for again."""

    worker: MeshWorkerState | HubWorkerState
    run: int = 0
    """The run's tag, once it is known."""
    order: m.Grant | m.Finish | None = None
    """The coordinator's latest."""
    settled: tuple[float, int] | None = None
    """The time and the hop at which the station first held its final beam."""
    ledger: Ledger = field(default_factory=Ledger)
    sent: SentData = field(default_factory=dict)


def _worker(
    job: Job, method: Method, row: StationRow | None, state: MeshWorkerState | HubWorkerState
) -> Worker:
    me = CENTRE if row is None else row.station
    if isinstance(state, MeshWorkerState):
        return MeshWorker(me, job, method, row, state)
    assert isinstance(method, HubMethod)
    return HubWorker(me, job, method, row, state)


def in_watts(row: StationRow | None, sent: list[Transmission]) -> list[Transmission]:
    """Scaled transmissions, with their beams in sqrt(W)."""
    return [one._replace(beam=one.beam * math.sqrt(row.power)) for one in sent] if row else []


class Station:
    def __init__(
        self,
        job: Job,
        method: Method,
        row: StationRow | None,
        address: str,
        *,
        secured: bool = False,
        code: bytes = b"",
        saved: bytes | None = None,
    ):
        """`code` names the release and the user's method, which must be the same everywhere."""
        self.me = CENTRE if row is None else row.station
        self.mode = Mode.JOINING
        self.measure: Callable[[], Measured | None] = lambda: None
        """A driver with real sockets puts the kernel's counts here. They only go in the account."""
        self._job, self._row, self._address = job, row, address
        self._method, self._code, self._secured = method, code, secured
        self._load_state(storage.unpack(saved, StationState) if saved else None)
        self._pause: m.Finish | None = None  # from a coordinator that stopped, and may come back
        self._bye: m.Bye | None = None
        self._failure: m.Failure | None = None
        self._entered_at = self._heard_at = self._asked_at = 0.0
        self._leave_at = math.inf

    def _load_state(self, saved: StationState | None) -> None:
        """Go on from a saved state, or from nothing."""
        job = self._job
        blank = HubWorkerState() if job.method.has_hub else MeshWorkerState()
        self.state = state = saved or StationState(blank)
        self.worker = _worker(job, self._method, self._row, state.worker)
        self.mailbox = Mailbox(job.stations, state.sent)
        self._outbox = Outbox(self.me, job, self._secured, state.ledger)

    @property
    def run(self) -> int:
        return self.state.run

    def start(self, now: float) -> list[Effect]:
        self._entered_at = self._asked_at = now
        if self.run:
            return self._repeat(now, COORDINATOR, self._join())
        return [self._outbox.send(now, COORDINATOR, self._join())]

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        try:
            if origin is None:
                raise m.ProtocolError("the sender is unknown")
            message = m.decode(frame)
            self._outbox.note_arrival(now, origin.node, message, len(frame))
            if origin.node == COORDINATOR:
                effects = self._from_coordinator(now, message)
            else:
                effects = self._from_peer(now, origin.node, message)
        except m.ProtocolError:
            self.state.ledger.dropped += 1
            return []
        return saving(effects + self._advance(now))

    def tick(self, now: float) -> list[Effect]:
        job, settings = self._job, self._job.settings
        waited, silence = now - self._entered_at, now - self._heard_at
        if now > self._leave_at:
            return [Exit("interrupted", interrupted=True)]
        if self.mode is Mode.JOINING and waited > settings.join_deadline:
            limit = f"{settings.join_deadline:g} s ({spelt('join_deadline')})"
            return [Exit(f"no run began within {limit}")]
        if self.mode is Mode.FINISHED and silence > job.silence_s:
            return [Exit()]
        if self.mode is not Mode.JOINING and silence > 2 * job.silence_s:
            return [Exit(f"the coordinator has been silent for {silence:.0f} s")]
        if self.mode is Mode.SOLVING and waited > settings.solve_deadline:
            reason = (
                f"a solve at {job.describe(self.me)} took over {settings.solve_deadline:g} s. "
                f"Raise {spelt('solve_deadline')}, or use a faster solver."
            )
            return self._fail(now, Fault(reason))
        if now - self._asked_at < job.retry_s:
            return []
        self._asked_at = now
        if self.mode is Mode.JOINING:
            return self._repeat(now, COORDINATOR, self._join())
        return self._ask(now) if self.mode is Mode.READY else []

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        self._outbox.note_solve(now, took)
        if self.mode is not Mode.SOLVING or tag != self.worker.place:
            return []  # the block was abandoned meanwhile
        if isinstance(answer, Fault):
            return self._fail(now, answer)
        try:
            sends = self._tell(now, answer)
        except RunError as error:
            return self._fail(now, Fault(f"{self._job.describe(self.me)}: {error}"))
        self._enter(now, Mode.READY)
        return saving(sends + self._advance(now))

    def interrupt(self, now: float) -> list[Effect]:
        if self.mode is Mode.JOINING or self._leave_at < math.inf:
            return [Exit("interrupted", interrupted=True)]
        self._leave_at = now + _PARTING_S
        return []

    @property
    def transmissions(self) -> list[Transmission]:
        """What to send in each slot, in sqrt(W), once the coordinator has named the answer."""
        finish = self._finish
        return in_watts(self._row, self.worker.transmissions(finish)) if finish else []

    @property
    def stop(self) -> str | None:
        """How the run ended, once the coordinator has said: the result's `stop`.

        Only the Bye says how a run that was not cut short came out. Until then it is "finished".
        """
        if self._bye:
            return self._bye.stop
        return (self._finish.cause or "finished") if self._finish else None

    @property
    def absent(self) -> list[int]:
        """The stations that the run has lost, once the coordinator has named the answer."""
        return self._finish.absent if self._finish else []

    @property
    def _finish(self) -> m.Finish | None:
        return self.state.order if isinstance(self.state.order, m.Finish) else self._pause

    def _enter(self, now: float, mode: Mode) -> None:
        self.mode = mode
        self._entered_at = self._asked_at = now

    def _from_coordinator(self, now: float, message: m.Message) -> list[Effect]:
        joining = self.mode is Mode.JOINING
        if isinstance(message, m.Refusal):
            return [Exit(f"refused by the coordinator: {message.reason}")]
        if isinstance(message, m.Bye) and (message.run == self.run or joining):
            self._bye = message
            return [Exit()]
        if not isinstance(message, (m.Welcome, m.Grant, m.Finish)):
            raise m.ProtocolError("not a coordinator's message")
        if joining:  # the coordinator repeats whatever comes before its Welcome
            return self._welcome(now, message) if isinstance(message, m.Welcome) else []
        if message.run != self.run:
            raise m.ProtocolError("another run's message")
        self._heard_at = now
        self._pause = None
        if isinstance(message, m.Finish) and message.resumable:
            self._pause = message
            return self._repeat(now, COORDINATOR, self._done(now, message))
        order = self._job.first_grant(self.run) if isinstance(message, m.Welcome) else message
        assert self.state.order is not None
        if order.block < self.state.order.block:
            return []
        is_repeat = order.block == self.state.order.block
        if self.mode is not Mode.FINISHED:
            self.state.order = order  # even a repeated Finish, which may have become urgent
        return self._repeat(now, COORDINATOR, self._status(now)) if is_repeat else []

    def _welcome(self, now: float, welcome: m.Welcome) -> list[Effect]:
        peers = self._job.peers(self.me)
        if len(welcome.addresses) != len(peers) or not welcome.run:
            raise m.ProtocolError("the roster does not fit the job")
        if self.run and welcome.run != self.run:  # what was saved belongs to an earlier run
            self._load_state(None)
        self.state.run, self._heard_at = welcome.run, now
        self._outbox.metered = welcome.metered
        self.state.order = self.state.order or self._job.first_grant(self.run)
        self._enter(now, Mode.READY)
        return [Connect(dict(zip(peers, welcome.addresses, strict=True)))]

    def _from_peer(self, now: float, peer: int, message: m.Message) -> list[Effect]:
        joining = self.mode is Mode.JOINING
        if not isinstance(message, (m.Data, m.Ask)) or not CENTRE <= peer < self._job.stations:
            raise m.ProtocolError("not a station's message")
        if message.run != self.run and not joining:
            raise m.ProtocolError("another run's message")
        if isinstance(message, m.Ask):
            sent = self.mailbox.find(peer, message)
            return self._repeat(now, peer, *sent) if sent and not joining else []
        # Data may come before its grant, or even before the Welcome, so it is kept.
        if joining or (message.block, message.step) >= self.worker.place:
            self.mailbox.put(peer, message)
        return []

    def _advance(self, now: float) -> list[Effect]:
        """Do all that can be done without waiting."""
        effects: list[Effect] = []
        worker = self.worker
        while self.state.order and self.mode in _IN_THE_RUN:
            need = worker.need
            if self._order_is_new and (need is Need.GRANT or self.preempts(self.state.order)):
                effects += self._obey(now, self.state.order)
            elif self.mode is not Mode.READY:
                break
            elif need is Need.HEAR:
                if not self._hear(now):
                    break
            elif need is Need.REPORT:
                effects += self._report(now)
            elif need is Need.ACT:
                self._enter(now, Mode.SOLVING)
                effects.append(Solve(worker.place, worker.work()))
            else:
                break
        return effects

    @property
    def _order_is_new(self) -> bool:
        order, grant = self.state.order, self.worker.state.grant
        return order is not None and (grant is None or order.block > grant.block)

    def preempts(self, order: m.Grant | m.Finish) -> bool:
        """Whether an order ends the block under way. Otherwise it waits for that block's end."""
        if isinstance(order, m.Finish):
            return order.cause is not None
        grant = self.worker.state.grant
        return grant is None or order.absent != grant.absent

    def _obey(self, now: float, order: m.Grant | m.Finish) -> list[Effect]:
        worker = self.worker
        if isinstance(order, m.Finish):
            self._enter(now, Mode.FINISHED)
            if not (self.state.settled and [worker.grant.block] == order.keep[-1:]):
                self.state.settled = now, max(worker.state.hop, order.hop)
            done = self._done(now, order)
            return [Save(True), self._outbox.send(now, COORDINATOR, done)]
        if not worker.can_begin(order):
            self.state.ledger.dropped += 1
            self.state.order = worker.state.grant or self._job.first_grant(self.run)
            return []
        if self.mode is not Mode.FAILED:  # a solve under way is abandoned, as a peer was lost
            self._enter(now, Mode.READY)
        worker.begin(order)
        self.mailbox.move_on(order.block)
        self.state.settled = None
        return []

    def _hear(self, now: float) -> bool:
        """Apply the data that the worker waits for first, if it has come."""
        data = self.mailbox.take(self.run, self.worker.place, self.worker.awaited[0])
        if data is None:
            return False
        try:
            self.worker.hear(data)
        except m.ProtocolError:
            self.state.ledger.dropped += 1
            return False
        self._asked_at = now
        return True

    def _tell(self, now: float, answer: Any) -> list[Effect]:
        sends: list[Effect] = []
        outgoing, block = self.worker.acted(answer)
        traces = self._job.settings.trace
        # Each begins with the station after itself, or all would queue at one receiver's line.
        for to in sorted(outgoing, key=lambda to: (to < self.me, to)):
            data, count = outgoing[to]
            self.mailbox.file(to, data, count)
            numbers = partial(self.worker.numbers, to, data) if traces else None
            sends.append(self._outbox.send(now, to, data, block, count, numbers))
        return sends

    def _report(self, now: float) -> list[Effect]:
        report, count = self.worker.conclude()
        if self.worker.is_settled:
            self.state.settled = now, self.worker.state.hop
        numbers = partial(self.worker.numbers, COORDINATOR, report)
        send = self._outbox.send(now, COORDINATOR, report, report.block, count, numbers)
        return [Save(True), send]

    def _ask(self, now: float) -> list[Effect]:
        place = self.worker.place
        ask = m.Ask(self.run, *place)
        missing = [k for k in self.worker.awaited if (self.run, place, k) not in self.mailbox.early]
        return saving([send for k in missing for send in self._outbox.repeat(now, k, ask)])

    def _status(self, now: float) -> m.Message:
        """The answer to an order that the coordinator has repeated."""
        worker = self.worker
        if self.mode is Mode.FINISHED and isinstance(self.state.order, m.Finish):
            return self._done(now, self.state.order)
        if self._failure:
            return self._failure
        if worker.state.report and not self._order_is_new:
            return worker.state.report
        working = self.mode is Mode.SOLVING or self._outbox.sending_until > now
        waits_for = None if working else next(iter(worker.awaited), None)
        return m.Busy(self.run, *worker.place, waits_for)

    def _fail(self, now: float, fault: Fault) -> list[Effect]:
        self._enter(now, Mode.FAILED)
        self._failure = m.Failure(self.run, fault.reason[:2000], fault.bad_input)
        return self._repeat(now, COORDINATOR, self._failure)

    def _repeat(self, now: float, to: int, message: m.Message, values: int = 0) -> list[Effect]:
        return saving([*self._outbox.repeat(now, to, message, values)])

    def _join(self) -> m.Join:
        row = self._row
        return m.Join(
            version=m.WIRE_VERSION,
            run=self.run,
            job=self._job.digest,
            address=self._address if self._job.peers(self.me) else "",
            guard=self.worker.guard,
            served=[bool(Q.any()) for Q in row.Q[self._is_direct(row)]] if row else [],
            code=self._code,
            given_start=row is not None and row.start is not None,
            basis=row.basis if row else "model",
        )

    def _is_direct(self, row: StationRow) -> np.ndarray:
        """Which links of the row reach this station's own users."""
        return self._job.network.serving[row.users] == self.me

    def _rates_alone(self) -> list[float]:
        """Its users' rates while nobody else sends, unless the method holds TDMA already."""
        job, row = self._job, self._row
        has_tdma = job.method.schedules_users and job.settings.slots != 1
        if row is None or has_tdma or not (own := self._is_direct(row)).any():
            return []
        users, rays = row.users[own], row.scaled_mean()
        mean = rays[own] if job.rician and rays is not None else None
        outage, rest_share = np.array(job.outage)[users], (row.rest / (row.rest + row.noise))[own]
        return baselines.alone(
            row.scaled()[own], mean, outage, rest_share, job.antenna_limits[self.me]
        )[1].tolist()

    def _done(self, now: float, finish: m.Finish) -> m.Done:
        worker = self.worker
        self.state.ledger.measured = self.measure()
        settled_at, hop = self.state.settled or (now, finish.hop)
        return m.Done(
            run=self.run,
            hop=hop,
            settled=float(now - settled_at),
            sent=[_for_the_wire(one) for one in in_watts(self._row, worker.transmissions(finish))],
            drift=worker.drift(finish),
            turns=worker.state.turns,
            uncertified=worker.state.uncertified,
            widest=worker.widest,
            solves=reals.to_bytes(now - np.array(self._outbox.solves, float)),
            trace=reals.to_bytes(before(now, self._outbox.tracer.events)),
            ledger=self.state.ledger,
            solved=[astuple(convergence) for convergence in worker.solved(finish)],
            alone=self._rates_alone(),
        )

    def checkpoints(self) -> bytes:
        """What `saved_transmissions` needs, should this station be lost."""
        return storage.pack(self.state.worker)

    def saved(self) -> bytes:
        return storage.pack(self.state)


def saved_transmissions(
    job: Job, row: StationRow, checkpoints: bytes, finish: m.Finish
) -> list[Transmission]:
    """What a lost station would have sent, had `finish` reached it. It runs no user's code."""
    if job.method.has_hub:
        method = job.method.build(job.settings, job.antennas)
        worker = _worker(job, method, row, storage.unpack(checkpoints, HubWorkerState))
        return in_watts(row, worker.transmissions(finish))
    views = storage.unpack(checkpoints, MeshWorkerState).answer(finish)
    return in_watts(row, mesh_worker.transmissions(job, row.station, views))


def _for_the_wire(sent: Transmission) -> m.Sent:
    beam = reals.to_bytes(np.concatenate([sent.beam.real, sent.beam.imag]))
    return m.Sent(float(sent.share), int(sent.user), beam, float(sent.rate), bool(sent.in_turn))
