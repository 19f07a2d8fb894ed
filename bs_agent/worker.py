"""A station's way through the blocks that it is granted: act, tell, wait, and keep checkpoints.

It is deterministic: given the same grants and data it sends the same bytes. So a restarted
station simply goes on from its last save, and whatever it repeats changes nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from beamforming import stopping
from beamforming.interface import Method, Turn
from beamforming.outage import rayleigh
from bs_agent import acting
from bs_agent.program import Program, Repertoire, follows_on
from bs_agent.view import View
from protocol import codec, reals
from protocol.job import Job
from protocol.messages import Data, Grant, Report, Stage, Standing, from_mask
from protocol.runtime import storage
from protocol.schedule import Step
from protocol.settings import class_name
from scenarios.rows import StationRow


class Worker:
    def __init__(self, me: int, job: Job, method: Method, row: StationRow | None):
        self.me, self._job = me, job
        self._row = _read_only(row.scaled() if row else np.zeros((job.stations, 0, 0), complex))
        self.served = row is not None and bool(self._row[me].any())
        start = None if row is None or row.start is None else row.start / np.sqrt(row.power)
        name = class_name(job.settings.algorithm)
        self.repertoire = Repertoire(me, job, method, name, start)
        self._rules = acting.Rules(name, self.served, self.repertoire.schedule.extract is not None)
        self._betas = stopping.stages(job.settings.beta)
        self._weights = _read_only(np.array(job.weights))
        self._outage = _read_only(np.array(job.outage))
        self.reset()

    def reset(self) -> None:
        self.grant: Grant | None = None
        self.report: Report | None = None
        self.checkpoints: dict[int, View] = {}
        self.view = self._blank(0)
        self.hop = self.turns = self.uncertified = 0
        self._program = Program([], 0, 0)
        self._begun = self._acted = False
        self._position = self._heard = 0
        self._neighbours: list[list[int]] | None = None

    def begin(self, grant: Grant) -> None:
        """Start a block, from the state that it names."""
        ran_ahead = self.grant is not None and self.idle and follows_on(self.grant, grant)
        self._begun = ran_ahead and self.repertoire.schedule.ahead > 0
        if grant.stage in (Stage.SURVEY, Stage.OPEN):
            self.view = self._blank(grant.number)
        elif not self._begun:
            self.view = self.checkpoints[grant.base].copy()
        if self.grant and grant.absent != self.grant.absent:
            self.view.said = {}  # a loss may have cut a step short, so start each link afresh
        wanted = {grant.base, *grant.keep}
        self.checkpoints = {b: view for b, view in self.checkpoints.items() if b in wanted}
        self.grant, self.report = grant, None
        self.hop = max(self.hop, grant.hop)
        self._position, self._heard, self._acted = 0, 0, False
        self._load_program()

    def can_begin(self, grant: Grant) -> bool:
        """Whether a grant makes sense here, whoever sent it."""
        fresh = grant.stage in (Stage.SURVEY, Stage.OPEN)
        return (
            0 <= grant.stage < len(Stage)
            and (fresh or grant.base in self.checkpoints)
            and 0 <= grant.level < len(self._betas)
            and min(grant.number, grant.caution) >= 0
            and all(
                len(mask or b"") <= self._job.stations // 8 + 1
                for mask in (grant.movers, grant.absent)
            )
        )

    @property
    def idle(self) -> bool:
        return self._position == len(self._program.steps)

    @property
    def step(self) -> Step:
        return self._program.steps[self._position]

    @property
    def runs_ahead(self) -> bool:
        """Whether the current step belongs to the next round."""
        return self._position >= self._program.ahead_at

    @property
    def must_report(self) -> bool:
        due = self._position >= self._program.report_at
        return due and self.grant is not None and self.report is None

    @property
    def must_act(self) -> bool:
        return self.step.acts and not self._acted

    @property
    def awaited(self) -> tuple[int, ...]:
        return self.step.senders[self._heard :]

    def work(self) -> Callable[[], acting.Answer | acting.Fault]:
        """The current step's act, as a function that touches nothing of this object."""
        assert self.grant is not None
        grant, view, step = self.grant, self.view, self.step
        opening = grant.stage in (Stage.SURVEY, Stage.OPEN)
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
            round=(0 if opening else grant.number) + self.runs_ahead,
            beta=self._betas[grant.level],
            weights=self._weights,
            outage=self._outage,
            seed=self._job.settings.seed,
            start=view.start,
            caution=grant.caution,
        )
        to = range(turn.stations) if isinstance(step.phase.to, str) else step.phase.to
        rules = replace(self._rules, factors=False) if grant.stage == Stage.EXTRACT else self._rules
        return partial(acting.perform, step.phase.act, turn, rules, to, bool(step.phase.gains))

    def acted(self, answer: acting.Answer) -> dict[int, tuple[Data, int]]:
        """Take the act's answer. Returns each receiver's message, with its count of values."""
        assert self.grant is not None
        grant, step = self.grant, self.step
        if answer.beam is not None:
            self.view.set_beam(self.me, answer.beam, answer.logs)
        self.view.state = answer.state
        self.turns += answer.certified is not None
        self.uncertified += answer.certified is False
        self._acted = True
        others = self._job.stations - 1 - len(from_mask(grant.absent))
        parcels = self.view.tell(self.me, step, answer.logs, answer.values, self._bits, others)
        head = (grant.run, grant.block, step.index, self.hop + 1)
        return {
            to: (Data(*head, int(parcel.packed), parcel.gains, parcel.values), parcel.count)
            for to, parcel in parcels.items()
        }

    def hear(self, data: Data) -> None:
        """Apply the message of the first awaited sender, or raise ProtocolError."""
        self.view.hear(self.me, self.step.senders[self._heard], self.step, data, self._bits)
        self.hop = max(self.hop, data.hop)
        self._heard += 1

    def next_sender(self) -> int | None:
        """Whom the current step waits for first. With nobody left, move on to the next step."""
        senders = self.step.senders
        if self._heard < len(senders):
            return senders[self._heard]
        self._position, self._heard, self._acted = self._position + 1, 0, False
        if self.report and self._position == self._program.ahead_at:
            self.checkpoints[self.report.block] = self.view.copy()  # now with the last values
        return None

    def conclude(self) -> Report:
        """Take the block's checkpoint, and say how things stand."""
        assert self.grant is not None
        grant, view = self.grant, self.view
        if grant.stage == Stage.SURVEY:
            victims = [sender for sender, values in view.heard.items() if values[0] < 0]
            self._neighbours = [self.state(view)["interferers"], victims]
        if grant.stage == Stage.ROUND:
            before = self.checkpoints[grant.base].column
            view.drift = float(np.abs(np.logaddexp(0, view.column) - np.logaddexp(0, before)).max())
        standing = view.standing
        if self.repertoire.self_scored:
            standing = Standing.VECTOR | Standing.SHARED
        self.checkpoints[grant.block] = view.copy()
        self.report = Report(grant.run, grant.block, self.hop + 1, int(standing), self._rates())
        return self.report

    def _rates(self) -> list[float]:
        """This user's rate, then each absent user's if this station knows them exactly."""
        assert self.grant is not None
        view = self.view
        if self.repertoire.self_scored:
            return [float(self.state(view).get("rate", 0.0))]
        own = float(
            rayleigh.user_rate(reals.from_logs(view.column), self.me, self._outage[self.me])
        )
        absent = sorted(from_mask(self.grant.absent))
        phases = self.repertoire.schedule.round
        if not absent or view.table is None or self._job.settings.bits:
            return [own]
        if any(phase.gains == "column" for phase in phases) or self.grant.stage == Stage.CLOSE:
            return [own]
        return [own, *rayleigh.rates(reals.from_logs(view.table), self._outage)[absent].tolist()]

    @staticmethod
    def state(view: View) -> dict[str, Any]:
        return storage.loads(view.state) if view.state else {}

    @property
    def _bits(self) -> int | None:
        assert self.grant is not None
        in_round = self.grant.stage == Stage.ROUND or self.runs_ahead
        return self._job.settings.bits if in_round else None

    def _blank(self, start: int) -> View:
        return View.blank(self._job.stations, self._row.shape[-1], self.repertoire.table, start)

    def _load_program(self) -> None:
        assert self.grant is not None
        near = self._neighbours
        circles = (frozenset(near[0]), frozenset(near[1])) if near else None
        self._program = self.repertoire.program(self.grant, self._begun, circles)

    _PLAIN = (
        "hop",
        "turns",
        "uncertified",
        "_begun",
        "_acted",
        "_position",
        "_heard",
        "_neighbours",
    )

    def saved(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._PLAIN} | {
            "grant": self.grant and codec.encode(self.grant),
            "report": self.report and codec.encode(self.report),
            "view": self.view.saved(),
            "checkpoints": {block: view.saved() for block, view in self.checkpoints.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self._PLAIN:
            setattr(self, name, saved[name])
        for name in ("grant", "report"):
            setattr(self, name, saved[name] and codec.decode(saved[name]))
        self.view = View.restored(saved["view"])
        self.checkpoints = {b: View.restored(view) for b, view in saved["checkpoints"].items()}
        if self.grant:
            self._load_program()


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
