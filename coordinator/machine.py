"""The coordinator as a state machine: it admits, grants, probes, gives up, and collects."""

import contextlib
import math
from collections.abc import Callable, Iterator
from enum import StrEnum, auto

from msgspec import Struct, field, structs

from cobeam_base.options import spelt
from cobeam_base.stop import Stop
from cobeam_maths.interface import HubMethod
from coordinator import record
from coordinator.hub_sequencer import HubRound, HubSequencer, HubSequencerState
from coordinator.mesh_sequencer import MeshSequencer, MeshSequencerState
from coordinator.record import Account, Ending, Record, RunStatus, Sequencer
from coordinator.roster import Member, Presence, Refused, Roster
from coordinator.sequencer import Promises
from protocol import messages as m
from protocol.backhaul.ledger import Ledger, Measured, Totals
from protocol.job import Job
from protocol.nodes import COORDINATOR, Origin
from protocol.outbox import Outbox
from protocol.runtime import storage
from protocol.runtime.effects import Effect, Exit, Notice, Progress, Save, Solve, saving

_PARTING_S = 2.0  # how long a run that is cut short waits for the beams of those still there


class Mode(StrEnum):
    JOINING = auto()
    SOLVING = auto()
    FINISHING = auto()
    """The answer has been named, and the stations' accounts are coming in."""
    OVER = auto()


class CoordinatorState(Struct):
    """All that a restart needs. The reports of the block under way are asked for again."""

    run: int
    mode: Mode = Mode.JOINING
    members: dict[int, Member] = field(default_factory=dict)
    sequencer: MeshSequencerState | HubSequencerState | None = None
    accounts: dict[int, Account] = field(default_factory=dict)
    ledger: Ledger = field(default_factory=Ledger)
    ending: Ending | None = None
    began_at: float = math.nan
    joined_at: float = math.nan


class Coordinator:
    def __init__(
        self,
        job: Job,
        run: int,
        *,
        secured: bool = False,
        code: bytes = b"",
        metered: bool = False,
        saved: bytes | None = None,
    ):
        """`code` names the release, with which every Join's `code` must begin.

        `metered` has the stations tell their traffic as they go, for `status`.
        """
        self.measure: Callable[[], Measured | None] = lambda: None
        """A driver with real sockets puts the kernel's counts here. They only go in the record."""
        self.resumable = False
        """An interrupt only suspends the run: it gives a record, and `saved` still resumes."""
        self.host_names: dict[int, str] = {}
        """Where a launcher has put each station, for the reasons of a failure."""
        state = storage.unpack(saved, CoordinatorState) if saved else CoordinatorState(run)
        if state.sequencer is None:  # those who had joined are still asking to
            state = CoordinatorState(state.run)
        elif state.mode is Mode.OVER:  # only the result's saving had failed
            state.mode = Mode.FINISHING
        self.state, self.run, self._job = state, state.run, job
        self.record: Record | None = None
        self._roster = Roster(job, code, state.members)
        self._outbox = Outbox(COORDINATOR, job, secured, state.ledger)
        self._outbox.metered = metered
        self.sequencer = self._sequencer_for(state.sequencer) if state.sequencer else None
        held = state.sequencer.held if state.sequencer else {}
        self._present = {node: None for node in job.agents if node not in held}  # an ordered set
        self._totals: dict[int, Totals] = {}
        self._suspended: CoordinatorState | None = None  # the state from which to resume
        self._awaited_back: set[int] = set()  # not heard since this process was restarted
        self._reports: dict[int, m.Report] = {}
        self._busy: dict[int, m.Busy] = {}
        self._unusable: dict[int, tuple[float, str]] = {}  # in this block: since when, and why
        self._sent_at: dict[int, float] = {}
        self._told: set[str] = set()
        self._moved_at = self._ticked_at = self._started_at = math.nan
        self._parting_s = _PARTING_S + job.stations / 50 + 4 * job.retry_s
        self._give_up_at = math.inf

    @property
    def mode(self) -> Mode:
        return self.state.mode

    @property
    def ending(self) -> Ending | None:
        return self.state.ending

    @property
    def _block(self) -> int:
        return self.sequencer.grant.block if self.sequencer else -1

    def start(self, now: float) -> list[Effect]:
        if self.mode is Mode.JOINING:
            self.state.began_at = now
        self._moved_at = self._ticked_at = self._started_at = now
        self._awaited_back = set(self._roster.members)
        self._roster.heard_at = dict.fromkeys(self._roster.members, now)
        if self.ending:
            self._give_up_at = now + self._parting_s
        if self.mode is Mode.FINISHING and self._all_accounted_for:
            return saving(self._conclude(now))
        return [Save()]

    def receive(self, now: float, origin: Origin | None, frame: bytes) -> list[Effect]:
        if self.mode is Mode.OVER:
            return []
        try:
            if origin is None:
                raise m.ProtocolError("the sender is unknown")
            return saving(self._dispatch(now, origin, m.decode(frame), len(frame)))
        except (Refused, m.ProtocolError) as error:
            self.state.ledger.dropped += 1
            if origin and isinstance(error, Refused | m.VersionError):
                return self._refuse(now, origin, str(error))
            return []

    def tick(self, now: float) -> list[Effect]:
        job, pause = self._job, now - self._ticked_at
        self._ticked_at = now
        if self.mode is Mode.OVER:
            return []
        if pause > job.silence_s / 2:  # it was this process that stood still, not the others
            self._roster.heard_at = dict.fromkeys(self._roster.members, now)
            self._moved_at = now
        if self.mode is Mode.JOINING:
            if now - self.state.began_at <= job.settings.join_deadline:
                return []
            missing = [node for node in job.agents if node not in self._roster.members]
            names = ", ".join(job.describe(node) for node in missing[:10])
            limit = f"{job.settings.join_deadline:g} s ({spelt('join_deadline')})"
            reason = f"{names} did not join within {limit}"
            return self._cut_short(now, Ending(Stop.STATION_LOST, reason))
        if now > self._give_up_at:
            return self._conclude(now)
        if not self.ending and (loss := self._overdue(now)):
            return self.lose(now, *loss)
        late = [n for n in self._present if now - self._sent_at.get(n, -math.inf) > job.retry_s]
        return saving([effect for node in late for effect in self._order(now, node, again=True)])

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        """The hub has worked out a round."""
        self._outbox.note_solve(now, took)
        if self.mode is not Mode.SOLVING or not isinstance(self.sequencer, HubSequencer):
            return []
        if not isinstance(answer, HubRound):
            reason = f"the hub failed in round {tag[0]}: {type(answer).__name__}: {answer}"
            return self._cut_short(now, Ending(Stop.METHOD_FAILED, reason))
        return saving(self._go_on(now, self.sequencer.conclude(now - self.state.joined_at, answer)))

    def interrupt(self, now: float) -> list[Effect]:
        if self.ending and self.mode is Mode.FINISHING:
            return self._conclude(now)
        if self.resumable and self.mode is not Mode.OVER:
            self._suspended = storage.unpack(self.saved(), CoordinatorState)
        return self._cut_short(now, Ending(Stop.INTERRUPTED, "interrupted"))

    def lose(self, now: float, node: int, reason: str) -> list[Effect]:
        """Give up on a node: its deadline has passed, or its launcher saw it die."""
        sequencer = self.sequencer
        if self.ending or node in self.state.accounts or node not in self._present:
            return []
        reason = self._with_host(node, reason)
        block, all_reported = self._block, self._all_reported
        may_hold = self._job.settings.on_loss == "hold" and self.mode is Mode.SOLVING
        if not (sequencer and may_hold and sequencer.hold(node)):
            return self._cut_short(now, Ending(Stop.STATION_LOST, reason, node))
        del self._present[node]
        self._reports.pop(node, None)
        effects: list[Effect] = [Save(), Notice(f"{reason}; the others go on without it")]
        if self._block != block:
            effects += self._open_block(now)
        elif self._all_reported and not all_reported:
            effects += self._close_block(now, sequencer)
        return saving(effects)

    def status(self) -> RunStatus:
        """Silences are as of the last tick, so a driver that never ticks has nobody late."""
        sequencer, ending = self.sequencer, self.ending
        silences = self._roster.silent_s(self._ticked_at).items()
        silent_s = {node: seconds for node, seconds in silences if node not in self.state.accounts}
        presence = dict.fromkeys(self._job.agents, Presence.AWAITED)
        for node in self._roster.members.keys() - self._awaited_back:
            presence[node] = self._roster.presence(silent_s.get(node, 0.0))
        presence |= dict.fromkeys(record.lost_nodes(sequencer, ending), Presence.LOST)
        phase, promises = self.mode.value, sequencer.promises if sequencer else None
        if self.record:
            outcome = self.record.outcome
            phase, promises = outcome.stop, Promises(outcome.rates, outcome.utility)
        final = {node: account.ledger.totals for node, account in self.state.accounts.items()}
        return RunStatus(
            phase=ending.cause if ending else phase,
            promises=promises,
            basis=self._roster.basis,
            presence=presence,
            silent_s=silent_s,
            waits_for={
                node: busy.waits_for
                for node, busy in self._busy.items()
                if busy.waits_for is not None and node not in self._reports and not self.record
            },
            sent=self._totals | final | {COORDINATOR: self.state.ledger.totals},
            round=sequencer.grant.round if sequencer else 0,
        )

    def _with_host(self, node: int, reason: str) -> str:
        return f"{self.host_names[node]}: {reason}" if node in self.host_names else reason

    def _dispatch(self, now: float, origin: Origin, message: m.Message, size: int) -> list[Effect]:
        node, sequencer, outbox = origin.node, self.sequencer, self._outbox
        if sequencer and node in sequencer.state.held:
            who = self._job.describe(node)
            raise Refused(f"{who} stayed away too long, and the run went on without it.")
        if self._roster.holds(origin):
            self._roster.heard_at[node] = now
            self._awaited_back.discard(node)
        if isinstance(message, m.Join):
            return self._join(now, origin, message, size)
        is_of_this_run = getattr(message, "run", None) == self.run
        if not self._roster.holds(origin):
            if is_of_this_run:
                return []  # a process that has since been replaced
            raise Refused("its message belongs to another run. Start every role afresh.")
        if not (sequencer and is_of_this_run):
            raise m.ProtocolError("another run's message")
        outbox.note_arrival(now, node, message, size)
        if isinstance(message, m.Report):
            return self._report(now, node, message, sequencer)
        if isinstance(message, m.Busy):
            if message.waits_for is None or message != self._busy.get(node):
                self._moved_at = now
            self._busy[node] = message
            return []
        if isinstance(message, m.Failure):
            reason = self._with_host(node, message.reason)
            ending = Ending(Stop.METHOD_FAILED, reason, bad_input=message.bad_input)
            return self._cut_short(now, ending)
        if isinstance(message, m.Done) and self.mode is Mode.FINISHING:
            size = outbox.tcp_payload(size)
            with self._checking(now, node):
                account = record.check_account(self._job, node, now, message, size)
            self.state.accounts.setdefault(node, account)
            self._moved_at = now
            return self._conclude(now) if self._all_accounted_for else []
        raise m.ProtocolError("not a station's message")

    def _join(self, now: float, origin: Origin, join: m.Join, size: int) -> list[Effect]:
        node, roster = origin.node, self._roster
        effects: list[Effect] = []
        if not roster.holds(origin):
            known = node in roster.members
            if not roster.admit(now, origin, join, self.run, self._block):
                return []
            self._outbox.note_arrival(now, node, join, size)
            effects = [Save(), Notice.joined(node, known)]
            self._moved_at = now
            self._awaited_back.discard(node)
            self._unusable.pop(node, None)
        if self.sequencer:
            effects += self._outbox.repeat(now, node, self._welcome(node), process=origin.process)
            if self.sequencer.grant.block or self.mode is Mode.FINISHING:
                effects += self._order(now, node, again=True)
        elif len(roster.members) == len(self._job.agents):
            self.state.joined_at = now
            roster.heard_at = dict.fromkeys(roster.members, now)
            blank = HubSequencerState if self._job.method.has_hub else MeshSequencerState
            self.state.sequencer = blank(self._job.first_grant(self.run))
            self.sequencer = self._sequencer_for(self.state.sequencer)
            self.state.mode = Mode.SOLVING
            effects += self._open_block(now)
        return effects

    def _sequencer_for(self, state: MeshSequencerState | HubSequencerState) -> Sequencer:
        job, roster = self._job, self._roster
        if isinstance(state, MeshSequencerState):
            return MeshSequencer(job, roster.served, roster.guard, state)
        method = job.method.build(job.settings, job.antennas)
        assert isinstance(method, HubMethod)
        return HubSequencer(job, roster.served, method, state)

    def _welcome(self, node: int) -> m.Welcome:
        return m.Welcome(self.run, [self._roster.address(peer) for peer in self._job.peers(node)])

    @property
    def _all_accounted_for(self) -> bool:
        lost = self.ending and self.ending.lost
        spared = lost in self._present and lost not in self.state.accounts
        return len(self.state.accounts) + spared == len(self._present)

    def _report(
        self, now: float, node: int, report: m.Report, sequencer: Sequencer
    ) -> list[Effect]:
        is_awaited = report.block == sequencer.grant.block and node not in self._reports
        if not is_awaited or self.mode is not Mode.SOLVING:
            return []
        with self._checking(now, node):
            sequencer.receive(node, report)
        if len(report.totals) == len(Totals._fields):
            self._totals[node] = Totals(*report.totals)
        self._reports[node], self._moved_at = report, now
        return self._close_block(now, sequencer) if self._all_reported else []

    @contextlib.contextmanager
    def _checking(self, now: float, node: int) -> Iterator[None]:
        """A node whose answer is dropped will send the same again, and so is never silent."""
        try:
            yield
        except m.ProtocolError as error:
            self._unusable.setdefault(node, (now, str(error)))
            raise
        self._unusable.pop(node, None)

    @property
    def _all_reported(self) -> bool:
        return len(self._reports) == len(self._present)

    def _close_block(self, now: float, sequencer: Sequencer) -> list[Effect]:
        if isinstance(sequencer, HubSequencer):
            return [Solve((sequencer.grant.block, 0), sequencer.work(self._reports))]
        return self._go_on(now, sequencer.conclude(now - self.state.joined_at, self._reports))

    def _go_on(self, now: float, another_block: bool) -> list[Effect]:
        assert self.sequencer is not None
        if not another_block:
            self.state.mode = Mode.FINISHING
        progress = self.sequencer.progress
        return [*self._open_block(now), progress] if progress else self._open_block(now)

    def _open_block(self, now: float) -> list[Effect]:
        self._reports, self._busy, self._unusable, self._moved_at = {}, {}, {}, now
        again = self._suspended is not None  # it is no part of the run that will be resumed
        return [effect for node in self._present for effect in self._order(now, node, again)]

    def _order(self, now: float, node: int, again: bool) -> list[Effect]:
        """Tell a node what to do now. Telling it again is also how the coordinator probes it."""
        assert self.sequencer is not None
        message: m.Message
        block = self.sequencer.grant.block
        if self.mode is Mode.FINISHING:
            message, block = self._finish(node), block + 1
            _, count, numbers = self.sequencer.answer_for(node)[1]
        else:
            message = self.sequencer.grant_for(node) if block else self._welcome(node)
            _, count, numbers = self.sequencer.packet_for(node)
        process = self._roster.members[node].process
        self._sent_at[node] = now
        if again:
            return [*self._outbox.repeat(now, node, message, count, process)]
        return [self._outbox.send(now, node, message, block, count, numbers, process)]

    def _finish(self, node: int) -> m.Finish:
        sequencer = self.sequencer
        assert sequencer is not None
        keep, choice = sequencer.answer_for(node)
        return m.Finish(
            run=self.run,
            block=sequencer.grant.block + 1,
            hop=sequencer.state.hop + 1,
            keep=keep,
            values=choice.data,
            cause=self.ending.cause if self.ending else None,
            resumable=self._suspended is not None,
            absent=record.lost_nodes(sequencer, self.ending),
        )

    def _overdue(self, now: float) -> tuple[int, str] | None:
        job, heard_at = self._job, self._roster.heard_at
        advice = f"Check that it is running and reachable, or raise {spelt('deadline')}"
        # After a restart, the roles may come back in any order, as they may at the beginning.
        patient = now - self._started_at <= job.settings.join_deadline
        for node in self._present:
            if node in self.state.accounts or (patient and node in self._awaited_back):
                continue
            if now - heard_at[node] > job.silence_s:
                silence = f"{job.describe(node)} has been silent for {job.silence_s:.3g} s"
                return node, f"{silence}. {advice}"
            since, why = self._unusable.get(node, (now, ""))
            if now - since > job.silence_s:
                fault = f"{job.describe(node)} keeps sending an answer that cannot be used: {why}"
                return node, f"{fault}. Check its row and its start, or try another method"
        if now - self._moved_at <= job.silence_s:
            return None
        stalled = [
            (busy.block, busy.step, node, busy.waits_for)
            for node, busy in self._busy.items()
            if busy.waits_for in self._present and node not in self._reports | self.state.accounts
        ]
        # A link is blamed only while everyone still answers; otherwise a silence is the cause.
        answering = all(now - heard_at[node] < job.silence_s / 2 for node in self._present)
        if stalled and answering:
            _, _, node, sender = min(stalled)
            assert sender is not None
            return sender, (
                f"nothing from {job.describe(sender)} has reached {job.describe(node)} at "
                f"{self._roster.address(node)} for {job.silence_s:.3g} s. "
                f"Check the link between them, or raise {spelt('deadline')}"
            )
        return None

    def _cut_short(self, now: float, ending: Ending) -> list[Effect]:
        if self.ending or self.mode is Mode.OVER:
            return []
        self.state.ending = ending
        if self.mode is Mode.JOINING:
            self.state.mode = Mode.OVER
            if self._suspended:  # those who have joined go on asking
                return [Exit(ending.reason)]
            refusal = m.Refusal(f"the run was abandoned: {ending.reason}")
            sends = [
                structs.replace(send, due=now)
                for node, member in self._roster.members.items()
                for send in self._outbox.repeat(now, node, refusal, process=member.process)
            ]
            return [*sends, Exit(ending.reason)]
        self.state.mode = Mode.FINISHING
        self._give_up_at = now + self._parting_s
        if self._all_accounted_for:
            return self._conclude(now)
        return saving(self._open_block(now))

    def _conclude(self, now: float) -> list[Effect]:
        assert self.sequencer is not None
        self.state.mode = Mode.OVER
        times = self.state.began_at, self.state.joined_at, now
        self.state.ledger.measured = self.measure()
        accounts = self.state.accounts | {COORDINATOR: record.own_account(self._outbox)}
        self.record = Record(
            self._job, self.sequencer, self._roster, accounts, times, self.ending, self._finish
        )
        self.state.ending = ending = self.record.ending
        members = self._roster.members
        bye = m.Bye(self.run, self.record.outcome.stop)
        byes = [
            self._outbox.send(now, node, bye, process=members[node].process)
            for node in (() if self._suspended else self._present)
        ]
        if not ending and self.sequencer.promises is None:  # the accounts gave the first utility
            return [*byes, Progress(0, 0, self.record.outcome.utility), Exit()]
        return [*byes, Exit(ending.reason if ending else None)]

    def _refuse(self, now: float, origin: Origin, reason: str) -> list[Effect]:
        if self._roster.holds(origin) and origin.node in self._present:
            return []  # a stray frame must not end a station that is at work
        sends = self._outbox.repeat(now, origin.node, m.Refusal(reason), process=origin.process)
        if reason in self._told or len(self._told) >= 100:
            return [*sends]
        self._told.add(reason)
        return [Notice(f"refused a process: {reason}"), *sends]

    def saved(self) -> bytes:
        state = self.state
        if self._suspended:  # a station may have been restarted since
            state = structs.replace(self._suspended, members=state.members, ledger=state.ledger)
        return storage.pack(state)
