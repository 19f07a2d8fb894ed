"""A station's way through a method's Schedule: act, tell its peers, wait, and keep checkpoints."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bs_agent import acting
from bs_agent.cell import Cell, read_only
from bs_agent.common_phases import CHOSEN
from bs_agent.program import Program, Programs, follows_on
from bs_agent.view import Letters, View
from bs_agent.worker import Need, Worker
from cobeam_maths import stopping
from cobeam_maths.interface import Method
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.outcome import Convergence
from cobeam_maths.slots import Transmission
from protocol import reals
from protocol.job import Job
from protocol.messages import BlockKind, Data, Finish, Grant, Report
from protocol.runtime import storage
from protocol.schedule import Step
from scenarios.rows import StationRow

_FROM_NOTHING = (BlockKind.SURVEY, BlockKind.OPEN)


@dataclass
class Cursor:
    """How far a block has come."""

    ran_ahead: bool = False
    """Its first steps were run before its grant."""
    position: int = 0
    acted: bool = False
    heard: int = 0


class MeshWorker(Worker):
    def __init__(self, me: int, job: Job, method: Method, row: StationRow | None):
        super().__init__()
        self._me, self._job, self._row = me, job, row
        self._programs = Programs(job, method)
        schedule = self._programs.schedule
        self.guard = schedule.guard if schedule.round else None
        self.widest = 1 if job.method.has_centre else self._programs.outline.widest
        self._betas = stopping.stages(job.settings.beta)
        self._cell = Cell(me, job, row, 0)
        self._view = self._blank()
        self._checkpoints: dict[int, View] = {}
        self._program, self._cursor = Program([], 0, 0), Cursor()
        self._chosen: list[list[int]] | None = None

    def can_begin(self, grant: Grant) -> bool:
        return (
            0 <= grant.kind < len(BlockKind)
            and (grant.kind in _FROM_NOTHING or grant.base in self._checkpoints)
            and 0 <= grant.stage < len(self._betas)
            and 0 <= grant.slot < len(self._job.problems)
            and min(grant.round, grant.start, grant.caution) >= 0
            and all(0 <= k < self._job.stations for k in (*(grant.movers or ()), *grant.absent))
        )

    def begin(self, grant: Grant) -> None:
        last = self.grant
        has_run_ahead = self._programs.schedule.ahead > 0 and self.need is Need.GRANT
        ran_ahead = has_run_ahead and last is not None and follows_on(last, grant)
        if last and grant.slot != last.slot:
            self._cell, self._chosen = Cell(self._me, self._job, self._row, grant.slot), None
        if grant.kind in _FROM_NOTHING:
            self._view = self._blank()
        elif not ran_ahead:
            self._view = self._checkpoints[grant.base].copy()
        if last and grant.absent != last.absent:
            self._view.said = {}  # a loss may have cut a step short, so start each link afresh
        wanted = {grant.base, *grant.keep}
        self._checkpoints = {b: view for b, view in self._checkpoints.items() if b in wanted}
        self.grant, self.report, self._cursor = grant, None, Cursor(ran_ahead)
        self.effort.hop = max(self.effort.hop, grant.hop)
        self._program = self._programs.of(self._cell, grant, ran_ahead, self._chosen)
        self._move_on()

    def work(self) -> Callable[[], acting.Answer | acting.Fault]:
        assert self.grant is not None
        grant, view, step = self.grant, self._view, self._step
        turn = self._cell.turn(
            _state(view),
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
        rules = acting.Rules(self._cell, factors)
        return partial(acting.perform, step.phase, turn, rules)

    def acted(self, answer: acting.Answer) -> tuple[Letters, int]:
        assert self.grant is not None
        grant, view, step, bits = self.grant, self._view, self._step, self._bits
        cell, charged_block = self._cell, grant.block + self._runs_ahead
        if answer.beam is not None:
            view.set_beam(cell, answer.beam, answer.logs)
        view.state = answer.state
        self.effort.turns += answer.certified is not None
        self.effort.uncertified += answer.certified is False
        empty = Data(grant.run, grant.block, step.index, self.effort.hop + 1)
        letters: Letters = {}
        if step.phase.gains:
            letters = view.tell_gains(cell, step, empty, answer.logs, bits)
            absent = sum(k in cell.victims for k in grant.absent)
            told_all = len(letters) == len(cell.victims) - 1 - absent
            view.shared = told_all and not any(data.gains_packed for data, _ in letters.values())
        for to in step.values_to:
            letters.setdefault(to, (empty, 0))
            if to in answer.values:
                quantise = bits if step.phase.logs else None
                letters[to] = view.add_values(to, letters[to], answer.values[to], quantise)
        self._cursor.acted = True
        self._move_on()
        return letters, charged_block

    def numbers(self, to: int, message: Data | Report) -> Iterable[Any]:
        if not isinstance(message, Data):
            return []
        step = next(step for step in self._program.steps if step.index == message.step)
        return self._view.numbers(self._cell, to, message, step.phase.gains == "table")

    def hear(self, data: Data) -> None:
        self._view.hear(self._cell, self.awaited[0], self._step, data, self._bits)
        self.effort.hop = max(self.effort.hop, data.hop)
        self._cursor.heard += 1
        self._move_on()

    def conclude(self) -> tuple[Report, int]:
        """Take the block's checkpoint, and say how things stand."""
        assert self.grant is not None
        grant, view = self.grant, self._view
        if grant.kind == BlockKind.SURVEY:
            victims = [sender for sender, values in view.heard.items() if values[0] == CHOSEN]
            self._chosen = [_state(view)["interferers"], victims]
        if grant.kind == BlockKind.ROUND:
            view.last_round = [self._checkpoints[grant.base].column, view.column.copy()]
        self.report = self._report(grant)
        view.promise = self.report.rates[0] if self.report.promise is None else self.report.promise
        self._checkpoints[grant.block] = view.copy()
        self._move_on()
        return self.report, 0

    def _report(self, grant: Grant) -> Report:
        view, cell = self._view, self._cell
        head = grant.run, grant.block, self.effort.hop + 1
        if self._programs.self_scored or grant.kind == BlockKind.RAYS:
            return Report(*head, [float(_state(view).get("rate", 0.0))])
        column, own = reals.from_logs(view.column), cell.interferers[cell.me]
        outage = cell.problem.outage[cell.me]
        rates = [float(rayleigh.user_rate(column, own, outage)), *self._absent_rates(grant)]
        promise = None
        if self._job.rician:
            promise = float(rayleigh.user_rate(column, own, rician.cautious_outage(outage)))
        return Report(*head, rates, view.shared, view.beam.ndim == 1, promise)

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
        assert self.grant is not None
        kind, job = self.grant.kind, self._job
        if job.rician and not self._programs.self_scored:
            return kind == BlockKind.RAYS
        return not self.guard or (kind == BlockKind.CLOSE and job.settings.starts == 1)

    def transmissions(self, finish: Finish) -> list[Transmission]:
        return transmissions(self._job, self._me, self._checkpoints, finish)

    def drift(self, finish: Finish) -> float:
        return max((view.drift for view in _kept(self._checkpoints, finish)), default=0.0)

    def solved(self, finish: Finish) -> list[Convergence]:
        states = map(_state, _kept(self._checkpoints, finish) if self._programs.self_scored else ())
        solved = [Convergence(**state["solved"]) for state in states if "solved" in state]
        must_join = not (self._job.network.is_one_to_one or self._job.method.schedules_users)
        return solved if must_join else [replace(one, rate_history=[]) for one in solved]

    def _move_on(self) -> None:
        """Pass every step in which nothing is left to do, and work out what is needed next."""
        assert self.grant is not None
        program, cursor, block = self._program, self._cursor, self.grant.block
        must_report = not self.report and cursor.position >= program.report_at
        if cursor.position == len(program.steps):
            self.need = Need.REPORT if must_report else Need.GRANT
            self.place, self.awaited = (block + 1, -1), ()
            return
        step = program.steps[cursor.position]
        self.place, self.awaited = (block, step.index), step.senders[cursor.heard :]
        if must_report:
            self.need = Need.REPORT
        elif step.acts and not cursor.acted:
            self.need = Need.ACT
        elif self.awaited:
            self.need = Need.HEAR
        else:
            cursor.position, cursor.acted, cursor.heard = cursor.position + 1, False, 0
            if self.report and cursor.position == program.ahead_at:
                self._checkpoints[block] = self._view.copy()  # now with the last values
            self._move_on()

    @property
    def _step(self) -> Step:
        return self._program.steps[self._cursor.position]

    @property
    def _runs_ahead(self) -> bool:
        return self._cursor.position >= self._program.ahead_at

    @property
    def _bits(self) -> int | None:
        """Only a round's values are quantised."""
        bits = self._job.settings.bits
        if bits and self.grant and (self.grant.kind == BlockKind.ROUND or self._runs_ahead):
            return bits
        return None

    def _blank(self) -> View:
        return View.blank(self._cell, self._programs.outline.gains == "table")

    def saved(self) -> dict[str, Any]:
        return super().saved() | {
            "checkpoints": {block: vars(view) for block, view in self._checkpoints.items()},
            "view": vars(self._view),
            "cursor": dict(vars(self._cursor)),
            "chosen": self._chosen,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._checkpoints = {b: View.restored(view) for b, view in saved["checkpoints"].items()}
        self._cursor = Cursor(**saved["cursor"])
        self._view, self._chosen = View.restored(saved["view"]), saved["chosen"]
        if self.grant:
            self._cell = Cell(self._me, self._job, self._row, self.grant.slot)
            self._program = self._programs.of(
                self._cell, self.grant, self._cursor.ran_ahead, self._chosen
            )
            self._move_on()


def transmissions(
    job: Job, me: int, checkpoints: Mapping[int, View], finish: Finish
) -> list[Transmission]:
    """What a node sends in each slot, given the checkpoints that it has kept."""
    views = _kept(checkpoints, finish)
    if not views or me < 0:
        return []
    if job.method.schedules_users:
        return [Transmission(**one) for one in _state(views[0])["transmissions"]]
    share, silence = 1 / len(job.problems), np.zeros(job.antennas[me], complex)
    users = [int(problem.users[me]) for problem in job.problems]
    sent = [Transmission(share, user, silence, 0.0) for user in users]
    for slot, view in enumerate(views[: len(sent)]):  # a run cut short never reached the others
        sent[slot] = sent[slot]._replace(beam=view.beam, rate=view.promise)
    return sent


def _kept(checkpoints: Mapping[int, View], finish: Finish) -> list[View]:
    """The checkpoint of the answer in each slot."""
    if not all(block in checkpoints for block in finish.keep):
        return []
    return [checkpoints[block] for block in finish.keep]


def _state(view: View) -> dict[str, Any]:
    return storage.loads(view.state) if view.state else {}
