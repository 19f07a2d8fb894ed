"""A station among peers: what it knows of the network, and its way through a method's Schedule.

In each step it acts, tells its peers and waits for them. A checkpoint is a copy of its View.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct, field, structs
from numpy.typing import ArrayLike

from bs_agent import acting
from bs_agent.acting import Cell, read_only
from bs_agent.program import CHOSEN, Programs, Step, follows_on
from bs_agent.worker import Need, Outgoing, WorkerBase, WorkerState
from cobeam_maths import stopping
from cobeam_maths.antennas import overloads
from cobeam_maths.interface import Method
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.outage.rayleigh import GAIN_FLOOR
from cobeam_maths.slots import Convergence, Transmission
from protocol import reals
from protocol.job import Job
from protocol.messages import BlockKind, Data, Finish, Grant, ProtocolError, Report
from protocol.runtime import storage
from scenarios.rows import StationRow

_FROM_NOTHING = (BlockKind.SURVEY, BlockKind.OPEN)

_LOG_FLOOR = float(np.log(GAIN_FLOOR))  # below this, a change is not worth a code


class View(Struct):
    """Gains are held as the logarithms that travel, so all stations hold the same numbers."""

    beam: np.ndarray
    column: np.ndarray
    table: np.ndarray | None
    told: np.ndarray
    """This station's gains as the others know them."""
    heard: dict[int, np.ndarray] = field(default_factory=dict)
    said: dict[int, np.ndarray] = field(default_factory=dict)
    state: bytes = b""
    shared: bool = False
    """Every other station knows this beam's gain exactly."""
    last_round: list[np.ndarray] | None = None
    """The column before and after the last round."""
    promise: float = 0.0
    """At a checkpoint: the rate to send at, if that checkpoint becomes the answer."""

    @classmethod
    def blank(cls, cell: Cell, table: bool) -> "View":
        column = np.full(len(cell.interferers), reals.LOG_OF_ZERO)
        told = np.full(len(cell.victims), reals.LOG_OF_ZERO)
        whole = np.tile(told, (len(column), 1)) if table else None
        return cls(np.zeros(cell.row.shape[-1], complex), column, whole, told)

    def copy(self) -> "View":
        copy = structs.replace(self)
        copy.column, copy.told = self.column.copy(), self.told.copy()
        copy.table = None if self.table is None else self.table.copy()
        copy.heard, copy.said = dict(self.heard), dict(self.said)
        return copy

    @property
    def method_state(self) -> dict[str, Any]:
        return storage.loads(self.state) if self.state else {}

    @property
    def drift(self) -> float:
        """The largest change of any ln(1 + gain) in the last round."""
        if self.last_round is None:
            return 0.0
        before, after = np.logaddexp(0, self.last_round)
        return float(np.abs(after - before).max())

    def set_beam(self, cell: Cell, beam: np.ndarray, logs: np.ndarray) -> None:
        self.shared = self.shared and beam.tobytes() == self.beam.tobytes()
        self.beam = beam
        self.column[cell.interferers[cell.me]] = logs[cell.victims[cell.me]]
        if self.table is not None:
            self.table[cell.me] = logs

    def tell_gains(
        self, cell: Cell, step: Step, empty: Data, logs: np.ndarray, bits: int | None
    ) -> Outgoing:
        """The log gains `logs`, in a copy of the `empty` message for each receiver."""
        if bits:
            exact, own = logs, cell.victims[cell.me]
            logs = np.maximum(exact, np.minimum(self.told, _LOG_FLOOR))
            logs[own] = exact[own]
        if step.phase.gains == "table":
            gains, told, packed = reals.pack(logs, self.told, bits)
            self.told = told.copy()
            message = structs.replace(empty, gains=gains, gains_packed=packed), len(logs)
            return dict.fromkeys(step.gains_to, message)
        outgoing = {}
        for to in step.gains_to:
            one = slice(cell.victims[to], cell.victims[to] + 1)
            gains, self.told[one], packed = reals.pack(logs[one], self.told[one], bits)
            outgoing[to] = structs.replace(empty, gains=gains, gains_packed=packed), 1
        return outgoing

    def add_values(
        self, to: int, message: tuple[Data, int], values: np.ndarray, bits: int | None
    ) -> tuple[Data, int]:
        data, count = message
        content, self.said[to], packed = reals.pack(values, self.said.get(to), bits)
        return structs.replace(data, values=content, values_packed=packed), count + len(values)

    def hear(self, cell: Cell, sender: int, step: Step, data: Data, bits: int | None) -> None:
        """Apply a message, or raise ProtocolError and change nothing."""
        table = self.table if step.phase.gains == "table" else None
        gains = values = None
        if sender in step.gains_from:
            place = cell.interferers[sender]
            last = self.column[place : place + 1] if table is None else table[sender]
            gains = reals.unpack(data.gains, data.gains_packed, last, bits)
            if gains.shape != last.shape or max(gains.tolist()) > -reals.LOG_OF_ZERO:
                raise ProtocolError("the gains do not fit the step")
        if data.values and sender in step.values_from:
            values = reals.unpack(data.values, data.values_packed, self.heard.get(sender), bits)
        if gains is not None:
            self.column[place] = gains[0 if table is None else cell.me]
            if table is not None:
                table[sender] = gains
        if values is not None:
            values.flags.writeable = False  # checkpoints share it, and a method is handed it
            self.heard[sender] = values


class MeshWorkerState(WorkerState):
    view: View | None = None
    checkpoints: dict[int, View] = field(default_factory=dict)
    chosen: tuple[list[int], list[int]] | None = None
    """The interferers and the victims that a survey picked."""
    ran_ahead: bool = False
    """The first steps of this block were run before its grant."""
    position: int = 0
    """Which of the program's steps is under way."""
    has_acted: bool = False
    heard: int = 0
    """How many of that step's senders have been heard."""

    def answer(self, finish: Finish) -> list[View]:
        """The checkpoint of the answer in each slot, or none if any is missing."""
        views = [self.checkpoints[block] for block in finish.keep if block in self.checkpoints]
        return views if len(views) == len(finish.keep) else []


class MeshWorker(WorkerBase):
    state: MeshWorkerState

    def __init__(
        self, me: int, job: Job, method: Method, row: StationRow | None, state: MeshWorkerState
    ):
        super().__init__()
        self._me, self._job, self._row, self.state = me, job, row, state
        self._programs = Programs(job, method)
        schedule = self._programs.schedule
        self.guard = schedule.guard if schedule.round else None
        self.widest = 1 if job.method.has_centre else self._programs.plan.widest
        self._betas = stopping.stages(job.settings.beta)
        self._cell = Cell(me, job, row, state.grant.slot if state.grant else 0)
        if state.grant:
            for view in (self._view, *state.checkpoints.values()):
                view.heard = {sender: read_only(values) for sender, values in view.heard.items()}
            self._load_program()

    def can_begin(self, grant: Grant) -> bool:
        """Whether a grant makes sense here, whoever sent it."""
        return (
            (grant.kind in _FROM_NOTHING or grant.base in self.state.checkpoints)
            and 0 <= grant.stage < len(self._betas)
            and 0 <= grant.slot < len(self._job.problems)
            and min(grant.round, grant.start, grant.caution) >= 0
            and all(0 <= k < self._job.stations for k in (*(grant.movers or ()), *grant.absent))
        )

    def begin(self, grant: Grant) -> None:
        """Start a block, from the state that it names."""
        state, last = self.state, self.state.grant
        has_run_ahead = self._programs.schedule.ahead > 0 and self.need is Need.GRANT
        state.ran_ahead = has_run_ahead and last is not None and follows_on(last, grant)
        if last and grant.slot != last.slot:
            self._cell, state.chosen = Cell(self._me, self._job, self._row, grant.slot), None
        if grant.kind in _FROM_NOTHING:
            state.view = View.blank(self._cell, self._programs.plan.gains == "table")
        elif not state.ran_ahead:
            state.view = state.checkpoints[grant.base].copy()
        if last and grant.absent != last.absent:
            self._view.said = {}  # a loss may have cut a step short, so start each link afresh
        wanted = {grant.base, *grant.keep}
        state.checkpoints = {b: view for b, view in state.checkpoints.items() if b in wanted}
        state.grant, state.report, state.hop = grant, None, max(state.hop, grant.hop)
        state.position, state.has_acted, state.heard = 0, False, 0
        self._load_program()

    def _load_program(self) -> None:
        state = self.state
        self._program = self._programs.of(self._cell, self.grant, state.ran_ahead, state.chosen)
        self._move_on()

    def work(self) -> Callable[[], acting.Answer | acting.Fault]:
        """The current act, as a function that touches nothing here. It may give a Fault."""
        grant, view, step = self.grant, self._view, self._step
        turn = self._cell.turn(
            view.method_state,
            beam=read_only(view.beam),
            column=read_only(reals.from_logs(view.column)),
            table=None if view.table is None else read_only(reals.from_logs(view.table)),
            heard=dict(view.heard),
            to=step.values_to,
            round=grant.round + self._runs_ahead,
            beta=self._betas[grant.stage],
            start=grant.start,
            caution=grant.caution,
        )
        factors = self._programs.schedule.extract is not None and grant.kind != BlockKind.EXTRACT
        return partial(acting.perform, step.phase, turn, self._cell, factors)

    def acted(self, answer: acting.Answer) -> tuple[Outgoing, int]:
        """Take the act's answer. Say what to send, and which block's traffic that is."""
        grant, view, step, bits = self.grant, self._view, self._step, self._bits
        cell, charged_block = self._cell, grant.block + self._runs_ahead
        if answer.beam is not None:
            view.set_beam(cell, answer.beam, answer.logs)
        view.state = answer.state
        self.state.turns += answer.certified is not None
        self.state.uncertified += answer.certified is False
        empty = Data(grant.run, grant.block, step.index, self.state.hop + 1)
        outgoing: Outgoing = {}
        if step.phase.gains:
            outgoing = view.tell_gains(cell, step, empty, answer.logs, bits)
            absent = sum(k in cell.victims for k in grant.absent)
            told_all = len(outgoing) == len(cell.victims) - 1 - absent
            view.shared = told_all and not any(data.gains_packed for data, _ in outgoing.values())
        for to in step.values_to:
            outgoing.setdefault(to, (empty, 0))
            if to in answer.values:
                quantise = bits if step.phase.logs else None
                outgoing[to] = view.add_values(to, outgoing[to], answer.values[to], quantise)
        self.state.has_acted = True
        self._move_on()
        return outgoing, charged_block

    def numbers(self, to: int, message: Data | Report) -> Iterable[ArrayLike]:
        """For a trace: the values of a message just made, as its receiver will decode them."""
        if not isinstance(message, Data):
            return []
        step = next(step for step in self._program.steps if step.index == message.step)
        view, logs = self._view, np.empty(0)
        if message.gains:
            logs = view.told if step.phase.gains == "table" else view.told[self._cell.victims[to]]
        return [reals.from_logs(logs), view.said[to] if message.values else np.empty(0)]

    def hear(self, data: Data) -> None:
        self._view.hear(self._cell, self.awaited[0], self._step, data, self._bits)
        self.state.hop = max(self.state.hop, data.hop)
        self.state.heard += 1
        self._move_on()

    def conclude(self) -> tuple[Report, int]:
        """Take the block's checkpoint, and say how things stand."""
        grant, view = self.grant, self._view
        if grant.kind == BlockKind.SURVEY:
            victims = [sender for sender, values in view.heard.items() if values[0] == CHOSEN]
            self.state.chosen = view.method_state["interferers"], victims
        if grant.kind == BlockKind.ROUND:
            view.last_round = [self.state.checkpoints[grant.base].column, view.column.copy()]
        self.state.report = report = self._report(grant)
        view.promise = report.rates[0] if report.promise is None else report.promise
        self.state.checkpoints[grant.block] = view.copy()
        self._move_on()
        return report, 0

    def _report(self, grant: Grant) -> Report:
        view, cell = self._view, self._cell
        head = grant.run, grant.block, self.state.hop + 1
        if self._programs.self_scored or grant.kind == BlockKind.RAYS:
            return Report(*head, [float(view.method_state.get("rate", 0.0))])
        column, own = reals.from_logs(view.column), cell.interferers[cell.me]
        outage = cell.problem.outage[cell.me]
        rates = [float(rayleigh.user_rate(column, own, outage)), *self._absent_rates(grant)]
        promise = None
        if self._job.rician:
            promise = float(rayleigh.user_rate(column, own, rician.cautious_outage(outage)))
        # A beam that overloads an antenna is yet to be scaled down, and its gains shared again.
        is_vector, limit = view.beam.ndim == 1, self._job.antenna_limits[cell.me]
        too_loud = is_vector and limit < 1 and overloads(view.beam, limit)
        return Report(*head, rates, view.shared and not too_loud, is_vector, promise)

    def _absent_rates(self, grant: Grant) -> list[float]:
        """The rates of the absent stations' users, if this station knows them exactly."""
        table, job = self._view.table, self._job
        if not grant.absent or table is None or job.settings.bits:
            return []
        phases = self._programs.schedule.round
        if any(phase.gains == "column" for phase in phases) or grant.kind == BlockKind.CLOSE:
            return []
        everyone = rayleigh.rates(reals.from_logs(table), self._cell.problem.outage)
        return everyone[grant.absent].tolist()

    @property
    def is_settled(self) -> bool:
        kind, job = self.grant.kind, self._job
        if job.rician and not self._programs.self_scored:
            return kind == BlockKind.RAYS
        return not self.guard or (kind == BlockKind.CLOSE and job.settings.starts == 1)

    def transmissions(self, finish: Finish) -> list[Transmission]:
        """What the station sends in each slot, scaled. Empty if the run left it nothing."""
        return transmissions(self._job, self._me, self.state.answer(finish))

    def drift(self, finish: Finish) -> float:
        return max((view.drift for view in self.state.answer(finish)), default=0.0)

    def solved(self, finish: Finish) -> list[Convergence]:
        views = self.state.answer(finish) if self._programs.self_scored else []
        states = [view.method_state for view in views]
        solved = [Convergence(**state["solved"]) for state in states if "solved" in state]
        must_join = not (self._job.network.is_one_to_one or self._job.method.schedules_users)
        return solved if must_join else [replace(one, rate_history=[]) for one in solved]

    def _move_on(self) -> None:
        """Pass every step in which nothing is left to do, and work out what is needed next."""
        program, state, block = self._program, self.state, self.grant.block
        must_report = not state.report and state.position >= program.report_at
        if state.position == len(program.steps):
            self.need = Need.REPORT if must_report else Need.GRANT
            self.place, self.awaited = (block + 1, -1), ()
            return
        step = program.steps[state.position]
        self.place, self.awaited = (block, step.index), step.senders[state.heard :]
        if must_report:
            self.need = Need.REPORT
        elif step.acts and not state.has_acted:
            self.need = Need.ACT
        elif self.awaited:
            self.need = Need.HEAR
        else:
            state.position, state.has_acted, state.heard = state.position + 1, False, 0
            if state.report and state.position == program.ahead_at:
                self.state.checkpoints[block] = self._view.copy()  # now with the last values
            self._move_on()

    @property
    def _step(self) -> Step:
        return self._program.steps[self.state.position]

    @property
    def _runs_ahead(self) -> bool:
        return self.state.position >= self._program.ahead_at

    @property
    def _bits(self) -> int | None:
        """Only a round's values are quantised."""
        bits = self._job.settings.bits
        return bits if bits and (self.grant.kind == BlockKind.ROUND or self._runs_ahead) else None

    @property
    def _view(self) -> View:
        assert self.state.view is not None
        return self.state.view


def transmissions(job: Job, me: int, views: list[View]) -> list[Transmission]:
    """What a node sends in each slot, given the checkpoints of the answer."""
    if not views or me < 0:
        return []
    if job.method.schedules_users:
        return [Transmission(**one) for one in views[0].method_state["transmissions"]]
    share, silence = 1 / len(job.problems), np.zeros(job.antennas[me], complex)
    users = [int(problem.users[me]) for problem in job.problems]
    sent = [Transmission(share, user, silence, 0.0) for user in users]
    for slot, view in enumerate(views[: len(sent)]):  # a run cut short never reached the others
        sent[slot] = sent[slot]._replace(beam=view.beam, rate=view.promise)
    return sent
