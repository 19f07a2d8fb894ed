"""A station's way through the blocks that it is granted: act, tell, wait, and keep checkpoints.

It is deterministic: given the same grants and data it sends the same bytes. So a restarted
station simply goes on from its last save, and whatever it repeats changes nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from beamforming import stopping
from beamforming.interface import Method, Turn
from beamforming.outage import rayleigh
from bs_agent import acting
from bs_agent.program import CHOSEN, Program, Programs, follows_on
from bs_agent.view import Letters, View
from protocol import codec, reals
from protocol.job import Job
from protocol.messages import BlockKind, Data, Grant, Report
from protocol.runtime import storage
from protocol.schedule import Step
from protocol.settings import class_name
from scenarios.rows import StationRow

_FROM_NOTHING = (BlockKind.SURVEY, BlockKind.OPEN)


class Need(Enum):
    """What the worker has to do next."""

    ACT = auto()
    HEAR = auto()
    REPORT = auto()
    GRANT = auto()


@dataclass
class Cursor:
    """How far a block has come."""

    ran_ahead: bool = False
    """Its first steps were run before its grant."""
    position: int = 0
    acted: bool = False
    heard: int = 0


@dataclass
class Effort:
    hop: int = 0
    turns: int = 0
    uncertified: int = 0


class Worker:
    def __init__(self, me: int, job: Job, method: Method, row: StationRow | None):
        self.me, self._job = me, job
        self._row = _read_only(row.scaled() if row else np.zeros((job.stations, 0, 0), complex))
        self.served = row is not None and bool(self._row[me].any())
        start = None if row is None or row.start is None else row.start / np.sqrt(row.power)
        self.programs = Programs(me, job, method, start)
        self._betas = stopping.stages(job.settings.beta)
        self._weights = _read_only(np.array(job.weights))
        self._outage = _read_only(np.array(job.outage))
        self.reset()

    def reset(self) -> None:
        self.grant: Grant | None = None
        self.report: Report | None = None
        self.checkpoints: dict[int, View] = {}
        self.effort = Effort()
        self._view = self._blank()
        self._program, self._cursor = Program([], 0, 0), Cursor()
        self._chosen: list[list[int]] | None = None
        self.need = Need.GRANT
        self.place = (0, -1)
        """The current block and step. Past its last step, a block is at the next one's door."""
        self.awaited: tuple[int, ...] = ()
        """Whose data the current step still lacks, in the order in which it is taken."""

    def can_begin(self, grant: Grant) -> bool:
        """Whether a grant makes sense here, whoever sent it."""
        return (
            0 <= grant.kind < len(BlockKind)
            and (grant.kind in _FROM_NOTHING or grant.base in self.checkpoints)
            and 0 <= grant.stage < len(self._betas)
            and min(grant.round, grant.start, grant.caution) >= 0
            and all(0 <= k < self._job.stations for k in (*(grant.movers or ()), *grant.absent))
        )

    def begin(self, grant: Grant) -> None:
        """Start a block, from the state that it names."""
        last = self.grant
        has_run_ahead = self.programs.schedule.ahead > 0 and self.need is Need.GRANT
        ran_ahead = has_run_ahead and last is not None and follows_on(last, grant)
        if grant.kind in _FROM_NOTHING:
            self._view = self._blank()
        elif not ran_ahead:
            self._view = self.checkpoints[grant.base].copy()
        if last and grant.absent != last.absent:
            self._view.said = {}  # a loss may have cut a step short, so start each link afresh
        wanted = {grant.base, *grant.keep}
        self.checkpoints = {b: view for b, view in self.checkpoints.items() if b in wanted}
        self.grant, self.report, self._cursor = grant, None, Cursor(ran_ahead)
        self.effort.hop = max(self.effort.hop, grant.hop)
        self._program = self.programs.of(grant, ran_ahead, self._chosen)
        self._move_on()

    @property
    def charged_block(self) -> int:
        """The block whose traffic the current step is: the next one, if it runs ahead."""
        return self.place[0] + self._runs_ahead

    def work(self) -> Callable[[], acting.Answer | acting.Fault]:
        """The current step's act, as a function that touches nothing of this object."""
        assert self.grant is not None
        grant, view, step = self.grant, self._view, self._step
        turn = Turn(
            station=self.me,
            stations=self._job.stations,
            row=self._row,
            beam=_read_only(view.beam),
            column=_read_only(reals.from_logs(view.column)),
            table=None if view.table is None else _read_only(reals.from_logs(view.table)),
            heard=dict(view.heard),
            state=self.state(view),
            to=step.values_to,
            round=grant.round + self._runs_ahead,
            beta=self._betas[grant.stage],
            weights=self._weights,
            outage=self._outage,
            seed=self._job.settings.seed,
            start=grant.start,
            caution=grant.caution,
        )
        factors = self.programs.schedule.extract is not None and grant.kind != BlockKind.EXTRACT
        rules = acting.Rules(class_name(self._job.settings.algorithm), self.served, factors)
        return partial(acting.perform, step.phase, turn, rules)

    def acted(self, answer: acting.Answer) -> Letters:
        """Take the act's answer, and say what to send."""
        assert self.grant is not None
        grant, view, step, bits = self.grant, self._view, self._step, self._bits
        if answer.beam is not None:
            view.set_beam(answer.beam, answer.logs)
        view.state = answer.state
        self.effort.turns += answer.certified is not None
        self.effort.uncertified += answer.certified is False
        empty = Data(grant.run, grant.block, step.index, self.effort.hop + 1)
        letters: Letters = {}
        if step.phase.gains:
            letters = view.tell_gains(step, empty, answer.logs, bits)
            told_all = len(letters) == self._job.stations - 1 - len(grant.absent)
            view.shared = told_all and not any(data.gains_packed for data, _ in letters.values())
        for to in step.values_to:
            letters.setdefault(to, (empty, 0))
            if to in answer.values:
                quantise = bits if step.phase.logs else None
                letters[to] = view.add_values(to, letters[to], answer.values[to], quantise)
        self._cursor.acted = True
        self._move_on()
        return letters

    def hear(self, data: Data) -> None:
        """Apply the message of the first awaited sender, or raise ProtocolError."""
        self._view.hear(self.awaited[0], self._step, data, self._bits)
        self.effort.hop = max(self.effort.hop, data.hop)
        self._cursor.heard += 1
        self._move_on()

    def conclude(self) -> Report:
        """Take the block's checkpoint, and say how things stand."""
        assert self.grant is not None
        grant, view = self.grant, self._view
        if grant.kind == BlockKind.SURVEY:
            victims = [sender for sender, values in view.heard.items() if values[0] == CHOSEN]
            self._chosen = [self.state(view)["interferers"], victims]
        if grant.kind == BlockKind.ROUND:
            before = self.checkpoints[grant.base].column
            view.drift = float(np.abs(np.logaddexp(0, view.column) - np.logaddexp(0, before)).max())
        self.checkpoints[grant.block] = view.copy()
        head = grant.run, grant.block, self.effort.hop + 1
        if self.programs.self_scored:
            self.report = Report(*head, [float(self.state(view).get("rate", 0.0))])
        else:
            self.report = Report(*head, self._rates(grant), view.shared, view.beam.ndim == 1)
        self._move_on()
        return self.report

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
            self._cursor = Cursor(cursor.ran_ahead, cursor.position + 1)
            if self.report and cursor.position + 1 == program.ahead_at:
                self.checkpoints[block] = self._view.copy()  # now with the last values
            self._move_on()

    def _rates(self, grant: Grant) -> list[float]:
        """This user's rate, then each absent user's if this station knows them exactly."""
        view, me = self._view, self.me
        own = float(rayleigh.user_rate(reals.from_logs(view.column), me, self._outage[me]))
        if not grant.absent or view.table is None or self._job.settings.bits:
            return [own]
        phases = self.programs.schedule.round
        if any(phase.gains == "column" for phase in phases) or grant.kind == BlockKind.CLOSE:
            return [own]
        everyone = rayleigh.rates(reals.from_logs(view.table), self._outage)
        return [own, *everyone[grant.absent].tolist()]

    @staticmethod
    def state(view: View) -> dict[str, Any]:
        return storage.loads(view.state) if view.state else {}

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
        return View.blank(self.me, self._job.stations, self._row.shape[-1], self.programs.table)

    def saved(self) -> dict[str, Any]:
        return {
            "grant": self.grant and codec.flatten(self.grant),
            "report": self.report and codec.flatten(self.report),
            "checkpoints": {block: vars(view) for block, view in self.checkpoints.items()},
            "effort": vars(self.effort),
            "view": vars(self._view),
            "cursor": vars(self._cursor),
            "chosen": self._chosen,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.grant = saved["grant"] and Grant(*saved["grant"])
        self.report = saved["report"] and Report(*saved["report"])
        self.checkpoints = {b: View.restored(view) for b, view in saved["checkpoints"].items()}
        self.effort, self._cursor = Effort(**saved["effort"]), Cursor(**saved["cursor"])
        self._view, self._chosen = View.restored(saved["view"]), saved["chosen"]
        if self.grant:
            self._program = self.programs.of(self.grant, self._cursor.ran_ahead, self._chosen)
            self._move_on()


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
