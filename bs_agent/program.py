"""The steps that a grant stands for: the method's own phases, and those that every method gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from beamforming import baselines
from beamforming.interface import Method, Move, Phase, Schedule, Turn
from beamforming.methods.common import SelfScored
from beamforming.outage import rayleigh
from bs_agent.acting import explain
from cobeam_base.errors import InputError
from protocol.job import Job
from protocol.messages import BlockKind, Grant
from protocol.schedule import Neighbourhood, Step
from protocol.settings import class_name

CHOSEN = -1.0
"""Sent to a chosen neighbour. It cannot be taken for a strength, which is never negative."""


@dataclass(frozen=True)
class Program:
    """A block's steps, and two places among them."""

    steps: list[Step]
    report_at: int
    """Before this step the user's rate is known, and is reported."""
    ahead_at: int
    """From this step on, they belong to the next round, and run ahead of its grant."""


def all_move(grant: Grant) -> bool:
    """Whether a grant lets everyone move, so that the next one probably will too."""
    return grant.kind in (BlockKind.OPEN, BlockKind.ROUND) and grant.movers is None


def follows_on(last: Grant, grant: Grant) -> bool:
    """Whether `grant` is the round that steps run ahead at the end of `last` assumed."""
    assumed = (BlockKind.ROUND, last.block, None, last.stage, last.caution, last.absent)
    asked = (grant.kind, grant.base, grant.movers, grant.stage, grant.caution, grant.absent)
    return all_move(last) and asked == assumed


class Programs:
    """One node's program for each kind of block."""

    def __init__(self, me: int, job: Job, method: Method, start: np.ndarray | None):
        self._me, self._job, self._method, self._start = me, job, method, start
        self.schedule = schedule = schedule_of(job, method)
        self.self_scored = isinstance(method, SelfScored) and not job.method.custom
        self.table = any(phase.gains == "table" for phase in (*schedule.opening, *schedule.round))
        self._gains: Literal["table", "column"] = "table" if self.table else "column"
        self._round = list(schedule.round)
        if self._round and not any(phase.gains for phase in self._round):
            self._round.append(Phase(gains="column"))  # the stopping test needs the rates
        self._last: tuple[Any, Program] | None = None

    @property
    def widest(self) -> int:
        """The most stations that solve for a beam at the same time."""
        solving = [phase for phase in self._round if phase.act and phase.gains] or self._round
        if not solving:
            return 1 if self._job.method.has_centre else self._job.stations
        return max(self._job.stations if p.movers == "all" else len(p.movers) for p in solving)

    def of(self, grant: Grant, ran_ahead: bool, chosen: list[list[int]] | None) -> Program:
        """The steps of `grant`, less those that `ran_ahead` of it.

        `chosen` are the interferers and the victims that a survey picked.
        """
        key = (grant.kind, grant.movers, grant.absent, ran_ahead)
        if self._last is None or self._last[0] != key:
            everyone = near = Neighbourhood(self._me, self._job.stations, grant.absent)
            if chosen:
                near = replace(near, interferers=frozenset(chosen[0]), victims=frozenset(chosen[1]))
            self._last = key, self._program(grant, ran_ahead, everyone, near)
        return self._last[1]

    def _program(
        self, grant: Grant, ran_ahead: bool, everyone: Neighbourhood, near: Neighbourhood
    ) -> Program:
        ahead, opening = self.schedule.ahead, self.schedule.opening
        if grant.kind == BlockKind.ROUND:
            skipped = ahead if ran_ahead else 0
            steps = near.steps(self._round[skipped:], skipped, grant.movers)
            next_index = len(self._round)
        elif grant.kind == BlockKind.OPEN and self._round:
            steps = everyone.steps([Phase(self._begin, gains=self._gains)]) + near.steps(opening, 1)
            next_index = 1 + len(opening)
        else:
            steps = everyone.steps(self._phases(grant.kind, grant.movers or []))
            return Program(steps, len(steps), len(steps))
        next_round = near.steps(self._round[:ahead], next_index) if all_move(grant) else []
        report_at = len(steps)
        if ahead and steps and not steps[-1].phase.gains:
            # The last values change no rate, so the report need not wait for them.
            steps[-1:] = replace(steps[-1], senders=()), replace(steps[-1], acts=False)
        return Program(steps + next_round, report_at, len(steps))

    def _phases(self, kind: int, movers: list[int]) -> Sequence[Phase]:
        if kind == BlockKind.SURVEY:
            return [Phase(_strengths, to="all"), Phase(self._choose, to="all")]
        if kind == BlockKind.EXTRACT:
            return [Phase(self.schedule.extract, [i], gains=self._gains) for i in movers]
        if kind == BlockKind.CLOSE:
            return [Phase(movers=movers, gains="column")]
        if self.self_scored:
            return [Phase(self._begin), *self.schedule.opening]
        if not self.schedule.opening:
            return [Phase(self._begin, gains="column")]
        return [Phase(self._begin), *self.schedule.opening, Phase(gains="column")]

    def _begin(self, turn: Turn) -> Move:
        if self._start is not None and turn.start == 0:
            return Move(beam=self._start)
        return Move(beam=self._method.start(turn))

    def _choose(self, turn: Turn) -> Move:
        """Pick this user's strongest interferers, and tell them so."""
        ranked = sorted((-float(values[0]), sender) for sender, values in turn.heard.items())
        chosen = [sender for _, sender in ranked[: self._job.settings.neighbours]]
        return Move(send=dict.fromkeys(chosen, CHOSEN), state={"interferers": chosen})


def _strengths(turn: Turn) -> Move:
    """How strongly this station disturbs each user: one number, and no covariance.

    A link that is left out costs twice: the station may leak up to λmax into it unchecked, and
    the user goes on believing the gain of the start. So the strength is the geometric mean of the
    two, with a floor for a link that MRT happens to null.
    """
    largest = np.maximum(np.linalg.eigvalsh(turn.row)[:, -1], 0.0)
    at_start = rayleigh.gains(turn.row, baselines.mrt(turn.row, turn.station)[:, None])
    strengths = np.sqrt(largest * (at_start + 0.01 * largest))
    return Move(send={j: strengths[j] for j in turn.to})


def schedule_of(job: Job, method: Method) -> Schedule:
    """The method's schedule, or an InputError that says why it cannot run."""
    name = class_name(job.settings.algorithm)
    try:
        schedule = method.schedule(job.stations)
        problem = _flaw(schedule, job.stations) if job.method.custom else None
    except Exception as error:  # a user's code may raise anything
        raise InputError(f"the schedule of {name} failed: {explain(error)}") from None
    if problem:
        raise InputError(f"the schedule of {name} cannot run: {problem}.")
    if job.settings.neighbours and not (schedule.local and schedule.round):
        raise InputError(
            f"--neighbours does not apply to {name}. Drop it, or give its Schedule local=True."
        )
    return schedule


def _flaw(schedule: Any, stations: int) -> str | None:
    if not isinstance(schedule, Schedule):
        return "schedule() must return a cobeam.Schedule"
    if schedule.guard not in ("none", "damp", "thin"):
        return 'guard must be "none", "damp" or "thin"'
    if schedule.ahead not in range(max(1, len(schedule.round))):
        return "ahead must be less than the number of phases in a round"
    for phase in (*schedule.opening, *schedule.round):
        if not isinstance(phase, Phase) or not (phase.act is None or callable(phase.act)):
            return "each phase must be a cobeam.Phase whose act is a function"
        if phase.gains not in (None, "column", "table"):
            return 'gains must be None, "column" or "table"'
        if schedule.local and phase.gains == "table":
            return 'a local schedule cannot have gains="table"'
        for nodes in (phase.movers, phase.to):
            listed = isinstance(nodes, list | tuple | range | set | frozenset)
            if not (all(node in range(stations) for node in nodes) if listed else nodes == "all"):
                return f'movers and to must be "all" or a list of stations from 0 to {stations - 1}'
            if listed and len(set(nodes)) < len(nodes):
                return "movers and to must not list a station twice"
    return None
