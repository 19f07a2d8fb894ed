"""A method's Schedule, checked, with what every station needs to know of it worked out once."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any, ClassVar

from bs_agent.acting import explain
from cobeam_base.errors import InputError
from cobeam_maths.interface import Method, Phase, Schedule
from protocol.job import Job
from protocol.settings import class_name


class Outline:
    _last: ClassVar["Outline | None"] = None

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
    def of(cls, schedule: Schedule, stations: int) -> "Outline":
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
