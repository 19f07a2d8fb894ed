"""What a worker does: one method on a fixed range of draws, answered as plain data."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamforming import batch
from beamforming.outage.rayleigh import has_direct_link, scaled
from bs_agent.portable import unpack
from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam.running.run import run
from cobeam.studies.draws import Drawn, Draws
from cobeam.studies.records import Records, Row, failure, row_of
from cobeam.studies.references import REFERENCES
from cobeam_base.errors import RunError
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
    method: int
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


def perform(task: Task) -> bytes:
    if task.version != VERSION:
        raise RunError(
            f"a worker has cobeam {VERSION}, and this is {task.version}. Install the same on all."
        )
    case, source = task.case, task.case.source
    if case.batched and source.batches_itself:
        rows = _rows(list(task.draws), lambda draws: _batch(case, source.scaled_batch(draws)))
        return Records.of(rows).to_bytes()
    drawn = dict(zip(task.draws, task.drawn or map(source.attempt, task.draws), strict=True))
    rows = [failure(draw, why) for draw, why in drawn.items() if isinstance(why, str)]
    usable = {draw: one for draw, one in drawn.items() if isinstance(one, Scenario)}
    if case.batched and usable:
        Q = {draw: scaled(one.Q, one.power, one.noise) for draw, one in usable.items()}
        rows += _rows(list(usable), lambda draws: _batch(case, np.stack([Q[d] for d in draws])))
    else:
        for draw in usable:
            rows += _rows([draw], lambda draws: [_driven(case, d, usable[d]) for d in draws])
    return Records.of(sorted(rows, key=lambda row: row["draw"])).to_bytes()


def settings_of(options: Mapping[str, Any]) -> Settings:
    """A reference is no algorithm of `run`. Like a baseline, it takes only the utility."""
    is_reference = options["algorithm"] in REFERENCES
    return Settings.of({**options, "algorithm": "mrt"} if is_reference else options)


def _rows(draws: list[int], solve: Callable[[list[int]], list[Result]]) -> list[Row]:
    """A failure is a result, and the sweep goes on. Halving finds the draws at fault."""
    try:
        return list(map(row_of, draws, solve(draws)))
    except MemoryError:
        raise
    except Exception as error:  # whatever the numerics or a user's method raise
        if len(draws) == 1:
            return [failure(draws[0], error)]
    return _rows(draws[: len(draws) // 2], solve) + _rows(draws[len(draws) // 2 :], solve)


def _batch(case: Case, Q: np.ndarray) -> list[Result]:
    settings, like = settings_of(case.options), case.source.sample
    reference = REFERENCES.get(case.options["algorithm"])
    solve = reference.solve if reference else batch.solve
    outcomes = solve(Q, settings, weights=like.weights, outage=like.outage)
    setup = Setup(job_of(like, settings), driver="batch")
    return [result_of(setup, *one) for one in zip(outcomes, has_direct_link(Q), strict=True)]


def _driven(case: Case, draw: int, scenario: Scenario) -> Result:
    chosen = {"solve_cost_ms": SOLVE_COST_MS, **case.options}
    if case.packed or _random_links(Settings.of(case.options), scenario):
        chosen["seed"] += draw  # or every draw would meet the same luck
    if case.packed:
        chosen["algorithm"] = _unpacked(case.packed)
    return run(scenario, in_process=True, **chosen)


def _random_links(settings: Settings, scenario: Scenario) -> bool:
    profiles = [PROFILES[name] for name in (settings.link, settings.centre_link or "none")]
    return bool(
        settings.jitter_ms or settings.loss or scenario.links or any(p.jitter_ms for p in profiles)
    )
