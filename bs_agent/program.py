"""The steps that a grant stands for: the method's own phases, and those that every method gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from beamforming import baselines
from beamforming.interface import CENTRE, Method, Move, Phase, Schedule, Turn
from beamforming.methods.common import SelfScored
from beamforming.outage import rayleigh
from bs_agent.acting import explain
from cobeam_base.errors import InputError
from protocol.job import Job
from protocol.messages import Grant, Stage, Style, from_mask
from protocol.schedule import Circle, Step
from protocol.settings import is_custom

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


def is_bold(grant: Grant) -> bool:
    """Whether a grant lets everyone move, so that the next one probably will too."""
    return grant.stage == Stage.OPEN or (grant.stage == Stage.ROUND and grant.movers is None)


def follows_on(last: Grant, grant: Grant) -> bool:
    """Whether `grant` is the round that steps run ahead at the end of `last` assumed."""
    assumed = (Stage.ROUND, last.block, None, last.level, last.caution, last.absent)
    asked = (grant.stage, grant.base, grant.movers, grant.level, grant.caution, grant.absent)
    return is_bold(last) and asked == assumed


class Repertoire:
    """One node's programs for one job."""

    def __init__(self, me: int, job: Job, method: Method, name: str, start: np.ndarray | None):
        self._me, self._job, self._method, self._start = me, job, method, start
        self.schedule = schedule = _schedule_of(method, name, job)
        self.self_scored = isinstance(method, SelfScored) and not is_custom(job.settings.algorithm)
        phases = [*schedule.opening, *schedule.round]
        self.table = any(phase.gains == "table" for phase in phases)
        self._gains: Literal["table", "column"] = "table" if self.table else "column"
        self._round = list(schedule.round)
        if self._round and not any(phase.gains for phase in self._round):
            self._round.append(Phase(gains="column"))  # the stopping test needs the rates
        self.style = _style(schedule, phases)
        self._compiled: tuple[Any, Program] | None = None

    @property
    def widest(self) -> int:
        """The most stations that solve for a beam at the same time."""
        solving = [phase for phase in self._round if phase.act and phase.gains] or self._round
        if not solving:
            return 1 if self.style == Style.CENTRE else self._job.stations
        return max(self._job.stations if p.movers == "all" else len(p.movers) for p in solving)

    def program(
        self, grant: Grant, begun: bool, neighbours: tuple[frozenset[int], frozenset[int]] | None
    ) -> Program:
        """The steps of `grant`. If `begun`, its first ones were run ahead and are left out."""
        key = (grant.stage, grant.movers, grant.absent, begun)
        if self._compiled is None or self._compiled[0] != key:
            self._compiled = key, self._compile(grant, begun, neighbours)
        return self._compiled[1]

    def _compile(
        self, grant: Grant, begun: bool, neighbours: tuple[frozenset[int], frozenset[int]] | None
    ) -> Program:
        me, stations, absent = self._me, self._job.stations, from_mask(grant.absent)
        movers = None if grant.movers is None else from_mask(grant.movers)
        everyone = Circle(me, stations, absent)
        near = Circle(me, stations, absent, None, *(neighbours or (None, None)))
        ahead = self.schedule.ahead
        if grant.stage == Stage.ROUND:
            skipped = ahead if begun else 0
            thinned = Circle(me, stations, absent, movers, near.interferers, near.victims)
            steps, count = thinned.steps(self._round[skipped:], skipped), len(self._round)
        elif grant.stage == Stage.OPEN and self._round:
            first = everyone.steps([Phase(self._begin, gains=self._gains)])
            steps, count = (
                first + near.steps(self.schedule.opening, 1),
                1 + len(self.schedule.opening),
            )
        else:
            steps, count = everyone.steps(self._phases(Stage(grant.stage), sorted(movers or ()))), 0
        tail = near.steps(self._round[:ahead], count) if is_bold(grant) else []
        if ahead and steps and not steps[-1].phase.gains and grant.stage != Stage.SURVEY:
            # The last values change no rate, so the report need not wait for them.
            last = steps.pop()
            steps += [replace(last, senders=()), replace(last, acts=False)]
            return Program(steps + tail, len(steps) - 1, len(steps))
        return Program(steps + tail, len(steps), len(steps))

    def _phases(self, stage: Stage, movers: list[int]) -> Sequence[Phase]:
        if stage == Stage.SURVEY:
            return [Phase(_strengths, to="all"), Phase(self._choose, to="all")]
        if stage == Stage.EXTRACT:
            return [Phase(self.schedule.extract, [i], gains=self._gains) for i in movers]
        if stage == Stage.CLOSE:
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


def _style(schedule: Schedule, phases: Sequence[Phase]) -> Style:
    if schedule.round:
        return Style[schedule.guard.upper()]
    central = any(phase.movers != "all" and CENTRE in phase.movers for phase in phases)
    return Style.CENTRE if central else Style.ONCE


def _schedule_of(method: Method, name: str, job: Job) -> Schedule:
    try:
        schedule = method.schedule(job.stations)
        problem = _flaw(schedule, job.stations) if is_custom(job.settings.algorithm) else None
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
