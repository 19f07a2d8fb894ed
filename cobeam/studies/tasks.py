"""What a worker does: one method on a fixed range of draws, answered as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from beamforming import batch, exhaustive
from beamforming.outage.rayleigh import has_direct_link, scaled
from beamforming.utility import mean_rate
from cobeam.results.result import Result
from cobeam.running.run import run
from cobeam.studies import own_methods
from cobeam.studies.draws import Drawn, Draws
from cobeam.studies.records import COSTS, Records, Row, failure
from cobeam.studies.study import EXHAUSTIVE
from cobeam_base.errors import RunError
from cobeam_base.version import VERSION
from protocol.backhaul.links import PROFILES
from protocol.settings import Settings
from scenarios.scenario import Scenario

SOLVE_COST_MS = 1.0
"""What the simulated clock charges a solve, unless the study says. A measured time would vary."""


@dataclass(frozen=True)
class Task:
    part: str
    """The name under which its answer is saved."""
    draws: range
    source: Draws
    drawn: Sequence[Drawn] | None
    """The networks themselves, when they come from the user's files."""
    options: dict[str, Any]
    batched: bool
    code: own_methods.Code | None
    version: str


def perform(task: Task) -> bytes:
    if task.version != VERSION:
        raise RunError(
            f"a worker has cobeam {VERSION}, and this is {task.version}. Install the same on all."
        )
    if task.batched and task.source.batches_itself:
        Q = task.source.scaled_batch(task.draws)
        return Records.of(_batch(list(task.draws), Q, task.source.sample, task.options)).to_bytes()
    drawn = dict(zip(task.draws, task.drawn or map(task.source.attempt, task.draws), strict=True))
    rows = [failure(draw, why) for draw, why in drawn.items() if isinstance(why, str)]
    usable = {draw: one for draw, one in drawn.items() if isinstance(one, Scenario)}
    if task.batched and usable:
        Q = np.stack([scaled(one.Q, one.power, one.noise) for one in usable.values()])
        rows += _batch(list(usable), Q, next(iter(usable.values())), task.options)
    else:
        method = task.code and own_methods.load(task.code)
        rows += [_driven(draw, one, task.options, method) for draw, one in usable.items()]
    return Records.of(sorted(rows, key=lambda row: row["draw"])).to_bytes()


def settings_of(options: Mapping[str, Any]) -> Settings:
    """The search is not an algorithm of `run`. Like a baseline, it takes only the utility."""
    searches = options["algorithm"] == EXHAUSTIVE
    return Settings.of({**options, "algorithm": "mrt"} if searches else options)


def _batch(
    draws: list[int], Q: np.ndarray, like: Scenario, options: Mapping[str, Any]
) -> list[Row]:
    """Halve a batch that fails, until only the draws at fault are left."""
    try:
        return _solved(draws, Q, like, options)
    except MemoryError:
        raise
    except Exception as error:  # whatever the numerics raise, the other draws must go on
        if len(draws) == 1:
            return [failure(draws[0], error)]
    halves = slice(len(draws) // 2), slice(len(draws) // 2, None)
    return [row for half in halves for row in _batch(draws[half], Q[half], like, options)]


def _solved(
    draws: list[int], Q: np.ndarray, like: Scenario, options: Mapping[str, Any]
) -> list[Row]:
    settings = settings_of(options)
    served = has_direct_link(Q)
    if options["algorithm"] == EXHAUSTIVE:
        rates = exhaustive.search(Q, like.weights, like.outage, settings.beta)[1]
        means = mean_rate(rates, like.weights * served, settings.beta).tolist()
        return [scored(*entry) for entry in zip(draws, means, rates, served, strict=True)]
    outcomes = batch.solve(
        Q,
        algorithm=settings.algorithm,
        weights=like.weights,
        outage=like.outage,
        beta=settings.beta,
        tolerance=settings.tolerance,
        max_rounds=settings.max_rounds,
        solver=settings.solver,
        as_published=settings.as_published,
        starts=settings.starts,
        seed=settings.seed,
    )
    return [
        failure(draw, one.failure) if one.failure else _of_outcome(draw, one, ok, settings.starts)
        for draw, one, ok in zip(draws, outcomes, served, strict=True)
    ]


def scored(draw: int, utility: float, rates: np.ndarray, served: np.ndarray) -> Row:
    """The row of an answer that has no rounds and no known cost."""
    each = rates.tolist()
    if not utility + sum(each) < np.inf:
        return failure(draw, "the rates are not finite")
    row = {"draw": draw, "status": "converged", "utility": utility, "history": [utility]}
    return row | {"rates": each, "worst_rate": min(compress(each, served), default=0.0)}


def _of_outcome(draw: int, outcome: batch.Outcome, served: np.ndarray, starts: int) -> Row:
    row = scored(draw, outcome.utility, outcome.rates, served)
    if row["status"] == "failed":
        return row
    row |= {"status": outcome.stop, "rounds": outcome.rounds, "history": outcome.history}
    return row | _spent("values", outcome.values, outcome.values_history, starts)


def _spent(cost: str, total: float, history: Sequence[float], starts: int) -> Row:
    """Which start is best is known only after the last, so several are charged in full at once."""
    return {cost: total, f"{cost}_history": history if starts == 1 else [total] * len(history)}


def _driven(draw: int, scenario: Scenario, options: Mapping[str, Any], method: Any) -> Row:
    chosen = {"solve_cost_ms": SOLVE_COST_MS, **options}
    if method or _random_links(Settings.of(options), scenario):
        chosen["seed"] += draw  # or every draw would meet the same luck
    if method:
        chosen["algorithm"] = method
    try:
        return _of_result(draw, run(scenario, in_process=True, **chosen))
    except MemoryError:
        raise
    except Exception as error:  # one draw's failure is a result, and the sweep goes on
        return failure(draw, error)


def _random_links(settings: Settings, scenario: Scenario) -> bool:
    profiles = [PROFILES[name] for name in (settings.link, settings.centre_link or "none")]
    return bool(
        settings.jitter_ms or settings.loss or scenario.links or any(p.jitter_ms for p in profiles)
    )


def _of_result(draw: int, result: Result) -> Row:
    row = scored(draw, result.utility, result.rates, result.served)
    if row["status"] == "failed":
        return row
    traffic = result.traffic
    totals = (traffic.values, traffic.bytes, result.hops, result.seconds.coordination)
    for cost, total in zip(COSTS, totals, strict=True):
        row |= _spent(cost, total, result.costs[cost], result.settings["starts"])
    return row | {
        "status": result.stop,
        "rounds": result.rounds,
        "messages": traffic.messages,
        "history": result.history.tolist(),
        "history_is_estimate": result.history_is_estimate,
    }
