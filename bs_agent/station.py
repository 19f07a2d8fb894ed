"""A station as a state machine: joining, waiting, asking again, and ending.

The control centre is the same machine, with no row.
"""

import math
from typing import Any

import numpy as np

from beamforming.interface import Method
from bs_agent.acting import Answer, Fault
from bs_agent.mailbox import Mailbox, Place
from bs_agent.worker import Worker
from cobeam_base.errors import RunError
from protocol import codec, reals
from protocol import messages as m
from protocol.backhaul.outbox import Outbox, new_ledger
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Origin, describe
from protocol.runtime.effects import Connect, Effect, Exit, Save, Solve, saving
from scenarios.rows import StationRow

_PARTING_S = 3.0  # after a signal: time for a coordinator that got it too to collect the beam


class Station:
    def __init__(
        self,
        job: Job,
        method: Method,
        row: StationRow | None,
        address: str,
        *,
        secured: bool = False,
        saved: dict[str, Any] | None = None,
    ):
        self.me = CENTRE if row is None else row.station
        self.worker = Worker(self.me, job, method, row)
        self._job, self._address = job, address
        self._amplitude = math.sqrt(row.power) if row else 0.0
        self._outbox = Outbox(self.me, job, secured)
        self._run = 0
        self._welcomed = False
        self._order: m.Grant | m.Finish | None = None  # heard, but not yet begun
        self._finish: m.Finish | None = None
        self._failure: m.Failure | None = None
        self._mailbox = Mailbox(job.stations)
        self._solving_since: float | None = None
        self._solves: list[tuple[float, float]] = []
        self._settled: tuple[float, int] | None = None
        self._leave_at = math.inf
        self._began = self._heard_at = self._asked_at = 0.0
        if saved:
            self._restore(saved)

    def start(self, now: float) -> list[Effect]:
        self._began = self._heard_at = self._asked_at = now
        if self._run:
            return self._repeat(now, COORDINATOR, self._join())
        return [self._outbox.send(now, COORDINATOR, self._join(), block=0)]

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        try:
            if origin is None:
                raise codec.ProtocolError("the sender is unknown")
            message = codec.decode(frame)
            self._outbox.note_arrival(now, origin.node, message, len(frame))
            if origin.node == COORDINATOR:
                effects = self._from_coordinator(now, message)
            else:
                effects = self._from_peer(now, origin.node, message)
        except codec.ProtocolError:
            self._outbox.ledger.dropped += 1
            return []
        return saving(effects + self._advance(now))

    def tick(self, now: float) -> list[Effect]:
        job, settings = self._job, self._job.settings
        if now > self._leave_at:
            return [Exit("interrupted")]
        if not self._welcomed:
            if now - self._began > settings.join_deadline:
                return [Exit(f"no run began within {settings.join_deadline:g} s")]
        elif now - self._heard_at > (1 if self._finish else 2) * job.silence_s:
            silent = f"the coordinator has been silent for {now - self._heard_at:.0f} s"
            return [Exit(None if self._finish else silent)]
        if self._solving_since is not None:
            if now - self._solving_since > settings.solve_deadline and not self._failure:
                reason = (
                    f"a solve at {describe(self.me)} took over {settings.solve_deadline:g} s. "
                    "Raise --solve-deadline, or use a faster solver."
                )
                return self._fail(now, Fault(reason))
            return []
        if now - self._asked_at < job.retry_s:
            return []
        self._asked_at = now
        return self._ask(now) if self._welcomed else self._repeat(now, COORDINATOR, self._join())

    def solved(self, now: float, tag: tuple[int, int], answer: Any, took: float) -> list[Effect]:
        self._solves.append((now - took, now))
        if self._solving_since is None or self._failure or tag != self._place:
            return []  # the block was abandoned meanwhile
        self._solving_since, self._asked_at = None, now
        if isinstance(answer, Fault):
            return self._fail(now, answer)
        try:
            sends = self._tell(now, answer)
        except RunError as error:
            return self._fail(now, Fault(f"{describe(self.me)}: {error}"))
        return saving(sends + self._advance(now))

    def interrupt(self, now: float) -> list[Effect]:
        if not self._welcomed or self._leave_at < math.inf:
            return [Exit("interrupted")]
        self._leave_at = now + _PARTING_S
        return []

    @property
    def beam(self) -> np.ndarray | None:
        """The beam to transmit, in sqrt(W), once the coordinator has named the final state."""
        view = self._finish and self.worker.checkpoints.get(self._finish.keep)
        return view.beam * self._amplitude if view else None

    def _from_coordinator(self, now: float, message: m.Message) -> list[Effect]:
        if isinstance(message, m.Refusal):
            return [Exit(f"refused by the coordinator: {message.reason}")]
        if isinstance(message, m.Welcome) and not self._welcomed:
            return self._welcome(now, message)
        if isinstance(message, m.Bye) and (message.run == self._run or not self._welcomed):
            return [Exit()]
        if not self._welcomed and isinstance(message, m.Grant | m.Finish):
            return []  # the coordinator repeats it
        if message.run != self._run:
            raise codec.ProtocolError("another run's message")
        self._heard_at = now
        if isinstance(message, m.Welcome):
            message = m.first_grant(self._run, bool(self._job.settings.neighbours))
        if not isinstance(message, m.Grant | m.Finish):
            raise codec.ProtocolError("not a coordinator's message")
        if self._finish:
            finished = isinstance(message, m.Finish)
            return self._repeat(now, COORDINATOR, self._done(now)) if finished else []
        latest = self._order or self.worker.grant
        if latest is None or message.block > latest.block:
            self._order = message
            return []
        if message.block < latest.block:
            return []
        if isinstance(message, m.Finish):
            self._order = message  # it may have become urgent
        return self._repeat(now, COORDINATOR, self._status(now))

    def _welcome(self, now: float, welcome: m.Welcome) -> list[Effect]:
        stations = self._job.stations
        if len(welcome.addresses) not in (stations, stations + 1) or not welcome.run:
            raise codec.ProtocolError("the roster does not fit the job")
        if self._run and welcome.run != self._run:  # what was saved belongs to an earlier run
            self.worker.reset()
            self._outbox.ledger = new_ledger(stations)
            self._mailbox.restore([])
            self._finish = self._failure = None
        self._run, self._welcomed = welcome.run, True
        self._heard_at = self._asked_at = now
        if self.worker.grant is None:
            self._order = m.first_grant(welcome.run, bool(self._job.settings.neighbours))
        nodes = [*range(stations), CENTRE]
        peers = {n: a for n, a in zip(nodes, welcome.addresses, strict=False) if n != self.me}
        if self.worker.repertoire.style == m.Style.CENTRE and self.me != CENTRE:
            peers = {n: address for n, address in peers.items() if n == CENTRE}
        return [Connect(peers)]

    def _from_peer(self, now: float, peer: int, message: m.Message) -> list[Effect]:
        if not isinstance(message, m.Data | m.Ask) or not CENTRE <= peer < self._job.stations:
            raise codec.ProtocolError("not a station's message")
        if self._welcomed and message.run != self._run:
            raise codec.ProtocolError("another run's message")
        if isinstance(message, m.Ask):
            sent = self._mailbox.find(peer, message)
            return self._repeat(now, peer, *sent) if sent and self._welcomed else []
        # Data may come before its grant, or even before the Welcome, so it is kept.
        if not self._welcomed or (message.block, message.step) >= self._place:
            self._mailbox.put(peer, message)
        return []

    def _advance(self, now: float) -> list[Effect]:
        """Do all that can be done without waiting."""
        effects: list[Effect] = []
        worker = self.worker
        while self._welcomed and not self._finish:
            if self._order and (self._preempts(self._order) or self._block_is_over):
                effects += self._obey(now, self._order)
            elif self._failure or self._solving_since is not None:
                break
            elif worker.must_report:
                effects += self._report(now)
            elif worker.idle:
                break
            elif worker.must_act:
                self._solving_since = now
                effects.append(Solve(self._place, worker.work()))
            elif (sender := worker.next_sender()) is None:
                self._asked_at = now
            elif not self._hear(sender):
                break
        return effects

    @property
    def _block_is_over(self) -> bool:
        return self.worker.idle and not self.worker.must_report

    def _preempts(self, order: m.Grant | m.Finish) -> bool:
        if isinstance(order, m.Finish):
            return order.urgent
        return self.worker.grant is None or order.absent != self.worker.grant.absent

    def _obey(self, now: float, order: m.Grant | m.Finish) -> list[Effect]:
        self._order = None
        if isinstance(order, m.Finish):
            self._finish, self._solving_since = order, None
            if not (self._settled and self.worker.grant and self.worker.grant.block == order.keep):
                self._settled = now, max(self.worker.hop, order.hop)
            return [Save(True), self._outbox.send(now, COORDINATOR, self._done(now), block=0)]
        if not self.worker.can_begin(order):
            self._outbox.ledger.dropped += 1
            return []
        self.worker.begin(order)
        self._solving_since, self._settled, self._asked_at = None, None, now
        self._mailbox.move_on(order.block)
        return []

    def _hear(self, sender: int) -> bool:
        data = self._mailbox.take(self._run, self._place, sender)
        try:
            if data:
                self.worker.hear(data)
        except codec.ProtocolError:
            self._outbox.ledger.dropped += 1
            return False
        return data is not None

    def _tell(self, now: float, answer: Answer) -> list[Effect]:
        sends: list[Effect] = []
        for to, (data, count) in self.worker.acted(answer).items():
            self._mailbox.file(to, data, count)
            charged = data.block + self.worker.runs_ahead
            sends.append(self._outbox.send(now, to, data, block=charged, values=count))
        return sends

    def _report(self, now: float) -> list[Effect]:
        worker = self.worker
        report = worker.conclude()
        assert worker.grant is not None
        closed = worker.grant.stage == m.Stage.CLOSE and self._job.settings.starts == 1
        if closed or not worker.repertoire.style.has_rounds:  # no verdict can change it now
            self._settled = now, worker.hop
        return [Save(True), self._outbox.send(now, COORDINATOR, report, block=report.block)]

    def _ask(self, now: float) -> list[Effect]:
        if self.worker.idle or self._finish or self._failure:
            return []
        ask = m.Ask(self._run, *self._place)
        awaited = self.worker.awaited
        missing = [peer for peer in awaited if not self._mailbox.has(self._run, self._place, peer)]
        return saving([s for peer in missing for s in self._outbox.repeat(now, peer, ask)])

    def _status(self, now: float) -> m.Message:
        worker = self.worker
        if self._failure:
            return self._failure
        if worker.report and not self._order:
            return worker.report
        working = self._solving_since is not None or self._outbox.sending_until > now
        waits_for = None if working or worker.idle else next(iter(worker.awaited), None)
        return m.Busy(self._run, *self._place, waits_for)

    def _fail(self, now: float, fault: Fault) -> list[Effect]:
        self._failure = m.Failure(self._run, fault.reason[:2000], fault.bad_input)
        return self._repeat(now, COORDINATOR, self._failure)

    def _repeat(self, now: float, to: int, message: m.Message, values: int = 0) -> list[Effect]:
        return saving([*self._outbox.repeat(now, to, message, values=values)])

    def _join(self) -> m.Join:
        worker = self.worker
        style = int(worker.repertoire.style)
        return m.Join(
            m.WIRE_VERSION, self._run, self._job.digest, self._address, style, worker.served
        )

    def _done(self, now: float) -> m.Done:
        assert self._finish is not None
        worker, beam = self.worker, self.beam
        view = worker.checkpoints.get(self._finish.keep)
        state = worker.state(view) if view and worker.repertoire.self_scored else {}
        settled_at, hop = self._settled or (now, max(worker.hop, self._finish.hop))
        return m.Done(
            run=self._run,
            hop=hop,
            settled=float(now - settled_at),
            beam=b"" if beam is None else reals.to_bytes(np.r_[beam.real, beam.imag]),
            drift=view.drift if view else 0.0,
            turns=worker.turns,
            uncertified=worker.uncertified,
            widest=worker.repertoire.widest,
            solves=reals.to_bytes(now - np.array(self._solves, float)),
            trace=reals.to_bytes(self._outbox.trace(now)),
            ledger=self._outbox.ledger,
            solved=m.Solved(**state["solved"]) if "solved" in state else None,
        )

    @property
    def _place(self) -> Place:
        """The current block and step. Past its last step, a block is at the next one's door."""
        worker = self.worker
        if worker.grant is None:
            return 0, -1
        block = worker.grant.block
        return (block + 1, -1) if worker.idle else (block, worker.step.index)

    def remains(self) -> dict[str, Any]:
        """The beam of each checkpoint, by block: one of them is the last consistent state's."""
        checkpoints = self.worker.checkpoints.items()
        return {"beams": {b: v.beam * self._amplitude for b, v in checkpoints if v.beam.ndim == 1}}

    def saved(self) -> dict[str, Any]:
        return {
            "run": self._run,
            "ledger": codec.flatten(self._outbox.ledger),
            "worker": self.worker.saved(),
            "finish": self._finish and codec.flatten(self._finish),
            "settled": self._settled,
            "sent": self._mailbox.saved(),
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        self._run = saved["run"]
        self._outbox.ledger = m.Ledger(*saved["ledger"])
        self.worker.restore(saved["worker"])
        self._finish = saved["finish"] and m.Finish(*saved["finish"])
        self._settled = saved["settled"]
        self._mailbox.restore(saved["sent"])
