"""What a reader of a result must be told before quoting its figures."""

from collections.abc import Iterator

import numpy as np

from beamforming.methods.registry import entry_of
from beamforming.solvers.registry import SOLVERS
from cobeam.results.result import Result
from cobeam_base.values import listed
from coordinator.record import Record

PLATEAU_DRIFT = 0.01
SWITCHED_OFF = 1e-3
"""A user counts as switched off below this share of the mean rate."""


def warnings(result: Result, record: Record | None) -> list[str]:
    """Beams that were only scored have no record, and so only their users are looked at."""
    if record is None:
        return list(_of_users(result))
    return [*_of_users(result), *_of_the_method(result), *_of_the_nodes(result, record)]


def _of_users(result: Result) -> Iterator[str]:
    if not result.served.all():
        yield (
            f"{_named('user', ~result.served)}: unserved, with no direct link. The station is "
            "silent, and the utility leaves the user out."
        )
    faded = result.served & ~_lost(result) & (result.rates < SWITCHED_OFF * result.rates.mean())
    if faded.any():
        cure = (
            " --utility geometric serves everyone." if result.settings["utility"] == "sum" else ""
        )
        yield f"{_named('user', faded)}: next to no rate.{cure}"


def _of_the_method(result: Result) -> Iterator[str]:
    settings = result.settings
    if result.stop == "max-rounds":
        yield f"not converged after {result.rounds} rounds. Raise --max-rounds or --tolerance."
    # Pricing's bolder steps leave this much drift in most sound runs, so there it tells nothing.
    creeping = result.drift > PLATEAU_DRIFT and entry_of(result.algorithm).in_paper
    if result.stop == "converged" and creeping:
        yield (
            f"some gains still moved by over {PLATEAU_DRIFT} nats in the last round, so this may "
            "be a plateau. Try a smaller --tolerance."
        )
    coarse = settings["bits"] or settings["neighbours"]
    if coarse and not result.failure and result.utility < 0.97 * result.history[-1]:
        yield (
            f"the true utility, {result.utility:.4g}, is well below the {result.history[-1]:.4g} "
            "that the stations estimated. Raise --bits or --neighbours."
        )
    if result.uncertified:
        text = (
            f"{result.uncertified} of {result.turns} turns were not certified: the solver stalled "
            "or failed there."
        )
        if SOLVERS[settings["solver"]].conic:
            text += " A failed turn keeps its old beam, so the run may have stopped early."
        yield text


def _of_the_nodes(result: Result, record: Record) -> Iterator[str]:
    if record.given_start and not record.job.settings.warm_start:
        yield "a station's row held a beam, so the run began from that, and not from MRT."
    if not record.solves_agree:
        yield (
            "the stations' own solves ended at different points, so the rates are not promises. "
            "Run every host on the same versions, and check with cobeam verify."
        )
    if record.lost and not result.failure:
        yield (
            f"{_named('station', _lost(result))}: lost, and held at the last consistent beam. A "
            "user whose rate nobody could work out is promised none, and left out of the utility."
        )
    unreached = np.isnan(result.beams).any(axis=1)
    if unreached.any():
        yield f"{_named('station', unreached)}: the beam is out of reach, and null here."
    if not result.traffic.complete:
        yield "the traffic leaves out what the nodes out of reach sent."
    if result.traffic.dropped:
        yield f"{result.traffic.dropped} malformed or foreign messages were dropped."
    if result.cores and result.parallel_solves > result.cores:
        yield (
            f"{result.parallel_solves} stations solved at once on {result.cores} cores, so the "
            "time is overstated. --in-process simulates a core for each."
        )


def _lost(result: Result) -> np.ndarray:
    return np.array([station["lost"] for station in result.stations])


def _named(noun: str, which: np.ndarray) -> str:
    numbers = np.flatnonzero(which).tolist()
    return f"{noun if len(numbers) == 1 else noun + 's'} {listed(numbers, 12)}"
