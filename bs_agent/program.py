"""The steps that a grant stands for: the method's own phases, and those that every method gets."""

from dataclasses import dataclass, replace
from functools import partial

from bs_agent import common_phases
from bs_agent.cell import Cell
from bs_agent.outline import Outline, schedule_of
from cobeam_maths.interface import Method, Move, Phase, Turn
from cobeam_maths.methods.common import SelfScored
from protocol.job import Job
from protocol.messages import BlockKind, Grant
from protocol.schedule import Neighbourhood, Step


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

    def __init__(self, job: Job, method: Method):
        self._job, self._method = job, method
        self.outline = Outline.of(schedule_of(job, method), job.stations)
        self.schedule = self.outline.schedule
        self.self_scored = isinstance(method, SelfScored) and not job.method.custom
        self._last: tuple[object, Program] | None = None

    def of(
        self, cell: Cell, grant: Grant, ran_ahead: bool, chosen: tuple[list[int], list[int]] | None
    ) -> Program:
        """The steps of `grant`, less those that `ran_ahead` of it.

        `chosen` are the interferers and the victims that a survey picked.
        """
        key = (grant.kind, grant.slot, grant.movers, grant.absent, ran_ahead)
        if self._last is None or self._last[0] != key:
            linked = near = Neighbourhood(cell.me, self._job.stations, grant.absent)
            if cell.me >= 0 and not cell.problem.network.is_complete:
                linked = near = replace(linked, interferers=cell.interferers, victims=cell.victims)
            if chosen:
                near = replace(linked, interferers=set(chosen[0]), victims=set(chosen[1]))
            if self.outline.round and grant.kind in (BlockKind.OPEN, BlockKind.ROUND):
                self._last = key, self._with_rounds(grant, ran_ahead, linked, near)
            else:
                steps = self._other_steps(grant, linked)
                self._last = key, Program(steps, len(steps), len(steps))
        return self._last[1]

    def _with_rounds(
        self, grant: Grant, ran_ahead: bool, linked: Neighbourhood, near: Neighbourhood
    ) -> Program:
        """A round, or the opening before the first."""
        ahead, opening, outline = self.schedule.ahead, self.schedule.opening, self.outline
        if grant.kind == BlockKind.ROUND:
            first = ahead if ran_ahead else 0
            phases = [(n, phase) for n, phase in outline.round_near(near.members) if n >= first]
            steps, next_index = near.steps(phases, grant.movers), len(outline.round)
        else:
            steps = linked.steps([(0, Phase(self._begin, gains=outline.gains))])
            steps += near.steps(enumerate(opening, 1))
            next_index = 1 + len(opening)
        next_round = outline.round[:ahead] if all_move(grant) else []
        report_at = len(steps)
        if ahead and steps and not steps[-1].phase.gains:
            # The last values change no rate, so the report need not wait for them.
            steps[-1:] = replace(steps[-1], senders=()), replace(steps[-1], acts=False)
        return Program(steps + near.steps(enumerate(next_round, next_index)), report_at, len(steps))

    def _other_steps(self, grant: Grant, linked: Neighbourhood) -> list[Step]:
        kind, movers, opening = grant.kind, grant.movers or [], self.schedule.opening
        if kind == BlockKind.SURVEY:
            choose = partial(common_phases.choose_neighbours, self._job.settings.neighbours or 0)
            strengths = linked.reversed().steps(
                [(0, Phase(common_phases.tell_strengths, to="all"))]
            )
            return strengths + linked.steps([(1, Phase(choose, to="all"))])
        if kind == BlockKind.RAYS:
            tell, rate = common_phases.tell_ray_gains, common_phases.rate_with_rays
            return linked.reversed().steps([(0, Phase(tell, to="all")), (1, Phase(rate))])
        if kind == BlockKind.EXTRACT:
            phases = [Phase(self.schedule.extract, [i], gains=self.outline.gains) for i in movers]
        elif kind == BlockKind.CLOSE:
            phases = [Phase(movers=movers, gains="column")]
        elif self._job.method.schedules_users:
            phases = list(opening)
        elif self.self_scored:
            phases = [Phase(self._begin), *opening]
        elif opening:
            phases = [Phase(self._begin), *opening, Phase(gains="column")]
        else:
            phases = [Phase(self._begin, gains="column")]
        return linked.steps(enumerate(phases))

    def _begin(self, turn: Turn) -> Move:
        if turn.given and turn.start == 0:
            return Move(beam=turn.given[0].beam)
        return Move(beam=self._method.start(turn))
