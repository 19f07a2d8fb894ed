"""What a worker does: one method on a fixed range of draws."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamforming import batch
from beamforming.outage.rayleigh import has_direct_link, scaled
from bs_agent.portable import unpack
from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam.running.run import run
from cobeam.studies import watchdog
from cobeam.studies.draws import Drawn, Draws
from cobeam.studies.records import Records, records_of
from cobeam.studies.references import REFERENCES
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


def perform(task: Task) -> Records:
    if task.version != VERSION:
        raise RunError(
            f"a worker has cobeam {VERSION}, and this is {task.version}. Install the same on all."
        )
    case, source = task.case, task.case.source
    drawn = dict(zip(task.draws, task.drawn or (), strict=False))

    @functools.cache
    def network(draw: int) -> Scenario:
        if isinstance(found := drawn.get(draw) or source.scenario(draw), str):
            raise InputError(found)
        return found

    def solve(draws: range) -> list[Result]:
        if not case.batched:
            return [_driven(case, draw, network(draw)) for draw in draws]
        if source.batches_itself:
            return _batch(case, source.scaled_batch(draws))
        return _batch(case, np.stack([scaled(s.Q, s.power, s.noise) for s in map(network, draws)]))

    return records_of(task.draws, solve, together=case.batched)


def settings_of(options: Mapping[str, Any]) -> Settings:
    """A reference is no algorithm of `run`. Like a baseline, it takes only the utility."""
    is_reference = options["algorithm"] in REFERENCES
    return Settings.of({**options, "algorithm": "mrt"} if is_reference else options)


def _batch(case: Case, Q: np.ndarray) -> list[Result]:
    settings, like = settings_of(case.options), case.source.sample
    reference = REFERENCES.get(case.options["algorithm"])
    solve = reference.solve if reference else batch.solve
    outcomes = solve(Q, settings, weights=like.weights, outage=like.outage)
    setup = Setup(job_of(like, settings), driver="batch")
    return [result_of(setup, *one) for one in zip(outcomes, has_direct_link(Q), strict=True)]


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
