"""What a worker does: one method on a fixed range of draws."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bs_agent.portable import unpack
from cobeam.results.result import Result
from cobeam.running.run import run
from cobeam.studies import watchdog
from cobeam.studies.draws import Drawn, Draws
from cobeam.studies.references import REFERENCES
from cobeam.studies.stacks import Stack, solved
from cobeam.studies.store import Row
from cobeam_base.errors import InputError, RunError
from cobeam_base.profiles import PROFILES
from cobeam_base.version import VERSION
from protocol.settings import Settings
from scenarios.scenario import Scenario

SOLVE_COST_MS = 1.0
"""What the simulated clock charges a solve, unless the study says. A measured time would vary."""

_unpacked = functools.lru_cache(maxsize=32)(unpack)


@dataclass(frozen=True)
class Case:
    """One method at one grid point."""

    point: int
    method: str
    """Its name in the study."""
    source: Draws
    options: dict[str, Any]
    """Those of `cobeam.run`, with the algorithm, less any that do not apply to it."""
    batched: bool
    """Many draws go in one array call, with no messages."""
    packed: bytes | None
    """The user's class, if it is their own method."""
    step: int
    """Draws in a task."""


@dataclass(frozen=True)
class Task:
    case: Case
    draws: range
    drawn: Sequence[Drawn] | None
    """The networks themselves, when they come from the user's files."""
    version: str

    def __str__(self) -> str:
        return f"draws {self.draws[0]} to {self.draws[-1]} of {self.case.method}"

    def perform(self) -> list[Row]:
        if self.version != VERSION:
            raise RunError(
                f"a worker has cobeam {VERSION}, and this is {self.version}. "
                "Install the same on all."
            )
        case, source = self.case, self.case.source
        drawn = dict(zip(self.draws, self.drawn or (), strict=False))

        @functools.cache
        def network(draw: int) -> Scenario:
            if isinstance(found := drawn.get(draw) or source.scenario(draw), str):
                raise InputError(found)
            return found

        def solve(draws: range) -> list[Row]:
            if reference := REFERENCES.get(case.options["algorithm"]):
                return reference.rows(list(map(network, draws)), case.options)
            settings = Settings.of(case.options)
            if not case.batched:
                results = [_driven(case, draw, network(draw)) for draw in draws]
            elif source.batches_itself:
                Q = source.scaled_batch(draws)
                stack = Stack(source.sample, Q.reshape(len(Q), -1, *Q.shape[-2:]))
                results = stack.results(settings, stack.solve(settings))
            else:
                results = solved(list(map(network, draws)), settings)
            return list(map(Row.of, results))

        return rows_of(self.draws, solve, together=case.batched)


def rows_of(draws: range, solve: Callable[[range], list[Row]], together: bool) -> list[Row]:
    """A failure is a row too. Among draws solved `together`, halving finds those at fault."""

    def attempt(some: range) -> list[Row]:
        try:
            return solve(some)
        except MemoryError:
            raise
        except Exception as error:  # whatever the numerics or a user's method raise
            if len(some) == 1:
                return [Row.failure(error)]
        return attempt(some[: len(some) // 2]) + attempt(some[len(some) // 2 :])

    rows = attempt(draws) if together else [attempt(range(d, d + 1))[0] for d in draws]
    for draw, row in zip(draws, rows, strict=True):
        row.draw = draw
    return rows


def _driven(case: Case, draw: int, scenario: Scenario) -> Result:
    chosen, settings = {"solve_cost_ms": SOLVE_COST_MS, **case.options}, Settings.of(case.options)
    if case.packed or _random_links(settings, scenario):
        chosen["seed"] += draw  # or every draw would meet the same luck
    if not case.packed:
        return run(scenario, in_process=True, **chosen)
    chosen["algorithm"] = _unpacked(case.packed)
    return watchdog.within(
        settings.solve_deadline,
        lambda progress: run(scenario, in_process=True, progress=progress, **chosen),
    )


def _random_links(settings: Settings, scenario: Scenario) -> bool:
    profiles = [PROFILES[name] for name in (settings.link, settings.centre_link or "none")]
    return bool(
        settings.jitter_ms or settings.loss or scenario.links or any(p.jitter_ms for p in profiles)
    )
