"""From a method's Schedule to the steps that one node takes for a grant.

The schedule is checked once. Each of its phases then becomes a Step, which says whether this node
acts, whom it tells and whom it waits for. Every method also gets two blocks that it does not write:
the survey for `neighbours`, and the exact Rician rates.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from typing import ClassVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from bs_agent.acting import Cell, explain
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from cobeam_maths import baselines
from cobeam_maths.antennas import within_limit
from cobeam_maths.interface import Method, Move, Phase, Schedule, Turn
from cobeam_maths.lockstep import SelfScored
from cobeam_maths.outage import rayleigh, rician
from protocol.job import Job
from protocol.messages import BlockKind, Grant
from protocol.settings import class_name

CHOSEN = -1.0
"""Sent to a chosen neighbour. It cannot be taken for a strength, which is never negative."""


class Step(Struct, frozen=True):
    index: int
    phase: Phase
    acts: bool
    gains_to: tuple[int, ...]
    values_to: tuple[int, ...]
    gains_from: frozenset[int]
    values_from: frozenset[int]
    senders: tuple[int, ...]


class Neighbourhood(Struct, frozen=True):
    """The stations that a node deals with in a block.

    Gains flow from an interferer to the station whose user it disturbs, and values flow back.
    """

    me: int
    stations: int
    absent: Collection[int] = ()
    interferers: Collection[int] | None = None
    """The stations whose gains this one hears. None means all."""
    victims: Collection[int] | None = None
    """The stations that hear this one's gains. None means all."""

    @property
    def members(self) -> Collection[int]:
        if self.interferers is None or self.victims is None:
            return range(self.stations)
        return {self.me, *self.interferers, *self.victims}

    def reversed(self) -> "Neighbourhood":
        """The same stations, for phases whose values flow the way that gains do."""
        return replace(self, interferers=self.victims, victims=self.interferers)

    def steps(
        self, phases: Iterable[tuple[int, Phase]], movers: Collection[int] | None = None
    ) -> list[Step]:
        """Those of the numbered phases in which this node has a part.

        In a thinned round, `movers` are the only stations that change their beams.
        """
        steps = (self._step(index, phase, movers) for index, phase in phases)
        return [step for step in steps if step.acts or step.senders]

    def _step(self, index: int, phase: Phase, only_movers: Collection[int] | None) -> Step:
        everyone = range(self.stations)
        movers = everyone if isinstance(phase.movers, str) else phase.movers
        to = everyone if isinstance(phase.to, str) else phase.to
        if phase.act and phase.gains and only_movers is not None:
            movers = {node for node in only_movers if node in movers}
        acts = self.me in movers
        values_to = self._among(to, self.interferers) if acts else ()
        if acts and not phase.gains and not values_to and phase.to != "all":
            # It sits out if it was only to tell stations that are absent, or not its neighbours.
            acts = all(node == self.me for node in to)
        gains_to = self._among(everyone, self.victims) if acts and phase.gains else ()
        hears_gains = phase.gains and self.me >= 0
        gains_from = frozenset(self._among(movers, self.interferers) if hears_gains else ())
        values_from = frozenset(self._among(movers, self.victims) if self.me in to else ())
        senders = tuple(sorted(gains_from | values_from))
        return Step(index, phase, acts, gains_to, values_to, gains_from, values_from, senders)

    def _among(self, nodes: Collection[int], only: Collection[int] | None) -> tuple[int, ...]:
        """The others among `nodes` that are present, and in `only` or not stations at all."""
        if only is not None and isinstance(nodes, list | tuple):
            nodes = [node for node in nodes if node < 0 or node in only]
        elif only is not None:  # `nodes` may be nearly every station, and is not gone through
            nodes = [node for node in sorted(only) if node in nodes]
        return tuple(int(node) for node in nodes if node != self.me and node not in self.absent)


class RoundPlan:
    _last: ClassVar["RoundPlan | None"] = None

    def __init__(self, schedule: Schedule, stations: int):
        self.schedule, self.gains = schedule, schedule.gains
        self.round = list(schedule.round)
        if self.round and not any(phase.gains for phase in self.round):
            self.round.append(Phase(gains="column"))  # the stopping test needs the rates
        solving = [phase for phase in self.round if phase.act and phase.gains] or self.round
        sizes = (stations if phase.movers == "all" else len(phase.movers) for phase in solving)
        self.widest = max(sizes, default=stations)
        """The most stations that solve for a beam at the same time."""
        self._phases_around: dict[int | None, list[int]] = defaultdict(list)
        for index, phase in enumerate(self.round):
            for station in _focus_of(phase):
                self._phases_around[station].append(index)

    @classmethod
    def of(cls, schedule: Schedule, stations: int) -> "RoundPlan":
        """A schedule of turns has K phases, so stations in one process that share it share this."""
        if cls._last is None or cls._last.schedule is not schedule or not schedule.round:
            cls._last = cls(schedule, stations)
        return cls._last

    def round_near(self, stations: Collection[int]) -> list[tuple[int, Phase]]:
        """The round's phases, with their numbers, less those far from all of `stations`."""
        near = {index for k in (None, *stations) for index in self._phases_around.get(k, ())}
        return [(index, self.round[index]) for index in sorted(near)]


def _focus_of(phase: Phase) -> Collection[int | None]:
    """Stations such that a phase concerns only them and their neighbours. None stands for all."""
    if isinstance(phase.movers, list):
        return phase.movers
    if isinstance(phase.to, list) and phase.to and not phase.gains:
        return phase.to
    return [None]


def schedule_of(job: Job, method: Method) -> Schedule:
    """The method's schedule, or an InputError that says why it cannot run."""
    name = class_name(job.settings.algorithm)
    try:
        schedule = method.schedule(job.stations)
        problem = _flaw_in(schedule, job.stations) if job.method.custom else None
    except Exception as error:  # a user's code may raise anything
        raise InputError(f"the schedule of {name} failed: {explain(error)}") from None
    if problem:
        raise InputError(f"the schedule of {name} cannot run: {problem}.")
    if job.settings.neighbours and not (schedule.local and schedule.round):
        raise InputError(
            f"{spelt('neighbours')} does not apply to {name}. "
            "Drop it, or give its Schedule local=True."
        )
    return schedule


def _flaw_in(schedule: object, stations: int) -> str | None:
    if not isinstance(schedule, Schedule):
        return "schedule() must return a cobeam.Schedule"
    if schedule.guard not in ("none", "damp", "thin"):
        return 'guard must be "none", "damp" or "thin"'
    if schedule.ahead not in range(max(1, len(schedule.round))):
        return "ahead must be less than the number of phases in a round"
    if schedule.layers is not None and not (schedule.round and schedule.layers in range(1, 10**6)):
        return "layers must be a whole number from 1, and needs a round to repeat"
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


class Program(Struct, frozen=True):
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
        self.plan = RoundPlan.of(schedule_of(job, method), job.stations)
        self.schedule = self.plan.schedule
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
            if self.plan.round and grant.kind in (BlockKind.OPEN, BlockKind.ROUND):
                self._last = key, self._with_rounds(grant, ran_ahead, linked, near)
            else:
                steps = self._other_steps(grant, linked)
                self._last = key, Program(steps, len(steps), len(steps))
        return self._last[1]

    def _with_rounds(
        self, grant: Grant, ran_ahead: bool, linked: Neighbourhood, near: Neighbourhood
    ) -> Program:
        """A round, or the opening before the first."""
        ahead, opening, plan = self.schedule.ahead, self.schedule.opening, self.plan
        if grant.kind == BlockKind.ROUND:
            first = ahead if ran_ahead else 0
            phases = [(n, phase) for n, phase in plan.round_near(near.members) if n >= first]
            steps, next_index = near.steps(phases, grant.movers), len(plan.round)
        else:
            steps = linked.steps([(0, Phase(self._begin, gains=plan.gains))])
            steps += near.steps(enumerate(opening, 1))
            next_index = 1 + len(opening)
        next_round = plan.round[:ahead] if all_move(grant) else []
        report_at = len(steps)
        if ahead and steps and not steps[-1].phase.gains:
            # The last values change no rate, so the report need not wait for them.
            steps[-1:] = replace(steps[-1], senders=()), replace(steps[-1], acts=False)
        return Program(steps + near.steps(enumerate(next_round, next_index)), report_at, len(steps))

    def _other_steps(self, grant: Grant, linked: Neighbourhood) -> list[Step]:
        kind, movers, opening = grant.kind, grant.movers or [], self.schedule.opening
        if kind == BlockKind.SURVEY:
            choose = partial(choose_neighbours, self._job.settings.neighbours or 0)
            strengths = linked.reversed().steps([(0, Phase(tell_strengths, to="all"))])
            return strengths + linked.steps([(1, Phase(choose, to="all"))])
        if kind == BlockKind.RAYS:
            tell, rate = tell_ray_gains, rate_with_rays
            return linked.reversed().steps([(0, Phase(tell, to="all")), (1, Phase(rate))])
        if kind == BlockKind.EXTRACT:
            phases = [Phase(self.schedule.extract, [i], gains=self.plan.gains) for i in movers]
        elif kind == BlockKind.CLOSE:
            phases = [Phase(scale_down, movers, gains="column")]
        elif self._job.method.schedules_users:
            phases = list(opening)
        elif self.self_scored:
            phases = [Phase(self._begin), *opening]
        elif opening:
            phases = [Phase(self._begin, gains=self.plan.gains), *opening, Phase(gains="column")]
        else:
            phases = [Phase(self._begin, gains="column")]
        return linked.steps(enumerate(phases))

    def _begin(self, turn: Turn) -> Move:
        if turn.given and turn.start == 0:
            return Move(beam=turn.given[0].beam)
        return Move(beam=self._method.start(turn))


def scale_down(turn: Turn) -> Move:
    """The final beam, within any limit on each antenna."""
    return Move(beam=within_limit(turn.beam, turn.antenna_limit))


def tell_strengths(turn: Turn) -> Move:
    """How strongly this station disturbs each user: one number, and no covariance.

    A link that is left out costs twice: the station may leak up to λmax into it unchecked, and
    the user goes on believing the gain of the start. So the strength is the geometric mean of the
    two, with a floor for a link that MRT happens to null.
    """
    largest = np.maximum(np.linalg.eigvalsh(turn.row)[:, -1], 0.0)
    at_start = rayleigh.gains(turn.row, baselines.mrt(turn.row, turn.own_in_row)[:, None])
    return _to_victims(turn, np.sqrt(largest * (at_start + 0.01 * largest)))


def choose_neighbours(count: int, turn: Turn) -> Move:
    """Pick this user's strongest interferers, and tell them so."""
    ranked = sorted((-float(values[0]), sender) for sender, values in turn.heard.items())
    chosen = [sender for _, sender in ranked[:count]]
    return Move(send=dict.fromkeys(chosen, CHOSEN), state={"interferers": chosen})


def tell_ray_gains(turn: Turn) -> Move:
    """The steady and the fading gain of the final beam, on each link."""
    return _to_victims(turn, _ray_gains(turn))


def rate_with_rays(turn: Turn) -> Move:
    me = turn.station
    others = [turn.heard[k] for k in turn.interferers.tolist() if k != me]
    steady, fading = np.array([_ray_gains(turn)[turn.own_in_row], *others]).T
    rate = rician.rates(steady, fading, turn.outage[me], np.asarray(turn.rest_share)[me])
    return Move(state={"rate": float(rate)})


def _ray_gains(turn: Turn) -> np.ndarray:
    assert turn.mean is not None
    direct = turn.users == turn.station
    return np.stack(rician.safe_ray_gains(turn.row, turn.mean, turn.beam, direct), -1)


def _to_victims(turn: Turn, by_link: np.ndarray) -> Move:
    return Move(send=dict(zip(turn.to, by_link[turn.users.searchsorted(turn.to)], strict=True)))
